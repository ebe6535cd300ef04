//! Named points at which a test can kill the process. Release builds contain none of them.

/// Aborts if `WEIR_CRASH_AT` is `NAME`, or `NAME:N` and this is the N-th pass.
#[cfg(debug_assertions)]
pub fn point(name: &str) {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    static WANTED: LazyLock<String> = LazyLock::new(|| std::env::var("WEIR_CRASH_AT").unwrap_or_default());
    static PASSES: AtomicU64 = AtomicU64::new(0);
    let (wanted, nth) = WANTED.split_once(':').unwrap_or((&WANTED, "1"));
    if wanted == name && nth.parse() == Ok(PASSES.fetch_add(1, Ordering::Relaxed) + 1) {
        eprintln!("crashing at {name}");
        std::process::abort();
    }
}

#[cfg(not(debug_assertions))]
#[inline(always)]
pub fn point(_name: &str) {}
