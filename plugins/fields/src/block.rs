//! Looks at and copies 16 bytes at a time, since every turn of a guest's loop pays for a deadline check.

use std::ops::Range;

pub const LEN: usize = 16;

#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
mod masks {
    use std::arch::wasm32::*;

    #[inline(always)]
    fn load(block: &[u8; super::LEN]) -> v128 {
        let (halves, _) = block.as_chunks();
        u64x2(u64::from_le_bytes(halves[0]), u64::from_le_bytes(halves[1]))
    }

    #[inline(always)]
    pub fn equal(block: &[u8; super::LEN], byte: u8) -> u32 {
        u8x16_bitmask(u8x16_eq(load(block), u8x16_splat(byte))).into()
    }

    #[inline(always)]
    pub fn same_from(block: &[u8; super::LEN], skipped: usize, other: &[u8; super::LEN]) -> u32 {
        if skipped == 0 {
            return u8x16_bitmask(u8x16_eq(load(block), load(other))).into();
        }
        let places = u8x16_add(u8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15), u8x16_splat(skipped as u8));
        u32::from(u8x16_bitmask(u8x16_eq(u8x16_swizzle(load(block), places), load(other)))) & 0xffff >> skipped
    }

    #[inline(always)]
    pub fn digits(block: &[u8; super::LEN]) -> u32 {
        u8x16_bitmask(u8x16_le(u8x16_sub(load(block), u8x16_splat(b'0')), u8x16_splat(9))).into()
    }

    #[inline(always)]
    pub fn string_stops(block: &[u8; super::LEN]) -> u32 {
        let bytes = load(block);
        let marks = v128_or(u8x16_eq(bytes, u8x16_splat(b'"')), u8x16_eq(bytes, u8x16_splat(b'\\')));
        u8x16_bitmask(v128_or(marks, u8x16_le(bytes, u8x16_splat(0x1f)))).into()
    }
}

#[cfg(not(all(target_arch = "wasm32", target_feature = "simd128")))]
mod masks {
    fn mask(block: &[u8; super::LEN], is_set: impl Fn(u8) -> bool) -> u32 {
        block.iter().rev().fold(0, |mask, &byte| mask << 1 | u32::from(is_set(byte)))
    }

    pub fn equal(block: &[u8; super::LEN], byte: u8) -> u32 {
        mask(block, |own| own == byte)
    }

    pub fn same_from(block: &[u8; super::LEN], skipped: usize, other: &[u8; super::LEN]) -> u32 {
        block[skipped..].iter().zip(other).rev().fold(0, |mask, (a, b)| mask << 1 | u32::from(a == b))
    }

    pub fn digits(block: &[u8; super::LEN]) -> u32 {
        mask(block, |byte| byte.is_ascii_digit())
    }

    pub fn string_stops(block: &[u8; super::LEN]) -> u32 {
        mask(block, |byte| matches!(byte, b'"' | b'\\' | ..0x20))
    }
}

/// Each gives a bit for each byte: a digit; one that is `byte`; one after the `skipped` that is the
/// same as the next of `other`; a quote, a backslash or a control character.
pub use masks::{digits, equal, same_from, string_stops};

/// A bit for each of the 64 bytes from `at` on that is `byte`. The text must be a block long.
#[inline(always)]
pub fn equal_from(text: &[u8], at: usize, byte: u8) -> u64 {
    // Near the end, blocks overlap, and may start before `at`.
    let (last, first) = (text.len() - LEN, at.min(text.len() - LEN));
    let mask = |number: usize| {
        let start = last.min(first + number * LEN);
        text[start..].first_chunk().map_or(0, |block| u64::from(equal(block, byte)) << (start - first))
    };
    (mask(0) | mask(1) | mask(2) | mask(3)) >> (at - first)
}

/// Writes a part of `text` into `out` at `at`, and gives its end. A short part goes with what
/// follows it, for the next to overwrite.
#[inline(always)]
pub fn put<const MOST: usize>(out: &mut Vec<u8>, at: usize, text: &[u8], part: Range<usize>) -> usize {
    let len = part.end - part.start;
    match (text[part.start..].first_chunk::<MOST>(), out[at..].first_chunk_mut::<MOST>()) {
        (Some(from), Some(to)) if len <= MOST => *to = *from,
        _ => put_exactly(out, at, &text[part]),
    }
    at + len
}

/// Leaves room for a short part after it.
#[inline(never)]
pub fn put_exactly(out: &mut Vec<u8>, at: usize, bytes: &[u8]) {
    out.resize(out.len().max(at + bytes.len() + 2 * LEN), 0);
    out[at..at + bytes.len()].copy_from_slice(bytes);
}
