use std::fs;
use std::io::Write;

use super::*;
use crate::source::fixture::{drain, open, reader};

/// Reads a folder with a new reader for each batch, as if every batch followed a restart.
struct Inbox {
    folder: tempfile::TempDir,
    source: Box<dyn Source>,
    position: Option<Position>,
}

impl Inbox {
    fn new(options: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self {
            source: open::<DirectorySource>(folder.path(), &format!("{{path: ., {options}}}")),
            folder,
            position: None,
        }
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(name), content).unwrap();
    }

    fn batch(&mut self, most: usize) -> Result<String> {
        let mut reader = reader(&mut *self.source, self.position.clone());
        let values = drain(&mut *self.source, &mut *reader, most)?;
        self.position = Some(reader.position());
        Ok(values.join(" "))
    }
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_restart_resumes_in_the_middle_of_a_plain_or_packed_file() {
    let mut inbox = Inbox::new("settle: 0s, skip_lines: 1");
    inbox.put("1.txt", "head\na\nb\nc");
    inbox.put("2.gz", [gzip("\u{feff}head\r\nd\r\ne"), gzip("e\r\nf\r\n")].concat());
    let batches: Vec<_> = (0..4).map(|_| inbox.batch(2).unwrap()).collect();
    assert_eq!(batches, ["a b", "c d", "ee f", ""]);
}

#[test]
fn only_new_content_is_read() {
    let mut inbox = Inbox::new("settle: 0s");
    for (content, expected) in [("a\n", "a"), ("a\n", ""), ("a\nb\n", "b"), ("c\nd\n", "c d")] {
        inbox.put("data", content);
        assert_eq!(inbox.batch(10).unwrap(), expected);
    }
}

#[test]
fn a_file_that_has_gone_is_forgotten() {
    let mut inbox = Inbox::new("settle: 0s");
    inbox.batch(10).unwrap();
    let empty = inbox.position.clone().unwrap().detail;
    inbox.put("data", "a\n");
    inbox.batch(10).unwrap();
    fs::remove_file(inbox.folder.path().join("data")).unwrap();
    inbox.batch(10).unwrap();
    assert_eq!(inbox.position.unwrap().detail, empty);
}

#[test]
fn hidden_temporary_and_unsettled_files_wait() {
    let mut inbox = Inbox::new("settle: 1h");
    fs::create_dir(inbox.folder.path().join("folder")).unwrap();
    for name in [".a", "_SUCCESS", "a.TMP", "a~", "a._COPYING_", "folder/a", "settled"] {
        inbox.put(name, name);
        File::open(inbox.folder.path().join(name)).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    inbox.put("fresh", "fresh");
    assert_eq!(inbox.batch(10).unwrap(), "settled");
}

#[test]
fn a_cut_archive_or_one_that_inflates_past_the_limit_is_named() {
    let (whole, bomb) = (gzip("a\nb\n"), gzip(&"x".repeat(1 << 20)));
    for (content, cause) in [(&whole[..whole.len() - 3], "cannot read"), (&bomb, "longer than the limit")] {
        let mut inbox = Inbox::new("settle: 0s, max_line_size: 1KiB");
        inbox.put("data.gz", content);
        let fault = inbox.batch(10).unwrap_err();
        assert!(fault.message.contains("data.gz") && fault.message.contains(cause), "{fault}");
    }
}
