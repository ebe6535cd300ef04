//! Reads the inflated records of a batch into columns.
//!
//! A chunk's keys and values are spans of one buffer, which holds the records as Kafka frames them.

use bytes::Bytes;

use super::{Batch, LOG_APPEND_TIME};
use crate::batch::{CHUNK_BYTES, Chunk, Column, ColumnBuilder, Meta, Partition, Span, headers};

/// A record as it lies in a batch.
pub struct Framed {
    time_delta: i64,
    offset_delta: i64,
    pub key: Span,
    value: Span,
}

#[inline(always)]
fn varint(bytes: &[u8], at: &mut usize) -> Option<i64> {
    // Nearly all take one byte or two.
    let signed = |zigzag: u64| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
    let first = u64::from(*bytes.get(*at)?);
    if first < 0x80 {
        *at += 1;
        return Some(signed(first));
    }
    let second = u64::from(*bytes.get(*at + 1)?);
    *at += 2;
    if second < 0x80 {
        return Some(signed(first & 0x7f | second << 7));
    }
    let (mut zigzag, mut shift) = (first & 0x7f | (second & 0x7f) << 7, 14);
    loop {
        let byte = *bytes.get(*at).filter(|_| shift < 64)?;
        (*at, zigzag, shift) = (*at + 1, zigzag | u64::from(byte & 0x7f) << shift, shift + 7);
        if byte < 0x80 {
            return Some(signed(zigzag));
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

/// Passes a record's length. `None` if `bytes` end before the record does.
#[inline(always)]
pub fn record_end(bytes: &[u8], at: &mut usize) -> Option<usize> {
    usize::try_from(varint(bytes, at)?).ok()?.checked_add(*at).filter(|&end| end <= bytes.len())
}

impl Framed {
    /// Reads from after the record's length to the end of `bytes`. Appends its headers to `packed`.
    #[inline(always)]
    pub fn at(bytes: &[u8], start: usize, packed: &mut Vec<u8>) -> Option<Self> {
        // The first byte is the attributes, which have no use.
        let at = &mut (start + 1);
        let (time_delta, offset_delta) = (varint(bytes, at)?, varint(bytes, at)?);
        let (key, value) = (cell(bytes, at)?, cell(bytes, at)?);
        for _ in 0..varint(bytes, at)? {
            let mut next = || match cell(bytes, at)? {
                Column::NULL => Some(None),
                span => bytes.get(span as u32 as usize..*at).map(Some),
            };
            headers::push(packed, next()??, next()?);
        }
        (*at == bytes.len()).then_some(Self { time_delta, offset_delta, key, value })
    }
}

/// The chunks of a run, and the one that is being filled.
pub struct Columns<'a> {
    origin: &'a Partition,
    /// The least offset that the next record may have.
    pub from: i64,
    pub chunks: Vec<Chunk>,
    /// Where the open chunk's records lie in the inflated bytes. Spans count from its start.
    open: std::ops::Range<usize>,
    keys: Vec<Span>,
    values: Vec<Span>,
    headers: ColumnBuilder,
    offsets: Vec<i64>,
    timestamps: Vec<i64>,
}

impl<'a> Columns<'a> {
    pub fn new(origin: &'a Partition, from: i64) -> Self {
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

    /// Where the next record starts in the inflated bytes.
    pub fn end(&self) -> usize {
        self.open.end
    }

    /// Takes up to `left` records of the batch, as far as they are whole, and gives how many are then left.
    pub(super) fn add(&mut self, batch: Batch<'_>, inflated: &[u8], mut left: usize) -> Option<usize> {
        loop {
            // A little more than a chunk's worth stays together.
            let (bytes, at) = (&inflated[self.open.start..], self.open.len());
            let full = if bytes.len() > CHUNK_BYTES * 3 / 2 { CHUNK_BYTES } else { usize::MAX };
            self.open.end = self.open.start + self.fill(batch, bytes, at..full, &mut left)?;
            if self.open.len() < full {
                return Some(left);
            }
            self.cut(inflated);
        }
    }

    /// Takes the records that start within `starts`, and gives the end of the last.
    fn fill(
        &mut self,
        batch: Batch<'_>,
        bytes: &[u8],
        starts: std::ops::Range<usize>,
        left: &mut usize,
    ) -> Option<usize> {
        use std::mem::take;
        let is_stamped_by_broker = batch.attributes() & LOG_APPEND_TIME != 0;
        let time = i64::from_be_bytes(batch.field(if is_stamped_by_broker { 35 } else { 27 }));
        let (first, next_offset, mut packed) = (batch.offset(), batch.next_offset(), Vec::new());
        let (mut done, mut count, mut from) = (starts.start, *left, self.from);
        // As locals, their lengths stay in registers.
        let (mut keys, mut values, mut offsets, mut timestamps) =
            (take(&mut self.keys), take(&mut self.values), take(&mut self.offsets), take(&mut self.timestamps));
        let first_len = record_end(bytes, &mut { done }).map_or(usize::MAX, |end| end - done);
        let rows =
            count.min((bytes.len().min(starts.end).saturating_sub(done) / first_len) * 5 / 4).min(CHUNK_BYTES / 7);
        [&mut keys, &mut values].into_iter().for_each(|column| column.reserve(rows));
        [&mut offsets, &mut timestamps].into_iter().for_each(|column| column.reserve(rows));
        while count > 0 && done < starts.end {
            let mut at = done;
            let Some(end) = record_end(bytes, &mut at) else { break };
            let record = Framed::at(&bytes[..end], at, &mut packed)?;
            let offset = Some(first.wrapping_add(record.offset_delta)).filter(|&offset| offset < next_offset)?;
            if offset >= from {
                if !packed.is_empty() || !self.headers.is_empty() {
                    (self.headers.len()..keys.len()).for_each(|_| self.headers.push(Some(&[])));
                    self.headers.push(Some(&packed));
                }
                keys.push(record.key);
                values.push(record.value);
                offsets.push(offset);
                timestamps.push(time.wrapping_add(if is_stamped_by_broker { 0 } else { record.time_delta }));
                from = offset + 1;
            }
            packed.clear();
            (done, count) = (end, count - 1);
        }
        (self.keys, self.values, self.offsets, self.timestamps) = (keys, values, offsets, timestamps);
        (self.from, *left) = (from, count);
        Some(done)
    }

    pub fn cut(&mut self, inflated: &[u8]) {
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
