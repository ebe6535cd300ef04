//! Whatever a plugin is or does, the error names the step and the cause, and the host survives.

use weir_tests::{Finished, Project};

use super::guests;
use super::live::pipeline;

/// Runs lines through `guest.wasm`, as a step with these further options.
fn run(wasm: &[u8], options: &str, input: &str) -> Finished {
    run_steps(wasm, &format!("{{id: suspect, transform: guest.wasm, {options}}}"), input)
}

fn run_steps(wasm: &[u8], steps: &str, input: &str) -> Finished {
    let project = Project::new();
    project.write("guest.wasm", wasm);
    project.write("p.yaml", pipeline("", steps));
    project.weir(&["run", "p.yaml"]).input(input).finish()
}

fn values(finished: &Finished) -> Vec<String> {
    finished.printed().into_iter().map(|record| record.value.unwrap()).collect()
}

/// The line must fail the run with this cause; and with `on_error: skip`, it alone must be lost.
#[track_caller]
fn is_contained(wasm: &[u8], limits: &str, line: &str, cause: &[&str]) {
    let input = format!("a\nb\n{line}\nc\n");
    run(wasm, limits, &input).expect_code(1).expect_log(&["step `suspect` failed on", "offset 2"]).expect_log(cause);
    let skipped = run(wasm, &format!("on_error: skip, {limits}"), &input).expect_code(0);
    assert_eq!(values(&skipped), values(&run(wasm, "", "a\nb\nc\n")));
    assert_eq!(skipped.printed().len(), 3);
}

#[test]
fn a_panic_gives_its_message_file_and_line() {
    let line = 1 + guests::source("orders").lines().position(|line| line.contains("told to panic")).unwrap();
    is_contained(&guests::tag(1), "", "panic", &[&format!("panicked at src/orders.rs:{line}: told to panic")]);
}

#[test]
fn an_endless_loop_meets_the_time_limit() {
    is_contained(&guests::tag(1), "limits: {timeout: 1s}", "loop", &["time limit of 1s"]);
    run(&guests::tag(1), "", "loop").expect_code(1).expect_log(&["time limit of 5s"]);
    let configured = run(&guests::wasm("raw"), "config: {loop: true}, limits: {timeout: 100ms}", "");
    configured.expect_code(2).expect_log(&["step `suspect`", "time limit of 100ms"]);
}

#[test]
fn a_memory_hog_meets_the_memory_limit() {
    is_contained(&guests::tag(1), "limits: {memory: 16MiB}", "hog", &["memory limit of 16"]);
    run(&guests::tag(1), "limits: {timeout: 2m}", "hog").expect_code(1).expect_log(&["memory limit of 256"]);
    run(&guests::tag(1), "limits: {memory: 64KiB}", "").expect_code(2).expect_log(&["step `suspect`", "memory limit"]);
}

#[test]
fn a_stack_overflow_is_the_guests_alone() {
    is_contained(&guests::tag(1), "", "recurse", &["stack overflow"]);
}

#[test]
fn there_are_no_files_and_no_clock() {
    is_contained(&guests::tag(1), "", "file", &["not supported"]);
    is_contained(&guests::tag(1), "", "clock", &["time not implemented"]);
}

#[test]
fn output_that_points_outside_its_buffers_is_refused() {
    for (line, cause) in [
        ("span", "outside its buffer"),
        ("input span", "outside its buffer"),
        ("parent", "outside the input"),
        ("count", "parent is missing"),
        ("headers", "headers are not packed"),
        ("error row", "a row outside the input"),
    ] {
        is_contained(&guests::wasm("raw"), "", line, &["output is invalid", cause]);
    }
}

#[test]
fn one_record_fans_out_to_a_million_but_not_past_the_cap() {
    let steps = "{transform: guest.wasm, limits: {timeout: 2m}}, {reduce: count, by: none, running: changed}";
    let counted = run_steps(&guests::tag(1), steps, "repeat 1000000\n").expect_code(0);
    assert_eq!(values(&counted).last().unwrap(), "1000000");

    let megabyte = " ".repeat(1 << 20);
    let counted = run_steps(&guests::tag(1), steps, &format!("repeat 255{megabyte}\n")).expect_code(0);
    assert_eq!(values(&counted).last().unwrap(), "255");
    is_contained(&guests::tag(1), "", &format!("repeat 256{megabyte}"), &["over the cap of 256"]);
}

#[test]
fn a_gather_too_big_for_its_memory_fails_with_its_size_whatever_on_error_says() {
    let steps =
        "{transform: guest.wasm}, {id: top, gather: top-n, config: {n: 1}, limits: {memory: 4MiB}, on_error: skip}";
    let finished = run_steps(&guests::tag(1), steps, "repeat 300000\n");
    finished.expect_code(1).expect_log(&["step `top`", "records and", "bytes", "is too big", "limits"]);
}

#[test]
fn a_file_that_is_no_fitting_plugin_is_refused_before_anything_runs() {
    let wat = |text: &str| wat::parse_str(text).unwrap();
    let cases = [
        (b"print('hello')".to_vec(), "not a WebAssembly file"),
        (Vec::new(), "not a WebAssembly file"),
        (guests::tag(1)[..2000].to_vec(), "cut short"),
        (wat("(module)"), "export_transform!"),
        (guests::tally(1), "it is a reduce plugin, not a transform"),
        (guests::patch(guests::tag(1), "@1.0.0", "@2.0.0"), "interface version weir:plugin@2.0.0"),
        (wat(r#"(module (import "wasi_snapshot_preview1" "random_get" (func)))"#), "random_get`, which is forbidden"),
        (
            wat(r#"(component (import "wasi:sockets/tcp@0.2.0" (instance (export "connect" (func)))))"#),
            "`wasi:sockets/tcp@0.2.0`, which is forbidden",
        ),
    ];
    for (wasm, cause) in cases {
        let refused = run(&wasm, "", "a\n").expect_code(2).expect_log(&["p.yaml:6:", "step `suspect`", cause]);
        assert_eq!(refused.stdout, "");
    }
}

#[test]
fn logs_and_counters_reach_the_host_at_a_bounded_rate() {
    let started = std::time::Instant::now();
    let finished = run(&guests::tag(1), "", &"chatter on\n".repeat(100_000)).expect_code(0);
    let lines = finished.stderr.lines().filter(|line| line.contains(r"chatter\n") && line.contains("step=suspect"));
    assert!((1..=10 * (started.elapsed().as_secs() as usize + 1)).contains(&lines.count()));
    assert!(!finished.stderr.contains('\u{1b}'), "a control character reached the terminal");
    finished.expect_log(&["dropping the rest", "chattered=200000"]);
}
