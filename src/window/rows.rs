//! One table's share of a fold: for each row key, what its records add up to.
//!
//! Most keys need one step, which is one row of one statement. Where two records cannot be
//! combined exactly without seeing the stored row, the key gets a further step, written in a later
//! round. That is how promise 1 holds for every mode.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::merge::{self, Merge};
use crate::model::{Action, Mutation, Op, Span, Target, Value};

/// For each key column that only Postgres can compare: a spelling, and the one that stands for it.
pub type Aliases = HashMap<usize, HashMap<Vec<u8>, Vec<u8>>>;

pub struct Rows {
    pub rows: Vec<Row>,
    pub steps: Vec<Step>,
    /// Holds keys and the bytes of values.
    pub bytes: Vec<u8>,
    /// Rejected records, each with its row.
    pub noted: Vec<(usize, usize)>,
    /// Records that lost to a greater version within the fold.
    pub stale: Vec<usize>,
    pub aliases: Aliases,
    /// The last round that has a step.
    pub(super) last_round: u32,
    width: usize,
    /// `width` for each step.
    cells: Vec<Cell>,
    /// Beside each cell, the version of the record that set it; empty without `version`.
    stamps: Vec<Value>,
    live: usize,
    index: HashTable<Indexed>,
    hasher: DefaultHashBuilder,
    key: Vec<u8>,
}

/// A row with the start of its identity, which for most keys is all of it and saves a look at the row.
#[derive(Clone, Copy)]
struct Indexed {
    head: u64,
    len: u32,
    row: u32,
}

/// One row key. Records are named by their index.
#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub identity: Span,
    /// Its latest step, whose cells always hold the key.
    pub step: u32,
    /// The row is deleted before any step is written.
    pub deleted: bool,
    pub last_tombstone: Option<u32>,
    pub last_replace: Option<(u32, Value)>,
    pub last_write: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub kind: StepKind,
    pub row: u32,
    pub round: u32,
    pub previous: Option<u32>,
    /// How many records it stands for.
    pub records: u32,
    /// Someone waits for Postgres's verdict on its one record, so no other may join it.
    is_sealed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StepKind {
    /// Nothing to write.
    Empty,
    Upsert,
    /// Updates the row only if it exists.
    Update,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    pub action: Action,
    pub value: Value,
    /// The last record that touched it.
    pub by: u32,
}

impl Rows {
    pub(super) fn new(target: &Target, aliases: Aliases) -> Self {
        Self {
            rows: Vec::new(),
            steps: Vec::new(),
            bytes: Vec::new(),
            noted: Vec::new(),
            stale: Vec::new(),
            aliases,
            last_round: 0,
            width: target.width(),
            cells: Vec::new(),
            stamps: Vec::new(),
            live: 0,
            index: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            key: Vec::new(),
        }
    }

    /// Growing by doubling would leave as much memory again behind.
    pub(super) fn reserve_like(&mut self, other: &Self) {
        let more = |len: usize| len + len / 16;
        self.rows.reserve_exact(more(other.rows.len()));
        self.steps.reserve_exact(more(other.steps.len()));
        self.bytes.reserve_exact(more(other.bytes.len()));
        self.cells.reserve_exact(more(other.cells.len()));
        self.stamps.reserve_exact(more(other.stamps.len()));
        self.index = HashTable::with_capacity(other.index.len());
    }

    /// How many rows and further steps there are to write.
    #[inline]
    pub fn len(&self) -> usize {
        self.live
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    /// Counts twice what it holds: vectors grow by doubling, and writing makes a copy.
    #[inline]
    pub fn memory(&self) -> usize {
        let cells = size_of_val(&self.cells[..]) + size_of_val(&self.stamps[..]);
        let rows = self.rows.len() * (size_of::<Row>() + size_of::<Indexed>());
        2 * (self.bytes.len() + cells + rows + size_of_val(&self.steps[..]))
    }

    #[inline]
    pub fn cells(&self, step: u32) -> &[Cell] {
        &self.cells[step as usize * self.width..][..self.width]
    }

    /// The version of the record that set a cell; null without one.
    #[inline]
    pub fn stamp(&self, step: u32, column: usize) -> Value {
        self.stamps.get(step as usize * self.width + column).copied().unwrap_or_default()
    }

    /// A row's steps that still count, the latest first.
    pub fn steps_of(&self, row: &Row) -> impl Iterator<Item = u32> {
        let all = std::iter::successors(Some(row.step), |step| self.steps[*step as usize].previous);
        all.filter(|step| self.steps[*step as usize].kind != StepKind::Empty)
    }

    /// How a row's value in a key column is spelled once aliases are resolved.
    pub fn spelling(&self, row: &Row, column: usize) -> &[u8] {
        let Value::Bytes(span) = self.cells(row.step)[column].value else { return &[] };
        let own = span.of(&self.bytes);
        self.aliases.get(&column).and_then(|aliases| aliases.get(own)).map_or(own, Vec::as_slice)
    }

    pub(super) fn note(&mut self, target: &Target, index: usize, key: &Mutation) {
        let row = self.row(target, key);
        self.noted.push((index, row));
    }

    #[inline]
    pub(super) fn add(&mut self, target: &Target, index: usize, mutation: &Mutation, is_awaited: bool) {
        let (row, by) = (self.row(target, mutation), index as u32);
        let Row { mut step, deleted, .. } = self.rows[row];
        let mut kind = self.steps[step as usize].kind;
        self.live += usize::from(kind == StepKind::Empty && !deleted);
        match mutation.op {
            Op::Delete => return self.delete(row, by),
            Op::SoftDelete => self.rows[row].last_tombstone = Some(by),
            Op::Merge | Op::Replace | Op::Nothing => self.rows[row].last_write = Some(by),
        }
        if kind != StepKind::Empty {
            match merge::judge(target, &self.steps[step as usize], self.cells(step), &self.bytes, mutation) {
                Merge::Combine if !is_awaited && !self.steps[step as usize].is_sealed => {}
                Merge::Stale => return self.stale.push(index),
                Merge::Combine | Merge::Apart => {
                    (step, kind) = (self.push_step(target, row, Some(step)), StepKind::Empty);
                    self.rows[row].step = step;
                    self.live += 1;
                }
            }
        }
        let first = step as usize * self.width;
        let cells = &mut self.cells[first..][..self.width];
        merge::combine(target, cells, &mut self.bytes, mutation, by, kind != StepKind::Upsert);
        let version = target.version.map_or(Value::Null, |column| cells[column].value);
        if target.version.is_some() {
            let touched =
                self.stamps[first..].iter_mut().zip(&mutation.slots).filter(|(_, slot)| slot.action != Action::Keep);
            touched.for_each(|(stamp, _)| *stamp = version);
        }
        if mutation.op == Op::Replace {
            self.rows[row].last_replace = Some((by, version));
        }
        let step = &mut self.steps[step as usize];
        let only_updates = mutation.op == Op::SoftDelete && kind != StepKind::Upsert;
        step.kind = if only_updates { StepKind::Update } else { StepKind::Upsert };
        (step.records, step.is_sealed) = (step.records + 1, is_awaited);
    }

    /// Nothing that came before a delete matters, but the delete itself must reach the table.
    fn delete(&mut self, row: usize, by: u32) {
        let row = &mut self.rows[row];
        (row.deleted, row.last_tombstone) = (true, Some(by));
        let mut earlier = self.steps[row.step as usize].previous;
        while let Some(step) = earlier {
            self.steps[step as usize].kind = StepKind::Empty;
            earlier = self.steps[step as usize].previous;
        }
        let step = &mut self.steps[row.step as usize];
        *step = Step { kind: StepKind::Empty, round: 0, previous: None, records: 0, ..*step };
        self.cells[row.step as usize * self.width..][..self.width]
            .iter_mut()
            .for_each(|cell| cell.action = Action::Keep);
    }

    /// The row for the mutation's key, made if it is new. Under `append` it always is.
    #[inline(always)]
    fn row(&mut self, target: &Target, mutation: &Mutation) -> usize {
        if let [column] = target.key[..]
            && let Value::Int(number) = mutation.slots[column].value
            && let head = u64::from_ne_bytes(Value::integer_identity(number))
            && let Some(known) =
                self.index.find(self.hasher.hash_one(head), |known| (known.head, known.len) == (head, 8))
        {
            return known.row as usize;
        }
        self.row_by_identity(target, mutation)
    }

    #[inline(never)]
    fn row_by_identity(&mut self, target: &Target, mutation: &Mutation) -> usize {
        self.key.clear();
        if target.appends() {
            return self.push_row(target, mutation);
        }
        for column in &target.key {
            let (mut value, mut bytes) = (mutation.slots[*column].value, &mutation.bytes[..]);
            if let (false, Value::Bytes(span)) = (self.aliases.is_empty(), value)
                && let Some(alias) = self.aliases.get(column).and_then(|aliases| aliases.get(span.of(bytes)))
            {
                (value, bytes) = (Value::Bytes(Span::since(0, alias)), alias);
            }
            value.write_identity(target.kind(*column), bytes, &mut self.key);
        }
        let (key, len) = (&self.key[..], self.key.len() as u32);
        let short = || key.iter().fold(0, |head, byte| head << 8 | u64::from(*byte));
        let head = key.first_chunk().map_or_else(short, |head| u64::from_ne_bytes(*head));
        let identity = |known: &Indexed| self.rows[known.row as usize].identity.of(&self.bytes);
        let hash = if len <= 8 { self.hasher.hash_one(head) } else { self.hasher.hash_one(key) };
        let is_it = |known: &Indexed| (known.head, known.len) == (head, len) && (len <= 8 || identity(known) == key);
        if let Some(known) = self.index.find(hash, is_it) {
            return known.row as usize;
        }
        let rehash = |known: &Indexed| match known.len {
            ..=8 => self.hasher.hash_one(known.head),
            _ => self.hasher.hash_one(identity(known)),
        };
        self.index.insert_unique(hash, Indexed { head, len, row: self.rows.len() as u32 }, rehash);
        self.push_row(target, mutation)
    }

    #[inline(never)]
    fn push_row(&mut self, target: &Target, mutation: &Mutation) -> usize {
        let row = self.rows.len();
        let (identity, step) = (Span::append(&mut self.bytes, &self.key), self.push_step(target, row, None));
        self.rows.push(Row {
            identity,
            step,
            deleted: false,
            last_tombstone: None,
            last_replace: None,
            last_write: None,
        });
        for column in &target.key {
            let cell = &mut self.cells[step as usize * self.width + column];
            cell.value = merge::copy(mutation.slots[*column].value, &mutation.bytes, Value::Null, &mut self.bytes);
        }
        row
    }

    fn push_step(&mut self, target: &Target, row: usize, previous: Option<u32>) -> u32 {
        let round = previous.map_or(0, |step| self.steps[step as usize].round + 1);
        self.last_round = self.last_round.max(round);
        self.steps.push(Step { kind: StepKind::Empty, row: row as u32, round, previous, records: 0, is_sealed: false });
        self.cells.resize(self.steps.len() * self.width, Cell::default());
        if target.version.is_some() {
            self.stamps.resize(self.cells.len(), Value::Null);
        }
        self.steps.len() as u32 - 1
    }
}
