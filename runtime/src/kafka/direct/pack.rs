//! Sorts a topic's records into a batch for each partition. It needs no connection, so a worker
//! can do it while the records are still in its core's cache.

use super::compression::Codec;
use super::encode::{BatchBuilder, Packed};
use crate::batch::{Record, murmur2};
use crate::fault::{Fault, Result};

/// At most a record's framing, apart from its headers'.
pub const FRAMING: usize = 36;

/// What a producer knows of a topic.
#[derive(Clone, Copy)]
pub struct Layout {
    pub(super) partitions: usize,
    pub(super) codec: Codec,
    /// The size at which a batch is full, before compression.
    pub(super) batch_bytes: usize,
}

pub struct Packer {
    codec: Codec,
    batch_bytes: usize,
    open: Vec<BatchBuilder>,
    /// The partition that takes records with no key, until its batch is closed.
    turn: usize,
}

impl Packer {
    pub fn new(Layout { partitions, codec, batch_bytes }: Layout) -> Self {
        let mut packer = Self { codec, batch_bytes, open: Vec::new(), turn: fastrand::u16(..).into() };
        packer.widen(partitions);
        packer
    }

    pub(super) fn layout(&self) -> Layout {
        Layout { partitions: self.open.len(), codec: self.codec, batch_bytes: self.batch_bytes }
    }

    /// A topic never loses partitions, though a broker that lags may say so.
    pub(super) fn widen(&mut self, partitions: usize) {
        self.open.resize_with(partitions.max(self.open.len()).max(1), || BatchBuilder::new(self.codec));
    }

    /// The memory that the open batches take.
    pub fn bytes(&self) -> usize {
        self.open.iter().map(BatchBuilder::capacity).sum()
    }

    /// The partitions whose open batches have records.
    pub(super) fn waiting(&self) -> impl Iterator<Item = usize> {
        (0..self.open.len()).filter(|&number| !self.open[number].is_empty())
    }

    /// Adds a record, by its key as Java's client does unless `partition` is given. Gives the batch
    /// that had no room for it.
    #[inline(always)]
    pub fn push(&mut self, partition: Option<usize>, record: Record<'_>) -> Result<Option<Packed>> {
        let count = self.open.len();
        let number = match (partition, record.key) {
            (Some(number), _) => number,
            (None, Some(key)) => (murmur2(key) % count as u32) as usize,
            (None, None) => self.turn % count,
        };
        let batch = &mut self.open[number];
        if batch.bytes() + record.size() + FRAMING > self.batch_bytes && !batch.is_empty() {
            return self.close_for(number, record).map(Some);
        }
        batch.push(record);
        Ok(None)
    }

    #[cold]
    fn close_for(&mut self, number: usize, record: Record<'_>) -> Result<Packed> {
        let full = self.close(number)?;
        self.turn += usize::from(number == self.turn % self.open.len());
        self.open[number].push(record);
        Ok(full)
    }

    fn close(&mut self, number: usize) -> Result<Packed> {
        let packed = self.open[number].close(number);
        packed.map_err(|error| Fault::retry(format!("cannot compress records: {error}")))
    }

    /// Closes every open batch, and frees its memory.
    pub fn flush(&mut self) -> Result<Vec<Packed>> {
        let batches = Vec::from_iter(self.waiting()).into_iter().map(|number| self.close(number)).collect();
        self.open.fill_with(|| BatchBuilder::new(self.codec));
        self.turn += 1;
        batches
    }
}
