//! The `weir` binary.

use std::ffi::{c_int, c_long};

/// Also serves C's `malloc`, which halves librdkafka's cost per record.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// mimalloc's option for how long it keeps freed memory, in milliseconds. Its crate has no name for it.
const PURGE_DELAY: c_int = 15;

unsafe extern "C" {
    safe fn mi_option_set_default(option: c_int, value: c_long);
}

fn main() -> std::process::ExitCode {
    // Its own second costs a fifth more memory, and gains no speed. Much less than this costs page faults.
    mi_option_set_default(PURGE_DELAY, 100);
    weir::main()
}

#[cfg(test)]
mod tests {
    unsafe extern "C" {
        safe fn mi_option_get(option: super::c_int) -> super::c_long;
    }

    #[test]
    fn the_purge_delay_is_the_option_whose_default_is_a_second() {
        assert_eq!(mi_option_get(super::PURGE_DELAY), 1000);
    }
}
