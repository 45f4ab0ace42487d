//! Reads chosen partitions from chosen offsets, as runs. It belongs to no group.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::TopicPartitionList;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode;

use super::client::{self, Reporter};
use super::ffi::{Message, Queue};
use crate::config::{Kafka, Topic};
use crate::model::{Offset, Partition, Records, Run};
use crate::problem::{Problem, Result};

/// More are no faster, and make runs so large that the allocator wastes memory between them.
const BATCH_MESSAGES: usize = 256;
/// A run is the unit in which memory is counted and freed.
const RUN_BYTES: usize = 256 << 10;
/// What librdkafka holds for each message beside its bytes.
const MESSAGE_OVERHEAD: usize = 512;

pub enum Read {
    Run(Run),
    /// This offset is not in the partition's log. The partition is no longer read.
    OutOfRange(Offset),
    /// The partition is no longer read, because librdkafka might skip what it could not deliver.
    Failed,
}

/// About how much a reader holds ahead of its caller, from how many brokers.
#[derive(Clone, Copy)]
pub struct Prefetch {
    pub bytes: usize,
    pub brokers: usize,
}

pub struct Reader {
    consumer: Arc<BaseConsumer<Reporter>>,
    pub(super) queue: Arc<Queue>,
    /// The next offset of each partition that is being read.
    positions: BTreeMap<Topic, BTreeMap<Partition, Offset>>,
    headers: Vec<u8>,
}

impl Reader {
    pub fn new(kafka: &Kafka, Prefetch { bytes: prefetch, brokers }: Prefetch) -> Result<Self> {
        // Every broker may have a response on its way. It is unpacked whole, to many times its size on the wire.
        let fetch = (prefetch / 32 / brokers.max(2)).clamp(64 << 10, 8 << 20).to_string();
        let (kibibytes, messages) = ((prefetch / 4 / 1024).to_string(), (prefetch / 4 / MESSAGE_OVERHEAD).to_string());
        let mut config = client::consumer_config(
            kafka,
            &[
                ("fetch.max.bytes", &fetch),
                ("max.partition.fetch.bytes", &fetch),
                ("queued.max.messages.kbytes", &kibibytes),
                ("queued.min.messages", &messages),
                // The default of a second starves a fast consumer.
                ("fetch.queue.backoff.ms", "2"),
                // A partition that is added waits for the fetch in flight.
                ("fetch.wait.max.ms", "100"),
                ("fetch.error.backoff.ms", "100"),
            ],
        );
        config.set("enable.partition.eof", "true");
        let consumer: Arc<BaseConsumer<_>> = Arc::new(client::create(&config, Reporter::default())?);
        Ok(Self {
            queue: Arc::new(Queue::new(consumer.clone())),
            consumer,
            positions: BTreeMap::new(),
            headers: Vec::new(),
        })
    }

    /// What was fetched before is never delivered afterwards: librdkafka drops it by its version.
    pub fn start(&mut self, topic: &Topic, partition: Partition, offset: Offset) -> Result<()> {
        self.stop(topic, partition)?;
        let mut list = TopicPartitionList::new();
        self.queue.attach(topic, partition);
        let started = list.add_partition_offset(topic, partition.0, rdkafka::Offset::Offset(offset.0));
        started.and_then(|()| self.consumer.incremental_assign(&list)).map_err(failed)?;
        // An earlier stop takes effect late, and detaches the queue. It has done so by now, because
        // librdkafka's main thread serves its requests in order.
        self.queue.attach(topic, partition);
        self.positions.entry(topic.clone()).or_default().insert(partition, offset);
        Ok(())
    }

    pub fn stop(&mut self, topic: &str, partition: Partition) -> Result<()> {
        if self.positions.get_mut(topic).and_then(|partitions| partitions.remove(&partition)).is_none() {
            return Ok(());
        }
        let mut list = TopicPartitionList::new();
        list.add_partition(topic, partition.0);
        self.consumer.incremental_unassign(&list).map_err(failed)
    }

    /// What has come, waiting up to `wait` for the first of it. Each run starts where the last of its partition ended.
    pub fn read(&mut self, wait: Duration) -> Result<Vec<(Topic, Partition, Read)>> {
        let (queue, mut reads) = (self.queue.clone(), Vec::new());
        let mut batch = Vec::with_capacity(BATCH_MESSAGES);
        queue.take(&mut batch, wait);
        let received = Instant::now();
        for mut messages in batch.chunk_by(Message::runs_with) {
            let (topic, partition) = (messages[0].topic(), messages[0].partition());
            let known =
                self.positions.get_key_value(topic).and_then(|(topic, at)| Some((topic.clone(), *at.get(&partition)?)));
            let Some((topic, mut position)) = known else { continue };
            match messages[0].error() {
                None => messages = &messages[messages.partition_point(|message| message.offset() < position)..],
                // Past the last record there may be transaction markers and aborted records.
                Some(RDKafkaErrorCode::PartitionEOF) if messages[0].offset() > position => {}
                Some(RDKafkaErrorCode::PartitionEOF) => continue,
                Some(error) => {
                    // Unlike records, an error can outlive a restart, so one about another offset is tried again.
                    let out_of_range =
                        matches!(error, RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::LogTruncation)
                            && messages[0].offset() == position;
                    if !out_of_range {
                        self.consumer
                            .context()
                            .report(&format!("cannot read partition {partition} of {topic}: {error}"));
                    }
                    self.stop(&topic, partition)?;
                    reads.push((
                        topic,
                        partition,
                        if out_of_range { Read::OutOfRange(position) } else { Read::Failed },
                    ));
                    continue;
                }
            }
            while !messages.is_empty() {
                let run = self.copy(&mut messages, position, received);
                position = run.to;
                reads.push((topic.clone(), partition, Read::Run(run)));
            }
            self.positions.entry(topic).or_default().insert(partition, position);
        }
        // Serves the callbacks.
        (0..if batch.is_empty() { 20 } else { 1 }).for_each(|_| drop(self.consumer.poll(Duration::ZERO)));
        Ok(reads)
    }

    /// Takes one run off the front of `messages`.
    fn copy(&mut self, messages: &mut &[Message<'_>], from: Offset, received: Instant) -> Run {
        let (partition, mut count, mut bytes) = (messages[0].partition(), 0, 0);
        if messages[0].error().is_some() {
            return Run::new(partition, from..std::mem::take(messages)[0].offset(), Records::default(), received);
        }
        while count < messages.len() && bytes < RUN_BYTES {
            (count, bytes) = (count + 1, bytes + messages[count].size());
        }
        let (taken, rest) = messages.split_at(count);
        let mut records = Records::with_capacity(count, bytes);
        for (index, message) in taken.iter().enumerate() {
            records.push(&message.record(taken.get(index + 1), &mut self.headers));
        }
        *messages = rest;
        Run::new(partition, from..taken[count - 1].offset().next(), records, received)
    }
}

fn failed(error: rdkafka::error::KafkaError) -> Problem {
    Problem::runtime("the Kafka client failed").cause(error)
}
