//! Sharing a terminal: progress bars step aside for other output, and users' text stays text.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::MultiProgress;

/// Set once a run shows progress bars.
pub static BARS: OnceLock<MultiProgress> = OnceLock::new();

/// Set if the log is JSON, so that nothing else may go to standard error.
pub static IN_JSON: AtomicBool = AtomicBool::new(false);

pub fn without_bars<T>(write: impl FnOnce() -> T) -> T {
    match BARS.get() {
        Some(bars) => bars.suspend(write),
        None => write(),
    }
}

/// Text with every control character but the line feed and the tab spelt out.
pub fn harmless(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && !matches!(c, '\n' | '\t') { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}

/// Writes a line to standard error, which may be closed.
pub fn complain(text: impl std::fmt::Display) {
    if IN_JSON.load(Ordering::Relaxed) {
        return tracing::error!("{text}");
    }
    let _ = Stderr.write_all(harmless(&format!("{text}\n")).as_bytes());
}

/// Standard error, for whole lines.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        without_bars(|| std::io::stderr().write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
