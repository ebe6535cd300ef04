//! Weir, a stream processor whose user logic is WebAssembly.
//!
//! The library exists for the binary; [`main`] is all that it exports. `docs/architecture.md`
//! explains how the modules fit together.

mod batch;
mod connector;
mod crash;
mod database;
mod fault;
mod kafka;
mod sink;
mod source;
mod volume;
mod webhdfs;
mod yaml;

/// Runs the command line and returns its exit code.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::SUCCESS
}
