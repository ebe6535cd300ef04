//! A hundred swaps under load, among bad files and SIGKILL.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use weir_tests::{Record, Running, Tail};

use super::guests;
use super::live::{log_after, save};
use crate::job::{COPY, Job, Spec};

const SWAPS: u32 = 100;

const SPEC: Spec = Spec {
    interval: "50ms",
    steps: "[{id: tag, transform: tag.wasm}, {id: totals, from: in, reduce: tally.wasm, running: changed}]",
    sinks: "[{id: copies, from: tag, kafka: {topic: '${OUT}'}}, {id: sums, kafka: {topic: '${TOTALS}'}}]",
    ..COPY
};

/// The version that wrote a record, and the rest of its value.
fn split(record: &Record) -> (u32, String) {
    let value = record.value();
    (value[1..4].parse().unwrap(), value[5..].to_owned())
}

fn wait_version(weir: &Running, output: &mut Tail, version: u32) {
    output.take();
    weir.wait_until(&format!("version {version}"), || output.poll().iter().any(|record| split(record).0 == version));
}

/// Odd versions replace the transform, and even ones the reduce that holds the state.
fn swap_a_hundred_times(job: &Job) -> Running {
    let start = || job.project.weir(&["run", "--watch", "job.yaml"]).spawn();
    let (mut copies, mut totals) = (job.kafka.tail(&job.output), job.kafka.tail(&job.totals));
    let mut weir = start();
    wait_version(&weir, &mut totals, 0);
    let mut random = fastrand::Rng::with_seed(5);
    for version in 1..=SWAPS {
        let (file, plugin, output): (_, fn(u32) -> Vec<u8>, _) = match version % 2 {
            1 => ("tag.wasm", guests::tag, &mut copies),
            _ => ("tally.wasm", guests::tally, &mut totals),
        };
        let good = plugin(version);
        let bad = match random.u8(..12) {
            0 => Some((good[..random.usize(1..good.len() / 2)].to_vec(), "reload refused")),
            1 => Some((b"#!/bin/sh\n".to_vec(), "reload refused")),
            2 => Some((plugin(guests::FAILING), "rolled back")),
            _ => None,
        };
        if let Some((bad, verdict)) = bad {
            log_after(&weir, verdict, || save(&job.project, file, bad));
        }
        save(&job.project, file, good);
        if version % 15 == 0 {
            // The pause only varies where in the swap the process dies.
            std::thread::sleep(Duration::from_millis(random.u64(..300)));
            weir.kill();
            weir = start();
        }
        wait_version(&weir, output, version);
    }
    weir
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn totals_stay_exact_and_each_good_version_takes_effect() {
    let job = Job::new(SPEC);
    job.project.write("tag.wasm", guests::tag(0));
    job.project.write("tally.wasm", guests::tally(0));
    let is_over = AtomicBool::new(false);
    let weir = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut producer = job.kafka.producer(&[]);
            while !is_over.load(Ordering::Relaxed) {
                (0..20).for_each(|_| producer.send(&job.input, job.next_record()));
                std::thread::sleep(Duration::from_millis(20));
            }
            producer.flush();
        });
        let _load = StopOnDrop(&is_over);
        swap_a_hundred_times(&job)
    });
    weir.stop();
    job.run_to_end();

    let [input, copies, totals] = [&job.input, &job.output, &job.totals].map(|topic| job.kafka.read(topic));
    let mut sent: Vec<_> = input.iter().map(|record| (record.key(), record.value())).collect();
    let mut copied: Vec<_> = copies.iter().map(|record| (record.key(), split(record).1)).collect();
    sent.sort();
    copied.sort();
    assert!(sent == copied, "{} records went in and {} came out, or they differ", sent.len(), copied.len());

    let mut sums = BTreeMap::<_, u64>::new();
    input.iter().for_each(|record| *sums.entry(record.key()).or_default() += record.value().parse::<u64>().unwrap());
    let last: BTreeMap<_, u64> = totals.iter().map(|total| (total.key(), split(total).1.parse().unwrap())).collect();
    assert_eq!(last, sums);

    let mut versions: Vec<_> = totals.iter().map(|total| split(total).0).collect();
    versions.dedup();
    assert_eq!(versions, Vec::from_iter((0..=SWAPS).step_by(2)), "a version came back, or never ran");
}
