//! Reads one partition's committed records, with the next reply on its way while this one is decoded.
//!
//! It asks only for records that are known to exist, so an idle source sends no Fetch at all.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use rdkafka::error::RDKafkaErrorCode as Code;

use super::Trouble;
use super::decode::{Batches, Unreadable};
use super::fetch::{Delivery, Fetcher, Order};
use crate::batch::{Chunk, Partition};
use crate::fault::{Fault, Result};
use crate::kafka::{Bookmark, Fetched, PATIENCE};

const BACKOFF: Duration = Duration::from_millis(50);
/// Longer than any one attempt. A quiet partition has no delivery to show that its trouble has passed.
const FORGET_AFTER: Duration = Duration::from_secs(30);

pub struct Stream {
    fetcher: Fetcher,
    partition: Partition,
    position: Bookmark,
    /// Decoded records, and where the position stands once they are all read.
    decoded: (VecDeque<Chunk>, Bookmark),
    /// How many records of the first decoded chunk have been read.
    taken: usize,
    batches: Batches,
    /// Where the next order starts.
    fetched: Bookmark,
    last_stable: i64,
    address: Arc<Sender<Delivery>>,
    deliveries: Receiver<Delivery>,
    has_ordered: bool,
    /// When the troubles since the last delivery began, and when the last came.
    troubled: Option<(Instant, Instant)>,
}

impl Stream {
    pub fn new(fetcher: &Fetcher, partition: &Partition, position: Bookmark) -> Self {
        let (address, deliveries) = mpsc::channel();
        Self {
            fetcher: fetcher.clone(),
            partition: partition.clone(),
            position,
            decoded: (VecDeque::new(), position),
            taken: 0,
            batches: Batches::default(),
            fetched: position,
            last_stable: 0,
            address: Arc::new(address),
            deliveries,
            has_ordered: false,
            troubled: None,
        }
    }

    pub fn position(&self) -> Bookmark {
        self.position
    }

    /// `None` if the next records are in a format that only librdkafka reads.
    pub fn read(&mut self, end: i64, records: usize, mut wait: Duration) -> Result<Option<Fetched>> {
        while self.position.offset < end {
            if let Some(chunk) = self.take(end, records) {
                return Ok(Some(Fetched::Chunk(chunk)));
            }
            if self.position.offset >= end {
                break;
            }
            let limit = self.fetcher.settings.receive_limit;
            match self.batches.next_run(&self.partition, self.position.offset, limit) {
                Ok(Some(run)) => {
                    self.decoded = (run.chunks.into(), Bookmark { offset: run.next_offset, epoch: run.epoch })
                }
                Ok(None) => {
                    if let Some(news) = self.refill(end, std::mem::take(&mut wait))? {
                        return Ok(Some(news));
                    }
                }
                Err(unreadable) => return self.fault(&unreadable).map_or(Ok(None), Err),
            }
        }
        Ok(Some(Fetched::Drained))
    }

    /// Gives decoded records from before `end`, or moves the position as far as there are none.
    fn take(&mut self, end: i64, most: usize) -> Option<Chunk> {
        let (chunks, after) = &mut self.decoded;
        let offsets = chunks.front().map_or(&[][..], |chunk| &chunk.offsets()[self.taken..]);
        let count = offsets.partition_point(|&offset| offset < end).min(most);
        let offset = match count {
            0 => offsets.first().unwrap_or(&after.offset).min(&end).to_owned(),
            _ => offsets[count - 1] + 1,
        };
        if offset > self.position.offset {
            self.position = Bookmark { offset, epoch: after.epoch };
        }
        let (rows, len) = (self.taken..self.taken + count, chunks.front().filter(|_| count > 0)?.len());
        self.taken = rows.end % len;
        if rows.len() == len {
            return chunks.pop_front();
        }
        let part = chunks[0].copy(&Vec::from_iter(rows.start as u32..rows.end as u32));
        chunks.pop_front_if(|_| rows.end == len);
        Some(part)
    }

    /// Takes the next delivery. Gives what the reader must hear, if there is nothing to decode.
    fn refill(&mut self, end: i64, wait: Duration) -> Result<Option<Fetched>> {
        self.batches = Batches::default();
        self.order(end)?;
        let Ok(delivery) = self.deliveries.recv_timeout(wait) else { return Ok(Some(Fetched::Waiting)) };
        self.has_ordered = false;
        let fetched = match delivery {
            Ok(fetched) => fetched,
            // The broker says the same of an epoch that it has never heard of.
            Err(Trouble::Refused(Code::OffsetOutOfRange)) if self.fetched.epoch >= 0 => {
                (self.fetched.epoch, self.position.epoch) = (-1, -1);
                return Ok(None);
            }
            Err(Trouble::Refused(Code::OffsetOutOfRange)) => return Ok(Some(Fetched::OutOfRange)),
            Err(trouble) => return self.bear(&trouble).map(|()| Some(Fetched::Waiting)),
        };
        (self.troubled, self.last_stable) = (None, fetched.last_stable);
        if let Some((epoch, offset)) = fetched.divergence {
            let from = self.position.offset;
            self.position = Bookmark { offset: offset.min(from), epoch };
            (self.fetched, self.decoded.1) = (self.position, self.position);
            return Ok(Some(if offset < from { Fetched::Truncated { from } } else { Fetched::Waiting }));
        }
        self.batches = Batches::new(fetched.records, fetched.aborted);
        if let Some((offset, epoch)) = self.batches.end().filter(|(offset, _)| *offset > self.fetched.offset) {
            self.fetched = Bookmark { offset, epoch };
        }
        self.order(end).map(|()| None)
    }

    fn order(&mut self, end: i64) -> Result<()> {
        let is_backing_off = self.troubled.is_some_and(|(_, last)| last.elapsed() < BACKOFF);
        if self.has_ordered || is_backing_off || self.fetched.offset >= end.max(self.last_stable) {
            return Ok(());
        }
        let Bookmark { offset, epoch } = self.fetched;
        let order = Order { partition: self.partition.clone(), offset, epoch, address: Arc::downgrade(&self.address) };
        let placed = self.fetcher.place(order, if self.troubled.is_some() { BACKOFF } else { Duration::MAX });
        self.has_ordered = placed.is_ok();
        placed.or_else(|trouble| self.bear(&trouble))
    }

    /// Puts up with a trouble for a while, in which the partition may find a new leader.
    fn bear(&mut self, trouble: &Trouble) -> Result<()> {
        let since = self
            .troubled
            .filter(|(_, last)| last.elapsed() < FORGET_AFTER)
            .map_or_else(Instant::now, |(since, _)| since);
        self.troubled = Some((since, Instant::now()));
        if trouble.may_pass() && since.elapsed() < PATIENCE {
            return Ok(());
        }
        Err(trouble.fault(&self.fetcher.settings.cluster, &format!("read {}", self.partition)))
    }

    fn fault(&self, unreadable: &Unreadable) -> Option<Fault> {
        let batch = |offset| format!("the batch of records at offset {offset} of {}", self.partition);
        let way_past = "repair the broker's log, or move past the batch with `weir offsets set`";
        Some(match unreadable {
            Unreadable::Ancient => return None,
            // The network may be to blame.
            Unreadable::Checksum(offset) => Fault::retry(format!("{} fails its checksum", batch(offset)))
                .help(format!("if this goes on, {way_past}")),
            Unreadable::Damaged(offset) => Fault::stop(format!("{} cannot be decoded", batch(offset))).help(way_past),
            Unreadable::TooLarge(offset) => {
                let limit = self.fetcher.settings.receive_limit;
                Fault::stop(format!("{} inflates to more than {limit} bytes", batch(offset))).help(
                    "raise `receive.message.max.bytes` in `properties`, or have its producer send smaller batches",
                )
            }
        })
    }
}
