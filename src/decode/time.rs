//! Dates and timestamps from ISO 8601 text or an epoch number. Always in UTC, never by a locale.

use std::ops::Range;

use super::convert::{OUT_OF_RANGE, Why};
use crate::config::EpochUnit;
use crate::model::calendar::{self, MICROS_A_DAY};
use crate::model::decimal::Decimal;
use crate::model::{Kind, Value};

/// From Postgres's first day, in 4714 BC, to nearly the last that 64 bits of microseconds hold.
const DAYS: Range<i64> = -2_440_588..106_700_000;
/// The years 2000 to 2100, in microseconds. No number falls in it under two units.
const PLAUSIBLE: Range<i64> = 946_684_800_000_000..4_102_444_800_000_000;

#[inline(always)]
pub fn from_text(text: &str, kind: &Kind, unit: Option<EpochUnit>) -> Result<Value, Why> {
    match (kind, usual(text.as_bytes())) {
        (Kind::Timestamp { precision: 6, .. }, Some(micros)) => Ok(Value::Int(micros)),
        _ => from_any_text(text, kind, unit),
    }
}

/// `2026-01-31T12:00:00`, then up to six decimals, then `Z`: what most producers write, by fixed places.
#[inline(always)]
fn usual(text: &[u8]) -> Option<i64> {
    let (head, [b':', s1 @ b'0'..=b'5', s2 @ b'0'..=b'9', fraction @ .., b'Z']) = text.split_first_chunk()? else {
        return None;
    };
    let fraction = match fraction {
        [] => 0,
        [b'.', decimals @ ..] if (1..=6).contains(&decimals.len()) => {
            Cursor(decimals).number(decimals.len())? * [100_000, 10_000, 1000, 100, 10, 1][decimals.len() - 1]
        }
        _ => return None,
    };
    Some(minute(head)? + i64::from((s1 - b'0') * 10 + (s2 - b'0')) * 1_000_000 + fraction)
}

/// `2026-01-31T12:00`, in microseconds since 1970.
pub fn minute(text: &[u8; 16]) -> Option<i64> {
    const FORM: u128 = u128::from_le_bytes(*b"0000-00-00T00:00");
    // Added to a digit above nine, or to a wrong separator, these set its top bit.
    const ROOM: u128 = u128::from_le_bytes(*b"vvvv\x7fvv\x7fvv\x7fvv\x7fvv");
    const TOPS: u128 = (u128::MAX / 255) << 7;
    let digits = u128::from_le_bytes(*text) ^ FORM;
    let pair = |at: u32| i64::from((digits >> (8 * at)) as u8) * 10 + i64::from((digits >> (8 * at + 8)) as u8);
    let (hour, minute) = (pair(11), pair(14));
    ((digits | digits.wrapping_add(ROOM)) & TOPS == 0 && hour < 24 && minute < 60).then_some(())?;
    Some(calendar::days(pair(0) * 100 + pair(2), pair(5), pair(8))? * MICROS_A_DAY + (hour * 60 + minute) * 60_000_000)
}

fn from_any_text(text: &str, kind: &Kind, unit: Option<EpochUnit>) -> Result<Value, Why> {
    let text = text.trim_ascii();
    // With a unit set, 20240310 is a number rather than a date.
    let counted = unit.is_some() && text.bytes().all(|byte| byte.is_ascii_digit());
    let Some(written) = Cursor(text.as_bytes()).timestamp().filter(|_| !counted) else {
        return match text.to_ascii_lowercase().as_str() {
            "infinity" | "+infinity" => Ok(Value::Int(i64::MAX)),
            "-infinity" => Ok(Value::Int(i64::MIN)),
            _ => from_epoch(text, kind, unit),
        };
    };
    if !DAYS.contains(&written.days) {
        return Err(OUT_OF_RANGE);
    }
    let micros = written.days * MICROS_A_DAY + written.micros - written.offset;
    if *kind != Kind::Date {
        return fit(micros, kind);
    }
    // The last instant of a day may have been rounded up into the next.
    let shift = (written.micros.min(MICROS_A_DAY - 1) - written.offset).div_euclid(MICROS_A_DAY);
    if shift == 0 {
        Ok(Value::Int(written.days))
    } else {
        Err("is one date as written and another in UTC; send the date alone")
    }
}

pub fn from_epoch(text: &str, kind: &Kind, unit: Option<EpochUnit>) -> Result<Value, Why> {
    let number = Decimal::parse(text.as_bytes()).ok_or("is not an ISO 8601 time, such as 2026-01-31T12:00:00Z")?;
    let micros = |unit: EpochUnit| {
        let power = match unit {
            EpochUnit::Seconds => 6,
            EpochUnit::Millis => 3,
            EpochUnit::Micros => 0,
            EpochUnit::Nanos => -3,
        };
        i64::try_from(number.shifted(power).rounded()?).ok()
    };
    let units = [EpochUnit::Millis, EpochUnit::Seconds, EpochUnit::Micros, EpochUnit::Nanos];
    let micros = match unit {
        Some(unit) => micros(unit).ok_or(OUT_OF_RANGE)?,
        None => (units.into_iter().filter_map(micros).find(|micros| PLAUSIBLE.contains(micros)))
            .ok_or("is a number that no unit puts between the years 2000 and 2100; set epoch_unit")?,
    };
    fit(micros, kind)
}

/// Rounds as the column would, so that the fold compares what Postgres stores.
#[inline]
pub fn fit(micros: i64, kind: &Kind) -> Result<Value, Why> {
    let days = micros.div_euclid(MICROS_A_DAY);
    match kind {
        _ if !DAYS.contains(&days) => Err(OUT_OF_RANGE),
        Kind::Timestamp { precision: precision @ 0..6, .. } => {
            let step = 10i64.pow(6 - precision);
            Ok(Value::Int((micros + step / 2).div_euclid(step) * step))
        }
        Kind::Timestamp { .. } => Ok(Value::Int(micros)),
        _ => Ok(Value::Int(days)),
    }
}

struct Written {
    days: i64,
    /// The time of day and its offset from UTC, in microseconds.
    micros: i64,
    offset: i64,
}

struct Cursor<'a>(&'a [u8]);

impl Cursor<'_> {
    #[inline]
    fn timestamp(mut self) -> Option<Written> {
        let before_christ = self.0.strip_suffix(b" BC").inspect(|rest| self.0 = rest).is_some();
        let (year, month, day) = self.date()?;
        let days = calendar::days(if before_christ { 1 - year } else { year }, month, day)?;
        let micros = if self.eat(b"Tt ") { self.clock()? } else { 0 };
        let offset = self.offset()?;
        self.0.is_empty().then_some(Written { days, micros, offset })
    }

    #[inline]
    fn date(&mut self) -> Option<(i64, i64, i64)> {
        let sign = self.sign().unwrap_or(1);
        match self.digits_ahead() {
            8 => Some((sign * self.number(4)?, self.number(2)?, self.number(2)?)),
            width @ 4..=6 => Some((sign * self.number(width)?, self.after(b"-")?, self.after(b"-")?)),
            _ => None,
        }
    }

    #[inline]
    fn clock(&mut self) -> Option<i64> {
        let (hour, minute) = (self.number(2)?, self.part());
        let second = minute.and_then(|_| self.part());
        let mut fraction = 0;
        if second.is_some() && self.eat(b".,") {
            let (digits, rest) = self.0.split_at(self.digits_ahead());
            digits.first()?;
            let digit = |place: usize| digits.get(place).map_or(0, |digit| i64::from(digit - b'0'));
            fraction = ((0..7).fold(0, |tenths, place| tenths * 10 + digit(place)) + 5) / 10;
            self.0 = rest;
        }
        let (minute, second) = (minute.unwrap_or(0), second.unwrap_or(0));
        let micros = ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction;
        // As in Postgres, a leap second and 24:00 run over into what follows.
        (minute < 60 && second <= 60 && (hour < 24 || micros == MICROS_A_DAY)).then_some(micros)
    }

    #[inline]
    fn offset(&mut self) -> Option<i64> {
        if self.0.is_empty() {
            return Some(0);
        }
        self.eat(b" ");
        let offset = if self.eat(b"Zz") || self.0.strip_prefix(b"UTC").inspect(|rest| self.0 = rest).is_some() {
            0
        } else {
            let (sign, hour) = (self.sign()?, self.number(2)?);
            let (minute, second) = (self.part().unwrap_or(0), self.part().unwrap_or(0));
            (hour < 24 && minute < 60 && second < 60).then_some(sign * ((hour * 60 + minute) * 60 + second))?
        };
        // Java adds the zone's name, which says nothing that the offset has not.
        if let [b'[', .., b']'] = self.0 {
            self.0 = &[];
        }
        Some(offset * 1_000_000)
    }

    /// Two digits, with or without a colon before them.
    #[inline]
    fn part(&mut self) -> Option<i64> {
        let mut ahead = Cursor(self.0);
        ahead.eat(b":");
        ahead.number(2).inspect(|_| self.0 = ahead.0)
    }

    #[inline]
    fn after(&mut self, separator: &[u8]) -> Option<i64> {
        self.eat(separator).then(|| self.number(2))?
    }

    #[inline]
    fn sign(&mut self) -> Option<i64> {
        if self.eat(b"-") { Some(-1) } else { self.eat(b"+").then_some(1) }
    }

    #[inline]
    fn digits_ahead(&self) -> usize {
        self.0.iter().take_while(|byte| byte.is_ascii_digit()).count()
    }

    #[inline]
    fn number(&mut self, width: usize) -> Option<i64> {
        let mut digits = self.0.split_off(..width)?.iter();
        digits.try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + i64::from(digit - b'0')))
    }

    #[inline]
    fn eat(&mut self, any_of: &[u8]) -> bool {
        self.0.first().is_some_and(|byte| any_of.contains(byte)) && self.0.split_off_first().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_form_reads_as_any_other() {
        let (mut random, kind) = (fastrand::Rng::with_seed(1), Kind::Timestamp { zoned: true, precision: 6 });
        for _ in 0..20_000 {
            let mut text = b"2024-02-29T23:59:59.125Z".to_vec();
            for _ in 0..random.usize(..3) {
                text[random.usize(..24)] = if random.bool() { random.digit(10) as u8 } else { random.u8(..128) };
            }
            let text = str::from_utf8(&text).unwrap();
            assert_eq!(from_text(text, &kind, None), from_any_text(text, &kind, None), "{text}");
        }
        assert_eq!(usual(b"1970-01-02T00:00:01.5Z"), Some(MICROS_A_DAY + 1_500_000));
    }
}
