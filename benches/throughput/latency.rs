//! Receipt to commit, under load and for urgent records; idle CPU; and round trips. The times come from the worker's own debug log.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pgflush::kafka::Outgoing;
use pgflush::model::{Headers, URGENT_HEADER};
use pgflush::problem::{Problem, Result};
use pgflush::sandbox::Process;
use pgflush::telemetry::{Usage, thousands};

use crate::loads::Load;
use crate::references;
use crate::report::{Report, quantile};
use crate::rig::{Rig, Topic};

const STEADY_FOR: Duration = Duration::from_secs(10);
const URGENT_RECORDS: u64 = 500;

/// In milliseconds, one for each flush: the wait of its oldest record, and the time that it took.
fn flushes(worker: &Process) -> (Vec<f64>, Vec<f64>) {
    let field = |line: &str, name: &str| {
        line.split_once(name)?.1.split(' ').next()?.parse::<f64>().ok().map(|micros| micros / 1000.0)
    };
    worker.log().lines().filter_map(|line| field(line, " oldest_us=").zip(field(line, " took_us="))).unzip()
}

async fn start(rig: &mut Rig, topic: &Topic, more: &str, url: Option<&str>) -> Result<Process> {
    let worker = rig.worker(topic, &Load::hot().table(), "", more, url).await?;
    worker.logged("partitions changed").await?;
    Ok(worker)
}

pub async fn measure(rig: &mut Rig, report: &Report, with_round_trips: bool) -> Result<()> {
    println!();
    if let Some(top) = report.rate_of(Load::hot().name) {
        steady(rig, top / 3.0).await?;
    }
    let busy = references::write_through(&mut rig.sql, &Load::hot(), Duration::ZERO).await?;
    let idle = references::write_through(&mut rig.sql, &Load::hot(), Duration::from_millis(10)).await?;
    let [busy, median, p99] =
        [quantile(&busy, 0.5), quantile(&idle, 0.5), quantile(&idle, 0.99)].map(|seconds| seconds * 1000.0);
    println!(
        "C, one upsert and commit: {busy:.2} ms back to back; with pauses between them {median:.2} ms, p99 {p99:.2} ms"
    );

    let topic = rig.topic(8).await?;
    let worker = start(rig, &topic, "", None).await?;
    urgent(rig, &topic, URGENT_RECORDS).await?;
    let (waits, _) = flushes(&worker);
    let [own_median, own_p99] = [0.5, 0.99].map(|share| quantile(&waits, share));
    println!(
        "An urgent record, receipt to commit: {own_median:.2} ms ({:.1} x C), p99 {own_p99:.2} ms ({:.1} x C's p99)",
        own_median / median,
        own_p99 / p99
    );

    let before = Usage::of(worker.id());
    tokio::time::sleep(STEADY_FOR).await;
    if let Some((before, after)) = before.zip(Usage::of(worker.id())) {
        println!("Idle: {:.1}% of a core", 100.0 * (after.cpu_seconds - before.cpu_seconds) / STEADY_FOR.as_secs_f64());
    }
    drop(worker);
    if with_round_trips { round_trips(rig).await } else { Ok(()) }
}

/// One at a time, each into a worker that has nothing else to do.
async fn urgent(rig: &mut Rig, topic: &Topic, count: u64) -> Result<()> {
    let mut headers = Vec::new();
    Headers::pack(&mut headers, URGENT_HEADER.as_bytes(), Some(b"1"));
    for number in 0..count {
        let made = Load::hot().record(number);
        let key = made.key.to_string();
        let record = Outgoing {
            topic: &topic.name,
            partition: None,
            key: Some(key.as_bytes()),
            value: Some(&made.value),
            headers: Headers(&headers),
        };
        topic.producer.send(record).await.map_err(|error| Problem::runtime("cannot send").cause(error))?;
        rig.flushed(number + 1).await?;
    }
    Ok(())
}

async fn round_trips(rig: &mut Rig) -> Result<()> {
    let (topic, (url, trips)) = (rig.topic(8).await?, rig.distant(Duration::from_millis(5)).await);
    let worker = start(rig, &topic, "", Some(&url)).await?;
    let (began, before) = (Instant::now(), trips.load(Relaxed));
    urgent(rig, &topic, 100).await?;
    let (took, during) = (began.elapsed(), trips.load(Relaxed));
    // As long again with no records, to take the housekeeping out.
    tokio::time::sleep(took).await;
    let each = ((during - before) as f64 - (trips.load(Relaxed) - during) as f64) / 100.0;
    println!(
        "With Postgres 5 ms away: {each:.1} round trips a flush, and {:.1} ms for an urgent record",
        quantile(&flushes(&worker).0, 0.5)
    );
    Ok(())
}

async fn steady(rig: &mut Rig, rate: f64) -> Result<()> {
    let (load, topic) = (Load::hot(), rig.topic(16).await?);
    let worker = start(rig, &topic, "", None).await?;
    let records =
        Vec::from_iter((0..100_000).map(|number| load.record(number)).map(|made| (made.key.to_string(), made.value)));
    let (began, mut sent) = (Instant::now(), 0);
    while began.elapsed() < STEADY_FOR {
        // The count in Postgres shows that they were delivered.
        for (key, value) in records
            .iter()
            .cycle()
            .skip(sent % records.len())
            .take(((began.elapsed().as_secs_f64() * rate) as usize - sent).min(50_000))
        {
            drop(topic.producer.send(Outgoing {
                topic: &topic.name,
                key: Some(key.as_bytes()),
                value: Some(value),
                ..Outgoing::default()
            }));
            sent += 1;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let reached = thousands((sent as f64 / began.elapsed().as_secs_f64()) as u64);
    rig.flushed(sent as u64).await?;
    let (waits, took) = flushes(&worker);
    let (wait, flush) = (quantile(&waits, 0.99), quantile(&took, 0.5));
    println!(
        "At {reached} records a second, a flush's oldest record waits {wait:.0} ms at p99; a flush takes {flush:.0} ms, p99 {:.0} ms",
        quantile(&took, 0.99)
    );
    Ok(())
}
