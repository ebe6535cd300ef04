//! From a record's `send` until a `read_committed` reader has its result, at 10,000 records a second.

use std::time::{Duration, Instant};

use weir_tests::{Kafka, Launch, PATIENCE, Project, unique};

use crate::bench::{Bench, Target};
use crate::corpus::{PARTITIONS, pipeline};
use crate::race::{CLEAN, Engine, log_line, peer};

const RATE: usize = 10_000;
const INTERVAL_MS: &str = "20";

/// The median and the 99th percentile, in milliseconds, of the last half of `records`.
fn delays(kafka: &Kafka, [input, output]: [&str; 2], launch: Launch, records: usize) -> [f64; 2] {
    let (engine, tail, epoch) = (launch.spawn(), kafka.tail(output), Instant::now());
    let (mut producer, mut rng) = (kafka.producer(&[]), fastrand::Rng::with_seed(1));
    // A line's first field is the time at which it is sent.
    let mut send = || producer.send(input, log_line(epoch.elapsed().as_micros() as u64, &mut rng));
    send();
    engine.wait_until("the first result", || tail.drain(drop) > 0);

    let mut delays = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let began = Instant::now();
            for index in 0..records {
                let due = Duration::from_secs_f64(index as f64 / RATE as f64);
                due.checked_sub(began.elapsed()).into_iter().for_each(|_| std::thread::sleep(Duration::from_millis(1)));
                send();
            }
        });
        while delays.len() < records {
            assert!(epoch.elapsed() < PATIENCE + Duration::from_secs((records / RATE) as u64), "results are missing");
            tail.drain(|record| {
                let sent: f64 = record.value().split(',').next().unwrap().parse().unwrap();
                delays.push((epoch.elapsed().as_micros() as f64 - sent) / 1e3);
            });
        }
    });
    assert_eq!(delays.len(), records, "results are doubled");
    let measured = &mut delays[records / 2..];
    measured.sort_by(f64::total_cmp);
    [50, 99].map(|percent| measured[measured.len() * percent / 100])
}

pub fn run(bench: &Bench) {
    let (kafka, records) = (bench.kafka(), bench.scaled(40 * RATE));
    let topics = || ["in", "out"].map(|stem| kafka.topic(stem, PARTITIONS as i32));

    let [input, output] = &topics();
    let (project, _) = pipeline(kafka, [input, output], [&format!("batch: {{interval: {INTERVAL_MS}ms}}"), "", CLEAN]);
    let [median, tail] = delays(kafka, [input, output], project.weir(&["run", "job.yaml"]), records);
    bench.note("Weir, median", median, "ms");
    bench.judge("Weir, 99th percentile", tail, "ms", Target::AtMost(100.0));

    if bench.includes(Engine::Streams) {
        let ([input, output], folder) = (&topics(), Project::new());
        let launch =
            peer(&folder, &["streams", "clean", kafka.address(), &unique("streams"), input, output, INTERVAL_MS]);
        let [median, tail] = delays(kafka, [input, output], launch, records);
        bench.note("Kafka Streams, median", median, "ms");
        bench.note("Kafka Streams, 99th percentile", tail, "ms");
    }
}
