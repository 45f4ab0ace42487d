//! What the gateway reads: rows by their keys, and what became of the records that it sent.

use sqlx::{Arguments, Row};

use super::{Database, FailureKind, Result, args, sql};
use crate::model::{Cells, Fault, Mutation, Offset, Partition, Reason, Target};

/// Text forms that read back as they were, whatever the server's own settings.
const PLAIN_OUTPUT: &str = "SET LOCAL timezone = 'UTC'; SET LOCAL datestyle = 'ISO'; SET LOCAL bytea_output = 'hex';
     SET LOCAL extra_float_digits = 3";

/// Between a primary and the one that takes over from it.
const CLOCK_SKEW: &str = "10 seconds";

pub struct Found {
    pub row: Option<Cells>,
    /// The row has every record of its partition before this offset, and no other.
    pub next: Offset,
}

/// One for each key, in their order.
pub async fn rows(
    database: &Database,
    group: &str,
    target: &Target,
    keys: &[(&Mutation, Partition)],
) -> Result<Vec<Found>> {
    let mut arguments =
        args![group, &*target.route.topic, Vec::from_iter(keys.iter().map(|(_, partition)| partition.0))];
    for column in &target.key {
        let texts = keys.iter().map(|(key, _)| key.slots[*column].value.text(target.kind(*column), &key.bytes));
        arguments.add(Vec::from_iter(texts)).expect("text encodes");
    }
    let (mut transaction, _) = database.begin_with(PLAIN_OUTPUT).await?;
    let rows = match transaction.fetch(&sql::look_up(target), arguments).await {
        // A key that its type does not read should not cost a connection.
        Err(failure) if failure.kind == FailureKind::Refused => return transaction.rollback().await.and(Err(failure)),
        rows => rows?,
    };
    transaction.commit().await?;
    let found = |row: &sqlx::postgres::PgRow| {
        let cells = row.try_get::<Option<Vec<String>>, _>(0)?;
        let next = Offset(row.try_get::<Option<i64>, _>(1)?.unwrap_or(0));
        Ok(Found { row: cells.map(|cells| cells.into_iter().map(|cell| Some(cell.into())).collect()), next })
    };
    rows.iter().map(found).collect()
}

/// What a new row holds, as far as its defaults are constants.
pub async fn defaults(database: &Database, target: &Target) -> Result<Cells> {
    let cells = target.table.columns.iter().map(|column| match column.default.as_deref() {
        _ if column.generated => "NULL".into(),
        None => "'null'".into(),
        // Postgres prints anything more than a literal and its type with a name or a bracket first.
        Some(default)
            if default.starts_with('\'') || default.parse::<f64>().is_ok() || default.parse::<bool>().is_ok() =>
        {
            sql::json(&column.kind, &format!("({default})::{}", column.declared))
        }
        Some(_) => "NULL".into(),
    });
    match database.script(&format!("{PLAIN_OUTPUT}; SELECT unnest(ARRAY[{}]::text[])", sql::list(cells))).await {
        // Some default does not fit its own column.
        Err(failure) if failure.kind == FailureKind::Refused => Ok(vec![None; target.width()]),
        rows => rows?.iter().map(|row| Ok(row.try_get::<Option<&str>, _>(0)?.map(Box::from))).collect(),
    }
}

/// What became of a record that has been flushed.
pub enum Fate {
    Applied,
    Stale,
    Rejected(Fault),
    /// Whether it was stale is no longer logged, or a database that has failed over has lost it again for now.
    Unknown,
}

/// One for each urgent record, in their order. Letters from before `sent_at`, on the database's clock, do
/// not count: a recreated topic uses their offsets again.
pub async fn fates(
    database: &Database,
    group: &str,
    target: &Target,
    records: &[(Partition, Offset)],
    sent_at: i64,
) -> Result<Vec<Fate>> {
    let (scope, can_be_stale) = (sql::scope(group, &target.route.topic), target.version.is_some());
    let script = format!(
        "SELECT sqlstate, error, detail, CASE
             WHEN NOT EXISTS (SELECT FROM pgflush.offsets WHERE {scope} AND partition = s.partition AND next_offset > at) THEN NULL
             WHEN NOT {can_be_stale} THEN false ELSE (
                 SELECT at = ANY (stale) FROM pgflush.changes
                 WHERE {scope} AND partition = s.partition AND from_offset <= at AND at < to_offset
                 ORDER BY revision DESC LIMIT 1) END
         FROM unnest('{{{}}}'::int[], '{{{}}}'::int8[]) WITH ORDINALITY AS s (partition, at, place) LEFT JOIN LATERAL (
             SELECT sqlstate, error, detail FROM pgflush.rejects
             WHERE {scope} AND (partition, record_offset) = (s.partition, at) AND state <> 'rewound'
                 AND rejected_at > to_timestamp({sent_at} / 1e6) - interval '{CLOCK_SKEW}' LIMIT 1) r ON true
         ORDER BY place",
        sql::list(records.iter().map(|(partition, _)| partition)),
        sql::list(records.iter().map(|(_, offset)| offset)),
    );
    let fate = |row: &sqlx::postgres::PgRow| {
        Ok(match (row.try_get::<Option<_>, _>(1)?, row.try_get(3)?) {
            (Some(error), _) => Fate::Rejected(Fault::new(Reason::Refused, row.try_get(0)?, error, row.try_get(2)?)),
            (None, Some(true)) => Fate::Stale,
            (None, Some(false)) => Fate::Applied,
            (None, None) => Fate::Unknown,
        })
    };
    database.script(&script).await?.iter().map(fate).collect()
}
