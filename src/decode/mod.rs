//! Bytes to mutations, straight into the table's column slots, with one file for each format.
//! Nothing here does I/O: schemas are handed in, and what is lacking is reported.

mod array;
mod avro;
mod connect;
mod content;
mod convert;
mod debezium;
mod framing;
mod json;
mod key;
mod layout;
mod literal;
mod meaning;
mod node;
mod outline;
mod protobuf;
mod render;
mod row;
mod scan;
mod time;
mod tree;

use std::sync::Arc;

use crate::config::{Envelope, KeyFrom, Route};
use crate::model::{Fault, Kind, Mutation, NewColumn, Op, Plan, Record, SchemaId, Target, Value};
use content::{Content, Formats};
use framing::Part;
pub use framing::compile as compile_schema;
pub use key::{EncodedKey, encode as encode_key};
use layout::Layout;
pub use outline::Outline;
pub use render::{json_of, value_of};
use row::Row;

/// The most that a record's key and value may hold together.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

/// How much of a buffer outlasts `Decoder::release`.
const KEPT_BYTES: usize = 64 << 10;

/// The fault of a record until the columns that it asks for have been added.
pub const NEEDS_COLUMNS: &str = "it has fields for which columns are still to be added";

type Decoded<T = ()> = Result<T, Box<Fault>>;

/// A field's value as a format gives it, before it is fitted to a column.
#[derive(Clone, Copy, Debug)]
enum Datum<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    /// In JSON's form, as it was written.
    Number(&'a str),
    Text(&'a str),
    /// Text that is known to hold no control character.
    Plain(&'a str),
    /// Text that its schema says is JSON.
    Document(&'a str),
    Bytes(&'a [u8]),
    /// Microseconds since 1970.
    Timestamp(i64),
    /// Valid JSON of any kind, not yet looked into.
    Json(&'a str),
}

/// The value's text, if it would be taken for a Kafka Connect envelope.
pub fn as_envelope<'a>(value: &'a [u8], target: &Target) -> Option<&'a str> {
    json::text(value).ok().filter(|text| !target.has_envelope_columns && connect::envelope(text).is_some())
}

pub struct Decoder {
    plan: Arc<Plan>,
    mutations: Vec<Mutation>,
    layouts: Vec<Layout>,
    formats: Formats,
    frames_keys: bool,
    /// For each route, the columns that `unknown_fields = "add"` asks for. Until they are there,
    /// their records are unreadable.
    pub new_columns: Vec<Vec<NewColumn>>,
    /// Such records are read without their new fields, for one who knows that a worker will add the columns.
    pub expects_columns: bool,
}

impl Decoder {
    pub fn new(plan: Arc<Plan>) -> Self {
        let (routes, frames_keys) =
            (plan.targets.len(), plan.targets.iter().any(|target| content::may_frame_keys(&target.route)));
        Self {
            mutations: vec![Mutation::default(); routes],
            new_columns: vec![Vec::new(); routes],
            layouts: Vec::from_iter((0..routes).map(|_| Layout::default())),
            formats: Formats::default(),
            expects_columns: false,
            frames_keys,
            plan,
        }
    }

    /// Whether some record was found unreadable only because its schema had not been handed in.
    pub fn lacks_schemas(&self) -> bool {
        self.formats.lacks_schemas
    }

    /// One mutation for each route, or none at all: a record lands everywhere or nowhere.
    #[inline]
    pub fn decode(&mut self, record: &Record<'_>) -> Decoded<&mut [Mutation]> {
        if is_too_large(record) {
            return Err(Fault::unreadable("the record is larger than the limit of 16 MiB"));
        }
        self.formats.prepare(record, self.frames_keys, self.plan.schemas.as_deref());
        for route in 0..self.mutations.len() {
            if self.read_by_layout(route, record).is_none() {
                self.read(route, record)?;
            }
        }
        Ok(&mut self.mutations)
    }

    /// Empties what the last record was decoded to, sound or not, and gives how many bytes that was.
    pub fn release(&mut self) -> usize {
        let release = |Mutation { bytes, .. }: &mut Mutation| {
            let held = bytes.drain(..).len();
            bytes.shrink_to(KEPT_BYTES);
            held
        };
        self.mutations.iter_mut().map(release).sum()
    }

    /// The short way, for a sound record that is much like an earlier one.
    #[inline(never)]
    fn read_by_layout(&mut self, route: usize, record: &Record<'_>) -> Option<()> {
        let layout = &mut self.layouts[route];
        let object = record.value.filter(|_| !layout.is_empty() && framing::frame(record, Part::Value).is_none())?;
        let mut row = Row::new(&self.plan.targets[route], &mut self.mutations[route]);
        key::read(record, &self.formats, &mut row).ok()?;
        layout.read(object, &mut row)?;
        row.finish(record, false, &mut self.new_columns[route]).ok()
    }

    #[inline(never)]
    fn read(&mut self, route: usize, record: &Record<'_>) -> Decoded {
        let (target, mutation) = (&self.plan.targets[route], &mut self.mutations[route]);
        let mut row = Row::new(target, mutation);
        let content = self.formats.value(record, &target.route, target.has_envelope_columns)?;
        // Debezium follows each delete with a tombstone, which says nothing new, and which some routes cannot read.
        let is_echo = matches!(content, Content::Tombstone) && target.route.envelope == Some(Envelope::Debezium);
        if is_echo && (target.appends() || target.route.key_from == KeyFrom::Value) {
            mutation.op = Op::Nothing;
            return Ok(());
        }
        let deletes = content.deletes();
        key::read(record, &self.formats, &mut row)?;
        match content {
            Content::Json(text) if text.starts_with('{') && target.document.is_none() => {
                self.layouts[route].learn(text, &mut row)?;
            }
            content => tree::read(content, &mut row)?,
        }
        match row.finish(record, deletes, &mut self.new_columns[route]) {
            Err(fault) if self.expects_columns && fault.message == NEEDS_COLUMNS => Ok(()),
            finished => finished,
        }
    }

    /// The row key alone, however bad the rest is. Later writes to that row can then be tracked,
    /// which lets the record be replayed safely.
    pub fn row_key(&mut self, route: usize, record: &Record<'_>) -> Option<&Mutation> {
        self.formats.prepare(record, self.frames_keys, self.plan.schemas.as_deref());
        let target = &self.plan.targets[route];
        let mut row = Row::key_only(target, &mut self.mutations[route]);
        key::read(record, &self.formats, &mut row).ok()?;
        if row.missing_key().is_some() && !is_too_large(record) {
            tree::read(self.formats.value(record, &target.route, target.has_envelope_columns).ok()?, &mut row).ok()?;
        }
        row.missing_key().is_none().then(|| &self.mutations[route])
    }
}

fn is_too_large(record: &Record<'_>) -> bool {
    record.key.map_or(0, <[u8]>::len) + record.value.map_or(0, <[u8]>::len) > MAX_RECORD_BYTES
}

/// The schemas that decoding the record by these routes needs.
pub fn schemas_named(record: &Record<'_>, routes: &[Arc<Route>]) -> [Option<SchemaId>; 2] {
    let key = framing::frame(record, Part::Key).filter(|_| routes.iter().any(|route| content::may_frame_keys(route)));
    [key, framing::frame(record, Part::Value)].map(|frame| frame.map(|frame| frame.id))
}

/// The row key that the fields of a JSON object give, for a producer.
pub fn key_in_value(target: &Target, value: &[u8]) -> Decoded<Mutation> {
    let (mut mutation, formats, record) =
        (Mutation::default(), Formats::default(), Record { value: Some(value), ..Record::default() });
    let mut row = Row::key_only(target, &mut mutation);
    tree::read(formats.value(&record, &target.route, target.has_envelope_columns)?, &mut row)?;
    if let Some(column) = row.missing_key() {
        return Err(Fault::unreadable(format!("it has no field for the key column {column}")));
    }
    Ok(mutation)
}

/// The row key that a text for each of its columns gives.
pub fn key_of(target: &Target, texts: &[impl AsRef<str>]) -> Decoded<Mutation> {
    let mut mutation = Mutation::default();
    let mut row = Row::key_only(target, &mut mutation);
    target.key.iter().zip(texts).try_for_each(|(column, text)| row.put(*column, Datum::Text(text.as_ref())))?;
    Ok(mutation)
}

/// Microseconds since 1970, from a time as records write it.
pub fn timestamp(text: &str) -> Option<i64> {
    match time::from_text(text, &Kind::Timestamp { zoned: true, precision: 6 }, None) {
        Ok(Value::Int(micros)) => Some(micros),
        _ => None,
    }
}

#[cfg(test)]
pub mod tests;
