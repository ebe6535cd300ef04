//! Random faults on three instances, while records flow through the audited pipeline.
//!
//! `make chaos SEED=n` is the long run. The seed fixes the faults, their victims and the skews; the
//! moments at which they land are the machine's. A failed run leaves every log in `target/tmp`.

mod fleet;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use fleet::{Fault, Fleet};
use weir_tests::{Kafka, unique};

use crate::job::{AUDITED, Job, Spec};

/// Each fault's share of a long run. The rare ones stop every instance for ten seconds or more.
const WEIGHTS: &[(Fault, usize)] = &[
    (Fault::Kill, 28),
    (Fault::CrashAtPoint, 22),
    (Fault::Freeze, 14),
    (Fault::JoinOrLeave, 16),
    (Fault::WipeLocalState, 12),
    (Fault::RestartBroker, 5),
    (Fault::DeleteGroupOffsets, 3),
];

/// One fault of each kind, then more by weight.
fn schedule(random: &mut Rng, faults: usize) -> Vec<Fault> {
    let mut schedule: Vec<_> = WEIGHTS.iter().map(|&(fault, _)| fault).collect();
    let urn: Vec<_> = WEIGHTS.iter().flat_map(|&(fault, weight)| std::iter::repeat_n(fault, weight)).collect();
    schedule.resize_with(faults, || urn[random.usize(..urn.len())]);
    random.shuffle(&mut schedule);
    schedule
}

/// Feeds a hundred records a second until dropped.
struct Flow<'a>(&'a AtomicBool);

impl Drop for Flow<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

fn feed(job: &Job, is_flowing: &AtomicBool) {
    let mut producer = job.kafka.producer(&[("message.timeout.ms", "0"), ("linger.ms", "50")]);
    while is_flowing.load(Ordering::Relaxed) {
        (0..10).for_each(|_| producer.send(&job.input, job.next_record()));
        std::thread::sleep(Duration::from_millis(100));
    }
    producer.flush();
}

/// Runs the faults, lets the pipeline finish, and holds its output against the model.
fn run(kafka: &Kafka, top: &str, mut random: Rng, faults: &[Fault]) -> Result<(), String> {
    let spec = Spec { top, shards: 6, ..AUDITED };
    let job = Job::on(kafka, &unique("chaos"), 6, spec);
    let mut fleet = Fleet::start(&job, spec, random.fork());
    let (started, is_flowing) = (Instant::now(), AtomicBool::new(true));
    std::thread::scope(|scope| {
        let _flow = Flow(&is_flowing);
        scope.spawn(|| feed(&job, &is_flowing));
        fleet.wait_progress();
        for (number, &fault) in faults.iter().enumerate() {
            let what = fleet.inject(fault);
            println!("{:4.0} s  fault {}: {what}", started.elapsed().as_secs_f64(), number + 1);
            // Half the faults strike a pipeline that is at work, the others one that is still recovering.
            if random.bool() {
                fleet.wait_progress();
            }
            fleet.tend_for(Duration::from_millis(random.u64(..1000)));
        }
        fleet.wait_progress();
    });
    fleet.finish();
    let verdict = job.verdict();
    let records = |topic| kafka.read(topic).len();
    let (input, totals, top) = (records(&job.input), records(&job.totals), records(&job.top));
    println!("{input} records in, {totals} totals and {top} top words out, in {:.0?}", started.elapsed());
    if verdict.is_ok() {
        fleet.discard_logs();
    }
    verdict
}

#[test]
fn every_record_counts_once_through_random_faults() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().expect("a number"));
    let (seed, count) = (setting("CHAOS_SEED", 1), setting("CHAOS_FAULTS", 10));
    let mut random = Rng::with_seed(seed);
    let faults = schedule(&mut random, count as usize);
    let mut counts = BTreeMap::new();
    faults.iter().for_each(|fault| *counts.entry(fault).or_insert(0) += 1);
    println!("seed {seed}, {count} faults: {counts:?}");
    // A killed broker is let back in once its session has run out.
    let kafka = Kafka::private("broker.session.timeout.ms=4000");
    assert_eq!(run(&kafka, "", random, &faults), Ok(()));
    println!("no record was lost or doubled; every total and every window is the model's");
}

#[test]
fn the_checker_fails_under_at_least_once() {
    let faults = [Fault::Kill, Fault::CrashAfterOutput, Fault::Kill];
    let verdict = run(Kafka::shared(), "delivery: at_least_once", Rng::with_seed(1), &faults);
    assert!(verdict.as_ref().is_err_and(|reason| reason.contains("doubled")), "{verdict:?}");
}
