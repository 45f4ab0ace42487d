//! Fills a lane's next window while the last one is being written.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::lane::{Lane, Stage};
use crate::model::Plan;
use crate::window::Window;

/// A closed window. The next one is not closed until the permit is dropped, so the channel holds one at most.
pub type Closed = (Window, OwnedSemaphorePermit);

pub async fn run(
    lane: Arc<Lane>,
    plan: watch::Receiver<Arc<Plan>>,
    flusher: mpsc::UnboundedSender<Closed>,
    stopping: CancellationToken,
) {
    let (idle, open) = (Arc::new(Semaphore::new(1)), || Window::new(plan.borrow().clone()));
    let (mut window, mut rest) = (open(), None);
    loop {
        let limits = lane.limits();
        let due = window.due(&limits);
        let (is_due, is_full) = (due.is_some_and(|due| due <= Instant::now()), window.is_full(&limits));
        // A window that is due goes on filling while the flusher is busy: the slower Postgres is, the more is coalesced.
        tokio::select! {
            biased;
            () = stopping.cancelled() => break,
            Ok(permit) = idle.clone().acquire_owned(), if is_due => {
                // The last window's memory is free now, so this one may no longer be full.
                if window.due(&lane.limits()).is_some_and(|due| due > Instant::now()) {
                    continue;
                }
                lane.holds(Stage::Writing, Some(&window));
                flusher.send((window.close(plan.borrow().clone()), permit)).ok();
            }
            run = async { match rest.take() { Some(run) => run, None => lane.next_run().await } }, if !is_full => {
                if window.runs.is_empty() && !Arc::ptr_eq(&window.fold.plan, &plan.borrow()) {
                    window = open();
                }
                rest = window.fill(run, &limits);
                // Folding is CPU work, and the flushers' sockets are polled by the same threads.
                tokio::task::yield_now().await;
            }
            () = tokio::time::sleep_until(due.unwrap_or_else(Instant::now).into()), if due.is_some() && !is_due => {}
        }
        lane.holds(Stage::Filling, Some(&window));
    }
    if let (false, Ok(permit)) = (window.runs.is_empty(), idle.acquire_owned().await) {
        flusher.send((window, permit)).ok();
    }
}
