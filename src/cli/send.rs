use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::path::PathBuf;
use std::time::Duration;

use super::output;
use crate::config::{Settings, Source, Topic, text};
use crate::decode::{self, EncodedKey, MAX_RECORD_BYTES};
use crate::kafka::{Cluster, Outgoing, Producer, partition_for};
use crate::model::{Headers, Plan};
use crate::problem::{Problem, Result};
use crate::store::{self, Database};
use crate::telemetry::Progress;

const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);
const MOST_IN_FLIGHT: usize = 20_000;
const MOST_BYTES_IN_FLIGHT: usize = 32 << 20;

/// Send JSON Lines to a route's topic, each keyed by its row key
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  pgflush send --topic profiles profiles.jsonl
  echo '{"id": 7}' | pgflush send --topic profiles --delete"#)]
pub struct Send {
    /// One JSON object on each line, with the row's key columns among its fields [default: standard input]
    file: Option<PathBuf>,
    /// Send a tombstone for each line's row
    #[arg(long)]
    delete: bool,
    /// Add a header to each record, such as pgflush.mode=replace
    #[arg(long = "header", value_name = "NAME=VALUE", value_parser = header)]
    headers: Vec<(String, String)>,
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

impl Send {
    pub async fn run(self, source: &Source) -> Result<()> {
        let settings = source.settings()?;
        let topic = only_topic(&settings)?;
        let input: Box<dyn Read> = match self.file.as_ref().filter(|path| path.as_os_str() != "-") {
            None => Box::new(std::io::stdin()),
            Some(path) => Box::new(std::fs::File::open(path).map_err(|error| {
                Problem::setup(format!("cannot read {}", path.display()))
                    .cause(error)
                    .fix("give the path of a JSON Lines file")
            })?),
        };
        let plan = store::producers_plan(&Database::new(&settings.postgres, 1)?, &settings.routes_of(&topic)).await?;
        let partitions = Cluster::new(&settings.kafka)?.partitions(&topic).await?.len();
        let producer = Producer::new(&settings.kafka, DELIVERY_TIMEOUT)?;
        let (sent, failure) = self.send_all(input, &plan, partitions, &producer).await;
        match failure {
            None => output::print(format_args!("Sent {} to {topic}.", output::count(sent, "record"))),
            Some(problem) => Err(problem.cause(format_args!("{} had been sent", output::count(sent, "record")))),
        }
    }

    /// Stops reading at the first failure, and waits for all that is on its way, so that the count is true.
    async fn send_all(
        &self,
        input: Box<dyn Read>,
        plan: &Plan,
        partitions: usize,
        producer: &Producer,
    ) -> (u64, Option<Problem>) {
        let (mut sent, mut failure) = (0u64, None);
        let (progress, mut in_flight, mut bytes, mut headers) = (Progress::start(), VecDeque::new(), 0, Vec::new());
        self.headers
            .iter()
            .for_each(|(name, value)| Headers::pack(&mut headers, name.as_bytes(), Some(value.as_bytes())));
        let mut lines = lines(input).fuse();
        loop {
            let queued = failure.is_none().then(|| lines.next()).flatten().map(|line| {
                let (number, line) = line?;
                let encoded = self.key(plan, &line).map_err(|why| bad_line(number, why))?;
                let (key, partition) =
                    encoded.map(|encoded| (encoded.key, partition_for(&encoded.placed_by, partitions))).unzip();
                let value = (!self.delete).then_some(&line[..]);
                let record =
                    Outgoing { topic: &plan.topic, partition, key: key.as_deref(), value, headers: Headers(&headers) };
                bytes += line.len();
                in_flight.push_back((number, line.len(), producer.send(record)));
                Ok(())
            });
            let is_last = !matches!(queued, Some(Ok(())));
            failure = failure.or(queued.and_then(Result::err));
            while is_last || in_flight.len() >= MOST_IN_FLIGHT || bytes >= MOST_BYTES_IN_FLIGHT {
                let Some((number, size, delivery)) = in_flight.pop_front() else { return (sent, failure) };
                bytes -= size;
                match delivery.await {
                    Ok(_) => sent += 1,
                    Err(error) => {
                        let problem = Problem::runtime(format!("Kafka did not take line {number}")).cause(&error);
                        let larger =
                            "raise message.max.bytes in [kafka.properties], and max.message.bytes on the topic";
                        failure.get_or_insert(if error.is_too_large() { problem.fix(larger) } else { problem });
                    }
                }
                if sent.is_multiple_of(10_000) {
                    progress.show(&format!("sent {}", output::count(sent, "record")));
                }
            }
        }
    }

    fn key(&self, plan: &Plan, line: &[u8]) -> Result<Option<EncodedKey>, String> {
        let target = plan.keyed_target();
        if self.delete && target.key.is_empty() {
            return Err("the route has no key, so there is nothing to delete by".into());
        }
        Ok(decode::encode_key(target, &decode::key_in_value(target, line).map_err(|fault| fault.text())?))
    }
}

fn only_topic(settings: &Settings) -> Result<Topic> {
    match &settings.topics()[..] {
        [topic] if settings.patterns.is_empty() => Ok(topic.clone()),
        _ if !settings.patterns.is_empty() => {
            Err(Problem::setup("a route has a topic_pattern").fix("name the topic with --topic"))
        }
        topics => Err(Problem::setup("there are routes for several topics")
            .fix(format!("give --topic one of {}", topics.join(", ")))),
    }
}

fn bad_line(number: u64, why: impl std::fmt::Display) -> Problem {
    let problem = Problem::runtime(format!("cannot send line {number}")).cause(why);
    problem.fix("each line must be a JSON object that has the row's key; mend it, and send from there on")
}

/// The lines that are not blank, with their numbers.
fn lines(input: Box<dyn Read>) -> impl Iterator<Item = Result<(u64, Vec<u8>)>> {
    let mut reader = text::reader(input);
    let all = (1..).map_while(move |number| {
        let (mut line, limit) = (Vec::new(), MAX_RECORD_BYTES + 2);
        let read = reader.as_mut().map_err(|error| error.to_string());
        match read.and_then(|reader| {
            reader.take(limit as u64 + 1).read_until(b'\n', &mut line).map_err(|error| error.to_string())
        }) {
            Ok(0) => None,
            Ok(length) if length > limit => Some(Err(bad_line(number, "it is longer than the limit of 16 MiB"))),
            Ok(_) => Some(Ok((number, line.trim_ascii().to_vec()))),
            Err(error) => Some(Err(Problem::runtime("cannot read the input").cause(error))),
        }
    });
    all.filter(|line| !matches!(line, Ok((_, line)) if line.is_empty()))
}
