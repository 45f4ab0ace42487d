//! A record's key or value, with its format told and its wrappers taken off.

use super::connect::{self, Envelopes};
use super::debezium::{self, Event};
use super::framing::{self, Part, Recent};
use super::node::Node;
use super::{Datum, Decoded, json};
use crate::config::{Envelope, KeyFormat, KeyFrom, Route};
use crate::model::{Fault, Record, Schemas};

pub enum Content<'a> {
    Tombstone,
    /// Plain JSON, which is read straight into the row.
    Json(&'a str),
    Tree(Node<'a>),
    Event(Box<Event<'a>>),
}

impl Content<'_> {
    #[inline]
    pub fn deletes(&self) -> bool {
        matches!(self, Self::Tombstone)
            || matches!(self, Self::Event(event) if event.change == debezium::Change::Delete)
    }
}

/// What is kept from record to record.
#[derive(Default)]
pub struct Formats {
    recent: Recent,
    envelopes: std::sync::Mutex<[Envelopes; 2]>,
    /// A record named a schema that has not been handed in, so its verdict does not count.
    pub lacks_schemas: bool,
}

/// Whether the route lets a record's key name a schema.
pub fn may_frame_keys(route: &Route) -> bool {
    route.key_from == KeyFrom::Key
        && route.key_format == KeyFormat::Auto
        && (route.key.is_some() || route.mode != crate::config::Mode::Append || route.create)
}

impl Formats {
    /// Gets hold of the schemas that the record names. `None` means that there is no registry.
    #[inline(always)]
    pub fn prepare(&mut self, record: &Record<'_>, with_key: bool, schemas: Option<&Schemas>) {
        let Some(schemas) = schemas else { return };
        self.recent.trim();
        for frame in [Part::Value, Part::Key]
            .into_iter()
            .take(1 + usize::from(with_key))
            .filter_map(|part| framing::frame(record, part))
        {
            if self.recent.find(frame.id).is_none() {
                match schemas.get(frame.id) {
                    Some(schema) => self.recent.add(frame.id, schema),
                    None => self.lacks_schemas = true,
                }
            }
        }
    }

    /// The part by its schema, if it names one.
    #[inline(always)]
    pub fn framed<'a>(&'a self, record: &Record<'a>, part: Part) -> Option<Decoded<Node<'a>>> {
        let frame = framing::frame(record, part)?;
        Some(self.recent.find(frame.id).map_or_else(|| Err(unframed(part)), |schema| frame.read(schema)))
    }

    /// The payload, if the object is a Kafka Connect envelope.
    #[inline(always)]
    pub fn enveloped<'a>(&self, object: &'a str, part: Part, is_data: bool) -> Option<Decoded<Node<'a>>> {
        let (schema, payload) = connect::envelope(object).filter(|_| !is_data)?;
        Some(self.envelopes.lock().expect("a panic ends the process")[part as usize].read(schema, payload))
    }

    /// `envelope_is_data` says that the table has columns of an envelope's names.
    #[inline(always)]
    pub fn value<'a>(&'a self, record: &Record<'a>, route: &Route, envelope_is_data: bool) -> Decoded<Content<'a>> {
        let Some(bytes) = record.value else { return Ok(Content::Tombstone) };
        let is_event = route.envelope == Some(Envelope::Debezium);
        let node = match self.framed(record, Part::Value) {
            Some(node) => node?,
            None => {
                let text = json::text(bytes)?;
                match self.enveloped(text, Part::Value, envelope_is_data) {
                    Some(node) => node?,
                    None if is_event => Node::Leaf(Datum::Json(json::whole(bytes)?)),
                    None => return Ok(Content::Json(text)),
                }
            }
        };
        match node {
            // Kafka Connect reads it so too.
            node if node.is_null() && route.document.is_none() => Ok(Content::Tombstone),
            node if is_event => debezium::unwrap(node).map(|event| Content::Event(Box::new(event))),
            node => Ok(Content::Tree(node)),
        }
    }
}

#[cold]
fn unframed(part: Part) -> Box<Fault> {
    Fault::unreadable(match part {
        Part::Value => "the value is framed for a schema registry, and none is configured; add a [registry] section",
        Part::Key => {
            "the record key is framed for a schema registry, and none is configured; add a [registry] section, or set key_format"
        }
    })
}
