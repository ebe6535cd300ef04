//! A process under test. Its output is captured, and its log is printed if the test fails.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::wait::{PATIENCE, wait_within};
use crate::{Printed, record};

/// A process that has not started yet.
pub struct Launch {
    command: Command,
    input: Option<Vec<u8>>,
    patience: Duration,
}

impl Launch {
    /// `command` should come from [`crate::command`].
    pub fn new(mut command: Command) -> Self {
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        Self { command, input: None, patience: PATIENCE }
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Gives these bytes on standard input, then closes it.
    pub fn input(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.input = Some(bytes.into());
        self.open_input()
    }

    /// Keeps standard input open, for [`Running::take_input`].
    pub fn open_input(self) -> Self {
        self.with(|command| command.stdin(Stdio::piped()))
    }

    /// How long each wait on this process may last.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        change(&mut self.command);
        self
    }

    pub fn spawn(mut self) -> Running {
        let mut child = self.command.spawn().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", self.command));
        if let Some(bytes) = self.input {
            let mut stdin = child.stdin.take().unwrap();
            // The process is free to exit without reading it all.
            std::thread::spawn(move || stdin.write_all(&bytes));
        }
        let (stdout, stderr) = (Capture::of(child.stdout.take()), Capture::of(child.stderr.take()));
        let title = format!("{:?}, process {}", self.command.get_args().collect::<Vec<_>>(), child.id());
        Running { child: Mutex::new(child), title, stdout, stderr, patience: self.patience }
    }

    /// Runs it to its end.
    #[track_caller]
    pub fn finish(self) -> Finished {
        self.spawn().finish()
    }
}

struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: Option<JoinHandle<()>>,
}

impl Capture {
    fn of(pipe: Option<impl Read + Send + 'static>) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let reader = pipe.map(|mut pipe| {
            let bytes = bytes.clone();
            std::thread::spawn(move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                    bytes.lock().extend(&buffer[..length]);
                }
            })
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock()).into()
    }

    /// Waits for the end of the output, but not for a child process that has inherited the pipe.
    fn settle(&self) {
        let started = Instant::now();
        while self.reader.as_ref().is_some_and(|reader| !reader.is_finished()) && started.elapsed().as_secs() < 5 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// A started process, which is killed when dropped.
pub struct Running {
    child: Mutex<Child>,
    title: String,
    stdout: Capture,
    stderr: Capture,
    patience: Duration,
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.child.lock().id()
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// Standard error so far.
    pub fn log(&self) -> String {
        self.stderr.text()
    }

    /// What a `console: {format: jsonl}` sink has printed so far.
    pub fn printed(&self) -> Vec<Printed> {
        record::printed(&self.stdout())
    }

    pub fn take_input(&self) -> ChildStdin {
        self.child.lock().stdin.take().expect("launch it with `open_input`")
    }

    pub fn has_exited(&self) -> bool {
        self.status().is_some()
    }

    fn status(&self) -> Option<ExitStatus> {
        self.child.lock().try_wait().unwrap()
    }

    /// Sends a signal such as `libc::SIGHUP`, unless the process has ended.
    pub fn signal(&self, signal: i32) {
        let mut child = self.child.lock();
        if child.try_wait().unwrap().is_none() {
            // SAFETY: the call touches no memory, and the id is still our child's: it has not been reaped.
            unsafe { libc::kill(child.id() as i32, signal) };
        }
    }

    /// Polls until `probe` gives a value; fails at once if the process ends first.
    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
        let outcome = wait_within(self.patience, what, || {
            let status = self.status();
            if status.is_some() {
                self.stdout.settle();
                self.stderr.settle();
            }
            probe().map(Ok).or(status.map(Err))
        });
        match outcome {
            Ok(value) => value,
            Err(status) => panic!("the process ended ({status}) while the test was waiting for {what}"),
        }
    }

    #[track_caller]
    pub fn wait_until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        self.wait_for(what, || condition().then_some(()));
    }

    /// Waits for a line of the log that holds `text`, and returns it.
    #[track_caller]
    pub fn wait_log(&self, text: &str) -> String {
        self.wait_nth_log(1, text)
    }

    /// Waits for the `nth` such line, counting from 1.
    #[track_caller]
    pub fn wait_nth_log(&self, nth: usize, text: &str) -> String {
        self.wait_for(&format!("`{text}` in the log (number {nth})"), || self.log_lines(text).into_iter().nth(nth - 1))
    }

    /// The whole lines of the log that hold `text`.
    pub fn log_lines(&self, text: &str) -> Vec<String> {
        let log = self.log();
        let lines = log.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        lines.filter(|line| line.contains(text)).map(String::from).collect()
    }

    #[track_caller]
    pub fn wait_stdout(&self, text: &str) {
        self.wait_until(&format!("`{text}` on standard output"), || self.stdout().contains(text));
    }

    /// Waits for the process to end by itself.
    #[track_caller]
    pub fn finish(self) -> Finished {
        let status = self.wait_for("the process to end", || self.status());
        self.stdout.settle();
        self.stderr.settle();
        let finished = Finished { status, stdout: self.stdout(), stderr: self.log(), process: self };
        // The process's `Drop` prints the log.
        assert!(!finished.stderr.contains("panicked at runtime/"), "the host panicked");
        finished
    }

    /// Sends SIGTERM, which must end the process with code 0.
    #[track_caller]
    pub fn stop(self) -> Finished {
        self.signal(libc::SIGTERM);
        self.finish().expect_code(0)
    }

    /// Sends SIGKILL.
    #[track_caller]
    pub fn kill(self) -> Finished {
        self.signal(libc::SIGKILL);
        self.finish()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        let _ = self.child.lock().wait();
        if std::thread::panicking() {
            for (name, text, most) in [("output", self.stdout(), 15), ("log", self.log(), 60)] {
                let lines: Vec<_> = text.lines().collect();
                if !lines.is_empty() {
                    eprintln!("--- end of the {name} of {} ---", self.title);
                }
                lines[lines.len().saturating_sub(most)..].iter().for_each(|line| eprintln!("{line:.600}"));
            }
        }
    }
}

/// A process that has ended.
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    process: Running,
}

impl Finished {
    #[track_caller]
    pub fn expect_code(self, code: i32) -> Self {
        assert_eq!(self.status.code(), Some(code), "wrong exit: {}", self.status);
        self
    }

    /// Standard error must hold each of these texts.
    #[track_caller]
    pub fn expect_log(self, texts: &[&str]) -> Self {
        for text in texts {
            assert!(self.stderr.contains(text), "the log lacks `{text}`");
        }
        self
    }

    /// The process must have aborted at the point that `WEIR_CRASH_AT` named.
    #[track_caller]
    pub fn expect_crash(self) -> Self {
        assert_eq!(self.status.signal(), Some(libc::SIGABRT), "it did not crash: {}", self.status);
        self.expect_log(&["crashing at"])
    }

    /// What a `console: {format: jsonl}` sink printed.
    pub fn printed(&self) -> Vec<Printed> {
        self.process.printed()
    }

    pub fn stdout_bytes(&self) -> Vec<u8> {
        self.process.stdout.bytes.lock().clone()
    }
}
