//! Writes a fold to the users' tables: deletes first, then each round of steps.

use sqlx::postgres::PgArguments;
use sqlx::{Arguments, Row};

use super::arrays::Array;
use super::connection::Transaction;
use super::sql::{self, Batch, Input, Statement, Usage};
use super::{Database, Result, isolate};
use crate::model::{Action, Fault, Kind, Role, Span, Target, Value};
use crate::window::{Fold, Rows, StepKind};

/// What a write did to one table.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub rows: u64,
    /// Records that lost to a greater version.
    pub stale: u64,
    /// Appended records that collided with a unique index.
    pub duplicates: u64,
    /// The indexes of the stale records, as far as the fold still tells them apart.
    pub(super) stale_records: Vec<usize>,
}

/// Gives one tally for each route.
pub(super) async fn write(transaction: &mut Transaction, fold: &Fold) -> Result<Vec<Tally>> {
    let mut tallies = Vec::new();
    for (target, rows) in fold.plan.targets.iter().zip(&fold.tables) {
        tallies.push(write_table(transaction, target, rows).await?);
    }
    Ok(tallies)
}

async fn write_table(transaction: &mut Transaction, target: &Target, rows: &Rows) -> Result<Tally> {
    let mut tally = Tally { stale: rows.stale.len() as u64, stale_records: rows.stale.clone(), ..Tally::default() };
    let deletes = in_order(target, rows, rows.rows.iter().filter(|row| row.deleted).map(|row| row.step));
    if !deletes.is_empty() {
        let statement = sql::delete(target);
        tally.rows += transaction.execute(&statement.sql, arguments(target, rows, &deletes, &statement)).await?;
    }
    let turn = |step: &u32| (rows.steps[*step as usize].round, rows.steps[*step as usize].kind);
    let mut steps = in_order(target, rows, (0..rows.steps.len() as u32).filter(|step| turn(step).1 != StepKind::Empty));
    steps.sort_by_key(turn);
    for steps in steps.chunk_by(|a, b| turn(a) == turn(b)) {
        let usage = usage(target, rows, steps);
        let (batch, count, kind) = (Batch { target, usage: &usage }, steps.len() as u64, turn(&steps[0]).1);
        let statement = match kind {
            StepKind::Update => batch.update(),
            _ if target.appends() => batch.append(),
            _ => batch.upsert(),
        };
        let arguments = arguments(target, rows, steps, &statement);
        if statement.returns_stale {
            let stale = transaction.fetch(&statement.sql, arguments).await?;
            tally.rows += count - stale.len() as u64;
            for row in stale {
                let step = steps[row.try_get::<i64, _>(0)? as usize];
                tally.stale += u64::from(rows.steps[step as usize].records);
                let set = rows.cells(step).iter().filter(|cell| cell.action != Action::Keep);
                tally.stale_records.extend(set.map(|cell| cell.by as usize));
            }
        } else {
            let affected = transaction.execute(&statement.sql, arguments).await?;
            tally.rows += if kind == StepKind::Update || target.appends() { affected } else { count };
            tally.duplicates += if target.appends() { count - affected } else { 0 };
        }
    }
    Ok(tally)
}

/// Has Postgres read the fold's values and write nothing. Gives the fault, if it cannot read one.
pub async fn try_values(database: &Database, fold: &Fold) -> Result<Option<Box<Fault>>> {
    let mut transaction = database.begin().await?;
    match read_only(&mut transaction, fold, true).await {
        Err(failure) if !isolate::may_be_a_record(&failure) => Err(failure),
        read => transaction.rollback().await.map(|()| read.err().and_then(|failure| failure.answer)),
    }
}

/// Fails if Postgres cannot read some value of the fold as its column's type.
pub(super) async fn read_only(transaction: &mut Transaction, fold: &Fold, with_values: bool) -> Result<()> {
    for (target, rows) in fold.plan.targets.iter().zip(&fold.tables) {
        let columns: Vec<_> =
            (0..target.width()).filter(|column| target.kind(*column).is_parsed_by_postgres()).collect();
        if !columns.is_empty() {
            let (statement, steps) = (
                sql::read_only(target, &columns),
                Vec::from_iter((0..rows.steps.len() as u32).filter(|_| with_values)),
            );
            transaction.execute(&statement.sql, arguments(target, rows, &steps, &statement)).await?;
        }
    }
    Ok(())
}

/// Key order, against deadlocks and for the index's sake; but log order where a sequence numbers the rows.
fn in_order(target: &Target, rows: &Rows, steps: impl Iterator<Item = u32>) -> Vec<u32> {
    let numbered =
        target.table.columns.iter().zip(&target.roles).any(|(column, role)| column.serial && *role != Role::Key);
    let mut steps: Vec<_> = steps.collect();
    if !numbered && !target.appends() {
        steps.sort_by_cached_key(|step| rows.rows[rows.steps[*step as usize].row as usize].identity.of(&rows.bytes));
    }
    steps
}

fn usage(target: &Target, rows: &Rows, steps: &[u32]) -> Vec<Usage> {
    let mut usage = vec![Usage::default(); target.width()];
    for step in steps {
        let cells = rows.cells(*step);
        usage.iter_mut().zip(cells).for_each(|(usage, cell)| usage.add(cell.action));
        let Some(version) = target.version else { continue };
        for (column, usage) in usage.iter_mut().enumerate().filter(|(column, _)| target.roles[*column] != Role::Key) {
            usage.stamped |= cells[column].action != Action::Keep
                && cells[column].by != cells[version].by
                && cells[version].action != Action::Keep;
        }
    }
    usage
}

pub(super) fn arguments(target: &Target, rows: &Rows, steps: &[u32], statement: &Statement) -> PgArguments {
    let mut arguments = PgArguments::default();
    let (bytes, each) = (&rows.bytes[..], steps.iter().copied());
    for input in &statement.inputs {
        let added = match *input {
            Input::Value(column) => {
                let is_key = target.roles[column] == Role::Key;
                // A cell that a delete has cleared still holds its old value, for the sake of its bytes.
                let value =
                    move |step| Some(rows.cells(step)[column]).filter(|cell| is_key || cell.action != Action::Keep);
                let values = each.clone().map(move |step| value(step).map_or(Value::Null, |cell| cell.value));
                arguments.add(Array { kind: target.kind(column), bytes, values })
            }
            Input::Stamp(column) => {
                let kind = target.kind(target.version.expect("only versions leave stamps"));
                arguments.add(Array { kind, bytes, values: each.clone().map(|step| rows.stamp(step, column)) })
            }
            Input::Actions => {
                let actions: Vec<_> =
                    each.clone().flat_map(|step| rows.cells(step)).map(|cell| cell.action as u8).collect();
                let len = target.width() as u32;
                let values = (0..steps.len() as u32).map(|place| Value::Bytes(Span { start: place * len, len }));
                arguments.add(Array { kind: &Kind::Bytea, bytes: &actions, values })
            }
            Input::Place => {
                let values = (0..steps.len()).map(|place| Value::Int(place as i64));
                arguments.add(Array { kind: &Kind::Int { bits: 64 }, bytes, values })
            }
        };
        added.expect("a window is far smaller than the protocol's limits");
    }
    arguments
}
