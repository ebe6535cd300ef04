//! Reads one partition, and marks its positions with the topic's id.
//!
//! A position's detail is the version byte 1 and the id's 16 bytes, big-endian; or nothing.

use std::time::Duration;

use crate::batch::Partition;
use crate::fault::{Fault, Result};
use crate::kafka::{Fetched, Stream};
use crate::source::{Position, Read, Reader};

const VERSION: u8 = 1;

/// The id of the topic that a position was taken in; 0 if it does not say.
pub fn topic_id(partition: &Partition, position: &Position) -> Result<u128> {
    match position.detail.split_first().map(|(version, id)| (*version, id.try_into())) {
        None => Ok(0),
        Some((VERSION, Ok(id))) => Ok(u128::from_be_bytes(id)),
        Some(_) => {
            Err(Fault::stop(format!("the position of {partition} is from a newer Weir or another kind of source"))
                .help("update Weir, or give this source a new `id`"))
        }
    }
}

pub struct PartitionReader {
    pub partition: Partition,
    pub topic_id: u128,
    pub stream: Stream,
}

impl Reader for PartitionReader {
    fn read(&mut self, end: i64, records: usize, wait: Duration) -> Result<Read> {
        match self.stream.read(end, records, wait)? {
            Fetched::Chunk(chunk) => Ok(Read::Chunk(chunk)),
            Fetched::Waiting => Ok(Read::Waiting),
            Fetched::Drained => Ok(Read::Drained),
            // Opening the partition again applies `on_lost_offset`.
            Fetched::OutOfRange => {
                Err(Fault::retry(format!("offset {} is no longer in {}", self.stream.position(), self.partition)))
            }
        }
    }

    fn position(&self) -> Position {
        Position { offset: self.stream.position(), detail: [&[VERSION], &self.topic_id.to_be_bytes()[..]].concat() }
    }
}
