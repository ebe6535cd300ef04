//! The log and the counters. Natively, as in a test, both go to standard error.

use std::cell::{Cell, RefCell};

#[cfg(target_arch = "wasm32")]
use crate::wire::bindings::weir::plugin::host;

/// Lines beyond this in one call are dropped before they are even formatted.
const LINES_PER_CALL: u32 = 32;

thread_local! {
    static LINES: Cell<u32> = const { Cell::new(0) };
    static COUNTERS: RefCell<Vec<(&'static str, u64)>> = const { RefCell::new(Vec::new()) };
}

/// How much a line of the log matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    /// Something is wrong.
    Error,
    /// Something may be wrong.
    Warn,
    /// Shown by default.
    Info,
    /// Shown with `WEIR_LOG=debug`.
    Debug,
}

/// Writes a line to Weir's log, under the step's id. Lines beyond a rate limit are dropped.
///
/// ```
/// # use weir_sdk::prelude::*;
/// log(Level::Warn, format_args!("{} is odd", 7));
/// ```
pub fn log(level: Level, message: impl std::fmt::Display) {
    if LINES.replace(LINES.get().saturating_add(1)) >= LINES_PER_CALL {
        return;
    }
    #[cfg(target_arch = "wasm32")]
    host::log(
        [host::Level::Error, host::Level::Warn, host::Level::Info, host::Level::Debug][level as usize],
        &message.to_string(),
    );
    #[cfg(not(target_arch = "wasm32"))]
    eprintln!("{level:?}: {message}");
}

/// Adds to a counter of the step's, which Weir logs. A call that is repeated counts again.
pub fn count(name: &'static str, amount: u64) {
    COUNTERS.with_borrow_mut(|counters| match counters.iter_mut().find(|(own, _)| *own == name) {
        Some((_, total)) => *total = total.saturating_add(amount),
        None => counters.push((name, amount)),
    });
}

/// Runs one call of the host's, and then hands over its counters.
#[inline(always)]
pub(crate) fn call<T>(run: impl FnOnce() -> T) -> T {
    LINES.set(0);
    let result = run();
    for (name, amount) in COUNTERS.take() {
        #[cfg(target_arch = "wasm32")]
        host::count(name, amount);
        #[cfg(not(target_arch = "wasm32"))]
        eprintln!("counter {name}: +{amount}");
    }
    result
}

/// Makes a panic tell the host its message, file and line before it traps.
pub(crate) fn explain_panics() {
    #[cfg(target_arch = "wasm32")]
    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(|place| format!(" at {}:{}", place.file(), place.line())).unwrap_or_default();
        host::explain(&format!("panicked{place}: {}", panic.payload_as_str().unwrap_or("no message")));
    }));
}
