//! `PATCH`, `PUT` and `DELETE`: check, send, and for write-through wait for the verdict.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::http::{StatusCode, header};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::cache;
use super::reply::{self, Refusal, Response, Token};
use super::resource::Resource;
use super::shape::{Key, Shape, Shown};
use super::unflushed::{self, Write};
use crate::config::Mode;
use crate::decode::Decoder;
use crate::kafka::Outgoing;
use crate::model::{Headers, MODE_HEADER, Mutation, Op, Partition, Record, Run, URGENT_HEADER};
use crate::store::lookup;
use crate::window::preview;

const CATALOG_PATIENCE: Duration = Duration::from_millis(500);
const ROOM_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verb {
    #[serde(alias = "PATCH")]
    Patch,
    #[serde(alias = "PUT")]
    Put,
    #[serde(alias = "DELETE")]
    Delete,
}

pub struct Change<'a> {
    pub verb: Verb,
    pub key: Vec<Cow<'a, str>>,
    pub value: &'a [u8],
}

#[derive(Clone, Copy)]
pub struct How {
    pub waits: bool,
    /// Otherwise the answer holds nothing of the stored row.
    pub may_read: bool,
}

/// A change that the workers will be able to read.
struct Checked<'a> {
    key: Key,
    record_key: Vec<u8>,
    partition: Partition,
    value: Option<&'a [u8]>,
    headers: Vec<u8>,
    /// Kept where its version will be compared with the stored one.
    mutation: Option<Mutation>,
}

pub enum Outcome {
    /// Kafka has it.
    Accepted(Token),
    /// Postgres has it. Without a row, there is none to show.
    Stored(Token, Option<Shown>),
    Refused(Refusal),
}

pub async fn one(resource: &Arc<Resource>, change: Change<'_>, how: How) -> Result<Response, Refusal> {
    let (token, mut response) = match all(resource, &[Ok(change)], how).await?.remove(0) {
        Outcome::Refused(refusal) => return Err(refusal),
        Outcome::Accepted(token) => (token, reply::respond(StatusCode::ACCEPTED, format!(r#"{{"token":"{token}"}}"#))),
        Outcome::Stored(token, Some(Shown { body, etag })) if how.may_read => {
            let mut response = reply::respond(StatusCode::OK, body);
            response.headers_mut().insert(header::ETAG, etag);
            (token, response)
        }
        Outcome::Stored(token, _) => (token, reply::respond(StatusCode::OK, "null")),
    };
    response.headers_mut().insert(reply::TOKEN, token.header());
    Ok(response)
}

/// One outcome for each change. They reach the log in their order.
pub async fn all(
    resource: &Arc<Resource>,
    changes: &[Result<Change<'_>, Refusal>],
    how: How,
) -> Result<Vec<Outcome>, Refusal> {
    let check_all = |shape: Arc<Shape>| {
        let mut decoder = shape.decoder();
        Vec::from_iter(
            changes.iter().map(|change| check(&shape, &mut decoder, change.as_ref().map_err(Refusal::clone)?, how)),
        )
    };
    let mut checked = check_all(resource.shape());
    // A column may have been added a moment ago.
    if checked.iter().any(Result::is_err) && !resource.feed.is_behind() {
        timeout(CATALOG_PATIENCE, resource.look_at_catalog()).await.ok();
        checked = check_all(resource.shape());
    }
    let mut room = admit(resource, &checked).await?;
    let deliveries = Vec::from_iter(checked.iter().map(|checked| {
        let Checked { record_key, partition, value, headers, .. } = checked.as_ref().map_err(Refusal::clone)?;
        let (topic, partition, key) = (&*resource.topic, Some(*partition), Some(&record_key[..]));
        Ok::<_, Refusal>(resource.log.send(Outgoing {
            topic,
            partition,
            key,
            value: *value,
            headers: Headers(headers),
        }))
    }));
    let mut outcomes = Vec::with_capacity(changes.len());
    for (checked, delivery) in checked.iter().zip(deliveries) {
        let delivered = async { delivery?.await }.await;
        if let (Ok(checked), Ok(token)) = (checked, &delivered) {
            let run = Run::of(&Record { offset: token.offset, ..checked.record() }, Instant::now());
            let _room = room.split(checked.size().min(room.num_permits())).expect("it has that many");
            resource.unflushed.add(Write { key: checked.key.id.clone(), run, _room });
        }
        outcomes.push(delivered.map_or_else(Outcome::Refused, Outcome::Accepted));
    }
    if how.waits {
        confirm(resource, &checked, &mut outcomes, how).await;
    }
    Ok(outcomes)
}

fn check<'a>(shape: &Arc<Shape>, decoder: &mut Decoder, change: &Change<'a>, how: How) -> Result<Checked<'a>, Refusal> {
    let (key, target, mut headers) = (shape.key(&change.key)?, shape.target(), Vec::new());
    match (change.verb, target.route.mode) {
        (Verb::Patch | Verb::Put, _) if change.value.is_empty() => {
            return Err(Refusal::bad("the value is missing; send JSON"));
        }
        (Verb::Patch, Mode::Replace) => Headers::pack(&mut headers, MODE_HEADER.as_bytes(), Some(b"merge")),
        (Verb::Put, Mode::Merge) => Headers::pack(&mut headers, MODE_HEADER.as_bytes(), Some(b"replace")),
        _ => {}
    }
    if how.waits {
        Headers::pack(&mut headers, URGENT_HEADER.as_bytes(), Some(b"1"));
    }
    let ((record_key, partition), value) = (key.placed(), Some(change.value).filter(|_| change.verb != Verb::Delete));
    let mut checked = Checked { key, record_key, partition, value, headers, mutation: None };
    let mutation = &decoder.decode(&checked.record())?[shape.route];
    if shape.id_of(mutation) != checked.key.id {
        return Err(Refusal::bad("the value names another row than the key does"));
    }
    let is_versioned = target.version.is_some() && matches!(mutation.op, Op::Merge | Op::Replace);
    checked.mutation = (how.waits && is_versioned).then(|| mutation.clone());
    Ok(checked)
}

impl Checked<'_> {
    fn record(&self) -> Record<'_> {
        let timestamp = SystemTime::UNIX_EPOCH.elapsed().ok().map(|since| since.as_millis() as i64);
        let (partition, key, headers) = (self.partition, Some(&self.record_key[..]), Headers(&self.headers));
        Record { partition, timestamp, key, value: self.value, headers, ..Record::default() }
    }

    fn size(&self) -> usize {
        unflushed::OVERHEAD + 2 * self.key.id.len() + self.record_key.len() + self.value.map_or(0, <[u8]>::len)
    }
}

/// Backpressure. All the writes get their room before any is sent, so an acknowledged one is never dropped for want of it.
async fn admit(resource: &Resource, checked: &[Result<Checked<'_>, Refusal>]) -> Result<OwnedSemaphorePermit, Refusal> {
    let (config, room, began) = (&resource.context.config, &resource.context.room, Instant::now());
    let bytes = checked.iter().flatten().map(Checked::size).sum::<usize>();
    let Some(bytes) = u32::try_from(bytes).ok().filter(|_| bytes <= config.max_unflushed) else {
        return Err(Refusal::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "this would not fit in gateway.max_unflushed even alone",
        ));
    };
    let full =
        || Refusal::unavailable("gateway.max_unflushed is full of writes that wait for a worker; nothing was written");
    loop {
        let left = config.wait_for_room.saturating_sub(began.elapsed());
        match resource.log.obstacle(checked.iter().flatten().map(|checked| checked.partition)).filter(|_| bytes > 0) {
            Some(refusal) if left.is_zero() => return Err(refusal),
            Some(_) => tokio::time::sleep(left.min(ROOM_EVERY)).await,
            None if left.is_zero() => return room.clone().try_acquire_many_owned(bytes).map_err(|_| full()),
            None => {
                return timeout(left, room.clone().acquire_many_owned(bytes))
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .ok_or_else(full);
            }
        }
    }
}

/// Gives each accepted write its verdict. One whose verdict cannot be had in time stays accepted.
async fn confirm(
    resource: &Arc<Resource>,
    checked: &[Result<Checked<'_>, Refusal>],
    outcomes: &mut [Outcome],
    how: How,
) {
    let mut sent =
        Vec::from_iter(checked.iter().zip(outcomes).filter_map(|(checked, outcome)| match (checked, &outcome) {
            (Ok(checked), Outcome::Accepted(token)) => Some((checked, *token, outcome)),
            _ => None,
        }));
    let flushed = async {
        for (_, token, _) in &sent {
            resource.feed.until_flushed(*token).await;
        }
    };
    timeout(resource.context.config.wait, flushed).await.ok();
    sent.retain(|(_, token, _)| resource.feed.flushed().has(*token));
    let places = Vec::from_iter(sent.iter().map(|(_, token, _)| (token.partition, token.offset)));
    let asked = timeout(super::DATABASE_TIMEOUT, lookup::faults(&resource.context.database, resource.scope(), &places));
    let Some(Ok(Ok(faults))) = (if sent.is_empty() { None } else { Some(asked.await) }) else { return };
    sent.retain_mut(|(_, token, outcome)| {
        let Some(fault) = faults.get(&(token.partition, token.offset)) else { return true };
        // The detail quotes the whole row.
        let detail = if how.may_read { fault.text() } else { fault.message.clone() };
        **outcome = Outcome::Refused(Refusal {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            detail,
            sqlstate: fault.sqlstate.clone(),
        });
        false
    });
    let Ok(rows) = cache::read(resource, &Vec::from_iter(sent.iter().map(|(checked, ..)| &checked.key))).await else {
        return;
    };
    for ((checked, token, outcome), stored) in sent.into_iter().zip(rows) {
        let lost = |(mutation, cells)| preview::lost(checked.key.shape.target(), cells, mutation);
        *outcome = match checked.mutation.as_ref().zip(stored.row.as_ref()).is_some_and(lost) {
            true => Outcome::Refused(Refusal::new(
                StatusCode::CONFLICT,
                "the row has a later version, or was deleted at this one",
            )),
            // A database that has failed over may have lost it again, for now.
            false if stored.next <= token.offset => continue,
            false => Outcome::Stored(token, stored.shown.clone()),
        };
    }
}
