//! `pgflush.changes`: writers log which rows of a served topic they change, and gateways follow.
//!
//! An entry is written under its partition's lock, in the transaction that it describes. So each
//! partition's entries form a chain, and a reader can tell when it has missed one.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::Row;

use super::isolate::{Records, Written};
use super::{Database, Result, sql};
use crate::kafka::murmur2;
use crate::model::{Offset, Partition, Target, Value};

/// How many entries each partition keeps.
const KEPT: i64 = 512;
/// How many bytes of keys one look takes. It leaves out the oldest.
const MOST_BYTES: usize = 4 << 20;
const INVALIDATIONS: Partition = Partition(-1);

/// The same for all spellings of a row key. It is stored, so it can never change.
pub fn key_hash(target: &Target, value: impl Fn(usize) -> Value, bytes: &[u8]) -> u32 {
    let mut identity = Vec::with_capacity(32);
    for column in &target.key {
        if target.table.columns[*column].is_caseless() {
            identity.extend(caseless(&value(*column).text(target.kind(*column), bytes)).bytes());
        } else {
            value(*column).write_identity(target.kind(*column), bytes, &mut identity);
        }
    }
    murmur2(&identity)
}

/// Joins all that any locale's `lower` would. Some keep the dot of `İ` as a mark of its own, and some drop it.
fn caseless(text: &str) -> String {
    text.to_uppercase().chars().flat_map(char::to_lowercase).filter(|letter| *letter != '\u{307}').collect()
}

/// SQL that logs what was written of `records`, which took the partitions from the offsets in `found` to
/// those in `ends`. It is empty unless a route is served.
pub(super) fn log(
    records: &Records<'_>,
    written: &Written,
    found: &BTreeMap<Partition, Offset>,
    ends: &BTreeMap<Partition, Offset>,
) -> String {
    let Records { group, plan, runs, .. } = records;
    let Some(route) = plan.served().filter(|_| !ends.is_empty()) else { return String::new() };
    let hashes = written.folds.iter().map(|fold| &fold.tables[route]).flat_map(|rows| {
        let hash = move |row: &crate::window::Row| {
            key_hash(&plan.targets[route], |column| rows.cells(row.step)[column].value, &rows.bytes)
        };
        rows.rows.iter().map(hash)
    });
    let cascades = plan.cascades() && written.folds.iter().any(|fold| fold.first_delete.is_some());
    // Readers go by key alone, so the first partition's entry can have them all.
    let keys = [keys((!cascades).then_some(hashes))].into_iter().chain(std::iter::repeat("''".into()));
    let mut stale = BTreeMap::<Partition, BTreeSet<Offset>>::new();
    for index in written.tallies.get(route).into_iter().flat_map(|tally| &tally.stale_records) {
        let record = runs.get(*index);
        stale.entry(record.partition).or_default().extend(record.is_urgent().then_some(record.offset));
    }
    let entries = ends.iter().zip(keys).map(|((partition, end), keys)| {
        let stale = sql::list(stale.get(partition).into_iter().flatten());
        format!("({partition}, {}, {end}, {keys}, '{{{stale}}}')", found[partition])
    });
    append(group, &plan.topic, &sql::list(entries)) + ";"
}

/// Has every gateway drop these keys, or all. Gives the database's clock.
pub async fn invalidate(database: &Database, (group, topic): (&str, &str), hashes: Option<&[u32]>) -> Result<i64> {
    let entry = format!("({INVALIDATIONS}, 0, 0, {}, '{{}}')", keys(hashes.map(|hashes| hashes.iter().copied())));
    let script = format!(
        "DO 'BEGIN PERFORM pg_advisory_xact_lock(hashtext(''pgflush.invalidate'')); END'; {}; SELECT {}",
        append(group, topic, &entry),
        micros("clock_timestamp()")
    );
    Ok(database.script(&script).await?[0].try_get(0)?)
}

fn keys(hashes: Option<impl Iterator<Item = u32>>) -> String {
    let Some(hashes) = hashes else { return "NULL".into() };
    format!("decode('{}', 'hex')", hex::encode(Vec::from_iter(hashes.flat_map(u32::to_be_bytes))))
}

fn micros(time: &str) -> String {
    format!("(extract(epoch FROM {time}) * 1e6)::int8")
}

/// The sub-selects keep every step on the primary key, whatever the statistics say.
fn append(group: &str, topic: &str, entries: &str) -> String {
    let (scope, group, topic) = (sql::scope(group, topic), sql::literal(group), sql::literal(topic));
    format!(
        "WITH logged AS (
             INSERT INTO pgflush.changes (group_id, topic, partition, revision, from_offset, to_offset, keys, stale)
             SELECT {group}, {topic}, partition, 1 + coalesce((SELECT revision FROM pgflush.changes
                 WHERE {scope} AND partition = s.partition ORDER BY revision DESC LIMIT 1), 0),
                 from_offset, to_offset, keys::bytea, stale::int8[]
             FROM (VALUES {entries}) s (partition, from_offset, to_offset, keys, stale) RETURNING partition, revision)
         DELETE FROM pgflush.changes WHERE ctid = ANY (ARRAY(
             SELECT (SELECT ctid FROM pgflush.changes WHERE {scope} AND (partition, revision) = (l.partition, l.revision - {KEPT}))
             FROM logged l))"
    )
}

/// All that one snapshot shows. Times are the database's, in microseconds since 1970.
#[derive(Default)]
pub struct Look {
    /// No earlier than the commit of anything that it shows.
    pub now: i64,
    pub partitions: BTreeMap<Partition, Chain>,
}

#[derive(Default)]
pub struct Chain {
    pub next: Offset,
    pub topic_id: Option<String>,
    pub flushed_at: Option<i64>,
    /// The latest entry's; zero if there is none.
    pub revision: i64,
    pub entries: Vec<Entry>,
}

pub struct Entry {
    pub revision: i64,
    pub from: Offset,
    pub to: Offset,
    /// `None` for all.
    pub hashes: Option<Vec<u32>>,
    pub logged_at: i64,
}

/// Each partition's offset, and its entries after the revision in `seen`, in one round trip.
pub async fn look(database: &Database, (group, topic): (&str, &str), seen: &BTreeMap<Partition, i64>) -> Result<Look> {
    let (scope, partitions, revisions) = (sql::scope(group, topic), sql::list(seen.keys()), sql::list(seen.values()));
    let [now, flushed_at, logged_at] = ["clock_timestamp()", "flushed_at", "logged_at"].map(micros);
    let script = format!(
        "SELECT {now}, partition, next_offset, topic_id, {flushed_at}, head, revision, from_offset, to_offset, {logged_at},
             CASE WHEN size <= {MOST_BYTES} THEN encode(keys, 'hex') END
         FROM (SELECT *, sum(length(keys)) OVER (ORDER BY logged_at DESC) AS size
             FROM (SELECT partition, next_offset, topic_id, flushed_at FROM pgflush.offsets WHERE {scope}
                 UNION ALL SELECT {INVALIDATIONS}, 0, NULL, NULL) o
             LEFT JOIN LATERAL (SELECT revision AS head FROM pgflush.changes WHERE {scope} AND partition = o.partition
                 ORDER BY revision DESC LIMIT 1) latest ON true
             LEFT JOIN LATERAL (SELECT revision, from_offset, to_offset, keys, logged_at FROM pgflush.changes
                 WHERE {scope} AND partition = o.partition AND revision > coalesce(
                     ('{{{revisions}}}'::int8[])[array_position('{{{partitions}}}'::int[], o.partition)], 0)
                 ORDER BY revision LIMIT {KEPT}) newer ON true) sized
         ORDER BY partition, revision"
    );
    let mut look = Look::default();
    for row in database.script(&script).await? {
        look.now = look.now.max(row.try_get(0)?);
        let chain = look.partitions.entry(Partition(row.try_get(1)?)).or_default();
        (chain.next, chain.topic_id, chain.flushed_at) = (Offset(row.try_get(2)?), row.try_get(3)?, row.try_get(4)?);
        chain.revision = row.try_get::<Option<i64>, _>(5)?.unwrap_or(0);
        let Some(revision) = row.try_get(6)? else { continue };
        let keys = row.try_get::<Option<&str>, _>(10)?.and_then(|keys| hex::decode(keys).ok());
        let hashes = keys.map(|keys| keys.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect());
        let (from, to) = (Offset(row.try_get(7)?), Offset(row.try_get(8)?));
        chain.entries.push(Entry { revision, from, to, hashes, logged_at: row.try_get(9)? });
    }
    Ok(look)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Route;
    use crate::decode::tests::{INT, plan};

    #[test]
    fn stored_hashes_do_not_change() {
        let plan = plan(1, &[("id", INT)], Route::default());
        assert_eq!(key_hash(&plan.targets[0], |_| Value::Int(7), &[]), murmur2(&[0x80, 0, 0, 0, 0, 0, 0, 7]));
    }

    #[test]
    fn spellings_that_some_locale_joins_have_one_hash() {
        for spelling in ["İz", "Iz", "ız", "i\u{307}z"] {
            assert_eq!(caseless(spelling), "iz");
        }
        assert_eq!(["ΟΔΟΣ", "οδος"].map(caseless), ["οδοσ"; 2]);
    }
}
