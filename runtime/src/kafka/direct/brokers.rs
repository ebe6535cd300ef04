//! Where a cluster's brokers are, which of them lead a topic's partitions, and connections to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::MetadataRequest;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use rdkafka::error::RDKafkaErrorCode as Code;

use super::connection::{Connection, Request};
use super::reply::{Broker, Garbled, Leader, Reply};
use super::settings::{Settings, Side};
use super::{Trouble, text};
use crate::kafka::{Cluster, PATIENCE};

/// A connection that is opened when it is needed, and dropped when it breaks.
pub struct Line {
    pub broker: Broker,
    connection: Option<Connection>,
}

impl Line {
    pub fn to(broker: Broker) -> Self {
        Self { broker, connection: None }
    }

    pub fn open(&mut self, settings: &Settings) -> Result<&mut Connection, Trouble> {
        let usable = self.connection.take().filter(Connection::is_usable);
        let open = || Connection::open(&self.broker.host, self.broker.port, settings);
        Ok(self.connection.insert(usable.map_or_else(open, Ok)?))
    }

    /// Uses the connection as it is, and drops it after any trouble.
    pub fn with<T>(&mut self, work: impl FnOnce(&mut Connection) -> Result<T, Trouble>) -> Result<T, Trouble> {
        let broken = || Trouble::Away(format!("the connection to {}:{} broke", self.broker.host, self.broker.port));
        self.connection.as_mut().ok_or_else(broken).and_then(work).inspect_err(|_| self.connection = None)
    }

    pub fn ask<R: Request, T>(
        &mut self,
        settings: &Settings,
        request: &R,
        read: impl FnOnce(Reply<'_>) -> Result<T, Garbled>,
    ) -> Result<T, Trouble> {
        self.open(settings)?;
        self.with(|connection| Ok(read(connection.call(request)?)?))
    }
}

pub struct Brokers {
    pub settings: Arc<Settings>,
    known: Vec<Broker>,
    /// To whichever broker answered last.
    any: Option<Line>,
    topics: BTreeMap<String, (Instant, Arc<[Leader]>)>,
}

/// `host`, `host:port` or `[address]:port`, each perhaps after `protocol://`, as librdkafka has it.
fn bootstrap(entry: &str) -> Broker {
    let entry = entry.split_once("://").map_or(entry, |(_, rest)| rest);
    let split = entry.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = split.unwrap_or((entry, 9092));
    let host = Some(host.trim_matches(['[', ']'])).filter(|host| !host.is_empty()).unwrap_or("localhost");
    Broker { id: -1, host: host.to_owned(), port }
}

impl Brokers {
    /// `Unfit` here means that librdkafka must do the work.
    pub fn connect(cluster: &Cluster, side: Side) -> Result<Self, Trouble> {
        let settings = Arc::new(Settings::of(cluster, side)?);
        let mut brokers = Self { settings, known: Vec::new(), any: None, topics: BTreeMap::new() };
        brokers.any()?;
        Ok(brokers)
    }

    fn any(&mut self) -> Result<&mut Line, Trouble> {
        let listed = self.settings.cluster.brokers.split(',').map(bootstrap);
        let mut others: Vec<_> = listed.chain(self.known.iter().cloned()).map(Line::to).collect();
        // So that a broker that hangs is not the first to be tried every time.
        fastrand::shuffle(&mut others);
        let (began, mut trouble) = (Instant::now(), Trouble::Away("no broker is named".to_owned()));
        for mut line in self.any.take().into_iter().chain(others).take_while(|_| began.elapsed() < 2 * PATIENCE) {
            match line.open(&self.settings) {
                Ok(connection) => {
                    connection.wait_at_most(PATIENCE);
                    return Ok(self.any.insert(line));
                }
                Err(unfit @ Trouble::Unfit(_)) => return Err(unfit),
                Err(other) => trouble = other,
            }
        }
        Err(trouble)
    }

    /// Asks a question that any broker can answer.
    pub fn ask<R: Request, T>(
        &mut self,
        request: &R,
        read: impl FnOnce(Reply<'_>) -> Result<T, Garbled>,
    ) -> Result<T, Trouble> {
        self.any()?.with(|connection| Ok(read(connection.call(request)?)?)).inspect_err(|_| self.any = None)
    }

    /// The leader of each partition, as known at most `max_age` ago. With `creates`, asking makes
    /// a missing topic, on a broker that is set to.
    pub fn leaders(&mut self, topic: &str, max_age: Duration, creates: bool) -> Result<Arc<[Leader]>, Trouble> {
        if let Some((_, leaders)) = self.topics.get(topic).filter(|(asked, _)| asked.elapsed() < max_age) {
            return Ok(leaders.clone());
        }
        let request = MetadataRequest::default()
            .with_topics(Some(vec![MetadataRequestTopic::default().with_name(Some(text(topic).into()))]))
            .with_allow_auto_topic_creation(creates);
        let metadata = self.ask(&request, |reply| reply.metadata())?;
        self.known = metadata.brokers;
        Trouble::check(metadata.code)?;
        if metadata.leaders.is_empty() {
            return Err(Trouble::Refused(Code::LeaderNotAvailable));
        }
        let leaders = Arc::<[Leader]>::from(metadata.leaders);
        self.topics.insert(topic.to_owned(), (Instant::now(), leaders.clone()));
        Ok(leaders)
    }

    /// The broker that leads a partition, and its epoch as the leader.
    pub fn leader(&mut self, topic: &str, partition: i32, max_age: Duration) -> Result<(Broker, i32), Trouble> {
        let leaders = self.leaders(topic, max_age, false)?;
        let leader = leaders.get(partition as usize).ok_or(Trouble::Refused(Code::UnknownTopicOrPartition))?;
        let broker = self.known.iter().find(|broker| broker.id == leader.broker);
        Ok((broker.ok_or(Trouble::Refused(Code::LeaderNotAvailable))?.clone(), leader.epoch))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn brokers_are_named_in_every_way_that_librdkafka_takes() {
        for (entry, host, port) in
            [("a:1", "a", 1), ("a", "a", 9092), ("[::1]:2", "::1", 2), ("[::1]", "::1", 9092), ("SSL://a:3", "a", 3)]
        {
            let broker = super::bootstrap(entry);
            assert_eq!((&*broker.host, broker.port), (host, port), "{entry}");
        }
    }
}
