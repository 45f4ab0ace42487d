//! Values back to JSON, with every digit, in forms that decode to the same values.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::Datum;
use super::convert::convert;
use crate::model::{Kind, Value};

/// The value of valid JSON, if it fits. Any bytes of it are appended to `out`.
pub fn value_of(json: &str, kind: &Kind, out: &mut Vec<u8>) -> Option<Value> {
    convert(Datum::Json(json), kind, None, out).ok()
}

pub fn json_of(value: Value, kind: &Kind, bytes: &[u8]) -> String {
    match (value, kind) {
        (Value::Null, _) => "null".into(),
        (Value::Bytes(span), Kind::Bytea) => format!("\"{}\"", STANDARD.encode(span.of(bytes))),
        _ => from_text(value.text(kind, bytes), kind),
    }
}

fn from_text(text: String, kind: &Kind) -> String {
    match (kind, text.as_str()) {
        (Kind::Float { .. } | Kind::Numeric { .. }, "NaN") => "\"NaN\"".into(),
        (Kind::Float { .. } | Kind::Numeric { .. }, "inf" | "Infinity") => "\"Infinity\"".into(),
        (Kind::Float { .. } | Kind::Numeric { .. }, "-inf" | "-Infinity") => "\"-Infinity\"".into(),
        (Kind::Bool | Kind::Int { .. } | Kind::Float { .. } | Kind::Numeric { .. } | Kind::Json, _) => text,
        (Kind::Array { element, delimiter }, _) if let Some(json) = array(&text, element, char::from(*delimiter)) => {
            json
        }
        _ => serde_json::Value::String(text).to_string(),
    }
}

/// Reads the text form that `array.rs` writes. `None` for any other, which a record may give as a string.
fn array(text: &str, element: &Kind, delimiter: char) -> Option<String> {
    let (mut json, mut rest) = (String::new(), text.chars());
    while let Some(character) = rest.next() {
        match character {
            '{' => json.push('['),
            '}' => json.push(']'),
            _ if character == delimiter => json.push(','),
            'N' => (rest, json) = (rest.as_str().strip_prefix("ULL")?.chars(), json + "null"),
            '"' => {
                let mut item = String::new();
                while let Some(character) = Some(rest.next()?).filter(|character| *character != '"') {
                    item.push(if character == '\\' { rest.next()? } else { character });
                }
                json += &match item.strip_prefix("\\x").filter(|_| *element == Kind::Bytea) {
                    Some(digits) => format!("\"{}\"", STANDARD.encode(hex::decode(digits).ok()?)),
                    None => from_text(item, element),
                };
            }
            _ => return None,
        }
    }
    (json.starts_with('[') && super::json::valid(&json).is_some()).then_some(json)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_rendered_reads_back_the_same() {
        let array = |element| Kind::Array { element: Box::new(element), delimiter: b',' };
        for (kind, json) in [
            (Kind::Int { bits: 64 }, "9223372036854775807"),
            (Kind::Numeric { declared: None }, "0.1000000000000000000000000000001"),
            (Kind::Float { bits: 32 }, "0.1"),
            (Kind::Float { bits: 64 }, r#""-Infinity""#),
            (Kind::Bytea, r#""AP8=""#),
            (Kind::Timestamp { zoned: true, precision: 6 }, r#""0044-03-15T12:00:00.5Z BC""#),
            (array(Kind::Text { limit: None }), r#"[["a\"\\,}",null],["NULL",""]]"#),
            (array(Kind::Bytea), r#"["AP8="]"#),
            (array(Kind::Json), r#"[{"a":[1]},"x"]"#),
            (array(Kind::Int { bits: 32 }), r#""{1,2}""#),
            (array(Kind::Int { bits: 32 }), r#""{\"x\"}""#),
        ] {
            let mut bytes = Vec::new();
            assert_eq!(json_of(value_of(json, &kind, &mut bytes).unwrap(), &kind, &bytes), json);
        }
    }
}
