//! Routes bound to their tables: all that decoding, folding and writing need to know.

use std::sync::Arc;

use hashbrown::HashMap;

use super::binder::{self, Bound};
use super::{Column, IndexPart, Kind, Schemas, Table};
use crate::config::{Metadata, Mode, Reduce, Route, Topic};
use crate::problem::{Problem, Result};

/// All routes of one topic, by one reading of the catalog.
#[derive(Debug)]
pub struct Plan {
    pub topic: Topic,
    pub targets: Vec<Target>,
    /// Changes whenever the catalog's account of these tables does.
    pub fingerprint: String,
    /// `None` if there is no registry.
    pub schemas: Option<Arc<Schemas>>,
}

#[derive(Debug)]
pub struct Target {
    pub route: Arc<Route>,
    pub table: Table,
    /// The columns of the row key; under `append`, those that the record key fills.
    pub key: Vec<usize>,
    /// The index behind `key`. Empty under `append`.
    pub index: Vec<IndexPart>,
    pub roles: Vec<Role>,
    pub version: Option<usize>,
    pub soft_delete: Option<usize>,
    pub document: Option<usize>,
    pub metadata: Vec<(usize, Metadata)>,
    /// Then an object of `schema` and `payload` is a record like any other.
    pub has_envelope_columns: bool,
    pub has_fixed_columns: bool,
    has_renames: bool,
    exact: HashMap<Box<str>, usize>,
    /// `None` where several columns share the loose form.
    loose: HashMap<String, Option<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Plain,
    Key,
    Reduced(Reduce),
    Version,
    SoftDelete,
    Document,
    Metadata,
    Generated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Column(usize),
    Ambiguous,
    Unknown,
}

impl Plan {
    pub fn new(topic: Topic, targets: Vec<Target>, fingerprint: String, schemas: Option<Arc<Schemas>>) -> Result<Self> {
        for (index, target) in targets.iter().enumerate() {
            if targets[..index].iter().any(|other| other.table.oid == target.table.oid) {
                let what = format!("the topic {topic} has two routes to the table {}", target.table.name);
                return Err(target.route.problem("table", what).fix("remove one of them"));
            }
        }
        Ok(Self { topic, targets, fingerprint, schemas })
    }

    /// Whether a delete can reach other routed rows, so that it must not be moved before other writes.
    pub fn cascades(&self) -> bool {
        let routed = |oid: &u32| self.targets.iter().any(|target| target.table.oid == *oid);
        self.targets.iter().any(|target| target.table.cascades_to.iter().any(routed))
    }

    /// The route whose row key a producer keys its records by: the first that coalesces, or else has a key.
    pub fn keyed_target(&self) -> &Target {
        self.targets.iter().min_by_key(|target| (target.appends(), target.key.is_empty())).expect("a plan has a route")
    }

    /// The route that the gateway serves.
    pub fn served(&self) -> Option<usize> {
        self.targets.iter().position(|target| target.route.serve.is_some())
    }

    pub fn routes(&self) -> Vec<Arc<Route>> {
        self.targets.iter().map(|target| target.route.clone()).collect()
    }

    pub fn has_opaque_keys(&self) -> bool {
        self.targets.iter().any(|target| target.opaque_parts().next().is_some())
    }
}

impl Target {
    /// Fails with all that is wrong, not only the first thing.
    pub fn bind(route: Arc<Route>, table: Table) -> Result<Self, Vec<Problem>> {
        let Bound { key, index, roles, version, soft_delete, document, metadata, renamed } =
            binder::bind(&route, &table)?;
        let (mut exact, mut loose) = (HashMap::new(), HashMap::new());
        for (index, column) in table.columns.iter().enumerate() {
            exact.insert(column.name.as_str().into(), index);
            loose.entry(loosened(&column.name)).and_modify(|shared| *shared = None).or_insert(Some(index));
        }
        // Spares the commonest loose spelling the slow way.
        for column in &table.columns {
            if let Some(Some(index)) = loose.get(&loosened(&column.name)) {
                exact.entry(camel_case(&column.name).into()).or_insert(*index);
            }
        }
        let has_renames = !renamed.is_empty();
        exact.extend(renamed);
        let has_envelope_columns =
            route.envelope.is_none() && exact.contains_key("schema") && exact.contains_key("payload");
        Ok(Self {
            has_fixed_columns: table.columns.iter().any(|column| column.fixed),
            route,
            table,
            key,
            index,
            roles,
            version,
            soft_delete,
            document,
            metadata,
            exact,
            loose,
            has_envelope_columns,
            has_renames,
        })
    }

    /// Fields mostly come in the table's order, so the column `guess` is tried before any hashing.
    #[inline(always)]
    pub fn field(&self, name: &str, guess: usize) -> Field {
        let is_named = |column: &Column| column.name.len() == name.len() && column.name.bytes().eq(name.bytes());
        if !self.has_renames && self.table.columns.get(guess).is_some_and(is_named) {
            Field::Column(guess)
        } else {
            self.look_up(name)
        }
    }

    fn look_up(&self, name: &str) -> Field {
        if let Some(column) = self.exact.get(name) {
            return Field::Column(*column);
        }
        self.loose.get(&loosened(name)).map_or(Field::Unknown, |column| column.map_or(Field::Ambiguous, Field::Column))
    }

    #[inline]
    pub fn kind(&self, column: usize) -> &Kind {
        &self.table.columns[column].kind
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.roles.len()
    }

    #[inline]
    pub fn appends(&self) -> bool {
        self.route.mode == Mode::Append
    }

    pub fn opaque_parts(&self) -> impl Iterator<Item = &IndexPart> {
        self.index.iter().filter(|part| part.opaque)
    }
}

/// Without case and underscores.
pub fn loosened(name: &str) -> String {
    name.chars().filter(|c| *c != '_').flat_map(char::to_lowercase).collect()
}
fn camel_case(name: &str) -> String {
    let mut words = name.split('_');
    let capitalised =
        |word: &str| word.get(..1).map_or(word.to_owned(), |first| first.to_ascii_uppercase() + &word[1..]);
    words.next().unwrap_or_default().to_owned() + &words.map(capitalised).collect::<String>()
}
