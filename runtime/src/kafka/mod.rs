//! The Kafka client, as the source, the sink and the ledger all use it.
//!
//! librdkafka's traps are dealt with here once. `unsafe` is confined to `describe`, `fetch` and
//! `produce`, which need calls that the safe wrapper lacks.

mod cluster;
mod describe;
mod fetch;
mod lookup;
mod offsets;
mod produce;

pub use cluster::{Cluster, Listener};
pub use describe::Topic;
pub use fetch::{Fetched, Fetcher, Stream};
pub use lookup::{Isolation, Lookup, Place};
pub use offsets::{GroupOffsets, offset_list};
pub use produce::{Producer, Target};

/// How long one request may take before the broker counts as unreachable.
pub const PATIENCE: std::time::Duration = std::time::Duration::from_secs(5);

/// Every topic that Weir makes for itself starts with this.
pub const INTERNAL_PREFIX: &str = "_weir.";

/// Runs a call that may never return if the broker has gone, and waits no longer than `limit`.
pub fn within<T: Send + 'static>(limit: std::time::Duration, call: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (answer, answered) = std::sync::mpsc::channel();
    std::thread::Builder::new().name("weir-kafka".to_owned()).spawn(move || answer.send(call()).is_ok()).ok()?;
    answered.recv_timeout(limit).ok()
}
