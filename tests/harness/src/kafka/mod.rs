//! A real broker, and a client's view of it that shares no code with Weir's.

mod admin;
mod produce;
mod tail;

use std::sync::LazyLock;

pub use produce::Producer;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
pub use tail::Tail;

use crate::{Project, Record, Server, unique};

pub struct Kafka {
    address: String,
    private: Option<Server>,
}

impl Kafka {
    /// The broker that all tests share.
    pub fn shared() -> &'static Kafka {
        static SHARED: LazyLock<Kafka> =
            LazyLock::new(|| Kafka { address: Server::shared("kafka").address().into(), private: None });
        &SHARED
    }

    /// A broker to restart or configure. `settings` are lines of `server.properties`.
    pub fn private(settings: &str) -> Self {
        Self::of(Server::private("kafka", settings))
    }

    pub fn of(server: Server) -> Self {
        Self { address: server.address().into(), private: Some(server) }
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn server(&self) -> &Server {
        self.private.as_ref().expect("the shared broker must be left running")
    }

    /// A project in which `${KAFKA_BROKERS}` is this broker.
    pub fn project(&self) -> Project {
        Project::new().env("KAFKA_BROKERS", &self.address)
    }

    /// Settings for a client of your own.
    pub fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.address).set_log_level(RDKafkaLogLevel::Emerg);
        config.set("reconnect.backoff.max.ms", "500").set("enable.metrics.push", "false");
        config
    }

    /// Creates a topic with a unique name that starts with `stem`, and returns the name.
    pub fn topic(&self, stem: &str, partitions: i32) -> String {
        let name = unique(stem);
        self.create_topic(&name, partitions, &[]);
        name
    }

    /// Returns once the broker has every record.
    pub fn produce<R: Into<Record>>(&self, topic: &str, records: impl IntoIterator<Item = R>) {
        let mut producer = self.producer(&[]);
        records.into_iter().for_each(|record| producer.send(topic, record));
        producer.flush();
    }

    /// A producer with these extra properties.
    pub fn producer(&self, properties: &[(&str, &str)]) -> Producer {
        Producer::new(self, properties)
    }

    /// All that is committed in a topic, in order within each partition. Waits for transactions
    /// that are open now to end.
    pub fn read(&self, topic: &str) -> Vec<Record> {
        self.tail(topic).catch_up().to_vec()
    }

    /// Like [`Self::read`], for more records than fit in memory.
    pub fn scan(&self, topic: &str, visit: impl FnMut(Record)) {
        self.tail(topic).scan(visit);
    }

    /// Follows a topic from its beginning, as a `read_committed` reader.
    pub fn tail(&self, topic: &str) -> Tail<'_> {
        Tail::new(self, topic)
    }
}
