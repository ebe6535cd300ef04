//! Writes records, in transactions or without, and never lets one go missing unnoticed.
//!
//! `unsafe` is needed because the safe wrapper looks the topic up and allocates for each record,
//! and takes only header names that are UTF-8. After any fault the producer is to be dropped: a
//! new one with the same transactional id settles whatever was left open.

use std::collections::{BTreeMap, HashMap};
use std::ffi::CString;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer as _, ProducerContext};
use rdkafka::{ClientContext, Message, TopicPartitionList, bindings as rd};

use super::{Cluster, Listener};
use crate::batch::{Chunk, Record, Timestamp, headers};
use crate::fault::{Fault, Result, quoted};

/// A transaction begins only when its records are ready, so this bounds the broker's work alone.
const TRANSACTION_TIMEOUT: Duration = Duration::from_secs(30);
const CALL_TIMEOUT: Duration = Duration::from_secs(8);

const BATCH_SIZE: usize = 512 << 10;

/// By cluster: a smaller batch size, learnt from a topic that refused a batch of small records.
static BATCH_SIZES: Mutex<BTreeMap<String, usize>> = Mutex::new(BTreeMap::new());

/// Where records go, and who wrote them.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub topic: &'a str,
    /// `None` partitions by key, as Java's client does.
    pub partition: Option<i32>,
    /// Names the writer in an error, such as "step `counts`".
    pub writer: &'a str,
}

pub struct Producer {
    topics: HashMap<String, Topic>,
    inner: Arc<BaseProducer<Reports>>,
    cluster: Cluster,
}

struct Topic {
    handle: NonNull<rd::rd_kafka_topic_t>,
    writer: String,
}

// SAFETY: librdkafka's topic handles are thread-safe.
unsafe impl Send for Topic {}

impl Drop for Topic {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and `Producer` drops its topics before its client.
        unsafe { rd::rd_kafka_topic_destroy(self.handle.as_ptr()) }
    }
}

#[derive(Default)]
struct Reports {
    listener: Listener,
    failure: Mutex<Option<Failure>>,
}

struct Failure {
    error: KafkaError,
    topic: String,
    key: String,
    size: usize,
}

impl ClientContext for Reports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.listener.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.listener.error(error, reason);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        let Err((error, message)) = result else { return };
        let size = message.key().map_or(0, <[u8]>::len) + message.payload().map_or(0, <[u8]>::len);
        let mut failure = self.failure.lock();
        // A whole batch fails together; its largest record is the one to name.
        if failure.as_ref().is_none_or(|first| first.error == *error && first.size < size) {
            *failure = Some(Failure {
                error: error.clone(),
                topic: message.topic().to_owned(),
                key: quoted(message.key()),
                size,
            });
        }
    }
}

impl Producer {
    /// With a transactional id, fences every earlier producer of that id and ends its transaction.
    pub fn new(cluster: &Cluster, transactional_id: Option<&str>) -> Result<Self> {
        let timeout = TRANSACTION_TIMEOUT.as_millis().to_string();
        let batch_size = BATCH_SIZES.lock().get(&cluster.brokers).unwrap_or(&BATCH_SIZE).to_string();
        let mut defaults = vec![
            ("partitioner", "murmur2_random"),
            ("compression.type", "lz4"),
            ("linger.ms", "5"),
            ("batch.size", &batch_size),
            ("queue.buffering.max.messages", "50000"),
            ("queue.buffering.max.kbytes", "32768"),
            ("retry.backoff.ms", "10"),
        ];
        let mut fixed = vec![("enable.idempotence", "true"), ("delivery.report.only.error", "true")];
        match transactional_id {
            Some(id) => {
                defaults.push(("transaction.timeout.ms", &timeout));
                fixed.push(("transactional.id", id));
            }
            None => defaults.push(("message.timeout.ms", &timeout)),
        }
        let inner = Arc::new(cluster.client(&defaults, &fixed, Reports::default())?);
        let producer = Self { topics: HashMap::new(), inner, cluster: cluster.clone() };
        if transactional_id.is_some() {
            // With a broker already known, the search for the coordinator skips a 500 ms back-off.
            let client = producer.inner.client();
            client
                .fetch_cluster_id(super::PATIENCE)
                .ok_or_else(|| producer.fault("connect", &KafkaError::MetadataFetch(Code::AllBrokersDown)))?;
            producer
                .inner
                .init_transactions(CALL_TIMEOUT)
                .map_err(|error| producer.fault("start transactions", &error))?;
        }
        Ok(producer)
    }

    pub fn begin(&mut self) -> Result<()> {
        self.inner.begin_transaction().map_err(|error| self.fault("begin a transaction", &error))
    }

    /// Sends a chunk. A window's bounds, and the batch time if given, become headers.
    pub fn send_chunk(&mut self, target: Target<'_>, chunk: &Chunk, batch: Option<Timestamp>) -> Result<()> {
        let topic = self.topic(target)?;
        let window = chunk.window();
        let times = [
            ("weir.window.start", window.map(|w| w.start)),
            ("weir.window.end", window.map(|w| w.end)),
            ("weir.batch.time", batch),
        ];
        let times: Vec<_> =
            times.into_iter().filter_map(|(name, time)| Some((name.as_bytes(), time?.to_string()))).collect();
        if times.is_empty() {
            return chunk.records().try_for_each(|record| self.produce(topic, target, record));
        }
        let mut packed = Vec::new();
        chunk.records().try_for_each(|record| {
            packed.clear();
            // Times that an earlier pipeline added would be taken for this one's.
            let kept = headers::iter(record.headers).filter(|(name, _)| times.iter().all(|(own, _)| own != name));
            let added = times.iter().map(|(name, time)| (*name, Some(time.as_bytes())));
            kept.chain(added).for_each(|(name, value)| headers::push(&mut packed, name, value));
            self.produce(topic, target, Record { headers: &packed, ..record })
        })
    }

    /// Waits for a topic to exist. Asking makes it, on a broker that is set to.
    pub fn await_topic(&self, topic: &str) -> Result<()> {
        let asked = Instant::now();
        loop {
            let doing = format!("look up topic `{topic}`");
            let metadata = self
                .inner
                .client()
                .fetch_metadata(Some(topic), super::PATIENCE)
                .map_err(|error| self.fault(&doing, &error))?;
            match metadata.topics().first().and_then(|topic| topic.error()).map(Code::from) {
                None => return Ok(()),
                Some(Code::UnknownTopicOrPartition | Code::LeaderNotAvailable)
                    if asked.elapsed() < super::PATIENCE / 2 =>
                {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Some(Code::UnknownTopicOrPartition) => return Err(self.cluster.missing_topic(topic)),
                Some(code) => return Err(self.fault(&doing, &KafkaError::MetadataFetch(code))),
            }
        }
    }

    /// Sends one record. A timestamp of 0 stands for now.
    pub fn send(&mut self, target: Target<'_>, record: Record<'_>) -> Result<()> {
        let topic = self.topic(target)?;
        self.produce(topic, target, record)
    }

    fn topic(&mut self, target: Target<'_>) -> Result<NonNull<rd::rd_kafka_topic_t>> {
        if let Some(topic) = self.topics.get_mut(target.topic) {
            if topic.writer != target.writer {
                target.writer.clone_into(&mut topic.writer);
            }
            return Ok(topic.handle);
        }
        let invalid = || Fault::stop(format!("`{}` is not a valid topic name", target.topic));
        let name = CString::new(target.topic).map_err(|_| invalid())?;
        // SAFETY: the client is live, and the name is a C string.
        let handle =
            unsafe { rd::rd_kafka_topic_new(self.inner.client().native_ptr(), name.as_ptr(), ptr::null_mut()) };
        let handle = NonNull::new(handle).ok_or_else(invalid)?;
        self.topics.insert(target.topic.to_owned(), Topic { handle, writer: target.writer.to_owned() });
        // Unasked, librdkafka may take up to a second to look for a new topic's leaders.
        self.await_topic(target.topic)?;
        Ok(handle)
    }

    fn produce(&self, topic: NonNull<rd::rd_kafka_topic_t>, target: Target<'_>, record: Record<'_>) -> Result<()> {
        let mut full_since = None;
        loop {
            match self.try_produce(topic, target.partition.unwrap_or(-1), record) {
                Code::NoError => return Ok(()),
                Code::QueueFull if full_since.get_or_insert_with(Instant::now).elapsed() < TRANSACTION_TIMEOUT => {
                    self.inner.poll(Duration::from_millis(1));
                    self.check_reports()?;
                }
                Code::MessageSizeTooLarge => {
                    return Err(too_large(target.writer, target.topic, &quoted(record.key), record.size()));
                }
                code => {
                    self.inner.poll(Duration::ZERO);
                    self.check_reports()?;
                    return Err(
                        self.fault(&format!("write to topic `{}`", target.topic), &KafkaError::MessageProduction(code))
                    );
                }
            }
        }
    }

    fn try_produce(&self, topic: NonNull<rd::rd_kafka_topic_t>, partition: i32, record: Record<'_>) -> Code {
        use rd::rd_kafka_vtype_t as Arg;
        let parts = |cell: Option<&[u8]>| {
            cell.map_or((ptr::null(), 0), |cell| (cell.as_ptr().cast::<std::ffi::c_void>(), cell.len()))
        };
        let ((key, key_len), (value, value_len)) = (parts(record.key), parts(record.value));
        // SAFETY: each tag is followed by the types that rdkafka.h gives for it. librdkafka copies
        // the key, value and headers' bytes, and owns the header list only if the call succeeds.
        unsafe {
            let list = if record.headers.is_empty() { ptr::null_mut() } else { rd::rd_kafka_headers_new(4) };
            for (name, value) in headers::iter(record.headers) {
                let (value, len) = parts(value);
                rd::rd_kafka_header_add(list, name.as_ptr().cast(), name.len() as isize, value, len as isize);
            }
            let code = Code::from(rd::rd_kafka_producev(
                self.inner.client().native_ptr(),
                Arg::RD_KAFKA_VTYPE_RKT,
                topic.as_ptr(),
                Arg::RD_KAFKA_VTYPE_PARTITION,
                partition,
                Arg::RD_KAFKA_VTYPE_MSGFLAGS,
                rd::RD_KAFKA_MSG_F_COPY,
                Arg::RD_KAFKA_VTYPE_VALUE,
                value,
                value_len,
                Arg::RD_KAFKA_VTYPE_KEY,
                key,
                key_len,
                Arg::RD_KAFKA_VTYPE_TIMESTAMP,
                record.timestamp,
                Arg::RD_KAFKA_VTYPE_HEADERS,
                list,
                Arg::RD_KAFKA_VTYPE_END,
            ));
            if code != Code::NoError && !list.is_null() {
                rd::rd_kafka_headers_destroy(list);
            }
            code
        }
    }

    /// Waits until the broker has all that was sent. The wrapper's own flush polls in steps of
    /// 100 ms, which would make every commit that slow.
    pub fn drain(&mut self) -> Result<()> {
        let started = Instant::now();
        // SAFETY: the client is live. While it waits, the call also sends without lingering.
        while Code::from(unsafe { rd::rd_kafka_flush(self.inner.client().native_ptr(), 1) }) != Code::NoError {
            self.inner.poll(Duration::ZERO);
            self.check_reports()?;
            if started.elapsed() > 2 * CALL_TIMEOUT {
                return Err(self.fault("deliver records", &KafkaError::Flush(Code::OperationTimedOut)));
            }
        }
        self.check_reports()
    }

    /// Adds a group's offsets to the transaction. This is where a past member is fenced.
    pub fn send_offsets(&mut self, offsets: TopicPartitionList, group: Arc<ConsumerGroupMetadata>) -> Result<()> {
        // The call ignores its time limit while the group's coordinator is down.
        let inner = self.inner.clone();
        let sent =
            super::within(2 * CALL_TIMEOUT, move || inner.send_offsets_to_transaction(&offsets, &group, CALL_TIMEOUT));
        let sent = sent.unwrap_or(Err(KafkaError::ConsumerCommit(Code::OperationTimedOut)));
        sent.map_err(|error| self.fault("add offsets to a transaction", &error))
    }

    /// After a fault the outcome is unknown, and must be read back.
    pub fn commit(&mut self) -> Result<()> {
        self.drain()?;
        self.inner.commit_transaction(CALL_TIMEOUT).map_err(|error| self.fault("commit a transaction", &error))
    }

    /// Tries to end an open transaction now, so that readers need not wait for its time-out.
    pub fn abandon(self) {
        for _ in 0..20 {
            (0..100).for_each(|_| self.inner.poll(Duration::ZERO));
            match self.inner.abort_transaction(Duration::from_millis(50)) {
                Err(KafkaError::Transaction(error)) if error.code() == Code::OperationTimedOut => {}
                _ => break,
            }
        }
    }

    fn check_reports(&self) -> Result<()> {
        let Some(Failure { error, topic, key, size }) = self.inner.context().failure.lock().take() else {
            return Ok(());
        };
        let writer = self.topics.get(&topic).map_or("a step", |topic| &topic.writer);
        Err(match error.rdkafka_error_code() {
            Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge) => {
                let mut sizes = BATCH_SIZES.lock();
                let batch = sizes.entry(self.cluster.brokers.clone()).or_insert(BATCH_SIZE);
                if *batch <= size {
                    return Err(too_large(writer, &topic, &key, size));
                }
                *batch /= 8;
                Fault::retry(format!("topic `{topic}` refuses a batch of records for its size; sending smaller ones"))
            }
            Some(code @ (Code::InvalidRecord | Code::InvalidTimestamp)) => {
                Fault::stop(format!("{writer}: topic `{topic}` refuses a record near key {key}: {code}"))
                    .help("a compacted topic needs keys, and `message.timestamp.*` limits a topic's timestamps")
            }
            _ => self.fault(&format!("write to topic `{topic}`"), &error),
        })
    }

    fn fault(&self, doing: &str, error: &KafkaError) -> Fault {
        (0..200).for_each(|_| self.inner.poll(Duration::ZERO));
        self.cluster.fault(doing, error, &self.inner.context().listener)
    }
}

fn too_large(writer: &str, topic: &str, key: &str, size: usize) -> Fault {
    Fault::stop(format!("{writer}: the record with key {key} is {size} bytes, too large for topic `{topic}`"))
        .help("make it smaller, or raise both the topic's `max.message.bytes` and `message.max.bytes` in `properties`")
}
