//! Splits text at white space, 64 bytes at a time.
//!
//! Every turn of a guest's loop pays for a deadline check, so a loop over single bytes is slow.
//! Here one mask gives the edges of all the words in a block.

mod line;

pub use self::line::{LINE, Places};

const BLOCK: usize = 64;

pub struct Words<'a> {
    /// The text, and whatever follows it, which saves copying its last block.
    padded: &'a [u8],
    len: usize,
    /// Where the next block starts.
    next: usize,
    /// A bit for each place in the current block at which a word starts or ends.
    edges: u64,
    /// 1 if the current block ends inside a word.
    carry: u64,
}

impl<'a> Words<'a> {
    #[inline(always)]
    pub fn new(padded: &'a [u8], len: usize) -> Self {
        Self { padded, len, next: 0, edges: 0, carry: 0 }
    }

    /// Moves to the next block, and gives a bit for each of its bytes that is in a word.
    #[inline(always)]
    fn advance(&mut self) -> Option<u64> {
        let left = self.len.checked_sub(self.next)?;
        let rest = &self.padded[self.next..];
        let spaces = rest.get(..BLOCK).map_or_else(|| short_spaces(rest), spaces);
        let inside = !spaces & if left < BLOCK { (1 << left) - 1 } else { u64::MAX };
        (self.edges, self.carry) = (inside ^ (inside << 1 | self.carry), inside >> (BLOCK - 1));
        self.next += BLOCK;
        Some(inside)
    }

    #[inline(always)]
    fn edge(&mut self) -> Option<usize> {
        while self.edges == 0 {
            self.advance()?;
        }
        Some(self.take_edge())
    }

    /// Appends a span for each word, counting from `start`.
    #[inline(always)]
    pub fn push_spans(self, start: usize, places: &mut Places, spans: &mut Vec<u64>) {
        match self.padded.first_chunk().filter(|_| self.len < LINE) {
            Some(text) => line::push_spans(text, self.len, start as u32, places, spans),
            None => Self::push_any(self.padded, self.len, start, spans),
        }
    }

    /// It writes eight spans at a time and cuts off those too many, which is cheaper than a branch for each word.
    #[inline(never)]
    fn push_any(padded: &'a [u8], len: usize, start: usize, spans: &mut Vec<u64>) {
        let (mut words, mut is_in_word) = (Self::new(padded, len), false);
        while let Some(inside) = words.advance() {
            let (mut starts, mut ends) = (words.edges & inside, words.edges & !inside);
            if let Some(last) = spans.last_mut().filter(|_| is_in_word) {
                *last += u64::from(ends.trailing_zeros()) << 32;
                ends &= ends.wrapping_sub(1);
            }
            let (block, count) = ((start + words.next - BLOCK) as u64, spans.len() + starts.count_ones() as usize);
            while starts != 0 {
                spans.extend([(); 8].map(|()| {
                    // A word that goes on into the next block has its end at 64 for now.
                    let (from, to) = (u64::from(starts.trailing_zeros()), u64::from(ends.trailing_zeros()));
                    (starts, ends) = (starts & starts.wrapping_sub(1), ends & ends.wrapping_sub(1));
                    (block + from) | to.wrapping_sub(from) << 32
                }));
            }
            spans.truncate(count);
            is_in_word = words.carry == 1;
        }
    }

    #[inline(always)]
    fn take_edge(&mut self) -> usize {
        let edge = self.next - BLOCK + self.edges.trailing_zeros() as usize;
        self.edges &= self.edges - 1;
        edge
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let has_two_edges = self.edges & self.edges.wrapping_sub(1) != 0;
        let (start, end) =
            if has_two_edges { (self.take_edge(), self.take_edge()) } else { (self.edge()?, self.edge()?) };
        Some(&self.padded[start..end])
    }
}

#[cold]
fn short_spaces(rest: &[u8]) -> u64 {
    let mut block = [0; BLOCK];
    block[..rest.len()].copy_from_slice(rest);
    spaces(&block)
}

/// For a block, or half of one: a bit for each byte that is a space, or from tab to carriage return.
#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
#[inline(always)]
fn spaces(block: &[u8]) -> u64 {
    use std::arch::wasm32::*;
    let lane = |index: usize| {
        let Some(lane) = block.as_chunks::<16>().0.get(index) else { return 0 };
        // SAFETY: the lane has 16 bytes, and the load needs no alignment.
        let bytes = unsafe { v128_load(lane.as_ptr().cast()) };
        // No two of these bytes share their low four bits, and no zero here is in the place of its own.
        let by_low_bits = u8x16(b' ', 0, 0, 0, 0, 0, 0, 0, 0, b'\t', b'\n', 0x0b, 0x0c, b'\r', 0, 0);
        let is_space = u8x16_eq(bytes, u8x16_swizzle(by_low_bits, v128_and(bytes, u8x16_splat(15))));
        u64::from(u8x16_bitmask(is_space)) << (16 * index)
    };
    lane(0) | lane(1) | lane(2) | lane(3)
}

#[cfg(not(all(target_arch = "wasm32", target_feature = "simd128")))]
fn spaces(block: &[u8]) -> u64 {
    block.iter().rev().fold(0, |mask, byte| mask << 1 | u64::from(matches!(byte, b' ' | b'\t'..=b'\r')))
}

#[cfg(test)]
mod tests {
    #[test]
    fn words_cross_blocks_and_stop_at_the_texts_end() {
        let text: Vec<u8> = (0..400_u32)
            .map(|n| [b'a', b' ', 0xff, b'b', b'\n', b'c'][(n * n % 97 % 6) as usize])
            .chain([b'x'; 200])
            .chain(b"y ".repeat(150))
            .collect();
        let mut places = [0; super::LINE];
        for (start, len) in (0..700).step_by(7).flat_map(|start| (0..200).map(move |len| (start, len))) {
            let expected = text[start..start + len].split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            assert!(super::Words::new(&text[start..], len).eq(expected.clone()), "{start}+{len}");
            let mut spans = vec![0];
            super::Words::new(&text[start..], len).push_spans(start, &mut places, &mut spans);
            let word = |&span: &u64| &text[span as u32 as usize..][..(span >> 32) as usize];
            assert!(spans[0] == 0 && spans[1..].iter().map(word).eq(expected.clone()), "{start}+{len}, as spans");
            assert!(super::Words::new(&text[start..start + len], len).eq(expected), "{start}+{len}, unpadded");
        }
    }
}
