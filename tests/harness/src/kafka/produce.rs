//! Writes test input, in order and exactly once.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer as _, ProducerContext};

use crate::{Kafka, PATIENCE, Record, wait_for, wait_until};

pub struct Producer {
    inner: BaseProducer<Failure>,
    /// Per topic, its number of partitions and whose turn it is.
    turns: HashMap<String, (i32, i32)>,
}

#[derive(Default)]
struct Failure(Mutex<Option<KafkaError>>);

impl ClientContext for Failure {}

impl ProducerContext for Failure {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            *self.0.lock() = Some(error.clone());
        }
    }
}

impl Producer {
    pub(super) fn new(kafka: &Kafka, properties: &[(&str, &str)]) -> Self {
        let mut config = kafka.config();
        let usual = [
            ("enable.idempotence", "true"),
            ("partitioner", "murmur2_random"),
            ("compression.type", "lz4"),
            ("delivery.report.only.error", "true"),
        ];
        for (key, value) in usual.iter().chain(properties) {
            config.set(*key, *value);
        }
        let inner: BaseProducer<_> = config.create_with_context(Failure::default()).unwrap();
        if config.get("transactional.id").is_some() {
            inner.init_transactions(PATIENCE).unwrap();
        }
        Self { inner, turns: HashMap::new() }
    }

    pub fn send(&mut self, topic: &str, record: impl Into<Record>) {
        let record = record.into();
        let mut message = BaseRecord::<[u8], [u8]>::to(topic);
        message.key = record.key.as_deref();
        message.payload = record.value.as_deref();
        message.timestamp = record.timestamp;
        let turn = self.turn(topic);
        message.partition = record.partition.or(record.key.is_none().then_some(turn));
        message.headers = (!record.headers.is_empty()).then(|| {
            let headers = record.headers.iter().map(|(key, value)| Header { key, value: value.as_deref() });
            headers.fold(OwnedHeaders::new(), OwnedHeaders::insert)
        });
        while let Err((error, again)) = self.inner.send(message) {
            assert_eq!(error.rdkafka_error_code(), Some(RDKafkaErrorCode::QueueFull), "cannot write to {topic}");
            self.inner.poll(Duration::from_millis(2));
            message = again;
        }
    }

    fn turn(&mut self, topic: &str) -> i32 {
        if !self.turns.contains_key(topic) {
            let partitions = wait_for(&format!("the topic {topic}"), || {
                let metadata = self.inner.client().fetch_metadata(Some(topic), Duration::from_secs(10)).ok()?;
                Some(metadata.topics()[0].partitions().len() as i32).filter(|&count| count > 0)
            });
            self.turns.insert(topic.into(), (partitions, -1));
        }
        let (partitions, turn) = self.turns.get_mut(topic).unwrap();
        *turn = (*turn + 1) % *partitions;
        *turn
    }

    /// Returns once the broker has all that was sent.
    pub fn flush(&mut self) {
        wait_until("the broker to take the test's records", || {
            self.inner.poll(Duration::from_millis(1));
            self.inner.in_flight_count() == 0
        });
        assert_eq!(self.inner.context().0.lock().take(), None, "the broker refused the test's records");
    }

    /// Needs the property `transactional.id`.
    pub fn begin(&mut self) {
        self.inner.begin_transaction().unwrap();
    }

    pub fn commit(&mut self) {
        self.flush();
        self.inner.commit_transaction(PATIENCE).unwrap();
    }

    /// Aborts once the records are in the log.
    pub fn abort(&mut self) {
        self.flush();
        self.inner.abort_transaction(PATIENCE).unwrap();
    }
}
