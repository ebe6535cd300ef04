//! The running word count, Kafka to Kafka and exactly once, beside the native program.
//!
//! Both are timed from process start to exit on the same topic, in turns, after a warm-up of the broker.

use std::collections::HashMap;

use weir_tests::{Kafka, Launch, command, king_james, unique};

use crate::bench::{Bench, Target, median};
use crate::usage::{Usage, measure};

const PIPELINE: &str = "
name: ${NAME}
sources:
  - kafka: {brokers: '${KAFKA_BROKERS}', topics: '${IN}'}
steps:
  - transform: word-split
  - {reduce: count, running: changed}
sinks:
  - kafka: {topic: '${OUT}'}
";

/// The King James text, repeated, in a topic of four partitions.
pub struct Corpus {
    pub topic: String,
    pub lines: usize,
    totals: HashMap<String, usize>,
}

impl Corpus {
    pub fn write(kafka: &Kafka, lines: usize) -> Self {
        let text = king_james();
        let distinct: Vec<_> = text.lines().filter(|line| !line.trim().is_empty()).collect();
        let topic = kafka.topic("lines", 4);
        kafka.produce(&topic, distinct.iter().copied().cycle().take(lines));
        let mut totals = HashMap::new();
        for (index, line) in distinct.iter().enumerate().take(lines) {
            let repeats = (lines - index).div_ceil(distinct.len());
            line.split_ascii_whitespace().for_each(|word| *totals.entry(word.into()).or_default() += repeats);
        }
        Self { topic, lines, totals }
    }

    pub fn count_with_weir(&self, kafka: &Kafka) -> Usage {
        let out = kafka.topic("totals", 4);
        let project = kafka.project().env("NAME", unique("count")).env("IN", &self.topic).env("OUT", &out);
        project.write("count.yaml", PIPELINE);
        let (usage, _finished) = measure(project.weir(&["run", "count.yaml", "--until-end"]));
        let mut totals = HashMap::new();
        kafka.scan(&out, |record| _ = totals.insert(record.key(), record.value().parse().unwrap()));
        assert!(totals == self.totals, "Weir's totals are wrong");
        usage
    }

    fn count_natively(&self, kafka: &Kafka) -> Usage {
        let mut native = command(std::env::current_exe().unwrap());
        native.args(["--native", kafka.address(), &self.topic, &self.lines.to_string()]);
        let (usage, finished) = measure(Launch::new(native));
        let pairs = finished.stdout.lines().map(|line| line.split_once(' ').unwrap());
        let totals: HashMap<_, _> = pairs.map(|(word, total)| (word.into(), total.parse().unwrap())).collect();
        assert!(totals == self.totals, "the native totals are wrong");
        usage
    }
}

pub fn run(bench: &Bench) {
    let (kafka, corpus) = (bench.kafka(), bench.corpus());
    corpus.count_with_weir(kafka);
    let (native, weir): (Vec<_>, Vec<_>) =
        (0..3).map(|_| (corpus.count_natively(kafka), corpus.count_with_weir(kafka))).unzip();
    let millions = corpus.lines as f64 / 1e6;
    let rate = |runs: &[Usage]| median(runs.iter().map(|run| millions / run.seconds).collect());
    let cpu = |runs: &[Usage]| median(runs.iter().map(|run| run.cpu_seconds / millions).collect());
    let peak = |runs: &[Usage]| runs.iter().map(|run| run.peak_mb).fold(0.0, f64::max);

    bench.note("lines", millions, "million");
    for (name, runs) in [("native", &native), ("Weir", &weir)] {
        bench.note(&format!("{name}, median of 3"), rate(runs), "M lines/s");
        bench.note(&format!("{name}, CPU per line"), cpu(runs), "µs");
    }
    bench.note("native, peak memory", peak(&native), "MB");
    bench.judge("Weir's speed over the native program's", rate(&weir) / rate(&native), "times", Target::AtLeast(1.0));
    bench.judge("Weir, peak memory", peak(&weir), "MB", Target::AtMost(200.0));
}
