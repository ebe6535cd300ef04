//! What it means when a topic refuses a batch of records, whichever client sent it.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rdkafka::error::RDKafkaErrorCode as Code;

use super::Cluster;
use crate::fault::Fault;

const BATCH_SIZE: usize = 512 << 10;
const LEAST_BATCH_SIZE: usize = 1 << 10;

/// By cluster: a smaller batch size, learnt from a topic that refused a batch of small records.
static BATCH_SIZES: Mutex<BTreeMap<String, usize>> = Mutex::new(BTreeMap::new());

/// The size at which to cut batches, given the user's wish.
pub fn batch_size(cluster: &Cluster, wanted: Option<usize>) -> usize {
    let wanted = wanted.unwrap_or(BATCH_SIZE);
    BATCH_SIZES.lock().get(&cluster.brokers).map_or(wanted, |&learnt| learnt.min(wanted))
}

/// A whole batch fails together; its largest record is the one to name.
pub struct Largest<'a> {
    pub topic: &'a str,
    /// Quoted.
    pub key: &'a str,
    pub size: usize,
}

impl Largest<'_> {
    /// The fault, if the records themselves are to blame.
    pub fn refused(&self, cluster: &Cluster, writer: &str, code: Code) -> Option<Fault> {
        let Self { topic, key, size } = *self;
        match code {
            Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => {
                let mut sizes = BATCH_SIZES.lock();
                let batch = sizes.entry(cluster.brokers.clone()).or_insert(BATCH_SIZE);
                if *batch <= size.max(LEAST_BATCH_SIZE) {
                    // The record was to blame, so other writers need not keep to small batches.
                    sizes.remove(&cluster.brokers);
                    return Some(too_large(writer, topic, key, size));
                }
                *batch /= 8;
                Some(Fault::retry(format!(
                    "topic `{topic}` refuses a batch of records for its size; sending smaller ones"
                )))
            }
            Code::InvalidRecord | Code::InvalidTimestamp => Some(
                Fault::stop(format!("{writer}: topic `{topic}` refuses a record near key {key}: {code}"))
                    .help("a compacted topic needs keys, and `message.timestamp.*` limits a topic's timestamps"),
            ),
            _ => None,
        }
    }
}

pub fn too_large(writer: &str, topic: &str, key: &str, size: usize) -> Fault {
    Fault::stop(format!("{writer}: the record with key {key} is {size} bytes, too large for topic `{topic}`"))
        .help("make it smaller, or raise both the topic's `max.message.bytes` and `message.max.bytes` in `properties`")
}
