//! Questions to the cluster. It joins no group and changes nothing, but for `create_topic`.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI32, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rdkafka::TopicPartitionList;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode};

use super::client::{self, Reporter};
use super::{ffi, member};
use crate::config::{Kafka, Settings, Topic};
use crate::model::{Offset, Partition};
use crate::problem::{Problem, Result, nearest};

const TIMEOUT: Duration = Duration::from_secs(5);

pub type Ends = BTreeMap<Partition, Offset>;

/// A place in a partition's log.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    Earliest,
    /// The end of what is committed: records of open transactions do not count.
    Latest,
    /// The first record at or after these milliseconds since 1970, or else the end.
    Time(i64),
}

#[derive(Clone)]
pub struct Cluster {
    kafka: Arc<Kafka>,
    isolation: &'static str,
    /// Made afresh after a failure: an idle client does not always find its way back to brokers that were all down.
    client: Arc<Mutex<Option<Arc<Client>>>>,
}

struct Client {
    consumer: BaseConsumer<Reporter>,
    /// One that has answered lately, or -1.
    broker: AtomicI32,
}

impl Cluster {
    pub fn new(kafka: &Kafka) -> Result<Self> {
        Self::with_isolation(kafka, "read_committed")
    }

    /// One whose `Mark::Latest` follows every record, whatever transactions are open.
    pub fn for_producers(kafka: &Kafka) -> Result<Self> {
        Self::with_isolation(kafka, "read_uncommitted")
    }

    fn with_isolation(kafka: &Kafka, isolation: &'static str) -> Result<Self> {
        // The member's properties are checked here too, so that every command finds a wrong one.
        client::member_config(kafka).create_native_config().map_err(client::refused)?;
        let cluster = Self { kafka: Arc::new(kafka.clone()), isolation, client: Arc::default() };
        cluster.client()?;
        Ok(cluster)
    }

    fn slot(&self) -> MutexGuard<'_, Option<Arc<Client>>> {
        self.client.lock().expect("a panic ends the process")
    }

    fn client(&self) -> Result<Arc<Client>> {
        let mut slot = self.slot();
        if let Some(client) = &*slot {
            return Ok(client.clone());
        }
        let mut config = client::consumer_config(&self.kafka, &[]);
        let consumer = client::create(config.set("isolation.level", self.isolation), Reporter::quiet())?;
        Ok(slot.insert(Arc::new(Client { consumer, broker: AtomicI32::new(-1) })).clone())
    }

    /// librdkafka's questions block, and so does closing a client.
    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Client) -> KafkaResult<T> + Send + 'static,
    ) -> Result<T> {
        let (cluster, client) = (self.clone(), self.client()?);
        let asked = tokio::task::spawn_blocking(move || {
            let answer = question(&client);
            // Serves the callbacks, which say why it failed.
            (0..if answer.is_ok() { 2 } else { 100 }).for_each(|_| drop(client.consumer.poll(Duration::ZERO)));
            answer.map_err(|error| {
                cluster.slot().take_if(|current| Arc::ptr_eq(current, &client));
                cluster.explain(&error, client.consumer.context().last())
            })
        });
        asked.await.map_err(|_| Problem::runtime("stopped while asking Kafka"))?
    }

    /// `None` if there is no such topic.
    pub async fn find(&self, topic: &str) -> Result<Option<Vec<Partition>>> {
        let name = topic.to_owned();
        let found = self.ask(move |client| {
            let metadata = client.consumer.fetch_metadata(Some(&name), TIMEOUT)?;
            let topic = metadata.topics().first();
            let partitions =
                topic.iter().flat_map(|topic| topic.partitions()).map(|partition| Partition(partition.id()));
            Ok((topic.and_then(|topic| topic.error()).map(RDKafkaErrorCode::from), partitions.collect::<Vec<_>>()))
        });
        match found.await? {
            (Some(RDKafkaErrorCode::UnknownTopicOrPartition | RDKafkaErrorCode::UnknownTopic), _) => Ok(None),
            (Some(RDKafkaErrorCode::TopicAuthorizationFailed), _) => {
                Err(Problem::setup(format!("Kafka denies access to the topic {topic}"))
                    .fix("grant this client an ACL for it"))
            }
            (error, partitions) if partitions.is_empty() => {
                let why = error.map_or("it has no partitions yet".into(), |error| error.to_string());
                Err(Problem::runtime(format!("the topic {topic} is not available")).cause(why))
            }
            (_, mut partitions) => {
                partitions.sort();
                Ok(Some(partitions))
            }
        }
    }

    pub async fn partitions(&self, topic: &str) -> Result<Vec<Partition>> {
        if let Some(partitions) = self.find(topic).await? {
            return Ok(partitions);
        }
        let fix = match nearest(topic, self.topics().await?.iter().map(String::as_str).filter(|other| *other != topic))
        {
            Some(near) => format!("did you mean {near}? Otherwise create the topic"),
            None => {
                format!("create it: kafka-topics.sh --bootstrap-server {} --create --topic {topic}", self.kafka.brokers)
            }
        };
        Err(Problem::setup(format!("there is no topic {topic}")).fix(fix))
    }

    pub async fn topics(&self) -> Result<Vec<String>> {
        self.ask(|client| {
            let metadata = client.consumer.fetch_metadata(None, TIMEOUT)?;
            Ok(metadata
                .topics()
                .iter()
                .filter(|topic| topic.error().is_none())
                .map(|topic| topic.name().to_owned())
                .collect())
        })
        .await
    }

    /// Naming a topic keeps the answer short.
    pub async fn brokers(&self, topic: Option<Topic>) -> Result<usize> {
        self.ask(move |client| Ok(client.consumer.fetch_metadata(topic.as_deref(), TIMEOUT)?.brokers().len())).await
    }

    /// The id of each topic that has one. Brokers before 2.8 give none.
    pub async fn topic_ids(&self, topics: Vec<Topic>) -> Result<BTreeMap<Topic, String>> {
        self.ask(move |client| {
            let mut broker = client.broker.swap(-1, Ordering::Relaxed);
            if broker < 0 {
                let metadata = client.consumer.fetch_metadata(topics.first().map(|topic| &**topic), TIMEOUT)?;
                // A bootstrap connection has no id.
                let any = fastrand::choice(metadata.brokers()).map_or(0, |broker| broker.id());
                broker = if metadata.orig_broker_id() >= 0 { metadata.orig_broker_id() } else { any };
            }
            let ids = ffi::topic_ids(client.consumer.client(), broker, &topics, TIMEOUT)?;
            client.broker.store(broker, Ordering::Relaxed);
            Ok(ids)
        })
        .await
    }

    pub async fn topic_id(&self, topic: &Topic) -> Result<Option<String>> {
        Ok(self.topic_ids(vec![topic.clone()]).await?.remove(topic))
    }

    pub async fn offsets(&self, topic: &str, partitions: &[Partition], mark: Mark) -> Result<Ends> {
        let mut offsets = self.look_up(topic, partitions, mark).await?;
        if matches!(mark, Mark::Time(_)) {
            offsets = self.look_up(topic, partitions, Mark::Latest).await?.into_iter().chain(offsets).collect();
        }
        match partitions.iter().find(|partition| !offsets.contains_key(partition)) {
            Some(partition) => {
                Err(Problem::runtime(format!("Kafka gave no offset for partition {partition} of {topic}")))
            }
            None => Ok(offsets),
        }
    }

    async fn look_up(&self, topic: &str, partitions: &[Partition], mark: Mark) -> Result<Ends> {
        let at = match mark {
            Mark::Earliest => rdkafka::Offset::Beginning,
            Mark::Latest => rdkafka::Offset::End,
            Mark::Time(millis) => rdkafka::Offset::Offset(millis.max(0)),
        };
        let list = list(topic, partitions, at);
        let offsets = self.ask(move |client| client.consumer.offsets_for_times(list, TIMEOUT)).await?;
        Ok(offsets_in(&offsets).map(|(partition, offset, _)| (partition, offset)).collect())
    }

    /// The group's offsets in Kafka, each with whether a worker committed it.
    pub async fn committed(
        &self,
        topic: &str,
        partitions: &[Partition],
    ) -> Result<BTreeMap<Partition, (Offset, bool)>> {
        let list = list(topic, partitions, rdkafka::Offset::Invalid);
        let offsets = self.ask(move |client| client.consumer.committed_offsets(list, 2 * TIMEOUT)).await?;
        offsets
            .elements()
            .iter()
            .try_for_each(|element| element.error())
            .map_err(|error| self.explain(&error, None))?;
        Ok(offsets_in(&offsets).map(|(partition, offset, ours)| (partition, (offset, ours))).collect())
    }

    /// With the broker's default replication, and its default number of partitions unless one is given.
    pub async fn create_topic(&self, topic: &str, partitions: Option<i32>) -> Result<()> {
        let admin: AdminClient<Reporter> = client::create(&client::config(&self.kafka, &[]), Reporter::quiet())?;
        let new = NewTopic::new(topic, partitions.unwrap_or(-1), TopicReplication::Fixed(-1));
        let results = admin.create_topics([&new], &AdminOptions::new().request_timeout(Some(TIMEOUT))).await;
        let why = match results.map(|mut results| results.pop()) {
            Ok(Some(Err((_, code)))) if code != RDKafkaErrorCode::TopicAlreadyExists => code.to_string(),
            Ok(_) => return Ok(()),
            Err(error) => error.to_string(),
        };
        let fix = format!("kafka-topics.sh --bootstrap-server {} --create --topic {topic}", self.kafka.brokers);
        Err(Problem::runtime(format!("cannot create the topic {topic}")).cause(why).fix(fix))
    }

    fn explain(&self, error: &KafkaError, complaint: Option<String>) -> Problem {
        if error.rdkafka_error_code() == Some(RDKafkaErrorCode::GroupAuthorizationFailed) {
            let problem = Problem::setup(format!("Kafka denies access to the group {}", self.kafka.group));
            return problem.fix("grant this client Read on the group");
        }
        Problem::runtime(format!("cannot reach Kafka at {}", self.kafka.brokers))
            .cause(complaint.unwrap_or_else(|| error.to_string()))
            .fix("check that it is up, its advertised listeners, and the TLS and SASL settings in [kafka.properties]")
    }
}

/// The settings with a route for each topic that a pattern matches now.
pub async fn with_matching_topics(settings: Settings, cluster: &Cluster) -> Result<Settings> {
    let mut topics = if settings.patterns.is_empty() { Vec::new() } else { cluster.topics().await? };
    topics.sort();
    settings.with_topics(topics.iter().map(String::as_str))
}

fn list(topic: &str, partitions: &[Partition], at: rdkafka::Offset) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for partition in partitions {
        list.add_partition_offset(topic, partition.0, at).expect("the offset is not negative");
    }
    list
}

fn offsets_in(list: &TopicPartitionList) -> impl Iterator<Item = (Partition, Offset, bool)> {
    list.elements().into_iter().filter_map(|element| match (element.offset(), element.error()) {
        (rdkafka::Offset::Offset(offset), Ok(())) => {
            Some((Partition(element.partition()), Offset(offset), element.metadata() == member::SIGNATURE))
        }
        _ => None,
    })
}
