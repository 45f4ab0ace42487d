//! A decoded value. It is small and `Copy`; its bytes, if any, lie in a buffer next to it.

use std::cmp::Ordering;
use std::io::Write;

use super::{Kind, Limit, calendar, decimal};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Value {
    #[default]
    Null,
    /// An integer, a boolean, days or microseconds since 1970. The extremes are a time's infinities.
    Int(i64),
    Float(f64),
    /// Raw for `bytea` and `uuid`; for other types, text that Postgres reads.
    Bytes(Span),
}

/// Aligned as the other payloads of a `Value` are, which is then copied in two steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(align(8))]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    /// All that `buffer` has gained since it was `start` long.
    #[inline]
    pub fn since(start: usize, buffer: &[u8]) -> Self {
        Self { start: start as u32, len: (buffer.len() - start) as u32 }
    }

    #[inline]
    pub fn append(buffer: &mut Vec<u8>, bytes: &[u8]) -> Self {
        buffer.extend_from_slice(bytes);
        Self::since(buffer.len() - bytes.len(), buffer)
    }

    #[inline]
    pub fn of(self, buffer: &[u8]) -> &[u8] {
        &buffer[self.start as usize..][..self.len as usize]
    }
}

impl Value {
    /// Orders two numbers or times as Postgres does, where NaN is above all.
    #[inline]
    pub fn compare(self, buffer: &[u8], other: Self, other_buffer: &[u8]) -> Ordering {
        match (self, other) {
            (Self::Int(a), Self::Int(b)) => a.cmp(&b),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan())),
            (Self::Bytes(a), Self::Bytes(b)) => decimal::compare(a.of(buffer), b.of(other_buffer)),
            _ => (self != Self::Null).cmp(&(other != Self::Null)),
        }
    }

    /// The bytes without what Postgres ignores when it compares.
    #[inline]
    fn significant<'a>(bytes: &'a [u8], kind: &Kind) -> &'a [u8] {
        match kind {
            Kind::Numeric { .. } => decimal::trimmed(bytes),
            Kind::Text { limit: Some(Limit::Padded(_)) } => {
                &bytes[..bytes.iter().rposition(|byte| *byte != b' ').map_or(0, |last| last + 1)]
            }
            _ => bytes,
        }
    }

    /// Appends a form that is equal when the values are, and sorts much as they do. Digests of it
    /// are stored in `pgflush.watches`, so it can never change.
    #[inline(always)]
    pub fn write_identity(self, kind: &Kind, buffer: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Null => {}
            Self::Int(number) => out.extend_from_slice(&Self::integer_identity(number)),
            Self::Float(number) => out.extend(if number.is_nan() { f64::NAN } else { number + 0.0 }.to_be_bytes()),
            Self::Bytes(span) => {
                if *kind == Kind::Bytea {
                    out.extend(span.len.to_be_bytes());
                }
                // Text holds no NUL, so one ends it.
                out.extend_from_slice(Self::significant(span.of(buffer), kind));
                out.push(0);
            }
        }
    }

    #[inline(always)]
    pub fn integer_identity(number: i64) -> [u8; 8] {
        (number ^ i64::MIN).to_be_bytes()
    }

    /// Appends the text form, which both Postgres and the decoder read back as this value.
    pub fn write_text(self, kind: &Kind, buffer: &[u8], out: &mut Vec<u8>) {
        let written = match (self, kind) {
            (Self::Null, _) => Ok(()),
            (Self::Int(flag), Kind::Bool) => write!(out, "{}", flag != 0),
            (Self::Int(days), Kind::Date) => write!(out, "{}", calendar::date_text(days)),
            (Self::Int(micros), Kind::Timestamp { .. }) => write!(out, "{}", calendar::timestamp_text(micros)),
            (Self::Int(number), _) => write!(out, "{number}"),
            (Self::Float(number), Kind::Float { bits: 32 }) => write!(out, "{:?}", number as f32),
            (Self::Float(number), _) => write!(out, "{number:?}"),
            (Self::Bytes(span), Kind::Bytea) => write!(out, "\\x{}", hex::encode(span.of(buffer))),
            (Self::Bytes(span), Kind::Uuid) => {
                let hex = hex::encode(span.of(buffer));
                write!(out, "{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
            }
            (Self::Bytes(span), _) => out.write_all(span.of(buffer)),
        };
        written.expect("writing to memory cannot fail");
    }

    pub fn text(self, kind: &Kind, buffer: &[u8]) -> String {
        let mut text = Vec::new();
        self.write_text(kind, buffer, &mut text);
        String::from_utf8(text).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    }

    /// The text form that all spellings of a key share.
    pub fn canonical_text(self, kind: &Kind, buffer: &[u8]) -> String {
        match self {
            Self::Bytes(span) => {
                let len = Self::significant(span.of(buffer), kind).len() as u32;
                Self::Bytes(Span { len, ..span }).text(kind, buffer)
            }
            Self::Float(number) => Self::Float(number + 0.0).text(kind, buffer),
            _ => self.text(kind, buffer),
        }
    }
}

/// A row as the gateway shows it: each column's JSON, or `None` where only Postgres can say, once it is flushed.
pub type Cells = Vec<Option<Box<str>>>;
