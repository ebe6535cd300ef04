//! Finds the words of a line of usual length, with no branch that depends on its text.
//!
//! A table turns each byte of the mask of edges into their places, and two places make a span.

use super::{BLOCK, spaces};

/// A line must be shorter, so that its last word has an end.
pub const LINE: usize = BLOCK + 32;
/// How many spans are made at a time.
const GROUP: usize = 8;

/// Room to work in. It is kept from line to line, because clearing it would be a call into the host.
pub type Places = [u8; LINE];

/// For each byte: the places of its set bits, a byte each.
static PLACES: [u64; 256] = {
    let (mut all, mut byte) = ([0; 256], 1_usize);
    while byte < 256 {
        all[byte] = all[byte & (byte - 1)] << 8 | byte.trailing_zeros() as u64;
        byte += 1;
    }
    all
};

/// Appends a span for each word of the first `len` bytes, counting from `start`.
#[inline(always)]
pub fn push_spans(text: &[u8; LINE], len: usize, start: u32, places: &mut Places, spans: &mut Vec<u64>) {
    let low = !spaces(&text[..BLOCK]) & if len < BLOCK { (1 << len) - 1 } else { u64::MAX };
    let high = !spaces(&text[BLOCK..]) & ((1 << len.saturating_sub(BLOCK)) - 1);
    let edges = [low ^ low << 1, high ^ (high << 1 | low >> (BLOCK - 1))];
    let mut count = 0;
    for at in 0..LINE / 8 {
        let byte = (edges[at / 8] >> (at % 8 * 8)) as u8;
        let own = PLACES[usize::from(byte)] + u64::from_le_bytes([8 * at as u8; 8]);
        places[count..count + 8].copy_from_slice(&own.to_le_bytes());
        count += byte.count_ones() as usize;
    }
    let (groups, end) = (places.as_chunks().0, spans.len() + count / 2);
    spans.extend([pair_up(&groups[0], start), pair_up(&groups[1], start)].as_flattened());
    if spans.len() < end {
        spans.extend(groups[2..].iter().flat_map(|group| pair_up(group, start)));
    }
    spans.truncate(end);
}

#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
#[inline(always)]
fn pair_up(places: &[u8; 2 * GROUP], start: u32) -> [u64; GROUP] {
    use std::arch::wasm32::*;
    let halves = places.as_chunks().0;
    let places = u64x2(u64::from_le_bytes(halves[0]), u64::from_le_bytes(halves[1]));
    let pairs = u8x16_sub(places, u16x8_shl(places, 8));
    let (low, high) = (u16x8_extend_low_u8x16(pairs), u16x8_extend_high_u8x16(pairs));
    let spans = [
        u32x4_extend_low_u16x8(low),
        u32x4_extend_high_u16x8(low),
        u32x4_extend_low_u16x8(high),
        u32x4_extend_high_u16x8(high),
    ];
    let spans = spans.map(|two| u64x2_add(two, u64x2_splat(start.into())));
    // SAFETY: the sizes are equal, and any bits are a number.
    unsafe { std::mem::transmute(spans) }
}

#[cfg(not(all(target_arch = "wasm32", target_feature = "simd128")))]
fn pair_up(places: &[u8; 2 * GROUP], start: u32) -> [u64; GROUP] {
    let span = |from: u8, to: u8| crate::wire::span(start as usize + usize::from(from), to.wrapping_sub(from).into());
    std::array::from_fn(|word| span(places[2 * word], places[2 * word + 1]))
}
