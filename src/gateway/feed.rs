//! Follows a topic's flushes in Postgres. It asks, where it could listen, so PgBouncer may stand between.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use super::Context;
use super::marks::Seen;
use super::reply::Token;
use super::resource::Resource;
use crate::config::UnknownFields;
use crate::model::{Offset, Partition};
use crate::problem::Problem;
use crate::store::{Failure, FailureKind, changes, migrate};
use crate::telemetry::events;
use crate::telemetry::logs::Throttle;

const LOOK_EVERY: Duration = Duration::from_millis(100);
const LOOK_AT_MOST_EVERY: Duration = Duration::from_millis(1);
/// Past this, a cached row may have missed a flush for longer than is promised.
const BEHIND_AFTER: Duration = Duration::from_secs(1);

pub struct Feed {
    flushed: watch::Sender<Flushed>,
    /// When the last look that succeeded began.
    looked: Mutex<Instant>,
    is_failing: AtomicBool,
    has_waiters: Notify,
}

#[derive(Default, PartialEq)]
pub struct Flushed {
    pub next: BTreeMap<Partition, Offset>,
    /// Of the topics that those offsets are in.
    pub topic_ids: Vec<String>,
}

impl Flushed {
    pub fn has(&self, token: Token) -> bool {
        self.next.get(&token.partition).is_some_and(|next| *next > token.offset)
    }
}

impl Default for Feed {
    fn default() -> Self {
        let (flushed, looked) = (watch::Sender::default(), Mutex::new(Instant::now()));
        Self { flushed, looked, is_failing: AtomicBool::new(false), has_waiters: Notify::new() }
    }
}

impl Feed {
    /// What it shows has been marked already.
    pub fn flushed(&self) -> watch::Ref<'_, Flushed> {
        self.flushed.borrow()
    }

    pub async fn until_flushed(&self, token: Token) {
        if !self.flushed().has(token) {
            self.has_waiters.notify_one();
            self.flushed.subscribe().wait_for(|flushed| flushed.has(token)).await.ok();
        }
    }

    pub fn behind(&self) -> Duration {
        self.looked.lock().expect("a panic ends the process").elapsed()
    }

    pub fn is_behind(&self) -> bool {
        self.is_failing() || self.behind() > BEHIND_AFTER
    }

    pub fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }
}

/// Looks once, and then goes on in the background.
pub async fn start(resource: Arc<Resource>) -> Result<(), Failure> {
    let mut seen = Seen::new();
    match look(&resource, &mut seen).await {
        // Tried in this order, a gateway whose schema is there needs no right to change it.
        Err(failure) if failure.kind == FailureKind::Setup => {
            migrate::run(&resource.context.housekeeping, None).await?;
            look(&resource, &mut seen).await?
        }
        looked => looked?,
    };
    tokio::spawn(follow(resource, seen));
    Ok(())
}

async fn follow(resource: Arc<Resource>, mut seen: Seen) {
    let (feed, complaints, mut hurried) = (&resource.feed, Throttle::default(), None::<Instant>);
    loop {
        tokio::time::sleep(if feed.is_failing() { LOOK_EVERY } else { LOOK_AT_MOST_EVERY }).await;
        // Someone who has just begun to wait will likely be served soon; one who has waited long, not.
        let pause = hurried.map_or(LOOK_EVERY, |since| LOOK_EVERY.min(since.elapsed() / 8));
        if tokio::time::timeout(pause.saturating_sub(LOOK_AT_MOST_EVERY), feed.has_waiters.notified()).await.is_ok() {
            hurried = Some(Instant::now());
        }
        let looked = look(&resource, &mut seen).await;
        let was_failing = feed.is_failing.swap(looked.is_err(), Relaxed);
        match looked {
            Ok(true) => {
                let problem =
                    Problem::setup(format!("an offset of {} moved, and no change was logged", resource.topic))
                        .cause("the whole cache is dropped each time");
                events::hindered(&problem.fix("unless it was reset, restart the workers with this file"), &complaints);
            }
            Ok(false) if was_failing => tracing::info!(name = resource.name, "following Postgres again"),
            Ok(false) => {}
            Err(Failure { problem, .. }) => {
                let what = format!("cached rows are served as stale: {}", problem.what);
                events::hindered(&Problem { what, ..*problem }, &complaints);
            }
        }
    }
}

/// Gives whether an offset moved without an entry.
async fn look(resource: &Resource, seen: &mut Seen) -> Result<bool, Failure> {
    let (Context { housekeeping, settings, .. }, began) = (&*resource.context, Instant::now());
    let revisions = seen.iter().map(|(partition, (revision, _))| (*partition, *revision)).collect();
    let look = changes::look(housekeeping, resource.scope(), &revisions).await?;
    // In this order: a write leaves the unflushed ones only once no cached row that lacks it is good.
    let is_unlogged = resource.marks.follow(&look, seen, 2 * settings.postgres.timeout.as_micros() as i64);
    let mut flushed = Flushed {
        next: look.partitions.iter().map(|(partition, chain)| (*partition, chain.next)).collect(),
        topic_ids: look.partitions.into_values().filter_map(|chain| chain.topic_id).collect(),
    };
    flushed.topic_ids.dedup();
    // A flush may have added columns, and whoever waits for it must see them.
    if resource.shape().target().route.unknown_fields == UnknownFields::Add && *resource.feed.flushed() != flushed {
        resource.look_at_catalog().await?;
    }
    resource.unflushed.drop_before(&flushed.next);
    resource.feed.flushed.send_if_modified(|held| std::mem::replace(held, flushed) != *held);
    *resource.feed.looked.lock().expect("a panic ends the process") = began;
    Ok(is_unlogged)
}
