//! The files that a pipeline was made from, and whether any has changed since.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::authoring;
use crate::fault::Result;

/// Changes whenever a file's content may have. It follows links, so a swapped link changes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp([i64; 7]);

impl Stamp {
    pub fn of(path: &Path) -> Option<Self> {
        let m = path.metadata().ok()?;
        Some(Self([
            m.dev() as i64,
            m.ino() as i64,
            m.size() as i64,
            m.mtime(),
            m.mtime_nsec(),
            m.ctime(),
            m.ctime_nsec(),
        ]))
    }
}

#[derive(Clone, Default)]
pub struct Inputs {
    /// They are read for a reload, which someone is waiting to see.
    pub is_awaited: bool,
    /// Each as it was just before it was read, so that no later save is missed.
    pub files: BTreeMap<PathBuf, Option<Stamp>>,
    /// The sources of plugin crates, likewise.
    pub sources: BTreeMap<PathBuf, Option<Stamp>>,
}

impl Inputs {
    pub fn note(&mut self, path: &Path) {
        self.files.entry(path.to_owned()).or_insert_with(|| Stamp::of(path));
    }

    /// Builds a plugin crate, and gives the path of its WASM.
    pub fn build(&mut self, folder: &Path) -> Result<PathBuf> {
        self.note_sources(folder);
        let built = authoring::build(folder, None);
        // Only a build can tell which files outside the crate it uses.
        self.note_sources(folder);
        built
    }

    fn note_sources(&mut self, folder: &Path) {
        for source in authoring::sources(folder) {
            self.sources.entry(source).or_insert_with_key(|source| Stamp::of(source));
        }
    }
}
