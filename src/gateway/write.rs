//! `PATCH`, `PUT` and `DELETE`: check, find room, and send.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::http::{StatusCode, header};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::reply::{self, Refusal, Response, Token};
use super::resource::Resource;
use super::shape::{Key, Shape, Shown};
use super::unflushed::{self, Write};
use super::verdict;
use crate::config::Mode;
use crate::decode::{self, Decoder};
use crate::kafka::Outgoing;
use crate::model::{Headers, MODE_HEADER, Op, Partition, Record, Target, URGENT_HEADER};

const CATALOG_PATIENCE: Duration = Duration::from_millis(500);
const ROOM_EVERY: Duration = Duration::from_millis(50);
/// How much more than `max_body` a request may decode to. The eight bytes of `1e100000` are 100,001 digits.
const MOST_GROWTH: usize = 4 << 20;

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
    pub shows_row: bool,
}

/// A change that the workers will be able to read.
struct Checked<'a> {
    key: Key,
    record_key: Vec<u8>,
    partition: Partition,
    value: Option<Cow<'a, [u8]>>,
    headers: Vec<u8>,
    /// What came before it is of no account.
    starts_afresh: bool,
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
        Outcome::Stored(token, Some(Shown { body, etag })) => {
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
    let mut checked = check_all(resource, changes, how)?;
    // A column may have been added a moment ago.
    if checked.iter().any(Result::is_err) && !resource.feed.is_behind() {
        // Rare paths are boxed, or every request's future would be as large as theirs.
        timeout(CATALOG_PATIENCE, Box::pin(resource.look_at_catalog())).await.ok();
        checked = check_all(resource, changes, how)?;
    }
    let mut room = admit(resource, &checked).await?;
    let (sender, sent_at) = (resource.log.sender(changes.len()), resource.marks.clock());
    let deliveries = Vec::from_iter(checked.iter().map(|checked| {
        let Checked { record_key, partition, value, headers, .. } = checked.as_ref().map_err(Refusal::clone)?;
        let flushed = resource.feed.flushed().next.get(partition).copied();
        let (topic, partition, key) = (&*resource.topic, Some(*partition), Some(&record_key[..]));
        let record = Outgoing { topic, partition, key, value: value.as_deref(), headers: Headers(headers) };
        Ok::<_, Refusal>(sender.send(record, flushed))
    }));
    let mut outcomes = Vec::with_capacity(changes.len());
    for (checked, delivery) in checked.iter().zip(deliveries) {
        let delivered = async { delivery?.await }.await;
        if let (Ok(checked), Ok(token)) = (checked, &delivered) {
            let record = Record { offset: token.offset, ..checked.record() };
            let room = room.split(checked.size().min(room.num_permits())).expect("it has that many");
            resource.unflushed.add(Write::new(&checked.key.id, &record, checked.starts_afresh, room));
        }
        outcomes.push(delivered.map_or_else(Outcome::Refused, Outcome::Accepted));
    }
    drop(sender);
    if how.waits {
        let keys = checked.iter().map(|checked| checked.as_ref().ok().map(|checked| &checked.key));
        Box::pin(verdict::settle(resource, keys.zip(&mut outcomes), sent_at, how)).await;
    }
    Ok(outcomes)
}

fn check_all<'a>(
    resource: &Resource,
    changes: &[Result<Change<'a>, Refusal>],
    how: How,
) -> Result<Vec<Result<Checked<'a>, Refusal>>, Refusal> {
    let (shape, mut room) = (resource.shape(), resource.context.config.max_body + MOST_GROWTH);
    let too_large = || {
        let detail = "written out in full, its values pass gateway.max_body by over 4 MiB; send fewer at once";
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    };
    shape.with_decoder(|decoder| {
        let each = |change: &Result<Change<'a>, Refusal>| {
            let checked =
                change.as_ref().map_err(Refusal::clone).and_then(|change| check(&shape, decoder, change, how));
            room = room.checked_sub(decoder.release() / shape.plan.targets.len()).ok_or_else(too_large)?;
            Ok(checked)
        };
        changes.iter().map(each).collect()
    })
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
    let value = (change.verb != Verb::Delete).then(|| as_data(change.value, target)).transpose()?;
    let (record_key, partition) = key.placed();
    let mut checked = Checked { key, record_key, partition, value, headers, starts_afresh: false };
    let mutation = &decoder.decode(&checked.record())?[shape.route];
    if shape.id_of(mutation) != checked.key.id {
        return Err(Refusal::bad("the value names another row than the key does"));
    }
    checked.starts_afresh = mutation.op == Op::Delete || (mutation.op == Op::Replace && target.version.is_none());
    Ok(checked)
}

/// A body is never unwrapped. A document that looks like a Kafka Connect envelope is put in a real one.
fn as_data<'a>(body: &'a [u8], target: &Target) -> Result<Cow<'a, [u8]>, Refusal> {
    match (decode::as_envelope(body, target), target.document) {
        (None, _) => Ok(body.into()),
        (Some(text), Some(_)) => Ok(format!(r#"{{"schema":null,"payload":{text}}}"#).into_bytes().into()),
        (Some(_), None) => Err(Refusal::bad("the value is a Kafka Connect envelope; send its payload alone")),
    }
}

impl Checked<'_> {
    fn record(&self) -> Record<'_> {
        let timestamp = SystemTime::UNIX_EPOCH.elapsed().ok().map(|since| since.as_millis() as i64);
        let (partition, key, headers) = (self.partition, Some(&self.record_key[..]), Headers(&self.headers));
        Record { partition, timestamp, key, value: self.value.as_deref(), headers, ..Record::default() }
    }

    fn size(&self) -> usize {
        unflushed::OVERHEAD
            + 2 * self.key.id.len()
            + self.record_key.len()
            + self.value.as_deref().map_or(0, <[u8]>::len)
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
