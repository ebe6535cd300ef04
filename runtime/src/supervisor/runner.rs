//! One pipeline's thread: steps its engine, waits, backs off, and restarts it when a reload must.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use crate::batch::Timestamp;
use crate::engine::graph::{Home, Pipeline};
use crate::engine::{Clock, Engine, Options};
use crate::fault::{Fault, Next, Result};
use crate::telemetry::status::{EventKind, Phase};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
/// How long a run with an end keeps retrying.
const PATIENCE: Duration = Duration::from_secs(35);

pub enum Command {
    Reload(Arc<Pipeline>),
    Ask(Box<dyn FnOnce(&mut Engine) + Send>),
    /// Look at the stop flag.
    Wake,
}

struct SystemClock {
    skew: i64,
}

impl SystemClock {
    fn new() -> Self {
        #[cfg(debug_assertions)]
        if let Some(skew) = std::env::var("WEIR_CLOCK_SKEW_MS").ok().and_then(|skew| skew.parse().ok()) {
            return Self { skew };
        }
        Self { skew: 0 }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        crate::batch::now() + self.skew
    }
}

/// Runs a pipeline until it finishes, fails or is stopped.
pub fn run(mut pipeline: Arc<Pipeline>, options: &Options, commands: &Receiver<Command>) -> Result<()> {
    // After a restart for a reload: the version to return to if the new one does not start.
    let mut fallback: Option<Arc<Pipeline>> = None;
    loop {
        let outcome = pipeline.open_ledger().and_then(|ledger| {
            drive(&mut Engine::new(pipeline.clone(), ledger, options.clone()), options, commands, &mut fallback)
        });
        pipeline = match (outcome, fallback.take()) {
            (Ok(None), _) => return Ok(()),
            (Ok(Some(Restart { from, to })), _) => {
                fallback = Some(from);
                to
            }
            (Err(fault), Some(old)) if fault.next != Next::Quit => {
                options.monitor.refuse(&fault);
                old
            }
            (Err(fault), _) => return Err(fault),
        };
    }
}

struct Restart {
    from: Arc<Pipeline>,
    to: Arc<Pipeline>,
}

fn drive(
    engine: &mut Engine,
    options: &Options,
    commands: &Receiver<Command>,
    fallback: &mut Option<Arc<Pipeline>>,
) -> Result<Option<Restart>> {
    let clock = SystemClock::new();
    let mut failing: Option<(Instant, Duration)> = None;
    loop {
        let began = Instant::now();
        let pause = match engine.step(&clock) {
            Ok(report) if report.finished => return Ok(None),
            Ok(report) => {
                failing = failing.filter(|_| !report.is_healthy);
                Duration::from_millis((report.wake - clock.now()).max(0) as u64)
            }
            Err(fault) if fault.next != Next::Retry || fallback.is_some() => return Err(fault),
            Err(fault) if options.stop.load(Ordering::Relaxed) => {
                tracing::warn!("stopping at the last commit: {fault}");
                return Ok(None);
            }
            Err(fault) => {
                let (since, backoff) =
                    failing.map_or((began, FIRST_BACKOFF), |(since, last)| (since, (2 * last).min(LONGEST_BACKOFF)));
                if options.until_end && since.elapsed() > PATIENCE {
                    return Err(fault);
                }
                failing = Some((since, backoff));
                tracing::warn!("retrying in {}: {fault}", humantime::format_duration(backoff));
                options.monitor.note(EventKind::Retry, fault.message.clone());
                options.monitor.set_phase(Phase::Retrying, Some(fault.to_string()));
                backoff
            }
        };
        if engine.has_started() && fallback.take().is_some() {
            tracing::info!("reloaded");
            options.monitor.note(EventKind::Reloaded, "restarted from the last commit".to_owned());
        }
        let next = match commands.recv_timeout(pause) {
            Ok(Command::Reload(next)) => next,
            Ok(Command::Ask(question)) => {
                question(engine);
                continue;
            }
            Ok(Command::Wake) | Err(_) => continue,
        };
        match needs_restart(engine.pipeline(), &next, engine.has_started()) {
            Ok(false) => engine.propose(next),
            Ok(true) => {
                tracing::info!("restarting from the last commit, since the change affects the ledger");
                return Ok(Some(Restart { from: engine.pipeline().clone(), to: next }));
            }
            Err(fault) => options.monitor.refuse(&fault),
        }
    }
}

/// Whether a new version needs a ledger of its own; a fault if state would be left behind.
fn needs_restart(old: &Pipeline, new: &Pipeline, has_started: bool) -> Result<bool> {
    let same_ledger = (&old.name, &old.home, old.shards, old.delivery, &old.cache_dir, old.cache_bytes)
        == (&new.name, &new.home, new.shards, new.delivery, &new.cache_dir, new.cache_bytes);
    let same_state = old.is_checkpointed()
        && new.is_checkpointed()
        && match (&old.home, &new.home) {
            (Home::Kafka(old), Home::Kafka(new)) => old.group == new.group,
            (old, new) => old == new,
        };
    let stranded = old.steps.iter().find(|node| node.step.is_stateful() && !new.drop_state.contains(&node.step.id));
    match stranded.filter(|_| has_started && !same_ledger && !same_state) {
        None => Ok(!same_ledger),
        Some(node) => Err(Fault::reconfigure(format!(
            "the new checkpoint, name or group would leave the state of step `{}` behind",
            node.step.id
        ))
        .help(format!(
            "undo that change; or, to start that step afresh, add `drop_state: [{}]` to the pipeline",
            node.step.id
        ))),
    }
}
