//! Reads a JSON object by the layout of the one before it.
//!
//! A producer writes the same fields in the same order, so the text between two values is compared
//! whole, and the value is read as its column's type in one pass. From the first thing that is
//! unusual on, the scanner takes over, and its verdict is the only one that can be a fault.

use super::row::Row;
use super::scan::{Scanner, plain_string};
use super::{Decoded, json, time};
use crate::config::UnknownFields;
use crate::model::{Kind, Span, Value};

const ONES: u64 = u64::MAX / 255;
const TENS: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
/// These bound what one odd record can make it hold.
const MOST_MEMBERS: usize = 256;
const LONGEST_LEAD: usize = 128;

#[derive(Default)]
pub struct Layout {
    members: Vec<Member>,
    /// What the members' leads have beyond their first eight bytes.
    tails: Vec<u8>,
}

/// Its lead is the text from the last value's end to its own value's start, such as `,"city":`.
struct Member {
    head: u64,
    head_mask: u64,
    tail: Span,
    lead_len: usize,
    /// `None` for a field that is passed over.
    column: Option<usize>,
}

impl Layout {
    #[inline]
    pub fn read(&mut self, object: &str, row: &mut Row<'_>) -> Decoded {
        let (mut scanner, mut known) = (Scanner { text: object, at: 0 }, 0);
        for member in &self.members {
            let from = scanner.at;
            if self.read_member(member, &mut scanner, row).is_none() {
                scanner.at = from;
                break;
            }
            known += 1;
        }
        if known > 0 && scanner.rest() == b"}" { Ok(()) } else { self.learn(known, scanner, row) }
    }

    #[inline(always)]
    fn read_member(&self, member: &Member, scanner: &mut Scanner<'_>, row: &mut Row<'_>) -> Option<()> {
        let (text, tail) = (scanner.text.as_bytes(), member.tail.of(&self.tails));
        (word(text, scanner.at) & member.head_mask == member.head).then_some(())?;
        (tail.is_empty() || text.get(scanner.at + 8..)?.iter().take(tail.len()).eq(tail)).then_some(())?;
        scanner.at += member.lead_len;
        let Some(column) = member.column else { return scanner.value().map(drop) };
        let (target, at) = (row.target, scanner.at);
        match *target.kind(column) {
            Kind::Int { bits } if let Some(found) = integer(text, at, bits) => take(found, scanner, row, column),
            Kind::Float { bits: 64 } if let Some(found) = float(text, at) => take(found, scanner, row, column),
            Kind::Bool if let Some(found) = boolean(word(text, at)) => take(found, scanner, row, column),
            Kind::Text { limit: None } if let Some(found) = string(&text[at..], row.bytes()) => {
                take(found, scanner, row, column)
            }
            Kind::Timestamp { precision: 6, .. } if let Some(found) = timestamp(&text[at..]) => {
                take(found, scanner, row, column)
            }
            // A value that does not fit leaves the row as it was, and fails again for the scanner.
            _ => row.put(column, scanner.value()?).ok(),
        }
    }

    /// Reads the members that follow the `known` ones, and expects those next time.
    fn learn(&mut self, known: usize, scanner: Scanner<'_>, row: &mut Row<'_>) -> Decoded {
        let (object, mut is_learning) = (scanner.text, true);
        self.members.truncate(known);
        self.tails.truncate(self.members.last().map_or(0, |last| (last.tail.start + last.tail.len) as usize));
        let each = |name: &str, datum, lead: &str| {
            let column = row.place(name, datum, "")?;
            is_learning &= self.members.len() < MOST_MEMBERS && lead.len() <= LONGEST_LEAD;
            is_learning &= column.is_some() || row.target.route.unknown_fields != UnknownFields::Add;
            if is_learning {
                let (head, lead_len) = (word(lead.as_bytes(), 0), lead.len());
                let tail = Span::append(&mut self.tails, lead.as_bytes().get(8..).unwrap_or_default());
                self.members.push(Member {
                    head,
                    head_mask: u64::MAX >> (64 - 8 * lead_len.min(8)),
                    tail,
                    lead_len,
                    column,
                });
            }
            Ok(())
        };
        scanner.members(each)?.ok_or_else(|| json::malformed(object))
    }
}

/// Each type has its own copy of this, so that the value goes from registers straight to its slot.
#[inline(always)]
fn take((value, len): (Value, usize), scanner: &mut Scanner<'_>, row: &mut Row<'_>, column: usize) -> Option<()> {
    scanner.at += len;
    row.set(column, value).ok()
}

/// The eight bytes at `at`, the first in the lowest place, and zeros past the end.
#[inline(always)]
fn word(text: &[u8], at: usize) -> u64 {
    let rest = text.get(at..).unwrap_or_default();
    match (rest.first_chunk(), text.last_chunk()) {
        (Some(word), _) => u64::from_le_bytes(*word),
        (_, Some(last)) => u64::from_le_bytes(*last).unbounded_shr(64 - 8 * rest.len() as u32),
        _ => rest.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte)),
    }
}

/// The number that the word's leading digits make, and how many they are. It has no branch to mispredict.
#[inline(always)]
fn digits(word: u64) -> (u64, usize) {
    let values = word ^ (ONES * u64::from(b'0'));
    let count = ((values | ((values & (ONES * 0x7f)) + ONES * 0x76)) & (ONES << 7)).trailing_zeros() / 8;
    let pairs = (values.unbounded_shl(64 - 8 * count).wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    (fours.wrapping_mul(10_000 << 32 | 1) >> 32, count as usize)
}

/// The sign and up to fifteen digits at `at`, and where they end.
#[inline(always)]
fn whole_part(text: &[u8], at: usize) -> Option<(bool, u64, usize)> {
    let is_negative = *text.get(at)? == b'-';
    let start = at + usize::from(is_negative);
    let first = word(text, start);
    let (mut number, mut count) = digits(first);
    if count == 8 {
        let (low, more) = digits(word(text, start + 8));
        (number, count) = (number * TENS[more] + low, 8 + more);
    }
    ((1..16).contains(&count) & ((first as u8 != b'0') | (count == 1))).then_some((is_negative, number, start + count))
}

/// Text that is nothing but a few digits, as most integer keys are.
#[inline(always)]
pub fn natural(text: &[u8]) -> Option<i64> {
    let add = |number: i64, digit: &u8| digit.is_ascii_digit().then(|| 10 * number + i64::from(digit - b'0'));
    (1..=18).contains(&text.len()).then(|| text.iter().try_fold(0, add))?
}

#[inline(always)]
fn ends_number(text: &[u8], at: usize) -> bool {
    matches!(text.get(at), Some(b',' | b'}'))
}

#[inline(always)]
fn integer(text: &[u8], at: usize, bits: u32) -> Option<(Value, usize)> {
    let (is_negative, size, end) = whole_part(text, at)?;
    let number = if is_negative { -(size as i64) } else { size as i64 };
    (ends_number(text, end) && size >> (bits - 1) == 0).then_some((Value::Int(number), end - at))
}

/// Fifteen digits and a small power of ten are both exact in a float, so their quotient is rounded rightly.
#[inline(always)]
fn float(text: &[u8], at: usize) -> Option<(Value, usize)> {
    let (is_negative, whole, point) = whole_part(text, at)?;
    let (fraction, places) = if text.get(point) == Some(&b'.') { digits(word(text, point + 1)) } else { (0, 0) };
    let end = point + places + usize::from(places > 0);
    (ends_number(text, end) && end - at <= 15).then_some(())?;
    let size = (whole * TENS[places] + fraction) as i64 as f64 / TENS[places] as i64 as f64;
    Some((Value::Float(if is_negative { -size } else { size }), end - at))
}

#[inline(always)]
fn boolean(word: u64) -> Option<(Value, usize)> {
    let is_true = word as u32 == u32::from_le_bytes(*b"true");
    let is_false = word << 24 == u64::from_le_bytes(*b"\0\0\0false");
    (u8::from(is_true) + u8::from(is_false) == 1).then_some((Value::Int(is_true.into()), 5 - usize::from(is_true)))
}

#[inline(always)]
fn string(rest: &[u8], out: &mut Vec<u8>) -> Option<(Value, usize)> {
    let inner = rest.strip_prefix(b"\"")?;
    let len = plain_string(inner)?;
    Some((Value::Bytes(Span::append(out, &inner[..len])), len + 2))
}

#[inline(always)]
fn timestamp(rest: &[u8]) -> Option<(Value, usize)> {
    let inner = rest.strip_prefix(b"\"")?;
    let len = plain_string(inner)?;
    Some((Value::Int(time::usual(&inner[..len])?), len + 2))
}

#[cfg(test)]
mod tests {
    use crate::config::{Route, UnknownFields};
    use crate::decode::Decoder;
    use crate::decode::tests::{INT, TEXT, plan, record};
    use crate::model::Kind;

    #[test]
    fn a_record_reads_the_same_whatever_came_before_it() {
        let (long, float) = (Kind::Int { bits: 64 }, Kind::Float { bits: 64 });
        let (flag, time) = (Kind::Bool, Kind::Timestamp { zoned: true, precision: 6 });
        let columns =
            [("id", INT), ("n", INT), ("rather_long", long), ("f", float), ("b", flag), ("t", TEXT), ("at", time)];
        let plan = plan(1, &columns, Route { unknown_fields: UnknownFields::Ignore, ..Route::default() });
        let odd = Vec::from_iter(r#"-|0|.|e|E2| |,|}|{|"|\|:|é|x|null|true|fals|"n":1,|"id":2,|"id":1,"#.split('|'));
        let (mut random, mut practised, mut readable) = (fastrand::Rng::with_seed(1), Decoder::new(plan.clone()), 0);
        for _ in 0..30_000 {
            let mut number = |most| String::from_iter((0..random.usize(1..most)).map(|_| random.digit(10)));
            let (n, long, whole, fraction) = (number(11), number(20), number(12), number(12));
            let (sign, flag) = (["", "-"][random.usize(..2)], random.bool());
            let at = format!("2026-02-{:02}T{:02}:00:59.{fraction}Z", random.u8(1..30), random.u8(..25));
            let mut text = format!(
                r#"{{"n":{sign}{n},"ratherLong": {long},"other":[1],"f":{sign}{whole}.{fraction},"b":{flag},"t":"a{n}","at":"{at}"}}"#
            );
            if random.u8(..3) == 0 {
                let at = random.usize(..text.len());
                text.replace_range(at..text.len().min(at + random.usize(..3)), odd[random.usize(..odd.len())]);
            }
            let read = |decoder: &mut Decoder| {
                let mutation = &decoder.decode(&record("1", &text))?[0];
                let slots = mutation.slots.iter().zip(&columns);
                Ok(Vec::from_iter(slots.map(|(slot, (_, kind))| (slot.action, slot.value.text(kind, &mutation.bytes)))))
            };
            let wanted: crate::decode::Decoded<_> = read(&mut Decoder::new(plan.clone()));
            assert_eq!(read(&mut practised), wanted, "{text}");
            readable += usize::from(wanted.is_ok());
        }
        assert!((8000..25_000).contains(&readable), "{readable}");
    }
}
