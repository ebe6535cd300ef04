//! Builds the record batches that a Produce request carries.

use super::compression::Codec;
use super::decode::{CHECKED_FROM, COUNTED_FROM, HEADER_BYTES, MAGIC, TRANSACTIONAL};
use crate::batch::{Record, Timestamp, headers};

/// Who writes a batch, and its first record's place among all that they write to the partition.
#[derive(Clone, Copy)]
pub struct Author {
    pub producer: (i64, i16),
    pub sequence: i32,
    pub is_transactional: bool,
}

#[derive(Default)]
pub struct BatchBuilder {
    records: Vec<u8>,
    count: i32,
    first_time: Timestamp,
    latest_time: Timestamp,
}

#[inline(always)]
fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

#[inline(always)]
fn width(number: i64) -> usize {
    (zigzag(number) | 1).ilog2() as usize / 7 + 1
}

#[inline(always)]
fn put_number(out: &mut Vec<u8>, number: i64) {
    let mut rest = zigzag(number);
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[inline(always)]
fn cell_width(cell: Option<&[u8]>) -> usize {
    cell.map_or(1, |cell| width(cell.len() as i64) + cell.len())
}

#[inline(always)]
fn put_cell(out: &mut Vec<u8>, cell: Option<&[u8]>) {
    put_number(out, cell.map_or(-1, |cell| cell.len() as i64));
    cell.into_iter().for_each(|cell| out.extend_from_slice(cell));
}

impl BatchBuilder {
    pub fn count(&self) -> i32 {
        self.count
    }

    /// Before compression.
    pub fn bytes(&self) -> usize {
        HEADER_BYTES + self.records.len()
    }

    #[inline]
    pub fn push(&mut self, record: Record<'_>) {
        if self.count == 0 {
            (self.first_time, self.latest_time) = (record.timestamp, record.timestamp);
        }
        let (time_delta, offset_delta) = (record.timestamp.wrapping_sub(self.first_time), i64::from(self.count));
        let (header_count, header_bytes) = headers::iter(record.headers)
            .fold((0, 0), |(count, bytes), (name, value)| {
                (count + 1, bytes + cell_width(Some(name)) + cell_width(value))
            });
        let numbers = width(time_delta) + width(offset_delta) + width(header_count);
        let out = &mut self.records;
        put_number(out, (1 + numbers + cell_width(record.key) + cell_width(record.value) + header_bytes) as i64);
        out.push(0);
        put_number(out, time_delta);
        put_number(out, offset_delta);
        put_cell(out, record.key);
        put_cell(out, record.value);
        put_number(out, header_count);
        for (name, value) in headers::iter(record.headers) {
            put_cell(out, Some(name));
            put_cell(out, value);
        }
        (self.count, self.latest_time) = (self.count + 1, self.latest_time.max(record.timestamp));
    }

    /// Gives the batch, and starts another.
    pub fn seal(&mut self, codec: Codec, author: Author) -> std::io::Result<Vec<u8>> {
        let attributes = codec as i16 | if author.is_transactional { TRANSACTIONAL } else { 0 };
        let mut batch = Vec::with_capacity(HEADER_BYTES + self.records.len() / 2);
        // The broker sets the offset and the leader's epoch. The length and checksum come last.
        batch.extend([0; COUNTED_FROM].into_iter().chain([0xff; 4]).chain([MAGIC]).chain([0; 4]));
        batch.extend(attributes.to_be_bytes().into_iter().chain((self.count - 1).to_be_bytes()));
        batch.extend([self.first_time, self.latest_time, author.producer.0].into_iter().flat_map(i64::to_be_bytes));
        batch.extend(author.producer.1.to_be_bytes());
        batch.extend([author.sequence, self.count].into_iter().flat_map(i32::to_be_bytes));
        codec.deflate(&self.records, &mut batch)?;
        let (len, checksum) = ((batch.len() - COUNTED_FROM) as u32, crc32c::crc32c(&batch[CHECKED_FROM..]));
        batch[COUNTED_FROM - 4..COUNTED_FROM].copy_from_slice(&len.to_be_bytes());
        batch[CHECKED_FROM - 4..CHECKED_FROM].copy_from_slice(&checksum.to_be_bytes());
        self.records.clear();
        self.count = 0;
        Ok(batch)
    }
}
