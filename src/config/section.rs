//! Reads typed values out of TOML tables, so that every error names its file and line.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::problem::{Problem, Result, nearest};

pub struct Document<'a> {
    pub name: &'a str,
    pub text: &'a str,
    pub environment: &'a dyn Fn(&str) -> Option<String>,
}

impl Document<'_> {
    pub fn line(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count()
    }

    /// Names the line but never shows it: it may hold a password.
    pub fn problem(&self, span: &Range<usize>, what: impl Into<String>) -> Problem {
        Problem::setup(what).cause(format_args!("in {}, line {}", self.name, self.line(span)))
    }
}

/// A table whose keys have been checked. A table that the file lacks reads as an empty one.
pub struct Section<'a> {
    document: &'a Document<'a>,
    table: Option<&'a DeTable<'a>>,
    title: String,
    span: Range<usize>,
}

/// One key and its value.
pub struct Entry<'a> {
    document: &'a Document<'a>,
    pub key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Section<'a> {
    pub fn root(document: &'a Document<'a>, table: &'a DeTable<'a>, keys: &[&str]) -> Result<Self> {
        Self { document, table: Some(table), title: "the top level".into(), span: 0..0 }.with_only(keys)
    }

    fn with_only(self, keys: &[&str]) -> Result<Self> {
        let Some(stray) = self.entries().find(|entry| !keys.contains(&entry.key)) else { return Ok(self) };
        let fix = match nearest(stray.key, keys.iter().copied()) {
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("remove it; the keys here are {}", keys.join(", ")),
        };
        Err(stray.problem(format!("unknown key `{}` in {}", stray.key, self.title)).fix(fix))
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'a>> + use<'a> {
        let document = self.document;
        self.table.into_iter().flatten().map(move |(key, value)| Entry { document, key: key.get_ref(), value })
    }

    pub fn get(&self, key: &str) -> Option<Entry<'a>> {
        self.entries().find(|entry| entry.key == key)
    }

    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Entry<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    pub fn section(&self, key: &str, keys: &[&str]) -> Result<Section<'a>> {
        let title = format!("[{key}]");
        match self.get(key) {
            Some(entry) => Section { title, ..entry.table()? }.with_only(keys),
            None => Ok(Section { document: self.document, table: None, title, span: 0..0 }),
        }
    }

    pub fn sections(&self, key: &str, keys: &[&str]) -> Result<Vec<Section<'a>>> {
        let Some(entry) = self.get(key) else { return Ok(Vec::new()) };
        let Some(items) = entry.items() else {
            return Err(entry.problem(format!("`{key}` must be a list")).fix(format!("write [[{key}]]")));
        };
        items.map(|item| Section { title: format!("[[{key}]]"), ..item.table()? }.with_only(keys)).collect()
    }

    pub fn line(&self) -> usize {
        self.document.line(&self.span)
    }

    pub fn missing(&self, key: &str, example: &str) -> Problem {
        let what = format!("{} has no `{key}`", self.title);
        let problem = match self.table {
            Some(_) => self.document.problem(&self.span, what),
            None => Problem::setup(what).cause(format_args!("in {}", self.document.name)),
        };
        problem.fix(format!("add {key} = {example} under {}", self.title))
    }
}

impl<'a> Entry<'a> {
    pub fn line(&self) -> usize {
        self.document.line(&self.value.span())
    }

    pub fn problem(&self, what: impl Into<String>) -> Problem {
        self.document.problem(&self.value.span(), what)
    }

    pub fn wanted(&self, kind: &str, example: &str) -> Problem {
        self.problem(format!("`{}` must be {kind}", self.key)).fix(format!("for example, {} = {example}", self.key))
    }

    pub fn table(&self) -> Result<Section<'a>> {
        let table = self.value.get_ref().as_table().ok_or_else(|| self.wanted("a table", "{ name = \"value\" }"))?;
        Ok(Section { document: self.document, table: Some(table), title: self.key.into(), span: self.value.span() })
    }

    fn items(&self) -> Option<impl Iterator<Item = Entry<'a>> + use<'a>> {
        let (document, key) = (self.document, self.key);
        Some(self.value.get_ref().as_array()?.iter().map(move |value| Entry { document, key, value }))
    }

    /// A string, a whole number or a boolean as text, so that `${NAME}` can stand for any of them.
    pub fn scalar(&self) -> Result<String> {
        match self.value.get_ref() {
            DeValue::String(text) => self.expand(text),
            DeValue::Boolean(flag) => Ok(flag.to_string()),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map(|number| number.to_string())
                .map_err(|_| self.problem(format!("`{}` is too large", self.key)).fix("use a smaller number")),
            _ => Err(self.wanted("a string or a whole number", "\"…\"")),
        }
    }

    pub fn string(&self) -> Result<String> {
        match self.value.get_ref().as_str().map(|text| self.expand(text)).transpose()? {
            Some(text) if !text.is_empty() => Ok(text),
            _ => Err(self.wanted("a string that is not empty", "\"…\"")),
        }
    }

    /// A list of strings, or one alone.
    pub fn strings(&self) -> Result<Vec<String>> {
        let list = match self.items() {
            Some(items) => items.map(|item| item.string()).collect::<Result<Vec<_>>>()?,
            None => vec![self.string()?],
        };
        if list.is_empty() { Err(self.wanted("a list that is not empty", "[\"…\"]")) } else { Ok(list) }
    }

    pub fn integer(&self, range: RangeInclusive<usize>) -> Result<usize> {
        let kind = format!("a whole number from {} to {}", range.start(), range.end());
        let number = self.scalar().map(|text| text.parse().ok().filter(|number| range.contains(number)));
        match number {
            Ok(Some(number)) => Ok(number),
            Err(unset) if self.value.get_ref().is_str() => Err(unset),
            _ => Err(self.wanted(&kind, &range.start().to_string())),
        }
    }

    pub fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let [least, most] = [range.start(), range.end()].map(|end| humantime::format_duration(*end));
        let duration = humantime::parse_duration(&self.scalar()?).ok().filter(|duration| range.contains(duration));
        duration.ok_or_else(|| self.wanted(&format!("a duration with its unit, from {least} to {most}"), "\"5s\""))
    }

    pub fn size(&self, least: usize) -> Result<usize> {
        let text = self.scalar()?;
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit: Option<usize> = match unit.trim() {
            "KiB" | "Ki" => Some(1 << 10),
            "MiB" | "Mi" => Some(1 << 20),
            "GiB" | "Gi" => Some(1 << 30),
            "MB" => Some(1_000_000),
            "GB" => Some(1_000_000_000),
            _ => None,
        };
        let size = unit.and_then(|unit| unit.checked_mul(number.parse().ok()?)).filter(|size| *size >= least);
        let least = if least >> 20 > 0 { format!("{}MiB", least >> 20) } else { format!("{}KiB", least >> 10) };
        size.ok_or_else(|| self.wanted(&format!("a size with its unit, of {least} or more"), "\"128MiB\""))
    }

    pub fn flag(&self) -> Result<bool> {
        self.choice(&[("true", true), ("false", false)])
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let word = self.scalar()?;
        choices.iter().find(|(name, _)| *name == word).map(|(_, choice)| *choice).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            self.problem(format!("`{}` cannot be \"{word}\"", self.key)).fix(format!("use one of {}", names.join(", ")))
        })
    }

    /// Replaces each `${NAME}` once; `$${` gives a literal `${`.
    fn expand(&self, text: &str) -> Result<String> {
        let mut expanded = String::new();
        let mut rest = text;
        while let Some((before, after)) = rest.split_once("${") {
            expanded += before;
            if before.ends_with('$') {
                expanded.push('{');
                rest = after;
                continue;
            }
            let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            let Some((name, after)) = after.split_once('}').filter(|(name, _)| is_name(name)) else {
                let problem = self.problem(format!("`{}` has a ${{ that starts no ${{NAME}}", self.key));
                return Err(problem.fix("close it with }, or write $${ for the characters themselves"));
            };
            expanded += &(self.document.environment)(name).ok_or_else(|| {
                let problem = self.problem(format!("`{}` uses ${{{name}}}, which is not set", self.key));
                problem.fix(format!("set {name} in the environment"))
            })?;
            rest = after;
        }
        expanded += rest;
        if expanded.contains('\0') {
            return Err(self.problem(format!("`{}` holds a NUL character", self.key)).fix("remove it"));
        }
        Ok(expanded)
    }
}
