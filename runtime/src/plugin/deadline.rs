//! The clock by which a guest's time runs out. It ticks only while some guest runs.
//!
//! Time limits count ticks, so a process that was suspended does not blame its guests.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::Thread;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(10);

static RUNNING: AtomicUsize = AtomicUsize::new(0);

static TICKER: LazyLock<Thread> = LazyLock::new(|| {
    let tick = || {
        loop {
            if RUNNING.load(Ordering::SeqCst) == 0 {
                std::thread::park();
            }
            std::thread::sleep(TICK);
            super::code::engines().for_each(wasmtime::Engine::increment_epoch);
        }
    };
    std::thread::Builder::new()
        .name("weir-deadline".to_owned())
        .spawn(tick)
        .expect("the system can start threads")
        .thread()
        .clone()
});

/// Keeps the clock ticking.
pub struct Running(());

impl Running {
    pub fn start() -> Self {
        if RUNNING.fetch_add(1, Ordering::SeqCst) == 0 {
            TICKER.unpark();
        }
        Self(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        RUNNING.fetch_sub(1, Ordering::SeqCst);
    }
}

/// One more than fit, since the first may come at once.
pub fn ticks(limit: Duration) -> u64 {
    limit.as_millis().div_ceil(TICK.as_millis()) as u64 + 1
}
