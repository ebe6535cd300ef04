//! A log segment. A fuzzer cannot guess checksums, so the input also describes frames to build.

#![no_main]

use weir_fuzz::segment::{Frame, Header, scan};

/// Records, an offset in place of the right one, a payload, and bytes that follow the frame.
type Described<'a> = (u32, Option<u64>, &'a [u8], Option<&'a [u8]>);

libfuzzer_sys::fuzz_target!(|input: (u64, u64, u16, Vec<Described<'_>>, &[u8])| {
    let (log, base, cut, frames, raw) = input;
    check(raw);
    let (mut segment, mut next) = (Header { log, base }.encode(), base);
    for (records, offset, payload, junk) in frames {
        segment.extend(Frame::of(records, payload).encode(log, offset.unwrap_or(next)));
        segment.extend([payload, junk.unwrap_or_default()].concat());
        next = next.wrapping_add(records.into());
    }
    check(&segment);
    check(&segment[..segment.len().min(cut.into())]);
});

/// Cutting the torn tail must leave a segment that is sound throughout.
fn check(segment: &[u8]) {
    if let Ok(sound) = scan(segment) {
        assert!(sound.end >= sound.header.base);
        assert_eq!(scan(&segment[..sound.bytes]), Ok(sound));
    }
}
