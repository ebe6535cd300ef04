//! The process's own surroundings: its log, its standard output and its signals.

use std::io::{IsTerminal, Write};

use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::connector::io;
use crate::fault::{Fault, Result};
use crate::supervisor::Remote;

/// `default` is the filter to use unless `WEIR_LOG` gives one.
pub fn start_logging(default: &str) {
    let wanted = std::env::var("WEIR_LOG").unwrap_or_else(|_| default.to_owned());
    // A bare level is for Weir's own log; its libraries' are noise to a user.
    let filter = if wanted.contains('=') { wanted } else { format!("weir={wanted}") };
    let in_colour =
        std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let log = tracing_subscriber::fmt().with_env_filter(EnvFilter::new(filter)).with_writer(std::io::stderr);
    log.with_ansi(in_colour).with_target(false).log_internal_errors(false).init();
}

/// Prints a line to standard output, which may be closed.
pub fn say(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

/// SIGINT and SIGTERM stop the run, and a second SIGINT ends the process at once; SIGHUP reloads.
pub fn forward_signals(remote: Remote) -> Result<()> {
    let _runtime = io().enter();
    let listen = |kind| signal(kind).map_err(|error| Fault::stop(format!("cannot listen for signals: {error}")));
    let [mut interrupt, mut terminate, mut hangup] =
        [listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?, listen(SignalKind::hangup())?];
    // A file size limit then fails the write, with a message, rather than kill the process.
    drop(listen(SignalKind::from_raw(libc::SIGXFSZ))?);
    io().spawn(async move {
        let mut was_interrupted = false;
        loop {
            tokio::select! {
                _ = hangup.recv() => remote.reload(),
                _ = terminate.recv() => remote.stop(),
                _ = interrupt.recv() => match std::mem::replace(&mut was_interrupted, true) {
                    true => std::process::exit(128 + libc::SIGINT),
                    false => remote.stop(),
                },
            }
        }
    });
    Ok(())
}
