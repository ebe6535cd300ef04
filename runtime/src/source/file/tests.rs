use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::source::fixture::{context, drain, open, options, reader};

struct Followed {
    folder: tempfile::TempDir,
    source: Box<dyn Source>,
    reader: Box<dyn Reader>,
}

impl Followed {
    fn new(text: &str, settle: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("log"), text).unwrap();
        let mut source = open::<FileSource>(folder.path(), &format!("{{path: log, settle: {settle}}}"));
        Self { reader: reader(&mut *source, None), folder, source }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn append(&self, name: &str, text: &str) {
        let mut file = fs::File::options().append(true).create(true).open(self.path(name)).unwrap();
        file.write_all(text.as_bytes()).unwrap();
    }

    fn batch(&mut self) -> String {
        drain(&mut *self.source, &mut *self.reader, usize::MAX).unwrap().join(" ")
    }

    fn restart(&mut self) {
        self.reader = reader(&mut *self.source, Some(self.reader.position()));
    }
}

#[test]
fn a_line_that_is_being_written_waits_for_its_end() {
    let mut log = Followed::new("a\nha", "1h");
    assert_eq!(log.batch(), "a");
    log.restart();
    log.append("log", "lf\nb\n");
    assert_eq!(log.batch(), "half b");
}

#[test]
fn a_settled_last_line_is_read_once() {
    let mut log = Followed::new("a\nb", "0s");
    assert_eq!(log.batch(), "a b");
    log.restart();
    log.append("log", "\nc\n");
    assert_eq!(log.batch(), "c");
}

#[test]
fn a_rotated_file_is_finished_before_its_successor() {
    let mut log = Followed::new("a\n", "1h");
    assert_eq!(log.batch(), "a");
    fs::rename(log.path("log"), log.path("log.1")).unwrap();
    log.append("log.1", "b\n");
    assert_eq!(log.batch(), "b");
    log.append("log.1", "c");
    log.append("log", "d\n");
    assert_eq!(log.batch(), "c d");
}

#[test]
fn other_content_is_read_from_its_start_and_the_same_content_is_not() {
    let long = "x".repeat(2000);
    for restart in [false, true] {
        let mut log = Followed::new(&format!("{long}\na\n"), "1h");
        log.batch();
        for (text, expected) in [
            (format!("{long}\na\nb\n"), "b".to_owned()),
            (format!("{long}\nc\nd\ne\n"), format!("{long} c d e")),
            ("f\n".to_owned(), "f".to_owned()),
        ] {
            fs::write(log.path("log"), text).unwrap();
            if restart {
                log.restart();
            }
            assert_eq!(log.batch(), expected);
        }
    }
}

#[test]
fn a_glob_names_its_visible_files_relative_to_the_pipeline() {
    let folder = tempfile::Builder::new().prefix("[odd]").tempdir().unwrap();
    fs::create_dir_all(folder.path().join("in/folder.txt")).unwrap();
    for name in ["in/b.txt", "in/a.txt", "in/.a.txt", "in/c.csv"] {
        fs::write(folder.path().join(name), "").unwrap();
    }
    // Some file systems refuse such a name.
    drop(fs::write(folder.path().join(OsStr::from_bytes(b"in/caf\xe9.csv")), ""));
    let found = |glob: &str| open::<FileSource>(folder.path(), &format!("path: '{glob}'")).partitions().unwrap();
    for glob in ["in/*.txt", "./in//?.txt", "**/*.txt"] {
        assert_eq!(found(glob), [Partition::new("in/a.txt", 0), Partition::new("in/b.txt", 0)], "{glob}");
    }
    assert_eq!(found("in/.*"), [Partition::new("in/.a.txt", 0)]);
}

#[test]
fn a_missing_file_or_a_folder_is_named() {
    let folder = tempfile::tempdir().unwrap();
    for (path, cause) in [("gone.txt", "gone.txt: No such file"), (".", "is a folder")] {
        let fault = options::<FileSource>(&format!("path: {path}")).open(&context(folder.path())).err().unwrap();
        assert!(fault.message.contains(cause) && fault.help.is_some(), "{fault}");
    }
}
