//! Reads ranges of a topic's partitions to their ends, outside any group.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Ends, Prefetch, Read, Reader};
use crate::config::{Kafka, Topic};
use crate::model::Run;
use crate::problem::{Problem, Result};

const PREFETCH: Prefetch = Prefetch { bytes: 16 << 20, brokers: 1 };
const PATIENCE: Duration = Duration::from_secs(30);

/// `None` marks the true end, so that a reader that died is not taken for one that finished.
pub struct Scan(mpsc::Receiver<Result<Option<Run>>>);

impl Scan {
    pub fn start(kafka: &Kafka, topic: Topic, from: Ends, to: Ends) -> Result<Self> {
        let (reader, (runs, inbox)) = (Reader::new(kafka, PREFETCH)?, mpsc::channel(2));
        std::thread::spawn(move || {
            let outcome = read(reader, &topic, &from, to, |run| runs.blocking_send(Ok(Some(run))).is_ok());
            runs.blocking_send(outcome.map(|()| None)).ok();
        });
        Ok(Self(inbox))
    }

    pub async fn next(&mut self) -> Result<Option<Run>> {
        self.0.recv().await.unwrap_or_else(|| Err(Problem::runtime("the reading has stopped")))
    }
}

/// `each` says whether to go on.
fn read(mut reader: Reader, topic: &Topic, from: &Ends, mut left: Ends, each: impl Fn(Run) -> bool) -> Result<()> {
    let stuck = || Problem::runtime(format!("cannot read the topic {topic} to its end"));
    left.retain(|partition, end| from[partition] < *end);
    left.keys().try_for_each(|partition| reader.start(topic, *partition, from[partition]))?;
    let mut moved = Instant::now();
    while !left.is_empty() {
        for (_, partition, read) in reader.read(Duration::from_millis(100))? {
            let Some(end) = left.get(&partition).copied() else { continue };
            let Read::Run(mut run) = read else {
                return Err(stuck().cause("Kafka gave an error, or retention overtook the reading"));
            };
            if run.to >= end {
                run.split_off((0..run.len()).take_while(|index| run.get(*index).offset < end).count());
                left.remove(&partition);
                reader.stop(topic, partition)?;
            }
            if !each(run) {
                return Ok(());
            }
            moved = Instant::now();
        }
        if moved.elapsed() > PATIENCE {
            return Err(stuck().cause(format!("nothing came for {} seconds", PATIENCE.as_secs())));
        }
    }
    Ok(())
}
