//! Write-through: wait for the flush, and learn from Postgres what became of each write.

use std::sync::Arc;

use axum::http::StatusCode;
use hashbrown::HashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::batch::MOST_ITEMS;
use super::reply::{Refusal, Token};
use super::resource::Resource;
use super::shape::Key;
use super::write::{How, Outcome};
use super::{DATABASE_TIMEOUT, cache};
use crate::store::lookup::{self, Fate};
use crate::telemetry::events;

/// A write that has been flushed. Dropping it says that its verdict cannot be had.
pub struct Question {
    key: Key,
    token: Token,
    /// On the database's clock.
    sent_at: i64,
    how: How,
    answer: oneshot::Sender<Outcome>,
}

pub fn queue() -> (mpsc::Sender<Question>, mpsc::Receiver<Question>) {
    mpsc::channel(MOST_ITEMS)
}

/// Gives each accepted write its verdict. One whose verdict cannot be had in time stays accepted.
pub async fn settle(
    resource: &Resource,
    writes: impl Iterator<Item = (Option<&Key>, &mut Outcome)>,
    sent_at: i64,
    how: How,
) {
    let mut sent = Vec::new();
    for (key, outcome) in writes {
        if let (Some(key), Outcome::Accepted(token)) = (key, &outcome) {
            sent.push((key, *token, outcome));
        }
    }
    let flushed = async {
        for (_, token, _) in &sent {
            resource.feed.until_flushed(*token).await;
        }
    };
    timeout(resource.context.config.wait, flushed).await.ok();
    sent.retain(|(_, token, _)| resource.feed.flushed().has(*token));
    let asked = async {
        let mut answers = Vec::new();
        for (key, token, outcome) in sent {
            let (answer, answered) = oneshot::channel();
            resource.questions.send(Question { key: key.clone(), token, sent_at, how, answer }).await.ok();
            answers.push((answered, outcome));
        }
        for (answered, outcome) in answers {
            if let Ok(verdict) = answered.await {
                *outcome = verdict;
            }
        }
    };
    timeout(DATABASE_TIMEOUT, asked).await.ok();
}

/// Writes that were flushed together are asked about together, so they cost two queries in all.
pub async fn answer(resource: Arc<Resource>, mut queue: mpsc::Receiver<Question>) {
    loop {
        let mut questions = Vec::new();
        queue.recv_many(&mut questions, MOST_ITEMS).await;
        questions.retain(|question| !question.answer.is_closed());
        answer_all(&resource, questions).await;
    }
}

async fn answer_all(resource: &Arc<Resource>, questions: Vec<Question>) -> Option<()> {
    let (shape, sent_at) = (resource.shape(), questions.iter().map(|question| question.sent_at).min()?);
    let places = Vec::from_iter(questions.iter().map(|Question { token, .. }| (token.partition, token.offset)));
    let fates = lookup::fates(&resource.context.database, resource.scope().0, shape.target(), &places, sent_at).await;
    let fates = fates.inspect_err(|failure| events::hindered(&failure.problem, &resource.complaints)).ok()?;
    let mut applied = Vec::new();
    for (question, fate) in questions.into_iter().zip(fates) {
        let outcome = match fate {
            Fate::Applied if question.how.shows_row => {
                applied.extend(shape.renew(&question.key).ok().map(|key| Question { key, ..question }));
                continue;
            }
            Fate::Applied => Outcome::Stored(question.token, None),
            Fate::Unknown => continue,
            Fate::Stale => Outcome::Refused(Refusal::new(
                StatusCode::CONFLICT,
                "the row has a later version, or was deleted at this one",
            )),
            Fate::Rejected(fault) => {
                // Postgres's detail quotes the whole row.
                let detail = if question.how.may_read { fault.text() } else { fault.message };
                Outcome::Refused(Refusal { status: StatusCode::UNPROCESSABLE_ENTITY, detail, sqlstate: fault.sqlstate })
            }
        };
        question.answer.send(outcome).ok();
    }
    let keys: HashMap<_, _> = applied.iter().map(|Question { key, .. }| (key.id.clone(), key)).collect();
    let (ids, keys): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
    let rows: HashMap<_, _> = ids.into_iter().zip(cache::read(resource, &keys).await.ok()?).collect();
    for Question { key, token, answer, .. } in applied {
        if rows[&key.id].next > token.offset {
            answer.send(Outcome::Stored(token, rows[&key.id].shown.clone())).ok();
        }
    }
    Some(())
}
