//! A running pipeline that a test talks to: a line in on standard input, a record out on the console.

use std::io::Write;
use std::process::ChildStdin;

use weir_tests::{Launch, Project, Running};

/// A pipeline from standard input to the console. `top` holds further top-level lines.
pub fn pipeline(top: &str, steps: &str) -> String {
    format!(
        "name: live
batch: {{interval: 50ms}}
shards: 2
{top}
sources: [{{stdin: {{}}}}]
steps: [{steps}]
sinks: [{{console: {{format: jsonl}}}}]
"
    )
}

/// Replaces a file in one step, as most editors and `weir build` do.
pub fn save(project: &Project, path: &str, content: impl AsRef<[u8]>) {
    std::fs::rename(project.write(".saving", content), project.path(path)).unwrap();
}

pub struct Live {
    pub weir: Running,
    input: ChildStdin,
    answered: usize,
}

impl Live {
    #[track_caller]
    pub fn start(launch: Launch) -> Self {
        let weir = launch.open_input().spawn();
        weir.wait_log("pipeline started");
        Self { input: weir.take_input(), weir, answered: 0 }
    }

    /// Starts `weir run --watch p.yaml`.
    #[track_caller]
    pub fn watch(project: &Project) -> Self {
        Self::start(project.weir(&["run", "--watch", "p.yaml"]))
    }

    /// Sends a line, and gives the value of the next record that is printed.
    #[track_caller]
    pub fn ask(&mut self, line: &str) -> String {
        self.tell(line);
        let answer = self
            .weir
            .wait_for(&format!("an answer to `{line}`"), || self.weir.printed().into_iter().nth(self.answered));
        self.answered += 1;
        answer.value.unwrap_or_default()
    }

    pub fn tell(&mut self, line: &str) {
        self.input.write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Makes a change, and gives the log from then until `text` has appeared in it.
    #[track_caller]
    pub fn after(&self, text: &str, change: impl FnOnce()) -> String {
        log_after(&self.weir, text, change)
    }

    /// Ends the input, and with it the run. Nothing may have been printed but the answers.
    #[track_caller]
    pub fn end(self) {
        drop(self.input);
        assert_eq!(self.weir.finish().expect_code(0).printed().len(), self.answered, "a record was repeated");
    }
}

#[track_caller]
pub fn log_after(weir: &Running, text: &str, change: impl FnOnce()) -> String {
    let before = weir.log().len();
    change();
    let is_complete = |log: &String| log.contains(text) && log.ends_with('\n');
    weir.wait_for(&format!("`{text}` in the log"), || Some(weir.log().split_off(before)).filter(is_complete))
}

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "`{part}` is missing from: {text}");
    }
}
