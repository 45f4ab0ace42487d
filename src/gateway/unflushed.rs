//! The writes that this gateway has acknowledged, until a worker has flushed them. None is ever evicted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};

use hashbrown::HashMap;
use tokio::sync::OwnedSemaphorePermit;

use super::cache::Stored;
use super::reply::Token;
use crate::model::{Cells, Headers, Offset, Partition, Record, Span};

/// What a write takes beside its key and its record.
pub const OVERHEAD: usize = 640;

pub struct Write {
    /// The place that Kafka gave it.
    pub partition: Partition,
    pub offset: Offset,
    /// Whatever the row held before it is gone after it.
    pub starts_afresh: bool,
    timestamp: Option<i64>,
    /// Holds the parts below. They outlive the request, so each allocation would be a cache miss.
    bytes: Vec<u8>,
    row: Span,
    key: Option<Span>,
    value: Option<Span>,
    headers: Span,
    _room: OwnedSemaphorePermit,
}

impl Write {
    /// `row` is the id of its key.
    pub fn new(row: &[u8], record: &Record<'_>, starts_afresh: bool, _room: OwnedSemaphorePermit) -> Self {
        let mut bytes = Vec::with_capacity(row.len() + record.size());
        let mut keep = |part: &[u8]| Span::append(&mut bytes, part);
        let (row, headers) = (keep(row), keep(record.headers.0));
        let (key, value) = (record.key.map(&mut keep), record.value.map(&mut keep));
        let Record { partition, offset, timestamp, .. } = *record;
        Self { partition, offset, starts_afresh, timestamp, bytes, row, key, value, headers, _room }
    }

    fn row(&self) -> &[u8] {
        self.row.of(&self.bytes)
    }

    pub fn record(&self) -> Record<'_> {
        let (&Self { partition, offset, timestamp, .. }, part) = (self, |span: Span| span.of(&self.bytes));
        let (key, value, headers) = (self.key.map(part), self.value.map(part), Headers(part(self.headers)));
        Record { partition, offset, timestamp, key, value, headers }
    }
}

/// One row's writes, in log order. A reader's copy is not changed under it.
#[derive(Clone, Default)]
pub struct Writes {
    pub all: Arc<VecDeque<Arc<Write>>>,
    pub memo: Option<Arc<Memo>>,
}

/// A row with its first `applied` writes laid over it, so that a long backlog is not applied anew for each read.
pub struct Memo {
    pub base: Arc<Stored>,
    pub applied: usize,
    pub last: Arc<Write>,
    pub row: Option<Cells>,
}

#[derive(Default)]
pub struct Unflushed(Mutex<State>);

#[derive(Default)]
struct State {
    by_key: HashMap<Vec<u8>, Writes>,
    by_partition: BTreeMap<Partition, VecDeque<Arc<Write>>>,
    flushed: BTreeMap<Partition, Offset>,
}

/// Acknowledgements are taken in by many tasks, so they come only nearly in order.
fn insert(writes: &mut VecDeque<Arc<Write>>, write: Arc<Write>) {
    let is_later = |other: &&Arc<Write>| other.partition == write.partition && other.offset > write.offset;
    writes.insert(writes.len() - writes.iter().rev().take_while(is_later).count(), write);
}

impl Unflushed {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the process")
    }

    pub fn add(&self, write: Write) {
        let (mut state, partition, write) = (self.state(), write.partition, Arc::new(write));
        if state.flushed.get(&partition).is_none_or(|next| *next <= write.offset) {
            insert(Arc::make_mut(&mut state.by_key.entry_ref(write.row()).or_default().all), write.clone());
            insert(state.by_partition.entry(partition).or_default(), write);
        }
    }

    pub fn of(&self, key: &[u8]) -> Option<Writes> {
        self.state().by_key.get(key).cloned()
    }

    pub fn remember(&self, key: &[u8], memo: Memo) {
        if let Some(writes) = self.state().by_key.get_mut(key) {
            writes.memo = Some(Arc::new(memo));
        }
    }

    /// Whether it has the token's write, and whether it also has every unflushed record before it in its partition.
    pub fn has(&self, token: Token) -> (bool, bool) {
        let state = self.state();
        let writes = state.by_partition.get(&token.partition);
        let place = writes.and_then(|writes| writes.binary_search_by_key(&token.offset, |write| write.offset).ok());
        let next = state.flushed.get(&token.partition).copied().unwrap_or_default();
        (place.is_some(), place == Some(next.lag_behind(token.offset) as usize))
    }

    pub fn drop_before(&self, flushed: &BTreeMap<Partition, Offset>) {
        let State { by_key, by_partition, flushed: known } = &mut *self.state();
        for (partition, next) in flushed {
            while let Some(write) =
                by_partition.get_mut(partition).and_then(|all| all.pop_front_if(|write| write.offset < *next))
            {
                let writes = by_key.get_mut(write.row()).expect("a write is in both maps");
                let all = Arc::make_mut(&mut writes.all);
                all.remove(all.iter().position(|other| Arc::ptr_eq(other, &write)).expect("a write is in both maps"));
                writes.memo = None;
                if all.is_empty() {
                    by_key.remove(write.row());
                }
            }
        }
        known.clone_from(flushed);
    }

    /// For when their topic is gone.
    pub fn clear(&self) {
        *self.state() = State::default();
    }

    pub fn len(&self) -> usize {
        self.state().by_partition.values().map(VecDeque::len).sum()
    }
}
