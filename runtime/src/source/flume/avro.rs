//! The Avro messages of Flume's source protocol and of the Spark sink's. Parsing trusts nothing,
//! and allocates nothing: `None` means that a message is malformed.

/// The protocol that a pulling client announces in its handshake.
const SPARK_PROTOCOL: &str = r#"{"protocol":"SparkFlumeProtocol","namespace":"org.apache.spark.streaming.flume.sink",
"types":[
{"type":"record","name":"SparkSinkEvent","fields":[
 {"name":"headers","type":{"type":"map","values":"string"}},{"name":"body","type":"bytes"}]},
{"type":"record","name":"EventBatch","fields":[
 {"name":"errorMsg","type":"string","default":""},{"name":"sequenceNumber","type":"string"},
 {"name":"events","type":{"type":"array","items":"SparkSinkEvent"}}]}],
"messages":{
"getEventBatch":{"request":[{"name":"n","type":"int"}],"response":"EventBatch"},
"ack":{"request":[{"name":"sequenceNumber","type":"string"}],"response":"null"},
"nack":{"request":[{"name":"sequenceNumber","type":"string"}],"response":"null"}}}"#;

/// A server only files the protocol under its hash, so any 16 bytes that no other client uses will do.
const SPARK_PROTOCOL_HASH: &[u8; 16] = b"weir spark-sink1";

/// What is left of a message.
#[derive(Clone, Copy)]
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn long(&mut self) -> Option<i64> {
        let mut zigzag = 0_u64;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
            }
        }
        None
    }

    fn fixed(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.long()?.try_into().ok()?;
        self.fixed(length)
    }

    /// An array or a map. `item` takes at least a byte, so a false count ends with the input.
    fn items(&mut self, mut item: impl FnMut(&mut Self) -> Option<()>) -> Option<()> {
        loop {
            match self.long()? {
                0 => return Some(()),
                count => {
                    if count < 0 {
                        // The block's size in bytes.
                        self.long()?;
                    }
                    (0..count.unsigned_abs()).try_for_each(|_| item(self))?;
                }
            }
        }
    }

    /// Passes a map of strings or bytes.
    fn map(&mut self) -> Option<Headers<'a>> {
        let start = *self;
        self.items(|input| input.bytes().and(input.bytes()).map(drop)).map(|()| Headers(start))
    }

    /// Passes a union of null and something else.
    fn optional<T>(&mut self, value: impl FnOnce(&mut Self) -> Option<T>) -> Option<()> {
        match self.long()? {
            0 => Some(()),
            1 => value(self).map(drop),
            _ => None,
        }
    }
}

fn put_long(out: &mut Vec<u8>, number: i64) {
    let mut zigzag = ((number << 1) ^ (number >> 63)) as u64;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_long(out, bytes.len() as i64);
    out.extend_from_slice(bytes);
}

/// An event's headers, known to be well formed.
#[derive(Clone, Copy)]
pub struct Headers<'a>(Input<'a>);

impl<'a> Headers<'a> {
    pub fn for_each(mut self, mut header: impl FnMut(&'a [u8], &'a [u8])) {
        self.0.items(|input| input.bytes().zip(input.bytes()).map(|(name, value)| header(name, value)));
    }
}

/// One event or an array of them, known to be well formed and to end their message.
#[derive(Clone, Copy)]
pub struct Events<'a> {
    input: Input<'a>,
    is_array: bool,
}

impl<'a> Events<'a> {
    fn new(input: Input<'a>, is_array: bool) -> Option<Self> {
        let events = Self { input, is_array };
        events.walk(|_, _| Some(())).filter(|rest| rest.0.is_empty()).map(|_| events)
    }

    fn walk(mut self, mut visit: impl FnMut(Headers<'a>, &'a [u8]) -> Option<()>) -> Option<Input<'a>> {
        let mut event = |input: &mut Input<'a>| visit(input.map()?, input.bytes()?);
        if self.is_array { self.input.items(event) } else { event(&mut self.input) }.map(|()| self.input)
    }

    /// Calls `visit` with each event's headers and body, until it fails.
    pub fn try_for_each<E>(self, mut visit: impl FnMut(Headers<'a>, &'a [u8]) -> Result<(), E>) -> Result<(), E> {
        let mut outcome = Ok(());
        self.walk(|headers, body| {
            outcome = visit(headers, body);
            outcome.is_ok().then_some(())
        });
        outcome
    }
}

/// What Flume's Avro sink asks.
pub enum Call<'a> {
    Ping,
    Append(Events<'a>),
}

/// A connection's `first` message starts with a handshake.
pub fn parse_call(message: &[u8], first: bool) -> Option<Call<'_>> {
    let mut input = Input(message);
    if first {
        input.fixed(16)?;
        input.optional(Input::bytes)?;
        input.fixed(16)?;
        input.optional(Input::map)?;
    }
    input.map()?;
    match input.bytes()? {
        b"" => Some(Call::Ping),
        b"append" => Events::new(input, false).map(Call::Append),
        b"appendBatch" => Events::new(input, true).map(Call::Append),
        _ => None,
    }
}

#[derive(Clone, Copy)]
pub enum Status {
    Ok = 0,
    Failed = 1,
}

/// The reply to a call; a ping's has no status. The handshake says that the protocols match.
pub fn reply(first: bool, status: Option<Status>) -> Vec<u8> {
    let (both_match_and_three_nulls, no_metadata_and_no_error) = (4, 2);
    let mut out = vec![0; no_metadata_and_no_error + if first { both_match_and_three_nulls } else { 0 }];
    status.into_iter().for_each(|status| put_long(&mut out, status as i64));
    out
}

/// What a client asks of the Spark sink.
pub enum Request<'a> {
    GetEventBatch(u32),
    Ack(&'a [u8]),
    Nack(&'a [u8]),
}

impl Request<'_> {
    pub fn encode(&self, first: bool) -> Vec<u8> {
        let mut out = Vec::new();
        if first {
            out.extend(SPARK_PROTOCOL_HASH);
            put_long(&mut out, 1);
            put_bytes(&mut out, SPARK_PROTOCOL.as_bytes());
            out.extend(SPARK_PROTOCOL_HASH);
            put_long(&mut out, 0);
        }
        put_long(&mut out, 0);
        match *self {
            Self::GetEventBatch(most) => {
                put_bytes(&mut out, b"getEventBatch");
                put_long(&mut out, most.into());
            }
            Self::Ack(sequence) => [b"ack", sequence].iter().for_each(|text| put_bytes(&mut out, text)),
            Self::Nack(sequence) => [b"nack", sequence].iter().for_each(|text| put_bytes(&mut out, text)),
        }
        out
    }
}

/// A reply's result, or the error that the server gave in its place.
pub fn parse_reply(message: &[u8], first: bool) -> Option<Result<&[u8], &[u8]>> {
    let mut input = Input(message);
    if first {
        let matched = input.long()?;
        input.optional(Input::bytes)?;
        input.optional(|input| input.fixed(16))?;
        input.optional(Input::map)?;
        if !matches!(matched, 0 | 1) {
            return Some(Err(b"it does not accept the Spark sink's protocol"));
        }
    }
    input.map()?;
    match input.fixed(1)? {
        [0] => Some(Ok(input.0)),
        _ => input.long().and(input.bytes()).map(Err),
    }
}

pub struct EventBatch<'a> {
    /// If it is not empty, there is nothing to acknowledge.
    pub error: &'a [u8],
    pub sequence: &'a [u8],
    pub events: Events<'a>,
}

pub fn parse_batch(result: &[u8]) -> Option<EventBatch<'_>> {
    let mut input = Input(result);
    Some(EventBatch { error: input.bytes()?, sequence: input.bytes()?, events: Events::new(input, true)? })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::super::wire::Wire;
    use super::*;

    type Event = (Vec<(Vec<u8>, Vec<u8>)>, Vec<u8>);

    /// Writes items in random blocks of both kinds.
    fn put_items<T>(out: &mut Vec<u8>, items: &[T], rng: &mut fastrand::Rng, put: impl Fn(&mut Vec<u8>, &T)) {
        for block in items.chunks(rng.usize(1..5)) {
            let mut bytes = Vec::new();
            block.iter().for_each(|item| put(&mut bytes, item));
            let (count, size) = (block.len() as i64, bytes.len() as i64);
            if rng.bool() { vec![count] } else { vec![-count, size] }.into_iter().for_each(|n| put_long(out, n));
            out.extend(bytes);
        }
        out.push(0);
    }

    /// Some events, and a connection's bytes that append them.
    fn random_connection(rng: &mut fastrand::Rng) -> (Vec<Event>, Vec<u8>) {
        let (sizes, mut letters) = (&mut rng.fork(), rng.fork());
        let mut text = || (0..letters.usize(..200)).map(|_| letters.u8(..)).collect::<Vec<_>>();
        let events: Vec<Event> = (0..sizes.usize(..6))
            .map(|_| ((0..sizes.usize(..3)).map(|_| (text(), text())).collect(), text()))
            .collect();
        let mut body = vec![0; 16 + 1 + 16 + 1 + 1];
        put_bytes(&mut body, b"appendBatch");
        put_items(&mut body, &events, rng, |out, (headers, body)| {
            put_items(out, headers, &mut sizes.clone(), |out, (k, v)| [k, v].iter().for_each(|t| put_bytes(out, t)));
            put_bytes(out, body);
        });
        let buffers = body.chunks(rng.usize(20..300));
        let mut bytes = [rng.u32(..), buffers.len() as u32].map(u32::to_be_bytes).concat();
        buffers.for_each(|buffer| bytes.extend((buffer.len() as u32).to_be_bytes().iter().chain(buffer)));
        (events, if rng.bool() { deflate(&bytes) } else { bytes })
    }

    fn deflate(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).and_then(|()| encoder.flush()).unwrap();
        encoder.get_ref().clone()
    }

    fn receive(bytes: &[u8], limit: usize) -> Result<Vec<Event>, String> {
        let mut wire = Wire::new(bytes, limit);
        let first_byte = wire.detect_compression().and_then(|()| wire.first_byte()).ok().flatten().ok_or("no start")?;
        let message = wire.receive(first_byte).map_err(|error| error.to_string())?;
        let Some(Call::Append(events)) = parse_call(&message.body, true) else { return Err("malformed".into()) };
        let mut all = Vec::new();
        events.try_for_each(|headers, body| {
            let mut pairs = Vec::new();
            headers.for_each(|name, value| pairs.push((name.to_vec(), value.to_vec())));
            all.push((pairs, body.to_vec()));
            Ok::<_, String>(())
        })?;
        Ok(all)
    }

    #[test]
    fn events_survive_any_blocks_buffers_and_compression() {
        for seed in 0..300 {
            let (events, bytes) = random_connection(&mut fastrand::Rng::with_seed(seed));
            assert_eq!(receive(&bytes, 1 << 20), Ok(events), "seed {seed}");
        }
    }

    #[test]
    fn a_cut_message_is_refused_and_a_garbled_one_stays_within_the_limit() {
        for seed in 0..600 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (_, mut bytes) = random_connection(rng);
            assert!(receive(&bytes[..rng.usize(..bytes.len() / 2)], 1 << 20).is_err(), "seed {seed}");
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.u8(..);
            let bodies: usize = receive(&bytes, 2000).iter().flatten().map(|(_, body)| body.len()).sum();
            assert!(bodies <= 2000, "seed {seed}");
        }
    }

    #[test]
    fn a_frame_over_the_limit_is_refused_from_its_head_alone() {
        for head in [[1, 1, 997], [1, 251, 0], [1, u32::MAX, 0], [1, 1, u32::MAX]] {
            let bytes = head.map(u32::to_be_bytes).concat();
            for bytes in [deflate(&bytes), bytes] {
                assert!(receive(&bytes, 1000).unwrap_err().contains("over the limit of 1000 bytes"), "{head:?}");
            }
        }
    }
}
