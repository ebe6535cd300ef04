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

/// Runs a farewell to a broker that may be gone, waiting no longer than `limit` for it.
pub fn within(limit: std::time::Duration, farewell: impl FnOnce() + Send + 'static) {
    let (done, finished) = std::sync::mpsc::channel::<()>();
    let spawned = std::thread::Builder::new().name("weir-farewell".to_owned()).spawn(move || {
        farewell();
        drop(done);
    });
    if spawned.is_ok() {
        let _ = finished.recv_timeout(limit);
    }
}
