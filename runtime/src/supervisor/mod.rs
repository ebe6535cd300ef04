//! Runs pipelines side by side, each on its own thread, and reloads them when their files change.
//!
//! Reading, building and compiling happen on other threads still, so a running pipeline sees only
//! a new version that is ready. One pipeline's failure is its own.

mod directory;
mod runner;
mod watch;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

pub use self::directory::{Directory, Handle};
use self::runner::{Command, Commands};
use self::watch::{POLL, SETTLE, Watched, Watcher};
use crate::config::{self, Inputs, Invalid};
use crate::engine::Options;
use crate::engine::graph::Pipeline;
use crate::fault::{Fault, Next, Result};
use crate::telemetry::Monitor;
use crate::telemetry::status::{EventKind, Phase};
use crate::telemetry::terminal::complain;

#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub until_end: bool,
    pub watch: bool,
    /// Watch without the system's notifications.
    pub poll: bool,
    /// Also watch the sources of plugin crates, and outlive a failed pipeline.
    pub dev: bool,
}

enum Event {
    Stop,
    Reload,
    Stir,
    Loaded(PathBuf, Inputs, Result<Box<Pipeline>, Invalid>),
    Ended(PathBuf, Result<()>),
}

/// Lets another thread stop the run, or reload it.
#[derive(Clone)]
pub struct Remote(Sender<Event>);

impl Remote {
    pub fn stop(&self) {
        let _ = self.0.send(Event::Stop);
    }

    pub fn reload(&self) {
        let _ = self.0.send(Event::Reload);
    }
}

struct Running {
    name: String,
    stop: Arc<AtomicBool>,
    commands: Commands,
}

impl Running {
    fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
        self.commands.send(Command::Wake);
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

/// One pipeline file.
#[derive(Default)]
struct Slot {
    watched: Watched,
    is_loading: bool,
    /// It must be read, whether or not it looks changed.
    is_stale: bool,
    running: Option<Running>,
    /// A version that waits for its name to be given up.
    ready: Option<Pipeline>,
    failure: Option<Next>,
    /// Outlives a run, so that the history of a pipeline that has failed can still be read.
    monitor: Arc<Monitor>,
}

pub struct Supervisor {
    settings: Settings,
    folders: Vec<PathBuf>,
    slots: BTreeMap<PathBuf, Slot>,
    watcher: Option<Watcher>,
    directory: Directory,
    is_stopping: bool,
    events: (Sender<Event>, Receiver<Event>),
}

/// The files of a folder whose names end in `.yaml` or `.yml`: its tests, or else its pipelines.
pub fn yaml_files(folder: &Path, tests: bool) -> std::io::Result<Vec<PathBuf>> {
    let is_wanted = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = name.strip_suffix(".yaml").or_else(|| name.strip_suffix(".yml"));
        stem.is_some_and(|stem| !stem.starts_with('.') && stem.ends_with(".test") == tests) && path.is_file()
    };
    let mut files: Vec<_> = folder.read_dir()?.filter_map(|entry| Some(entry.ok()?.path())).filter(is_wanted).collect();
    files.sort();
    Ok(files)
}

impl Supervisor {
    pub fn new(settings: Settings) -> Self {
        let events = mpsc::channel();
        let stirs = events.0.clone();
        let watcher = settings.watch.then(|| Watcher::new(settings.poll, move || drop(stirs.send(Event::Stir))));
        Self {
            settings,
            folders: Vec::new(),
            slots: BTreeMap::new(),
            watcher,
            directory: Directory::default(),
            is_stopping: false,
            events,
        }
    }

    pub fn directory(&self) -> Directory {
        self.directory.clone()
    }

    pub fn remote(&self) -> Remote {
        Remote(self.events.0.clone())
    }

    /// Loads files and folders, and says whether the run can start. In a watched folder, a bad
    /// file keeps only itself from running.
    pub fn load(&mut self, paths: &[PathBuf]) -> bool {
        let mut is_sound = true;
        for path in paths {
            let is_folder = path.is_dir();
            let files = if is_folder { yaml_files(path, false).unwrap_or_default() } else { vec![path.clone()] };
            if is_folder {
                self.folders.push(path.clone());
                self.watcher.iter_mut().for_each(|watcher| watcher.watch_folder(path));
            }
            if files.is_empty() && !self.settings.watch {
                complain(format_args!(
                    "error: {} holds no pipeline; name a .yaml file, or a folder that has some",
                    path.display()
                ));
                is_sound = false;
            }
            for file in files {
                let mut inputs = Inputs::default();
                let outcome = config::load(&file, &mut inputs).map(Box::new);
                is_sound &= self.take_in(file, inputs, outcome) || (is_folder && self.settings.watch);
            }
        }
        is_sound
    }

    /// Adds a pipeline that has no file to reload.
    pub fn add(&mut self, pipeline: Pipeline) {
        self.slots.insert(PathBuf::new(), Slot { ready: Some(pipeline), ..Slot::default() });
    }

    /// Enters the pipelines that are about to start, so that no health check finds the directory empty.
    pub fn list_ready(&self) {
        for (path, slot) in &self.slots {
            slot.ready.iter().for_each(|pipeline| {
                self.directory.enter(path, &pipeline.name, &slot.monitor, Commands::new(&Options::default()).0)
            });
        }
    }

    /// Runs until every pipeline has ended and no more can come. Gives the worst failure.
    pub fn run(mut self) -> Option<Next> {
        loop {
            self.start_ready();
            let expects_more = !self.is_stopping
                && !self.settings.until_end
                && self.settings.watch
                && (self.settings.dev || !self.folders.is_empty());
            if !expects_more && self.slots.values().all(|slot| slot.running.is_none()) {
                return self.slots.values().filter_map(|slot| slot.failure).min_by_key(|&next| next != Next::Stop);
            }
            let pause = if self.slots.values().any(|slot| slot.watched.is_settling()) { SETTLE / 2 } else { POLL };
            let first =
                if self.settings.watch { self.events.1.recv_timeout(pause).ok() } else { self.events.1.recv().ok() };
            let events: Vec<_> = first.into_iter().chain(self.events.1.try_iter()).collect();
            events.into_iter().for_each(|event| self.handle(event));
            if !self.is_stopping {
                self.look_for_changes();
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Stir => {}
            Event::Stop | Event::Ended(_, Err(Fault { next: Next::Quit, .. })) if !self.is_stopping => {
                self.is_stopping = true;
                self.slots.values().filter_map(|slot| slot.running.as_ref()).for_each(Running::stop);
                self.handle(event);
            }
            Event::Stop => {}
            Event::Reload => {
                self.find_new_files();
                self.slots.iter_mut().for_each(|(path, slot)| slot.is_stale = !path.as_os_str().is_empty());
            }
            Event::Loaded(path, inputs, outcome) => drop(self.take_in(path, inputs, outcome)),
            Event::Ended(path, outcome) => {
                let Some(slot) = self.slots.get_mut(&path) else { return };
                let name = slot.running.take().map(|running| running.name).unwrap_or_default();
                let fault = outcome.err().filter(|fault| fault.next != Next::Quit);
                slot.failure =
                    fault.as_ref().map(|fault| if fault.next == Next::Reconfigure { fault.next } else { Next::Stop });
                fault.iter().for_each(|fault| slot.monitor.note(EventKind::Failed, fault.to_string()));
                slot.monitor.set_phase(
                    if fault.is_some() { Phase::Failed } else { Phase::Stopped },
                    fault.as_ref().map(Fault::to_string),
                );
                let is_alone = self.slots.len() == 1;
                fault.into_iter().for_each(|fault| {
                    complain(format_args!(
                        "error: {}",
                        if is_alone { fault } else { fault.within(format_args!("pipeline `{name}`")) }
                    ))
                });
            }
        }
    }

    fn find_new_files(&mut self) {
        for file in self.folders.iter().flat_map(|folder| yaml_files(folder, false).unwrap_or_default()) {
            self.slots.entry(file).or_insert_with_key(|file| Slot {
                watched: Watched::new([(file.clone(), None)].into()),
                ..Slot::default()
            });
        }
    }

    fn look_for_changes(&mut self) {
        if self.settings.watch {
            self.find_new_files();
        }
        for (path, slot) in self.slots.iter_mut().filter(|(_, slot)| !slot.is_loading) {
            if !std::mem::take(&mut slot.is_stale)
                && !self.watcher.as_ref().is_some_and(|watcher| slot.watched.has_changed(watcher))
            {
                continue;
            }
            if !path.exists() && self.folders.iter().any(|folder| path.parent() == Some(folder)) {
                slot.running.iter().for_each(Running::stop);
                self.directory.remove(path);
                (slot.watched, slot.ready, slot.failure) = (Watched::new([(path.clone(), None)].into()), None, None);
                continue;
            }
            let (path, events) = (path.clone(), self.events.0.clone());
            let load = move || {
                let mut inputs = Inputs { is_awaited: true, ..Inputs::default() };
                let outcome = config::load(&path, &mut inputs).map(Box::new);
                let _ = events.send(Event::Loaded(path, inputs, outcome));
            };
            slot.is_loading = std::thread::Builder::new().name("weir-load".to_owned()).spawn(load).is_ok();
        }
    }

    /// Hands a file's new version to its pipeline, or queues it to start. Says whether it was valid.
    fn take_in(&mut self, path: PathBuf, inputs: Inputs, outcome: Result<Box<Pipeline>, Invalid>) -> bool {
        let outcome = outcome.and_then(|pipeline| self.check_alone(&path, *pipeline));
        let slot = self.slots.entry(path).or_default();
        slot.watched = Watched::new(
            inputs.files.into_iter().chain(inputs.sources.into_iter().filter(|_| self.settings.dev)).collect(),
        );
        slot.is_loading = false;
        self.watcher.iter_mut().for_each(|watcher| slot.watched.paths().for_each(|path| watcher.watch_file(path)));
        let is_valid = outcome.is_ok();
        match (outcome, slot.running.as_mut().filter(|running| !running.is_stopping())) {
            (Ok(pipeline), Some(running)) => {
                running.name.clone_from(&pipeline.name);
                running.commands.send(Command::Reload(Arc::new(pipeline)));
            }
            (Ok(pipeline), None) => slot.ready = Some(pipeline),
            (Err(invalid), Some(running)) => tracing::error_span!("pipeline", name = %running.name)
                .in_scope(|| slot.monitor.refuse(format_args!("\n{invalid}"))),
            (Err(invalid), None) => complain(invalid),
        }
        is_valid
    }

    /// Refuses a pipeline that this run cannot take.
    fn check_alone(&self, path: &Path, pipeline: Pipeline) -> Result<Pipeline, Invalid> {
        let refuse =
            |message| Err(Invalid::new(path, vec![crate::yaml::Problem { at: crate::yaml::Mark::default(), message }]));
        let has_name = |slot: &Slot| {
            slot.running
                .iter()
                .map(|running| &running.name)
                .chain(slot.ready.iter().map(|ready| &ready.name))
                .any(|name| *name == pipeline.name)
        };
        // A file that is gone is about to give its name up, as when it has been renamed.
        if let Some((other, _)) =
            self.slots.iter().find(|(other, slot)| *other != path && has_name(slot) && other.exists())
        {
            return refuse(format!(
                "{} already has the name `{}`; give each pipeline its own `name`",
                other.display(),
                pipeline.name
            ));
        }
        match pipeline.sources.iter().find(|source| self.settings.until_end && !source.config.traits().has_end) {
            Some(source) => refuse(format!("source `{}` has no end; run it without `--until-end`", source.context.id)),
            None => Ok(pipeline),
        }
    }

    fn start_ready(&mut self) {
        let taken: Vec<_> = self.slots.values().filter_map(|slot| Some(slot.running.as_ref()?.name.clone())).collect();
        for (path, slot) in self.slots.iter_mut().filter(|(_, slot)| slot.running.is_none() && !self.is_stopping) {
            let Some(pipeline) = slot.ready.take_if(|pipeline| !taken.contains(&pipeline.name)) else { continue };
            let options =
                Options { until_end: self.settings.until_end, monitor: slot.monitor.clone(), ..Options::default() };
            let (commands, queue) = Commands::new(&options);
            self.directory.enter(path, &pipeline.name, &slot.monitor, commands.clone());
            slot.running = Some(Running { name: pipeline.name.clone(), stop: options.stop.clone(), commands });
            let (events, own_path) = (self.events.0.clone(), path.clone());
            let run = move || {
                let _span = tracing::error_span!("pipeline", name = %pipeline.name).entered();
                let outcome = catch_unwind(AssertUnwindSafe(|| runner::run(Arc::new(pipeline), &options, &queue)));
                let outcome = outcome.unwrap_or_else(|_| {
                    Err(Fault::stop("Weir hit a bug; all that was committed is safe")
                        .help("please report it, with the log above"))
                });
                if outcome.is_ok() {
                    tracing::info!("pipeline stopped");
                }
                let _ = events.send(Event::Ended(own_path, outcome));
            };
            if let Err(error) = std::thread::Builder::new().name("weir-pipeline".to_owned()).spawn(run) {
                let _ = self
                    .events
                    .0
                    .send(Event::Ended(path.clone(), Err(Fault::stop(format!("cannot start a thread: {error}")))));
            }
        }
    }
}
