//! Applies records out of their turn: a worker's retries and an operator's replays (promise 5).
//!
//! A letter's state is read and changed under its partition's lock, in the transaction that writes
//! its rows. So it applies once, whatever else runs or crashes, and its watch is never behind.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::{HashMap, HashSet};
use sqlx::Row;

use super::connection::Transaction;
use super::isolate::{Records, Written};
use super::rejects::{self, Tried};
use super::watches::{self, Digester};
use super::writer::Locked;
use super::{Failure, Result, Tally, Writer, args, changes, offsets};
use crate::decode::Decoder;
use crate::model::{Fault, Letter, Op, Reason, Run, Runs, State, Target};
use crate::window::Watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Occasion {
    Retry,
    Replay {
        force: bool,
        dry_run: bool,
        /// The letters' contents are not the stored ones, so a failure says nothing about those.
        corrected: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Applied,
    Superseded,
    Skipped(Skip),
    Failed(Box<Fault>),
}

impl Verdict {
    pub fn fault(&self) -> Option<&Fault> {
        if let Self::Failed(fault) = self { Some(fault) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    /// Someone else has dealt with it.
    Settled,
    /// Later writes to its row were not tracked.
    Untracked,
    /// Its sender was told of the refusal, and may have sent it again.
    Urgent,
    /// The group has not read this far, so the log will bring it.
    Ahead,
}

type Later = Vec<Option<Arc<Watch>>>;

impl Writer {
    /// Deals with as many of the letters, which are in offset order, as one transaction should hold.
    /// Gives their verdicts, and a tally for each route.
    pub async fn apply_late(&mut self, letters: &[Letter], occasion: Occasion) -> Result<(Vec<Verdict>, Vec<Tally>)> {
        loop {
            match self.apply_once(letters, occasion).await {
                Err(failure) => self.add_columns(failure).await?,
                applied => return applied,
            }
        }
    }

    async fn apply_once(&mut self, letters: &[Letter], occasion: Occasion) -> Result<(Vec<Verdict>, Vec<Tally>)> {
        let partitions: BTreeSet<_> = letters.iter().map(|letter| letter.partition).collect();
        let dry_run = matches!(occasion, Occasion::Replay { dry_run: true, .. });
        let Locked { mut transaction, watched, offsets } = self.lock(partitions).await?;
        let mut verdicts = Vec::new();
        loop {
            let rest = &letters[verdicts.len()..];
            let (mut decided, later) = self.screen(&mut transaction, rest, occasion).await?;
            let due = rest.iter().zip(&decided).filter(|(_, verdict)| verdict.is_none());
            let runs: Runs = due.map(|(letter, _)| Run::of(&letter.record(), Instant::now())).collect();
            let records = Records { group: &self.group, plan: &self.plan, runs: &runs, later: &later };
            let written = records.write_in_segments(&mut transaction, &mut self.late_cutter, None).await?;
            watches::update(&mut transaction, &records, &written.folds, &watched, false).await?;

            let mut outcomes = outcomes(&written).into_iter();
            let reached: Vec<_> =
                decided.iter_mut().map_while(|verdict| verdict.take().or_else(|| outcomes.next())).collect();
            self.note(&mut transaction, rest, &reached, occasion).await?;
            verdicts.extend(reached);
            // A dry run goes on in the same transaction, so that later letters see what earlier ones did.
            if !dry_run || verdicts.len() == letters.len() {
                let commit = changes::log(&records, &written, &offsets, &offsets) + "COMMIT";
                transaction.end_with(if dry_run { "ROLLBACK" } else { &commit }).await?;
                return Ok((verdicts, written.tallies));
            }
        }
    }

    /// Decides the letters that are not to be written, and finds the watches of the others.
    async fn screen(
        &self,
        transaction: &mut Transaction,
        letters: &[Letter],
        occasion: Occasion,
    ) -> Result<(Vec<Option<Verdict>>, Vec<Later>)> {
        let settled = self.settled(transaction, letters, occasion).await?;
        let bounds = offsets::bounds(transaction, &self.group, &self.plan.topic).await?;
        let ids: Vec<_> = letters.iter().flat_map(|letter| &letter.watches).map(|(_, id)| *id).collect();
        let stored = watches::load(transaction, &ids).await?;
        let digesters: Vec<_> = self.plan.targets.iter().map(|target| Digester::new(&self.group, target)).collect();
        let force = matches!(occasion, Occasion::Replay { force: true, .. });
        let (mut decoder, mut decided, mut all_later) = (Decoder::new(self.plan.clone()), Vec::new(), Vec::new());
        for (place, letter) in letters.iter().enumerate() {
            let record = letter.record();
            // Only a watch that this letter started, on the row that it names today, proves anything.
            let watch = |(route, target): (usize, &Target)| {
                let spelled = digesters[route].spelled(&mut decoder, route, target, &record)?;
                stored.get(&letter.watches.iter().find(|(held, _)| *held == spelled)?.1).cloned()
            };
            let later: Later = self.plan.targets.iter().enumerate().map(watch).collect();
            let deletes = decoder
                .decode(&record)
                .map(|mutations| mutations.iter().any(|mutation| matches!(mutation.op, Op::Delete | Op::SoftDelete)));
            let (next, deletes_end) = bounds.get(&letter.partition).copied().unwrap_or_default();
            // A version goes with its row, so it protects nothing that a later tombstone may have deleted.
            let unprotected = |target: &Target| {
                target.version.is_none()
                    || deletes == Ok(true)
                    || (target.soft_delete.is_none() && letter.offset < deletes_end)
            };
            // A log has no stale rows, but it may already have a letter that we did not reject ourselves.
            let untracked = |(target, watch): (&Target, &Option<_>)| {
                if target.appends() { letter.id.is_none() } else { watch.is_none() && unprotected(target) }
            };
            let mut routes = self.plan.targets.iter().zip(&later);
            let verdict = if settled.contains(&place) {
                Some(Verdict::Skipped(Skip::Settled))
            } else if letter.id.is_none() && letter.offset >= next {
                Some(Verdict::Skipped(Skip::Ahead))
            } else if let Err(fault) = &deletes {
                Some(Verdict::Failed(fault.clone()))
            } else if force {
                None
            } else if routes.any(untracked) {
                Some(Verdict::Skipped(Skip::Untracked))
            } else if record.is_urgent()
                // A gateway answers 422 to every letter, whatever its reason.
                && (self.plan.served().is_some()
                    || (letter.fault.reason == Reason::Refused && self.plan.targets.iter().any(unprotected)))
            {
                Some(Verdict::Skipped(Skip::Urgent))
            } else {
                None
            };
            all_later.extend(verdict.is_none().then_some(later));
            decided.push(verdict);
        }
        // A dry run adds no column, and so reports those letters as waiting for one.
        if matches!(occasion, Occasion::Replay { dry_run: true, .. }) {
            decoder.new_columns.clear();
        }
        Failure::unless_final(&decoder).map(|()| (decided, all_later))
    }

    /// The places of the letters that are no longer as they were read.
    async fn settled(
        &self,
        transaction: &mut Transaction,
        letters: &[Letter],
        occasion: Occasion,
    ) -> Result<HashSet<usize>> {
        let arguments = args![
            &self.group,
            &*self.plan.topic,
            Vec::from_iter(letters.iter().map(|letter| letter.id)),
            Vec::from_iter(letters.iter().map(|letter| letter.partition.0)),
            Vec::from_iter(letters.iter().map(|letter| letter.offset.0)),
            Vec::from_iter(letters.iter().map(|letter| letter.attempts as i32)),
            if occasion == Occasion::Retry { State::Parked.name() } else { State::Open.name() },
        ];
        let sql =
            "SELECT place - 1 FROM unnest($3, $4, $5, $6) WITH ORDINALITY AS s (id, partition, at, attempts, place)
             WHERE CASE WHEN id IS NULL
                 THEN (SELECT true FROM pgflush.settled
                       WHERE (group_id, topic, partition, record_offset) = ($1, $2, s.partition, at))
                 ELSE (SELECT state = $7 AND (state = 'open' OR attempts = s.attempts) AND record_offset = at
                           AND partition = s.partition FROM pgflush.rejects WHERE id = s.id) IS NOT TRUE END";
        transaction.fetch(sql, arguments).await?.iter().map(|row| Ok(row.try_get::<i64, _>(0)? as usize)).collect()
    }

    async fn note(
        &self,
        transaction: &mut Transaction,
        letters: &[Letter],
        verdicts: &[Verdict],
        occasion: Occasion,
    ) -> Result<()> {
        let (mut tried, mut foreign) = (Vec::new(), Vec::new());
        for (letter, verdict) in letters.iter().zip(verdicts) {
            let fault = verdict.fault().unwrap_or(&letter.fault);
            let state = match (occasion, verdict) {
                (_, Verdict::Skipped(Skip::Settled)) | (Occasion::Replay { .. }, Verdict::Skipped(_)) => continue,
                (Occasion::Replay { corrected: true, .. }, Verdict::Failed(_)) => continue,
                (Occasion::Retry, _) => self.state_after_retry(letter, verdict),
                (_, Verdict::Applied) => Some(State::Applied),
                (_, Verdict::Superseded) => Some(State::Superseded),
                (_, Verdict::Failed(_)) => Some(State::Open),
            };
            match letter.id {
                Some(id) => tried.push(Tried { id, state, attempts: letter.attempts + 1, fault }),
                None if state != Some(State::Open) => foreign.push(letter),
                None => {}
            }
        }
        if !foreign.is_empty() {
            let partitions = Vec::from_iter(foreign.iter().map(|letter| letter.partition.0));
            let offsets = Vec::from_iter(foreign.iter().map(|letter| letter.offset.0));
            let sql = "INSERT INTO pgflush.settled SELECT $1, $2, unnest($3), unnest($4)";
            transaction.execute(sql, args![&self.group, &*self.plan.topic, partitions, offsets]).await?;
        }
        rejects::update(transaction, &self.policy, &tried).await
    }

    /// `None` once it has landed.
    pub fn state_after_retry(&self, letter: &Letter, verdict: &Verdict) -> Option<State> {
        let attempts = letter.attempts + 1;
        match verdict {
            Verdict::Applied => None,
            // It keeps its schedule, so that a refused letter always reports the same number of tries.
            Verdict::Superseded if attempts < self.policy.attempts => Some(State::Parked),
            Verdict::Superseded => Some(State::Superseded),
            Verdict::Skipped(_) => Some(State::Open),
            Verdict::Failed(fault) => Some(rejects::state_after(&self.policy, &letter.record(), fault, attempts)),
        }
    }
}

/// The verdict on each record that was written.
fn outcomes(written: &Written) -> Vec<Verdict> {
    let mut verdicts = vec![Verdict::Applied; written.records];
    let mut stale = HashMap::<usize, HashSet<usize>>::new();
    for (route, tally) in written.tallies.iter().enumerate() {
        for index in &tally.stale_records {
            stale.entry(*index).or_default().insert(route);
        }
    }
    let stale_everywhere =
        stale.iter().filter(|(_, routes)| routes.len() == written.tallies.len()).map(|(index, _)| index);
    for index in written.folds.iter().flat_map(|fold| &fold.superseded).chain(stale_everywhere) {
        verdicts[*index] = Verdict::Superseded;
    }
    for reject in written.folds.iter().flat_map(|fold| &fold.rejects) {
        verdicts[reject.index] = Verdict::Failed(reject.fault.clone());
    }
    verdicts
}
