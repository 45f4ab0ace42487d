//! The file, flags and environment, resolved into settings that have been checked.

pub mod connect;
mod file;
mod gateway;
mod pattern;
mod properties;
mod route;
mod section;
mod source;
pub mod text;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use gateway::{Gateway, Token};
pub use route::{Envelope, EpochUnit, KeyFormat, KeyFrom, Metadata, Mode, Reduce, Route, UnknownFields};
pub use source::Source;

pub type Topic = Arc<str>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub kafka: Kafka,
    pub postgres: Postgres,
    pub flush: Flush,
    pub dead_letter: DeadLetter,
    /// `None` asks for the default address, if it is free.
    pub metrics: Option<SocketAddr>,
    pub registry: Option<Registry>,
    /// Only commands that need it fail on it, so that a worker can share the file without the gateway's secrets.
    pub gateway: crate::problem::Result<Gateway>,
    pub routes: Vec<Arc<Route>>,
    /// Routes with `topic_pattern`, whose `table` is a template.
    pub patterns: Vec<Route>,
}

#[derive(Clone, Debug)]
pub struct Registry {
    pub url: String,
    pub credentials: Option<Credentials>,
    pub ca_file: Option<String>,
}

#[derive(Clone, Debug)]
pub enum Credentials {
    Basic { username: String, password: Secret },
    Bearer(Secret),
}

#[derive(Clone, Debug)]
pub struct Kafka {
    pub brokers: String,
    pub group: String,
    pub start: Start,
    pub properties: BTreeMap<String, Secret>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Earliest,
    Latest,
    Committed,
}

#[derive(Clone, Debug)]
pub struct Postgres {
    pub url: Secret,
    /// How many flushes may run at once.
    pub connections: usize,
    /// The longest that one statement may take.
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Flush {
    pub window: Duration,
    pub max_rows: usize,
    pub memory: usize,
    /// How long a worker that was told to stop keeps trying to flush.
    pub grace: Duration,
}

#[derive(Clone, Debug)]
pub struct DeadLetter {
    pub attempts: u32,
    pub backoff: Duration,
    pub topic: String,
    pub retention: Duration,
}

/// Text that `Debug` does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("<secret>")
    }
}

impl Settings {
    /// Each routed topic once, in the order of the file.
    pub fn topics(&self) -> Vec<Topic> {
        let mut topics: Vec<Topic> = Vec::new();
        for route in &self.routes {
            if !topics.contains(&route.topic) {
                topics.push(route.topic.clone());
            }
        }
        topics
    }

    pub fn serves(&self) -> bool {
        self.routes.iter().any(|route| route.serve.is_some())
    }

    pub fn routes_of(&self, topic: &str) -> Vec<Arc<Route>> {
        self.routes.iter().filter(|route| &*route.topic == topic).cloned().collect()
    }
}

impl DeadLetter {
    pub fn topic_for(&self, source: &str) -> String {
        self.topic.replace("{topic}", source)
    }
}

/// Kafka's own rule for a topic's name.
pub fn is_topic_name(name: &str) -> bool {
    let legal = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    (1..=249).contains(&name.len()) && name.chars().all(legal) && name != "." && name != ".."
}

const TOPIC_NAME_RULE: &str = "use up to 249 ASCII letters, digits, '.', '_' and '-'";
