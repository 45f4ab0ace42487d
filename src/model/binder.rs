//! Gives each column that a route names its one role, and says why where it cannot.

use super::{Column, IndexPart, Kind, Role, Table};
use crate::config::{KeyFormat, Metadata, Mode, Reduce, Route};
use crate::problem::{Problem, Result, nearest};

/// A route's names as columns' places.
#[derive(Default)]
pub struct Bound {
    pub key: Vec<usize>,
    pub index: Vec<IndexPart>,
    pub roles: Vec<Role>,
    pub version: Option<usize>,
    pub soft_delete: Option<usize>,
    pub document: Option<usize>,
    pub metadata: Vec<(usize, Metadata)>,
    pub renamed: Vec<(Box<str>, usize)>,
}

pub fn bind(route: &Route, table: &Table) -> Result<Bound, Vec<Problem>> {
    let roles = table.columns.iter().map(|column| if column.generated { Role::Generated } else { Role::Plain });
    let (mut binder, mut bound, mut problems) =
        (Binder { route, table, roles: roles.collect() }, Bound::default(), Vec::new());
    (bound.key, bound.index) = binder.key().map_err(|problem| problems.push(problem)).unwrap_or_default();
    let mut note = |claimed: Result<usize>| claimed.map_err(|problem| problems.push(problem)).ok();

    let ordered = |kind: &Kind| kind.is_number() || kind.is_time();
    if let Some(name) = &route.version {
        bound.version = note(binder.claim("version", name, Role::Version, "a number or a time", ordered));
    }
    if let Some(name) = &route.soft_delete {
        let fits = |kind: &Kind| *kind == Kind::Bool || kind.is_time();
        let claimed = binder.claim("soft_delete", name, Role::SoftDelete, "a boolean or a time", fits);
        bound.soft_delete = note(claimed.and_then(|column| binder.clearable(column)));
    }
    if let Some(name) = &route.document {
        bound.document =
            note(binder.claim("document", name, Role::Document, "json or jsonb", |kind| *kind == Kind::Json));
    }
    for (name, reduce) in &route.reduce {
        let (wanted, fits): (_, fn(&Kind) -> bool) = match reduce {
            Reduce::Sum => ("a number", Kind::is_number),
            Reduce::Max | Reduce::Min => ("a number or a time", ordered),
            Reduce::First => ("", |_| true),
        };
        note(binder.claim("reduce", name, Role::Reduced(*reduce), wanted, fits));
    }
    for (name, source) in &route.metadata {
        bound.metadata.extend(note(binder.metadata(name, source)).map(|column| (column, source.clone())));
    }
    for (field, name) in &route.rename {
        bound.renamed.extend(note(binder.column("rename", name)).map(|column| (field.as_str().into(), column)));
    }
    let is_opaque = |part: &&IndexPart| part.opaque && !table.columns[part.column].is_caseless();
    if let Some(part) = bound.index.iter().find(is_opaque).filter(|_| route.serve.is_some()) {
        let Column { name, declared, .. } = &table.columns[part.column];
        let problem = route.problem("serve", format!("the gateway cannot compare the key column {name} ({declared})"));
        let problem = problem.cause("only Postgres can tell which of its spellings are one key");
        problems.push(problem.fix("key the table by numbers, text, citext, UUIDs, times or enums; or remove `serve`"));
    }
    if route.serve.is_some() && route.key_format != KeyFormat::Auto && bound.key.len() > 1 {
        let problem = route.problem("key_format", "`serve` needs the whole row key in the record key");
        problems
            .push(problem.cause("this `key_format` holds one column, and the key has more").fix("remove one of them"));
    }
    if problems.is_empty() { Ok(Bound { roles: binder.roles, ..bound }) } else { Err(problems) }
}

struct Binder<'a> {
    route: &'a Route,
    table: &'a Table,
    roles: Vec<Role>,
}

impl Binder<'_> {
    fn column(&self, setting: &str, name: &str) -> Result<usize> {
        let names = || self.table.columns.iter().map(|column| column.name.as_str());
        names().position(|column| column == name).ok_or_else(|| {
            let what = format!("table {} has no column {name}, which `{setting}` names", self.table.name);
            self.route.problem(setting, what).fix(match nearest(name, names()) {
                Some(near) => format!("did you mean {near}?"),
                None => format!("add the column, or name one of {}", self.table.names(0..self.roles.len())),
            })
        })
    }

    fn claim(&mut self, setting: &str, name: &str, role: Role, wanted: &str, fits: fn(&Kind) -> bool) -> Result<usize> {
        let index = self.column(setting, name)?;
        let column = &self.table.columns[index];
        let obstacle = match self.roles[index] {
            Role::Plain if fits(&column.kind) => {
                self.roles[index] = role;
                return Ok(index);
            }
            Role::Plain => format!("it is {}, and must be {wanted}", column.declared),
            Role::Key => "it is part of the row key".into(),
            Role::Generated => "it is generated".into(),
            _ => "another setting of the route uses it".into(),
        };
        let what = format!("`{setting}` cannot use the column {name} of {}", self.table.name);
        Err(self.route.problem(setting, what).cause(obstacle).fix("name another column"))
    }

    fn metadata(&mut self, name: &str, source: &Metadata) -> Result<usize> {
        fn text(kind: &Kind) -> bool {
            matches!(kind, Kind::Text { .. } | Kind::Enum | Kind::Other)
        }
        let (wanted, fits): (_, fn(&Kind) -> bool) = match source {
            Metadata::Topic | Metadata::Op => ("text", text),
            Metadata::Partition | Metadata::Offset => ("a number or text", |kind| kind.is_number() || text(kind)),
            Metadata::Timestamp => ("a time or a number", |kind| kind.is_time() || kind.is_number()),
            Metadata::Header(_) => ("", |_| true),
        };
        self.claim("metadata", name, Role::Metadata, wanted, fits)
    }

    fn clearable(&self, index: usize) -> Result<usize> {
        let column = &self.table.columns[index];
        if column.nullable || !column.kind.is_time() {
            return Ok(index);
        }
        let what = format!("`soft_delete` cannot clear {}, which is NOT NULL", column.name);
        Err(self.route.problem("soft_delete", what).fix("allow NULL in it, or use a boolean column"))
    }

    fn key(&mut self) -> Result<(Vec<usize>, Vec<IndexPart>)> {
        let (route, table) = (self.route, self.table);
        let primary = table.indexes.iter().find(|index| index.primary);
        let primary_key = || primary.map(|index| index.parts.iter().map(|part| part.column).collect::<Vec<_>>());
        let names = match (&route.key, primary_key()) {
            (Some(names), _) => names.clone(),
            (None, _) if route.mode == Mode::Append => Vec::new(),
            (None, Some(key)) => key.iter().map(|column| table.columns[*column].name.clone()).collect(),
            (None, None) => {
                let problem = route.problem("table", format!("table {} has no primary key to go by", table.name));
                return Err(problem.fix(
                    "add one that is not deferrable; or set key = [...] to the columns of a unique index; \
                     or set mode = \"append\"",
                ));
            }
        };
        let key = names.iter().map(|name| self.claim("key", name, Role::Key, "", |_| true));
        let key = key.collect::<Result<Vec<_>>>()?;
        if route.mode == Mode::Append {
            return Ok((key, Vec::new()));
        }
        let in_key_order = |parts: &[IndexPart]| -> Option<Vec<IndexPart>> {
            key.iter().map(|column| parts.iter().find(|part| part.column == *column).cloned()).collect()
        };
        let candidates = table.indexes.iter().filter(|index| index.parts.len() == key.len());
        let index = candidates.filter_map(|index| in_key_order(&index.parts)).next().ok_or_else(|| {
            let columns = names.join(", ");
            let otherwise =
                primary_key().map(|key| format!(" or remove `key` to use the primary key ({})", table.names(key)));
            route
                .problem("key", format!("table {} has no unique index on ({columns})", table.name))
                .cause("ON CONFLICT needs one that is neither partial nor deferrable")
                .fix(format!("CREATE UNIQUE INDEX ON {} ({columns});{}", table.name, otherwise.unwrap_or_default()))
        })?;
        Ok((key, index))
    }
}
