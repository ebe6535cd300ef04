//! The `exec` sink.

use super::*;

/// A project that gives the lines `a` and `b` to a script.
fn running(script: &str, options: &str) -> Project {
    let sink = format!("exec: {{command: [sh, script.sh, '$HOME; `x` *'], {options}}}");
    let project = project("file: {path: in.txt}", COPY, &sink);
    project.write("in.txt", "a\nb\n");
    project.write("script.sh", script);
    project
}

#[test]
fn a_program_gets_its_batch_its_arguments_as_written_and_the_batch_s_time() {
    let project = running(r#"echo "$WEIR_PIPELINE $WEIR_BATCH_TIME $1" >>runs; printf 'a\033[2J\n' >&2; cat"#, "");
    let run = project.run_to_end("p.yaml").expect_log(&[r"sh: a\u{1b}[2J"]);
    assert_eq!(project.read("runs"), format!("p {} $HOME; `x` *\n", run.printed()[0].time));
    assert_eq!(values(run.printed()), ["a", "b"]);
}

#[test]
fn a_failure_or_a_crash_gives_the_same_batch_again_under_the_same_id() {
    let script = r#"echo "$WEIR_BATCH_ID $(cksum)" >>runs; [ -e failed ] || { : >failed; echo busy >&2; exit 3; }"#;
    let project = running(script, "");
    let run = project.weir(&["run", "p.yaml"]).env("WEIR_CRASH_AT", "after-sink-write").finish();
    run.expect_crash().expect_log(&["sh: busy", "`sh` exited with status 3", "retrying"]);
    project.run_to_end("p.yaml");
    project.write("in.txt", "a\nb\nc\n");
    project.run_to_end("p.yaml");
    let runs = project.read("runs");
    let runs: Vec<_> = runs.lines().map(|run| run.split_once(' ').unwrap()).collect();
    assert!(runs.len() == 4 && runs[..3] == [runs[0]; 3] && runs[3].0 != runs[0].0, "{runs:?}");
}

#[test]
fn the_time_limit_ends_the_program_and_its_children() {
    let project = running("[ -e child ] || { sleep 600 & echo $! >draft; mv draft child; wait; }; cat", "timeout: 2s");
    let run = project.run_to_end("p.yaml").expect_log(&["was killed at its `timeout` of 2s"]);
    assert_eq!(values(run.printed()), ["a", "b"]);
    weir_tests::wait_until("the child's end", || {
        let state = weir_tests::command("ps").args(["-o", "stat=", "-p", project.read("child").trim()]).output();
        matches!(state.unwrap().stdout.trim_ascii(), [] | [b'Z', ..])
    });
}

#[test]
fn a_large_batch_meets_no_deadlock_whether_it_is_echoed_or_ignored() {
    let all = words("w", 20_000);
    for (script, expected) in [("cat", &all[..]), ("exit 0", &[])] {
        let project = running(script, "");
        project.write("in.txt", lines(&all));
        assert!(values(project.run_to_end("p.yaml").printed()) == expected, "{script}");
    }
}

#[test]
fn a_command_that_cannot_run_is_refused_with_the_fix() {
    for (command, fix) in
        [("[no-such-program]", "PATH"), ("'cat -n'", "no shell"), ("./in.txt", "chmod +x"), ("[]", "name a")]
    {
        let project = project("file: {path: in.txt}", COPY, &format!("exec: {{command: {command}}}"));
        project.write("in.txt", "a\n");
        project.weir(&["run", "p.yaml", "--until-end"]).finish().expect_code(2).expect_log(&[fix]);
    }
}
