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

    pub fn digits(block: &[u8; super::LEN]) -> u32 {
        mask(block, |byte| byte.is_ascii_digit())
    }

    pub fn string_stops(block: &[u8; super::LEN]) -> u32 {
        mask(block, |byte| matches!(byte, b'"' | b'\\' | ..0x20))
    }
}

/// Each gives a bit for each byte: a digit; one that is `byte`; a quote, a backslash or a control character.
pub use masks::{digits, equal, string_stops};

/// Appends a part of `text`. A short one goes with what follows it, which is then cut off again.
#[inline(always)]
pub fn append(out: &mut Vec<u8>, text: &[u8], part: Range<usize>) {
    let len = out.len() + part.len();
    match text[part.start..].first_chunk::<{ 2 * LEN }>().filter(|_| part.len() <= 2 * LEN) {
        Some(blocks) => blocks.as_chunks::<LEN>().0.iter().for_each(|block| out.extend_from_slice(block)),
        None => out.extend_from_slice(&text[part]),
    }
    out.truncate(len);
}
