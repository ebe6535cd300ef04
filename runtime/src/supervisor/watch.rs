//! Notices saved files.
//!
//! What counts is a file's [`Stamp`], looked up by path, so saving by rename and swapping a link
//! are changes like any other. The system's notifications only say when to look, and when a writer
//! still has a file open; without them, polling finds the same changes a little later.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{EventKind, RecursiveMode, Watcher as _};
use parking_lot::Mutex;

use crate::config::Stamp;

/// A file must stay the same this long before it is read; and longer if no notification can say
/// that its writer is done.
pub const SETTLE: Duration = Duration::from_millis(10);
const SETTLE_POLLING: Duration = Duration::from_millis(30);
pub const POLL: Duration = Duration::from_millis(300);
/// A writer that keeps a file open is waited for this long after its last write.
const OPEN_FOR: Duration = Duration::from_secs(2);

pub type Stamps = BTreeMap<PathBuf, Option<Stamp>>;

pub struct Watcher {
    system: Option<notify::RecommendedWatcher>,
    folders: BTreeSet<PathBuf>,
    /// Files written to and not closed since, with the time of the last write.
    open: Arc<Mutex<BTreeMap<PathBuf, Instant>>>,
}

impl Watcher {
    /// `stir` is called whenever something may have changed.
    pub fn new(poll_only: bool, stir: impl Fn() + Send + 'static) -> Self {
        let open = Arc::new(Mutex::new(BTreeMap::new()));
        let writers = open.clone();
        let on_event = move |event: notify::Result<notify::Event>| {
            let Ok(notify::Event { kind, paths, .. }) = event else { return };
            match kind {
                EventKind::Modify(ModifyKind::Data(_)) => {
                    writers.lock().extend(paths.into_iter().map(|path| (path, Instant::now())))
                }
                EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                    writers.lock().retain(|path, _| !paths.contains(path))
                }
                EventKind::Access(_) => return,
                _ => {}
            }
            stir();
        };
        let system = (!poll_only).then(|| notify::recommended_watcher(on_event)).transpose();
        Self {
            system: system.unwrap_or_else(|error| {
                tracing::warn!("polling for changes, since notifications fail: {error}");
                None
            }),
            folders: BTreeSet::new(),
            open,
        }
    }

    /// Asks to be told of changes in a folder. If that fails, polling covers it.
    pub fn watch_folder(&mut self, folder: &Path) {
        if let (Some(system), Ok(folder)) = (&mut self.system, folder.join(".").canonicalize())
            && !self.folders.contains(&folder)
            && system.watch(&folder, RecursiveMode::NonRecursive).is_ok()
        {
            self.folders.retain(|folder| folder.exists());
            self.folders.insert(folder);
        }
    }

    /// Watches the folders of a file's name and, if that is a link, of its content.
    pub fn watch_file(&mut self, file: &Path) {
        let real = file.canonicalize().ok();
        [Some(file), real.as_deref()]
            .into_iter()
            .flatten()
            .filter_map(Path::parent)
            .for_each(|folder| self.watch_folder(folder));
    }

    pub fn is_being_written(&self, file: &Path) -> bool {
        let mut open = self.open.lock();
        open.retain(|_, written| written.elapsed() < OPEN_FOR);
        !open.is_empty() && file.canonicalize().is_ok_and(|file| open.contains_key(&file))
    }
}

/// The files of one pipeline.
#[derive(Default)]
pub struct Watched {
    /// As they were when last read.
    read: Stamps,
    /// A different state that has been seen, and since when.
    changed: Option<(Stamps, Instant)>,
}

impl Watched {
    pub fn new(read: Stamps) -> Self {
        Self { read, changed: None }
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.read.keys()
    }

    pub fn is_settling(&self) -> bool {
        self.changed.is_some()
    }

    /// Whether the files have changed and come to rest. One that is missing may be in the middle
    /// of a save, and is given longer.
    pub fn has_changed(&mut self, watcher: &Watcher) -> bool {
        let now: Stamps = self.read.keys().map(|path| (path.clone(), Stamp::of(path))).collect();
        if now == self.read {
            self.changed = None;
            return false;
        }
        let rest = if now.iter().any(|(path, stamp)| stamp.is_none() && self.read[path].is_some()) {
            2 * POLL
        } else if watcher.system.is_none() {
            SETTLE_POLLING
        } else {
            SETTLE
        };
        let since = self.changed.take().filter(|(seen, _)| *seen == now).map_or_else(Instant::now, |(_, since)| since);
        let has_settled = since.elapsed() >= rest && !now.keys().any(|path| watcher.is_being_written(path));
        self.changed = Some((now, since)).filter(|_| !has_settled);
        has_settled
    }
}
