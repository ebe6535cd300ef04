//! The binary that is measured must be the one that users get: it has no crash point and no skewed clock.

use weir_tests::{Project, now_ms, weir_binary};

use crate::bench::Bench;

pub fn run(_: &Bench) {
    let binary = std::fs::read(weir_binary()).unwrap();
    for hook in ["WEIR_CRASH_AT", "WEIR_CLOCK_SKEW_MS", "crashing at"] {
        assert!(!binary.windows(hook.len()).any(|bytes| bytes == hook.as_bytes()), "the binary holds `{hook}`");
    }
    let project = Project::new().env("WEIR_CRASH_AT", "before-commit").env("WEIR_CLOCK_SKEW_MS", 86_400_000);
    project.write("echo.yaml", "{name: echo, sources: [{stdin: {}}], sinks: [{console: {format: jsonl}}]}");
    let printed = project.weir(&["run", "echo.yaml"]).input("a line\n").finish().expect_code(0).printed();
    assert!(matches!(&printed[..], [line] if line.time < now_ms() + 60_000), "{printed:?}");
    println!("  the tests' crash points and clock skew are absent");
}
