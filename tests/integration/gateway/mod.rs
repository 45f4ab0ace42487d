//! `pgflush serve`, with real workers, Postgres and Redis.

mod caches;
mod outages;
mod reads;
mod safety;
mod setups;
mod writes;

use pgflush::sandbox::Answer;
use serde_json::Value;

use crate::harness::*;

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, name text, n int8 NOT NULL DEFAULT 0 CONSTRAINT small CHECK (n < 1000000))";
const COUNTER: &str = "reduce = { n = 'sum' }";

async fn served(ddl: &str, route: &str) -> Site {
    served_on(Servers::chosen().await, ddl, route).await
}

/// Nothing expires and no wait runs out, unless the test says so.
async fn served_on(servers: Servers, ddl: &str, route: &str) -> Site {
    let mut site = Site::on(servers, 4, ddl, &format!("serve = 't'\n{route}")).await;
    site.gateway = "ttl = '1h'\nmissing_ttl = '1h'\nwait = '90s'\n".into();
    site
}

/// A row of `TABLE`, as it is shown.
fn row(id: i32, name: &str, n: i64) -> String {
    format!(r#"{{"id":{id},"name":"{name}","n":{n}}}"#)
}

fn json(answer: &Answer) -> Value {
    serde_json::from_str(&answer.body).unwrap()
}

fn tier(answer: &Answer) -> &str {
    answer.header("pgflush-tier").unwrap_or_else(|| panic!("{answer:?}"))
}

fn is_stale(answer: &Answer) -> bool {
    answer.header("pgflush-stale").is_some()
}

async fn until_flushed(gateway: &Gateway) {
    until_metric(&gateway.process, "gateway_unflushed_writes", &[], |writes| writes == 0.0).await;
}
