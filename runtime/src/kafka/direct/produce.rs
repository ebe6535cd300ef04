//! Sorts records into a batch for each partition, and sends the full ones while the next are built.
//!
//! A partition has at most one batch in flight, and batches are numbered. So sending one again,
//! to the same leader or a new one, can neither double records nor reorder them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::messages::ProduceRequest;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::brokers::{Brokers, Line};
use super::encode::{Author, BatchBuilder};
use super::settings::Side;
use super::transaction::{Transactions, plain_identity};
use super::{Trouble, text};
use crate::batch::{Partition, Record, murmur2};
use crate::fault::{Fault, Result, quoted};
use crate::kafka::refusal::{self, Largest};
use crate::kafka::{CALL_TIMEOUT, Cluster, Membership, PATIENCE, Target};

/// How soon a topic's new partitions get records, as with other clients.
const COUNT_PARTITIONS_EVERY: Duration = Duration::from_secs(300);
const BACKOFF: Duration = Duration::from_millis(20);
const REQUEST_BYTES: usize = 4 << 20;
const MOST_FLIGHTS: usize = 8;
/// At most a record's framing, apart from its headers'.
const FRAMING: usize = 36;

/// One partition's open batch.
struct Lane {
    partition: Partition,
    batch: BatchBuilder,
    /// The size and key of the batch's largest record.
    largest: (usize, Option<Vec<u8>>),
    sequence: i32,
}

struct Topic {
    lanes: Vec<Lane>,
    counted: Instant,
    writer: String,
    /// The lane that takes records with no key, until its batch is sent.
    turn: usize,
}

struct Sealed {
    partition: Partition,
    bytes: Bytes,
    largest: (usize, Option<Vec<u8>>),
}

pub struct Producer {
    brokers: Brokers,
    transactions: Option<Transactions>,
    plain_identity: Option<(i64, i16)>,
    topics: BTreeMap<String, Topic>,
    lines: BTreeMap<i32, Line>,
    /// Requests with no reply yet, oldest first, each with its broker.
    flights: VecDeque<(i32, Vec<Sealed>)>,
    failed: Vec<(Sealed, Trouble)>,
    /// A batch or some offsets may yet arrive, after the end of its transaction.
    has_strays: bool,
}

impl Producer {
    pub fn connect(cluster: &Cluster) -> Result<Self, Trouble> {
        Ok(Self {
            brokers: Brokers::connect(cluster, Side::Writing)?,
            transactions: None,
            plain_identity: None,
            topics: BTreeMap::new(),
            lines: BTreeMap::new(),
            flights: VecDeque::new(),
            failed: Vec::new(),
            has_strays: false,
        })
    }

    fn cluster(&self) -> &Cluster {
        &self.brokers.settings.cluster
    }

    fn check<T>(&self, doing: &str, outcome: Result<T, Trouble>) -> Result<T> {
        outcome.map_err(|trouble| trouble.fault(self.cluster(), doing))
    }

    pub fn start_transactions(&mut self, id: &str) -> Result<()> {
        let started = Transactions::start(&mut self.brokers, id);
        self.transactions = Some(self.check("start transactions", started)?);
        Ok(())
    }

    /// Gives the topic's partition count, once it exists.
    pub fn await_topic(&mut self, topic: &str, creates: bool) -> Result<usize> {
        let asked = Instant::now();
        loop {
            match self.brokers.leaders(topic, Duration::ZERO, creates) {
                Err(Trouble::Refused(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable))
                    if asked.elapsed() < PATIENCE / 2 =>
                {
                    std::thread::sleep(BACKOFF);
                }
                Err(Trouble::Refused(Code::UnknownTopicOrPartition)) => {
                    return Err(self.cluster().missing_topic(topic));
                }
                leaders => {
                    return self.check(&format!("look up topic `{topic}`"), leaders).map(|leaders| leaders.len());
                }
            }
        }
    }

    /// The topic is out of the map while it is written to.
    fn take_topic(&mut self, target: Target<'_>) -> Result<(String, Topic)> {
        let known = self.topics.get(target.topic).filter(|topic| topic.counted.elapsed() < COUNT_PARTITIONS_EVERY);
        // One of Weir's own topics must never be made again with the broker's defaults.
        let count = known.is_none().then(|| self.await_topic(target.topic, target.partition.is_none())).transpose()?;
        let (name, mut topic) = self.topics.remove_entry(target.topic).unwrap_or_else(|| {
            let turn = fastrand::u16(..).into();
            (target.topic.to_owned(), Topic { lanes: Vec::new(), counted: Instant::now(), writer: String::new(), turn })
        });
        if let Some(count) = count {
            topic.counted = Instant::now();
            topic.lanes.extend((topic.lanes.len()..count).map(|number| Lane {
                partition: Partition::new(target.topic, number as i32),
                batch: BatchBuilder::default(),
                largest: (0, None),
                sequence: 0,
            }));
        }
        target.writer.clone_into(&mut topic.writer);
        Ok((name, topic))
    }

    pub fn send<'a>(&mut self, target: Target<'_>, records: impl Iterator<Item = Record<'a>>) -> Result<()> {
        let (name, mut topic) = self.take_topic(target)?;
        let sent = self.fill(target, &mut topic, records);
        self.topics.insert(name, topic);
        sent
    }

    fn fill<'a>(
        &mut self,
        target: Target<'_>,
        topic: &mut Topic,
        records: impl Iterator<Item = Record<'a>>,
    ) -> Result<()> {
        let (limit, count) = (self.cluster().message_limit(), topic.lanes.len());
        let full = refusal::batch_size(self.cluster(), self.brokers.settings.batch_bytes).min(limit);
        for record in records {
            let size = record.size();
            if size + FRAMING > limit {
                return Err(refusal::too_large(target.writer, target.topic, &quoted(record.key), size));
            }
            let number = match (target.partition, record.key) {
                (Some(number), _) => number as usize,
                (None, Some(key)) => (murmur2(key) % count as u32) as usize,
                (None, None) => topic.turn % count,
            };
            let missing = || Fault::retry(format!("topic `{}` has no partition {number}", target.topic));
            let batch = &topic.lanes.get(number).ok_or_else(missing)?.batch;
            if batch.bytes() + size + FRAMING > full && batch.count() > 0 {
                self.join(&topic.lanes, number)?;
                let sealed = self.seal(&mut topic.lanes[number])?;
                self.launch(vec![sealed], target.writer)?;
                topic.turn += usize::from(number == topic.turn % count);
            }
            let lane = &mut topic.lanes[number];
            if size > lane.largest.0 || lane.batch.count() == 0 {
                lane.largest = (size, record.key.map(|key| key[..key.len().min(64)].to_vec()));
            }
            lane.batch.push(record);
        }
        Ok(())
    }

    /// Adds a lane to the transaction if it is not in it, and with it all others that have records.
    fn join(&mut self, taken: &[Lane], number: usize) -> Result<()> {
        let is_needed = |transactions: &&mut Transactions| {
            taken.get(number).is_none_or(|lane| !transactions.has_joined(&lane.partition))
        };
        let Some(transactions) = self.transactions.as_mut().filter(is_needed) else { return Ok(()) };
        let lanes = self.topics.values().flat_map(|topic| &topic.lanes).chain(taken);
        let partitions = lanes.filter(|lane| lane.batch.count() > 0).map(|lane| lane.partition.clone()).collect();
        let joined = transactions.join(&mut self.brokers, partitions);
        self.check("add partitions to a transaction", joined)
    }

    fn seal(&mut self, lane: &mut Lane) -> Result<Sealed> {
        let producer = match (&self.transactions, self.plain_identity) {
            (Some(transactions), _) => transactions.producer,
            (None, Some(identity)) => identity,
            (None, None) => {
                let identity = plain_identity(&mut self.brokers);
                *self.plain_identity.insert(self.check("get a producer's id", identity)?)
            }
        };
        let author = Author { producer, sequence: lane.sequence, is_transactional: self.transactions.is_some() };
        lane.sequence = lane.sequence.wrapping_add(lane.batch.count()) & i32::MAX;
        let bytes = lane.batch.seal(self.brokers.settings.codec, author);
        Ok(Sealed {
            partition: lane.partition.clone(),
            bytes: bytes.map_err(|error| Fault::retry(format!("cannot compress records: {error}")))?.into(),
            largest: std::mem::take(&mut lane.largest),
        })
    }

    /// Sends batches of distinct partitions, once those partitions have none in flight.
    fn launch(&mut self, batches: Vec<Sealed>, writer: &str) -> Result<()> {
        let is_in_the_way = |(_, flown): &(i32, Vec<Sealed>)| {
            flown.iter().any(|old| batches.iter().any(|new| new.partition == old.partition))
        };
        let in_the_way = self.flights.iter().rposition(is_in_the_way).map_or(0, |last| last + 1);
        (0..in_the_way.max(self.flights.len().saturating_sub(MOST_FLIGHTS))).for_each(|_| self.land());
        self.mend(writer)?;
        self.dispatch(batches, Duration::MAX);
        Ok(())
    }

    /// Sends each batch to its leader, as known at most `max_age` ago.
    fn dispatch(&mut self, batches: Vec<Sealed>, max_age: Duration) {
        let mut requests = BTreeMap::<i32, Vec<Vec<Sealed>>>::new();
        let mut unreachable: Option<Trouble> = None;
        for batch in batches {
            let Partition { topic, number } = &batch.partition;
            match unreachable.clone().map_or_else(|| self.brokers.leader(topic, *number, max_age), Err) {
                Ok((broker, _)) => {
                    let own = requests.entry(broker.id).or_default();
                    let has_room = |last: &&mut Vec<Sealed>| {
                        last.iter().map(|batch| batch.bytes.len()).sum::<usize>() < REQUEST_BYTES
                    };
                    match own.last_mut().filter(has_room) {
                        Some(last) => last.push(batch),
                        None => own.push(vec![batch]),
                    }
                    let is_in_use = self.flights.iter().any(|(id, _)| *id == broker.id);
                    if self.lines.get(&broker.id).is_none_or(|line| line.broker != broker && !is_in_use) {
                        self.lines.insert(broker.id, Line::to(broker));
                    }
                }
                Err(trouble) => {
                    unreachable = Some(trouble.clone()).filter(|trouble| !matches!(trouble, Trouble::Refused(_)));
                    self.failed.push((batch, trouble));
                }
            }
        }
        for (id, batches) in
            requests.into_iter().flat_map(|(id, own)| own.into_iter().map(move |batches| (id, batches)))
        {
            let (request, is_in_use) = (self.request(&batches), self.flights.iter().any(|(own, _)| *own == id));
            let Some(line) = self.lines.get_mut(&id) else { continue };
            // A new connection would be asked for the replies that the old one owes.
            let opened = if is_in_use { Ok(()) } else { line.open(&self.brokers.settings).map(drop) };
            match opened.and_then(|()| line.with(|connection| connection.send(&request))) {
                Ok(()) => self.flights.push_back((id, batches)),
                Err(trouble) => self.failed.extend(batches.into_iter().map(|batch| (batch, trouble.clone()))),
            }
        }
    }

    fn request(&self, batches: &[Sealed]) -> ProduceRequest {
        const ALL_REPLICAS: i16 = -1;
        let of_partition = |batch: &Sealed| {
            PartitionProduceData::default().with_index(batch.partition.number).with_records(Some(batch.bytes.clone()))
        };
        let mut by_topic = BTreeMap::<&str, Vec<_>>::new();
        batches.iter().for_each(|batch| by_topic.entry(&batch.partition.topic).or_default().push(of_partition(batch)));
        let of_topic = |(topic, partitions)| {
            TopicProduceData::default().with_name(text(topic).into()).with_partition_data(partitions)
        };
        ProduceRequest::default()
            .with_transactional_id(self.transactions.as_ref().map(Transactions::id))
            .with_acks(ALL_REPLICAS)
            .with_timeout_ms(CALL_TIMEOUT.as_millis() as i32)
            .with_topic_data(by_topic.into_iter().map(of_topic).collect())
    }

    /// Takes the reply to the oldest flight. A batch that it does not vouch for has failed.
    fn land(&mut self) {
        let Some((id, batches)) = self.flights.pop_front() else { return };
        let silence = || Trouble::Away("the broker's reply leaves a partition out".to_owned());
        let codes = self.lines.get_mut(&id).ok_or_else(silence).and_then(|line| {
            line.with(|connection| {
                let answers = connection.receive::<ProduceRequest>()?.produced()?.into_iter();
                Ok(BTreeMap::from_iter(answers.map(|of| (Partition::new(of.topic, of.partition), of.code))))
            })
        });
        self.has_strays |= codes.is_err();
        for batch in batches {
            let code = codes
                .as_ref()
                .map_err(Trouble::clone)
                .and_then(|codes| codes.get(&batch.partition).ok_or_else(silence));
            match code.and_then(|&code| Trouble::check(code)) {
                Ok(()) | Err(Trouble::Refused(Code::DuplicateSequenceNumber)) => {}
                Err(trouble) => self.failed.push((batch, trouble)),
            }
        }
    }

    fn land_all(&mut self) {
        (0..self.flights.len()).for_each(|_| self.land());
    }

    /// Sends what has failed again, until nothing has. `writer` is that of a topic that is out of the map.
    fn mend(&mut self, writer: &str) -> Result<()> {
        let began = Instant::now();
        while !self.failed.is_empty() {
            self.land_all();
            let is_final = |(_, trouble): &&(Sealed, Trouble)| !trouble.may_pass() || began.elapsed() > PATIENCE;
            if let Some((Sealed { partition: Partition { topic, .. }, largest, .. }, trouble)) =
                self.failed.iter().find(is_final)
            {
                let writer = self.topics.get(&**topic).map_or(writer, |topic| &topic.writer);
                let largest = Largest { topic, key: &quoted(largest.1.as_deref()), size: largest.0 };
                let refused = if let Trouble::Refused(code) = trouble {
                    largest.refused(self.cluster(), writer, *code)
                } else {
                    None
                };
                return Err(
                    refused.unwrap_or_else(|| trouble.fault(self.cluster(), &format!("write to topic `{topic}`")))
                );
            }
            std::thread::sleep(BACKOFF);
            let batches = self.failed.drain(..).map(|(batch, _)| batch).collect();
            self.dispatch(batches, BACKOFF);
            self.land_all();
        }
        Ok(())
    }

    /// Waits until the brokers have all that was sent.
    pub fn drain(&mut self) -> Result<()> {
        self.join(&[], 0)?;
        let (mut topics, mut batches) = (std::mem::take(&mut self.topics), Vec::new());
        for topic in topics.values_mut() {
            topic.turn += 1;
            for lane in topic.lanes.iter_mut().filter(|lane| lane.batch.count() > 0) {
                batches.push(self.seal(lane)?);
                lane.batch = BatchBuilder::default();
            }
        }
        self.topics = topics;
        self.launch(batches, "")?;
        self.land_all();
        self.mend("")
    }

    pub fn send_offsets(&mut self, offsets: &[(Partition, i64)], member: &Membership) -> Result<()> {
        let Some(transactions) = self.transactions.as_mut().filter(|_| !offsets.is_empty()) else { return Ok(()) };
        let added = transactions.add_offsets(&mut self.brokers, offsets, member);
        self.has_strays |= matches!(added, Err(Trouble::Away(_)));
        self.check("add offsets to a transaction", added)
    }

    pub fn commit(&mut self) -> Result<()> {
        self.drain()?;
        let committed =
            self.transactions.as_mut().map_or(Ok(()), |transactions| transactions.commit(&mut self.brokers));
        self.has_strays &= committed.is_err();
        self.check("commit a transaction", committed)
    }

    /// A batch that arrives after an abort would open a transaction that nobody ends. So where one
    /// still could, the abort is left to the next producer of this id, whose new epoch shuts it out.
    pub fn abandon(self) {
        self.transactions
            .filter(|_| !self.has_strays && self.flights.is_empty())
            .into_iter()
            .for_each(Transactions::abort);
    }
}
