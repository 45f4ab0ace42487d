//! Writes records so that a bad one costs only itself (promise 3).
//!
//! A segment that Postgres refuses is cut by offset and each part folded again, down to single
//! records. So a good record is not lost with a bad one that was folded over it, and a history that
//! breaks a constraint only when it is folded still lands.

use std::ops::Range;
use std::sync::Arc;

use super::connection::Transaction;
use super::cutter::Cutter;
use super::{Failure, FailureKind, Result, Tally, aliases, rows, suspect};
use crate::model::{Fault, Plan, Reason, Runs};
use crate::window::{Aliases, Fold, Watch};

/// Past 64 subtransactions that wrote, every snapshot on the server gets slower.
const MAX_SEGMENTS: usize = 48;
/// Bounds how long a transaction lasts when everything is refused.
const MAX_REFUSALS: usize = 500;

/// Deferred constraints are judged with each segment, not at `COMMIT`, where no record could be blamed.
const KEEP_SEGMENT: &str =
    "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED; RELEASE segment; SAVEPOINT segment";
const UNDO_SEGMENT: &str = "ROLLBACK TO segment";

pub struct Records<'a> {
    pub group: &'a str,
    pub plan: &'a Arc<Plan>,
    pub runs: &'a Runs,
    /// For records out of their turn: by index and route, what has happened to the row since.
    pub later: &'a [Vec<Option<Arc<Watch>>>],
}

/// What became of the first `records` records.
#[derive(Default)]
pub struct Written {
    pub records: usize,
    pub folds: Vec<Fold>,
    /// One for each route.
    pub tallies: Vec<Tally>,
}

impl Written {
    fn add(&mut self, end: usize, fold: Fold, tallies: Vec<Tally>) {
        self.records = end;
        self.folds.push(fold);
        self.tallies.resize_with(self.tallies.len().max(tallies.len()), Tally::default);
        for (sum, tally) in self.tallies.iter_mut().zip(tallies) {
            sum.rows += tally.rows;
            sum.stale += tally.stale;
            sum.duplicates += tally.duplicates;
            sum.stale_records.extend(tally.stale_records);
        }
    }
}

impl Records<'_> {
    /// Writes everything at once, from the fold that the window has already made.
    pub async fn write_whole(&self, transaction: &mut Transaction, mut fold: Fold) -> Result<Written> {
        self.resolve(transaction, &mut fold, 0..self.runs.len()).await?;
        let (tallies, mut written) = (rows::write(transaction, &fold).await?, Written::default());
        written.add(self.runs.len(), fold, tallies);
        Ok(written)
    }

    /// Writes segment by segment, as far as one transaction should go.
    pub async fn write_in_segments(
        &self,
        transaction: &mut Transaction,
        cutter: &mut Cutter,
        mut known: Option<Failure>,
    ) -> Result<Written> {
        let (mut written, mut segments, mut refusals) = (Written::default(), 0, 0);
        transaction.script("SAVEPOINT segment").await?;
        transaction.repeats = true;
        while written.records < self.runs.len() && segments < MAX_SEGMENTS && refusals < MAX_REFUSALS {
            let (mut fold, segment) = self.fold_some(cutter.next(written.records..self.runs.len()));
            let resolved = self.resolve(transaction, &mut fold, segment.clone()).await;
            let keys_are_readable = resolved.is_ok();
            let outcome = match resolved.err().or(known.take()) {
                Some(failure) => Err(failure),
                None => write_segment(transaction, &fold).await,
            };
            match outcome {
                Ok(tallies) => {
                    cutter.passed(&segment);
                    segments += usize::from(fold.rows() > fold.rejects.len());
                    written.add(segment.end, fold, tallies);
                }
                Err(failure) => {
                    let fault = blame(transaction, failure, &fold, segment.len() == 1).await?;
                    let named =
                        if cutter.wants_suspects() { suspects(transaction, &fold, &fault).await? } else { Vec::new() };
                    cutter.failed(&segment, &named);
                    if segment.len() > 1 {
                        continue;
                    }
                    refusals += 1;
                    written.add(segment.end, self.refuse(segment.start, fault, fold, keys_are_readable), Vec::new());
                }
            }
            // The next segment's aliases must see the watches that this one leaves.
            if self.plan.has_opaque_keys() {
                break;
            }
        }
        cutter.rebase(written.records);
        Ok(written)
    }

    pub fn fold(&self, segment: Range<usize>, aliases: Vec<Aliases>) -> Fold {
        let mut fold = Fold::new(self.plan.clone(), aliases);
        segment.for_each(|index| self.add(&mut fold, index));
        fold
    }

    fn add(&self, fold: &mut Fold, index: usize) {
        fold.add(index, &self.runs.get(index), self.later.get(index).map_or(&[], Vec::as_slice));
    }

    /// Folds as much of `segment` as may be written together. Deletes are written first, so one
    /// that cascades to routed rows goes alone.
    fn fold_some(&self, segment: Range<usize>) -> (Fold, Range<usize>) {
        let (mut fold, cascades) = (Fold::new(self.plan.clone(), Vec::new()), self.plan.cascades());
        for index in segment.clone() {
            self.add(&mut fold, index);
            match fold.first_delete.filter(|_| cascades) {
                Some(delete) if delete == segment.start => return (fold, delete..delete + 1),
                Some(delete) => return self.fold_some(segment.start..delete),
                None => {}
            }
        }
        (fold, segment)
    }

    /// Folds again if Postgres finds that some keys are spellings of one.
    async fn resolve(&self, transaction: &mut Transaction, fold: &mut Fold, segment: Range<usize>) -> Result<()> {
        Failure::unless_final(&fold.decoder)?;
        if let Some(aliases) = aliases::find(transaction, self.group, fold).await? {
            *fold = self.fold(segment, aliases);
        }
        Ok(())
    }

    /// The fold of one record that is rejected.
    fn refuse(&self, index: usize, fault: Box<Fault>, mut tried: Fold, keys_are_readable: bool) -> Fold {
        let fault = tried.rejects.pop().map_or(fault, |unreadable| unreadable.fault);
        let mut fold = Fold::new(self.plan.clone(), tried.tables.into_iter().map(|rows| rows.aliases).collect());
        fold.reject(index, &self.runs.get(index), fault);
        if !keys_are_readable {
            fold.tables.iter_mut().for_each(|rows| rows.noted.clear());
        }
        fold
    }
}

async fn write_segment(transaction: &mut Transaction, fold: &Fold) -> Result<Vec<Tally>> {
    let tallies = rows::write(transaction, fold).await?;
    if fold.rows() > fold.rejects.len() {
        transaction.script(KEEP_SEGMENT).await?;
    }
    Ok(tallies)
}

async fn suspects(transaction: &mut Transaction, fold: &Fold, fault: &Fault) -> Result<Vec<usize>> {
    match suspect::by_rule(transaction, fold, fault).await {
        Ok(suspects) if !suspects.is_empty() => return Ok(suspects),
        Ok(_) => {}
        // The rule itself may fail on some value, or have been changed.
        Err(failure)
            if failure.answer.is_some() && matches!(failure.kind, FailureKind::Refused | FailureKind::Setup) =>
        {
            drop(transaction.script(UNDO_SEGMENT).await?)
        }
        Err(failure) => return Err(failure),
    }
    Ok(Vec::from_iter(suspect::by_quotes(fold, fault)))
}

pub fn may_be_a_record(failure: &Failure) -> bool {
    failure.kind == FailureKind::Refused || failure.may_be_a_bad_value()
}

/// Undoes the segment, and gives the fault if a record is to blame. Any other failure is passed
/// on, so that a bad database costs no record (promise 4).
async fn blame(transaction: &mut Transaction, failure: Failure, fold: &Fold, is_single: bool) -> Result<Box<Fault>> {
    let Some(fault) = failure.answer.clone().filter(|_| may_be_a_record(&failure)) else { return Err(failure) };
    transaction.script(UNDO_SEGMENT).await?;
    let refused = failure.kind == FailureKind::Refused;
    if refused && !is_single {
        return Ok(fault);
    }
    let probe = match rows::read_only(transaction, fold, true).await {
        Ok(()) => return if refused { Ok(fault) } else { Err(failure) },
        Err(probe) => probe,
    };
    let Some(mut fault) = probe.answer.clone().filter(|_| may_be_a_record(&probe)) else { return Err(probe) };
    transaction.script(UNDO_SEGMENT).await?;
    if probe.kind != FailureKind::Refused {
        // If the casts fail with no values too, the type is at fault: it was renamed, say.
        rows::read_only(transaction, fold, false).await?;
    }
    fault.reason = Reason::Unreadable;
    Ok(fault)
}
