//! The fetch thread: hands each partition's runs to its sink, and holds back those whose sink is full.

use std::collections::BTreeMap;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::ffi::Queue;
use super::reader::{Prefetch, Read, Reader};
use crate::config::{Kafka, Topic};
use crate::model::{Offset, Partition, Run};
use crate::problem::Result;
use crate::telemetry::Heartbeat;

/// How long one full sink may hold up the others. Suspending it throws away what was prefetched,
/// so that is only for a lasting stall.
const PATIENCE: Duration = Duration::from_millis(500);
const AFTER_ERROR: Duration = Duration::from_secs(1);
const RENEW_AT_MOST_EVERY: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(100);

pub trait Sink: Send + Sync {
    /// Whether there is room now, or within `wait`.
    fn has_room(&self, wait: Duration) -> bool;
    fn take(&self, run: Run);
    /// The offset is not in the partition's log, and the partition is no longer read.
    fn out_of_range(&self, partition: Partition, offset: Offset);
}

/// The thread ends when the last of these is dropped.
#[derive(Clone)]
pub struct Fetcher {
    commands: Sender<Command>,
    /// The current reader's.
    queue: Arc<Mutex<Arc<Queue>>>,
}

enum Command {
    Start((Topic, Partition), Arc<dyn Sink>, Offset),
    Stop((Topic, Partition), Arc<dyn Sink>),
    Renew,
}

impl Fetcher {
    pub fn spawn(kafka: &Kafka, prefetch: Prefetch, heartbeat: Heartbeat) -> Result<Self> {
        let (reader, (commands, inbox)) = (Reader::new(kafka, prefetch)?, mpsc::channel());
        let queue = Arc::new(Mutex::new(reader.queue.clone()));
        let mut thread = Thread {
            reader,
            feeds: BTreeMap::new(),
            kafka: kafka.clone(),
            prefetch,
            queue: queue.clone(),
            renewed: None,
        };
        let run = move || thread.run(&inbox, &heartbeat).expect("assigning fails only when the client is broken");
        std::thread::Builder::new().name("fetch".into()).spawn(run).expect("the system has a thread to spare");
        Ok(Self { commands, queue })
    }

    /// Starts the partition, or starts it again, at `from`.
    pub fn start(&self, topic: &Topic, partition: Partition, from: Offset, sink: Arc<dyn Sink>) {
        self.send(Command::Start((topic.clone(), partition), sink, from));
    }

    /// Stops the partition, unless it has gone to another sink since.
    pub fn stop(&self, topic: &Topic, partition: Partition, sink: Arc<dyn Sink>) {
        self.send(Command::Stop((topic.clone(), partition), sink));
    }

    /// Replaces the Kafka client, for when it has records to fetch and fetches none.
    pub fn renew(&self) {
        self.send(Command::Renew);
    }

    fn send(&self, command: Command) {
        self.commands.send(command).expect("the thread outlives its handles");
        self.queue.lock().expect("a panic ends the process").wake();
    }
}

struct Thread {
    reader: Reader,
    feeds: BTreeMap<(Topic, Partition), Feed>,
    kafka: Kafka,
    prefetch: Prefetch,
    queue: Arc<Mutex<Arc<Queue>>>,
    renewed: Option<Instant>,
}

struct Feed {
    sink: Arc<dyn Sink>,
    /// Where the sink's last run ended.
    position: Offset,
    /// Set while it is suspended: the earliest time to start again.
    resume: Option<Instant>,
}

impl Thread {
    fn run(&mut self, commands: &Receiver<Command>, heartbeat: &Heartbeat) -> Result<()> {
        let mut tick = Instant::now();
        loop {
            match commands.try_recv() {
                Ok(command) => self.obey(command)?,
                Err(TryRecvError::Disconnected) => return Ok(()),
                Err(TryRecvError::Empty) => {
                    for (topic, partition, read) in self.reader.read(TICK)? {
                        self.deliver((topic, partition), read)?;
                    }
                }
            }
            if tick.elapsed() >= TICK / 2 {
                tick = Instant::now();
                heartbeat.beat();
                self.resume(tick)?;
            }
        }
    }

    fn obey(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Start(place, sink, position) => {
                self.reader.start(&place.0, place.1, position)?;
                self.feeds.insert(place, Feed { sink, position, resume: None });
            }
            Command::Stop(place, sink) if self.feeds.get(&place).is_some_and(|feed| Arc::ptr_eq(&feed.sink, &sink)) => {
                self.reader.stop(&place.0, place.1)?;
                self.feeds.remove(&place);
            }
            // Every lane asks at about the same time.
            Command::Renew if self.renewed.is_none_or(|at| at.elapsed() > RENEW_AT_MOST_EVERY) => {
                let old = std::mem::replace(&mut self.reader, Reader::new(&self.kafka, self.prefetch)?);
                *self.queue.lock().expect("a panic ends the process") = self.reader.queue.clone();
                // Closing it may block.
                std::thread::spawn(|| drop(old));
                self.renewed = Some(Instant::now());
                self.feeds.values_mut().for_each(|feed| feed.resume = self.renewed);
            }
            Command::Stop(..) | Command::Renew => {}
        }
        Ok(())
    }

    fn deliver(&mut self, place: (Topic, Partition), read: Read) -> Result<()> {
        let Some(feed) = self.feeds.get_mut(&place).filter(|feed| feed.resume.is_none()) else { return Ok(()) };
        match read {
            Read::Run(run) if feed.sink.has_room(PATIENCE) => {
                feed.position = run.to;
                feed.sink.take(run);
            }
            Read::Run(_) => {
                let full = feed.sink.clone();
                for ((topic, partition), feed) in
                    self.feeds.iter_mut().filter(|(_, feed)| Arc::ptr_eq(&feed.sink, &full))
                {
                    self.reader.stop(topic, *partition)?;
                    feed.resume = Some(Instant::now());
                }
            }
            Read::Failed => feed.resume = Some(Instant::now() + AFTER_ERROR),
            Read::OutOfRange(offset) => {
                feed.sink.out_of_range(place.1, offset);
                self.feeds.remove(&place);
            }
        }
        Ok(())
    }

    fn resume(&mut self, now: Instant) -> Result<()> {
        for ((topic, partition), feed) in &mut self.feeds {
            if feed.resume.take_if(|at| *at <= now && feed.sink.has_room(Duration::ZERO)).is_some() {
                self.reader.start(topic, *partition, feed.position)?;
            }
        }
        Ok(())
    }
}
