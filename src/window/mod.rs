//! The fold, and when to close it. Nothing here does I/O, and time is an argument.

mod fold;
mod merge;
pub mod preview;
mod rows;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use fold::{Fold, Reject};
pub use rows::{Aliases, Cell, Row, Rows, Step, StepKind};
pub use watch::{Standing, Watch};

use crate::model::{Plan, Run, Runs};

/// A row's writes-through take a statement each, and a backlog of them must not make one long transaction.
const MOST_ROUNDS: u32 = 200;

/// A window closes at the first of these.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub age: Duration,
    pub rows: usize,
    pub memory: usize,
}

/// Records that are flushed together: as they came, and folded.
pub struct Window {
    pub runs: Runs,
    pub fold: Fold,
    run_memory: usize,
    urgent: bool,
}

impl Window {
    pub fn new(plan: Arc<Plan>) -> Self {
        Self { runs: Runs::default(), fold: Fold::new(plan, Vec::new()), run_memory: 0, urgent: false }
    }

    /// Gives this window, and leaves an empty one that has room for as many rows.
    pub fn close(&mut self, plan: Arc<Plan>) -> Self {
        let closed = std::mem::replace(self, Self::new(plan));
        self.fold.tables.iter_mut().zip(&closed.fold.tables).for_each(|(rows, last)| rows.reserve_like(last));
        closed
    }

    /// Takes records until the window is full, and gives back the rest.
    pub fn fill(&mut self, mut run: Run, limits: &Limits) -> Option<Run> {
        let (first, each) = (self.runs.len(), run.memory() / run.len().max(1));
        let mut taken = 0;
        while taken < run.len() {
            let record = run.get(taken);
            self.urgent |= record.is_urgent();
            self.fold.add(first + taken, &record, &[]);
            taken += 1;
            if self.has_most_rows(limits) || self.memory() + taken * each >= limits.memory {
                break;
            }
        }
        let rest = run.split_off(taken);
        self.run_memory += run.memory();
        self.runs.push(run);
        rest
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.run_memory + self.fold.memory()
    }

    pub fn is_full(&self, limits: &Limits) -> bool {
        self.has_most_rows(limits) || (!self.runs.is_empty() && self.memory() >= limits.memory)
    }

    #[inline]
    fn has_most_rows(&self, limits: &Limits) -> bool {
        self.fold.rows() >= limits.rows
            || (self.urgent && self.fold.tables.iter().any(|rows| rows.last_round >= MOST_ROUNDS))
    }

    /// When its oldest record came.
    pub fn opened(&self) -> Option<Instant> {
        self.runs.runs().first().map(|run| run.received)
    }

    /// When it should be flushed, which may be in the past. `None` while it is empty.
    pub fn due(&self, limits: &Limits) -> Option<Instant> {
        self.opened().map(|opened| if self.urgent || self.is_full(limits) { opened } else { opened + limits.age })
    }
}

#[cfg(test)]
mod tests;
