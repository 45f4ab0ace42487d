//! librdkafka's settings and callbacks, for every kind of client.

use std::sync::{LazyLock, Mutex};

use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext};

use crate::config::Kafka;
use crate::problem::{Problem, Result, printable};
use crate::telemetry::logs::Throttle;

/// Properties that belong to the group's member alone: a second client with them would fence it.
const MEMBER_ONLY: &[&str] = &["group.instance.id", "group.protocol", "group.remote.assignor"];

/// `defaults` give way to the user's properties. Those that a promise rests on cannot be among these.
pub fn config(kafka: &Kafka, defaults: &[(&str, &str)]) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set_log_level(if kafka.properties.contains_key("debug") {
        RDKafkaLogLevel::Debug
    } else {
        RDKafkaLogLevel::Warning
    });
    config.set("client.id", "pgflush").set("socket.keepalive.enable", "true").set("reconnect.backoff.max.ms", "2000");
    // New partitions are found by this, and after an outage it can be all that finds the leaders again.
    config.set("topic.metadata.refresh.interval.ms", "10000").set("bootstrap.servers", &kafka.brokers);
    let own = kafka.properties.iter().filter(|(name, _)| !MEMBER_ONLY.contains(&name.as_str()));
    for (name, value) in defaults.iter().copied().chain(own.map(|(name, value)| (name.as_str(), value.0.as_str()))) {
        config.set(name, value);
    }
    config
}

/// A consumer that commits nothing by itself and never guesses an offset.
pub fn consumer_config(kafka: &Kafka, defaults: &[(&str, &str)]) -> ClientConfig {
    let mut config = config(kafka, defaults);
    config.set("group.id", &kafka.group).set("isolation.level", "read_committed").set("auto.offset.reset", "error");
    config.set("enable.auto.commit", "false").set("enable.auto.offset.store", "false");
    // For a consumer this limits only requests, and librdkafka wants it no larger than `fetch.max.bytes`.
    if let Some(fetch) = config.get("fetch.max.bytes").and_then(|bytes| bytes.parse::<usize>().ok()) {
        config.set("message.max.bytes", fetch.clamp(1000, 1 << 20).to_string());
    }
    config
}

pub fn member_config(kafka: &Kafka) -> ClientConfig {
    let mut config = consumer_config(kafka, &[]);
    for (name, value) in kafka.properties.iter().filter(|(name, _)| MEMBER_ONLY.contains(&name.as_str())) {
        config.set(name, &value.0);
    }
    // Under KIP-848 the broker assigns, and librdkafka refuses this property.
    if config.get("group.protocol") != Some("consumer") {
        config.set("partition.assignment.strategy", "cooperative-sticky");
    }
    config
}

pub fn create<C: ClientContext, T: FromClientConfigAndContext<C>>(config: &ClientConfig, context: C) -> Result<T> {
    config.create_with_context(context).map_err(refused)
}

pub fn refused(error: KafkaError) -> Problem {
    let problem = match error {
        // Not the error's own text, which has the value.
        KafkaError::ClientConfig(_, why, name, _) => {
            Problem::setup(format!("librdkafka refuses the property {name}")).cause(why)
        }
        error => Problem::setup("librdkafka refuses the Kafka settings").cause(error),
    };
    problem.fix("correct [kafka.properties]; librdkafka's CONFIGURATION.md lists them all")
}

/// Logs what librdkafka reports. It recovers from all of it by itself.
#[derive(Default)]
pub struct Reporter {
    /// Keeps the last complaint for an error message, and logs nothing.
    quiet: bool,
    last: Mutex<Option<String>>,
}

impl Reporter {
    pub fn quiet() -> Self {
        Self { quiet: true, ..Self::default() }
    }

    pub fn last(&self) -> Option<String> {
        self.last.lock().expect("a panic ends the process").clone()
    }

    pub fn report(&self, message: &str) {
        // All clients see the same outage.
        static THROTTLE: LazyLock<Throttle> = LazyLock::new(Throttle::default);
        let message =
            message.strip_prefix("[thrd:").and_then(|rest| rest.split_once("]: ")).map_or(message, |(_, rest)| rest);
        if !self.quiet && THROTTLE.allows() {
            tracing::warn!("Kafka: {}", printable(message));
        }
        *self.last.lock().expect("a panic ends the process") = Some(message.to_owned());
    }
}

impl ClientContext for Reporter {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // One set of properties serves producers and consumers, so each is told of some that it ignores.
        if facility == "CONFWARN" || level as i32 > RDKafkaLogLevel::Warning as i32 {
            tracing::debug!("Kafka: {}", printable(message));
        } else {
            self.report(message);
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        // The failure of each broker says more than that all are down.
        if !matches!(
            error.rdkafka_error_code(),
            Some(RDKafkaErrorCode::AllBrokersDown | RDKafkaErrorCode::PartitionEOF)
        ) {
            self.report(reason);
        }
    }
}

impl ConsumerContext for Reporter {}
