//! The worker.
//!
//! ```text
//! member ── partitions ──► board ◄── end offsets, topic ids ── survey
//!                            │
//! fetcher ── runs ──► inbox ► folder ── window ──► flusher ── one transaction ──► Postgres
//!                     └──────────── one lane of several ───┘                         │
//!                                                        dead-letter topic ◄── publisher
//! ```

mod board;
mod catch_up;
mod flusher;
mod folder;
mod lane;
mod positions;
mod publisher;
mod retries;
mod start;
mod survey;
mod topics;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::config::Settings;
use crate::kafka::{Cluster, Fetcher, Member, Prefetch, Registry};
use crate::problem::Result;
use crate::store::Database;
use crate::telemetry::{self, Health, Metrics};
use board::Board;
use lane::Budget;
pub use start::first_offsets;
use topics::Topics;

/// How long leaving the group may take. If it fails, the group notices by itself a little later.
const LEAVE: Duration = Duration::from_secs(3);

/// What all parts of a worker share.
struct Context {
    settings: Settings,
    cluster: Cluster,
    /// For flushes and retries.
    database: Database,
    /// For all else, so that neither waits for the other.
    housekeeping: Database,
    registry: Registry,
    fetcher: Fetcher,
    board: Arc<Board>,
    /// Held by the one lane that is probing a database that has failed.
    probe: Mutex<()>,
    has_letters: Notify,
    stopping: CancellationToken,
}

/// Runs until `stop` is cancelled, or with `until_caught_up` until there is nothing left to do.
pub async fn run(settings: Settings, until_caught_up: bool, stop: CancellationToken) -> Result<()> {
    let (health, metrics, board) = (Arc::new(Health::default()), Metrics::install(), Arc::new(Board::default()));
    let cluster = Cluster::new(&settings.kafka)?;
    let database = Database::new(&settings.postgres, settings.postgres.connections)?;
    let housekeeping = Database::new(&settings.postgres, 1)?;
    let registry = Registry::new(settings.registry.as_ref())?;
    let mut topics = Topics::new(&settings, &cluster, &housekeeping, &registry);
    let Some(first) = stop.run_until_cancelled(topics.at_start(until_caught_up)).await.transpose()? else {
        return Ok(());
    };

    let budget = Arc::new(Budget::new(settings.flush));
    let brokers = cluster.brokers(settings.routes.first().map(|route| route.topic.clone())).await?;
    let prefetch = Prefetch { bytes: budget.prefetch(), brokers };
    let fetcher = Fetcher::spawn(&settings.kafka, prefetch, health.heartbeat())?;
    let (probe, has_letters, stopping) = (Mutex::new(()), Notify::new(), stop.child_token());
    let context = Arc::new(Context {
        settings,
        cluster,
        database,
        housekeeping,
        registry,
        fetcher,
        board,
        probe,
        has_letters,
        stopping,
    });
    let Context { settings, board, stopping, .. } = &*context;

    let (mut lanes, scraped) = (JoinSet::new(), board.clone());
    first.iter().for_each(|topic| lane::spawn_all(&context, topic, &budget, &mut lanes));
    telemetry::serve(settings.metrics, health.clone(), move || metrics.render(&scraped.gauges())).await?;
    let publisher = publisher::spawn(context.clone())?;
    survey::spawn(&context);
    let mut member = Member::join(&settings.kafka, board.clone(), health.heartbeat())?;
    health.set_ready(true);
    info!(group = settings.kafka.group, topics = first.len(), "started");

    let take_up_topics = async {
        loop {
            lane::spawn_all(&context, &topics.next().await, &budget, &mut lanes);
        }
    };
    tokio::select! {
        () = stop.cancelled() => info!("stopping"),
        () = catch_up::wait(&context, &first), if until_caught_up => {}
        () = take_up_topics => {}
        problem = member.failure() => return Err(problem),
    }

    health.set_ready(false);
    stopping.cancel();
    let deadline = Instant::now() + settings.flush.grace;
    let drain = async {
        lanes.join_all().await;
        publisher.finish().await;
    };
    if timeout_at(deadline - LEAVE.min(settings.flush.grace / 4), drain).await.is_err() {
        warn!("flush.grace is over; what is unflushed or unpublished is left to the next owner");
    }
    timeout_at(deadline.min(Instant::now() + LEAVE), member.leave()).await.ok();
    Ok(())
}
