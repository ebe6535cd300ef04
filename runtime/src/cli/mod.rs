//! The command line. Records go to standard output, and all else to standard error.

mod check;
mod demo;
mod process;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::authoring;
use crate::fault::{Next, Result};
use crate::plugin::Kind;
use crate::supervisor::{Settings, Supervisor, complain};

/// A stream processor with exactly-once state across live WebAssembly swaps.
#[derive(Parser)]
#[command(name = "weir", version, arg_required_else_help = true)]
#[command(
    after_help = "Examples:\n  weir demo\n  weir run --watch hot-words.yaml\n\nSet WEIR_LOG=debug for a fuller log."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run pipelines. SIGINT and SIGTERM finish the commit in hand; SIGHUP reloads.
    #[command(
        after_help = "Examples:\n  weir run hot-words.yaml\n  weir run --watch pipelines/\n  weir run --until-end backfill.yaml"
    )]
    Run {
        /// Pipeline files, or folders of them
        #[arg(required = true, value_name = "FILE|DIR")]
        paths: Vec<PathBuf>,
        /// Reload when a pipeline's file or plugin changes, and follow a folder's files
        #[arg(long)]
        watch: bool,
        /// Watch by polling alone, without the system's notifications
        #[arg(long, requires = "watch")]
        poll: bool,
        /// Stop once all that the sources held at the start has reached the sinks
        #[arg(long)]
        until_end: bool,
    },
    /// Count hot words through a broker inside this process.
    #[command(after_help = "Examples:\n  weir demo\n  weir demo --until-end book.txt")]
    Demo {
        /// A text of any size; by default a short sample, over and over
        text_file: Option<PathBuf>,
        /// Stop when the text has been counted once
        #[arg(long)]
        until_end: bool,
    },
    /// Check pipelines, their plugins and configs, with no server, and say what each sink is promised.
    #[command(after_help = "Example:\n  weir validate hot-words.yaml")]
    Validate {
        /// Pipeline files, or folders of them
        #[arg(required = true, value_name = "FILE|DIR")]
        paths: Vec<PathBuf>,
    },
    /// Run *.test.yaml files, with a manual clock and no server.
    #[command(after_help = "Examples:\n  weir test hot-words.test.yaml\n  weir test configs/")]
    Test {
        /// Test files, or folders to search for them
        #[arg(required = true, value_name = "FILE|DIR")]
        paths: Vec<PathBuf>,
    },
    /// Make a plugin crate, with a test and a pipeline.
    #[command(after_help = "Example:\n  weir new shout --kind transform")]
    New {
        /// The folder to make; its name becomes the crate's
        dir: PathBuf,
        /// The kind of step that the plugin is for
        #[arg(long, default_value = "transform")]
        kind: Kind,
    },
    /// Compile a plugin crate to WASM, and print the file's path.
    #[command(after_help = "Example:\n  weir build shout -o shout.wasm")]
    Build {
        /// The crate's folder
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Where to put the WASM
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Run a pipeline, and rebuild and swap in its plugin crates on each save.
    #[command(after_help = "Example:\n  weir dev shout/pipeline.yaml")]
    Dev {
        /// The pipeline's file
        file: PathBuf,
        /// Watch by polling alone, without the system's notifications
        #[arg(long)]
        poll: bool,
    },
}

/// How a command ended. The values are the exit codes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Success = 0,
    Failure = 1,
    BadInput = 2,
}

impl From<Next> for Outcome {
    fn from(next: Next) -> Self {
        match next {
            Next::Quit => Self::Success,
            Next::Retry | Next::Stop => Self::Failure,
            Next::Reconfigure => Self::BadInput,
        }
    }
}

pub fn main() -> ExitCode {
    let Cli { command } = Cli::parse();
    // A test's engine starts and stops all the time; only its plugins have anything to say.
    process::start_logging(if matches!(command, Command::Test { .. }) {
        "weir::plugin=info,weir::authoring=info"
    } else {
        "info"
    });
    let outcome = execute(command).unwrap_or_else(|fault| {
        complain(format_args!("error: {fault}"));
        fault.next.into()
    });
    ExitCode::from(outcome as u8)
}

fn execute(command: Command) -> Result<Outcome> {
    match command {
        Command::Run { paths, watch, poll, until_end } => run(&paths, Settings { until_end, watch, poll, dev: false }),
        Command::Dev { file, poll } => run(&[file], Settings { until_end: false, watch: true, poll, dev: true }),
        Command::Demo { text_file, until_end } => demo::run(text_file.as_deref(), until_end),
        Command::Validate { paths } => Ok(check::validate(&paths)),
        Command::Test { paths } => Ok(check::test(&paths)),
        Command::New { dir, kind } => {
            authoring::scaffold(&dir, kind)?;
            let dir = dir.display();
            complain(format_args!(
                "Made a {kind} plugin in {dir}. Next:\n  weir test {dir}\n  weir dev {dir}/pipeline.yaml"
            ));
            Ok(Outcome::Success)
        }
        Command::Build { dir, output } => {
            process::say(authoring::build(&dir, output.as_deref())?.display());
            Ok(Outcome::Success)
        }
    }
}

fn run(paths: &[PathBuf], settings: Settings) -> Result<Outcome> {
    let mut supervisor = Supervisor::new(settings);
    process::forward_signals(supervisor.remote())?;
    Ok(if supervisor.load(paths) {
        supervisor.run().map_or(Outcome::Success, Outcome::from)
    } else {
        Outcome::BadInput
    })
}
