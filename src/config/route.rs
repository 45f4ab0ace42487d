//! A `[[route]]`: one topic into one table.

use std::collections::BTreeMap;

use super::section::{Entry, Section};
use super::{TOPIC_NAME_RULE, Topic, is_topic_name};
use crate::problem::{Problem, Result};

pub(super) const KEYS: &[&str] = &[
    "topic",
    "topic_pattern",
    "create",
    "envelope",
    "table",
    "mode",
    "key",
    "key_from",
    "key_format",
    "rename",
    "unknown_fields",
    "reduce",
    "version",
    "soft_delete",
    "document",
    "metadata",
    "epoch_unit",
    "serve",
    "write_through",
];

#[derive(Clone, Debug, Default)]
pub struct Route {
    pub topic: Topic,
    /// As SQL spells it.
    pub table: String,
    /// In place of `topic`.
    pub pattern: Option<regex_lite::Regex>,
    pub create: bool,
    pub envelope: Option<Envelope>,
    pub mode: Mode,
    pub key: Option<Vec<String>>,
    pub key_from: KeyFrom,
    pub key_format: KeyFormat,
    pub rename: BTreeMap<String, String>,
    pub unknown_fields: UnknownFields,
    pub reduce: BTreeMap<String, Reduce>,
    pub version: Option<String>,
    pub soft_delete: Option<String>,
    pub document: Option<String>,
    pub metadata: BTreeMap<String, Metadata>,
    pub epoch_unit: Option<EpochUnit>,
    /// Its name on the gateway.
    pub serve: Option<String>,
    pub write_through: bool,
    /// `None` for the route that flags give.
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug)]
pub struct Origin {
    file: String,
    number: usize,
    line: usize,
    lines: BTreeMap<String, usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Merge,
    Replace,
    Append,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeyFrom {
    #[default]
    Key,
    Value,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeyFormat {
    #[default]
    Auto,
    Text,
    Int32,
    Int64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UnknownFields {
    #[default]
    Reject,
    Ignore,
    Add,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope {
    Debezium,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduce {
    Sum,
    Max,
    Min,
    First,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Metadata {
    Topic,
    Partition,
    Offset,
    Timestamp,
    Op,
    Header(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EpochUnit {
    Seconds,
    Millis,
    Micros,
    Nanos,
}

impl Route {
    /// A route with every default. The topic's name is one identifier, dots and capitals included.
    pub fn new(topic: &str, table: Option<String>) -> Self {
        Self { topic: topic.into(), table: table.unwrap_or_else(|| format!("\"{topic}\"")), ..Self::default() }
    }

    /// A problem with this route that points at the line of `setting`.
    pub fn problem(&self, setting: &str, what: impl Into<String>) -> Problem {
        Problem::setup(what).cause(match &self.origin {
            Some(Origin { file, number, line, lines }) => {
                format!("in {file}, line {} (route {number})", lines.get(setting).unwrap_or(line))
            }
            None => format!("in the route that --topic {} gives", self.topic),
        })
    }

    pub(super) fn read(section: &Section<'_>, file: &str, number: usize) -> Result<Self> {
        use EpochUnit::{Micros, Millis, Nanos, Seconds};
        use KeyFormat::{Auto, Int32, Int64, Text};
        let modes = [("merge", Mode::Merge), ("replace", Mode::Replace), ("append", Mode::Append)];
        let key_sources = [("key", KeyFrom::Key), ("value", KeyFrom::Value)];
        let key_formats = [("auto", Auto), ("text", Text), ("int32", Int32), ("int64", Int64)];
        let unknown =
            [("reject", UnknownFields::Reject), ("ignore", UnknownFields::Ignore), ("add", UnknownFields::Add)];
        let reducers = [("sum", Reduce::Sum), ("max", Reduce::Max), ("min", Reduce::Min), ("first", Reduce::First)];
        let units = [("s", Seconds), ("ms", Millis), ("us", Micros), ("ns", Nanos)];

        let pattern = section.read("topic_pattern", |entry| {
            let problem = |why| {
                entry
                    .problem("`topic_pattern` is not a regular expression")
                    .cause(why)
                    .fix("write it in single quotes: 'shop\\..*'")
            };
            super::pattern::compile(&entry.string()?).map_err(problem)
        })?;
        let topic = match (section.get("topic"), &pattern) {
            (Some(topic), None) => topic.string()?,
            (None, Some(_)) => "{topic}".into(),
            (None, None) => return Err(section.missing("topic", "\"profiles\"")),
            (Some(topic), Some(_)) => {
                return Err(topic
                    .problem("a route has `topic` or `topic_pattern`, not both")
                    .fix("remove one of them"));
            }
        };
        let lines = section.entries().map(|entry| (entry.key.to_owned(), entry.line())).collect();
        let route = Self {
            mode: section.read("mode", |entry| entry.choice(&modes))?.unwrap_or_default(),
            pattern,
            create: section.read("create", Entry::flag)?.unwrap_or_default(),
            envelope: section.read("envelope", |entry| entry.choice(&[("debezium", Envelope::Debezium)]))?,
            key: section.read("key", Entry::strings)?,
            key_from: section.read("key_from", |entry| entry.choice(&key_sources))?.unwrap_or_default(),
            key_format: section.read("key_format", |entry| entry.choice(&key_formats))?.unwrap_or_default(),
            rename: map(section, "rename", Entry::string)?,
            unknown_fields: section.read("unknown_fields", |entry| entry.choice(&unknown))?.unwrap_or_default(),
            reduce: map(section, "reduce", |entry| entry.choice(&reducers))?,
            version: section.read("version", Entry::string)?,
            soft_delete: section.read("soft_delete", Entry::string)?,
            document: section.read("document", Entry::string)?,
            metadata: map(section, "metadata", metadata)?,
            epoch_unit: section.read("epoch_unit", |entry| entry.choice(&units))?,
            serve: section.read("serve", super::gateway::served_name)?,
            write_through: section.read("write_through", Entry::flag)?.unwrap_or_default(),
            origin: Some(Origin { file: file.into(), number, line: section.line(), lines }),
            ..Self::new(&topic, section.read("table", Entry::string)?)
        };
        route.checked()
    }

    /// Refuses settings that contradict each other. What needs the table is checked by `Target`.
    pub(super) fn checked(self) -> Result<Self> {
        if self.pattern.is_none() && !is_topic_name(&self.topic) {
            return Err(self.problem("topic", format!("\"{}\" is not a topic name", self.topic)).fix(TOPIC_NAME_RULE));
        }
        let (append, replace) = (self.mode == Mode::Append, self.mode == Mode::Replace);
        let (reduce, version) = (!self.reduce.is_empty(), self.version.is_some());
        let (keyless, served) = (self.key_from == KeyFrom::Value, self.serve.is_some());
        if self.write_through && !served {
            let problem =
                self.problem("write_through", "`write_through` is for the gateway, and the route has no `serve`");
            return Err(problem.fix("add serve = \"NAME\", or remove it"));
        }
        let conflicts = [
            (served && append, "serve", "mode = \"append\"", "an event log has no row to get"),
            (served && self.pattern.is_some(), "serve", "`topic_pattern`", "a name stands for one table"),
            (served && self.envelope.is_some(), "serve", "`envelope`", "the gateway writes plain records"),
            (served && keyless, "serve", "key_from = \"value\"", "a delete has no value to take its key from"),
            (reduce && append, "reduce", "mode = \"append\"", "an event log never combines records"),
            (reduce && replace, "reduce", "mode = \"replace\"", "each record would overwrite the running value"),
            (reduce && version, "reduce", "`version`", "a skipped record would lose its share of the total"),
            (reduce && self.document.is_some(), "reduce", "`document`", "a document is not read into columns"),
            (
                self.unknown_fields == UnknownFields::Add && self.document.is_some(),
                "unknown_fields",
                "`document`",
                "a document is not read into columns",
            ),
            (version && append, "version", "mode = \"append\"", "an event log keeps every record"),
            (self.soft_delete.is_some() && append, "soft_delete", "mode = \"append\"", "an event log deletes nothing"),
            (
                self.key_format != KeyFormat::Auto && keyless,
                "key_format",
                "key_from = \"value\"",
                "the key is not read",
            ),
        ];
        match conflicts.into_iter().find(|(clashes, ..)| *clashes) {
            Some((_, setting, other, reason)) => {
                let problem = self.problem(setting, format!("`{setting}` cannot be used with {other}"));
                Err(problem.cause(reason).fix("remove one of them"))
            }
            None => Ok(self),
        }
    }
}

fn map<'a, T>(section: &Section<'a>, key: &str, read: impl Fn(&Entry<'a>) -> Result<T>) -> Result<BTreeMap<String, T>> {
    let Some(table) = section.read(key, Entry::table)? else { return Ok(BTreeMap::new()) };
    table.entries().map(|entry| Ok((entry.key.to_owned(), read(&entry)?))).collect()
}

fn metadata(entry: &Entry<'_>) -> Result<Metadata> {
    let source = entry.string()?;
    Ok(match (source.as_str(), source.strip_prefix("header.")) {
        ("topic", _) => Metadata::Topic,
        ("partition", _) => Metadata::Partition,
        ("offset", _) => Metadata::Offset,
        ("timestamp", _) => Metadata::Timestamp,
        ("op", _) => Metadata::Op,
        (_, Some(name)) if !name.is_empty() => Metadata::Header(name.into()),
        _ => return Err(entry.wanted("one of topic, partition, offset, timestamp, op and header.NAME", "\"offset\"")),
    })
}
