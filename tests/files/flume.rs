//! Flume 1.11 agents pushing and being pulled from, and clients that misbehave.

use std::io::{Read, Write};
use std::net::TcpStream;

use weir_tests::{PATIENCE, Running, Server};

use super::*;

fn spool(agent: &Server, name: &str, words: &[String]) {
    let (draft, folder) = (agent.folder().join("draft"), agent.folder().join("spool"));
    std::fs::write(&draft, lines(words)).unwrap();
    std::fs::rename(draft, folder.join(name)).unwrap();
}

/// Waits for every word, and checks that no more were repeated than `resent`.
fn expect_all(weir: &Running, words: &[String], resent: usize) {
    let last = || weir.printed().into_iter().filter(|record| record.key.is_some()).collect();
    weir.wait_until("every event", || totals(last()).len() == words.len());
    let totals = totals(last());
    assert!(totals.keys().eq(words));
    assert!(totals.values().sum::<usize>() <= words.len() + resent);
}

#[test]
fn an_agent_s_events_all_arrive_though_weir_is_killed_twice() {
    let (agent, all) = (Server::private("flume", ""), words("w", 1500));
    let project = project(&format!("flume: {{listen: '{}', max_rate: 2000}}", agent.address()), TOTALS, JSONL);
    spool(&agent, "1", &all[..1000]);
    // Between a sync and its acknowledgement, with acknowledged events that are only in the log.
    project.weir(&["run", "p.yaml"]).env("WEIR_CRASH_AT", "before-acknowledge:4").finish().expect_crash();
    let weir = project.start("p.yaml");
    weir.wait_stdout(&all[500]);
    weir.kill();
    spool(&agent, "2", &all[1000..]);
    let weir = project.start("p.yaml");
    expect_all(&weir, &all, 2 * 100);
    weir.stop();
}

#[test]
fn deflate_needs_no_setting_and_headers_arrive() {
    let settings = "agent.sinks.out.compression-type=deflate\nagent.sinks.out.batch-size=1000\n\
        agent.sources.spool.interceptors=date\nagent.sources.spool.interceptors.date.type=static\n\
        agent.sources.spool.interceptors.date.key=timestamp\nagent.sources.spool.interceptors.date.value=1700000000000";
    let (kafka, agent, all) = (weir_tests::Kafka::shared(), Server::private("flume", settings), words("w", 5000));
    let topic = kafka.topic("events", 1);
    let sink = format!("kafka: {{brokers: '{}', topic: {topic}}}", kafka.address());
    let yaml = pipeline(&format!("flume: {{listen: '{}'}}", agent.address()), COPY, &sink);
    let project = Project::new();
    project.write("p.yaml", yaml.replace("name: p", &format!("name: {topic}")));
    let (weir, mut out) = (project.start("p.yaml"), kafka.tail(&topic));
    spool(&agent, "events.txt", &all);
    weir.wait_until("every event", || out.poll().iter().any(|record| record.value() == all[4999]));
    let first = &out.poll()[0];
    assert_eq!((first.header("basename").unwrap(), first.timestamp), ("events.txt".into(), Some(1_700_000_000_000)));
    assert_eq!(Vec::from_iter(std::collections::BTreeSet::from_iter(out.poll().iter().map(|r| r.value()))), all);
    weir.stop();
}

#[test]
fn events_are_pulled_from_two_agents_across_a_crash() {
    let start = || Server::private("flume-pull", "agent.sinks.out.timeout=5");
    let (agents, all) = ([start(), start()], words("w", 1000));
    let source = format!("flume: {{poll: ['{}', '{}'], batch_size: 50}}", agents[0].address(), agents[1].address());
    let project = project(&source, TOTALS, JSONL);
    spool(&agents[0], "1", &all[..500]);
    spool(&agents[1], "2", &all[500..]);
    project.weir(&["run", "p.yaml"]).env("WEIR_CRASH_AT", "before-acknowledge:3").finish().expect_crash();
    let weir = project.start("p.yaml");
    let events = |outcome: &str| -> usize {
        let logs = agents.iter().map(|agent| std::fs::read_to_string(agent.folder().join("log")).unwrap());
        logs.collect::<String>().lines().filter_map(|line| line.strip_prefix(outcome)?.parse::<usize>().ok()).sum()
    };
    weir.wait_until("every acknowledgement", || events("committed ") == all.len());
    assert!(events("rolled back ") > 0, "the batch that was not acknowledged must come again");
    expect_all(&weir, &all, events("rolled back "));
    weir.stop();
}

/// A connection to Weir's listener, which speaks just enough Avro.
struct Client(TcpStream, bool);

impl Client {
    fn of(weir: &Running) -> Self {
        let line = weir.wait_log("listening for Flume");
        let address = line.split("address=").nth(1).unwrap().split(' ').next().unwrap();
        assert!(address.starts_with("127.0.0.1:"), "a port alone must be on loopback");
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream, true)
    }

    /// Sends one short event with `append`; its status, or `None` if the connection was closed.
    fn append(&mut self, body: &str) -> Option<u8> {
        let first = std::mem::take(&mut self.1);
        let handshake = vec![0; if first { 34 } else { 0 }];
        let call = [&handshake, &b"\0\x0cappend\0"[..], &[2 * body.len() as u8], body.as_bytes()].concat();
        self.0.write_all(&[head(7, call.len() as u32), call].concat()).ok()?;
        let mut reply = vec![0; 12 + if first { 7 } else { 3 }];
        self.0.read_exact(&mut reply).ok()?;
        assert_eq!(reply[..12], head(7, reply.len() as u32 - 12));
        reply.pop().map(|zigzag| zigzag / 2)
    }

    fn expect_closed_after(mut self, bytes: &[u8]) {
        drop(self.0.write_all(bytes));
        let outcome = self.0.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{outcome:?}");
    }
}

fn head(serial: u32, length: u32) -> Vec<u8> {
    [serial, 1, length].map(u32::to_be_bytes).concat()
}

#[test]
fn a_bad_frame_closes_its_own_connection_alone() {
    let project = project("flume: {listen: 0}", COPY, JSONL);
    let weir = project.start("p.yaml");
    let mut good = Client::of(&weir);
    assert_eq!(good.append("before"), Some(0));

    let mut bomb = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
    bomb.write_all(&[head(1, 17 << 20), vec![0; 1 << 20]].concat()).unwrap();
    Client::of(&weir).expect_closed_after(&bomb.finish().unwrap());
    Client::of(&weir).expect_closed_after(&head(1, 17 << 20));
    Client::of(&weir).expect_closed_after(b"GET / HTTP/1.1\r\n\r\n");
    weir.wait_nth_log(3, "`max_frame_size`");
    Client::of(&weir).expect_closed_after(&[head(1, 50), vec![0xff; 50]].concat());
    weir.wait_log("malformed");

    assert_eq!(good.append("after"), Some(0));
    weir.wait_stdout("after");
    assert_eq!(values(weir.stop().printed()), ["before", "after"]);
}

#[test]
fn connections_are_capped() {
    let project = project("flume: {listen: 0, max_connections: 1}", COPY, JSONL);
    let weir = project.start("p.yaml");
    let mut first = Client::of(&weir);
    assert_eq!((first.append("a"), Client::of(&weir).append("b")), (Some(0), None));
    weir.wait_log("`max_connections`");
    drop(first);
    weir.wait_until("a free connection", || Client::of(&weir).append("c") == Some(0));
    weir.stop();
}

#[test]
fn a_full_log_refuses_events_rather_than_acknowledge_them() {
    let project = project("flume: {listen: 0, max_log_size: 4KiB, max_rate: 0.01}", COPY, JSONL);
    let weir = project.start("p.yaml");
    let (mut client, all) = (Client::of(&weir), words("w", 200));
    let accepted = all.iter().position(|word| client.append(word) == Some(1)).expect("the log never filled");
    let mut printed = values(weir.stop().expect_log(&["`max_log_size`"]).printed());

    project.write("p.yaml", pipeline("flume: {listen: 0, max_log_size: 4KiB}", COPY, JSONL));
    let weir = project.start("p.yaml");
    weir.wait_until("room", || Client::of(&weir).append("last") == Some(0));
    weir.wait_stdout("last");
    printed.extend(values(weir.stop().printed()));
    assert_eq!(printed, [&all[..accepted], &["last".to_owned()]].concat());
}

#[test]
fn validate_says_that_flume_is_at_least_once() {
    let project = project("flume: {listen: 0}", COPY, "files: {prefix: out/n}");
    let run = project.weir(&["validate", "p.yaml"]).finish().expect_code(0);
    assert!((run.stdout.clone() + &run.stderr).contains("at least once"));
}
