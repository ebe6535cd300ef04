//! The process's pipelines by name, for whatever shows or steers them from another thread.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::runner::{Command, Commands};
use crate::engine::Engine;
use crate::fault::{Fault, Result};
use crate::telemetry::Monitor;

#[derive(Clone)]
pub struct Handle {
    pub monitor: Arc<Monitor>,
    commands: Commands,
}

impl Handle {
    /// Runs `question` on the pipeline's own thread, between two commits.
    pub async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = tokio::sync::oneshot::channel();
        // A question whose asker has given up is not put, so that a late one changes nothing.
        let ask = move |engine: &mut Engine| {
            if !answer.is_closed() {
                drop(answer.send(question(engine)));
            }
        };
        self.commands.send(Command::Ask(Box::new(ask)));
        answered.await.unwrap_or_else(|_| Err(Fault::retry("the pipeline is not running")))
    }
}

/// A pipeline stays here after it has ended, until its file goes.
#[derive(Clone, Default)]
pub struct Directory(Arc<Mutex<BTreeMap<PathBuf, Handle>>>);

impl Directory {
    pub(super) fn enter(&self, file: &Path, name: &str, monitor: &Arc<Monitor>, commands: Commands) {
        name.clone_into(&mut monitor.status().summary.name);
        monitor.set_phase(crate::telemetry::status::Phase::Starting, None);
        self.0.lock().insert(file.to_owned(), Handle { monitor: monitor.clone(), commands });
    }

    pub(super) fn remove(&self, file: &Path) {
        self.0.lock().remove(file);
    }

    pub fn all(&self) -> Vec<Handle> {
        self.0.lock().values().cloned().collect()
    }

    pub fn find(&self, name: &str) -> Option<Handle> {
        self.all().into_iter().find(|handle| handle.monitor.status().summary.name == name)
    }
}
