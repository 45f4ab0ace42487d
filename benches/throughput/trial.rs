//! One load: fill its topic, then time a worker and the references on it, turn by turn.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use pgflush::kafka::{Outgoing, Producer, partition_for};
use pgflush::model::Partition;
use pgflush::problem::{Problem, Result};
use pgflush::sandbox::Process;
use pgflush::telemetry::Usage;

use crate::loads::{AVRO_SCHEMA, Load, Shape};
use crate::references;
use crate::rig::{self, PATIENCE, Rig, Topic};

const BATCH: usize = 1000;
const IN_FLIGHT: usize = 100_000;

/// Records a second, unless the name says otherwise; one figure for each run.
#[derive(Default)]
pub struct Figures {
    pub rate: Vec<f64>,
    pub cpu_seconds: Vec<f64>,
    pub peak_bytes: Vec<f64>,
    pub upserts: Vec<f64>,
    pub reading: Vec<f64>,
    /// The rate of the load that it is compared with.
    pub base: Vec<f64>,
}

/// A load's topic, and what a worker must make of it.
struct Trial<'a> {
    load: &'a Load,
    topic: Topic,
    expected: [String; 2],
}

/// What a load is compared with runs between its own runs, since a machine's speed drifts.
pub async fn measure(rig: &mut Rig, load: &Load, runs: usize) -> Result<Figures> {
    let base = Load::all(false).into_iter().find(|other| Some(other.name) == load.against);
    let (trial, mut figures) = (Trial::prepare(rig, load).await?, Figures::default());
    let base = match &base {
        Some(base) => Some(Trial::prepare(rig, base).await?),
        None => None,
    };
    for _ in 0..runs {
        trial.run(rig, &mut figures).await?;
        if let Some(base) = &base {
            let mut other = Figures::default();
            base.run(rig, &mut other).await?;
            figures.base.extend(other.rate);
        } else {
            figures.upserts.push(references::array_upserts(&mut rig.sql, load).await?);
            figures.reading.push(references::reading(&trial.topic, load)?);
        }
    }
    Ok(figures)
}

impl<'a> Trial<'a> {
    async fn prepare(rig: &Rig, load: &'a Load) -> Result<Self> {
        let topic = rig.topic(load.partitions).await?;
        let letters = (0..load.open_letters).map(|number| (load.key(number), br#"{"n":"many"}"#.to_vec()));
        let (mut expected, mut rejected) = (HashMap::<u64, i64>::new(), load.open_letters);
        let records = (0..load.records).map(|number| load.record(number)).map(|made| {
            match made.n {
                Some(n) if load.shape == Shape::Counter => *expected.entry(made.key).or_default() += n,
                Some(n) => drop(expected.insert(made.key, n)),
                None => rejected += 1,
            }
            (made.key, made.value)
        });
        fill(&topic, load.partitions, letters.chain(records)).await?;
        let digest = expected.iter().map(|(key, n)| i128::from(key % 1000 + 1) * i128::from(*n)).sum::<i128>();
        Ok(Self { load, topic, expected: [format!("{}|{digest}", expected.len()), rejected.to_string()] })
    }

    async fn run(&self, rig: &mut Rig, figures: &mut Figures) -> Result<()> {
        let Self { load, topic, expected } = self;
        let registry = if load.is_avro { rig::registry(AVRO_SCHEMA).await } else { String::new() };
        let distant =
            if load.delay_ms > 0 { Some(rig.distant(Duration::from_millis(load.delay_ms)).await.0) } else { None };
        let worker = rig.worker(topic, &load.table(), load.route(), &registry, distant.as_deref()).await?;
        // From when it has its partitions, or has set aside the letters that are to lie open.
        worker.logged("partitions changed").await?;
        let (first, began, before) = reach(rig, &worker, load.open_letters, true).await?;
        let (last, ended, after) = reach(rig, &worker, load.open_letters + load.records, false).await?;
        figures.rate.push((last - first) as f64 / (ended - began).as_secs_f64());
        figures.cpu_seconds.extend(
            before.zip(after).map(|(before, after)| (after.cpu_seconds - before.cpu_seconds) / (last - first) as f64),
        );
        figures.peak_bytes.extend(after.map(|usage| usage.peak_resident_bytes as f64));
        drop(worker);
        let found = rig
            .sql
            .run("SELECT count(*), sum((id % 1000 + 1) * n) FROM t; SELECT count(*) FROM pgflush.rejects")
            .await?;
        if found != expected {
            return Err(Problem::runtime(format!("{}: the table is wrong: {found:?}, not {expected:?}", load.name)));
        }
        Ok(())
    }
}

/// Waits until so many records are flushed, and gives how many are, with the time and the worker's usage.
async fn reach(
    rig: &mut Rig,
    worker: &Process,
    records: u64,
    with_letters: bool,
) -> Result<(u64, Instant, Option<Usage>)> {
    let (began, query) = (
        Instant::now(),
        if with_letters {
            "SELECT count(*) FROM pgflush.rejects"
        } else {
            "SELECT sum(next_offset) FROM pgflush.offsets"
        },
    );
    while records > 0 && rig.sql.number(query).await? < records {
        if began.elapsed() > PATIENCE {
            return Err(worker.log().lines().fold(Problem::runtime("the worker did not catch up"), Problem::cause));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok((rig.sql.number("SELECT sum(next_offset) FROM pgflush.offsets").await?, Instant::now(), Usage::of(worker.id())))
}

/// In lz4 batches of a thousand records, as a busy producer writes them. They are gathered here, since over many
/// partitions the producer would send small ones, and the embedded broker walks every batch at every fetch.
async fn fill(topic: &Topic, partitions: i32, records: impl Iterator<Item = (u64, Vec<u8>)>) -> Result<()> {
    let mut kafka = topic.settings.kafka.clone();
    for (name, value) in [("batch.num.messages", BATCH.to_string()), ("linger.ms", "400".into())] {
        kafka.properties.insert(name.into(), pgflush::config::Secret(value));
    }
    let (producer, mut in_flight) = (Producer::new(&kafka, PATIENCE)?, VecDeque::new());
    let mut send = async |partition: Partition, batch: Vec<(Vec<u8>, Vec<u8>)>, may_stay: usize| {
        for (key, value) in &batch {
            let (partition, key, value) = (Some(partition), Some(&**key), Some(&**value));
            in_flight.push_back(producer.send(Outgoing {
                topic: &topic.name,
                partition,
                key,
                value,
                ..Outgoing::default()
            }));
        }
        for delivery in in_flight.drain(..in_flight.len().saturating_sub(may_stay)) {
            delivery.await.map_err(|error| Problem::runtime("cannot fill the topic").cause(error))?;
        }
        Ok::<_, Problem>(())
    };
    let mut batches = BTreeMap::<Partition, Vec<_>>::new();
    for (key, value) in records {
        let key = key.to_string().into_bytes();
        let partition = partition_for(&key, partitions as usize);
        let batch = batches.entry(partition).or_default();
        batch.push((key, value));
        if batch.len() == BATCH {
            send(partition, std::mem::take(batch), IN_FLIGHT).await?;
        }
    }
    while let Some((partition, batch)) = batches.pop_first() {
        send(partition, batch, if batches.is_empty() { 0 } else { IN_FLIGHT }).await?;
    }
    let all = topic.cluster.partitions(&topic.name).await?;
    match topic
        .cluster
        .offsets(&topic.name, &all, pgflush::kafka::Mark::Earliest)
        .await?
        .values()
        .all(|offset| offset.0 == 0)
    {
        true => Ok(()),
        false => Err(Problem::runtime("the broker has dropped records already; the load needs more partitions")),
    }
}
