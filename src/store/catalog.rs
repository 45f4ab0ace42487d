//! Reads users' tables from the catalog, and binds routes to them.

use std::sync::Arc;

use serde::Deserialize;
use sqlx::Row;

use super::{Database, FailureKind, Result, args, sql};
use crate::config::{Mode, Route};
use crate::model::{Column, Index, IndexPart, Kind, Limit, Plan, Rule, Schemas, Table, Target};
use crate::problem::{Problem, nearest};

/// All routes of one topic, bound to their tables as they are now.
pub async fn plan(database: &Database, routes: &[Arc<Route>], schemas: Option<Arc<Schemas>>) -> Result<Arc<Plan>> {
    read_plan(database, routes, schemas, true).await
}

/// The same for a producer, which needs no privilege to write them.
pub async fn producers_plan(database: &Database, routes: &[Arc<Route>]) -> Result<Arc<Plan>> {
    read_plan(database, routes, None, false).await
}

/// Whether the catalog still says what it said when the plan was made.
pub async fn is_current(database: &Database, plan: &Plan) -> Result<bool> {
    Ok(database.script(&sql::fingerprint(&plan.routes())).await?[0].try_get::<&str, _>(0)? == plan.fingerprint)
}

async fn read_plan(
    database: &Database,
    routes: &[Arc<Route>],
    schemas: Option<Arc<Schemas>>,
    writes: bool,
) -> Result<Arc<Plan>> {
    // Taken first, so that a change during the reading shows at the next flush.
    let fingerprint = match database.script(&sql::fingerprint(routes)).await {
        Err(failure) if failure.kind != FailureKind::Setup => return Err(failure),
        // A name that breaks it is better explained below.
        fingerprint => fingerprint,
    };
    let mut targets = Vec::new();
    for route in routes {
        let mut found = find(database, route).await?;
        if !writes {
            (found.lacks, found.lacks_sequences) = Default::default();
        }
        targets.push(bind(route, found).map_err(|mut problems| problems.remove(0))?);
    }
    Ok(Arc::new(Plan::new(routes[0].topic.clone(), targets, fingerprint?[0].try_get(0)?, schemas)?))
}

/// One route bound to its table, or all that is wrong with it.
pub async fn target(database: &Database, route: &Arc<Route>) -> Result<Target, Vec<Problem>> {
    bind(route, find(database, route).await.map_err(|failure| vec![failure.into()])?)
}

fn bind(route: &Arc<Route>, found: Found) -> Result<Target, Vec<Problem>> {
    match (found.check(route), found.is_table, Target::bind(route.clone(), found.into_table())) {
        (Ok(()), _, bound) => bound,
        (Err(problem), true, Err(others)) => Err([vec![problem], others].concat()),
        (Err(problem), ..) => Err(vec![problem]),
    }
}

async fn find(database: &Database, route: &Route) -> Result<Found> {
    let rows = match database.fetch(include_str!("catalog.sql"), args![&route.table]).await {
        Err(failure) if matches!(failure.sqlstate(), Some("42501" | "42601" | "42602" | "0A000")) => {
            let problem = route.problem("table", format!("cannot look up the table {}", route.table));
            let fix = "spell it as SQL does, such as 'shop.\"Order\"', and grant USAGE on its schema";
            return Err(problem.cause(failure.problem.what).fix(fix).into());
        }
        rows => rows?,
    };
    let Some(row) = rows.first() else { return Err(no_such_table(database, route).await?.into()) };
    let found = serde_json::from_str(row.try_get(0)?);
    Ok(found.map_err(|error| Problem::runtime("the catalog gave an answer that pgflush cannot read").cause(error))?)
}

async fn no_such_table(database: &Database, route: &Route) -> Result<Problem> {
    let tables = database.fetch(
        "SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'p')
         AND relnamespace::regnamespace::text <> ALL ($1) LIMIT 10000",
        args![["pg_catalog", "information_schema", "pgflush"]],
    );
    let tables = tables.await?;
    let name = route.table.strip_prefix("public.").unwrap_or(&route.table).trim_matches('"');
    let fix = match nearest(name, tables.iter().filter_map(|row| row.try_get(0).ok())) {
        Some(near) => format!("did you mean {near}? Otherwise create the table"),
        None => "create it, or name another with `table` or --table".into(),
    };
    Ok(route.problem("table", format!("there is no table {}", route.table)).fix(fix))
}

#[derive(Deserialize)]
struct Found {
    oid: u32,
    name: String,
    is_table: bool,
    role: String,
    lacks: Vec<String>,
    lacks_sequences: Vec<String>,
    guarded: bool,
    has_deferrable_index: bool,
    cascades_to: Vec<u32>,
    rules: Vec<Rule>,
    columns: Vec<FoundColumn>,
    indexes: Vec<FoundIndex>,
}

#[derive(Deserialize)]
struct FoundColumn {
    name: String,
    number: i16,
    declared: String,
    nullable: bool,
    default: Option<String>,
    serial: bool,
    fixed: bool,
    generated: bool,
    layers: Vec<Layer>,
}

#[derive(Deserialize)]
struct Layer {
    oid: u32,
    typmod: i32,
    name: String,
    delimiter: char,
    is_array: bool,
    is_enum: bool,
}

#[derive(Deserialize)]
struct FoundIndex {
    primary: bool,
    parts: Vec<FoundPart>,
}

#[derive(Deserialize)]
struct FoundPart {
    column: usize,
    equals: String,
    collation: Option<String>,
    deterministic: bool,
}

impl Found {
    fn check(&self, route: &Route) -> Result<(), Problem> {
        let Self { name, role, .. } = self;
        if !self.is_table {
            return Err(route.problem("table", format!("{name} is not a table")).fix("name the table behind it"));
        }
        if self.has_deferrable_index && route.mode == Mode::Append {
            let problem = route.problem("table", format!("{name} has a deferrable unique or exclusion constraint"));
            return Err(problem.cause("append cannot skip a row that collides with one").fix("make it NOT DEFERRABLE"));
        }
        let needed = |privilege: &&str| match *privilege {
            "INSERT" => true,
            "DELETE" => route.mode != Mode::Append && route.soft_delete.is_none(),
            _ => route.mode != Mode::Append,
        };
        let lacks = self.lacks.iter().map(String::as_str).filter(needed).collect::<Vec<_>>().join(", ");
        let on_table = (!lacks.is_empty()).then(|| format!("{lacks} ON {name}"));
        let on_sequences = self.lacks_sequences.iter().map(|sequence| format!("USAGE ON SEQUENCE {sequence}"));
        let grants: Vec<_> =
            on_table.into_iter().chain(on_sequences).map(|grant| format!("GRANT {grant} TO {role};")).collect();
        if grants.is_empty() {
            return Ok(());
        }
        Err(route.problem("table", format!("the role {role} lacks a privilege to write {name}")).fix(grants.join(" ")))
    }

    fn into_table(self) -> Table {
        let column = |found: FoundColumn| Column {
            kind: kind(&found.layers),
            base: found.layers[0].name.clone(),
            name: found.name,
            number: found.number,
            declared: found.declared,
            nullable: found.nullable,
            default: found.default,
            serial: found.serial,
            fixed: found.fixed,
            generated: found.generated,
        };
        let columns: Vec<_> = self.columns.into_iter().map(column).collect();
        let part = |FoundPart { column, equals, collation, deterministic }| {
            let opaque =
                !deterministic || matches!(columns[column].kind, Kind::Json | Kind::Array { .. } | Kind::Other);
            IndexPart { column, equals, collation, opaque }
        };
        let index =
            |found: FoundIndex| Index { primary: found.primary, parts: found.parts.into_iter().map(part).collect() };
        let indexes = self.indexes.into_iter().map(index).collect();
        let Self { oid, name, guarded, cascades_to, rules, .. } = self;
        Table { oid, name, columns, indexes, guarded, cascades_to, rules }
    }
}

/// By the object ids of the built-in types, which never change.
fn kind(layers: &[Layer]) -> Kind {
    let layer = &layers[0];
    // Lengths and precisions are stored with the size of a header added.
    let length = usize::try_from(layer.typmod - 4).ok();
    match layer.oid {
        16 => Kind::Bool,
        17 => Kind::Bytea,
        18 => Kind::Text { limit: Some(Limit::Bytes(1)) },
        19 => Kind::Text { limit: Some(Limit::Bytes(63)) },
        20 => Kind::Int { bits: 64 },
        21 => Kind::Int { bits: 16 },
        23 => Kind::Int { bits: 32 },
        25 | 1043 => Kind::Text { limit: length.map(Limit::Chars) },
        114 | 3802 => Kind::Json,
        700 => Kind::Float { bits: 32 },
        701 => Kind::Float { bits: 64 },
        1042 => Kind::Text { limit: Some(Limit::Padded(length.unwrap_or(usize::MAX))) },
        1082 => Kind::Date,
        1114 | 1184 => Kind::Timestamp { zoned: layer.oid == 1184, precision: layer.typmod.try_into().unwrap_or(6) },
        // The scale is the low 11 bits, with a sign.
        1700 => {
            Kind::Numeric { declared: length.map(|bits| (bits as i32 >> 16, ((bits as i32 & 0x7ff) ^ 1024) - 1024)) }
        }
        2950 => Kind::Uuid,
        _ if layer.is_array => {
            Kind::Array { element: Box::new(kind(&layers[1..])), delimiter: layers[1].delimiter as u8 }
        }
        _ if layer.is_enum => Kind::Enum,
        _ => Kind::Other,
    }
}
