//! From nothing to a running plugin, in a folder that knows nothing of this repository.

use weir_tests::{Launch, Project, command, repo};

use super::guests::BUILD_PATIENCE;
use super::live::{Live, assert_says, pipeline};

fn weir(project: &Project, arguments: &[&str]) -> Launch {
    project.weir(arguments).patience(BUILD_PATIENCE)
}

/// Native builds of new crates share one folder, so that the SDK's dependencies compile once.
fn shell(project: &Project, script: &str) -> Launch {
    let binaries = project.path(".bin");
    if std::fs::create_dir(&binaries).is_ok() {
        std::os::unix::fs::symlink(weir_tests::weir_binary(), binaries.join("weir")).unwrap();
    }
    let mut bash = command("bash");
    bash.args(["-euc", script]).current_dir(project.root());
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let target = concat!(env!("CARGO_TARGET_TMPDIR"), "/new-crates");
    Launch::new(bash).env("PATH", path).env("CARGO_TARGET_DIR", target).patience(BUILD_PATIENCE)
}

#[test]
fn a_new_crate_of_every_kind_tests_builds_and_runs_as_it_stands() {
    let project = Project::new();
    for kind in ["transform", "reduce", "update", "gather", "cogroup"] {
        let folder = format!("my plugins/{kind}");
        weir(&project, &["new", &folder, "--kind", kind]).finish().expect_code(0);
        let tested = shell(&project, &format!("cd '{folder}' && cargo test")).finish().expect_code(0);
        assert_says(&tested.stdout, &["1 passed"]);
        assert!(!tested.stderr.contains("warning"), "{}", tested.stderr);

        let built = weir(&project, &["build", &folder]).finish().expect_code(0);
        assert!(std::fs::read(built.stdout.lines().last().unwrap()).unwrap().starts_with(b"\0asm"));
        assert_says(&weir(&project, &["test", &folder]).finish().expect_code(0).stdout, &["1 passed, 0 failed"]);
        assert_says(&project.run_to_end(&format!("{folder}/pipeline.yaml")).stdout.to_lowercase(), &["ann"]);
    }
}

#[test]
fn new_and_build_say_what_is_wrong() {
    let project = Project::new();
    project.write("taken/notes.txt", "mine");
    weir(&project, &["new", "taken"]).finish().expect_code(2).expect_log(&["taken", "not empty"]);
    assert_eq!(project.path("taken").read_dir().unwrap().count(), 1);
    weir(&project, &["build", "taken"]).finish().expect_code(2).expect_log(&["no Cargo.toml", "weir new"]);

    weir(&project, &["new", "fine"]).finish().expect_code(0);
    let without_rust = weir(&project, &["build", "fine"]).env("PATH", "/nowhere").with(|weir| weir.env_remove("CARGO"));
    without_rust.finish().expect_code(1).expect_log(&["install Rust"]);
}

#[test]
fn dev_rebuilds_on_save_and_runs_on_through_a_compile_error() {
    let project = Project::new();
    weir(&project, &["new", "shout"]).finish().expect_code(0);
    project.write("p.yaml", pipeline("", "{transform: shout}"));
    let mut live = Live::start(weir(&project, &["dev", "p.yaml"]));
    assert_eq!(live.ask("Hello"), "HELLO");

    let source = project.read("shout/src/lib.rs");
    let edit =
        |call: &str| drop(project.write("shout/src/lib.rs", source.replace("record.text()?.to_uppercase()", call)));
    assert_says(&live.after("reload refused", || edit("record.txt()")), &["src/lib.rs:", "no method named `txt`"]);
    assert_eq!(live.ask("Still"), "STILL");
    live.after("plugin swapped", || edit("record.text()?.to_lowercase()"));
    assert_eq!(live.ask("Quiet"), "quiet");

    // A new file, which no build has read yet, must start a build too.
    live.after("reload refused", || edit("{ #[path = \"word.rs\"] mod word; word::WORD.to_owned() }"));
    live.after("plugin swapped", || drop(project.write("shout/src/word.rs", "pub const WORD: &str = \"word\";")));
    assert_eq!(live.ask("Any"), "word");
    assert_eq!(live.weir.stop().printed().len(), 4);
}

/// The fenced blocks of one section of the manual's page, each with its language and any file name.
fn blocks(section: &str) -> Vec<(String, String)> {
    let page = std::fs::read_to_string(repo("docs/plugins.md")).unwrap();
    let section = page.split("\n## ").find(|text| text.starts_with(section)).unwrap();
    let fenced = section.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
    fenced.map(|(label, text)| (label.to_owned(), text.to_owned())).collect()
}

/// A block that names a file is saved, an `sh` block is run, and a `text` block is what the last
/// command must have printed. `weir dev` runs on until the end.
#[test]
fn the_tutorial_works_as_written() {
    let project = Project::new();
    let (mut dev, mut checked) = (None, 0);
    for (label, text) in blocks("Tutorial") {
        match label.split_once(' ') {
            Some((_, file)) => drop(project.write(file, text)),
            None if label == "sh" && text.starts_with("weir dev") => {
                dev = Some(shell(&project, &format!("exec {text}")).spawn());
            }
            None if label == "sh" => drop(shell(&project, &text).finish().expect_code(0)),
            None if label == "text" => {
                let dev = dev.as_ref().unwrap();
                let has_printed = |line| dev.stdout().contains(line) || dev.log().contains(line);
                dev.wait_until(&text, || text.lines().all(has_printed));
                checked += 1;
            }
            None => panic!("the tutorial has a `{label}` block that nothing checks"),
        }
    }
    assert!(checked >= 3);
    dev.unwrap().stop();
}
