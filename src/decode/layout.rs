//! Reads a JSON object by the layout of an earlier one.
//!
//! A producer writes the same fields in the same order, so the text between two values is compared
//! whole, and the value is read as its column's type in one pass. A record in which anything is
//! unusual is left to the scanner, whose verdict is the only one that can be a fault.

use super::literal::{self, Ahead, Minute};
use super::row::Row;
use super::scan::Scanner;
use super::{Decoded, json};
use crate::config::UnknownFields;
use crate::model::{Kind, Slot, Span, Value};

/// These bound what one odd record can make it hold.
const MOST_MEMBERS: usize = 256;
const LONGEST_LEAD: usize = 128;
const LONGEST_OBJECT: usize = 64 << 10;

#[derive(Default)]
pub struct Layout(Vec<Member>);

struct Member {
    lead: Lead,
    column: usize,
    form: Form,
}

/// The text from the last value's end to this one's start, such as `,"city":`.
struct Lead {
    head: u128,
    head_mask: u128,
    tail: Box<[u8]>,
    len: usize,
}

/// How a value is likely written, given its column.
enum Form {
    Integer {
        bits: u32,
    },
    Float,
    Boolean,
    String,
    Timestamp(Minute),
    Other,
    /// It has no column.
    Ignored,
}

impl Layout {
    /// A record may leave out any member but the first. On `None` the row is spoilt.
    #[inline(always)]
    pub fn read(&mut self, object: &[u8], row: &mut Row<'_>) -> Option<()> {
        (object.starts_with(b"{") && object.len() <= LONGEST_OBJECT).then_some(())?;
        // In this copy strings need no copy of their own, and a look ahead needs no care for the end.
        let start = Span::append(&mut row.mutation.bytes, object).start as usize;
        row.mutation.bytes.extend_from_slice(&Ahead::default());
        let (mut members, mut at, mut text) = (&mut self.0[..], start, None);
        loop {
            (members, at) = read_usual(members, &row.mutation.bytes, at, &mut row.mutation.slots);
            let Some(member) = members.split_off_first_mut() else { break };
            text = text.or_else(|| json::text(object).ok());
            at = start + member.scan(Scanner { text: text?, at: at - start }, row)?;
        }
        let (rest, is_space) = (object.get(at - start..)?, |byte: &u8| b" \t\r\n".contains(byte));
        (rest == b"}" || rest.iter().filter(|byte| !is_space(byte)).eq(b"}")).then_some(())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Reads the object with the scanner, and expects its layout next time.
    pub fn learn(&mut self, object: &str, row: &mut Row<'_>) -> Decoded {
        let mut is_learning = true;
        self.0.clear();
        let each = |name: &str, datum, lead: &str| {
            let column = row.place(name, datum, "")?;
            is_learning &= self.0.len() < MOST_MEMBERS && lead.len() <= LONGEST_LEAD;
            is_learning &= column.is_some() || row.target.route.unknown_fields != UnknownFields::Add;
            // With members left out, such a record might be a Kafka Connect envelope.
            is_learning &= name != "schema" || row.target.has_envelope_columns;
            if is_learning {
                let form = column.map_or(Form::Ignored, |column| Form::of(row.target.kind(column)));
                self.0.push(Member { lead: Lead::new(lead.as_bytes()), column: column.unwrap_or_default(), form });
            }
            Ok(())
        };
        Scanner { text: object, at: 0 }.members(each)?.ok_or_else(|| json::malformed(object))
    }
}

/// Reads members up to one whose value is not in its usual form. Gives the members from that one on, and
/// where its value starts. As a function of its own, it keeps its state in registers.
#[inline(never)]
fn read_usual<'a>(
    mut members: &'a mut [Member],
    bytes: &[u8],
    mut at: usize,
    slots: &mut [Slot],
) -> (&'a mut [Member], usize) {
    while let [Member { lead, column, form }, ..] = members {
        if bytes.get(at..).is_some_and(|rest| lead.starts(rest)) {
            at += lead.len;
            let Some(len) = slots.get_mut(*column).and_then(|slot| form.read(bytes, at, slot)) else { break };
            at += len;
        }
        members = &mut members[1..];
    }
    (members, at)
}

impl Member {
    /// Reads any value, and gives where it ends.
    #[inline(never)]
    fn scan(&self, mut scanner: Scanner<'_>, row: &mut Row<'_>) -> Option<usize> {
        let datum = scanner.value()?;
        (matches!(self.form, Form::Ignored) || row.put(self.column, datum).is_ok()).then_some(scanner.at)
    }
}

impl Lead {
    fn new(lead: &[u8]) -> Self {
        let ((start, tail), mut head) = (lead.split_at(lead.len().min(16)), [0; 16]);
        head[..start.len()].copy_from_slice(start);
        let head_mask = u128::MAX >> (128 - 8 * start.len());
        Self { head: u128::from_le_bytes(head), head_mask, tail: tail.into(), len: lead.len() }
    }

    #[inline(always)]
    fn starts(&self, text: &[u8]) -> bool {
        text.split_first_chunk().is_some_and(|(head, rest)| {
            u128::from_le_bytes(*head) & self.head_mask == self.head
                && (self.tail.is_empty() || rest.starts_with(&self.tail))
        })
    }
}

impl Form {
    fn of(kind: &Kind) -> Self {
        match *kind {
            Kind::Int { bits } => Self::Integer { bits },
            Kind::Float { bits: 64 } => Self::Float,
            Kind::Bool => Self::Boolean,
            Kind::Text { limit: None } => Self::String,
            Kind::Timestamp { precision: 6, .. } => Self::Timestamp(Minute::default()),
            _ => Self::Other,
        }
    }

    /// Fills the slot, unless it holds something else, and gives the value's length.
    #[inline(always)]
    fn read(&mut self, bytes: &[u8], at: usize, slot: &mut Slot) -> Option<usize> {
        let ahead: &Ahead = bytes.get(at..)?.first_chunk()?;
        // Each form has its own copy of this, so that the value goes from registers straight to its slot.
        let mut take = |(value, len): (Value, usize)| slot.fill(value).then_some(len);
        match self {
            Self::Integer { bits } => take(literal::integer(ahead, *bits)?),
            Self::Float => take(literal::float(ahead)?),
            Self::Boolean => take(literal::boolean(ahead)?),
            Self::String => take(literal::string(bytes, at)?),
            Self::Timestamp(last) => take(literal::timestamp(ahead, last)?),
            Self::Other | Self::Ignored => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::config::{Route, UnknownFields};
    use crate::decode::tests::{INT, TEXT, plan, record};
    use crate::decode::{Decoded, Decoder};
    use crate::model::{Action, Headers, Kind, Record};

    fn read(decoder: &mut Decoder, record: &Record<'_>) -> Decoded<Vec<(Action, String)>> {
        let plan = decoder.plan.clone();
        let mutation = &decoder.decode(record)?[0];
        let slots = mutation.slots.iter().zip(&plan.targets[0].table.columns);
        Ok(slots.map(|(slot, column)| (slot.action, slot.value.text(&column.kind, &mutation.bytes))).collect())
    }

    #[test]
    fn a_record_reads_the_same_whatever_came_before_it() {
        let (long, float) = (Kind::Int { bits: 64 }, Kind::Float { bits: 64 });
        let (flag, time) = (Kind::Bool, Kind::Timestamp { zoned: true, precision: 6 });
        let columns = [
            ("id", INT),
            ("n", INT),
            ("rather_a_long_name", long),
            ("f", float),
            ("b", flag),
            ("t", TEXT),
            ("at", time),
        ];
        let plan = plan(1, &columns, Route { unknown_fields: UnknownFields::Ignore, ..Route::default() });
        let odd = r#"-|0|.|e|E2| |,|}|{|"|\|:|é|x|Z|null|true|fals|"n":1,|"id":2,|"id":1,"#.split('|');
        let odd = Vec::from_iter(odd.map(str::as_bytes).chain([&b"\xff"[..], b"\0", b"\n", b"\x0c", b"\x7f"]));
        let (mut random, mut practised) = (fastrand::Rng::with_seed(1), Decoder::new(plan.clone()));
        let (mut readable, mut by_layout) = (0, 0);
        for _ in 0..30_000 {
            let mut number = |most| String::from_iter((0..random.usize(1..most)).map(|_| random.digit(10)));
            let (n, long, whole, fraction) = (number(11), number(20), number(12), number(12));
            let (sign, flag) = (["", "-"][random.usize(..2)], random.bool());
            let at = format!("2026-02-{}T{}:00:59.{fraction}Z", 27 + random.u8(..9) / 4, 22 + random.u8(..9) / 4);
            let mut members = vec![
                format!(r#""n":{sign}{n}"#),
                format!(r#""ratherALongName": {long}"#),
                r#""other":[1]"#.into(),
                format!(r#""f":{sign}{whole}.{fraction}"#),
                format!(r#""b":{flag}"#),
                format!(r#""t":"a{long}""#),
                r#""id":1"#.into(),
                format!(r#""at":"{at}""#),
            ];
            members.retain(|_| random.u8(..16) > 0);
            let mut text = format!("{{{}}}", members.join(",")).into_bytes();
            if random.u8(..3) == 0 {
                let at = random.usize(..=text.len());
                text.splice(at..text.len().min(at + random.usize(..3)), odd[random.usize(..odd.len())].to_vec());
            }
            let record = Record { value: Some(&text), ..record("1", "") };
            by_layout += usize::from(practised.read_by_layout(0, &record).is_some());
            let wanted = read(&mut Decoder::new(plan.clone()), &record);
            assert_eq!(read(&mut practised, &record), wanted, "{}", text.escape_ascii());
            readable += usize::from(wanted.is_ok());
        }
        assert!((8000..25_000).contains(&readable) && by_layout > 2000, "{readable}, {by_layout}");
    }

    #[test]
    fn a_large_field_that_is_ignored_is_not_kept() {
        let route = Route { unknown_fields: UnknownFields::Ignore, ..Route::default() };
        let mut decoder = Decoder::new(plan(1, &[("id", INT), ("n", INT)], route));
        let text = format!(r#"{{"other":"{}","n":1}}"#, "x".repeat(1 << 20));
        for _ in 0..2 {
            assert!(decoder.decode(&record("1", &text)).unwrap()[0].bytes.capacity() < 1 << 10);
        }
    }

    #[test]
    fn a_table_may_have_no_column_yet() {
        let route = Route { unknown_fields: UnknownFields::Ignore, ..Route::default() };
        let mut decoder = Decoder::new(plan(0, &[], route));
        let record = record("1", r#"{"other":1}"#);
        assert_eq!(read(&mut decoder, &record), read(&mut decoder, &record));
    }

    #[test]
    fn a_wrapper_is_not_taken_for_the_fields_of_an_earlier_record() {
        let route = Route { unknown_fields: UnknownFields::Ignore, ..Route::default() };
        let plan = plan(1, &[("id", INT), ("n", INT)], route);
        let (mut practised, mut framed) = (Decoder::new(plan), Vec::new());
        read(&mut practised, &record("1", r#"{"payload":{"n":1},"schema":null,"n":2}"#)).unwrap();
        assert_eq!(read(&mut practised, &record("1", r#"{"payload":{"n":1},"schema":null}"#)).unwrap()[1].1, "1");

        read(&mut practised, &record("1", r#"{"n":1}"#)).unwrap();
        Headers::pack(&mut framed, b"__value_schema_id", Some(b"\0\0\0\0\x01"));
        let fault = read(&mut practised, &Record { headers: Headers(&framed), ..record("1", r#"{"n":1}"#) });
        assert!(fault.unwrap_err().message.contains("schema registry"));
    }
}
