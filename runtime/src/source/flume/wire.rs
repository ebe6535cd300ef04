//! Avro RPC's framing over Netty, and the zlib stream that may lie beneath it.
//!
//! A message is a serial number, a count of buffers, and each buffer behind its length. Lengths
//! are held against the limit before their bytes are read or inflated, and memory grows only as
//! bytes arrive.

use std::io::{self, ErrorKind, Read, Write};

use flate2::write::ZlibEncoder;
use flate2::{Compression, Decompress, FlushDecompress};

const INPUT_BYTES: usize = 32 << 10;

pub struct Message {
    pub serial: u32,
    pub body: Vec<u8>,
}

pub struct Wire<S> {
    pub stream: S,
    limit: usize,
    /// Read from the stream, and not used yet from `used` on.
    input: Vec<u8>,
    used: usize,
    zlib: Option<(Decompress, ZlibEncoder<Vec<u8>>)>,
}

impl<S: Read> Wire<S> {
    pub fn new(stream: S, limit: usize) -> Self {
        Self { stream, limit, input: Vec::new(), used: 0, zlib: None }
    }

    /// Tells from a connection's first bytes whether it is compressed, which Flume does not announce.
    pub fn detect_compression(&mut self) -> io::Result<()> {
        let mut start = [0; 8];
        self.stream.read_exact(&mut start)?;
        let has_zlib_header = start[0] == 0x78 && u16::from_be_bytes([start[0], start[1]]).is_multiple_of(31);
        let has_buffer_count = start[4..7] == [0; 3];
        if has_zlib_header && !has_buffer_count {
            self.zlib = Some((Decompress::new(true), ZlibEncoder::new(Vec::new(), Compression::fast())));
        }
        self.input = start.to_vec();
        Ok(())
    }

    /// Waits for the next message's first byte. `None` if the peer has finished.
    pub fn first_byte(&mut self) -> io::Result<Option<u8>> {
        let mut byte = [0];
        Ok((self.read(&mut byte)? == 1).then_some(byte[0]))
    }

    /// The rest of the message that starts with `first_byte`.
    pub fn receive(&mut self, first_byte: u8) -> io::Result<Message> {
        let mut serial = [first_byte; 4];
        self.read_exact(&mut serial[1..])?;
        let (buffers, mut body) = (self.number()?, Vec::new());
        // Lengths count as well, or a flood of empty buffers would have no end.
        let mut room = self.limit.checked_sub(buffers.saturating_mul(4)).ok_or_else(|| self.too_large())?;
        for _ in 0..buffers {
            let length = self.number()?;
            room = room.checked_sub(length).ok_or_else(|| self.too_large())?;
            if self.take(length as u64).read_to_end(&mut body)? < length {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(Message { serial: u32::from_be_bytes(serial), body })
    }

    fn number(&mut self) -> io::Result<usize> {
        let mut bytes = [0; 4];
        self.read_exact(&mut bytes).map(|()| u32::from_be_bytes(bytes) as usize)
    }

    fn too_large(&self) -> io::Error {
        let limit = self.limit;
        io::Error::other(format!(
            "a frame is over the limit of {limit} bytes; if it is from Flume, send smaller batches or raise `max_frame_size`"
        ))
    }
}

impl<S: Write> Wire<S> {
    pub fn send(&mut self, serial: u32, body: &[u8]) -> io::Result<()> {
        let mut bytes = [[serial, 1, body.len() as u32].map(u32::to_be_bytes).as_flattened(), body].concat();
        if let Some((_, deflate)) = &mut self.zlib {
            deflate.write_all(&bytes).and_then(|()| deflate.flush())?;
            bytes = std::mem::take(deflate.get_mut());
        }
        self.stream.write_all(&bytes)
    }
}

/// The stream's bytes, inflated if need be. Unlike flate2's reader, it gives all that it can
/// before it waits for more input, which a peer that awaits a reply would never send.
impl<S: Read> Read for Wire<S> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while !output.is_empty() {
            let mut input = &self.input[self.used..];
            let (used, given, ended) = match &mut self.zlib {
                None => input.read(output).map(|count| (count, count, false))?,
                Some((inflate, _)) => {
                    let before = (inflate.total_in(), inflate.total_out());
                    let status = inflate.decompress(input, output, FlushDecompress::None)?;
                    let (used, given) = (inflate.total_in() - before.0, inflate.total_out() - before.1);
                    (used as usize, given as usize, status == flate2::Status::StreamEnd)
                }
            };
            self.used += used;
            if given > 0 || ended {
                return Ok(given);
            } else if used == 0 {
                self.input.drain(..std::mem::take(&mut self.used));
                let held = self.input.len();
                self.input.resize(held + INPUT_BYTES, 0);
                let read = self.stream.read(&mut self.input[held..]);
                self.input.truncate(held + read.as_ref().map_or(0, |&count| count));
                if read? == 0 {
                    break;
                }
            }
        }
        Ok(0)
    }
}
