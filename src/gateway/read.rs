//! `GET`: the stored row, with this gateway's unflushed writes laid over it.

use std::borrow::Cow;
use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};

use super::cache::{self, Hit, Stored};
use super::reply::{self, Refusal, Response, Token};
use super::resource::Resource;
use super::shape::{Key, Shown};
use super::unflushed::{Memo, Writes};
use crate::model::Cells;
use crate::store::lookup::Found;
use crate::telemetry;
use crate::telemetry::gateway::Tier;
use crate::window::preview;

/// Fewer writes are applied again as fast as they are remembered.
const WORTH_REMEMBERING: usize = 32;

/// What a read has waited for, so that its token's write and all before it can be seen here.
#[derive(Clone, Copy)]
enum Awaited {
    Nothing,
    Flush(Token),
    /// The wait ran out, and only the write itself can be seen.
    InVain,
}

pub async fn get(resource: &Arc<Resource>, key: &[Cow<'_, str>], headers: &HeaderMap) -> Result<Response, Refusal> {
    let (mut key, mut awaited) = (resource.shape().key(key)?, Awaited::Nothing);
    if let Some(token) = headers.get(reply::TOKEN) {
        awaited = catch_up(resource, token, &key).await?;
        key = resource.shape().renew(&key)?;
    }
    // The writes first: any that is gone from them by now is in the row that the cache gives next.
    let writes = resource.unflushed.of(&key.id).unwrap_or_default();
    let hit = match stored(resource, &key, awaited).await {
        Ok(hit) => hit,
        Err(refusal) => without_postgres(resource, &key, &writes).ok_or(refusal)?,
    };
    let (shown, unflushed) = lay_over(resource, &key, &hit.stored, &writes)?;
    telemetry::gateway::read(resource.name, hit.tier);

    let mut response = match &shown {
        Some(shown) if is_known(headers, &shown.etag) => reply::empty(StatusCode::NOT_MODIFIED),
        Some(shown) => reply::respond(StatusCode::OK, shown.body.clone()),
        None => Refusal::new(StatusCode::NOT_FOUND, "there is no such row").response(),
    };
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
    headers.insert(reply::TIER, HeaderValue::from_static(hit.tier.name()));
    headers.extend(shown.map(|shown| (header::ETAG, shown.etag)));
    let is_stale = hit.is_stale || matches!(awaited, Awaited::InVain);
    headers.extend(is_stale.then_some((reply::STALE, HeaderValue::from_static("true"))));
    headers.extend((unflushed > 0).then(|| (reply::UNFLUSHED, unflushed.into())));
    Ok(response)
}

async fn catch_up(resource: &Resource, token: &HeaderValue, key: &Key) -> Result<Awaited, Refusal> {
    let unknown =
        || Refusal::new(StatusCode::CONFLICT, "Pgflush-Token names no write to this resource; send one, as it came");
    let token = token.to_str().ok().and_then(Token::parse).ok_or_else(unknown)?;
    let (is_ours, has_all_before) = if key.has_other_ids() { (false, false) } else { resource.unflushed.has(token) };
    if has_all_before {
        return Ok(Awaited::Nothing);
    }
    tokio::select! {
        biased;
        () = resource.feed.until_flushed(token) => Ok(Awaited::Flush(token)),
        () = resource.log.until_disproved(token), if !is_ours => Err(unknown()),
        () = tokio::time::sleep(resource.context.config.wait) => {
            is_ours.then_some(Awaited::InVain).ok_or_else(not_flushed)
        }
    }
}

/// After a failover, Postgres may lack a flush that the feed has seen. So the row's own offset has the last word.
async fn stored(resource: &Arc<Resource>, key: &Key, awaited: Awaited) -> Result<Hit, Refusal> {
    let lacks = |stored: &Stored| match awaited {
        Awaited::Flush(token) => token.partition == stored.partition && stored.next <= token.offset,
        _ => false,
    };
    let hit = cache::get(resource, key).await?;
    if !lacks(&hit.stored) {
        return Ok(hit);
    }
    let stored = Box::pin(cache::read(resource, &[key])).await?.remove(0);
    if lacks(&stored) { Err(not_flushed()) } else { Ok(Hit { stored, tier: Tier::Postgres, is_stale: false }) }
}

fn not_flushed() -> Refusal {
    Refusal::unavailable("the token's write has not been flushed yet")
}

/// After a delete or a whole row, the stored row is of no account.
fn without_postgres(resource: &Resource, key: &Key, writes: &Writes) -> Option<Hit> {
    let fresh = writes.all.iter().rev().find(|write| write.starts_afresh)?;
    let is_it =
        |base: &Arc<Stored>| base.row.is_none() && base.next == fresh.offset && Arc::ptr_eq(&base.shape, &key.shape);
    let nothing = || Stored::new(&resource.context, key, 0, fresh.partition, Found { row: None, next: fresh.offset });
    let stored = writes.memo.as_ref().map(|memo| memo.base.clone()).filter(is_it).unwrap_or_else(nothing);
    Some(Hit { stored, tier: Tier::Memory, is_stale: true })
}

/// Applies just the writes that the row lacks, as its offset tells, so no delta counts twice. Gives how many they are.
fn lay_over(
    resource: &Resource,
    key: &Key,
    base: &Arc<Stored>,
    writes: &Writes,
) -> Result<(Option<Shown>, usize), Refusal> {
    let (Writes { all, memo }, shape) = (writes, &base.shape);
    if [all.front(), all.back()].into_iter().flatten().any(|write| write.partition != base.partition) {
        return Err(Refusal::unavailable(
            "the row has moved to another partition, and its last writes are not flushed yet",
        ));
    }
    let first = all.partition_point(|write| write.offset < base.next);
    let Some(last) = all.back().filter(|_| first < all.len()) else { return Ok((base.shown.clone(), 0)) };
    let still_holds = |memo: &&Arc<Memo>| {
        Arc::ptr_eq(&memo.base, base) && all.get(memo.applied - 1).is_some_and(|write| Arc::ptr_eq(write, &memo.last))
    };
    let memo = memo.as_ref().filter(still_holds);
    let (from, mut row): (_, Option<Cells>) =
        memo.map_or_else(|| (first, base.row.clone()), |memo| (memo.applied, memo.row.clone()));
    shape.with_decoder(|decoder| {
        for write in all.range(from..) {
            // One that the table no longer reads will be a dead letter.
            if let Ok(mutations) = decoder.decode(&write.record()) {
                preview::apply(shape.target(), &shape.defaults, &mut row, &mutations[shape.route]);
            }
        }
    });
    let shown = shape.show(row.as_ref());
    if all.len() - from >= WORTH_REMEMBERING {
        resource.unflushed.remember(&key.id, Memo { base: base.clone(), applied: all.len(), last: last.clone(), row });
    }
    Ok((shown, all.len() - first))
}

fn is_known(headers: &HeaderMap, etag: &HeaderValue) -> bool {
    let lists = headers.get_all(header::IF_NONE_MATCH).into_iter().filter_map(|list| list.to_str().ok());
    lists
        .flat_map(|list| list.split(','))
        .map(|tag| tag.trim().trim_start_matches("W/"))
        .any(|tag| tag == "*" || etag == tag)
}
