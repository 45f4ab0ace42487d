//! The algebra of the fold: whether a mutation can join a step, and what the two make together.

use std::cmp::Ordering;

use super::{Cell, Step, StepKind};
use crate::config::Reduce;
use crate::model::{Action, Column, Kind, Mutation, Op, Role, Span, Target, Value, decimal};

/// Values get room in steps of this, so a short one is copied in one move, and fits where another was.
const ROOM: usize = 16;

pub enum Merge {
    Combine,
    /// The result depends on the stored row, so Postgres must see the two in turn.
    Apart,
    /// The mutation loses to the step's version, whatever the stored row holds.
    Stale,
}

#[inline]
pub fn judge(target: &Target, step: &Step, cells: &[Cell], bytes: &[u8], mutation: &Mutation) -> Merge {
    if let Some(version) = target.version {
        // A tombstone applies even where the writes around it do not, and changes how a tie is decided.
        match (step.kind, mutation.op) {
            (StepKind::Update, Op::SoftDelete) => return Merge::Combine,
            (StepKind::Update, _) | (_, Op::SoftDelete) => return Merge::Apart,
            _ => {}
        }
        if mutation.slots[version].value.compare(&mutation.bytes, cells[version].value, bytes) == Ordering::Less {
            return Merge::Stale;
        }
        let marked = |column: usize| match target.kind(column) {
            Kind::Bool => cells[column].value == Value::Int(1),
            _ => cells[column].value != Value::Null,
        };
        return if target.soft_delete.is_some_and(marked) { Merge::Apart } else { Merge::Combine };
    }
    if target.route.reduce.is_empty() {
        return Merge::Combine;
    }
    for (column, (slot, cell)) in mutation.slots.iter().zip(cells).enumerate() {
        let (Action::Reduce, Role::Reduced(reduce)) = (slot.action, target.roles[column]) else { continue };
        let exact = match cell.action {
            Action::Keep if step.round > 0 || step.kind == StepKind::Update => true,
            // The step may have made the row, and so have given the column its default.
            Action::Keep | Action::Default => default_is_neutral(&target.table.columns[column], reduce),
            _ if reduce == Reduce::Sum => can_add(cell.value, bytes, slot.value, &mutation.bytes),
            _ => true,
        };
        if !exact {
            return Merge::Apart;
        }
    }
    Merge::Combine
}

fn default_is_neutral(column: &Column, reduce: Reduce) -> bool {
    column.default.as_deref().is_none_or(|default| reduce == Reduce::Sum && default == "0")
}

#[inline]
pub fn can_add(total: Value, bytes: &[u8], delta: Value, delta_bytes: &[u8]) -> bool {
    match (total, delta) {
        (Value::Int(total), Value::Int(delta)) => total.checked_add(delta).is_some(),
        (Value::Float(total), Value::Float(delta)) => (total + delta).is_finite(),
        (Value::Bytes(total), Value::Bytes(delta)) => decimal::sum(total.of(bytes), delta.of(delta_bytes)).is_some(),
        _ => true,
    }
}

/// Lays the mutation over the cells. `judge` has found that this is exact. Only a step's first write
/// `may_insert`, and so only that one sets the key's spelling and what no update can change.
#[inline(never)]
pub fn combine(
    target: &Target,
    cells: &mut [Cell],
    bytes: &mut Vec<u8>,
    mutation: &Mutation,
    by: u32,
    may_insert: bool,
) {
    let (from, has_fixed) = (&mutation.bytes[..], target.has_fixed_columns);
    for (column, ((cell, slot), role)) in cells.iter_mut().zip(&mutation.slots).zip(&target.roles).enumerate() {
        let is_settled = || *role == Role::Key || (has_fixed && target.table.columns[column].fixed);
        if slot.action == Action::Keep || (!may_insert && is_settled()) {
            continue;
        }
        *cell = match role {
            Role::Reduced(reduce) if slot.action == Action::Reduce && cell.action != Action::Keep => {
                let action = if cell.action == Action::Default { Action::Set } else { cell.action };
                Cell { action, value: reduced(*reduce, cell.value, bytes, slot.value, from), by }
            }
            _ if !matches!(slot.value, Value::Bytes(_)) => Cell { action: slot.action, value: slot.value, by },
            // Stamps point at the bytes of earlier versions, so those are not overwritten.
            Role::Version => Cell { action: slot.action, value: copy(slot.value, from, Value::Null, bytes), by },
            _ => Cell { action: slot.action, value: copy(slot.value, from, cell.value, bytes), by },
        };
    }
}

#[inline]
pub fn reduced(reduce: Reduce, held: Value, bytes: &mut Vec<u8>, new: Value, new_bytes: &[u8]) -> Value {
    let wins = match (reduce, held, new) {
        (_, Value::Null, _) => true,
        (Reduce::Sum, Value::Int(held), Value::Int(new)) => return Value::Int(held + new),
        (Reduce::Sum, Value::Float(held), Value::Float(new)) => return Value::Float(held + new),
        (Reduce::Sum, Value::Bytes(total), Value::Bytes(delta)) => {
            let sum = decimal::sum(total.of(bytes), delta.of(new_bytes)).expect("judge has made this sum");
            return copy(Value::Bytes(Span::since(0, &sum)), &sum, held, bytes);
        }
        (Reduce::Max, ..) => new.compare(new_bytes, held, bytes) == Ordering::Greater,
        (Reduce::Min, ..) => new.compare(new_bytes, held, bytes) == Ordering::Less,
        (Reduce::First | Reduce::Sum, ..) => false,
    };
    if wins { copy(new, new_bytes, held, bytes) } else { held }
}

/// Moves a value into `bytes`, over the one it replaces if it fits: a hot key takes no more room as it changes.
/// That one must have come there this way, with its room rounded up.
#[inline(always)]
pub fn copy(value: Value, from: &[u8], replaced: Value, bytes: &mut Vec<u8>) -> Value {
    let Value::Bytes(new) = value else { return value };
    let room = |span: Span| (span.len as usize / ROOM + 1) * ROOM;
    let start = match replaced {
        Value::Bytes(old) if room(new) <= room(old) => old.start as usize,
        _ => grow(bytes, room(new)),
    };
    match from[new.start as usize..].first_chunk::<ROOM>() {
        Some(short) if room(new) == ROOM => bytes[start..][..ROOM].copy_from_slice(short),
        _ => bytes[start..][..new.len as usize].copy_from_slice(new.of(from)),
    }
    Value::Bytes(Span { start: start as u32, ..new })
}

fn grow(bytes: &mut Vec<u8>, by: usize) -> usize {
    bytes.resize(bytes.len() + by, 0);
    bytes.len() - by
}
