//! Gives each distinct key a number, at native speed, so that guests need not hash.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use crate::batch::{Column, ColumnBuilder};

/// A key of up to 11 bytes is its own tag: its bytes, and then its length plus one. So most
/// look-ups read one cache line and follow no pointer. A longer key's tag is its hash.
type Tag = (u64, u32);

const INLINE: usize = 11;
const EMPTY: u32 = 0;
const LONG: u32 = 0xfe << 24;
const NULL: Tag = (0, 0xff << 24);
/// A table is kept emptier while it fits in the cache, since a second probe is a missed branch.
const SPARSE_SLOTS: usize = 64 << 10;

/// For each length up to [`INLINE`], the bits of a tag that belong to the key.
const MASKS: [Tag; INLINE + 1] = {
    let mut masks = [(0, 0); INLINE + 1];
    let mut len = 0;
    while len <= INLINE {
        let bits = (1_u128 << (8 * len)) - 1;
        masks[len] = (bits as u64, (bits >> 64) as u32);
        len += 1;
    }
    masks
};

#[derive(Clone, Copy, Default)]
struct Slot {
    low: u64,
    high: u32,
    number: u32,
}

/// Numbers keys from 0 in the order in which they first come.
pub struct KeySet {
    /// Probed linearly, and never over half full. Its length is a power of two.
    slots: Vec<Slot>,
    keys: ColumnBuilder,
    hasher: RandomState,
    /// Random, so that no input can be made to collide.
    seed: [u64; 2],
}

impl Default for KeySet {
    fn default() -> Self {
        let hasher = RandomState::default();
        let seed = [hasher.hash_one(0_u8), hasher.hash_one(1_u8)];
        Self { slots: vec![Slot::default(); 8], keys: ColumnBuilder::default(), hasher, seed }
    }
}

#[inline(always)]
fn hash(seed: [u64; 2], (low, high): Tag) -> usize {
    let product = u128::from(low ^ seed[0]) * u128::from(u64::from(high) ^ seed[1]);
    ((product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize
}

#[inline(always)]
fn short_tag(bytes: [u8; 16], len: usize) -> Tag {
    let (bits, (low, high)) = (u128::from_le_bytes(bytes), MASKS[len]);
    (bits as u64 & low, (bits >> 64) as u32 & high | (len as u32 + 1) << 24)
}

#[inline(always)]
fn prefetch(_slot: *const Slot) {
    // SAFETY: a prefetch reads nothing and cannot fault, and every x86-64 has the instruction.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_slot.cast());
    }
}

impl KeySet {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + size_of_val(&self.slots[..])
    }

    pub fn get(&self, number: u32) -> Option<&[u8]> {
        self.keys.get(number as usize)
    }

    /// The number of each row's key.
    pub fn number_all(&mut self, keys: &Column) -> Vec<u32> {
        let mut numbers = Vec::new();
        self.number_into(keys, &mut numbers);
        numbers
    }

    /// As [`Self::number_all`], appending to `numbers`.
    pub fn number_into(&mut self, keys: &Column, numbers: &mut Vec<u32>) {
        const RUN: usize = 128;
        let (data, start) = (&keys.data()[..], numbers.len());
        numbers.resize(start + keys.len(), 0);
        // A run's slots are all asked for before any is read, so that their cache misses overlap.
        let mut wanted = [((0, EMPTY), 0); RUN];
        for (spans, numbers) in keys.spans().chunks(RUN).zip(numbers[start..].chunks_mut(RUN)) {
            let (slots, seed) = (&self.slots[..], self.seed);
            for (&span, wanted) in spans.iter().zip(&mut wanted) {
                let (start, len) = (span as u32 as usize, (span >> 32) as usize);
                let bytes = data.get(start..start + 16).filter(|_| len <= INLINE).and_then(<[u8]>::first_chunk);
                let tag = bytes.map_or_else(|| self.tag(keys.at(span)), |bytes| short_tag(*bytes, len));
                *wanted = (tag, hash(seed, tag));
                prefetch(slots.as_ptr().wrapping_add(wanted.1 & (slots.len() - 1)));
            }
            let mut row = 0;
            while row < spans.len() {
                let slots = &self.slots[..];
                let is_in_first_slot = |(&(tag, hash), number): (&(Tag, usize), &mut u32)| {
                    let slot = slots[hash & (slots.len() - 1)];
                    *number = slot.number;
                    (slot.low, slot.high) == tag && slot.high != LONG
                };
                row += wanted[row..].iter().zip(&mut numbers[row..]).map(is_in_first_slot).take_while(|&is| is).count();
                if let Some(&span) = spans.get(row) {
                    numbers[row] = self.number(wanted[row].0, || keys.at(span));
                    row += 1;
                }
            }
        }
    }

    #[inline(never)]
    fn tag(&self, key: Option<&[u8]>) -> Tag {
        match key {
            None => NULL,
            Some(key) if key.len() > INLINE => (self.hasher.hash_one(key), LONG),
            Some(key) => {
                let bits = key.iter().rev().fold(0, |bits, &byte| bits << 8 | u128::from(byte));
                short_tag(bits.to_le_bytes(), key.len())
            }
        }
    }

    /// The key's number, or else the empty slot where it belongs.
    #[inline(always)]
    fn probe<'a>(&self, tag: Tag, key: impl Fn() -> Option<&'a [u8]>) -> Result<u32, usize> {
        let mut at = hash(self.seed, tag);
        loop {
            at &= self.slots.len() - 1;
            match self.slots[at] {
                Slot { high: EMPTY, .. } => return Err(at),
                Slot { low, high, number } if (low, high) == tag && (high != LONG || self.get(number) == key()) => {
                    return Ok(number);
                }
                _ => at += 1,
            }
        }
    }

    pub fn find(&self, key: Option<&[u8]>) -> Option<u32> {
        self.probe(self.tag(key), || key).ok()
    }

    #[inline(always)]
    fn number<'a>(&mut self, tag: Tag, key: impl Fn() -> Option<&'a [u8]>) -> u32 {
        self.probe(tag, &key).unwrap_or_else(|empty| {
            let number = self.keys.len() as u32;
            self.keys.push(key());
            self.slots[empty] = Slot { low: tag.0, high: tag.1, number };
            if self.keys.len() * if self.slots.len() <= SPARSE_SLOTS { 4 } else { 2 } > self.slots.len() {
                self.grow();
            }
            number
        })
    }

    /// Frequent keys have low numbers, so going in by number gives them their first slots.
    #[cold]
    fn grow(&mut self) {
        let mut by_number = vec![Slot::default(); self.keys.len()];
        self.slots.iter().filter(|slot| slot.high != EMPTY).for_each(|slot| by_number[slot.number as usize] = *slot);
        self.slots = vec![Slot::default(); self.slots.len() * if self.slots.len() <= SPARSE_SLOTS / 2 { 4 } else { 2 }];
        let mask = self.slots.len() - 1;
        for slot in by_number {
            let mut at = hash(self.seed, (slot.low, slot.high)) & mask;
            while self.slots[at].high != EMPTY {
                at = (at + 1) & mask;
            }
            self.slots[at] = slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_keys_and_only_they_share_a_number() {
        let mut rng = fastrand::Rng::with_seed(7);
        let key =
            |rng: &mut fastrand::Rng| (0..rng.usize(..20)).map(|_| u8::from(rng.u8(..8) == 0)).collect::<Vec<u8>>();
        let keys: Vec<Option<Vec<u8>>> = (0..20_000).map(|_| (rng.u8(..50) > 0).then(|| key(&mut rng))).collect();
        let numbers = KeySet::default().number_all(&keys.iter().map(Option::as_deref).collect());
        let mut model = std::collections::HashMap::new();
        for (key, number) in keys.iter().zip(numbers) {
            let next = model.len() as u32;
            assert_eq!(*model.entry(key).or_insert(next), number, "{key:?}");
        }
    }
}
