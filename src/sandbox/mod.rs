//! An embedded broker, a private Postgres and worker processes, for the demo, the tests and the benchmark.

mod broker;
mod http;
mod postgres;
mod process;
mod sql;

use std::time::{Duration, Instant};

pub use broker::Broker;
pub use http::{Answer, Http, http};
pub use postgres::Postgres;
pub use process::{Process, Scrape};
pub use sql::Sql;

use crate::problem::{Problem, Result};

/// Asks until there is an answer.
pub async fn until<T>(what: &str, patience: Duration, mut ask: impl AsyncFnMut() -> Option<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(answer) = ask().await {
            return Ok(answer);
        }
        if began.elapsed() > patience {
            return Err(Problem::runtime(format!("waited {} seconds for {what}", patience.as_secs())));
        }
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}

/// A loopback port that nothing listens on. It is below the range that the system hands out, so no
/// outgoing connection takes it before it is used, or while its server restarts.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(10_000..32_000)).take(1000).find(is_free).expect("some port is free")
}
