//! Inflates the LZ4 blocks of repetitive records, such as JSON, a third faster than `lz4_flex` does.
//!
//! Their matches are often just too long for a token, at places that no branch predictor can learn.
//! So every match is copied as if it were that long. On prose, whose matches are short, that is slower.

use super::BLOCK;

/// A block, and room for copies that overshoot.
pub const ROOM: usize = BLOCK + 512;
const PIECE: usize = 16;
/// The longest match of the quick path; its length takes one byte after the token.
const LONGEST: usize = 256;

/// For a block that refers to no other, and inflates to at most [`BLOCK`].
pub fn suits(block: &[u8]) -> bool {
    block.len() < BLOCK * 3 / 8
}

/// Gives the length; `None` leaves the verdict to `lz4_flex`.
pub fn inflate(mut rest: &[u8], out: &mut [u8; ROOM]) -> Option<usize> {
    let mut end = 0;
    loop {
        while let (Some(sequence), true) = (rest.first_chunk::<20>(), end < BLOCK) {
            let (literals, code) = (usize::from(sequence[0] >> 4), usize::from(sequence[0] & 15));
            if literals == 15 {
                break;
            }
            let back = usize::from(u16::from_le_bytes([sequence[1 + literals], sequence[2 + literals]]));
            let (start, is_long) = (end + literals, code == 15);
            let len = 4 + code + std::hint::select_unpredictable(is_long, usize::from(sequence[3 + literals]), 0);
            if back < PIECE || back > start || len > LONGEST {
                break;
            }
            out[end..end + PIECE].copy_from_slice(&sequence[1..1 + PIECE]);
            let mut copy = |at: usize| out.copy_within(start - back + at..start - back + at + PIECE, start + at);
            (0..3).for_each(|piece| copy(piece * PIECE));
            let mut at = 3 * PIECE;
            while at < len {
                (0..2).for_each(|piece| copy(at + piece * PIECE));
                at += 2 * PIECE;
            }
            (end, rest) = (start + len, &rest[3 + literals + usize::from(is_long)..]);
        }

        let token = *rest.split_off_first()?;
        let literals = length(token >> 4, &mut rest)?;
        out.get_mut(end..end + literals)?.copy_from_slice(rest.split_off(..literals)?);
        end += literals;
        if rest.is_empty() {
            return Some(end).filter(|&end| end <= BLOCK);
        }
        let back = u16::from_le_bytes([*rest.split_off_first()?, *rest.split_off_first()?]);
        let (from, until) = (end.checked_sub(back.into())?, end + 4 + length(token & 15, &mut rest)?);
        if back == 0 || until > BLOCK {
            return None;
        }
        while end < until {
            let len = (end - from).min(until - end);
            out.copy_within(from..from + len, end);
            end += len;
        }
    }
}

/// Half a token, and the bytes that add to it.
#[inline(always)]
fn length(code: u8, rest: &mut &[u8]) -> Option<usize> {
    let (mut len, mut goes_on) = (usize::from(code), code == 15);
    while goes_on {
        let byte = *rest.split_off_first()?;
        (len, goes_on) = (len + usize::from(byte), byte == u8::MAX);
    }
    Some(len)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Literals and repeats of every length and distance.
    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let (mut raw, len) = (vec![rng.u8(..)], [100, 3000, 3000, BLOCK][rng.usize(..4)]);
        while raw.len() < len {
            let [literals, back, repeats] = [[4, 40], [20, 2000], [60, 600]].map(|most| {
                let most = most[usize::from(rng.u8(..4) == 0)];
                rng.usize(..most)
            });
            raw.extend((0..literals).map(|_| rng.u8(..)));
            let from = raw.len().saturating_sub(back + 1);
            (from..from + repeats).for_each(|at| raw.push(raw[at]));
        }
        raw.truncate(len);
        raw
    }

    #[test]
    fn it_inflates_every_sound_block_and_no_damaged_one_differently_from_lz4_flex() {
        let (mut out, mut refused) = (Box::new([0; ROOM]), 0);
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let raw = sample(rng);
            let mut block = lz4_flex::block::compress(&raw);
            assert!(inflate(&block, &mut out).is_some_and(|len| out[..len] == raw), "seed {seed}");
            for _ in 0..10 {
                let at = rng.usize(..block.len());
                block[at] = rng.u8(..);
                let own = inflate(&block, &mut out).map(|len| out[..len].to_vec());
                refused += usize::from(own.is_none());
                assert!(own.is_none() || own == lz4_flex::block::decompress(&block, BLOCK).ok(), "seed {seed}");
            }
        }
        assert!((500..2900).contains(&refused), "{refused} blocks were refused, so one side is untested");
    }
}
