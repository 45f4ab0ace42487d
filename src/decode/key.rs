//! The record key, read into the row key's columns and written from them.

use super::content::Formats;
use super::framing::Part;
use super::node::Node;
use super::row::Row;
use super::{Datum, Decoded, json, literal, tree};
use crate::config::{KeyFormat, KeyFrom};
use crate::model::{Fault, Kind, Mutation, Record, Target, Value};

#[inline(always)]
pub fn read(record: &Record<'_>, formats: &Formats, row: &mut Row<'_>) -> Decoded {
    let target = row.target;
    let Some(&first) = target.key.first().filter(|_| target.route.key_from == KeyFrom::Key) else { return Ok(()) };
    let key = record.key.ok_or_else(|| {
        Fault::unreadable("the record has no key; to take the row key from the value, set key_from = \"value\"")
    })?;
    let text = || str::from_utf8(key).map_err(|_| Fault::unreadable("the record key is not UTF-8; see key_format"));
    let sized = |bytes: usize| Fault::unreadable(format!("the record key is not the {bytes} bytes of its key_format"));
    let datum = match target.route.key_format {
        KeyFormat::Int32 => Datum::Int(i32::from_be_bytes(key.try_into().map_err(|_| sized(4))?).into()),
        KeyFormat::Int64 => Datum::Int(i64::from_be_bytes(key.try_into().map_err(|_| sized(8))?)),
        KeyFormat::Text => Datum::Text(text()?),
        KeyFormat::Auto => {
            if let (Kind::Int { bits }, [], Some(number)) =
                (target.kind(first), record.headers.0, literal::natural(key))
                && number >> (bits - 1) == 0
            {
                return row.set(first, Value::Int(number));
            }
            if let Some(node) = formats.framed(record, Part::Key) {
                return tree::read_key(node?, first, row);
            }
            let text = text()?;
            match as_json(text) {
                Some(json) if json.starts_with('{') => {
                    return match formats.enveloped(json, Part::Key, target.has_envelope_columns) {
                        None if target.route.envelope.is_none() => {
                            json::fields(json, |name, datum| row.key_field(name, datum))
                        }
                        node => tree::read_key(node.unwrap_or(Ok(Node::Leaf(Datum::Json(json))))?, first, row),
                    };
                }
                Some(json) => Datum::Json(json),
                None => Datum::Text(text),
            }
        }
    };
    row.put(first, datum)
}

/// Other JSON scalars read the same as plain text does.
#[inline]
pub fn as_json(key: &str) -> Option<&str> {
    matches!(key.as_bytes(), [b'{' | b'"', ..])
        .then(|| json::valid(key))
        .flatten()
        .filter(|json| !json::is_too_deep(json.as_bytes()))
}

pub struct EncodedKey {
    pub key: Vec<u8>,
    /// The bytes that choose its partition: the same for all spellings of one row key.
    pub placed_by: Vec<u8>,
}

/// The record key for a row. `None` if the route has no key columns.
pub fn encode(target: &Target, mutation: &Mutation) -> Option<EncodedKey> {
    let texts = mutation.key_texts(target);
    let first = texts.first()?;
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let member = |(column, text): (&usize, &String)| {
        let bare = matches!(target.kind(*column), Kind::Int { .. } | Kind::Bool);
        format!("{}:{}", quoted(&target.table.columns[*column].name), if bare { text.clone() } else { quoted(text) })
    };
    let key = match (target.route.key_format, first.parse::<i64>()) {
        (KeyFormat::Int32, Ok(number)) if i32::try_from(number).is_ok() => (number as i32).to_be_bytes().to_vec(),
        (KeyFormat::Int64, Ok(number)) => number.to_be_bytes().to_vec(),
        (KeyFormat::Auto, _) if texts.len() > 1 => {
            format!("{{{}}}", target.key.iter().zip(&texts).map(member).collect::<Vec<_>>().join(",")).into_bytes()
        }
        (KeyFormat::Auto, _) if as_json(first).is_some() => quoted(first).into_bytes(),
        _ => first.clone().into_bytes(),
    };
    let placed_by = match target.route.key_format {
        KeyFormat::Int32 | KeyFormat::Int64 => key.clone(),
        _ if target.table.columns[target.key[0]].is_caseless() => first.to_lowercase().into_bytes(),
        _ => first.clone().into_bytes(),
    };
    Some(EncodedKey { key, placed_by })
}
