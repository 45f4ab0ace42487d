//! Keeps `pgflush.watches` true, in the transaction of the writes that it describes.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use sha2::{Digest as _, Sha256};
use sqlx::Row;

use super::connection::Transaction;
use super::isolate::Records;
use super::{Result, args};
use crate::decode::Decoder;
use crate::model::{Digest, Partition, Record, Target};
use crate::problem::Problem;
use crate::window::{Fold, Watch};

/// Below this many ids, one more statement costs more than it can save.
const WORTH_LISTING: usize = 1000;

/// What a reject stores: each row key's digest as it was spelled, and the id of that row's watch.
pub type Held = Vec<(Digest, Digest)>;

fn hash<'a>(parts: impl IntoIterator<Item = &'a str>) -> Sha256 {
    parts.into_iter().fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]))
}

fn finish(hash: Sha256) -> Digest {
    *hash.finalize().first_chunk().expect("SHA-256 is 32 bytes")
}

/// Names a table's key with its types, so that only spellings of that type are ever cast to it.
pub fn key_id(target: &Target) -> Digest {
    let columns = target.key.iter().map(|column| &target.table.columns[*column]);
    finish(hash([&*target.table.name].into_iter().chain(columns.flat_map(|column| [&*column.name, &*column.base]))))
}

/// Makes the digests of one table's rows. They are stored, so this can never change.
pub struct Digester(Digest);

impl Digester {
    pub fn new(group: &str, target: &Target) -> Self {
        let key = target.key.iter().map(|column| &*target.table.columns[*column].name);
        Self(finish(hash([group, &target.route.topic, &target.table.name].into_iter().chain(key))))
    }

    fn of(&self, partition: Partition, identity: &[u8]) -> Digest {
        finish(Sha256::new().chain_update(self.0).chain_update(partition.0.to_be_bytes()).chain_update(identity))
    }

    /// The digest of a record's row key as the record spells it.
    pub fn spelled(&self, decoder: &mut Decoder, route: usize, target: &Target, record: &Record<'_>) -> Option<Digest> {
        let (key, mut identity) = (decoder.row_key(route, record)?, Vec::new());
        target.key.iter().for_each(|column| {
            key.slots[*column].value.write_identity(target.kind(*column), &key.bytes, &mut identity)
        });
        Some(self.of(record.partition, &identity))
    }
}

pub async fn load(transaction: &mut Transaction, ids: &[Digest]) -> Result<HashMap<Digest, Arc<Watch>>> {
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    let rows = transaction.fetch("SELECT id, marks FROM pgflush.watches WHERE id = ANY ($1)", args![ids]).await?;
    let watch = |marks: &str| {
        serde_json::from_str(marks).map_err(|error| Problem::setup("a row of pgflush.watches is damaged").cause(error))
    };
    rows.iter().map(|row| Ok((row.try_get(0)?, Arc::new(watch(row.try_get(1)?)?)))).collect()
}

/// The ids of all watches of these partitions, if they are fewer than `most`. Listing one costs a
/// tenth of looking for one.
async fn few_ids(
    transaction: &mut Transaction,
    records: &Records<'_>,
    partitions: &BTreeSet<Partition>,
    most: usize,
) -> Result<Option<HashSet<Digest>>> {
    if partitions.is_empty() || most < WORTH_LISTING {
        return Ok(None);
    }
    let sql = "SELECT coalesce(string_agg(id, ''), '') FROM (
         SELECT id FROM pgflush.watches WHERE group_id = $1 AND topic = $2 AND partition = ANY ($3) LIMIT $4) first";
    let partitions = Vec::from_iter(partitions.iter().map(|partition| partition.0));
    let rows = transaction.fetch(sql, args![records.group, &*records.plan.topic, partitions, most as i64]).await?;
    let ids = rows[0].try_get::<&[u8], _>(0)?.as_chunks().0;
    Ok((ids.len() < most).then(|| ids.iter().copied().collect()))
}

/// A watch as this transaction leaves it.
#[derive(Default)]
struct Change {
    watch: Watch,
    partition: Partition,
    new_rejects: i32,
    key_id: Option<Digest>,
    spellings: Option<String>,
}

/// Starts a watch for each reject in `folds` if `with_rejects`, then notes their writes in all
/// watches. `watched` has the partitions that had any before. Gives what each reject holds, by index.
pub async fn update(
    transaction: &mut Transaction,
    records: &Records<'_>,
    folds: &[Fold],
    watched: &BTreeSet<Partition>,
    with_rejects: bool,
) -> Result<HashMap<usize, Held>> {
    let (mut held, mut changes) = (HashMap::<usize, Held>::new(), HashMap::<Digest, Change>::new());
    let digesters: Vec<_> = records.plan.targets.iter().map(|target| Digester::new(records.group, target)).collect();
    let tables = || folds.iter().flat_map(|fold| fold.plan.targets.iter().zip(&fold.tables).enumerate());
    let mut decoder = Decoder::new(records.plan.clone());

    let mut rejects = Vec::new();
    for (route, (target, rows)) in tables().filter(|_| with_rejects) {
        for (index, row) in &rows.noted {
            let (record, row) = (records.runs.get(*index), &rows.rows[*row]);
            let id = digesters[route].of(record.partition, row.identity.of(&rows.bytes));
            let change = changes.entry(id).or_default();
            (change.partition, change.new_rejects) = (record.partition, change.new_rejects + 1);
            let mut spelled = id;
            if target.opaque_parts().next().is_some() {
                let spellings =
                    target.opaque_parts().map(|part| String::from_utf8_lossy(rows.spelling(row, part.column)));
                change.spellings = Some(serde_json::Value::from_iter(spellings).to_string());
                change.key_id = Some(key_id(target));
                spelled = digesters[route].spelled(&mut decoder, route, target, &record).unwrap_or(id);
            }
            held.entry(*index).or_default().push((spelled, id));
            rejects.push((id, record.offset));
        }
    }
    if watched.is_empty() && changes.is_empty() {
        return Ok(held);
    }

    let mut writes = Vec::new();
    for (route, (target, rows)) in tables().filter(|(_, (target, _))| !target.appends()) {
        for row in &rows.rows {
            let Some(last) = row.last_write.max(row.last_tombstone) else { continue };
            let partition = records.runs.get(last as usize).partition;
            let id = digesters[route].of(partition, row.identity.of(&rows.bytes));
            if watched.contains(&partition) || changes.contains_key(&id) {
                writes.push((id, partition, target, rows, row));
            }
        }
    }
    let mut ids: Vec<_> = writes.iter().map(|write| write.0).chain(changes.keys().copied()).collect();
    if let Some(all) = few_ids(transaction, records, watched, ids.len() / 2).await? {
        ids.retain(|id| all.contains(id));
    }
    let stored = load(transaction, if watched.is_empty() { &[] } else { &ids }).await?;
    for (id, watch) in &stored {
        changes.entry(*id).or_default().watch = Watch::clone(watch);
    }
    for (id, offset) in rejects {
        changes.entry(id).or_default().watch.add_reject(offset);
    }
    for (id, partition, target, rows, row) in writes {
        let Some(change) = changes.get_mut(&id) else { continue };
        let offset = |by: u32| Some(records.runs.get(by as usize)).filter(|record| record.partition == partition);
        change.watch.record(target, rows, row, |by| offset(by).map(|record| record.offset));
    }
    changes.retain(|id, change| change.new_rejects > 0 || stored.get(id).is_none_or(|watch| **watch != change.watch));
    save(transaction, records, &changes).await?;
    Ok(held)
}

async fn save(transaction: &mut Transaction, records: &Records<'_>, changes: &HashMap<Digest, Change>) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let marks = |change: &Change| serde_json::to_string(&change.watch).expect("a watch has only text keys");
    let arguments = args![
        records.group,
        &*records.plan.topic,
        Vec::from_iter(changes.keys().copied()),
        Vec::from_iter(changes.values().map(|change| change.partition.0)),
        Vec::from_iter(changes.values().map(|change| change.new_rejects)),
        Vec::from_iter(changes.values().map(marks)),
        Vec::from_iter(changes.values().map(|change| change.key_id)),
        Vec::from_iter(changes.values().map(|change| change.spellings.as_deref())),
    ];
    let sql = "INSERT INTO pgflush.watches AS w (group_id, topic, id, partition, rejects, marks, key_id, spellings)
         SELECT $1, $2, id, partition, rejects, marks, key_id,
             CASE WHEN key_id IS NOT NULL THEN ARRAY(SELECT json_array_elements_text(spellings::json)) END
         FROM unnest($3, $4, $5, $6, $7, $8) AS s (id, partition, rejects, marks, key_id, spellings)
         ON CONFLICT (id) DO UPDATE SET marks = excluded.marks, rejects = w.rejects + excluded.rejects";
    transaction.execute(sql, arguments).await.map(drop)
}

/// Lets go of one hold for each id. A watch goes with its last unsettled reject.
pub async fn release(transaction: &mut Transaction, ids: &[Digest]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let sql = "WITH released AS (SELECT id, count(*) AS holds FROM unnest((SELECT $1)) id GROUP BY id),
         gone AS (DELETE FROM pgflush.watches w USING released r WHERE w.id = r.id AND rejects <= holds)
         UPDATE pgflush.watches w SET rejects = rejects - holds FROM released r WHERE w.id = r.id AND rejects > holds";
    transaction.execute(sql, args![ids]).await.map(drop)
}

pub fn pack(held: &[(Digest, Digest)]) -> Vec<u8> {
    held.iter().flat_map(|(spelled, id)| spelled.iter().chain(id)).copied().collect()
}

pub fn unpack(packed: &[u8]) -> Held {
    packed.as_chunks::<16>().0.as_chunks::<2>().0.iter().map(|[spelled, id]| (*spelled, *id)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Route;
    use crate::decode::tests::{INT, plan};

    #[test]
    fn stored_digests_do_not_change() {
        let plan = plan(1, &[("id", INT)], Route::new("t", None));
        let digest = Digester::new("g", &plan.targets[0]).of(Partition(1), b"key");
        assert_eq!(hex::encode(digest), "ab5e820e3fa267f9237cd983b5ea8c54");
    }
}
