//! However a file is saved, the running pipeline takes it up; and a bad one changes nothing.

use std::io::Write;
use std::os::unix::fs::symlink;

use weir_tests::{Project, Running};

use super::guests;
use super::live::{Live, assert_says, log_after, pipeline, save};

const TAG: &str = "{id: tag, transform: tag.wasm}";

fn tagging() -> Project {
    let project = Project::new();
    project.write("tag.wasm", guests::tag(1));
    project.write("p.yaml", pipeline("", TAG));
    project
}

fn every_way_of_saving(arguments: &[&str]) {
    let project = tagging();
    let mut live = Live::start(project.weir(arguments));
    assert_eq!(live.ask("first"), "v001:first");
    let file = project.path("tag.wasm");
    type Save<'a> = &'a dyn Fn(&[u8]);
    let ways: [(&str, Save); 4] = [
        ("in place", &|wasm| std::fs::write(&file, wasm).unwrap()),
        ("by rename", &|wasm| save(&project, "tag.wasm", wasm)),
        ("after moving the old one aside", &|wasm| {
            std::fs::rename(&file, project.path("tag.wasm~")).unwrap();
            std::fs::write(&file, wasm).unwrap();
        }),
        ("with its old time", &|wasm| {
            let time = file.metadata().unwrap().modified().unwrap();
            let copy = project.write("copy", wasm);
            std::fs::File::open(&copy).unwrap().set_modified(time).unwrap();
            std::fs::rename(copy, &file).unwrap();
        }),
    ];
    for (version, (way, write)) in (2..).zip(ways) {
        live.after("plugin swapped", || write(&guests::tag(version)));
        assert_eq!(live.ask(way), format!("v{version:03}:{way}"));
    }

    let wasm = guests::tag(1);
    let (head, tail) = wasm.split_at(wasm.len() / 2);
    let mut writer = std::fs::File::create(&file).unwrap();
    live.after("reload refused", || writer.write_all(head).unwrap());
    assert_eq!(live.ask("half written"), "v005:half written");
    live.after("plugin swapped", move || writer.write_all(tail).unwrap());
    assert_eq!(live.ask("whole"), "v001:whole");
    live.end();
}

#[test]
fn notifications_find_every_way_of_saving() {
    every_way_of_saving(&["run", "--watch", "p.yaml"]);
}

#[test]
fn polling_finds_every_way_of_saving() {
    every_way_of_saving(&["run", "--watch", "--poll", "p.yaml"]);
}

/// Kubernetes mounts each file as a link through `..data`, and swaps that link alone.
#[test]
fn a_mounted_config_map_is_followed_through_its_links() {
    for arguments in [&["run", "--watch", "p.yaml"][..], &["run", "--watch", "--poll", "p.yaml"]] {
        let project = Project::new();
        let publish = |version: u32| {
            let step = format!("{{transform: tag.wasm, config: {{suffix: '-{version}'}}}}");
            project.write(&format!("..{version}/p.yaml"), pipeline("", &step));
            project.write(&format!("..{version}/tag.wasm"), guests::tag(version));
            symlink(format!("..{version}"), project.path("..data_tmp")).unwrap();
            std::fs::rename(project.path("..data_tmp"), project.path("..data")).unwrap();
            let _ = std::fs::remove_dir_all(project.path(&format!("..{}", version - 1)));
        };
        publish(1);
        for name in ["p.yaml", "tag.wasm"] {
            symlink(format!("..data/{name}"), project.path(name)).unwrap();
        }
        let mut live = Live::start(project.weir(arguments));
        assert_eq!(live.ask("a"), "v001:a-1");
        for version in [2, 3] {
            live.after("plugin swapped", || publish(version));
            assert_eq!(live.ask("a"), format!("v{version:03}:a-{version}"));
        }
        live.end();
    }
}

#[test]
fn sighup_reloads_and_the_log_names_both_hashes_and_the_batch() {
    let project = tagging();
    let mut live = Live::start(project.weir(&["run", "p.yaml"]));
    save(&project, "tag.wasm", guests::tag(2));
    assert_eq!(live.ask("unwatched"), "v001:unwatched");
    let log = live.after("plugin swapped", || live.weir.signal(libc::SIGHUP));
    assert_eq!(live.ask("hung up"), "v002:hung up");

    let field = |name: &str| log.split_once(&format!(" {name}=")).unwrap().1.split_whitespace().next().unwrap();
    assert_eq!(field("step"), "tag");
    assert!(guests::sha256(&guests::tag(1)).starts_with(field("old")), "{log}");
    assert!(guests::sha256(&guests::tag(2)).starts_with(field("new")), "{log}");
    let (batch, printed) = (field("batch").parse::<i64>().unwrap(), live.weir.printed());
    assert!(printed[0].time < batch && batch <= printed[1].time, "{log}");
    live.end();
}

#[test]
fn no_bad_edit_stops_the_pipeline() {
    let project = tagging();
    let mut live = Live::watch(&project);
    let yaml = |steps| ("p.yaml", pipeline("", steps).into_bytes());
    let edits = [
        (("p.yaml", b"steps: [{".to_vec()), "p.yaml:"),
        (("p.yaml", Vec::new()), "p.yaml:"),
        (yaml("{transform: word-splt}"), "did you mean `word-split`"),
        (yaml("{transform: tag.wasm, config: {sufix: x}}"), "did you mean `suffix`"),
        (yaml("{transform: gone.wasm}"), "gone.wasm"),
        (("tag.wasm", b"not a module".to_vec()), "step `tag`"),
        (("tag.wasm", guests::tally(1)), "reduce"),
    ];
    for ((path, content), cause) in edits {
        let good = std::fs::read(project.path(path)).unwrap();
        assert_says(&live.after("reload refused", || save(&project, path, content)), &[cause]);
        assert_eq!(live.ask(cause), format!("v001:{cause}"));
        live.after("reloaded", || save(&project, path, good));
    }
    live.after("reload refused", || std::fs::remove_file(project.path("tag.wasm")).unwrap());
    assert_eq!(live.ask("deleted"), "v001:deleted");
    live.after("plugin swapped", || save(&project, "tag.wasm", guests::tag(2)));
    assert_eq!(live.ask("mended"), "v002:mended");
    live.end();
}

/// Adds a pipeline to the folder `live`, which tags the lines of `NAME.txt`.
fn add_pipeline(project: &Project, name: &str, options: &str) {
    project.write(&format!("{name}.txt"), "");
    let yaml = format!(
        "name: {name}
batch: {{interval: 50ms}}
sources: [{{file: {{path: ../{name}.txt}}}}]
steps: [{{id: tag, transform: ../tag.wasm, config: {{suffix: ' in {name}'}}, {options}}}]
sinks: [{{console: {{format: jsonl}}}}]
"
    );
    save(project, &format!("live/{name}.yaml"), yaml);
}

fn append(project: &Project, name: &str, line: &str) {
    let mut file = std::fs::File::options().append(true).open(project.path(&format!("{name}.txt"))).unwrap();
    file.write_all(format!("{line}\n").as_bytes()).unwrap();
}

fn watch_folder() -> (Project, Running) {
    let project = tagging();
    std::fs::create_dir(project.path("live")).unwrap();
    add_pipeline(&project, "steady", "");
    let weir = project.weir(&["run", "--watch", "live"]).spawn();
    weir.wait_log("pipeline started");
    (project, weir)
}

#[track_caller]
fn passes(project: &Project, weir: &Running, name: &str, line: &str) {
    append(project, name, line);
    weir.wait_stdout(&format!("v001:{line} in {name}"));
}

#[test]
fn a_folder_gains_and_loses_pipelines() {
    let (project, weir) = watch_folder();
    log_after(&weir, "pipeline started", || add_pipeline(&project, "visitor", ""));
    passes(&project, &weir, "visitor", "hello");

    let move_file = |from, to| std::fs::rename(project.path(from), project.path(to)).unwrap();
    assert_says(&log_after(&weir, "pipeline stopped", || move_file("live/visitor.yaml", "away")), &["visitor"]);
    append(&project, "visitor", "while away");
    log_after(&weir, "broken.yaml", || save(&project, "live/broken.yaml", "sources: 7"));
    passes(&project, &weir, "steady", "alone");
    assert!(!weir.stdout().contains("while away"));

    move_file("away", "live/renamed.yaml");
    weir.wait_stdout("while away in visitor");
    assert_eq!(weir.stop().printed().len(), 3, "the pipeline did not carry on from its position");
}

#[test]
fn a_failed_or_runaway_pipeline_leaves_the_others_running() {
    let (project, weir) = watch_folder();
    add_pipeline(&project, "failing", "");
    let log = log_after(&weir, "error: ", || append(&project, "failing", "panic"));
    assert_says(&log, &["pipeline `failing`", "step `tag`"]);
    passes(&project, &weir, "steady", "after a failure");

    // More of them than there are cores, so that they would fill any pool that pipelines shared.
    for runaway in 0..=std::thread::available_parallelism().unwrap().get().min(4) {
        let name = format!("runaway{runaway}");
        add_pipeline(&project, &name, "limits: {timeout: 1h}");
        log_after(&weir, "looping", || append(&project, &name, "loop"));
    }
    passes(&project, &weir, "steady", "beside endless loops");
    weir.kill();
}
