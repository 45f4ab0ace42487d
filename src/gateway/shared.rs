//! The tier that gateways share, in Redis. Whatever goes wrong there is a miss.
//!
//! A key is `pgflush:1:`, the shape's id, `:` and the row's. A value is the next offset and the stamp in
//! twenty digits each, then a JSON array of each column's JSON as a string, or null for no row. Another
//! format would take another number, so that releases can share a server.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue};
use tokio::sync::Semaphore;

use super::cache::Stored;
use super::shape::Key;
use crate::config::Gateway;
use crate::model::{Cells, Offset};
use crate::problem::{Problem, Result};
use crate::store::lookup::Found;
use crate::telemetry::logs::Throttle;
use crate::telemetry::{self, events};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_AFTER: Duration = Duration::from_secs(1);
/// Of rows on their way to Redis. Further ones are not sent.
const MOST_BYTES_IN_FLIGHT: usize = 8 << 20;

/// The digits sort as the numbers do, so an older row never replaces a newer one.
const PUT: &str = "if redis.call('GETRANGE', KEYS[1], 0, 39) <= string.sub(ARGV[1], 1, 40) then
    redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2]) end";

#[derive(Clone)]
pub struct Shared(Arc<Link>);

struct Link {
    client: Client,
    timeout: Duration,
    /// Without a connection, when the next one may be tried. No request waits for that.
    connection: Mutex<Result<MultiplexedConnection, Instant>>,
    in_flight: Arc<Semaphore>,
    complaints: Throttle,
}

fn name(key: &Key) -> Vec<u8> {
    [b"pgflush:1:", key.shape.id.as_bytes(), b":", &key.id].concat()
}

impl Shared {
    /// `None` if the settings name no Redis.
    pub fn new(config: &Gateway) -> Result<Option<Self>> {
        let (Some(url), timeout) = (&config.redis, config.redis_timeout) else { return Ok(None) };
        // The parser's message is left out: it may quote the password.
        let client = Client::open(url.0.as_str()).map_err(|_| {
            Problem::setup("gateway.redis is not a valid URL")
                .fix("write redis://:password@host:6379/0, or rediss:// for TLS")
        })?;
        let (connection, in_flight) = (Mutex::new(Err(Instant::now())), Arc::new(Semaphore::new(MOST_BYTES_IN_FLIGHT)));
        Ok(Some(Self(Arc::new(Link { client, timeout, connection, in_flight, complaints: Throttle::default() }))))
    }

    fn connection(&self) -> MutexGuard<'_, Result<MultiplexedConnection, Instant>> {
        self.0.connection.lock().expect("a panic ends the process")
    }

    /// Connects afresh.
    pub async fn ping(&self) -> Result<()> {
        let patience = Some(CONNECT_TIMEOUT.max(self.0.timeout));
        let config = AsyncConnectionConfig::new().set_connection_timeout(patience).set_response_timeout(patience);
        let connect = async {
            let mut connection = self.0.client.get_multiplexed_async_connection_with_config(&config).await?;
            redis::cmd("PING").query_async(&mut connection).await.map(|()| connection)
        };
        let connection = connect.await.map_err(|error| {
            let problem =
                Problem::runtime(format!("cannot reach Redis at {}", self.0.client.get_connection_info().addr()));
            problem.cause(error).fix("check that it is up, and gateway.redis")
        })?;
        *self.connection() = Ok(connection);
        Ok(())
    }

    async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        let mut connection = match &mut *self.connection() {
            Ok(connection) => connection.clone(),
            Err(next_try) if *next_try > Instant::now() => return None,
            Err(next_try) => {
                *next_try = Instant::now() + RECONNECT_AFTER;
                let shared = self.clone();
                tokio::spawn(async move { shared.ping().await.inspect_err(|problem| shared.failed(problem)) });
                return None;
            }
        };
        let why = match tokio::time::timeout(self.0.timeout, command.query_async(&mut connection)).await {
            Ok(Ok(answer)) => return Some(answer),
            // Such as a lack of memory, which says nothing against the connection.
            Ok(Err(error)) if error.code().is_some() => error.to_string(),
            failed => {
                *self.connection() = Err(Instant::now() + RECONNECT_AFTER);
                failed.ok().and_then(Result::err).map_or("no answer in time".into(), |error| error.to_string())
            }
        };
        self.failed(&Problem::runtime("reads go past Redis").cause(why));
        None
    }

    fn failed(&self, problem: &Problem) {
        telemetry::gateway::redis_failed();
        events::hindered(problem, &self.0.complaints);
    }

    /// A row and its stamp.
    pub async fn get(&self, key: &Key) -> Option<(i64, Found)> {
        let value: String = self.ask::<Option<String>>(redis::cmd("GET").arg(name(key))).await??;
        let (next, stamp) = (Offset(value.get(..20)?.parse().ok()?), value.get(20..40)?.parse().ok()?);
        let row: Option<Cells> = serde_json::from_str(value.get(40..)?).ok()?;
        row.as_ref()
            .is_none_or(|cells| cells.len() == key.shape.target().width())
            .then_some((stamp, Found { row, next }))
    }

    pub fn put(&self, key: &Key, stored: &Stored, micros_to_live: i64) {
        let row = serde_json::to_string(&stored.row).expect("strings serialise");
        let value = format!("{:020}{:020}{row}", stored.next.0, stored.stamp);
        let room = self.0.in_flight.clone().try_acquire_many_owned((value.len() + 1024).try_into().unwrap_or(u32::MAX));
        if let (Ok(room), millis @ 1..) = (room, micros_to_live / 1000) {
            let (shared, mut command) = (self.clone(), redis::cmd("EVAL"));
            command.arg(PUT).arg(1).arg(name(key)).arg(value).arg(millis);
            tokio::spawn(async move { drop((shared.ask::<()>(&command).await, room)) });
        }
    }
}
