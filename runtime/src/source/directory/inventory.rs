//! Which of a folder's files have been read, and how far.
//!
//! A file is known by its name and a sample of its content. Touching or copying it changes
//! nothing; lines added at its end are read; other content under the same name is a new file.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::source::lines::Place;

/// How many bytes at each end of a file identify it.
const SAMPLE: u64 = 4096;
const HIDDEN_STARTS: [&str; 4] = [".", "_", "~$", "#"];
const TEMPORARY_ENDS: [&str; 10] =
    ["~", ".tmp", ".temp", ".swp", ".part", ".partial", ".filepart", ".crdownload", ".inprogress", "._copying_"];

/// Stored in the position, under a hash of the file's name.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Known {
    /// The file's length when it was last opened, and the checksum of its sample at that length.
    length: u64,
    checksum: u32,
    place: Place,
    finished: bool,
}

/// A file that may hold lines that have not been read.
pub struct Pending {
    pub key: u64,
    pub name: OsString,
    pub unread: u64,
}

/// How a file looked at the last search.
struct Sighting {
    /// Its inode, length and time of change.
    look: (u64, u64, SystemTime),
    since: Instant,
    /// It has been opened while it looked like this.
    opened: bool,
}

pub struct Inventory {
    known: BTreeMap<u64, Known>,
    seen: HashMap<u64, Sighting>,
}

impl Inventory {
    pub fn new(known: BTreeMap<u64, Known>) -> Self {
        Self { known, seen: HashMap::new() }
    }

    pub fn known(&self) -> &BTreeMap<u64, Known> {
        &self.known
    }

    /// The files to open: one that was begun, then the oldest first. Forgets files that have gone.
    pub fn search(&mut self, folder: &Path, settle: Duration) -> io::Result<Vec<Pending>> {
        let (mut before, mut pending) = (std::mem::take(&mut self.seen), Vec::new());
        for entry in folder.read_dir()? {
            let name = entry?.file_name();
            if is_ignored(&name.to_string_lossy()) {
                continue;
            }
            let metadata = match folder.join(&name).metadata() {
                Ok(metadata) if metadata.is_file() => metadata,
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    return Err(io::Error::new(error.kind(), format!("{}: {error}", name.display())));
                }
                _ => continue,
            };
            let key =
                Sha256::digest(name.as_encoded_bytes())[..8].iter().fold(0, |key, &byte| key << 8 | u64::from(byte));
            let (changed, known) = (metadata.modified()?, self.known.get(&key));
            let look = (metadata.ino(), metadata.len(), changed);
            let sighting = before.remove(&key).filter(|sighting| sighting.look == look);
            let sighting = sighting.unwrap_or(Sighting { look, since: Instant::now(), opened: false });
            // The file's time may be ahead of this clock.
            let still_for = changed.elapsed().unwrap_or_default().max(sighting.since.elapsed());
            if !sighting.opened && metadata.len() > 0 && still_for >= settle {
                let unread = metadata.len().saturating_sub(known.map_or(0, |known| known.place.bytes));
                pending.push((known.is_none_or(|known| known.finished), changed, Pending { key, name, unread }));
            }
            self.seen.insert(key, sighting);
        }
        for (_, known) in self.known.extract_if(.., |key, _| !self.seen.contains_key(key)) {
            if !known.finished {
                tracing::warn!("a file left {} after {} of its lines were read", folder.display(), known.place.lines);
            }
        }
        pending.sort_by(|a, b| (a.0, a.1, &a.2.name).cmp(&(b.0, b.1, &b.2.name)));
        Ok(pending.into_iter().map(|(.., file)| file).collect())
    }

    /// Where to resume in an open file and at which length to stop; `None` if nothing in it is new.
    pub fn begin(&mut self, key: u64, file: &File, path: &Path) -> io::Result<Option<(Place, u64)>> {
        let length = file.metadata()?.len();
        self.seen.entry(key).and_modify(|sighting| sighting.opened = true);
        let place = match self.known.get(&key) {
            Some(known) if known.length <= length && checksum(file, known.length)? == known.checksum => {
                if known.finished && known.length == length {
                    return Ok(None);
                }
                known.place
            }
            Some(_) => {
                tracing::warn!("{} has new content; reading it as a new file", path.display());
                Place::default()
            }
            None => Place::default(),
        };
        self.known.insert(key, Known { length, checksum: checksum(file, length)?, place, finished: false });
        Ok(Some((place, length)))
    }

    pub fn advance(&mut self, key: u64, place: Place, finished: bool) {
        self.known.entry(key).and_modify(|known| (known.place, known.finished) = (place, finished));
    }
}

fn is_ignored(name: &str) -> bool {
    let name = name.to_lowercase();
    HIDDEN_STARTS.iter().any(|start| name.starts_with(start)) || TEMPORARY_ENDS.iter().any(|end| name.ends_with(end))
}

fn checksum(file: &File, length: u64) -> io::Result<u32> {
    let mut sample = vec![0; length.min(SAMPLE) as usize];
    [0, length.saturating_sub(SAMPLE)].into_iter().try_fold(0, |checksum, at| {
        file.read_exact_at(&mut sample, at).map(|()| crc32c::crc32c_append(checksum, &sample))
    })
}
