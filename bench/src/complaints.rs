//! How soon Weir names a broker or a topic that is not there, and how soon `--until-end` gives up.

use std::time::Instant;

use weir_tests::{ClosedPort, Project, unique};

use crate::bench::{Bench, Target};

const PIPELINE: &str = "
name: ${NAME}
sources:
  - kafka: {brokers: '${KAFKA_BROKERS}', topics: '${IN}'}
sinks:
  - console: {}
";

/// The seconds until the log names what is missing, and until the run has failed.
fn time(brokers: &str, topic: &str, missing: &str) -> (f64, f64) {
    let project = Project::new().env("NAME", unique("absent")).env("KAFKA_BROKERS", brokers).env("IN", topic);
    project.write("job.yaml", PIPELINE);
    let started = Instant::now();
    let weir = project.weir(&["run", "job.yaml", "--until-end"]).spawn();
    weir.wait_until("the complaint", || weir.log_lines("retrying").iter().any(|line| line.contains(missing)));
    let named = started.elapsed().as_secs_f64();
    weir.finish().expect_code(1);
    (named, started.elapsed().as_secs_f64())
}

pub fn run(bench: &Bench) {
    let (nobody, topic) = (ClosedPort::reserve(), unique("absent"));
    let (closed, broker) = (nobody.address(), bench.kafka().address());
    let times = std::thread::scope(|scope| {
        let topic_times = scope.spawn(|| time(broker, &topic, &topic));
        [("broker", time(&closed, &topic, &closed)), ("topic", topic_times.join().unwrap())]
    });
    for (what, (named, failed)) in times {
        bench.judge(&format!("a missing {what} is named after"), named, "s", Target::AtMost(10.0));
        bench.judge("and `--until-end` fails after", failed, "s", Target::AtMost(60.0));
    }
}
