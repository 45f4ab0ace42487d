//! JSON with a schema: Kafka Connect's envelope, and JSON Schema from a registry. The schema only
//! says what values mean. It validates nothing, and an explicit null never becomes its default.

use std::collections::BTreeMap;

use serde_json::Value;

use super::meaning::{self, define};
use super::node::{Budget, Node};
use super::{Datum, Decoded, json};
use crate::model::{Fault, Meaning, Shape, Types};

/// The schema and the payload, if the object has exactly those members.
#[inline]
pub fn envelope(object: &str) -> Option<(Datum<'_>, Datum<'_>)> {
    let first = object.as_bytes().get(1..)?.trim_ascii_start();
    (first.starts_with(b"\"schema\"") || first.starts_with(b"\"payload\"")).then(|| schema_and_payload(object))?
}

fn schema_and_payload(object: &str) -> Option<(Datum<'_>, Datum<'_>)> {
    let (mut schema, mut payload, mut members) = (None, None, 0);
    let each = |name: &str, datum| {
        match name {
            "schema" => schema = Some(datum),
            "payload" => payload = Some(datum),
            _ => {}
        }
        members += 1;
        Ok(())
    };
    json::fields(object, each).ok()?;
    schema.zip(payload).filter(|_| members == 2)
}

/// Keeps the last schema, since a topic's records nearly all repeat it.
#[derive(Default)]
pub struct Envelopes {
    text: String,
    types: Types,
}

impl Envelopes {
    pub fn read<'a>(&mut self, schema: Datum<'a>, payload: Datum<'a>) -> Decoded<Node<'a>> {
        let bad = || Fault::unreadable("the value looks like a Kafka Connect envelope, but its schema is not one");
        match schema {
            Datum::Null => return Ok(Node::Leaf(payload)),
            Datum::Json(text) if text == self.text => {}
            Datum::Json(text) => {
                let mut types = Types::default();
                types.root =
                    add_connect(&mut types, &serde_json::from_str(text).map_err(|_| bad())?).ok_or_else(bad)?;
                *self = Self { text: text.into(), types };
            }
            _ => return Err(bad()),
        }
        read(&self.types, payload)
    }
}

fn add_connect(types: &mut Types, schema: &Value) -> Option<usize> {
    let shape = match schema["type"].as_str()? {
        "boolean" => Shape::Bool,
        "int8" | "int16" | "int32" => Shape::Int,
        "int64" => Shape::Long,
        "float" | "float32" => Shape::Float,
        "double" | "float64" => Shape::Double,
        "string" => Shape::Text,
        "bytes" => Shape::Bytes,
        "array" => Shape::List(add_connect(types, &schema["items"])?),
        "map" => Shape::Map(add_connect(types, &schema["values"])?),
        "struct" => {
            let fields = schema["fields"].as_array().into_iter().flatten();
            Shape::Record(
                fields
                    .map(|field| Some((field["field"].as_str()?.into(), add_connect(types, field)?)))
                    .collect::<Option<_>>()?,
            )
        }
        _ => return None,
    };
    Some(define(types, None, shape, meaning::named(schema["name"].as_str().unwrap_or_default(), &schema["parameters"])))
}

/// `texts` has the schemas that it refers to, by name, and then the schema itself.
pub fn compile_json_schema(texts: &[(&str, &str)]) -> Result<Types, String> {
    let documents =
        texts.iter().map(|(name, text)| Ok((*name, serde_json::from_str(text).map_err(|error| error.to_string())?)));
    let documents = documents.collect::<Result<BTreeMap<&str, Value>, String>>()?;
    let (mut compiler, own) = (
        JsonSchema { documents: &documents, types: Types::default(), referred: BTreeMap::new() },
        texts[texts.len() - 1].0,
    );
    compiler.types.root = compiler.add(&documents[own], own);
    Ok(compiler.types)
}

struct JsonSchema<'a> {
    documents: &'a BTreeMap<&'a str, Value>,
    types: Types,
    referred: BTreeMap<(&'a str, &'a str), usize>,
}

impl<'a> JsonSchema<'a> {
    const MOST_REFERENCES: usize = 256;

    fn add(&mut self, schema: &'a Value, document: &'a str) -> usize {
        if let Some(reference) = schema["$ref"].as_str() {
            let (name, pointer) = reference.split_once('#').unwrap_or((reference, ""));
            let name = if name.is_empty() { document } else { name };
            let target = self.documents.get(name).and_then(|document| document.pointer(pointer));
            if let Some(place) = self.referred.get(&(name, pointer)) {
                return *place;
            }
            let place = meaning::reserve(&mut self.types);
            if let Some(target) = target.filter(|_| self.referred.len() < Self::MOST_REFERENCES) {
                self.referred.insert((name, pointer), place);
                let added = self.add(target, name);
                self.types.all[place] = self.types.all[added].clone();
            }
            return place;
        }
        let choices = schema["oneOf"].as_array().or(schema["anyOf"].as_array()).into_iter().flatten();
        if let [only] = Vec::from_iter(choices.filter(|choice| choice["type"] != "null"))[..] {
            return self.add(only, document);
        }
        let kinds = schema["type"]
            .as_array()
            .map_or(vec![&schema["type"]], |kinds| kinds.iter().filter(|kind| *kind != "null").collect());
        let shape = match (
            kinds.first().filter(|_| kinds.len() == 1).and_then(|kind| kind.as_str()),
            schema["properties"].as_object(),
        ) {
            (_, Some(properties)) => Shape::Record(
                properties.iter().map(|(name, schema)| (name.clone(), self.add(schema, document))).collect(),
            ),
            (Some("array"), _) => Shape::List(self.add(&schema["items"], document)),
            (Some("string"), _) if schema["connect.type"] == "bytes" => Shape::Bytes,
            (Some("string"), _) => Shape::Text,
            (Some("boolean"), _) => Shape::Bool,
            (Some("integer"), _) => Shape::Long,
            _ => Shape::Any,
        };
        let titled = meaning::named(schema["title"].as_str().unwrap_or_default(), &schema["connect.parameters"]);
        let meaning = match schema["format"].as_str() {
            _ if titled != Meaning::Plain => titled,
            Some("date-time") => Meaning::Named("timestamptz"),
            Some("date") => Meaning::Named("date"),
            Some("uuid") => Meaning::Named("uuid"),
            _ if schema["type"] == "number" => Meaning::Named("numeric"),
            _ => Meaning::Plain,
        };
        define(&mut self.types, None, shape, meaning)
    }
}

pub fn read<'a>(types: &Types, json: Datum<'a>) -> Decoded<Node<'a>> {
    typed(types, types.root, Node::Leaf(json), &mut Budget::default())
}

/// The JSON's depth has been checked, and that bounds the recursion.
fn typed<'a>(types: &Types, place: usize, node: Node<'a>, budget: &mut Budget) -> Decoded<Node<'a>> {
    budget.spend(0)?;
    let kind = &types.all[place];
    let is_nested = matches!(kind.shape, Shape::List(_) | Shape::Map(_) | Shape::Record(_));
    let mut node = if is_nested { node.opened()? } else { node };
    match (&kind.shape, &mut node) {
        (Shape::List(item), Node::List(items)) => {
            for node in items {
                *node = typed(types, *item, std::mem::replace(node, Node::NULL), budget)?;
            }
        }
        (Shape::Record(_) | Shape::Map(_), Node::Record(members)) => {
            for member in members {
                let place = match &kind.shape {
                    Shape::Record(fields) => {
                        fields.iter().find(|(name, _)| *name == member.name).map(|(_, place)| place)
                    }
                    Shape::Map(value) => Some(value),
                    _ => None,
                };
                if let Some(place) = place {
                    member.is_explained = true;
                    (member.node, member.sql) = (
                        typed(types, *place, std::mem::replace(&mut member.node, Node::NULL), budget)?,
                        types.all[*place].sql,
                    );
                }
            }
        }
        (Shape::Bytes, text) if text.text().is_some() => {
            *text = Node::Bytes(
                text.bytes().ok_or_else(|| Fault::unreadable("a value of type bytes is not base64"))?.into_owned(),
            );
        }
        _ => {}
    }
    meaning::apply(kind.meaning, node).map(|node| budget.keep(node))
}
