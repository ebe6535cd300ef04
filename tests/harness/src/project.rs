//! A user's folder: pipelines, inputs and whatever Weir writes beside them.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::{Finished, Launch, Running, janitor};

pub struct Project {
    folder: TempDir,
    env: Vec<(String, String)>,
}

impl Default for Project {
    fn default() -> Self {
        Self::new()
    }
}

impl Project {
    pub fn new() -> Self {
        Self { folder: janitor::folder("project-"), env: Vec::new() }
    }

    /// Sets a variable for every `weir` that is run here, so that YAML can say `${NAME}`.
    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.into(), value.to_string()));
        self
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.root().join(path)
    }

    /// Writes a file, and the folders above it.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        std::fs::read_to_string(self.path(path)).unwrap_or_else(|error| panic!("cannot read {path}: {error}"))
    }

    /// Prepares `weir ARGS` in this folder.
    pub fn weir(&self, args: &[&str]) -> Launch {
        let mut command = janitor::command(crate::weir_binary());
        command.args(args).current_dir(self.root()).envs(self.env.clone());
        Launch::new(command)
    }

    /// Starts `weir run FILE`.
    pub fn start(&self, file: &str) -> Running {
        self.weir(&["run", file]).spawn()
    }

    /// Runs `weir run FILE --until-end`, which must succeed.
    #[track_caller]
    pub fn run_to_end(&self, file: &str) -> Finished {
        self.weir(&["run", file, "--until-end"]).finish().expect_code(0)
    }
}
