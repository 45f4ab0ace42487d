//! The HTTP gateway. It holds nothing durable: writes go to Kafka, and only workers write rows.
//!
//! ```text
//! write ──► log ──► Kafka ──► a worker ──► Postgres: rows, offsets, changes
//!            │                               │             │
//!            ▼                               ▼             ▼
//!        unflushed ── laid over ──► read ◄── cache ◄─ marks ◄─ feed
//! ```

mod access;
mod api;
mod batch;
mod cache;
mod feed;
mod log;
mod marks;
mod openapi;
mod read;
mod reply;
mod resource;
mod server;
mod shape;
mod shared;
mod unflushed;
mod verdict;
mod write;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::config::{self, Postgres, Settings};
use crate::kafka::Cluster;
use crate::problem::{Problem, Result};
use crate::store::Database;
use crate::telemetry::{self, Health, Heartbeat, Metrics};
use access::Access;
use cache::Memory;
use resource::Resource;
pub use server::allow_open_files;
use shared::Shared;

/// A request would rather fail than wait as long as a flush may.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(5);

/// What all resources share.
struct Context {
    settings: Settings,
    config: config::Gateway,
    cluster: Cluster,
    /// For rows.
    database: Database,
    /// For the feeds, which must not wait behind a burst of misses.
    housekeeping: Database,
    memory: Memory,
    shared: Option<Shared>,
    /// The bytes that are left of `max_unflushed`.
    room: Arc<Semaphore>,
}

struct Gateway {
    context: Arc<Context>,
    access: Access,
    resources: Vec<Arc<Resource>>,
    /// The bytes that are left for bodies that are being read.
    bodies: Semaphore,
}

/// Says what `run` would serve, if its settings are sound.
pub async fn check(settings: &Settings) -> Result<String> {
    let config = settings.gateway.clone()?;
    Access::new(&config)?;
    if let Some(shared) = Shared::new(&config)? {
        shared.ping().await?;
    }
    let names = Vec::from_iter(settings.routes.iter().filter_map(|route| route.serve.as_deref())).join(", ");
    Ok(format!(
        "gateway for {names} at {}, {} Redis",
        config.listen,
        if config.redis.is_some() { "with" } else { "without" }
    ))
}

/// Serves until `stop` is cancelled, and then finishes the requests that it has begun.
pub async fn run(settings: Settings, stop: CancellationToken) -> Result<()> {
    let (health, metrics) = (Arc::new(Health::default()), Metrics::install());
    let Some(gateway) = stop.run_until_cancelled(Gateway::start(settings)).await.transpose()? else { return Ok(()) };
    let Context { settings, config, .. } = &*gateway.context;
    let (listener, address) = server::listen(config)?;
    telemetry::gateway::started(gateway.resources.iter().map(|resource| resource.name));
    telemetry::serve(settings.metrics, health.clone(), move || metrics.render(&telemetry::Gauges::default())).await?;
    tokio::spawn(gateway.clone().report(health.heartbeat()));
    health.set_ready(true);
    for resource in &gateway.resources {
        info!("serving http://{address}/v1/{}", resource.name);
    }
    let overdue = async {
        stop.cancelled().await;
        health.set_ready(false);
        info!("stopping");
        tokio::time::sleep(settings.flush.grace).await;
    };
    tokio::select! {
        biased;
        () = overdue => warn!("flush.grace is over; the requests that are left get no answer"),
        () = server::serve(listener, gateway.clone(), &stop) => {}
    }
    Ok(())
}

impl Gateway {
    async fn start(settings: Settings) -> Result<Arc<Self>> {
        if !settings.serves() {
            return Err(Problem::setup("no route is served").fix("add serve = \"NAME\" to a [[route]] in the file"));
        }
        let config = settings.gateway.clone()?;
        let (access, served) = (Access::new(&config)?, settings.routes.iter().filter(|route| route.serve.is_some()));
        let served = Vec::from_iter(served.cloned());
        let postgres = Postgres { timeout: DATABASE_TIMEOUT, ..settings.postgres.clone() };
        let bodies = Semaphore::new(config.max_unflushed.max(16 * config.max_body));
        let context = Arc::new(Context {
            cluster: Cluster::for_producers(&settings.kafka)?,
            database: Database::new(&postgres, config.connections)?,
            housekeeping: Database::new(&postgres, served.len().min(4) + 1)?,
            memory: Memory::new(config.cache_memory),
            shared: Shared::new(&config)?,
            room: Arc::new(Semaphore::new(config.max_unflushed)),
            settings,
            config,
        });
        if let Some(shared) = &context.shared
            && let Err(problem) = shared.ping().await
        {
            warn!("going on without Redis for now: {}", problem.summary());
        }
        let mut resources = Vec::new();
        for route in served {
            resources.push(Resource::start(context.clone(), &route).await?);
        }
        Ok(Arc::new(Self { context, access, resources, bodies }))
    }

    async fn report(self: Arc<Self>, heartbeat: Heartbeat) {
        let Context { memory, config, room, .. } = &*self.context;
        loop {
            heartbeat.beat();
            telemetry::gateway::holds(memory.bytes(), config.max_unflushed - room.available_permits());
            for resource in &self.resources {
                telemetry::gateway::stands(resource.name, resource.unflushed.len(), resource.feed.behind());
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
}
