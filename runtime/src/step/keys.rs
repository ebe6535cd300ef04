//! Gives each distinct key a number, at native speed, so that guests need not hash.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::batch::{Column, ColumnBuilder, Span};

/// A key of up to 15 bytes is its own tag: its bytes, with its length in the last. So most
/// look-ups compare two words and follow no pointer. A longer key's tag is its hash.
type Tag = [u64; 2];

const INLINE: usize = 15;
const LONG: u64 = 0xfe << 56;
const NULL: Tag = [0, 0xff << 56];

/// For each length up to [`INLINE`], the bits of 16 bytes that belong to the key.
const MASKS: [u128; 16] = {
    let mut masks = [0; 16];
    let mut len = 0;
    while len <= INLINE {
        masks[len] = (1 << (8 * len)) - 1;
        len += 1;
    }
    masks
};

/// Numbers keys from 0 in the order in which they first come.
pub struct KeySet {
    slots: HashTable<u32>,
    /// By number. Frequent keys come early, so their tags share a few cache lines.
    tags: Vec<Tag>,
    keys: ColumnBuilder,
    hasher: RandomState,
    /// Random, so that no input can be made to collide.
    seed: Tag,
}

impl Default for KeySet {
    fn default() -> Self {
        let hasher = RandomState::default();
        let seed = [hasher.hash_one(0_u8), hasher.hash_one(1_u8)];
        Self { slots: HashTable::new(), tags: Vec::new(), keys: ColumnBuilder::default(), hasher, seed }
    }
}

#[inline(always)]
fn hash(seed: Tag, tag: Tag) -> u64 {
    let product = u128::from(tag[0] ^ seed[0]) * u128::from(tag[1] ^ seed[1]);
    let folded = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    folded ^ (folded >> 32)
}

#[inline(always)]
fn short_tag(bytes: [u8; 16], len: usize) -> Tag {
    let bits = u128::from_le_bytes(bytes) & MASKS[len & INLINE];
    [bits as u64, (bits >> 64) as u64 | (len as u64) << 56]
}

impl KeySet {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.slots.allocation_size() + size_of_val(&self.tags[..])
    }

    pub fn get(&self, number: u32) -> Option<&[u8]> {
        self.keys.get(number as usize)
    }

    /// The number of each row's key.
    pub fn number_all(&mut self, keys: &Column) -> Vec<u32> {
        let data = &keys.data()[..];
        keys.spans()
            .iter()
            .enumerate()
            .map(|(row, &span)| self.find_short(data, span).unwrap_or_else(|| self.number(keys.get(row))))
            .collect()
    }

    /// The common case: a known short key with 16 readable bytes at its start.
    #[inline(always)]
    fn find_short(&self, data: &[u8], span: Span) -> Option<u32> {
        let (start, len) = (span as u32 as usize, (span >> 32) as usize);
        let bytes = data.get(start..start + 16).filter(|_| len <= INLINE)?;
        let tag = short_tag(bytes.try_into().ok()?, len);
        let same = |&number: &u32| {
            self.tags.get(number as usize).is_some_and(|own| (own[0] ^ tag[0]) | (own[1] ^ tag[1]) == 0)
        };
        self.slots.find(hash(self.seed, tag), same).copied()
    }

    fn tag(&self, key: Option<&[u8]>) -> Tag {
        match key {
            None => NULL,
            Some(key) if key.len() > INLINE => [self.hasher.hash_one(key), LONG],
            Some(key) => {
                let mut bytes = [0; 16];
                bytes[..key.len()].copy_from_slice(key);
                short_tag(bytes, key.len())
            }
        }
    }

    fn find_tagged(&self, tag: Tag, key: Option<&[u8]>) -> Option<u32> {
        let same = |&number: &u32| self.tags[number as usize] == tag && (tag[1] != LONG || self.get(number) == key);
        self.slots.find(hash(self.seed, tag), same).copied()
    }

    pub fn find(&self, key: Option<&[u8]>) -> Option<u32> {
        self.find_tagged(self.tag(key), key)
    }

    #[inline(never)]
    pub fn number(&mut self, key: Option<&[u8]>) -> u32 {
        let (tag, seed) = (self.tag(key), self.seed);
        self.find_tagged(tag, key).unwrap_or_else(|| {
            let number = self.keys.len() as u32;
            self.keys.push(key);
            self.tags.push(tag);
            self.slots.insert_unique(hash(seed, tag), number, |&number| hash(seed, self.tags[number as usize]));
            number
        })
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
