//! Turns the record batches of a Fetch reply into columns, leaving out all that is not committed.
//!
//! A chunk's keys and values are spans of one buffer, which holds the records as Kafka frames them.

use std::cell::RefCell;
use std::collections::BTreeSet;

use bytes::Bytes;

use super::compression::{Codec, Flaw, Inflater};
use crate::batch::{CHUNK_BYTES, Chunk, Column, ColumnBuilder, Meta, Partition, Span, headers};

pub const HEADER_BYTES: usize = 61;
/// Where a batch's length counts from, and where its checksum does.
pub const COUNTED_FROM: usize = 12;
pub const CHECKED_FROM: usize = 21;
pub const MAGIC: u8 = 2;
const CODEC: i16 = 0x07;
const LOG_APPEND_TIME: i16 = 0x08;
pub const TRANSACTIONAL: i16 = 0x10;
const CONTROL: i16 = 0x20;

/// Why the batch at an offset cannot be read.
#[derive(Debug, PartialEq, Eq)]
pub enum Unreadable {
    /// It has a format from before Kafka 0.11.
    Ancient,
    Checksum(i64),
    Damaged(i64),
    TooLarge(i64),
}

#[derive(Clone, Copy)]
struct Batch<'a>(&'a [u8]);

impl<'a> Batch<'a> {
    /// `None` if the bytes end before the batch does, as the last of a reply may.
    fn first_of(bytes: &'a [u8]) -> Result<Option<Self>, Unreadable> {
        let Some(&magic) = bytes.get(16) else { return Ok(None) };
        let len = usize::try_from(i32::from_be_bytes(Self(bytes).field(8))).unwrap_or(0) + COUNTED_FROM;
        match magic {
            ..MAGIC => Err(Unreadable::Ancient),
            MAGIC if len >= HEADER_BYTES => Ok(bytes.get(..len).map(Self)),
            _ => Err(Unreadable::Damaged(Self(bytes).offset())),
        }
    }

    fn field<const N: usize>(self, at: usize) -> [u8; N] {
        self.0[at..].first_chunk().copied().unwrap_or([0; N])
    }

    fn offset(self) -> i64 {
        i64::from_be_bytes(self.field(0))
    }

    /// Past its last record as written, even if compaction has removed that.
    fn next_offset(self) -> i64 {
        self.offset().saturating_add(i64::from(i32::from_be_bytes(self.field(23))) + 1)
    }

    fn epoch(self) -> i32 {
        i32::from_be_bytes(self.field(12))
    }

    fn attributes(self) -> i16 {
        i16::from_be_bytes(self.field(21))
    }

    fn producer(self) -> i64 {
        i64::from_be_bytes(self.field(43))
    }

    fn count(self) -> usize {
        u32::from_be_bytes(self.field(57)) as usize
    }

    fn inflate(self, inflater: &mut Inflater, limit: usize) -> Result<(), Unreadable> {
        let codec = Codec::ALL.get((self.attributes() & CODEC) as usize).ok_or(Flaw::Damaged);
        codec.and_then(|&codec| inflater.inflate(codec, &self.0[HEADER_BYTES..], limit)).map_err(|flaw| match flaw {
            Flaw::Damaged => Unreadable::Damaged(self.offset()),
            Flaw::TooLarge => Unreadable::TooLarge(self.offset()),
        })
    }

    /// For a control batch. Its one record's key is a version and a type, of which 0 is "abort".
    fn aborts(self) -> bool {
        let record = Framed::at(&self.0[HEADER_BYTES..], &mut 0, &mut Vec::new());
        record.is_some_and(|record| {
            self.0[HEADER_BYTES..].get(record.key as u32 as usize + 2..).is_some_and(|key| key.starts_with(&[0, 0]))
        })
    }
}

/// Some batches that one leader wrote.
pub struct Run {
    pub chunks: Vec<Chunk>,
    /// The offset after the batches, be they records or not.
    pub next_offset: i64,
    pub epoch: i32,
}

/// One partition's share of a Fetch reply.
#[derive(Default)]
pub struct Batches {
    bytes: Vec<u8>,
    at: usize,
    /// The first offset and producer of the aborted transactions that lie ahead, last first.
    aborted: Vec<(i64, i64)>,
    /// The producers whose aborted transaction has begun and not ended.
    aborting: BTreeSet<i64>,
}

thread_local! {
    static INFLATER: RefCell<Inflater> = RefCell::default();
}

impl Batches {
    pub fn new(bytes: Vec<u8>, mut aborted: Vec<(i64, i64)>) -> Self {
        aborted.sort_unstable_by(|a, b| b.cmp(a));
        Self { bytes, aborted, ..Self::default() }
    }

    /// The offset after the last whole batch, and that batch's epoch.
    pub fn end(&self) -> Option<(i64, i32)> {
        let (mut rest, mut end) = (&self.bytes[..], None);
        while let Ok(Some(batch)) = Batch::first_of(rest) {
            (rest, end) = (&rest[batch.0.len()..], Some((batch.next_offset(), batch.epoch())));
        }
        end
    }

    /// About a chunk's worth, or one batch if that is more, without the records before `from`.
    /// No batch may inflate to more than `limit`.
    pub fn next_run(&mut self, origin: &Partition, from: i64, limit: usize) -> Result<Option<Run>, Unreadable> {
        INFLATER.with_borrow_mut(|inflater| {
            inflater.clear();
            let (mut columns, mut end) = (Columns::new(origin, from), None);
            while inflater.bytes().len() < CHUNK_BYTES {
                let batch = match Batch::first_of(&self.bytes[self.at..]) {
                    Ok(Some(batch)) if end.is_none_or(|(_, epoch)| epoch == batch.epoch()) => batch,
                    Err(unreadable) if end.is_none() => return Err(unreadable),
                    _ => break,
                };
                if crc32c::crc32c(&batch.0[CHECKED_FROM..]).to_be_bytes() != batch.field(17) {
                    return Err(Unreadable::Checksum(batch.offset()));
                }
                while let Some((_, producer)) = self.aborted.pop_if(|(first, _)| *first < batch.next_offset()) {
                    self.aborting.insert(producer);
                }
                if batch.attributes() & CONTROL != 0 {
                    if batch.aborts() {
                        self.aborting.remove(&batch.producer());
                    }
                } else if batch.count() > 0
                    && (batch.attributes() & TRANSACTIONAL == 0 || !self.aborting.contains(&batch.producer()))
                {
                    let start = inflater.bytes().len();
                    batch.inflate(inflater, limit)?;
                    columns.add(batch, inflater.bytes(), start).ok_or(Unreadable::Damaged(batch.offset()))?;
                }
                (self.at, end) = (self.at + batch.0.len(), Some((batch.next_offset(), batch.epoch())));
            }
            columns.cut(inflater.bytes());
            Ok(end.map(|(next_offset, epoch)| Run { chunks: columns.chunks, next_offset, epoch }))
        })
    }
}

/// A record as it lies in a batch.
struct Framed {
    time_delta: i64,
    offset_delta: i64,
    key: Span,
    value: Span,
}

#[inline(always)]
fn varint(bytes: &[u8], at: &mut usize) -> Option<i64> {
    let (mut zigzag, mut shift) = (0, 0);
    loop {
        let byte = *bytes.get(*at).filter(|_| shift < 64)?;
        (*at, zigzag, shift) = (*at + 1, zigzag | u64::from(byte & 0x7f) << shift, shift + 7);
        if byte < 0x80 {
            return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
        }
    }
}

/// The cell may reach past `bytes`; reading on from `at` finds that out.
#[inline(always)]
fn cell(bytes: &[u8], at: &mut usize) -> Option<Span> {
    match varint(bytes, at)? {
        -1 => Some(Column::NULL),
        len @ 0..0x4000_0000 => {
            *at += len as usize;
            Some(Column::span(*at - len as usize, len as usize))
        }
        _ => None,
    }
}

impl Framed {
    /// Appends the record's headers to `packed`.
    #[inline(always)]
    fn at(bytes: &[u8], at: &mut usize, packed: &mut Vec<u8>) -> Option<Self> {
        let end = usize::try_from(varint(bytes, at)?).ok()?.checked_add(*at)?;
        // The attributes, which have no use.
        *at += 1;
        let (time_delta, offset_delta) = (varint(bytes, at)?, varint(bytes, at)?);
        let (key, value) = (cell(bytes, at)?, cell(bytes, at)?);
        for _ in 0..varint(bytes, at)? {
            let mut next = || match cell(bytes, at)? {
                Column::NULL => Some(None),
                span => bytes.get(span as u32 as usize..*at).map(Some),
            };
            headers::push(packed, next()??, next()?);
        }
        (*at == end).then_some(Self { time_delta, offset_delta, key, value })
    }
}

/// The chunks of a run, and the one that is being filled.
struct Columns<'a> {
    origin: &'a Partition,
    /// The least offset that the next record may have.
    from: i64,
    chunks: Vec<Chunk>,
    /// Where the open chunk's records lie in the inflated bytes. Spans count from its start.
    open: std::ops::Range<usize>,
    keys: Vec<Span>,
    values: Vec<Span>,
    headers: ColumnBuilder,
    offsets: Vec<i64>,
    timestamps: Vec<i64>,
}

impl<'a> Columns<'a> {
    fn new(origin: &'a Partition, from: i64) -> Self {
        Self {
            origin,
            from,
            chunks: Vec::new(),
            open: 0..0,
            keys: Vec::new(),
            values: Vec::new(),
            headers: ColumnBuilder::default(),
            offsets: Vec::new(),
            timestamps: Vec::new(),
        }
    }

    /// The batch's records are all of `inflated` from `start` on.
    fn add(&mut self, batch: Batch<'_>, inflated: &[u8], start: usize) -> Option<()> {
        let is_stamped_by_broker = batch.attributes() & LOG_APPEND_TIME != 0;
        let time = i64::from_be_bytes(batch.field(if is_stamped_by_broker { 35 } else { 27 }));
        let (first, next_offset) = (batch.offset(), batch.next_offset());
        let (mut left, mut packed) = (batch.count(), Vec::new());
        self.open.end = start;
        while left > 0 {
            if self.open.len() >= CHUNK_BYTES {
                self.cut(inflated);
            }
            let (bytes, mut at) = (&inflated[self.open.start..], self.open.len());
            self.reserve(left.min(left * CHUNK_BYTES / (bytes.len() - at + 1) * 9 / 8).min(CHUNK_BYTES / 7));
            while left > 0 && at < CHUNK_BYTES {
                let record = Framed::at(bytes, &mut at, &mut packed)?;
                let offset = first.wrapping_add(record.offset_delta);
                if offset >= next_offset {
                    return None;
                }
                if offset >= self.from {
                    if !packed.is_empty() || !self.headers.is_empty() {
                        (self.headers.len()..self.keys.len()).for_each(|_| self.headers.push(Some(&[])));
                        self.headers.push(Some(&packed));
                    }
                    self.keys.push(record.key);
                    self.values.push(record.value);
                    self.offsets.push(offset);
                    self.timestamps.push(time.wrapping_add(if is_stamped_by_broker { 0 } else { record.time_delta }));
                    self.from = offset + 1;
                }
                packed.clear();
                left -= 1;
            }
            self.open.end = self.open.start + at;
        }
        (self.open.end == inflated.len()).then_some(())
    }

    fn reserve(&mut self, rows: usize) {
        self.keys.reserve(rows);
        self.values.reserve(rows);
        self.offsets.reserve(rows);
        self.timestamps.reserve(rows);
    }

    fn cut(&mut self, inflated: &[u8]) {
        use std::mem::take;
        let open = self.open.clone();
        self.open.start = open.end;
        if self.keys.is_empty() {
            return;
        }
        let data = Bytes::copy_from_slice(&inflated[open]);
        let column = |spans: Vec<Span>| {
            let is_null = spans.iter().all(|&span| span == Column::NULL);
            Column::from_checked_parts(if is_null { Bytes::new() } else { data.clone() }, spans)
        };
        let meta = Meta {
            origin: Some(self.origin.clone()),
            offsets: take(&mut self.offsets),
            timestamps: take(&mut self.timestamps),
            headers: take(&mut self.headers).finish(),
            window: None,
        };
        self.chunks.push(Chunk::new(column(take(&mut self.keys)), column(take(&mut self.values)), meta));
    }
}

#[cfg(test)]
mod tests;
