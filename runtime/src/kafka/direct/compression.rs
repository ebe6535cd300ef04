//! The codecs of Kafka's record batches, with a bound on what they inflate to.
//!
//! A batch's own checksum covers its compressed bytes, so LZ4's are passed over.

use std::io::{self, Read, Write};

use lz4_flex::block::DecompressError;

const LZ4_MAGIC: [u8; 4] = 0x184d_2204_u32.to_le_bytes();
/// Independent blocks of 64 KiB with no checksums, and the header's own checksum.
const LZ4_DESCRIPTOR: [u8; 3] = [0x60, 0x40, 0x82];
const LZ4_STORED: u32 = 1 << 31;
const BLOCK: usize = 64 << 10;
/// Java's client wraps Snappy in these, two version numbers, and a length for each block.
const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";
const KEPT_BUFFER: usize = 8 << 20;

/// The values are those of a batch's attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    None,
    Gzip,
    Snappy,
    Lz4,
    Zstd,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Flaw {
    Damaged,
    TooLarge,
}

impl Codec {
    pub const ALL: [Self; 5] = [Self::None, Self::Gzip, Self::Snappy, Self::Lz4, Self::Zstd];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|codec| format!("{codec:?}").eq_ignore_ascii_case(name))
    }

    /// Appends `raw`, compressed, to `out`.
    pub fn deflate(self, raw: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
        match self {
            Self::None => out.extend_from_slice(raw),
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(out, flate2::Compression::default());
                encoder.write_all(raw).and_then(|()| encoder.try_finish())?;
            }
            Self::Snappy => out.extend(snap::raw::Encoder::new().compress_vec(raw)?),
            Self::Zstd => out.extend(zstd::bulk::compress(raw, 0)?),
            Self::Lz4 => {
                out.extend(LZ4_MAGIC.into_iter().chain(LZ4_DESCRIPTOR));
                for block in raw.chunks(BLOCK) {
                    let packed = lz4_flex::block::compress(block);
                    let (mark, bytes) = if packed.len() < block.len() { (0, &packed[..]) } else { (LZ4_STORED, block) };
                    out.extend((mark | bytes.len() as u32).to_le_bytes());
                    out.extend_from_slice(bytes);
                }
                out.extend([0; 4]);
            }
        }
        Ok(())
    }
}

/// Inflates batches, one after another, into a buffer that is used again and again.
#[derive(Default)]
pub struct Inflater {
    /// Never shortened in use, so that no byte is zeroed twice.
    buffer: Vec<u8>,
    len: usize,
    zstd: Option<zstd::zstd_safe::DCtx<'static>>,
}

impl Inflater {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub fn clear(&mut self) {
        self.len = 0;
        if self.buffer.len() > KEPT_BUFFER {
            *self = Self::default();
        }
    }

    /// Appends at most `limit` bytes.
    pub fn inflate(&mut self, codec: Codec, packed: &[u8], limit: usize) -> Result<(), Flaw> {
        let most = self.len + limit;
        match codec {
            Codec::None => self.copy(packed),
            Codec::Gzip => self.drain(flate2::bufread::MultiGzDecoder::new(packed), most)?,
            Codec::Snappy => self.snappy(packed, most)?,
            Codec::Lz4 => self.lz4(packed, most)?,
            Codec::Zstd => {
                let mut context = self.zstd.take().unwrap_or_default();
                self.drain(zstd::stream::read::Decoder::with_context(packed, &mut context), most)?;
                self.zstd = Some(context);
            }
        }
        if self.len > most { Err(Flaw::TooLarge) } else { Ok(()) }
    }

    fn room(&mut self, len: usize) -> &mut [u8] {
        self.buffer.resize(self.buffer.len().max(self.len + len), 0);
        &mut self.buffer[self.len..][..len]
    }

    fn copy(&mut self, bytes: &[u8]) {
        self.room(bytes.len()).copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn drain(&mut self, mut reader: impl Read, most: usize) -> Result<(), Flaw> {
        while self.len <= most {
            match reader.read(self.room(BLOCK)).map_err(|_| Flaw::Damaged)? {
                0 => break,
                read => self.len += read,
            }
        }
        Ok(())
    }

    fn snappy(&mut self, packed: &[u8], most: usize) -> Result<(), Flaw> {
        let mut block = |block: &[u8]| {
            let len = snap::raw::decompress_len(block).map_err(|_| Flaw::Damaged)?;
            if self.len + len > most {
                return Err(Flaw::TooLarge);
            }
            self.len += snap::raw::Decoder::new().decompress(block, self.room(len)).map_err(|_| Flaw::Damaged)?;
            Ok(())
        };
        let Some(mut rest) = packed.strip_prefix(XERIAL_MAGIC) else { return block(packed) };
        take::<8>(&mut rest)?;
        while !rest.is_empty() {
            let len = u32::from_be_bytes(take(&mut rest)?) as usize;
            block(rest.split_off(..len).ok_or(Flaw::Damaged)?)?;
        }
        Ok(())
    }

    fn lz4(&mut self, mut rest: &[u8], most: usize) -> Result<(), Flaw> {
        let (magic, [flags, sizes]) = (take(&mut rest)?, take(&mut rest)?);
        if magic != LZ4_MAGIC || flags & 0xc1 != 0x40 {
            return Err(Flaw::Damaged);
        }
        let (is_linked, has_checksums, has_size) = (flags & 0x20 == 0, flags & 0x10 != 0, flags & 0x08 != 0);
        let (start, largest) = (self.len, 1 << (8 + 2 * (sizes >> 4 & 7)));
        rest.split_off(..if has_size { 9 } else { 1 }).ok_or(Flaw::Damaged)?;
        while self.len <= most {
            let mark = u32::from_le_bytes(take(&mut rest)?);
            if mark == 0 {
                break;
            }
            let block = rest.split_off(..(mark & !LZ4_STORED) as usize).ok_or(Flaw::Damaged)?;
            has_checksums.then(|| take::<4>(&mut rest)).transpose()?;
            if mark & LZ4_STORED != 0 {
                self.copy(block);
                continue;
            }
            self.room(largest);
            let (before, room) = self.buffer.split_at_mut(self.len);
            let inflated: Result<usize, DecompressError> = if is_linked {
                lz4_flex::block::decompress_into_with_dict(block, &mut room[..largest], &before[start..])
            } else {
                lz4_flex::block::decompress_into(block, &mut room[..largest])
            };
            self.len += inflated.map_err(|_| Flaw::Damaged)?;
        }
        Ok(())
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Flaw> {
    rest.split_off(..N).and_then(|bytes| bytes.try_into().ok()).ok_or(Flaw::Damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_codec_gives_its_bytes_back_up_to_the_limit_and_no_further() {
        let mut rng = fastrand::Rng::with_seed(1);
        let raw: Vec<u8> = (0..200_000).map(|at| if at < 70_000 { rng.u8(..) } else { rng.u8(..2) }).collect();
        for codec in Codec::ALL {
            let (mut packed, mut inflater) = (Vec::new(), Inflater::default());
            codec.deflate(&raw, &mut packed).unwrap();
            (0..2).for_each(|_| inflater.inflate(codec, &packed, raw.len()).unwrap());
            assert!(inflater.bytes() == raw.repeat(2), "{codec:?}");
            assert_eq!(inflater.inflate(codec, &packed, raw.len() - 1), Err(Flaw::TooLarge), "{codec:?}");
        }
    }

    #[test]
    fn a_bomb_is_given_up_near_the_limit() {
        for codec in &Codec::ALL[1..] {
            let (mut packed, mut inflater) = (Vec::new(), Inflater::default());
            codec.deflate(&vec![0; 2 << 20], &mut packed).unwrap();
            assert_eq!(inflater.inflate(*codec, &packed, 1000), Err(Flaw::TooLarge), "{codec:?}");
            assert!(inflater.buffer.len() <= 1000 + BLOCK, "{codec:?}");
        }
    }
}
