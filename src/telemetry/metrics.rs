//! Every metric, with its help text. No label holds a key or an error's text.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

use super::Usage;
use crate::config::Topic;
use crate::model::Partition;

pub(super) const RECORDS: &str = "pgflush_records_total";
pub(super) const ROWS_WRITTEN: &str = "pgflush_rows_written_total";
pub(super) const SKIPPED: &str = "pgflush_records_skipped_total";
pub(super) const FLUSHES: &str = "pgflush_flushes_total";
pub(super) const RETRIES: &str = "pgflush_retries_total";
pub(super) const DEAD_LETTERS: &str = "pgflush_dead_letters_total";
pub(super) const REBALANCES: &str = "pgflush_rebalances_total";
pub(super) const FLUSH_ROWS: &str = "pgflush_flush_rows";
pub(super) const FLUSH_DURATION: &str = "pgflush_flush_duration_seconds";
pub(super) const LATENCY: &str = "pgflush_record_latency_seconds";

const SECONDS: &[f64] =
    &[0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 1., 2.5, 5., 15., 60.];
const REQUEST_SECONDS: &[f64] =
    &[0.0001, 0.00025, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 5., 15.];
const ROWS: &[f64] = &[1., 10., 100., 500., 1000., 2500., 5000., 10_000., 20_000., 100_000.];

/// Why a partition is not moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    Outage,
    Setup,
    /// The stored offset is not in the topic's log.
    Gap,
}

impl Stall {
    pub fn name(self) -> &'static str {
        match self {
            Self::Outage => "outage",
            Self::Setup => "setup",
            Self::Gap => "gap",
        }
    }
}

/// A worker's state at the time of a scrape.
#[derive(Default)]
pub struct Gauges {
    pub topics: Vec<TopicGauges>,
}

#[derive(Default)]
pub struct TopicGauges {
    pub topic: Topic,
    pub partitions: Vec<PartitionGauges>,
    pub buffered_bytes: usize,
    pub oldest_unflushed: Duration,
    pub parked: u64,
    pub open: u64,
    pub unpublished: u64,
}

pub struct PartitionGauges {
    pub partition: Partition,
    pub lag: Option<u64>,
    pub stall: Option<Stall>,
}

#[derive(Clone)]
pub struct Metrics(PrometheusHandle);

impl Metrics {
    /// Once in a process, inside its runtime.
    pub fn install() -> Self {
        let builder = PrometheusBuilder::new().set_buckets(SECONDS);
        let builder =
            builder.and_then(|builder| builder.set_buckets_for_metric(Matcher::Full(FLUSH_ROWS.into()), ROWS));
        let requests = (Matcher::Full(super::gateway::DURATION.into()), REQUEST_SECONDS);
        let builder = builder.and_then(|builder| builder.set_buckets_for_metric(requests.0, requests.1));
        let handle = builder.and_then(PrometheusBuilder::install_recorder).expect("the first recorder, with buckets");
        describe_counter!(RECORDS, "Records that a flush has committed, rejected ones included.");
        describe_counter!(ROWS_WRITTEN, "Rows inserted, updated or deleted.");
        describe_counter!(SKIPPED, "Records that changed nothing: stale by version, or a duplicate under append.");
        describe_counter!(FLUSHES, "Transactions committed.");
        describe_counter!(RETRIES, "Further tries: of a refused record, or after an outage or a broken set-up.");
        describe_counter!(DEAD_LETTERS, "Records that became dead letters.");
        describe_counter!(REBALANCES, "Times that the group gave this worker partitions or took some away.");
        describe_histogram!(FLUSH_ROWS, "Rows written by one flush.");
        describe_histogram!(FLUSH_DURATION, "Seconds that one flush took.");
        describe_histogram!(
            LATENCY,
            "Seconds from receipt to commit, sampled once for each 64 records fetched together."
        );
        // Observations are buffered until this runs, scraped or not.
        let upkeep = handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(2)).await;
                upkeep.run_upkeep();
            }
        });
        Self(handle)
    }

    /// Gauges go through a recorder of their own each time, so a revoked partition's series end with it.
    pub fn render(&self, gauges: &Gauges) -> String {
        let recorder = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&recorder, || gauges.record());
        let usage = Usage::of(std::process::id()).map(|usage| {
            // The recorder's counters are whole numbers.
            let (name, seconds) = ("process_cpu_seconds_total", usage.cpu_seconds);
            format!("# HELP {name} User and system CPU time in seconds.\n# TYPE {name} counter\n{name} {seconds}\n")
        });
        self.0.render() + &recorder.handle().render() + &usage.unwrap_or_default()
    }
}

impl Gauges {
    fn record(&self) {
        let set = |name: &'static str, help: &'static str, labels: &[(&'static str, String)], value: f64| {
            describe_gauge!(name, help);
            gauge!(name, labels).set(value);
        };
        set("pgflush_build_info", "Always 1.", &[("version", env!("CARGO_PKG_VERSION").into())], 1.0);
        if let Some(usage) = Usage::of(std::process::id()) {
            set("process_resident_memory_bytes", "Resident memory in bytes.", &[], usage.resident_bytes as f64);
        }
        for gauges in &self.topics {
            let topic = || ("topic", gauges.topic.to_string());
            let oldest = gauges.oldest_unflushed.as_secs_f64();
            for (name, help, value) in [
                (
                    "pgflush_buffered_bytes",
                    "Memory held by records that wait for a flush.",
                    gauges.buffered_bytes as f64,
                ),
                ("pgflush_oldest_unflushed_seconds", "Seconds since the oldest unflushed record was received.", oldest),
                ("pgflush_parked_records", "Refused records that wait for another try.", gauges.parked as f64),
                ("pgflush_dead_letters_open", "Dead letters that wait for a replay or a discard.", gauges.open as f64),
                ("pgflush_dead_letters_unpublished", "Dead letters not yet on their topic.", gauges.unpublished as f64),
            ] {
                set(name, help, &[topic()], value);
            }
            for cause in [Stall::Outage, Stall::Setup, Stall::Gap] {
                let stalled = gauges.partitions.iter().filter(|partition| partition.stall == Some(cause)).count();
                let labels = [topic(), ("cause", cause.name().into())];
                set("pgflush_stalled", "Partitions that cannot be flushed.", &labels, stalled as f64);
            }
            for PartitionGauges { partition, lag, .. } in &gauges.partitions {
                let labels = [topic(), ("partition", partition.to_string())];
                lag.inspect(|lag| set("pgflush_lag_records", "End offset less flushed offset.", &labels, *lag as f64));
            }
        }
    }
}

pub(super) fn count(name: &'static str, topic: &str, label: Option<(&'static str, &str)>, by: u64) {
    let labels: Vec<_> =
        [("topic", topic)].into_iter().chain(label).map(|(name, value)| (name, value.to_owned())).collect();
    counter!(name, &labels).increment(by);
}
