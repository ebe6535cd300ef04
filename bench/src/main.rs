//! Weir's benchmarks. Each runs the binary beside this one (or `WEIR_BIN`) against real servers,
//! panics if the results are wrong, and prints its figures with their targets.

mod bench;
mod complaints;
mod memory;
mod native;
mod recovery;
mod release;
mod sinks;
mod socket;
mod swap;
mod usage;
mod watching;
mod window_length;
mod word_count;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Instant;

use bench::Bench;
use clap::Parser;
use clap::builder::PossibleValuesParser;

type Benchmark = (&'static str, fn(&Bench));

const BENCHMARKS: &[Benchmark] = &[
    ("release", release::run),
    ("word-count", word_count::run),
    ("backlog", memory::backlog),
    ("many-keys", memory::many_keys),
    ("recovery", recovery::run),
    ("window-length", window_length::run),
    ("socket", socket::run),
    ("watching", watching::run),
    ("sql-sink", sinks::sql),
    ("redis-sink", sinks::redis),
    ("swap", swap::run),
    ("complaints", complaints::run),
];

#[derive(Parser)]
struct Arguments {
    /// The benchmarks to run. Default: all
    #[arg(value_parser = PossibleValuesParser::new(BENCHMARKS.iter().map(|benchmark| benchmark.0)))]
    names: Vec<String>,
    /// Multiplies the amount of data. Below 1, a missed target does not fail the run
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Runs the native word count, which needs a process of its own to be measured
    #[arg(long, hide = true, num_args = 3, value_names = ["BROKERS", "TOPIC", "LINES"])]
    native: Vec<String>,
}

fn main() -> ExitCode {
    let Arguments { names, scale, native } = Arguments::parse();
    if let [brokers, topic, lines] = &native[..] {
        native::count_words(brokers, topic, lines.parse().expect("a number of lines"));
        return ExitCode::SUCCESS;
    }
    let bench = Bench::new(scale);
    let mut failed = Vec::new();
    for (name, run) in BENCHMARKS.iter().filter(|(name, _)| names.is_empty() || names.iter().any(|n| n == name)) {
        println!("{name}");
        let started = Instant::now();
        if catch_unwind(AssertUnwindSafe(|| run(&bench))).is_err() {
            failed.push(name);
        }
        println!("  (took {:.0} s)", started.elapsed().as_secs_f64());
    }
    let (met, missed) = bench.score();
    println!("at scale {scale}: {met} targets met, {missed} missed");
    failed.iter().for_each(|name| println!("{name} FAILED"));
    ExitCode::from(u8::from(!failed.is_empty() || (missed > 0 && scale >= 1.0)))
}
