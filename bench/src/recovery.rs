//! How long output pauses after SIGKILL, with a million keys in state and the default interval.
//!
//! Output has resumed once a `read_committed` reader has new totals from every partition and shard.

use std::collections::HashMap;
use std::time::Instant;

use weir_tests::{Kafka, Running, Tail};

use crate::bench::{Bench, Target};
use crate::corpus::pipeline;
use crate::memory::COUNT_KEYS;

/// Enough keys to reach every shard.
const PROBES: usize = 200;

struct Probes<'a> {
    kafka: &'a Kafka,
    input: &'a str,
    output: Tail<'a>,
    totals: HashMap<String, usize>,
    sent: usize,
}

impl Probes<'_> {
    fn send(&mut self) {
        self.kafka.produce(self.input, (0..PROBES).map(|key| (format!("probe-{key}"), "1")));
        self.sent += 1;
    }

    fn wait(&mut self, weir: &Running) {
        weir.wait_until("every probe's total", || {
            self.output.poll();
            let probes = self.output.take().into_iter().filter(|record| record.key().starts_with("probe"));
            self.totals.extend(probes.map(|record| (record.key(), record.value().parse().unwrap())));
            assert!(self.totals.values().all(|&total| total <= self.sent), "a probe was counted twice");
            self.totals.values().filter(|&&total| total == self.sent).count() == PROBES
        });
    }

    /// Kills `victim` with records on their way, and adds more that it cannot have seen.
    fn kill(&mut self, victim: Running) {
        self.send();
        victim.kill();
        self.send();
    }
}

pub fn run(bench: &Bench) {
    let kafka = bench.kafka();
    let (input, out) = (kafka.topic("keys", 4), kafka.topic("totals", 4));
    kafka.produce(&input, (0..bench.scaled(1_000_000)).map(|key| (format!("user-{key}"), "1")));
    let (project, _) = pipeline(kafka, [&input, &out], ["", "", COUNT_KEYS]);
    let mut probes = Probes { kafka, input: &input, output: kafka.tail(&out), totals: HashMap::new(), sent: 0 };
    let mut weir = project.start("job.yaml");
    probes.send();
    probes.wait(&weir);

    let mut slowest = 0.0_f64;
    for _ in 0..3 {
        probes.kill(weir);
        let restarted = Instant::now();
        weir = project.start("job.yaml");
        probes.wait(&weir);
        slowest = slowest.max(restarted.elapsed().as_secs_f64());
    }
    bench.judge("from restart to output, slowest of 3", slowest, "s", Target::AtMost(3.0));

    let successor = project.start("job.yaml");
    successor.wait_log("owns shards");
    probes.send();
    probes.wait(&successor);
    let killed = Instant::now();
    probes.kill(weir);
    probes.wait(&successor);
    bench.judge("from SIGKILL to another instance's output", killed.elapsed().as_secs_f64(), "s", Target::AtMost(15.0));
}
