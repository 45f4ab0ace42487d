//! Write-through: wait for the flush, and learn from Postgres what became of each write.

use std::sync::Arc;

use axum::http::StatusCode;
use tokio::time::timeout;

use super::reply::Refusal;
use super::resource::Resource;
use super::shape::Key;
use super::write::Outcome;
use super::{DATABASE_TIMEOUT, cache};
use crate::store::lookup::{self, Fate};

/// Gives each accepted write its verdict. One whose verdict cannot be had in time stays accepted.
pub async fn settle(
    resource: &Arc<Resource>,
    writes: impl Iterator<Item = (Option<&Key>, &mut Outcome)>,
    sent_at: i64,
    may_read: bool,
) {
    let Resource { context, feed, .. } = &**resource;
    let mut sent = Vec::new();
    for (key, outcome) in writes {
        if let (Some(key), Outcome::Accepted(token)) = (key, &outcome) {
            sent.push((key, *token, outcome));
        }
    }
    let flushed = async {
        for (_, token, _) in &sent {
            feed.until_flushed(*token).await;
        }
    };
    timeout(context.config.wait, flushed).await.ok();
    sent.retain(|(_, token, _)| feed.flushed().has(*token));
    if sent.is_empty() {
        return;
    }

    let (shape, places) =
        (resource.shape(), Vec::from_iter(sent.iter().map(|(_, token, _)| (token.partition, token.offset))));
    let fates = lookup::fates(&context.database, resource.scope().0, shape.target(), &places, sent_at);
    let Ok(Ok(fates)) = timeout(DATABASE_TIMEOUT, fates).await else { return };
    let mut applied = Vec::new();
    for ((key, token, outcome), fate) in sent.into_iter().zip(fates) {
        *outcome = Outcome::Refused(match fate {
            Fate::Applied => {
                applied.extend(shape.renew(key).ok().map(|key| (key, token, outcome)));
                continue;
            }
            Fate::Unknown => continue,
            Fate::Stale => {
                Refusal::new(StatusCode::CONFLICT, "the row has a later version, or was deleted at this one")
            }
            Fate::Rejected(fault) => {
                // Postgres's detail quotes the whole row.
                let detail = if may_read { fault.text() } else { fault.message };
                Refusal { status: StatusCode::UNPROCESSABLE_ENTITY, detail, sqlstate: fault.sqlstate }
            }
        });
    }
    let Ok(rows) = cache::read(resource, &Vec::from_iter(applied.iter().map(|(key, ..)| key))).await else { return };
    // A database that has failed over may have lost a write again, for now.
    for ((_, token, outcome), stored) in
        applied.into_iter().zip(rows).filter(|((_, token, _), stored)| stored.next > token.offset)
    {
        *outcome = Outcome::Stored(token, stored.shown.clone());
    }
}
