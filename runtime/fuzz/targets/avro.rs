//! A Flume connection's bytes, plain or compressed, and each kind of message by itself.

#![no_main]

use weir_fuzz::avro::{self, Call, Events};
use weir_fuzz::wire::Wire;

const LIMIT: usize = 64 << 10;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    parse(bytes);
    let mut wire = Wire::new(bytes, LIMIT);
    if wire.detect_compression().is_ok() {
        while let Ok(Some(first_byte)) = wire.first_byte()
            && let Ok(message) = wire.receive(first_byte)
        {
            assert!(message.body.len() <= LIMIT);
            parse(&message.body);
        }
    }
});

fn parse(message: &[u8]) {
    for first in [false, true] {
        if let Some(Call::Append(events)) = avro::parse_call(message, first) {
            assert!(size(events) <= message.len());
        }
        if let Some(batch) = avro::parse_reply(message, first).and_then(Result::ok).and_then(avro::parse_batch) {
            assert!(size(batch.events) <= message.len());
        }
    }
}

/// The least that the events can have taken in their message.
fn size(events: Events<'_>) -> usize {
    let mut size = 0;
    let Ok(()) = events.try_for_each(|headers, body| {
        headers.for_each(|name, value| size += 2 + name.len() + value.len());
        size += 2 + body.len();
        Ok::<_, std::convert::Infallible>(())
    });
    size
}
