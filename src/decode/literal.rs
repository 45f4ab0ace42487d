//! The usual forms of JSON's values, read eight bytes at a time. Each reader gives the value and its
//! length, or `None` for any other form, which may still be valid.

use super::time;
use crate::model::{Span, Value};

/// The text from a value's start on, with zeros past the record's end.
pub type Ahead = [u8; 32];

const ONES: u64 = u64::MAX / 255;
const TOPS: u64 = ONES << 7;
const TENS: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// The eight bytes at `at`, the first in the lowest place.
#[inline(always)]
fn word(text: &Ahead, at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*text.get(at..)?.first_chunk()?))
}

/// The number that the word's leading digits make, and how many they are. It has no branch to mispredict.
#[inline(always)]
fn digits(word: u64) -> (u64, usize) {
    let values = word ^ (ONES * u64::from(b'0'));
    let count = ((values | values.wrapping_add(ONES * 0x76)) & TOPS).trailing_zeros() / 8;
    let pairs = (values.unbounded_shl(64 - 8 * count).wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000 << 32 | 1) >> 32, count as usize)
}

/// The sign, up to fifteen digits, and where they end.
#[inline(always)]
fn whole_part(text: &Ahead) -> Option<(bool, u64, usize)> {
    let is_negative = text[0] == b'-';
    let start = usize::from(is_negative);
    let (mut number, mut count) = digits(word(text, start)?);
    if count == 8 {
        let (low, more) = digits(word(text, start + 8)?);
        (number, count) = (number * TENS[more] + low, 8 + more);
    }
    ((1..16).contains(&count) && (text[start] != b'0' || count == 1)).then_some((is_negative, number, start + count))
}

/// Text that is nothing but a few digits, as most integer keys are.
#[inline(always)]
pub fn natural(text: &[u8]) -> Option<i64> {
    let add = |number: i64, digit: &u8| digit.is_ascii_digit().then(|| 10 * number + i64::from(digit - b'0'));
    (1..=18).contains(&text.len()).then(|| text.iter().try_fold(0, add))?
}

#[inline(always)]
fn ends_number(text: &Ahead, at: usize) -> bool {
    matches!(text.get(at), Some(b',' | b'}'))
}

#[inline(always)]
pub fn integer(text: &Ahead, bits: u32) -> Option<(Value, usize)> {
    let (is_negative, size, end) = whole_part(text)?;
    let number = if is_negative { -(size as i64) } else { size as i64 };
    (ends_number(text, end) && size >> (bits - 1) == 0).then_some((Value::Int(number), end))
}

/// Fifteen digits and a small power of ten are both exact in a float, so their quotient is rounded rightly.
#[inline(always)]
pub fn float(text: &Ahead) -> Option<(Value, usize)> {
    let (is_negative, whole, point) = whole_part(text)?;
    let (fraction, places) = if text.get(point) == Some(&b'.') { digits(word(text, point + 1)?) } else { (0, 0) };
    let end = point + places + usize::from(places > 0);
    (ends_number(text, end) && end <= 15).then_some(())?;
    let size = (whole * TENS[places] + fraction) as i64 as f64 / TENS[places] as i64 as f64;
    Some((Value::Float(if is_negative { -size } else { size }), end))
}

#[inline(always)]
pub fn boolean(text: &Ahead) -> Option<(Value, usize)> {
    let word = word(text, 0)?;
    let is_true = word as u32 == u32::from_le_bytes(*b"true");
    let is_false = word << 24 == u64::from_le_bytes(*b"\0\0\0false");
    (u8::from(is_true) + u8::from(is_false) == 1).then_some((Value::Int(is_true.into()), 5 - usize::from(is_true)))
}

/// ASCII without escapes, at `at` in `bytes`, where it stays.
#[inline(always)]
pub fn string(bytes: &[u8], at: usize) -> Option<(Value, usize)> {
    let (inner, mut len) = (bytes.get(at..)?.strip_prefix(b"\"")?, 0);
    loop {
        let word = u64::from_le_bytes(*inner.get(len..)?.first_chunk()?);
        // Subtracting sets the top bit of the first byte that is below the limit.
        let is = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        let special = (word | word.wrapping_sub(ONES * u64::from(b' ')) | is(b'"') | is(b'\\')) & TOPS;
        len += special.trailing_zeros() as usize / 8;
        if special != 0 {
            let span = Span { start: at as u32 + 1, len: len as u32 };
            return (inner.get(len) == Some(&b'"')).then_some((Value::Bytes(span), len + 2));
        }
    }
}

/// A field's last time up to its minute, as written and in microseconds. The next one mostly shares it.
pub struct Minute([u8; 16], i64);

impl Default for Minute {
    fn default() -> Self {
        Self(*b"1970-01-01T00:00", 0)
    }
}

/// The form that `time::usual` reads.
#[inline(always)]
pub fn timestamp(text: &Ahead, last: &mut Minute) -> Option<(Value, usize)> {
    let (minute, &[b':', tens @ b'0'..=b'5', ones @ b'0'..=b'9', point, ..]) =
        text.strip_prefix(b"\"")?.split_first_chunk()?
    else {
        return None;
    };
    if *minute != last.0 {
        *last = Minute(*minute, time::minute(minute)?);
    }
    let (fraction, places) = if point == b'.' { digits(word(text, 21)?) } else { (0, 0) };
    let end = 20 + places + usize::from(places > 0);
    (places <= 6 && text[end..].starts_with(b"Z\"")).then_some(())?;
    let micros = u64::from((tens - b'0') * 10 + (ones - b'0')) * 1_000_000 + fraction * TENS[6 - places];
    Some((Value::Int(last.1 + micros as i64), end + 2))
}
