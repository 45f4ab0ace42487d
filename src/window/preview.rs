//! What a mutation will make of a row, worked out ahead of Postgres, for reads of unflushed writes.
//! It follows the statements in `store/sql.rs`, and leaves unknown what only Postgres can compute.

use std::cmp::Ordering;

use super::merge;
use crate::config::Reduce;
use crate::decode::{json_of, value_of};
use crate::model::{Action, Cells, Kind, Mutation, Op, Role, Target, Value};

/// `defaults` is a new row.
pub fn apply(target: &Target, defaults: &Cells, row: &mut Option<Cells>, mutation: &Mutation) {
    let is_new = row.is_none();
    let cells = match (mutation.op, &mut *row) {
        (Op::Delete, _) => return *row = None,
        (Op::Nothing, _) | (Op::SoftDelete, None) => return,
        (Op::Merge | Op::Replace, Some(cells)) if is_stale(target, cells, mutation) => return,
        (_, row) => row.get_or_insert_with(|| defaults.clone()),
    };
    for (column, (cell, slot)) in cells.iter_mut().zip(&mutation.slots).enumerate() {
        let kind = target.kind(column);
        *cell = match (slot.action, target.roles[column]) {
            (_, Role::Generated | Role::Metadata) => None,
            (Action::Keep, _) => continue,
            (_, role) if !is_new && (role == Role::Key || target.table.columns[column].fixed) => continue,
            (Action::Default, _) => defaults[column].clone(),
            (Action::Reduce, Role::Reduced(reduce)) if !is_new => {
                cell.as_deref().and_then(|held| reduced(reduce, kind, held, slot.value, &mutation.bytes))
            }
            _ => Some(json_of(slot.value, kind, &mutation.bytes).into()),
        };
    }
}

fn reduced(reduce: Reduce, kind: &Kind, held: &str, new: Value, new_bytes: &[u8]) -> Option<Box<str>> {
    let (mut read, mut bytes) = (Vec::new(), Vec::new());
    let held = merge::copy(value_of(held, kind, &mut read)?, &read, Value::Null, &mut bytes);
    (reduce != Reduce::Sum || merge::can_add(held, &bytes, new, new_bytes)).then_some(())?;
    Some(json_of(merge::reduced(reduce, held, &mut bytes, new, new_bytes), kind, &bytes).into())
}

/// Whether the write loses to the row's version. A tie wins, unless the row is soft-deleted.
fn is_stale(target: &Target, cells: &Cells, mutation: &Mutation) -> bool {
    let (Some(column), mut bytes) = (target.version, Vec::new()) else { return false };
    let stored = cells[column].as_deref().and_then(|json| value_of(json, target.kind(column), &mut bytes));
    match mutation.slots[column].value.compare(&mutation.bytes, stored.unwrap_or_default(), &bytes) {
        Ordering::Equal => is_deleted(target, cells),
        order => order == Ordering::Less,
    }
}

pub fn is_deleted(target: &Target, cells: &Cells) -> bool {
    target.soft_delete.is_some_and(|column| !matches!(cells[column].as_deref(), Some("null" | "false")))
}
