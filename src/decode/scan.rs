//! Walks the members of a JSON object. Flat values, which are nearly all, are checked here in one
//! pass, several times faster than a serde visitor; all others are left to `serde_json`.

use serde_json::value::RawValue;

use super::{Datum, Decoded, json};

pub struct Scanner<'a> {
    pub text: &'a str,
    pub at: usize,
}

/// Calls `each` with every member. `Ok(None)` if the text is not exactly one valid object.
#[inline]
pub fn members<'a>(object: &'a str, mut each: impl FnMut(&str, Datum<'a>) -> Decoded) -> Decoded<Option<()>> {
    Scanner { text: object, at: 0 }.members(|name, datum, _| each(name, datum))
}

impl<'a> Scanner<'a> {
    /// Goes on from the object's start, or from the end of a value. `each` also gets the text that
    /// leads from there to the member's value.
    #[inline]
    pub fn members(mut self, mut each: impl FnMut(&str, Datum<'a>, &'a str) -> Decoded) -> Decoded<Option<()>> {
        let mut from = self.at;
        let mut has_more = match from {
            0 if self.eat(b'{') => !self.eat(b'}'),
            1.. if self.eat(b',') => true,
            1.. if self.eat(b'}') => false,
            _ => return Ok(None),
        };
        while has_more {
            let (name, unescaped);
            name = match self.value() {
                Some(Datum::Plain(name)) => name,
                Some(Datum::Json(escaped)) if escaped.starts_with('"') => {
                    let Some(name) = json::string(escaped) else { return Ok(None) };
                    unescaped = name;
                    &unescaped
                }
                _ => return Ok(None),
            };
            if !self.eat(b':') || self.peek().is_none() {
                return Ok(None);
            }
            let lead = &self.text[from..self.at];
            let Some(value) = self.value() else { return Ok(None) };
            from = self.at;
            // So that `1x` is bad JSON, rather than a good 1 or a bad field.
            has_more = self.eat(b',');
            if !has_more && !self.eat(b'}') {
                return Ok(None);
            }
            each(name, value, lead)?;
        }
        Ok(self.peek().is_none().then_some(()))
    }

    #[inline(always)]
    pub fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' | b'\n' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline(always)]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    #[inline(always)]
    fn take(&mut self, len: usize) -> &'a str {
        self.at += len;
        &self.text[self.at - len..self.at]
    }

    #[inline(always)]
    pub fn value(&mut self) -> Option<Datum<'a>> {
        let (datum, len) = match (self.peek()?, self.rest()) {
            (b'"', rest) => match plain_string(&rest[1..]) {
                Some(len) => (Datum::Plain(&self.text[self.at + 1..][..len]), len + 2),
                None => return self.other(),
            },
            (b'-' | b'0'..=b'9', rest) => return Some(Datum::Number(self.take(number(rest)?))),
            (_, [b't', b'r', b'u', b'e', ..]) => (Datum::Bool(true), 4),
            (_, [b'f', b'a', b'l', b's', b'e', ..]) => (Datum::Bool(false), 5),
            (_, [b'n', b'u', b'l', b'l', ..]) => (Datum::Null, 4),
            _ => return self.other(),
        };
        self.at += len;
        Some(datum)
    }

    fn other(&mut self) -> Option<Datum<'a>> {
        let value: &RawValue = serde_json::Deserializer::from_str(&self.text[self.at..]).into_iter().next()?.ok()?;
        Some(Datum::Json(self.take(value.get().len())))
    }
}

/// The length up to the closing quote, if no escape or control character comes first.
#[inline(always)]
fn plain_string(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    let (words, tail) = bytes.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        // Eight bytes at once: subtracting sets the top bit of the first byte that is below the limit.
        let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit)) & !word & (ONES << 7);
        let word = u64::from_le_bytes(*word);
        let special =
            below(word, b' ') | below(word ^ (ONES * u64::from(b'"')), 1) | below(word ^ (ONES * u64::from(b'\\')), 1);
        if special != 0 {
            let len = 8 * index + special.trailing_zeros() as usize / 8;
            return (bytes[len] == b'"').then_some(len);
        }
    }
    let len = tail.iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))?;
    (tail[len] == b'"').then_some(8 * words.len() + len)
}

/// The length of the JSON number at the start.
#[inline(always)]
fn number(bytes: &[u8]) -> Option<usize> {
    let digits = |from: usize| {
        Some(from + bytes.get(from..)?.iter().take_while(|byte| byte.is_ascii_digit()).count())
            .filter(|end| *end > from)
    };
    let start = usize::from(bytes[0] == b'-');
    let mut end = if bytes.get(start) == Some(&b'0') { start + 1 } else { digits(start)? };
    if bytes.get(end) == Some(&b'.') {
        end = digits(end + 1)?;
    }
    if matches!(bytes.get(end), Some(b'e' | b'E')) {
        end = digits(end + 1 + usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_accepts_exactly_the_objects_that_serde_json_does() {
        let pieces = [
            "{",
            "}",
            "[",
            "]",
            ",",
            ":",
            " ",
            "\"",
            "\"a\"",
            "\"long enough é\"",
            "\\",
            "\\n",
            "\n",
            "-",
            "0",
            "12",
            ".",
            "e",
            "+",
            "true",
            "nul",
            "l",
        ];
        let (mut random, mut valid) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let mut text = vec![
                "{",
                "\"k\"",
                ":",
                "-",
                "12",
                ".",
                "0",
                ",",
                "\"",
                "12",
                "\\n",
                "\"",
                ":",
                "\"long enough é\"",
                "}",
            ];
            for _ in 0..random.usize(..4) {
                let at = random.usize(..text.len());
                text.splice(at..at + random.usize(..2), random.bool().then(|| pieces[random.usize(..pieces.len())]));
            }
            let text = text.concat();
            let wanted = serde_json::from_str::<std::collections::BTreeMap<String, &RawValue>>(&text).is_ok();
            assert_eq!(members(&text, |_, _| Ok(())).unwrap().is_some(), wanted, "{text}");
            valid += usize::from(wanted);
        }
        assert!((20_000..80_000).contains(&valid), "{valid}");
    }
}
