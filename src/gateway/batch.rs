//! The two `POST`s: many writes at once, and invalidation.

use std::borrow::Cow;
use std::sync::Arc;

use axum::http::StatusCode;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::DATABASE_TIMEOUT;
use super::reply::{self, Refusal, Response};
use super::resource::Resource;
use super::write::{self, Change, How, Outcome, Verb};
use crate::store::changes;
use crate::telemetry::events;

pub const MOST_ITEMS: usize = 1000;
/// As in Postgres.
const MOST_KEY_COLUMNS: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Item<'a> {
    op: Verb,
    #[serde(borrow)]
    key: &'a RawValue,
    #[serde(borrow, default, deserialize_with = "present")]
    value: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Invalidation<'a> {
    #[serde(borrow, default, deserialize_with = "present")]
    keys: Option<Vec<&'a RawValue>>,
    #[serde(default, deserialize_with = "present")]
    all: Option<bool>,
}

/// Keeps a null apart from a member that is absent.
fn present<'a, D: Deserializer<'a>, T: Deserialize<'a>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

fn parse<'a, T: Deserialize<'a>>(json: &'a [u8], opening: u8, form: &str) -> Result<T, Refusal> {
    let json = json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json).trim_ascii_start();
    // serde would take an array for an object.
    if json.first() != Some(&opening) {
        return Err(Refusal::bad(format!("send {form}")));
    }
    serde_json::from_slice(json).map_err(|error| Refusal::bad(format!("{error}; send {form}")))
}

fn within_limit(items: usize) -> Result<(), Refusal> {
    let too_many = || Refusal::bad(format!("send at most {MOST_ITEMS} at a time"));
    (items <= MOST_ITEMS).then_some(()).ok_or_else(too_many)
}

/// The text of each part of a key. Numbers keep every digit.
fn key_texts(key: &RawValue) -> Result<Vec<Cow<'_, str>>, Refusal> {
    let bad = || Refusal::bad("a key is a string, a number or a boolean, or an array of one for each key column");
    let parts =
        if key.get().starts_with('[') { serde_json::from_str(key.get()).map_err(|_| bad())? } else { vec![key] };
    if parts.len() > MOST_KEY_COLUMNS {
        return Err(bad());
    }
    let texts = parts.into_iter().map(RawValue::get).map(|part| match part.as_bytes()[0] {
        b'"' => serde_json::from_str::<String>(part).map(Cow::Owned).map_err(|_| bad()),
        b'[' | b'{' | b'n' => Err(bad()),
        _ => Ok(Cow::Borrowed(part)),
    });
    texts.collect()
}

fn change(item: &RawValue) -> Result<Change<'_>, Refusal> {
    let form = r#"{"op": "patch", "put" or "delete", "key": ..., "value": ...}"#;
    let Item { op, key, value } = parse(item.get().as_bytes(), b'{', form)?;
    match value.map_or("", RawValue::get) {
        value if op == Verb::Delete && !matches!(value, "" | "null") => Err(Refusal::bad("a delete takes no value")),
        value => Ok(Change { verb: op, key: key_texts(key)?, value: value.as_bytes() }),
    }
}

pub async fn write(resource: &Arc<Resource>, body: &[u8], how: How) -> Result<Response, Refusal> {
    let items: Vec<&RawValue> = parse(body, b'[', "a JSON array of mutations")?;
    within_limit(items.len())?;
    let outcomes = write::all(resource, &Vec::from_iter(items.into_iter().map(change)), how).await?;
    let result = |outcome: &Outcome| match outcome {
        Outcome::Accepted(token) => json!({ "status": 202, "token": token.to_string() }),
        Outcome::Stored(token, _) => json!({ "status": 200, "token": token.to_string() }),
        Outcome::Refused(refusal) => refusal.json(),
    };
    Ok(reply::respond(StatusCode::OK, json!({ "results": Value::from_iter(outcomes.iter().map(result)) }).to_string()))
}

pub async fn invalidate(resource: &Arc<Resource>, body: &[u8]) -> Result<Response, Refusal> {
    let (form, shape) = (r#"{"keys": [...]} or {"all": true}"#, resource.shape());
    let hashes = match parse(body, b'{', form)? {
        Invalidation { keys: None, all: Some(true) } => None,
        Invalidation { keys: Some(keys), all: None } => {
            within_limit(keys.len())?;
            Some(
                keys.into_iter()
                    .map(|key| Ok(shape.key(&key_texts(key)?)?.hash))
                    .collect::<Result<Vec<_>, Refusal>>()?,
            )
        }
        _ => return Err(Refusal::bad(format!("send {form}"))),
    };
    let logged = changes::invalidate(&resource.context.database, resource.scope(), hashes.as_deref());
    let logged = tokio::time::timeout(DATABASE_TIMEOUT, logged).await.ok();
    let now = logged
        .and_then(|logged| logged.inspect_err(|failure| events::hindered(&failure.problem, &resource.complaints)).ok());
    let now = now.ok_or_else(|| Refusal::unavailable("Postgres cannot tell the other gateways now"))?;
    // This gateway need not wait for its feed.
    resource.marks.set(hashes.as_deref(), now.max(resource.marks.clock() + 1));
    Ok(reply::empty(StatusCode::NO_CONTENT))
}
