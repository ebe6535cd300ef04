//! A block of records, as stored in shuffles, panes, the outbox and logs.

#![no_main]

use weir_fuzz::batch::codec;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(chunk) = codec::decode(&bytes.to_vec().into()) {
        assert!(chunk.len() <= bytes.len());
        weir_fuzz::check_chunk(&chunk);
    }
});
