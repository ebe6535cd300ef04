//! What a process costs, sampled from Linux's `/proc` while it runs.
//!
//! The peak that `wait4` reports would not do: it includes the parent's memory before `exec`.

use std::time::{Duration, Instant};

use weir_tests::{Finished, Launch};

pub const LONGEST_RUN: Duration = Duration::from_secs(1800);

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// From the process's start to its end.
    pub seconds: f64,
    pub cpu_seconds: f64,
    /// The peak resident set, in millions of bytes.
    pub peak_mb: f64,
}

/// Runs a process, which must succeed.
pub fn measure(launch: Launch) -> (Usage, Finished) {
    let started = Instant::now();
    let process = launch.spawn();
    let mut usage = Usage::default();
    while !process.has_exited() {
        assert!(started.elapsed() < LONGEST_RUN, "the run does not end");
        usage.peak_mb = peak_mb(process.pid()).unwrap_or(usage.peak_mb);
        usage.cpu_seconds = cpu_seconds(process.pid()).unwrap_or(usage.cpu_seconds);
        std::thread::sleep(Duration::from_millis(10));
    }
    usage.seconds = started.elapsed().as_secs_f64();
    let finished = process.finish().expect_code(0);
    assert!(usage.peak_mb > 0.0, "cannot read /proc; the benchmarks need Linux");
    (usage, finished)
}

/// Waits, for at most `patience`, until the machine has done next to nothing for half a second.
pub fn await_quiet(patience: Duration) {
    const MOST_BUSY_TICKS: u64 = 8;
    // User, niced and system time of all cores, in hundredths of a second.
    let busy = || -> u64 {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        stat.split_whitespace().skip(1).take(3).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    let began = Instant::now();
    while began.elapsed() < patience {
        let before = busy();
        std::thread::sleep(Duration::from_millis(500).min(patience));
        if busy() - before <= MOST_BUSY_TICKS {
            return;
        }
    }
}

pub fn peak_mb(pid: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kibibytes: f64 = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024.0 / 1e6)
}

pub fn cpu_seconds(pid: u32) -> Option<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // User and system time, in hundredths of a second, are the 12th and 13th fields after the name.
    let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    times.map(|ticks| Some(ticks.parse::<f64>().ok()? / 100.0)).sum()
}
