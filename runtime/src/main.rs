//! The `weir` binary.

/// Also serves C's `malloc`, which halves librdkafka's cost per record.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    weir::main()
}
