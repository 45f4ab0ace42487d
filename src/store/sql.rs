//! All SQL that depends on a user's table. `s` is the batch and `t` the table; in `s`, column 3 of
//! the table is `c3`. Values are parameters, and names come from the catalog or are quoted here.

use std::sync::Arc;

use crate::config::{Reduce, Route};
use crate::model::{Action, IndexPart, Kind, Role, Rule, Target};

pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The escape form reads the same whatever `standard_conforming_strings` says.
pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// The rows of pgflush's own tables that belong to a group and a topic.
pub fn scope(group: &str, topic: &str) -> String {
    format!("group_id = {} AND topic = {}", literal(group), literal(topic))
}

pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    join(items, ", ")
}

fn join<T: ToString>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

/// A value that changes with any DDL or grant on the routes' tables: each leaves a new `xmin` in the catalog.
pub fn fingerprint(routes: &[Arc<Route>]) -> String {
    let tables = list(routes.iter().map(|route| format!("to_regclass({})", literal(&route.table))));
    format!(
        "SELECT md5(coalesce(string_agg(concat(t, ':', xmin), ',' ORDER BY t, xmin::text), ''))
         FROM unnest(ARRAY[{tables}]::oid[]) t, LATERAL (
             SELECT xmin FROM pg_class WHERE oid = t UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid = t
             UNION ALL SELECT xmin FROM pg_attrdef WHERE adrelid = t UNION ALL SELECT xmin FROM pg_index WHERE indrelid = t
             UNION ALL SELECT xmin FROM pg_trigger WHERE tgrelid = t) catalog"
    )
}

/// One array of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Value(usize),
    /// The version of the record that set a column.
    Stamp(usize),
    /// For each row, one byte a column: its `Action`.
    Actions,
    /// Each row's place in the batch.
    Place,
}

/// What the rows of a batch do to one column.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    actions: u8,
    /// Some row has it from an older version than that row's last.
    pub stamped: bool,
}

impl Usage {
    #[inline]
    pub fn add(&mut self, action: Action) {
        self.actions |= 1 << action as u8;
    }

    fn has(self, action: Action) -> bool {
        self.actions & (1 << action as u8) != 0
    }

    fn is_only(self, action: Action) -> bool {
        self.actions == 1 << action as u8
    }

    fn has_values(self) -> bool {
        self.has(Action::Set) || self.has(Action::Reduce)
    }
}

pub struct Statement {
    pub sql: String,
    /// Its parameters, in order.
    pub inputs: Vec<Input>,
    /// Whether it returns the places of the rows that lost to a stored version.
    pub returns_stale: bool,
}

/// `SELECT unnest($1) …`. The sub-selects hide the arrays' length from the planner, which then
/// probes the key's index in the batch's order instead of scanning a table that may be huge.
fn source(target: &Target, inputs: &[Input]) -> String {
    let cast = |column: usize| match &target.table.columns[column] {
        // A sum may be wider than its column until it is added.
        column if matches!(column.kind, Kind::Int { .. }) => String::new(),
        column => format!("::{}", column.base),
    };
    let unnest = |(parameter, input): (usize, &Input)| {
        let (cast, name) = match *input {
            Input::Value(column) => (cast(column), format!("c{column}")),
            Input::Stamp(column) => (target.version.map(cast).unwrap_or_default(), format!("v{column}")),
            Input::Actions => (String::new(), "actions".into()),
            Input::Place => (String::new(), "place".into()),
        };
        format!("unnest((SELECT ${parameter})){cast} AS {name}")
    };
    format!("SELECT {}", list((1..).zip(inputs).map(unnest)))
}

fn name(target: &Target, column: usize) -> String {
    identifier(&target.table.columns[column].name)
}

fn collate(part: &IndexPart) -> String {
    part.collation.as_ref().map(|collation| format!(" COLLATE {collation}")).unwrap_or_default()
}

fn same_key(target: &Target) -> String {
    let equal = |part: &IndexPart| {
        format!("t.{} {} s.c{}{}", name(target, part.column), part.equals, part.column, collate(part))
    };
    join(target.index.iter().map(equal), " AND ")
}

pub fn delete(target: &Target) -> Statement {
    let inputs: Vec<_> = target.key.iter().copied().map(Input::Value).collect();
    let sql =
        format!("DELETE FROM {} t USING ({}) s WHERE {}", target.table.name, source(target, &inputs), same_key(target));
    Statement { sql, inputs, returns_stale: false }
}

/// Has Postgres read the values of these columns, and do nothing with them.
pub fn read_only(target: &Target, columns: &[usize]) -> Statement {
    let inputs: Vec<_> = columns.iter().copied().map(Input::Value).collect();
    let counts = list(columns.iter().map(|column| format!("count(c{column})")));
    Statement { sql: format!("SELECT {counts} FROM ({}) s", source(target, &inputs)), inputs, returns_stale: false }
}

/// The places of the rows that would break the rule as they stand. Columns that depend on the stored row count as null.
pub fn breaches(target: &Target, rule: &Rule) -> Statement {
    let is_given = |column: &usize| !matches!(target.roles[*column], Role::Reduced(_));
    let inputs = Vec::from_iter((0..target.width()).filter(is_given).map(Input::Value).chain([Input::Place]));
    let column = |column: usize| {
        let value = if is_given(&column) { format!("c{column}") } else { "NULL".into() };
        format!("{value}::{} AS {}", target.table.columns[column].base, name(target, column))
    };
    let (columns, source) = (list((0..target.width()).map(column)), source(target, &inputs));
    let sql = format!("SELECT place FROM ({source}) s WHERE (SELECT {} FROM (SELECT {columns}) t)", rule.breach);
    Statement { sql, inputs, returns_stale: false }
}

/// A column's value as JSON text, in a form that the decoder reads back.
pub fn json(kind: &Kind, value: &str) -> String {
    let cast = match kind {
        Kind::Enum | Kind::Other => "::text",
        Kind::Array { element, .. } if matches!(**element, Kind::Enum | Kind::Other) => "::text[]",
        _ => "",
    };
    format!("coalesce(to_json(({value}){cast})::text, 'null')")
}

/// For each key: its row, and by the same snapshot the next offset of its partition. After the
/// group, the topic and the partitions, the parameters are the key columns, as text.
pub fn look_up(target: &Target) -> String {
    let cells =
        list((0..target.width()).map(|column| json(target.kind(column), &format!("t.{}", name(target, column)))));
    let key = list(
        (4..)
            .zip(&target.key)
            .map(|(at, column)| format!("unnest(${at})::{} AS c{column}", target.table.columns[*column].base)),
    );
    format!(
        "SELECT (SELECT ARRAY[{cells}] FROM {} t WHERE {}),
             (SELECT next_offset FROM pgflush.offsets WHERE (group_id, topic, partition) = ($1, $2, s.partition))
         FROM (SELECT unnest($3) AS partition, {key}) s",
        target.table.name,
        same_key(target)
    )
}

/// Each spelling in `$1` that equals another, with the one that stands for both: a watch's, if there is one.
pub fn aliases(target: &Target, part: &IndexPart) -> String {
    let (base, collate) = (&target.table.columns[part.column].base, collate(part));
    format!(
        "SELECT spelling, chosen FROM (
             SELECT *, first_value(spelling) OVER (PARTITION BY spelling::{base}{collate} ORDER BY is_new, spelling) AS chosen
             FROM (SELECT unnest($1) AS spelling, true AS is_new
                   UNION SELECT spellings[$2], false FROM pgflush.watches WHERE group_id = $3 AND topic = $4 AND key_id = $5
             ) spellings
         ) equals WHERE is_new AND spelling <> chosen"
    )
}

/// The statements for a batch of writes. However its rows differ in their fields, it is one statement.
pub struct Batch<'a> {
    pub target: &'a Target,
    pub usage: &'a [Usage],
}

impl Batch<'_> {
    /// An event log. A row that collides with a unique index is skipped.
    pub fn append(&self) -> Statement {
        let inputs = self.inputs(self.columns(Usage::has_values).next().is_none());
        let sql = format!("{} FROM ({}) s ON CONFLICT DO NOTHING", self.insert(), source(self.target, &inputs));
        Statement { sql, inputs, returns_stale: false }
    }

    /// Marks the rows that exist.
    pub fn update(&self) -> Statement {
        let (table, inputs) = (&self.target.table.name, self.inputs(false));
        let (source, same_key) = (source(self.target, &inputs), same_key(self.target));
        let sql = format!("UPDATE {table} t SET {} FROM ({source}) s WHERE {same_key}", self.assignments());
        Statement { sql, inputs, returns_stale: false }
    }

    pub fn upsert(&self) -> Statement {
        let Target { table, version, roles, .. } = self.target;
        let whole =
            self.usage.iter().zip(roles).all(|(usage, role)| usage.is_only(Action::Set) || *role == Role::Generated);
        if whole && version.is_none() && !table.guarded { self.insert_or_update() } else { self.update_then_insert() }
    }

    /// For whole rows, where the proposed row is the final one.
    fn insert_or_update(&self) -> Statement {
        let (target, inputs) = (self.target, self.inputs(false));
        let key = list(target.index.iter().map(|part| name(target, part.column) + &collate(part)));
        let assignments = list(self.updated().map(|column| format!("{0} = excluded.{0}", name(target, column))));
        let action = if assignments.is_empty() { "NOTHING".into() } else { format!("UPDATE SET {assignments}") };
        let sql = format!("{} FROM ({}) s ON CONFLICT ({key}) DO {action}", self.insert(), source(target, &inputs));
        Statement { sql, inputs, returns_stale: false }
    }

    /// `ON CONFLICT` judges the proposed row before it looks for the stored one: a partial record
    /// would fail `NOT NULL`, a negative delta a `CHECK`, and each would burn a sequence value and
    /// fire insert triggers. So here the update comes first, and only what it missed is inserted.
    fn update_then_insert(&self) -> Statement {
        let (target, inputs) = (self.target, self.inputs(true));
        let (table, same_key, assignments) = (&target.table.name, same_key(target), self.assignments());
        let newer =
            target.version.map(|column| format!(" AND {}", self.wins(&format!("s.c{column}")))).unwrap_or_default();
        let update = match assignments.as_str() {
            "" => "SELECT place FROM s WHERE false".into(),
            _ => format!("UPDATE {table} t SET {assignments} FROM s WHERE {same_key}{newer} RETURNING s.place"),
        };
        // An update may miss a row that exists. The lock makes the test see a concurrent delete.
        let absent = if assignments.is_empty() || target.version.is_some() || target.table.guarded {
            format!(" AND NOT EXISTS (SELECT FROM {table} t WHERE {same_key} FOR KEY SHARE)")
        } else {
            String::new()
        };
        let head = format!(
            "WITH s AS MATERIALIZED ({}),
             updated AS ({update}),
             absent AS (SELECT * FROM s WHERE place NOT IN (SELECT place FROM updated){absent} ORDER BY place)",
            source(target, &inputs)
        );
        let insert = format!("{} FROM absent s", self.insert());
        let sql = match target.version {
            None => format!("{head} {insert}"),
            Some(_) => format!(
                "{head}, inserted AS ({insert})
                 SELECT place FROM s WHERE place NOT IN (SELECT place FROM updated) AND place NOT IN (SELECT place FROM absent)"
            ),
        };
        Statement { sql, inputs, returns_stale: target.version.is_some() }
    }

    fn columns(&self, wanted: impl Fn(Usage) -> bool) -> impl Iterator<Item = usize> {
        (0..self.usage.len()).filter(move |column| wanted(self.usage[*column]))
    }

    fn updated(&self) -> impl Iterator<Item = usize> {
        let changes =
            |column: &usize| self.target.roles[*column] != Role::Key && !self.target.table.columns[*column].fixed;
        self.columns(|usage| !usage.is_only(Action::Keep)).filter(changes)
    }

    fn inputs(&self, with_places: bool) -> Vec<Input> {
        let mixed = self.usage.iter().any(|usage| usage.actions.count_ones() > 1);
        let values = self.columns(Usage::has_values).map(Input::Value);
        let stamps = self.columns(|usage| usage.stamped).map(Input::Stamp);
        values.chain(stamps).chain(mixed.then_some(Input::Actions)).chain(with_places.then_some(Input::Place)).collect()
    }

    fn default(&self, column: usize) -> Option<String> {
        let column = &self.target.table.columns[column];
        column.default.as_ref().map(|default| format!("({default})::{}", column.base))
    }

    /// `INSERT INTO … SELECT …`, up to its `FROM`.
    fn insert(&self) -> String {
        let value = |column: usize| match self.default(column) {
            Some(default) if self.usage[column].has(Action::Keep) || self.usage[column].has(Action::Default) => {
                let given = list([Action::Set as u8, Action::Reduce as u8]);
                format!("CASE WHEN get_byte(s.actions, {column}) IN ({given}) THEN s.c{column} ELSE {default} END")
            }
            _ => format!("s.c{column}"),
        };
        let names = list(self.columns(Usage::has_values).map(|column| name(self.target, column)));
        let names = if names.is_empty() { names } else { format!("({names})") };
        let values = list(self.columns(Usage::has_values).map(value));
        format!("INSERT INTO {} {names} OVERRIDING SYSTEM VALUE SELECT {values}", self.target.table.name)
    }

    fn assignments(&self) -> String {
        list(self.updated().map(|column| format!("{} = {}", name(self.target, column), self.new_value(column))))
    }

    fn new_value(&self, column: usize) -> String {
        let (usage, stored, given) =
            (self.usage[column], format!("t.{}", name(self.target, column)), format!("s.c{column}"));
        if usage.is_only(Action::Default) && !usage.stamped {
            return "DEFAULT".into();
        }
        let outcome = |action: Action| match (action, self.target.roles[column]) {
            (Action::Keep, _) => stored.clone(),
            (Action::Default, _) => self.default(column).unwrap_or_else(|| "NULL".into()),
            (Action::Reduce, Role::Reduced(Reduce::Sum)) => format!("coalesce({stored}, 0) + {given}"),
            (Action::Reduce, Role::Reduced(Reduce::Max)) => format!("greatest({stored}, {given})"),
            (Action::Reduce, Role::Reduced(Reduce::Min)) => format!("least({stored}, {given})"),
            (Action::Reduce, _) => format!("coalesce({stored}, {given})"),
            (Action::Set, _) => given.clone(),
        };
        let mut actions = vec![Action::Keep, Action::Set, Action::Default, Action::Reduce];
        actions.retain(|action| usage.has(*action));
        let value = match actions[..] {
            [only] => outcome(only),
            _ => {
                let arms = actions.iter().map(|action| format!("WHEN {} THEN {}", *action as u8, outcome(*action)));
                format!("CASE get_byte(s.actions, {column}) {} END", join(arms, " "))
            }
        };
        // A field that came with a stale record must not ride on a newer one.
        if usage.stamped {
            format!("CASE WHEN {} THEN {value} ELSE {stored} END", self.wins(&format!("s.v{column}")))
        } else {
            value
        }
    }

    /// Whether `version` may overwrite the stored row. A tie may, unless the row is soft-deleted.
    fn wins(&self, version: &str) -> String {
        let target = self.target;
        let stored = target.version.map(|column| format!("t.{}", name(target, column))).unwrap_or_default();
        let alive = target.soft_delete.map(|column| match target.kind(column) {
            Kind::Bool => format!(" AND t.{} IS NOT TRUE", name(target, column)),
            _ => format!(" AND t.{} IS NULL", name(target, column)),
        });
        format!("({stored} IS NULL OR {version} > {stored} OR ({version} = {stored}{}))", alive.unwrap_or_default())
    }
}
