//! The gateway's side of Kafka: it sends records, and knows when it should not.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use tokio::sync::watch;

use super::reply::{Refusal, Token};
use super::resource::Resource;
use super::shape::Layout;
use crate::config::{Kafka, Secret, Start, Topic};
use crate::kafka::{Cluster, Ends, Mark, Outgoing, Producer};
use crate::model::{Offset, Partition};
use crate::problem::{Problem, Result};
use crate::telemetry::events;
use crate::telemetry::logs::Throttle;

const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// Requests that are sending at one time.
const BUSY_FROM: usize = 24;
/// Acknowledgements come in waves, and the lull after one is not the end of the load.
const BUSY_FOR: Duration = Duration::from_millis(100);
/// One partition without a leader fails every survey, and must not hold up the others for good.
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(15);
const SURVEY_EVERY: Duration = Duration::from_millis(500);

const NOT_IN_THE_LOG: &str = "the workers' offsets are not in the topic's log, and need `pgflush offsets reset`";

pub struct Log {
    kafka: Kafka,
    state: Mutex<State>,
    survey: watch::Sender<Survey>,
}

/// Every request that is sending holds a reference, so the count tells how busy the gateway is.
struct Producers {
    /// Sends at once, since someone waits for each record.
    prompt: Producer,
    /// Lingers, since a request to Kafka for each record would take most of the CPU.
    thrifty: Producer,
}

/// One request's way to Kafka. Its records go out in the order of the calls.
pub struct Sender<'a> {
    log: &'a Log,
    producers: Arc<Producers>,
    is_busy: bool,
}

struct State {
    producers: Arc<Producers>,
    busy_until: Instant,
    layout: Layout,
    /// A record for each of these was not delivered, and Kafka has answered no survey since. With the time.
    unreachable: BTreeMap<Partition, Instant>,
}

#[derive(Default)]
struct Survey {
    began: Option<Instant>,
    ends: Ends,
    /// Why the workers can take no more for now.
    obstacle: Option<String>,
}

pub async fn layout(cluster: &Cluster, topic: &Topic) -> Result<Layout> {
    Ok(Layout { partitions: cluster.partitions(topic).await?.len(), topic_id: cluster.topic_id(topic).await? })
}

impl Producers {
    fn new(kafka: &Kafka) -> Result<Arc<Self>> {
        let lingering = |millis: &str| {
            let mut kafka = kafka.clone();
            if !kafka.properties.contains_key("queue.buffering.max.ms") {
                kafka.properties.entry("linger.ms".into()).or_insert(Secret(millis.into()));
            }
            Producer::new(&kafka, DELIVERY_TIMEOUT)
        };
        Ok(Arc::new(Self { prompt: lingering("0")?, thrifty: lingering("5")? }))
    }
}

impl Log {
    pub fn new(kafka: &Kafka, layout: Layout) -> Result<Self> {
        let state = State {
            producers: Producers::new(kafka)?,
            busy_until: Instant::now(),
            layout,
            unreachable: BTreeMap::new(),
        };
        Ok(Self { kafka: kafka.clone(), state: Mutex::new(state), survey: watch::Sender::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }

    pub fn layout(&self) -> Layout {
        self.state().layout.clone()
    }

    pub fn obstacle(&self, partitions: impl IntoIterator<Item = Partition>) -> Option<Refusal> {
        let state = self.state();
        let mut failures = partitions.into_iter().filter_map(|partition| state.unreachable.get(&partition));
        if failures.any(|failed| failed.elapsed() < TRY_AGAIN_AFTER) {
            return Some(Refusal::unavailable("Kafka cannot be reached; nothing was written"));
        }
        self.survey.borrow().obstacle.as_ref().map(|why| Refusal::unavailable(format!("{why}; nothing was written")))
    }

    pub fn sender(&self, records: usize) -> Sender<'_> {
        let (mut state, now) = (self.state(), Instant::now());
        if Arc::strong_count(&state.producers) > BUSY_FROM {
            state.busy_until = now + BUSY_FOR;
        }
        Sender { log: self, producers: state.producers.clone(), is_busy: now < state.busy_until || records > BUSY_FROM }
    }

    /// Ends if a survey that began after this call finds no record at the token's place.
    pub async fn until_disproved(&self, token: Token) {
        let asked = Some(Instant::now());
        let lacks = |survey: &Survey| {
            survey.began > asked && survey.ends.get(&token.partition).is_none_or(|end| *end <= token.offset)
        };
        self.survey.subscribe().wait_for(lacks).await.ok();
    }
}

impl Sender<'_> {
    /// Queues the record at once. `flushed` is its partition's stored offset.
    pub fn send<'a>(
        &'a self,
        record: Outgoing<'_>,
        flushed: Option<Offset>,
    ) -> impl Future<Output = Result<Token, Refusal>> + use<'a> {
        let Producers { prompt, thrifty } = &*self.producers;
        let (log, delivery, partition) =
            (self.log, if self.is_busy { thrifty } else { prompt }.send(record), record.partition);
        async move {
            match delivery.await {
                Ok((_, offset)) if Some(offset) < flushed => {
                    Err(Refusal::unavailable(format!("{NOT_IN_THE_LOG}; the write may or may not land")))
                }
                Ok((partition, offset)) => Ok(Token { partition, offset }),
                Err(error) if error.is_too_large() => {
                    Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, "the record is over Kafka's message.max.bytes"))
                }
                Err(error) => {
                    log.state().unreachable.extend(partition.zip(Some(Instant::now())));
                    Err(Refusal::unavailable(format!(
                        "Kafka did not acknowledge the write, which may or may not land: {error}"
                    )))
                }
            }
        }
    }
}

/// Surveys once, and then goes on in the background.
pub async fn start(resource: Arc<Resource>) -> Result<()> {
    let complaints = Throttle::default();
    survey(&resource, &complaints).await?;
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(SURVEY_EVERY).await;
            if let Err(problem) = survey(&resource, &complaints).await {
                events::hindered(&problem, &complaints);
            }
        }
    });
    Ok(())
}

async fn survey(resource: &Resource, complaints: &Throttle) -> Result<()> {
    let Resource { log, context, topic, feed, .. } = resource;
    let (began, before) = (Instant::now(), feed.flushed().next.clone());
    let layout = layout(&context.cluster, topic).await?;
    let partitions = Vec::from_iter((0..layout.partitions as i32).map(Partition));
    let ends = context.cluster.offsets(topic, &partitions, Mark::Latest).await?;

    let mut starts = feed.flushed().next.clone();
    let unread = Vec::from_iter(partitions.iter().copied().filter(|partition| !starts.contains_key(partition)));
    if !unread.is_empty() {
        starts.extend(context.cluster.offsets(topic, &unread, Mark::Earliest).await?);
    }
    let lag = ends.iter().map(|(partition, end)| starts[partition].lag_behind(*end)).sum::<u64>();
    let is_recreated =
        layout.topic_id.as_ref().is_some_and(|id| feed.flushed().topic_ids.iter().any(|stored| stored != id));
    // The gateway would take such offsets for those of records that are flushed.
    let obstacle = if is_recreated || ends.iter().any(|(partition, end)| before.get(partition) > Some(end)) {
        Some(NOT_IN_THE_LOG.to_owned())
    } else if unread == partitions && context.settings.kafka.start != Start::Earliest {
        Some("no worker has started yet, and by kafka.start the first may pass over what is written now".to_owned())
    } else {
        (lag > context.config.max_lag).then(|| format!("the workers are {lag} records behind, past gateway.max_lag"))
    };
    if let Some(why) = &obstacle {
        events::hindered(&Problem::runtime(format!("writes to {} are refused", resource.name)).cause(why), complaints);
    }
    log.survey.send_replace(Survey { began: Some(began), ends, obstacle });

    if log.layout().topic_id.zip(layout.topic_id.as_ref()).is_some_and(|(old, new)| old != *new) {
        resource.unflushed.clear();
    }
    log.state().layout = layout;
    if !log.state().unreachable.is_empty() {
        // The fault may be the client's own, and last.
        let fresh = Producers::new(&log.kafka)?;
        let old = std::mem::replace(&mut log.state().producers, fresh);
        log.state().unreachable.clear();
        tokio::task::spawn_blocking(|| drop(old));
    }
    Ok(())
}
