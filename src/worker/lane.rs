//! A lane carries some partitions of one topic from the fetcher to Postgres, in order.
//!
//! Lanes share nothing but connections, so they use several cores, and one that stalls holds up no
//! other. Each has its own share of `flush.memory` (promise 6).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, mpsc, watch};
use tokio::task::JoinSet;

use super::start::Prepared;
use super::{Context, flusher, folder};
use crate::config::{Flush, Settings};
use crate::kafka::Sink;
use crate::model::{Offset, Partition, Run};
use crate::telemetry::events;
use crate::window::{Limits, Window};

/// A lane holds a few records whatever its share, so little memory is not spread over many.
const MEMORY_A_LANE: usize = 8 << 20;

/// How `flush.memory` is shared out: a quarter for prefetch, a quarter for what the allocator holds
/// between windows, and the rest equally among the lanes.
pub struct Budget {
    flush: Flush,
    lanes: AtomicUsize,
}

impl Budget {
    pub fn new(flush: Flush) -> Self {
        Self { flush, lanes: AtomicUsize::new(0) }
    }

    pub fn prefetch(&self) -> usize {
        self.flush.memory / 4
    }

    /// A ninth of a lane's share.
    fn inbox(&self) -> usize {
        (self.flush.memory / 2 / self.lanes.load(Ordering::Relaxed).max(1) / 9).max(1)
    }

    /// For the window that fills. It shares the other eight ninths with the one that is being written, so
    /// the sooner Postgres is done, the more a window coalesces.
    fn window(&self, being_written: usize) -> Limits {
        let memory = (8 * self.inbox()).saturating_sub(being_written).clamp(self.inbox(), 6 * self.inbox());
        // Offsets within a window's buffers are 32 bits.
        Limits { age: self.flush.window, rows: self.flush.max_rows, memory: memory.min(1 << 29) }
    }
}

pub struct Lane {
    pub owned: watch::Sender<BTreeSet<Partition>>,
    state: Mutex<State>,
    budget: Arc<Budget>,
    has_room: Condvar,
    has_runs: Notify,
}

#[derive(Default)]
struct State {
    inbox: VecDeque<Run>,
    inbox_memory: usize,
    /// The memory and the oldest receipt of the window at each `Stage`.
    windows: [(usize, Option<Instant>); 2],
    out_of_range: BTreeMap<Partition, Offset>,
}

#[derive(Clone, Copy)]
pub enum Stage {
    Filling,
    Writing,
}

pub fn spawn_all(context: &Arc<Context>, topic: &Prepared, budget: &Arc<Budget>, tasks: &mut JoinSet<()>) {
    let Settings { postgres, flush, .. } = &context.settings;
    let lanes = (0..postgres.connections.min(topic.ends.len()).min(flush.memory / MEMORY_A_LANE)).map(|_| {
        budget.lanes.fetch_add(1, Ordering::Relaxed);
        let (owned, state) = (watch::Sender::default(), Mutex::default());
        let lane =
            Arc::new(Lane { owned, state, budget: budget.clone(), has_room: Condvar::new(), has_runs: Notify::new() });
        let ((plans, plan), (windows, closed)) = (watch::channel(topic.plan.clone()), mpsc::unbounded_channel());
        tasks.spawn(folder::run(lane.clone(), plan, windows, context.stopping.clone()));
        tasks.spawn(flusher::run(context.clone(), lane.clone(), plans, closed));
        lane
    });
    context.board.add_topic(&topic.plan.topic, topic.id.clone(), lanes.collect());
    events::topic_started(&topic.plan);
}

impl Lane {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a panic ends the process")
    }

    pub async fn next_run(&self) -> Run {
        loop {
            let run = {
                let mut state = self.state();
                let run = state.inbox.pop_front();
                state.inbox_memory -= run.as_ref().map_or(0, Run::memory);
                run
            };
            if let Some(run) = run {
                self.has_room.notify_one();
                return run;
            }
            self.has_runs.notified().await;
        }
    }

    pub fn limits(&self) -> Limits {
        self.budget.window(self.state().windows[Stage::Writing as usize].0)
    }

    pub fn holds(&self, stage: Stage, window: Option<&Window>) {
        self.state().windows[stage as usize] =
            window.map(|window| (window.memory(), window.opened())).unwrap_or_default();
    }

    pub fn buffered(&self) -> usize {
        let state = self.state();
        state.inbox_memory + state.windows.iter().map(|(memory, _)| memory).sum::<usize>()
    }

    pub fn oldest(&self) -> Option<Instant> {
        self.state().windows.iter().filter_map(|(_, opened)| *opened).min()
    }

    /// The offsets that the fetcher has found to be outside their logs since the last call.
    pub fn take_out_of_range(&self) -> BTreeMap<Partition, Offset> {
        std::mem::take(&mut self.state().out_of_range)
    }
}

impl Sink for Lane {
    fn has_room(&self, wait: Duration) -> bool {
        let waited =
            self.has_room.wait_timeout_while(self.state(), wait, |state| state.inbox_memory >= self.budget.inbox());
        !waited.expect("a panic ends the process").1.timed_out()
    }

    fn take(&self, run: Run) {
        let mut state = self.state();
        state.inbox_memory += run.memory();
        state.inbox.push_back(run);
        self.has_runs.notify_one();
    }

    fn out_of_range(&self, partition: Partition, offset: Offset) {
        self.state().out_of_range.insert(partition, offset);
    }
}
