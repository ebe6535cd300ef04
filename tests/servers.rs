//! `scripts/server` and the harness, on which every other test rests.

use std::net::TcpListener;

use weir_tests::{Kafka, Launch, Project, Record, Server, command, repo, unique, wait_until};

#[test]
fn the_reader_sees_committed_records_only() {
    let kafka = Kafka::shared();
    let topic = kafka.topic("in", 2);
    let mut producer = kafka.producer(&[("transactional.id", &unique("writer"))]);
    producer.begin();
    producer.send(&topic, Record::from("kept").on(0));
    producer.commit();
    producer.begin();
    producer.send(&topic, Record::from("aborted").on(0));
    producer.send(&topic, Record::from("aborted").on(1));
    producer.abort();
    assert_eq!(kafka.read(&topic).iter().map(Record::value).collect::<Vec<_>>(), ["kept"]);

    let group = unique("group");
    kafka.commit(&group, &topic, &[(0, 1)]);
    assert_eq!(kafka.committed(&group, &topic), [Some(1), None]);
    wait_until("the markers", || kafka.lag(&group, &topic) == 5);
}

#[test]
fn a_killed_test_run_leaves_no_server() {
    if std::env::var_os("WEIR_TEST_VICTIM").is_some() {
        let server = Server::private("kafka", "");
        println!("\n{} {} ready", server.address(), server.folder().display());
        wait_until("SIGKILL", || false);
    }
    let mut this_test = command(std::env::current_exe().unwrap());
    this_test.args(["--exact", "--nocapture", "servers::a_killed_test_run_leaves_no_server"]);
    let victim = Launch::new(this_test).env("WEIR_TEST_VICTIM", "1").spawn();
    victim.wait_stdout(" ready\n");
    let stdout = victim.stdout();
    let line = stdout.lines().find_map(|line| line.strip_suffix(" ready")).unwrap();
    let (address, folder) = line.split_once(' ').unwrap();
    assert!(TcpListener::bind(address).is_err());

    victim.kill();
    wait_until("the server to go", || TcpListener::bind(address).is_ok() && !std::fs::exists(folder).unwrap());
}

#[test]
fn a_folder_with_other_files_is_neither_used_nor_deleted() {
    let project = Project::new();
    project.write("notes.txt", "mine");
    let server = |action| {
        let mut script = command(repo("scripts/server"));
        script.args([action, "kafka"]);
        Launch::new(script).env("WEIR_SERVER_DIR", project.root()).finish()
    };
    server("start").expect_code(1).expect_log(&["holds other files"]);
    server("stop").expect_code(0);
    assert_eq!(project.read("notes.txt"), "mine");
}
