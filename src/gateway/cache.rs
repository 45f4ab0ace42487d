//! Rows as Postgres had them: from memory, else from Redis, else from Postgres, filling the tiers on the way back.

use std::sync::{Arc, Mutex, MutexGuard};

use hashbrown::HashMap;
use moka::ops::compute::Op;
use tokio::sync::watch;

use super::reply::Refusal;
use super::resource::Resource;
use super::shape::{Key, Shape, Shown};
use super::{Context, DATABASE_TIMEOUT};
use crate::model::{Cells, Offset, Partition};
use crate::store::lookup::{self, Found};
use crate::store::{Failure, FailureKind};
use crate::telemetry::events;
use crate::telemetry::gateway::Tier;

/// What an entry takes beside its key and its text, and what each of its columns does.
const ENTRY_OVERHEAD: usize = 512;
const CELL_OVERHEAD: usize = 32;
/// While so many rows are being read, no more are refreshed in the background.
const MOST_REFRESHES: usize = 256;

pub struct Stored {
    pub shape: Arc<Shape>,
    /// See `Marks`.
    pub stamp: i64,
    pub partition: Partition,
    /// It has every record of its partition before this offset, and no other.
    pub next: Offset,
    pub row: Option<Cells>,
    pub shown: Option<Shown>,
    /// On the database's clock.
    expires: i64,
}

pub struct Hit {
    pub stored: Arc<Stored>,
    pub tier: Tier,
    pub is_stale: bool,
}

/// Entries leave only for want of room: one that has expired is still better than none while Postgres is down.
pub struct Memory(moka::sync::Cache<Vec<u8>, Arc<Stored>>);

type Loaded = Result<(Arc<Stored>, Tier), Refusal>;

/// The reads under way, each with the least stamp that it will accept.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Vec<u8>, (i64, Flight)>>);

type Flight = watch::Receiver<Option<Loaded>>;

impl Memory {
    pub fn new(bytes: usize) -> Self {
        let weigh = |key: &Vec<u8>, stored: &Arc<Stored>| {
            let cells = stored.row.iter().flatten().map(|cell| CELL_OVERHEAD + cell.as_deref().map_or(0, str::len));
            let body = stored.shown.as_ref().map_or(0, |shown| shown.body.len());
            (ENTRY_OVERHEAD + key.len() + body + cells.sum::<usize>()).try_into().unwrap_or(u32::MAX)
        };
        Self(moka::sync::Cache::builder().max_capacity(bytes as u64).weigher(weigh).build())
    }

    pub fn bytes(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.weighted_size()
    }
}

impl Stored {
    pub fn new(
        context: &Context,
        key: &Key,
        stamp: i64,
        partition: Partition,
        Found { row, next }: Found,
    ) -> Arc<Self> {
        let shown = key.shape.show(row.as_ref());
        let ttl = if shown.is_some() { context.config.ttl } else { context.config.missing_ttl };
        // Rows that were read together should not expire together.
        let expires = stamp + ttl.mul_f64(0.9 + fastrand::f64() / 10.0).as_micros() as i64;
        Arc::new(Self { shape: key.shape.clone(), stamp, partition, next, row, shown, expires })
    }

    fn is_good(&self, key: &Key, mark: i64) -> bool {
        self.stamp >= mark && Arc::ptr_eq(&self.shape, &key.shape)
    }
}

/// The row with every flush that the feed had seen when this was called. One that is known to have changed is never given.
pub async fn get(resource: &Arc<Resource>, key: &Key) -> Result<Hit, Refusal> {
    let Resource { context, marks, feed, flights, .. } = &**resource;
    let (mark, now) = (marks.of(key.hash), marks.clock());
    let held = context.memory.0.get(&key.id).filter(|stored| stored.is_good(key, mark));
    let from_memory = |stored: &Arc<Stored>, is_stale| Hit { stored: stored.clone(), tier: Tier::Memory, is_stale };
    if let Some(stored) = &held {
        let is_behind = feed.is_behind();
        if is_behind || now < stored.expires {
            return Ok(from_memory(stored, is_behind));
        }
        let grace = context.config.stale_while_revalidate.as_micros() as i64;
        if stored.shown.is_some() && now < stored.expires + grace && flights.all().len() < MOST_REFRESHES {
            flights.join(resource, key, mark);
            return Ok(from_memory(stored, true));
        }
    }
    let mut flight = flights.join(resource, key, mark);
    let loaded = flight.wait_for(Option::is_some).await.ok().and_then(|loaded| loaded.clone());
    // A flight ends without its result only as the process does.
    match loaded.unwrap_or_else(|| Err(Refusal::unavailable("the gateway is stopping"))) {
        Ok((stored, tier)) => Ok(Hit { stored, tier, is_stale: tier != Tier::Postgres && feed.is_behind() }),
        Err(refusal) => held.map(|stored| from_memory(&stored, true)).ok_or(refusal),
    }
}

impl Flights {
    fn all(&self) -> MutexGuard<'_, HashMap<Vec<u8>, (i64, Flight)>> {
        self.0.lock().expect("a panic ends the process")
    }

    /// One read serves all who miss together, unless the row has changed since it began.
    fn join(&self, resource: &Arc<Resource>, key: &Key, mark: i64) -> Flight {
        let mut all = self.all();
        if let Some((_, flight)) = all.get(&key.id).filter(|(accepts, _)| *accepts >= mark) {
            return flight.clone();
        }
        let ((result, flight), resource, key) = (watch::channel(None), resource.clone(), key.clone());
        all.insert(key.id.clone(), (mark, flight.clone()));
        // A task of its own, so that the first client's leaving does not end it.
        tokio::spawn(async move {
            result.send_replace(Some(load(&resource, &key, mark).await));
            let mut all = resource.flights.all();
            if all.get(&key.id).is_some_and(|(_, flight)| flight.same_channel(&result.subscribe())) {
                all.remove(&key.id);
            }
        });
        flight
    }
}

async fn load(resource: &Arc<Resource>, key: &Key, mark: i64) -> Loaded {
    let Resource { context, marks, .. } = &**resource;
    let is_fresh = |stored: &Arc<Stored>| stored.is_good(key, mark) && marks.clock() < stored.expires;
    // Another flight may have ended between the caller's miss and this one's start.
    if let Some(stored) = context.memory.0.get(&key.id).filter(is_fresh) {
        return Ok((stored, Tier::Memory));
    }
    if let Some(shared) = &context.shared
        && let Some((stamp, found)) = shared.get(key).await
    {
        let stored = Stored::new(context, key, stamp, key.placed().1, found);
        if is_fresh(&stored) {
            keep(resource, key, &stored);
            return Ok((stored, Tier::Redis));
        }
    }
    Ok((read(resource, &[key]).await?.remove(0), Tier::Postgres))
}

/// Reads rows of one shape from Postgres, and caches them.
pub async fn read(resource: &Arc<Resource>, keys: &[&Key]) -> Result<Vec<Arc<Stored>>, Refusal> {
    let (Resource { context, marks, .. }, Some(Key { shape, .. })) = (&**resource, keys.first()) else {
        return Ok(Vec::new());
    };
    // A mark is a time that has passed, even if the clock has yet to show it.
    let stamp = keys.iter().map(|key| marks.of(key.hash)).fold(marks.clock(), i64::max);
    let places = Vec::from_iter(keys.iter().map(|key| (&key.mutation, key.placed().1)));
    let ask = || lookup::rows(&context.database, resource.scope().0, shape.target(), &places);
    let asked = async {
        match ask().await {
            // The connection may have died while it lay idle.
            Err(failure) if failure.kind == FailureKind::Outage => ask().await,
            answer => answer,
        }
    };
    let too_slow = |_| Refusal::unavailable("Postgres did not give the row in time");
    let found = tokio::time::timeout(DATABASE_TIMEOUT, asked)
        .await
        .map_err(too_slow)?
        .map_err(|failure| refusal(resource, &failure))?;
    let store = |((key, (_, partition)), mut found): ((&&Key, &(_, Partition)), Found)| {
        found.row.iter_mut().for_each(|cells| shape.normalise(cells));
        let stored = Stored::new(context, key, stamp, *partition, found);
        keep(resource, key, &stored);
        context.shared.iter().for_each(|shared| shared.put(key, &stored, stored.expires - stamp));
        stored
    };
    Ok(keys.iter().zip(&places).zip(found).map(store).collect())
}

/// Puts the row in memory, unless a later one is there and still good.
fn keep(resource: &Resource, key: &Key, stored: &Arc<Stored>) {
    let is_later = |held: &Stored| {
        held.is_good(key, resource.marks.of(key.hash)) && (held.next, held.stamp) > (stored.next, stored.stamp)
    };
    resource.context.memory.0.entry_by_ref(&key.id).and_compute_with(|held| {
        if held.is_some_and(|held| is_later(held.value())) { Op::Nop } else { Op::Put(stored.clone()) }
    });
}

fn refusal(resource: &Resource, failure: &Failure) -> Refusal {
    if let Some(code) = failure.sqlstate().filter(|code| code.starts_with("22")) {
        return Refusal {
            sqlstate: Some(code.into()),
            ..Refusal::bad("Postgres cannot read the key as its column's type")
        };
    }
    events::hindered(&failure.problem, &resource.complaints);
    Refusal::unavailable("the row is not cached, and Postgres cannot give it now")
}
