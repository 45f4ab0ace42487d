//! Plain JSON. Values stay slices of the record: no tree is built, and no digit is lost to a float.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::row::Row;
use super::{Datum, Decoded, scan};
use crate::model::{Fault, Reason};

const MAX_DEPTH: usize = 128;

/// Reads a record's value into the row.
#[inline]
pub fn read(text: &str, row: &mut Row<'_>) -> Decoded {
    if row.target.document.is_some() {
        row.document(valid(text).ok_or_else(|| malformed(text))?)?;
        if !text.starts_with('{') {
            return Ok(());
        }
    }
    match text.as_bytes().first() {
        Some(b'{') => fields(text, |name, datum| row.field(name, datum, "")),
        Some(_) => Err(Fault::unreadable("the value is not a JSON object")),
        None => Err(Fault::unreadable("the value is empty; a delete needs a null value")),
    }
}

/// The bytes as one valid JSON value.
pub fn whole(value: &[u8]) -> Decoded<&str> {
    let text = text(value)?;
    valid(text).ok_or_else(|| malformed(text))
}

#[inline(always)]
pub fn text(value: &[u8]) -> Decoded<&str> {
    let value = value.strip_prefix(b"\xef\xbb\xbf").unwrap_or(value);
    let text = simdutf8::basic::from_utf8(value).map_err(|_| Fault::unreadable("the value is not UTF-8"))?;
    if is_too_deep(value) {
        return Err(Fault::unreadable(format!("the value is nested deeper than the limit of {MAX_DEPTH}")));
    }
    Ok(if text.starts_with('{') { text } else { text.trim_start_matches([' ', '\t', '\r', '\n']) })
}

#[inline]
pub fn is_too_deep(json: &[u8]) -> bool {
    if json.len() <= 2 * MAX_DEPTH || memchr::memchr2_iter(b'[', b'{', json).nth(MAX_DEPTH).is_none() {
        return false;
    }
    let (mut depth, mut quoted, mut escaped) = (0usize, false, false);
    json.iter().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > MAX_DEPTH
    })
}

#[cold]
pub fn malformed(text: &str) -> Box<Fault> {
    let detail = serde_json::from_str::<&RawValue>(text).err().map(|error| error.to_string());
    Box::new(Fault::new(Reason::Unreadable, None, "the value is not valid JSON", detail.as_deref()))
}

/// Calls `each` with every member of an object.
#[inline]
pub fn fields<'a>(object: &'a str, each: impl FnMut(&str, Datum<'a>) -> Decoded) -> Decoded {
    scan::members(object, each)?.ok_or_else(|| malformed(object))
}

/// Calls `each` with the JSON of every item of a valid array.
pub fn items<'a, E>(array: &'a str, mut each: impl FnMut(&'a str) -> Result<(), E>) -> Result<(), E> {
    let mut rest = &array[1..];
    loop {
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
        let Some(Ok(item)) = values.next() else { return Ok(()) };
        each(item.get())?;
        rest = &rest[values.byte_offset()..].trim_ascii_start()[1..];
    }
}

/// The text of a valid JSON string. `None` if it holds half a surrogate pair.
#[inline]
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = &json[1..json.len() - 1];
    if inner.contains('\\') { serde_json::from_str(json).ok().map(Cow::Owned) } else { Some(Cow::Borrowed(inner)) }
}

/// The text without the space around it, if it is one JSON value.
pub fn valid(text: &str) -> Option<&str> {
    serde_json::from_str::<&RawValue>(text).ok().map(RawValue::get)
}
