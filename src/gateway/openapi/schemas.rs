//! JSON Schemas for a table's rows and keys.

use serde_json::{Map, Value, json};

use crate::config::UnknownFields;
use crate::gateway::shape::Shape;
use crate::model::{Kind, Limit, Role};

const NO_NUL: &str = "^[^\\u0000]*$";
const LONGEST_FLOAT: usize = 24;

pub fn key(shape: &Shape) -> Value {
    let parts = Vec::from_iter(shape.target().key.iter().map(|column| any_of(forms(shape.target().kind(*column)))));
    let all = json!({ "type": "array", "prefixItems": parts, "minItems": parts.len(), "maxItems": parts.len() });
    if let [only] = &parts[..] { any_of(vec![only.clone(), all]) } else { all }
}

/// A row as it is shown, or as it is written. Any column may be null: constraints are for Postgres to judge.
pub fn row(shape: &Shape, is_written: bool) -> Value {
    let (target, mut properties) = (shape.target(), Map::new());
    let version = target.version.and_then(|column| shape.fields[column].as_ref()).filter(|_| is_written);
    if target.document.is_some() && version.is_none() {
        return json!({});
    }
    for (column, field) in shape.fields.iter().enumerate() {
        let (role, kind) = (target.roles[column], target.kind(column));
        let Some(field) = field.clone().filter(|_| target.document.is_none() || role == Role::Version) else {
            continue;
        };
        let mut choices = if is_written { forms(kind) } else { vec![value(kind)] };
        choices.extend((role != Role::Key && Some(&field) != version).then(|| json!({ "type": "null" })));
        let mut schema = any_of(choices);
        schema["description"] = target.table.columns[column].declared.as_str().into();
        if matches!(role, Role::Key | Role::Generated | Role::Metadata) {
            schema["readOnly"] = true.into();
        }
        properties.insert(field, schema);
    }
    let is_open = !is_written || target.document.is_some() || target.route.unknown_fields != UnknownFields::Reject;
    json!({ "type": "object", "properties": properties, "required": Vec::from_iter(version), "additionalProperties": is_open })
}

fn any_of(mut choices: Vec<Value>) -> Value {
    if choices.len() == 1 { choices.remove(0) } else { json!({ "anyOf": choices }) }
}

/// The usual form, and the commonest of the others that the decoder takes.
fn forms(kind: &Kind) -> Vec<Value> {
    let digits = |most: u32| json!({ "type": "string", "pattern": format!("^-?[0-9]{{1,{most}}}$") });
    let other = match *kind {
        Kind::Bool => Some(json!({ "enum": [0, 1, "0", "1", "true", "false"] })),
        Kind::Int { bits } => Some(digits((i64::MAX >> (64 - bits)).ilog10())),
        Kind::Float { .. } | Kind::Numeric { declared: None } => Some(digits(30)),
        Kind::Text { limit: None | Some(Limit::Chars(LONGEST_FLOAT..) | Limit::Padded(LONGEST_FLOAT..)) } => {
            Some(json!({ "type": ["number", "boolean"] }))
        }
        Kind::Array { ref element, .. } => {
            let list = |items: Value| json!({ "type": "array", "items": items });
            let flat = list(any_of([forms(element), vec![json!({ "type": "null" })]].concat()));
            return vec![flat.clone(), list(flat), json!({ "type": "string", "pattern": NO_NUL })];
        }
        _ => None,
    };
    [value(kind)].into_iter().chain(other).collect()
}

/// The usual form of a value.
pub fn value(kind: &Kind) -> Value {
    let or_special = |usual: Value, words: &[&str]| any_of(vec![usual, json!({ "enum": words })]);
    let time = |format: &str| or_special(json!({ "type": "string", "format": format }), &["infinity", "-infinity"]);
    match *kind {
        Kind::Bool => json!({ "type": "boolean" }),
        Kind::Int { bits } => {
            json!({ "type": "integer", "minimum": i64::MIN >> (64 - bits), "maximum": i64::MAX >> (64 - bits) })
        }
        Kind::Numeric { declared: Some((precision, scale)) } => {
            let most = (10f64.powi(precision - scale) - 10f64.powi(-scale)).min(f64::MAX);
            or_special(json!({ "type": "number", "minimum": -most, "maximum": most }), &["NaN"])
        }
        Kind::Float { bits: 32 } => {
            let sized = |least: f64, most: f64| json!({ "type": "number", "minimum": least, "maximum": most });
            let (least, most) = (1e-45, 3.4028235e38);
            any_of(vec![
                sized(least, most),
                sized(-most, -least),
                json!({ "enum": [0, "NaN", "Infinity", "-Infinity"] }),
            ])
        }
        Kind::Float { .. } | Kind::Numeric { .. } => {
            or_special(json!({ "type": "number" }), &["NaN", "Infinity", "-Infinity"])
        }
        Kind::Text { limit: Some(Limit::Chars(most) | Limit::Padded(most)) } if most < usize::MAX => {
            json!({ "type": "string", "pattern": NO_NUL, "maxLength": most })
        }
        Kind::Text { .. } | Kind::Enum | Kind::Other => json!({ "type": "string", "pattern": NO_NUL }),
        Kind::Bytea => json!({ "type": "string", "format": "byte" }),
        Kind::Uuid => json!({ "type": "string", "format": "uuid" }),
        Kind::Date => time("date"),
        Kind::Timestamp { .. } => time("date-time"),
        Kind::Json => json!({}),
        Kind::Array { ref element, .. } => {
            // One that was written as a string is shown so until it is flushed.
            json!({ "type": ["array", "string"], "items": any_of(vec![value(element), json!({ "type": ["null", "array"] })]) })
        }
    }
}
