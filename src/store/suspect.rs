//! Guesses which records a refusal is about. It only saves bisecting: each is still tried alone.

use hashbrown::HashSet;
use sqlx::Row;

use super::connection::Transaction;
use super::{Result, rows, sql};
use crate::model::{Action, Fault, Kind, Value};
use crate::window::{Cell, Fold, StepKind};

/// Among fewer rows, what Postgres quotes finds the culprits as soon.
const WORTH_SIEVING: usize = 200;

/// The last record behind each row that breaks the constraint that the fault names, all by one query.
pub async fn by_rule(transaction: &mut Transaction, fold: &Fold, fault: &Fault) -> Result<Vec<usize>> {
    let mut suspects = Vec::new();
    for (target, rows) in fold.plan.targets.iter().zip(&fold.tables).filter(|(_, rows)| rows.len() >= WORTH_SIEVING) {
        let named = target.table.rules.iter().filter(|rule| fault.message.contains(&rule.name));
        let Some(rule) = named.max_by_key(|rule| rule.name.len()) else { continue };
        let (statement, steps) = (sql::breaches(target, rule), Vec::from_iter(0..rows.steps.len() as u32));
        for row in transaction.fetch(&statement.sql, rows::arguments(target, rows, &steps, &statement)).await? {
            let set = rows.cells(row.try_get::<i64, _>(0)? as u32).iter().filter(|cell| cell.action != Action::Keep);
            suspects.extend(set.map(|cell| cell.by as usize).max());
        }
    }
    Ok(suspects)
}

/// The last record behind the row that has the most values among those that Postgres quotes, as in
/// "Failing row contains (7, -1)" or "Key (parent)=(99)".
pub fn by_quotes(fold: &Fold, fault: &Fault) -> Option<usize> {
    let text = fault.detail.as_ref().unwrap_or(&fault.message);
    let quoted = text.split(['(', ')', ',', '"']).map(str::trim).chain(text.split(' '));
    let numbers: HashSet<i64> = quoted.clone().filter_map(|word| word.parse().ok()).collect();
    let uuids =
        quoted.clone().filter_map(|word| hex::decode(word.replace('-', "")).ok()).filter(|bytes| bytes.len() == 16);
    let words: HashSet<Vec<u8>> = quoted.map(Vec::from).chain(uuids).collect();

    let mut best = (0, None);
    for (target, rows) in fold.plan.targets.iter().zip(&fold.tables) {
        let is_quoted = |(column, cell): &(usize, &Cell)| match cell.value {
            Value::Int(number) => matches!(target.kind(*column), Kind::Int { .. }) && numbers.contains(&number),
            Value::Bytes(span) => words.contains(span.of(&rows.bytes)),
            _ => false,
        };
        for step in (0..rows.steps.len() as u32).filter(|step| rows.steps[*step as usize].kind != StepKind::Empty) {
            let set = || rows.cells(step).iter().enumerate().filter(|(_, cell)| cell.action != Action::Keep);
            let score = set().filter(is_quoted).count();
            if score > best.0 {
                best = (score, set().map(|(_, cell)| cell.by as usize).max());
            }
        }
    }
    best.1
}
