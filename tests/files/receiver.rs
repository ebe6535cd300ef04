//! The Kafka source with `mode: receiver`.

use weir_tests::{Kafka, unique};

use super::*;

fn source(kafka: &Kafka, topic: &str, group: &str, options: &str) -> String {
    format!("kafka: {{brokers: '{}', topics: {topic}, group: {group}, mode: receiver, {options}}}", kafka.address())
}

#[test]
fn the_group_commits_what_is_logged_and_the_log_feeds_the_pipeline() {
    let (kafka, group, all) = (Kafka::shared(), unique("group"), words("w", 400));
    let topic = kafka.topic("in", 3);
    kafka.produce(&topic, all[..300].to_vec());
    let project = project(&source(kafka, &topic, &group, "max_rate: 0.01"), TOTALS, JSONL);
    let weir = project.start("p.yaml");
    weir.wait_until("the group's commit", || kafka.committed(&group, &topic).iter().flatten().sum::<i64>() == 300);
    assert!(totals(weir.kill().printed()).len() < 300);

    // Only the log has those records now.
    for (partition, bounds) in kafka.bounds(&topic).into_iter().enumerate() {
        kafka.delete_records(&topic, partition as i32, bounds.end);
    }
    kafka.produce(&topic, all[300..].to_vec());
    project.write("p.yaml", pipeline(&source(kafka, &topic, &group, "max_log_size: 4KiB"), TOTALS, JSONL));
    assert_eq!(totals(project.run_to_end("p.yaml").printed()), once_each(&all));
    assert_eq!(kafka.lag(&group, &topic), 0);
}

#[test]
fn a_crash_before_the_group_s_commit_loses_nothing() {
    let (kafka, group, all) = (Kafka::shared(), unique("group"), words("w", 300));
    let topic = kafka.topic("in", 2);
    kafka.commit(&group, &topic, &[(0, 0), (1, 0)]);
    kafka.produce(&topic, all.clone());
    let project = project(&source(kafka, &topic, &group, "max_rate_per_partition: 40"), TOTALS, JSONL);
    // At this rate, one commit cannot cover all the records.
    project.weir(&["run", "p.yaml"]).env("WEIR_CRASH_AT", "before-acknowledge:2").finish().expect_crash();
    assert!(kafka.lag(&group, &topic) > 0);
    project.write("p.yaml", pipeline(&source(kafka, &topic, &group, ""), TOTALS, JSONL));
    let totals = totals(project.run_to_end("p.yaml").printed());
    assert!(totals.keys().eq(&all) && totals.values().all(|&count| count <= 2));
}

#[test]
fn records_keep_their_keys_and_a_kafka_sink_gets_the_source_s_brokers() {
    let (kafka, project) = (Kafka::shared(), Project::new());
    let (input, output) = (kafka.topic("in", 1), kafka.topic("out", 1));
    kafka.produce(&input, [weir_tests::Record::from(("key", "value")).at(1_700_000_000_000)]);
    let yaml = pipeline(&source(kafka, &input, &unique("group"), ""), COPY, &format!("kafka: {{topic: {output}}}"));
    project.write("p.yaml", yaml.replace("name: p", &format!("name: {input}")));
    project.run_to_end("p.yaml");
    assert_eq!(kafka.read(&output), kafka.read(&input));
}
