use super::{Target, Value};

/// What one record asks of one table. It is reused from record to record, so decoding allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Mutation {
    pub op: Op,
    /// One for each of the table's columns.
    pub slots: Vec<Slot>,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Op {
    #[default]
    Merge,
    Replace,
    Delete,
    /// Writes its slots if the row exists, and never makes one.
    SoftDelete,
    /// The record says nothing to this table.
    Nothing,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Slot {
    pub action: Action,
    pub value: Value,
}

/// What happens to a column. Statements read these numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Action {
    #[default]
    Keep = 0,
    Set = 1,
    Default = 2,
    /// Combine the value with the row's, by the column's `reduce`.
    Reduce = 3,
}

impl Slot {
    pub fn set(value: Value) -> Self {
        Self { action: Action::Set, value }
    }

    /// Whether it was empty, or held this very value.
    #[inline(always)]
    pub fn fill(&mut self, value: Value) -> bool {
        let is_empty = self.action == Action::Keep;
        if is_empty {
            *self = Self::set(value);
        }
        is_empty || self.value == value
    }
}

impl Mutation {
    #[inline]
    pub fn reset(&mut self, width: usize) {
        self.slots.clear();
        self.slots.resize(width, Slot::default());
        self.bytes.clear();
    }

    /// The canonical text of each column of the row key.
    pub fn key_texts(&self, target: &Target) -> Vec<String> {
        let text = |column: &usize| self.slots[*column].value.canonical_text(target.kind(*column), &self.bytes);
        target.key.iter().map(text).collect()
    }
}
