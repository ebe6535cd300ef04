//! Reads a topic as a careful user would: committed records only.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message, Offset, TopicPartitionList};

use crate::{Kafka, Record, wait_until};

pub struct Tail<'a> {
    kafka: &'a Kafka,
    topic: String,
    consumer: BaseConsumer,
    records: Vec<Record>,
}

impl<'a> Tail<'a> {
    pub(super) fn new(kafka: &'a Kafka, topic: &str) -> Self {
        let mut config = kafka.config();
        config.set("group.id", crate::unique("reader")).set("enable.auto.commit", "false");
        config.set("isolation.level", "read_committed").set("auto.offset.reset", "earliest");
        config.set("fetch.wait.max.ms", "100").set("fetch.queue.backoff.ms", "10").set("fetch.error.backoff.ms", "100");
        let consumer: BaseConsumer = config.create().unwrap();
        let mut partitions = TopicPartitionList::new();
        for partition in 0..kafka.partitions(topic) {
            partitions.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
        }
        let _ = consumer.fetch_metadata(Some(topic), Duration::from_secs(10));
        consumer.assign(&partitions).unwrap();
        Self { kafka, topic: topic.into(), consumer, records: Vec::new() }
    }

    /// All records so far, with those that have arrived since the last call.
    pub fn poll(&mut self) -> &[Record] {
        drain(&self.consumer, &mut |record| self.records.push(record));
        &self.records
    }

    /// Hands over the records that have arrived, keeps none, and gives their number.
    pub fn drain(&self, mut visit: impl FnMut(Record)) -> usize {
        let mut count = 0;
        drain(&self.consumer, &mut |record| {
            count += 1;
            visit(record);
        });
        count
    }

    /// Like [`Self::poll`], but first reads up to the end of the log as it is now.
    #[track_caller]
    pub fn catch_up(&mut self) -> &[Record] {
        let mut records = self.take();
        self.scan(|record| records.push(record));
        self.records = records;
        &self.records
    }

    #[track_caller]
    pub(super) fn scan(&self, mut visit: impl FnMut(Record)) {
        let bounds = self.kafka.bounds(&self.topic);
        wait_until(&format!("the end of {}, which an open transaction may hold back", self.topic), || {
            drain(&self.consumer, &mut visit);
            self.consumer.position().unwrap().elements().iter().all(|position| {
                let log = &bounds[position.partition() as usize];
                log.is_empty() || position.offset().to_raw().is_some_and(|offset| offset >= log.end)
            })
        });
    }

    /// Hands over the records so far, and forgets them.
    pub fn take(&mut self) -> Vec<Record> {
        std::mem::take(&mut self.records)
    }
}

fn drain(consumer: &BaseConsumer, visit: &mut impl FnMut(Record)) {
    while let Some(message) = consumer.poll(Duration::from_millis(2)) {
        // An error is a broker that is away; the client reconnects by itself.
        if let Ok(message) = message {
            visit(owned(&message));
        }
    }
}

fn owned(message: &BorrowedMessage<'_>) -> Record {
    let headers = message.headers().into_iter().flat_map(Headers::iter);
    Record {
        key: message.key().map(Vec::from),
        value: message.payload().map(Vec::from),
        headers: headers.map(|header| (header.key.into(), header.value.map(Vec::from))).collect(),
        timestamp: message.timestamp().to_millis(),
        partition: Some(message.partition()),
        offset: message.offset(),
    }
}
