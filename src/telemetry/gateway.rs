//! The gateway's metrics. `name` is a route's `serve`, and so comes from the configuration.

use std::time::Duration;

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

pub(super) const DURATION: &str = "pgflush_gateway_request_duration_seconds";
const REQUESTS: &str = "pgflush_gateway_requests_total";
const READS: &str = "pgflush_gateway_reads_total";
const REDIS_FAILURES: &str = "pgflush_gateway_redis_failures_total";
const UNFLUSHED: &str = "pgflush_gateway_unflushed_writes";
const UNFLUSHED_BYTES: &str = "pgflush_gateway_unflushed_bytes";
const CACHE_BYTES: &str = "pgflush_gateway_cache_bytes";
const BEHIND: &str = "pgflush_gateway_behind_seconds";

/// Where a row came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Redis,
    Postgres,
}

impl Tier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Redis => "redis",
            Self::Postgres => "postgres",
        }
    }
}

pub fn started(names: impl Iterator<Item = &'static str>) {
    describe_counter!(REQUESTS, "Requests answered.");
    describe_histogram!(DURATION, "Seconds from a request's head to its answer.");
    describe_counter!(READS, "Reads, by the tier that had the row.");
    describe_counter!(REDIS_FAILURES, "Calls to Redis that failed or took too long.");
    describe_gauge!(UNFLUSHED, "Writes that this gateway has acknowledged, and no worker has flushed.");
    describe_gauge!(UNFLUSHED_BYTES, "Memory held by unflushed writes.");
    describe_gauge!(CACHE_BYTES, "Memory held by cached rows.");
    describe_gauge!(BEHIND, "Seconds since the gateway last learned from Postgres what has changed.");
    counter!(REDIS_FAILURES).increment(0);
    for name in names {
        for tier in [Tier::Memory, Tier::Redis, Tier::Postgres] {
            counter!(READS, "name" => name, "tier" => tier.name()).increment(0);
        }
    }
}

pub fn answered(name: &'static str, method: &'static str, status: u16, took: Duration) {
    counter!(REQUESTS, "name" => name, "method" => method, "status" => status.to_string()).increment(1);
    histogram!(DURATION, "name" => name, "method" => method).record(took);
}

pub fn read(name: &'static str, tier: Tier) {
    counter!(READS, "name" => name, "tier" => tier.name()).increment(1);
}

pub fn redis_failed() {
    counter!(REDIS_FAILURES).increment(1);
}

pub fn holds(cache_bytes: u64, unflushed_bytes: usize) {
    gauge!(CACHE_BYTES).set(cache_bytes as f64);
    gauge!(UNFLUSHED_BYTES).set(unflushed_bytes as f64);
}

pub fn stands(name: &'static str, unflushed: usize, behind: Duration) {
    gauge!(UNFLUSHED, "name" => name).set(unflushed as f64);
    gauge!(BEHIND, "name" => name).set(behind);
}
