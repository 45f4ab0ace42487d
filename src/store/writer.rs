//! The one writer. A flush is one transaction: rows, rejects and offsets, all or none.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sqlx::Row;

use super::connection::Transaction;
use super::cutter::Cutter;
use super::isolate::{self, Records};
use super::{Database, Failure, FailureKind, Result, Tally, catalog, changes, rejects, sql, tables, watches};
use crate::config::{DeadLetter, Route, Settings};
use crate::model::{Fault, Offset, Partition, Plan, Runs, State};
use crate::window::Fold;

/// Writes one topic's records to its tables.
pub struct Writer {
    pub(super) database: Database,
    pub(super) group: String,
    pub(super) policy: DeadLetter,
    pub(super) plan: Arc<Plan>,
    routes: Vec<Arc<Route>>,
    cutter: Cutter,
    /// Letters fail far more often than fresh records do.
    pub(super) late_cutter: Cutter,
}

/// A transaction that holds the locks of some partitions, and of tables that are as the plan says.
pub(super) struct Locked {
    pub transaction: Transaction,
    pub offsets: BTreeMap<Partition, Offset>,
    /// The partitions that have watches.
    pub watched: BTreeSet<Partition>,
}

enum Way {
    /// In one go and without savepoints, from this fold if it is at hand.
    Whole(Option<Box<Fold>>),
    /// With the first segment's failure, if that is known.
    InSegments(Option<Failure>),
}

pub struct Flushed {
    /// The offsets that were stored before.
    pub found: BTreeMap<Partition, Offset>,
    /// What was committed. It may be only the start of what was given, or nothing.
    pub runs: Runs,
    /// One for each route, or none.
    pub tallies: Vec<Tally>,
    pub rejects: Vec<(Box<Fault>, State)>,
}

impl Writer {
    pub fn new(database: Database, settings: &Settings, plan: Arc<Plan>) -> Self {
        let routes = plan.routes();
        let (group, policy) = (settings.kafka.group.clone(), settings.dead_letter.clone());
        Self { database, group, policy, plan, routes, cutter: Cutter::default(), late_cutter: Cutter::default() }
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.plan
    }

    /// Commits as much of `runs` as one transaction should hold. `fold` is all of them folded, if that is at hand.
    ///
    /// This keeps promise 2. The partitions' offsets are locked and read first, only the records
    /// that follow them are written, and the offsets move in the same commit. Whatever a crash, a
    /// lost reply, a former owner or a restored backup did before, no record lands twice or is passed over.
    pub async fn flush(&mut self, runs: &Runs, mut fold: Option<Fold>) -> Result<Flushed> {
        loop {
            match self.flush_once(runs, fold.take()).await {
                Err(failure) => self.add_columns(failure).await?,
                flushed => return flushed,
            }
        }
    }

    /// Passes on any failure but one that asks for columns. Each round adds one or sees a rival's, and they are capped.
    pub(super) async fn add_columns(&mut self, failure: Failure) -> Result<()> {
        if failure.new_columns.is_empty() {
            return Err(failure);
        }
        tables::add_columns(&self.database, &self.plan, &failure.new_columns).await?;
        self.reload().await
    }

    async fn flush_once(&mut self, runs: &Runs, fold: Option<Fold>) -> Result<Flushed> {
        let mut known = None;
        if self.cutter.trusts(runs.len()) {
            let failure = match self.try_flush(runs, Way::Whole(fold.map(Box::new))).await {
                Err(failure) if isolate::may_be_a_record(&failure) => failure,
                done => return done,
            };
            self.cutter.failed(&(0..runs.len()), &[]);
            // A lone record has had its try, unless it only lost a race to insert its row.
            known = Some(failure).filter(|failure| runs.len() == 1 && failure.sqlstate() != Some("23505"));
        }
        self.try_flush(runs, Way::InSegments(known)).await
    }

    async fn try_flush(&mut self, runs: &Runs, way: Way) -> Result<Flushed> {
        let Locked { mut transaction, offsets: found, watched } = self.lock(runs.ends().into_keys()).await?;
        let due = runs.resumed(&found);
        let records = Records { group: &self.group, plan: &self.plan, runs: &due, later: &[] };
        let written = match way {
            Way::InSegments(known) => records.write_in_segments(&mut transaction, &mut self.cutter, known).await,
            Way::Whole(fold) => {
                // It is still good if it was made by this plan, from the same records.
                let fold = fold.filter(|fold| Arc::ptr_eq(&fold.plan, &self.plan) && due.len() == runs.len());
                match fold.map_or_else(|| records.fold(0..due.len(), Vec::new()), |fold| *fold) {
                    fold if fold.first_delete.is_none() || !self.plan.cascades() => {
                        records.write_whole(&mut transaction, fold).await
                    }
                    _ => records.write_in_segments(&mut transaction, &mut self.cutter, None).await,
                }
            }
        };
        let written = match written {
            Err(failure) if failure.kind == FailureKind::Refused => {
                return transaction.rollback().await.and(Err(failure));
            }
            written => written?,
        };
        let held = watches::update(&mut transaction, &records, &written.folds, &watched, true).await?;
        let rejects: Vec<_> = written.folds.iter().flat_map(|fold| &fold.rejects).collect();
        rejects::insert(&mut transaction, &self.policy, &records, &rejects, &held).await?;

        let runs = due.prefix(written.records);
        let deletes = written.folds.iter().any(|fold| fold.first_delete.is_some());
        let log = changes::log(&records, &written, &found, &runs.ends());
        transaction.end_with(&(log + &self.advance(&runs.ends(), deletes))).await?;
        let rejects = written.folds.into_iter().flat_map(|fold| fold.rejects).map(|reject| {
            let state = rejects::state_after(&self.policy, &due.get(reject.index), &reject.fault, 1);
            (reject.fault, state)
        });
        Ok(Flushed { found, runs, tallies: written.tallies, rejects: rejects.collect() })
    }

    fn advance(&self, ends: &BTreeMap<Partition, Offset>, deletes: bool) -> String {
        let (partitions, offsets) = (sql::list(ends.keys()), sql::list(ends.values()));
        let end = format!("('{{{offsets}}}'::bigint[])[array_position('{{{partitions}}}'::int[], partition)]");
        let deletes = if deletes { format!(", deletes_end = greatest(deletes_end, {end})") } else { String::new() };
        format!(
            "UPDATE pgflush.offsets SET next_offset = {end}, flushed_at = clock_timestamp(){deletes}
             WHERE {} AND partition = ANY ('{{{partitions}}}'); COMMIT",
            sql::scope(&self.group, &self.plan.topic)
        )
    }

    /// The table locks keep DDL out, and the fingerprint is read under them. So records are always
    /// decoded by the table that they are written to, and by a reading made after they arrived.
    pub(super) async fn lock(&mut self, partitions: impl IntoIterator<Item = Partition>) -> Result<Locked> {
        let (scope, partitions) = (sql::scope(&self.group, &self.plan.topic), sql::list(partitions));
        for _ in 0..3 {
            let script = format!(
                "LOCK TABLE {} IN ROW EXCLUSIVE MODE; {};
                 SELECT partition, next_offset FROM pgflush.offsets
                 WHERE {scope} AND partition = ANY ('{{{partitions}}}') ORDER BY partition FOR UPDATE;
                 SELECT p FROM unnest('{{{partitions}}}'::int[]) p,
                     LATERAL (SELECT FROM pgflush.watches WHERE {scope} AND partition = p LIMIT 1) watch",
                sql::list(self.plan.targets.iter().map(|target| format!("ONLY {}", target.table.name))),
                sql::fingerprint(&self.routes),
            );
            let (transaction, rows) = match self.database.begin_with(&script).await {
                Err(failure) if failure.kind == FailureKind::Setup => {
                    // The catalog explains it better, or shows that the name now means another table.
                    self.reload().await?;
                    return Err(failure);
                }
                begun => begun?,
            };
            if rows[0].try_get::<&str, _>(0)? != self.plan.fingerprint {
                transaction.rollback().await?;
                self.reload().await?;
                continue;
            }
            let mut locked = Locked { transaction, offsets: BTreeMap::new(), watched: BTreeSet::new() };
            for row in &rows[1..] {
                let partition = Partition(row.try_get(0)?);
                match row.len() {
                    2 => drop(locked.offsets.insert(partition, Offset(row.try_get(1)?))),
                    _ => drop(locked.watched.insert(partition)),
                }
            }
            return Ok(locked);
        }
        Err(crate::problem::Problem::runtime("the tables' definitions keep changing").into())
    }

    /// Reads the catalog again.
    pub async fn reload(&mut self) -> Result<()> {
        self.plan = catalog::plan(&self.database, &self.routes, self.plan.schemas.clone()).await?;
        Ok(())
    }
}
