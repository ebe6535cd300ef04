//! Memory must follow neither the backlog nor the number of keys.

use weir_tests::unique;

use crate::bench::{Bench, Target, median};
use crate::usage::measure;
use crate::word_count::Corpus;

pub fn backlog(bench: &Bench) {
    let (kafka, large) = (bench.kafka(), bench.corpus());
    let small = Corpus::write(kafka, large.lines.div_ceil(10));
    let [small, large] = [&small, large].map(|corpus| {
        let peak = median((0..3).map(|_| corpus.count_with_weir(kafka).peak_mb).collect());
        bench.note(&format!("peak memory for {} lines", corpus.lines), peak, "MB");
        peak
    });
    bench.judge("memory for ten times the backlog", large / small, "times", Target::AtMost(1.2));
}

pub const COUNT_KEYS: &str = "
name: ${NAME}
sources:
  - kafka: {brokers: '${KAFKA_BROKERS}', topics: '${IN}'}
steps:
  - {reduce: count, running: changed}
sinks:
  - kafka: {topic: '${OUT}'}
";

/// One key in a hundred comes a second time, after all the others, so its total must be read back.
pub fn many_keys(bench: &Bench) {
    let (kafka, keys) = (bench.kafka(), bench.scaled(20_000_000));
    let (input, out) = (kafka.topic("keys", 4), kafka.topic("totals", 4));
    // A prime stride visits every key once, in no order that a store could profit from.
    let scattered = (0..keys).map(|index| index * 2_147_483_647 % keys);
    kafka.produce(&input, scattered.chain((0..keys).step_by(100)).map(|key| (format!("user-{key}"), "1")));
    let project = kafka.project().env("NAME", unique("keys")).env("IN", &input).env("OUT", &out);
    project.write("keys.yaml", COUNT_KEYS);
    let (usage, _finished) = measure(project.weir(&["run", "keys.yaml", "--until-end"]));

    let mut totals = vec![0_u8; keys];
    kafka.scan(&out, |record| {
        totals[record.key()["user-".len()..].parse::<usize>().unwrap()] = record.value().parse().unwrap();
    });
    let wrong = totals.iter().enumerate().find(|&(key, &total)| total != 1 + u8::from(key % 100 == 0));
    assert_eq!(wrong, None, "a key has the wrong total");
    bench.note("new keys", keys as f64 / 1e6 / usage.seconds, "M keys/s");
    bench.judge(&format!("peak memory for {keys} keys"), usage.peak_mb, "MB", Target::AtMost(500.0));
}
