//! Write-through: wait for the flush, and learn from Postgres what became of each write.

use std::sync::Arc;

use axum::http::StatusCode;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::batch::MOST_ITEMS;
use super::reply::{Refusal, Token};
use super::resource::Resource;
use super::shape::Key;
use super::write::Outcome;
use super::{DATABASE_TIMEOUT, cache};
use crate::store::lookup::{self, Fate};
use crate::telemetry::events;

/// A write that has been flushed. Dropping it says that its verdict cannot be had.
pub struct Question {
    key: Key,
    token: Token,
    /// On the database's clock.
    sent_at: i64,
    may_read: bool,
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
    may_read: bool,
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
            resource.questions.send(Question { key: key.clone(), token, sent_at, may_read, answer }).await.ok();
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
        let refusal = match fate {
            Fate::Applied => {
                applied.extend(shape.renew(&question.key).ok().map(|key| Question { key, ..question }));
                continue;
            }
            Fate::Unknown => continue,
            Fate::Stale => {
                Refusal::new(StatusCode::CONFLICT, "the row has a later version, or was deleted at this one")
            }
            Fate::Rejected(fault) => {
                // Postgres's detail quotes the whole row.
                let detail = if question.may_read { fault.text() } else { fault.message };
                Refusal { status: StatusCode::UNPROCESSABLE_ENTITY, detail, sqlstate: fault.sqlstate }
            }
        };
        question.answer.send(Outcome::Refused(refusal)).ok();
    }
    let rows = cache::read(resource, &Vec::from_iter(applied.iter().map(|question| &question.key))).await.ok()?;
    for (Question { token, answer, .. }, stored) in applied.into_iter().zip(rows) {
        // A database that has failed over may have lost the write again, for now.
        if stored.next > token.offset {
            answer.send(Outcome::Stored(token, stored.shown.clone())).ok();
        }
    }
    Some(())
}
