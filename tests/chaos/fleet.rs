//! Three machines, at times four, and what can happen to them.
//!
//! Each start has its own clock skew. An instance that ends for any reason but an injected one fails the run.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;
use weir_tests::{Project, Running, Tail, wait_until};

use crate::job::{Job, Spec, model};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// SIGKILL, and a restart at once or some seconds later.
    Kill,
    /// An abort inside a commit, where a signal would seldom land.
    CrashAtPoint,
    /// The one crash that is sure to double output which is written before its commit.
    CrashAfterOutput,
    /// SIGSTOP for longer than the session timeout.
    Freeze,
    /// The fourth machine starts, or stops gracefully.
    JoinOrLeave,
    /// SIGKILL, and a restart with no cache and so under a new id.
    WipeLocalState,
    RestartBroker,
    /// Every instance is killed, as only an empty group can be deleted.
    DeleteGroupOffsets,
}

const POINTS: &[&str] =
    &["after-begin", "after-produce", "after-offsets", "before-commit", "after-commit", "before-cache-write"];
const SESSION_TIMEOUT_MS: u64 = 8000;
const GUEST: usize = 3;

struct Machine {
    project: Project,
    process: Option<Running>,
    /// It has been told to crash.
    is_doomed: bool,
    /// When to start it if it is down, or to wake it if it is frozen.
    due: Option<Instant>,
}

pub struct Fleet<'a> {
    job: &'a Job<'a>,
    machines: [Machine; 4],
    random: Rng,
    top: Tail<'a>,
    logs: PathBuf,
    starts: usize,
}

impl<'a> Fleet<'a> {
    pub fn start(job: &'a Job<'a>, spec: Spec, random: Rng) -> Self {
        let machine = |_| Machine { project: job.machine(spec), process: None, is_doomed: false, due: None };
        let logs = Path::new(env!("CARGO_TARGET_TMPDIR")).join(&job.name);
        std::fs::create_dir_all(&logs).unwrap();
        println!("logs go to {}", logs.display());
        let (machines, top) = (std::array::from_fn(machine), job.kafka.tail(&job.top));
        let mut fleet = Self { job, machines, random, top, logs, starts: 0 };
        (0..GUEST).for_each(|index| fleet.launch(index, None));
        fleet
    }

    /// Returns what it did.
    pub fn inject(&mut self, fault: Fault) -> String {
        // Drawn whatever the fault and the machines' state, so that a seed always means the same.
        let (victim, chance) = (self.random.usize(..GUEST), self.random.u64(..3000));
        let after = |millis| Some(Instant::now() + Duration::from_millis(millis));
        match fault {
            Fault::Kill => {
                self.end(victim, libc::SIGKILL);
                self.machines[victim].due = after(chance.saturating_sub(1500) * 2);
                format!("SIGKILL machine {victim}")
            }
            Fault::CrashAtPoint | Fault::CrashAfterOutput => {
                let point = match fault {
                    Fault::CrashAtPoint => POINTS[chance as usize % POINTS.len()],
                    _ => "after-sink-write",
                };
                self.end(victim, libc::SIGKILL);
                self.launch(victim, Some(format!("{point}:{}", 1 + chance / 1000)));
                self.wait("the crash", |fleet| !fleet.machines[victim].is_doomed);
                format!("crash machine {victim} at {point}")
            }
            Fault::Freeze => {
                self.wait("the victim to run", |fleet| fleet.machines[victim].process.is_some());
                self.machines[victim].process.as_ref().unwrap().signal(libc::SIGSTOP);
                self.machines[victim].due = after(SESSION_TIMEOUT_MS + 500 + chance);
                format!("SIGSTOP machine {victim}")
            }
            Fault::JoinOrLeave if self.machines[GUEST].process.is_none() => {
                self.launch(GUEST, None);
                "a fourth machine joins".into()
            }
            Fault::JoinOrLeave => {
                self.machines[GUEST].process.as_ref().unwrap().wait_log("pipeline started");
                self.end(GUEST, libc::SIGTERM);
                "the fourth machine leaves".into()
            }
            Fault::WipeLocalState => {
                self.end(victim, libc::SIGKILL);
                // It may have been killed before it made the folder.
                let _ = std::fs::remove_dir_all(self.machines[victim].project.path(".weir"));
                self.launch(victim, None);
                format!("delete the local state of machine {victim}")
            }
            Fault::RestartBroker => {
                self.job.kafka.server().restart();
                "SIGKILL and restart the broker".into()
            }
            Fault::DeleteGroupOffsets => {
                let was_up = self.machines[GUEST].process.is_some();
                (0..=GUEST).for_each(|index| self.end(index, libc::SIGKILL));
                wait_until("the group to be deleted", || self.job.kafka.delete_group(&self.job.name));
                (0..GUEST + usize::from(was_up)).for_each(|index| self.launch(index, None));
                "delete the group's offsets".into()
            }
        }
    }

    fn launch(&mut self, index: usize, crash_at: Option<String>) {
        // Not from `random`: how many starts there are depends on timing.
        let skew = Rng::with_seed(self.random.get_seed() ^ index as u64).i64(-2000..2000);
        let machine = &mut self.machines[index];
        (machine.is_doomed, machine.due) = (crash_at.is_some(), None);
        let launch = machine.project.weir(&["run", "job.yaml"]).env("WEIR_CLOCK_SKEW_MS", skew.to_string());
        machine.process = Some(launch.env("WEIR_CRASH_AT", crash_at.unwrap_or_default()).spawn());
    }

    fn end(&mut self, index: usize, signal: i32) {
        self.machines[index].due = None;
        let Some(process) = self.machines[index].process.take() else { return };
        assert!(self.machines[index].is_doomed || !process.has_exited(), "machine {index} ended by itself");
        let log = self.keep_log(index, &process);
        let finished = if signal == libc::SIGTERM { process.stop() } else { process.kill() };
        std::fs::write(log, &finished.stderr).unwrap();
    }

    fn keep_log(&mut self, index: usize, process: &Running) -> PathBuf {
        self.starts += 1;
        let path = self.logs.join(format!("{:04}-machine-{index}.log", self.starts));
        std::fs::write(&path, process.log()).unwrap();
        path
    }

    /// Restarts and wakes what is due, as an init system would.
    fn tend(&mut self) {
        for index in 0..self.machines.len() {
            let machine = &mut self.machines[index];
            if let Some(process) = machine.process.take_if(|process| process.has_exited()) {
                let was_doomed = machine.is_doomed;
                self.keep_log(index, &process);
                assert!(was_doomed, "machine {index} ended by itself");
                process.finish().expect_crash();
                self.launch(index, None);
            } else if machine.due.take_if(|due| *due <= Instant::now()).is_some() {
                match &machine.process {
                    Some(process) => process.signal(libc::SIGCONT),
                    None => self.launch(index, None),
                }
            }
        }
    }

    #[track_caller]
    fn wait(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) {
        wait_until(what, || {
            self.tend();
            condition(self)
        });
    }

    pub fn tend_for(&mut self, pause: Duration) {
        let started = Instant::now();
        self.wait("the next fault", |_| started.elapsed() >= pause);
    }

    /// Waits for two more windows, which takes every shard: the first may have been on its way.
    pub fn wait_progress(&mut self) {
        for _ in 0..2 {
            let last = self.top.poll().last().map(model::window_end);
            self.wait("another window", |fleet| fleet.top.poll().last().map(model::window_end) > last);
        }
    }

    /// Lets all the input through, and stops every instance.
    pub fn finish(&mut self) {
        self.wait("every machine to be back", |fleet| fleet.machines.iter().all(|machine| machine.due.is_none()));
        self.job.settle(self.machines[0].process.as_ref().unwrap());
        for index in 0..self.machines.len() {
            self.machines[index].process.iter().for_each(|process| drop(process.wait_log("pipeline started")));
            self.end(index, libc::SIGTERM);
        }
    }

    pub fn discard_logs(self) {
        std::fs::remove_dir_all(&self.logs).unwrap();
    }
}

impl Drop for Fleet<'_> {
    fn drop(&mut self) {
        for index in 0..self.machines.len() {
            if let Some(process) = self.machines[index].process.take() {
                self.keep_log(index, &process);
            }
        }
    }
}
