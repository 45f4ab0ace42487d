//! What pgflush is compared with.

use std::time::{Duration, Instant};

use pgflush::kafka::{Prefetch, Read, Reader};
use pgflush::model::{Offset, Partition};
use pgflush::problem::{Problem, Result};
use pgflush::sandbox::Sql;
use serde_json::Value;
use sqlx::postgres::PgArguments;
use sqlx::{Arguments, AssertSqlSafe};

use crate::loads::{Load, Shape};
use crate::rig::Topic;

const BATCH: usize = 20_000;
/// Enough for the table and its index to reach the size that they have under the worker.
const MOST_RECORDS: u64 = 1_000_000;

fn failed(error: impl std::fmt::Display) -> Problem {
    Problem::runtime("a reference failed").cause(error)
}

/// A: ready-made array upserts of every record, on one connection, a commit for each 20,000.
///
/// One statement cannot touch a key twice, so a key's repeats go into further statements of the
/// batch. With Zipf keys there would be thousands, so there each batch's keys are made distinct
/// instead, which only favours A. Building the arrays is not timed.
pub async fn array_upserts(sql: &mut Sql, load: &Load) -> Result<f64> {
    let columns =
        [("id".into(), "int8"), ("n".into(), "int8")].into_iter().chain(load.columns()).collect::<Vec<(String, _)>>();
    let arrays = (1..).zip(&columns).map(|(place, (_, kind))| match *kind {
        "timestamptz" => format!("to_timestamp(unnest(${place}))"),
        _ => format!("unnest(${place})"),
    });
    let set = columns[1..].iter().map(|(name, _)| match (load.shape, name.as_str()) {
        (Shape::Counter, "n") => "n = t.n + excluded.n".into(),
        _ => format!("{name} = excluded.{name}"),
    });
    let statement = format!(
        "INSERT INTO t SELECT {} ON CONFLICT (id) DO UPDATE SET {}",
        Vec::from_iter(arrays).join(", "),
        Vec::from_iter(set).join(", ")
    );

    let (records, mut took) = (load.records.min(MOST_RECORDS), Duration::ZERO);
    sql.run(&load.table()).await?;
    sql.run("CHECKPOINT").await?;
    for first in (0..records).step_by(BATCH) {
        let mut rows = Vec::from_iter((first..records.min(first + BATCH as u64)).map(|number| load.record(number)));
        rows.sort_by_key(|made| made.key);
        let mut rounds: Vec<Vec<Value>> = Vec::new();
        for (round, made) in rows.chunk_by(|a, b| a.key == b.key).flat_map(|same| same.iter().enumerate()) {
            let mut row: Value = serde_json::from_slice(&made.value).map_err(failed)?;
            let (round, copy) = (round % 8, round / 8);
            row["id"] = (made.key + ((copy as u64) << 41)).into();
            rounds.resize(rounds.len().max(round + 1), Vec::new());
            rounds[round].push(row);
        }
        let batches = Vec::from_iter(rounds.iter().map(|rows| arguments(&columns, rows)));
        let began = Instant::now();
        sql.run("BEGIN").await?;
        for arguments in batches {
            sqlx::query_with(AssertSqlSafe(&*statement), arguments).execute(&mut sql.0).await.map_err(failed)?;
        }
        sql.run("COMMIT").await?;
        took += began.elapsed();
    }
    Ok(records as f64 / took.as_secs_f64())
}

fn arguments(columns: &[(String, &str)], rows: &[Value]) -> PgArguments {
    let mut arguments = PgArguments::default();
    for (name, kind) in columns {
        let values = rows.iter().map(|row| &row[name]);
        let seconds = |value: &Value| Some(pgflush::decode::timestamp(value.as_str()?)? as f64 / 1e6);
        let added = match *kind {
            "int8" => arguments.add(Vec::from_iter(values.map(Value::as_i64))),
            "float8" => arguments.add(Vec::from_iter(values.map(Value::as_f64))),
            "bool" => arguments.add(Vec::from_iter(values.map(Value::as_bool))),
            "timestamptz" => arguments.add(Vec::from_iter(values.map(seconds))),
            _ => arguments.add(Vec::from_iter(values.map(Value::as_str))),
        };
        added.expect("the values encode");
    }
    arguments
}

/// B: the worker's own batch reader, with eight times its prefetch, and nothing done with the records.
pub fn reading(topic: &Topic, load: &Load) -> Result<f64> {
    let (mut reader, name) =
        (Reader::new(&topic.settings.kafka, Prefetch { bytes: 256 << 20, brokers: 1 })?, topic.name.as_str().into());
    (0..load.partitions).try_for_each(|partition| reader.start(&name, Partition(partition), Offset(0)))?;
    let (mut began, mut read) = (Instant::now(), 0);
    while read < load.records {
        let reads = reader.read(Duration::from_millis(100))?;
        if read == 0 {
            began = Instant::now();
        }
        read +=
            reads.iter().map(|(.., read)| if let Read::Run(run) = read { run.len() as u64 } else { 0 }).sum::<u64>();
    }
    Ok(read as f64 / began.elapsed().as_secs_f64())
}

/// C: the seconds that each of many prepared upserts takes, with its own commit.
pub async fn write_through(sql: &mut Sql, load: &Load, pause: Duration) -> Result<Vec<f64>> {
    sql.run(&load.table()).await?;
    let mut times = Vec::new();
    for number in 0..500 {
        let upsert = "INSERT INTO t VALUES ($1, $2, 'Lima', 1.5, true, now()) ON CONFLICT (id) DO UPDATE
            SET n = excluded.n, city = excluded.city, score = excluded.score, active = excluded.active, seen = excluded.seen";
        let began = Instant::now();
        sqlx::query(upsert)
            .bind(load.key(number) as i64)
            .bind(number as i64)
            .execute(&mut sql.0)
            .await
            .map_err(failed)?;
        times.push(began.elapsed().as_secs_f64());
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
    Ok(times)
}
