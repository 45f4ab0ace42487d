//! A served table and its topic as they are now: how keys are read, and how rows are shown.

use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::HeaderValue;
use sha2::{Digest, Sha256};

use super::Context;
use super::reply::Refusal;
use crate::config::Route;
use crate::decode::{self, Decoder};
use crate::kafka::partition_for;
use crate::model::{Cells, Field, Mutation, Partition, Plan, Target};
use crate::problem::Result;
use crate::store::{self, changes, lookup};
use crate::window::preview;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub partitions: usize,
    pub topic_id: Option<String>,
}

pub struct Shape {
    pub plan: Arc<Plan>,
    /// The served route's place in the plan.
    pub route: usize,
    pub layout: Layout,
    pub defaults: Cells,
    /// For each column, the field that sets it. One that no field can set is not shown.
    pub fields: Vec<Option<String>>,
    /// Differs whenever cached rows would: it keeps them apart in Redis.
    pub id: String,
    /// At most one for each thread. A used one has its buffers, and knows how records are laid out.
    decoders: Mutex<Vec<Decoder>>,
}

#[derive(Clone)]
pub struct Key {
    pub shape: Arc<Shape>,
    pub mutation: Mutation,
    /// The same for all spellings, and among all resources for this row alone.
    pub id: Vec<u8>,
    pub hash: u32,
}

/// A row as it is sent.
#[derive(Clone)]
pub struct Shown {
    pub body: Bytes,
    pub etag: HeaderValue,
}

impl Shape {
    pub async fn read(context: &Context, routes: &[Arc<Route>], layout: Layout) -> Result<Arc<Self>> {
        let plan = store::producers_plan(&context.housekeeping, routes).await?;
        let route = plan.served().expect("the topic has a served route");
        let target = &plan.targets[route];
        let field = |column: usize| {
            let mut names = [&target.table.columns[column].name].into_iter().chain(target.route.rename.keys());
            names.find(|name| target.field(name, usize::MAX) == Field::Column(column)).cloned()
        };
        let Layout { partitions, topic_id } = &layout;
        let (group, topic_id) = (&context.settings.kafka.group, topic_id.as_deref().unwrap_or_default());
        let key = target.table.names(target.key.iter().copied());
        let parts =
            [group, &*plan.topic, topic_id, &partitions.to_string(), &target.table.name, &key, &plan.fingerprint];
        Ok(Arc::new(Self {
            defaults: lookup::defaults(&context.housekeeping, target).await?,
            fields: (0..target.width()).map(field).collect(),
            id: hex::encode(&Sha256::digest(parts.join("\0"))[..12]),
            decoders: Mutex::default(),
            plan,
            route,
            layout,
        }))
    }

    pub fn target(&self) -> &Target {
        &self.plan.targets[self.route]
    }

    pub fn with_decoder<T>(&self, work: impl FnOnce(&mut Decoder) -> T) -> T {
        let idle = || self.decoders.lock().expect("a panic ends the process");
        let mut decoder = idle().pop().unwrap_or_else(|| Decoder::new(self.plan.clone()));
        decoder.expects_columns = true;
        let result = work(&mut decoder);
        decoder.release();
        decoder.new_columns.iter_mut().for_each(Vec::clear);
        idle().push(decoder);
        result
    }

    pub fn key(self: &Arc<Self>, texts: &[impl AsRef<str>]) -> Result<Key, Refusal> {
        let target = self.target();
        if texts.len() != target.key.len() {
            let names = target.table.names(target.key.iter().copied());
            return Err(Refusal::bad(format!(
                "the key has one part for each of: {names}; in a path, a `/` within one is %2F"
            )));
        }
        let mutation = decode::key_of(target, texts)?;
        let hash = changes::key_hash(target, |column| mutation.slots[column].value, &mutation.bytes);
        Ok(Key { shape: self.clone(), id: self.id_of(&mutation), hash, mutation })
    }

    /// The same row's key, from one that an earlier shape may have made.
    pub fn renew(self: &Arc<Self>, key: &Key) -> Result<Key, Refusal> {
        if Arc::ptr_eq(self, &key.shape) {
            Ok(key.clone())
        } else {
            self.key(&key.mutation.key_texts(key.shape.target()))
        }
    }

    pub fn id_of(&self, mutation: &Mutation) -> Vec<u8> {
        let (target, mut id) = (self.target(), Vec::with_capacity(64));
        id.extend(self.plan.topic.bytes().chain([0]));
        for column in &target.key {
            let start = id.len();
            mutation.slots[*column].value.write_identity(target.kind(*column), &mutation.bytes, &mut id);
            // Whether other letters have a case depends on the database's locale.
            if target.table.columns[*column].is_caseless() {
                id[start..].make_ascii_lowercase();
            }
        }
        id
    }

    /// Rewrites the JSON that Postgres gave as the gateway writes it, so that a flush changes no `ETag`.
    pub fn normalise(&self, cells: &mut Cells) {
        for (column, cell) in cells.iter_mut().enumerate() {
            let (kind, mut bytes) = (self.target().kind(column), Vec::new());
            if let Some(value) = cell.as_deref().and_then(|json| decode::value_of(json, kind, &mut bytes)) {
                *cell = Some(decode::json_of(value, kind, &bytes).into());
            }
        }
    }

    /// `None` for a row that is missing or soft-deleted.
    pub fn show(&self, row: Option<&Cells>) -> Option<Shown> {
        let cells = row.filter(|cells| !preview::is_deleted(self.target(), cells))?;
        let member = |(field, cell): (&Option<String>, &Option<Box<str>>)| {
            Some(format!("{}:{}", serde_json::Value::from(field.as_deref()?), cell.as_deref()?))
        };
        let body = match self.target().document {
            Some(column) => cells[column].as_deref().unwrap_or("null").to_owned(),
            None => format!("{{{}}}", Vec::from_iter(self.fields.iter().zip(cells).filter_map(member)).join(",")),
        };
        let etag = format!("\"{}\"", hex::encode(&Sha256::digest(&body)[..12])).try_into().expect("hex in quotes");
        Some(Shown { body: body.into_boxed_str().into_boxed_bytes().into(), etag })
    }
}

impl Key {
    /// Whether Postgres may take it for the same key as one with another `id`.
    pub fn has_other_ids(&self) -> bool {
        let target = self.shape.target();
        target.key.iter().any(|column| target.table.columns[*column].is_caseless()) && !self.mutation.bytes.is_ascii()
    }

    /// The record key and the partition of a write to this row.
    pub fn placed(&self) -> (Vec<u8>, Partition) {
        let encoded = decode::encode_key(self.shape.target(), &self.mutation).expect("a served route has a key");
        (encoded.key, partition_for(&encoded.placed_by, self.shape.layout.partitions))
    }
}
