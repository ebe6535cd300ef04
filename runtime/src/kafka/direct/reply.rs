//! Reads brokers' replies, in the versions that `connection` asks for.
//!
//! Nothing is trusted: every length is checked, and memory is taken only for bytes that are there.

use std::ops::RangeInclusive;

use bytes::Bytes;

#[derive(Debug)]
pub struct Garbled;

type Result<T> = std::result::Result<T, Garbled>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Broker {
    pub id: i32,
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Copy)]
pub struct Leader {
    /// Negative while there is none.
    pub broker: i32,
    pub epoch: i32,
}

pub struct Metadata {
    pub brokers: Vec<Broker>,
    /// The error code of the one topic that was asked for.
    pub code: i16,
    /// By partition.
    pub leaders: Vec<Leader>,
}

/// What a reply says of one partition.
pub struct Of<'a, T> {
    pub topic: &'a str,
    pub partition: i32,
    pub code: i16,
    pub answer: T,
}

#[derive(Default)]
pub struct Fetched {
    pub last_stable: i64,
    /// The first offset and the producer of each aborted transaction among the records.
    pub aborted: Vec<(i64, i64)>,
    pub records: Bytes,
    /// The epoch and offset at which the broker's log parts from the one that was read so far.
    pub divergence: Option<(i32, i64)>,
}

pub struct Reply<'a> {
    rest: &'a [u8],
    /// Lengths are varints, and structures end in tagged fields.
    is_flexible: bool,
}

impl<'a> Reply<'a> {
    pub fn new(bytes: &'a [u8], is_flexible: bool) -> Self {
        Self { rest: bytes, is_flexible }
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or(Garbled)
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| Garbled)
    }

    pub fn i16(&mut self) -> Result<i16> {
        self.fixed().map(i16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.fixed().map(i32::from_be_bytes)
    }

    fn i64(&mut self) -> Result<i64> {
        self.fixed().map(i64::from_be_bytes)
    }

    fn varint(&mut self) -> Result<usize> {
        let mut number = 0;
        for shift in (0..32).step_by(7) {
            let [byte] = self.fixed()?;
            number |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(Garbled)
    }

    /// Of a list or of bytes. Null counts as empty.
    fn length(&mut self) -> Result<usize> {
        if self.is_flexible { Ok(self.varint()?.saturating_sub(1)) } else { Ok(self.i32()?.max(0) as usize) }
    }

    fn bytes(&mut self) -> Result<&'a [u8]> {
        self.length().and_then(|len| self.take(len))
    }

    fn string(&mut self) -> Result<&'a str> {
        let len = if self.is_flexible { self.length()? } else { self.i16()?.max(0) as usize };
        str::from_utf8(self.take(len)?).map_err(|_| Garbled)
    }

    /// Each item must take at least a byte.
    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.length()?).map(|_| item(self)).collect()
    }

    /// Passes a structure's tagged fields, and gives the one with tag 0.
    fn tags(&mut self) -> Result<Option<Self>> {
        let mut first = None;
        for _ in 0..if self.is_flexible { self.varint()? } else { 0 } {
            let (tag, len) = (self.varint()?, self.varint()?);
            first = Some(Self::new(self.take(len)?, true)).filter(|_| tag == 0).or(first);
        }
        Ok(first)
    }

    fn by_partition<T>(&mut self, mut answer: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<Of<'a, T>>> {
        let topics = self.list(|reply| {
            let topic = reply.string()?;
            let of = |reply: &mut Self| {
                Ok(Of { topic, partition: reply.i32()?, code: reply.i16()?, answer: answer(reply)? })
            };
            let partitions = reply.list(of)?;
            reply.tags().map(|_| partitions)
        });
        Ok(topics?.into_iter().flatten().collect())
    }

    pub fn header(&mut self, correlation: i32) -> Result<()> {
        if self.i32()? == correlation { self.tags().map(drop) } else { Err(Garbled) }
    }

    pub fn unread(&self) -> usize {
        self.rest.len()
    }

    /// The error code of a reply that starts with its throttle time and that code.
    pub fn code(&mut self) -> Result<i16> {
        self.i32().and_then(|_| self.i16())
    }

    pub fn versions(mut self) -> Result<Vec<(i16, RangeInclusive<i16>)>> {
        self.i16()?;
        self.list(|reply| Ok((reply.i16()?, reply.i16()?..=reply.i16()?)))
    }

    /// The error code, the mechanism's message, and the session's lifetime in milliseconds.
    pub fn authentication(mut self) -> Result<(i16, String, u64)> {
        let (code, _explanation) = (self.i16()?, self.string()?);
        Ok((code, String::from_utf8_lossy(self.bytes()?).into_owned(), self.i64()?.max(0) as u64))
    }

    /// Follows [`Self::code`] in a reply to FindCoordinator.
    pub fn coordinator(mut self) -> Result<Broker> {
        self.string().and_then(|_| self.broker())
    }

    /// Follows [`Self::code`] in a reply to InitProducerId: the id and its epoch.
    pub fn producer(mut self) -> Result<(i64, i16)> {
        Ok((self.i64()?, self.i16()?))
    }

    fn broker(&mut self) -> Result<Broker> {
        let (id, host) = (self.i32()?, self.string()?);
        // OpenSSL's wrapper panics on a name with a NUL in it.
        let host = Some(host.to_owned()).filter(|host| !host.contains('\0')).ok_or(Garbled)?;
        Ok(Broker { id, host, port: self.i32()? as u16 })
    }

    pub fn metadata(mut self) -> Result<Metadata> {
        let _throttle = self.i32()?;
        let brokers = self.list(|reply| reply.broker().and_then(|broker| reply.string().map(|_rack| broker)))?;
        let (_cluster, _controller) = (self.string()?, self.i32()?);
        let mut topics = self.list(|reply| {
            let (code, _name, _is_internal) = (reply.i16()?, reply.string()?, reply.take(1)?);
            let partitions = reply.list(|reply| {
                let (_code, number, leader) =
                    (reply.i16()?, reply.i32()?, Leader { broker: reply.i32()?, epoch: reply.i32()? });
                // The replicas, those in sync, and those offline.
                (0..3).try_for_each(|_| reply.list(Self::i32).map(drop)).map(|()| (number, leader))
            })?;
            Ok((code, partitions))
        })?;
        let (code, mut partitions) = topics.pop().ok_or(Garbled)?;
        partitions.sort_by_key(|(number, _)| *number);
        let leaders = (0..).zip(partitions).map(|(place, (number, leader))| (place == number).then_some(leader));
        Ok(Metadata { brokers, code, leaders: leaders.collect::<Option<_>>().ok_or(Garbled)? })
    }

    /// For AddPartitionsToTxn and TxnOffsetCommit: the error code of each partition.
    pub fn codes(mut self) -> Result<Vec<i16>> {
        let _throttle = self.i32()?;
        Ok(self.by_partition(|reply| reply.tags().map(drop))?.into_iter().map(|of| of.code).collect())
    }

    pub fn produced(mut self) -> Result<Vec<Of<'a, ()>>> {
        self.by_partition(|reply| {
            let _offsets_and_time = reply.take(24)?;
            reply.list(|reply| reply.i32().and_then(|_record| reply.string()))?;
            reply.string().map(drop)
        })
    }

    /// The throttle time in milliseconds, the error code of the whole request, and the partitions.
    pub fn fetched(body: &'a Bytes) -> Result<(u64, i16, Vec<Of<'a, Fetched>>)> {
        // A slice keeps the whole reply in memory, so only a large one is left in place.
        let keep =
            |own: &[u8]| if own.len() > body.len() / 5 { body.slice_ref(own) } else { Bytes::copy_from_slice(own) };
        let mut reply = Self::new(body, true);
        let (throttle, code, _session) = (reply.i32()?, reply.i16()?, reply.i32()?);
        let partitions = reply.by_partition(|reply| {
            let (_high_watermark, last_stable, _start) = (reply.i64()?, reply.i64()?, reply.i64()?);
            let aborted = reply.list(|reply| {
                let (producer, first) = (reply.i64()?, reply.i64()?);
                reply.tags().map(|_| (first, producer))
            })?;
            let (_preferred_replica, records) = (reply.i32()?, keep(reply.bytes()?));
            let divergence = reply.tags()?.map(|mut field| Ok((field.i32()?, field.i64()?))).transpose()?;
            Ok(Fetched { last_stable, aborted, records, divergence: divergence.filter(|&(_, offset)| offset >= 0) })
        })?;
        Ok((throttle.max(0) as u64, code, partitions))
    }
}
