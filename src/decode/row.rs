//! Fields to columns, by the route's rules. Every format ends here.

use super::convert::convert;
use super::{Datum, Decoded};
use crate::config::{KeyFrom, Metadata, Mode, UnknownFields};
use crate::model::{
    Action, Fault, Field, Kind, MODE_HEADER, MOST_COLUMNS, Mutation, NewColumn, Op, Record, Role, Slot, Target, Value,
    loosened,
};

pub struct Row<'a> {
    pub target: &'a Target,
    pub mutation: &'a mut Mutation,
    key_only: bool,
    /// The column after the last one that was filled.
    next: usize,
    /// Columns that keep their value even under `replace`.
    unchanged: Vec<usize>,
    new_columns: Vec<NewColumn>,
}

impl<'a> Row<'a> {
    #[inline]
    pub fn new(target: &'a Target, mutation: &'a mut Mutation) -> Self {
        mutation.reset(target.width());
        Self { target, mutation, key_only: false, next: 0, unchanged: Vec::new(), new_columns: Vec::new() }
    }

    /// A row that passes over every field but those of the row key.
    pub fn key_only(target: &'a Target, mutation: &'a mut Mutation) -> Self {
        Self { key_only: true, ..Self::new(target, mutation) }
    }

    /// A field of the record's value. `sql` is the type that its schema suggests, or empty.
    #[inline(always)]
    pub fn field(&mut self, name: &str, datum: Datum<'_>, sql: &'static str) -> Decoded {
        self.place(name, datum, sql).map(drop)
    }

    /// As `field`, and gives the column that it filled.
    #[inline(always)]
    pub fn place(&mut self, name: &str, datum: Datum<'_>, sql: &'static str) -> Decoded<Option<usize>> {
        let target = self.target;
        let lenient = self.key_only || target.document.is_some();
        let column = match target.field(name, self.next) {
            Field::Column(column) => column,
            _ if lenient => return Ok(None),
            Field::Unknown if target.route.unknown_fields == UnknownFields::Ignore => return Ok(None),
            Field::Unknown if target.route.unknown_fields == UnknownFields::Add => {
                return self.ask_for_column(name, datum, sql).map(|()| None);
            }
            field => return Err(self.homeless(name, field)),
        };
        let is_read = match target.roles[column] {
            Role::Key => true,
            Role::Version => !self.key_only,
            Role::Plain | Role::Reduced(_) | Role::SoftDelete => !lenient,
            Role::Document | Role::Metadata | Role::Generated => false,
        };
        if is_read { self.put(column, datum).map(|()| Some(column)) } else { Ok(None) }
    }

    #[cold]
    fn ask_for_column(&mut self, name: &str, datum: Datum<'_>, sql: &'static str) -> Decoded {
        // A null says nothing of its type, and a column that is added later will hold just that.
        let Some(sql) = Some(sql).filter(|sql| !sql.is_empty()).or(datum.sql()) else { return Ok(()) };
        let column = NewColumn { name: name.into(), sql };
        if !column.has_usable_name() {
            return Err(Fault::unreadable(format!(
                "the field {} cannot name a column: it is over 63 bytes, or reserved; use rename",
                quoted(name)
            )));
        }
        if self.target.width() + self.new_columns.len() >= MOST_COLUMNS {
            return Err(Fault::unreadable(format!(
                "its new fields would take {} past {MOST_COLUMNS} columns",
                self.target.table.name
            )));
        }
        self.new_columns.push(column);
        Ok(())
    }

    pub fn has(&self, column: usize) -> bool {
        self.mutation.slots[column].action != Action::Keep
    }

    pub fn leave_alone(&mut self, column: usize) {
        self.unchanged.push(column);
    }

    #[cold]
    fn homeless(&self, name: &str, field: Field) -> Box<Fault> {
        let (name, table) = (quoted(name), &self.target.table.name);
        Fault::unreadable(match field {
            Field::Ambiguous => format!("the field {name} matches several columns of {table}; choose one with rename"),
            _ => format!("table {table} has no column for the field {name}; add one, or set rename or unknown_fields"),
        })
    }

    /// A field of the record's key.
    pub fn key_field(&mut self, name: &str, datum: Datum<'_>) -> Decoded {
        let target = self.target;
        match target.field(name, self.next) {
            Field::Column(column) if target.roles[column] == Role::Key => self.put(column, datum),
            _ if target.route.unknown_fields == UnknownFields::Ignore => Ok(()),
            _ => Err(Fault::unreadable(format!(
                "the record key has the field {}, which is not in the row key ({}); see key and key_from",
                quoted(name),
                target.table.names(target.key.iter().copied())
            ))),
        }
    }

    pub fn document(&mut self, json: &str) -> Decoded {
        let Some(column) = self.target.document.filter(|_| !self.key_only) else { return Ok(()) };
        // Not through `put`, for which a JSON null is no value at all.
        let span = crate::model::Span::append(&mut self.mutation.bytes, json.as_bytes());
        self.mutation.slots[column] = Slot::set(Value::Bytes(span));
        Ok(())
    }

    #[inline(always)]
    pub fn put(&mut self, column: usize, datum: Datum<'_>) -> Decoded {
        let target = self.target;
        let value = convert(datum, target.kind(column), target.route.epoch_unit, &mut self.mutation.bytes);
        self.set(column, value.map_err(|why| self.misfit(column, why))?)
    }

    #[inline(always)]
    pub fn set(&mut self, column: usize, value: Value) -> Decoded {
        self.next = column + 1;
        let fits = self.mutation.slots[column].fill(value) || self.agrees(column, value);
        if fits { Ok(()) } else { Err(self.contradiction(column)) }
    }

    fn agrees(&self, column: usize, later: Value) -> bool {
        let earlier = self.mutation.slots[column].value;
        let (column, bytes) = (&self.target.table.columns[column], &self.mutation.bytes);
        let identical = match (earlier, later) {
            (Value::Bytes(earlier), Value::Bytes(later)) => earlier.of(bytes) == later.of(bytes),
            _ => earlier == later,
        };
        identical || {
            let [a, b] =
                [earlier, later].map(|value| (value == Value::Null, value.canonical_text(&column.kind, bytes)));
            a == b || (column.is_caseless() && a.0 == b.0 && a.1.to_lowercase() == b.1.to_lowercase())
        }
    }

    #[cold]
    fn misfit(&self, column: usize, why: &str) -> Box<Fault> {
        let column = &self.target.table.columns[column];
        Fault::unreadable(format!("the value for {} ({}) {why}", column.name, column.declared))
    }

    #[cold]
    fn contradiction(&self, column: usize) -> Box<Fault> {
        let name = &self.target.table.columns[column].name;
        Fault::unreadable(match self.target.roles[column] {
            Role::Key if self.target.route.key_from == KeyFrom::Key => {
                format!("the record key and the value disagree on the key column {name}")
            }
            _ => format!("two fields give different values for the column {name}"),
        })
    }

    /// The name of a key column that has no value yet.
    #[inline]
    pub fn missing_key(&self) -> Option<&'a str> {
        let missing = self.target.key.iter().find(|column| self.mutation.slots[**column].value == Value::Null);
        missing.map(|column| self.target.table.columns[*column].name.as_str())
    }

    /// Decides what the record does, and fills the columns that no field fills.
    #[inline(always)]
    pub fn finish(&mut self, record: &Record<'_>, deletes: bool, wanted: &mut Vec<NewColumn>) -> Decoded {
        let target = self.target;
        if let Some(column) = self.missing_key().filter(|_| !(deletes && target.appends())) {
            return Err(Fault::unreadable(format!("the record gives no value for the key column {column}")));
        }
        self.mutation.op = match (deletes, target.soft_delete) {
            _ if target.appends() => Op::Merge,
            (true, None) => Op::Delete,
            (true, Some(_)) => Op::SoftDelete,
            (false, _) => self.write_op(record)?,
        };
        if self.mutation.op == Op::Delete {
            return Ok(());
        }
        for (column, source) in &target.metadata {
            self.put(*column, metadata(source, target, *column, record, deletes))?;
        }
        if let Some(column) = target.soft_delete {
            self.mark(column, record)?;
        }
        if let Some(column) =
            target.version.filter(|column| !deletes && self.mutation.slots[*column].value == Value::Null)
        {
            let name = &target.table.columns[column].name;
            return Err(Fault::unreadable(format!("the record has no value for the version column {name}")));
        }
        match self.mutation.op {
            Op::Replace => self.default_the_absent(),
            Op::Merge if !target.route.reduce.is_empty() => self.reduce(),
            _ => {}
        }
        if self.new_columns.is_empty() { Ok(()) } else { Err(self.ask_for_columns(wanted)) }
    }

    /// Only a record that is otherwise readable may change the table.
    #[cold]
    fn ask_for_columns(&mut self, wanted: &mut Vec<NewColumn>) -> Box<Fault> {
        for column in self.new_columns.drain(..) {
            let is_new = wanted.iter().all(|other| loosened(&other.name) != loosened(&column.name));
            wanted.extend((is_new && self.target.width() + wanted.len() < MOST_COLUMNS).then_some(column));
        }
        Fault::unreadable(super::NEEDS_COLUMNS)
    }

    #[inline(always)]
    fn write_op(&self, record: &Record<'_>) -> Decoded<Op> {
        match record.headers.last(MODE_HEADER) {
            None if self.target.route.mode == Mode::Replace => Ok(Op::Replace),
            None | Some(Some(b"merge")) => Ok(Op::Merge),
            Some(Some(b"replace")) => Ok(Op::Replace),
            Some(_) => Err(Fault::unreadable(format!("the header {MODE_HEADER} must be merge or replace"))),
        }
    }

    /// Sets the soft-delete column for a tombstone, and clears it for a write that lacks it.
    fn mark(&mut self, column: usize, record: &Record<'_>) -> Decoded {
        let deletes = self.mutation.op == Op::SoftDelete;
        let datum = match (self.target.kind(column), record.timestamp) {
            _ if self.mutation.slots[column].action != Action::Keep => return Ok(()),
            (Kind::Bool, _) => Datum::Bool(deletes),
            _ if !deletes => Datum::Null,
            // The record's own time, so that it does not matter when the flush happens.
            (_, Some(millis)) => Datum::Timestamp(millis.saturating_mul(1000)),
            (_, None) => return Err(Fault::unreadable("the tombstone has no timestamp for the soft_delete column")),
        };
        self.put(column, datum)
    }

    fn default_the_absent(&mut self) {
        for (slot, column) in self.mutation.slots.iter_mut().zip(&self.target.table.columns) {
            if slot.action == Action::Keep && !column.serial && !column.generated {
                slot.action = if column.default.is_some() { Action::Default } else { Action::Set };
            }
        }
        self.unchanged.iter().for_each(|column| self.mutation.slots[*column] = Slot::default());
    }

    #[inline]
    fn reduce(&mut self) {
        for (slot, role) in self.mutation.slots.iter_mut().zip(&self.target.roles) {
            if matches!(role, Role::Reduced(_)) {
                slot.action = if slot.value == Value::Null { Action::Keep } else { Action::Reduce };
            }
        }
    }
}

fn metadata<'a>(source: &Metadata, target: &'a Target, column: usize, record: &Record<'a>, deletes: bool) -> Datum<'a> {
    match source {
        Metadata::Topic => Datum::Text(&target.route.topic),
        Metadata::Partition => Datum::Int(record.partition.0.into()),
        Metadata::Offset => Datum::Int(record.offset.0),
        Metadata::Op => Datum::Text(if deletes { "delete" } else { "upsert" }),
        Metadata::Header(name) => record.headers.last(name).flatten().map_or(Datum::Null, Datum::Bytes),
        Metadata::Timestamp => match record.timestamp {
            Some(millis) if target.kind(column).is_time() => Datum::Timestamp(millis.saturating_mul(1000)),
            Some(millis) => Datum::Int(millis),
            None => Datum::Null,
        },
    }
}

/// In ASCII, which a database of any encoding can store.
fn quoted(field: &str) -> String {
    format!("\"{}\"", field[..field.floor_char_boundary(100)].escape_default())
}
