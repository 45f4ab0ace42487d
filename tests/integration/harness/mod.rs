//! One user's installation for each test: a database, a topic and a configuration file.

mod backend;
mod gateway;
mod proxy;
mod registry;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

pub use backend::Servers;
pub use gateway::{Gateway, Redis};
use pgflush::config::{Settings, Source};
use pgflush::kafka::{Cluster, Mark, Outgoing, Producer, Scan};
use pgflush::model::Headers;
use pgflush::sandbox::{self, Process, Sql};
pub use proxy::{Proxy, Trouble};
pub use registry::Registry;
pub use rustix::process::Signal;

pub const PATIENCE: Duration = Duration::from_secs(90);
/// In place of a key or a value.
pub const NULL: &str = "<null>";

pub struct Site {
    pub servers: Servers,
    pub topic: String,
    /// The URL that pgflush is given.
    pub url: String,
    pub directory: tempfile::TempDir,
    /// Lines for the sections of the file.
    pub kafka: String,
    pub properties: String,
    pub postgres: String,
    pub flush: String,
    pub dead_letter: String,
    pub gateway: String,
    pub routes: String,
    pub producer: Producer,
    pub cluster: Cluster,
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

#[derive(Debug)]
pub struct Received {
    pub partition: i32,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    headers: Vec<u8>,
}

impl Site {
    /// A table `t` made by `ddl`, and a route to it with these further lines.
    pub async fn new(ddl: &str, route: &str) -> Self {
        Self::on(Servers::chosen().await, 1, ddl, route).await
    }

    pub async fn on(servers: Servers, partitions: i32, ddl: &str, route: &str) -> Self {
        let (topic, url) = (servers.name.clone(), servers.url.clone());
        let flags = Source {
            brokers: Some(servers.brokers.clone()),
            database_url: Some(url.clone()),
            topic: Some(topic.clone()),
            ..Source::default()
        };
        let mut kafka = flags.settings().unwrap().kafka;
        for (name, value) in [("message.max.bytes", "40000000"), ("compression.type", "zstd")] {
            kafka.properties.insert(name.into(), pgflush::config::Secret(value.into()));
        }
        // The mock waits out nearly a whole session at each rebalance; a real broker allows no less than six seconds.
        let session = if servers.broker.is_some() { 3000 } else { 6000 };
        let site = Self {
            kafka: String::new(),
            properties: format!(
                "session.timeout.ms = {session}\nheartbeat.interval.ms = 300\nmax.poll.interval.ms = {session}"
            ),
            postgres: String::new(),
            flush: "window = '20ms'".into(),
            dead_letter: "backoff = '50ms'".into(),
            gateway: String::new(),
            routes: format!("[[route]]\ntopic = '{topic}'\ntable = 't'\n{route}\n"),
            producer: Producer::new(&kafka, PATIENCE).unwrap(),
            cluster: Cluster::new(&kafka).unwrap(),
            directory: tempfile::tempdir().unwrap(),
            servers,
            topic,
            url,
        };
        site.create_topic(&site.topic, partitions).await;
        site.create_topic(&site.dlq(), 1).await;
        site.sql(ddl).await;
        site
    }

    pub fn dlq(&self) -> String {
        format!("{}.dlq", self.topic)
    }

    pub async fn create_topic(&self, topic: &str, partitions: i32) {
        match &self.servers.broker {
            Some(broker) => broker.create_topic(topic, partitions).unwrap(),
            None => self.cluster.create_topic(topic, Some(partitions)).await.unwrap(),
        }
        until("the topic to have leaders", async || {
            let Ok(partitions) = self.cluster.partitions(topic).await else { return false };
            self.cluster.offsets(topic, &partitions, Mark::Latest).await.is_ok()
        })
        .await;
    }

    pub fn add_route(&mut self, topic: &str, lines: &str) {
        self.routes += &format!("[[route]]\ntopic = '{topic}'\n{lines}\n");
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let (draft, path) = (self.directory.path().join("draft"), self.directory.path().join(name));
        // A process that is just starting must not read half a file.
        std::fs::write(&draft, contents).and_then(|()| std::fs::rename(&draft, &path)).unwrap();
        path
    }

    pub fn config(&self) -> String {
        let Self { topic, url, kafka, properties, postgres, flush, dead_letter, gateway, routes, .. } = self;
        format!(
            "[kafka]\nbrokers = '{}'\ngroup = '{topic}'\n{kafka}\n[kafka.properties]\n{properties}\n[postgres]\nurl = '{url}'\n{postgres}\n\
             [flush]\n{flush}\n[dead_letter]\n{dead_letter}\n[metrics]\nlisten = '127.0.0.1:0'\n\
             [gateway]\n{gateway}\n{routes}",
            self.servers.brokers
        )
    }

    pub fn settings(&self) -> Settings {
        Source { config: Some(self.write("pgflush.toml", self.config())), ..Source::default() }.settings().unwrap()
    }

    /// The binary, in a directory that has this site's `pgflush.toml`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        self.write("pgflush.toml", self.config());
        let mut command = Command::new(env!("CARGO_BIN_EXE_pgflush"));
        command.args(arguments).current_dir(self.directory.path()).stdin(Stdio::null());
        for name in ["PGFLUSH_CONFIG", "PGFLUSH_LOG_FORMAT", "PGFLUSH_LOG_LEVEL", "DATABASE_URL"] {
            command.env_remove(name);
        }
        command
    }

    pub async fn pgflush(&self, arguments: &[&str]) -> Output {
        finish(self.command(arguments)).await
    }

    /// Runs a command that must succeed, and gives its output.
    pub async fn ok(&self, arguments: &[&str]) -> String {
        let output = self.pgflush(arguments).await;
        assert_eq!(output.code, 0, "pgflush {arguments:?}: {}{}", output.stdout, output.stderr);
        output.stdout
    }

    pub async fn catch_up(&self) {
        self.ok(&["run", "--until-caught-up"]).await;
    }

    pub fn worker(&self) -> Process {
        Process::spawn(&mut self.command(&["run"])).unwrap()
    }

    pub async fn session(&self) -> Sql {
        Sql::connect(&self.servers.url).await.unwrap()
    }

    pub async fn sql(&self, script: &str) -> Vec<String> {
        self.session().await.run(script).await.unwrap()
    }

    pub async fn rows(&self) -> Vec<String> {
        self.sql("SELECT * FROM t ORDER BY 1").await
    }

    /// Waits until a query gives these rows.
    pub async fn expect(&self, query: &str, wanted: &[&str]) {
        let (mut session, mut last) = (self.session().await, Ok(Vec::new()));
        let ask = async || {
            last = session.run(query).await;
            last.as_ref().is_ok_and(|rows| rows == wanted).then_some(())
        };
        let waited = sandbox::until(query, PATIENCE, ask).await;
        assert!(waited.is_ok(), "{query} gave {last:?}, not {wanted:?}");
    }

    pub async fn send(&self, records: &[(&str, &str)]) {
        self.send_with(&[], records).await;
    }

    pub async fn send_with(&self, headers: &[(&str, &str)], records: &[(&str, &str)]) {
        let bytes = |text: &str| (text != NULL).then(|| text.as_bytes().to_vec());
        self.send_to(&self.topic, headers, records.iter().map(|(key, value)| (bytes(key), bytes(value)))).await;
    }

    /// Records whose keys count from zero.
    pub async fn send_many(&self, count: usize, value: impl Fn(usize) -> String) {
        self.send_to(&self.topic, &[], (0..count).map(|key| (Some(key.to_string().into()), Some(value(key).into()))))
            .await;
    }

    pub async fn send_to(
        &self,
        topic: &str,
        headers: &[(&str, &str)],
        records: impl IntoIterator<Item = (Option<Vec<u8>>, Option<Vec<u8>>)>,
    ) {
        let mut packed = Vec::new();
        headers.iter().for_each(|(name, value)| Headers::pack(&mut packed, name.as_bytes(), Some(value.as_bytes())));
        let send = |(key, value): (Option<Vec<u8>>, Option<Vec<u8>>)| {
            self.producer.send(Outgoing {
                topic,
                partition: None,
                key: key.as_deref(),
                value: value.as_deref(),
                headers: Headers(&packed),
            })
        };
        for delivery in records.into_iter().map(send).collect::<Vec<_>>() {
            delivery.await.unwrap();
        }
    }

    /// All that a topic holds.
    pub async fn read(&self, topic: &str) -> Vec<Received> {
        let partitions = self.cluster.partitions(topic).await.unwrap();
        let from = self.cluster.offsets(topic, &partitions, Mark::Earliest).await.unwrap();
        let (to, mut all) = (self.cluster.offsets(topic, &partitions, Mark::Latest).await.unwrap(), Vec::new());
        let mut scan = Scan::start(&self.settings().kafka, topic.into(), from, to).unwrap();
        while let Some(run) = scan.next().await.unwrap() {
            all.extend((0..run.len()).map(|index| run.get(index)).map(|record| Received {
                partition: record.partition.0,
                key: record.key.map(Vec::from),
                value: record.value.map(Vec::from),
                headers: record.headers.0.into(),
            }));
        }
        all
    }

    /// The offset, reason and attempts of each letter on the dead-letter topic.
    pub async fn dead(&self) -> Vec<(i64, String, String)> {
        let summary = |letter: &Received| {
            let [offset, reason, attempts] = ["__connect.errors.offset", "pgflush.reason", "pgflush.attempts"]
                .map(|name| letter.header(name).concat());
            (offset.parse().unwrap(), reason, attempts)
        };
        let mut letters: Vec<_> = self.read(&self.dlq()).await.iter().map(summary).collect();
        letters.sort();
        letters
    }

    /// The sum of the group's offsets in Kafka.
    pub async fn committed(&self) -> i64 {
        let cluster = Cluster::new(&self.settings().kafka).unwrap();
        let committed = cluster.committed(&self.topic, &cluster.partitions(&self.topic).await.unwrap()).await.unwrap();
        committed.values().map(|(offset, _)| offset.0).sum()
    }
}

impl Received {
    /// Every value that the header has.
    pub fn header(&self, name: &str) -> Vec<String> {
        let named = Headers(&self.headers).iter().filter(|(other, _)| *other == name.as_bytes());
        named.map(|(_, value)| String::from_utf8_lossy(value.unwrap_or_default()).into()).collect()
    }
}

/// Runs a command to its end, and kills it if it has none.
pub async fn finish(mut command: Command) -> Output {
    let child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let id = rustix::process::Pid::from_child(&child);
    let mut waiting = tokio::task::spawn_blocking(|| child.wait_with_output().unwrap());
    let output = match tokio::time::timeout(2 * PATIENCE, &mut waiting).await {
        Ok(output) => output.unwrap(),
        Err(_) => {
            rustix::process::kill_process(id, Signal::KILL).unwrap();
            waiting.await.unwrap()
        }
    };
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Output { code: output.status.code().unwrap_or(-1), stdout, stderr }
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    sandbox::until(what, PATIENCE, async || holds().await.then_some(())).await.unwrap();
}

pub async fn metric(worker: &Process, name: &str, labels: &[&str]) -> f64 {
    worker.scrape().await.unwrap().sum(&format!("pgflush_{name}"), labels)
}

/// Waits until a worker's metric passes a test.
pub async fn until_metric(worker: &Process, name: &str, labels: &[&str], holds: impl Fn(f64) -> bool) {
    let waited = sandbox::until(name, PATIENCE, async || holds(metric(worker, name, labels).await).then_some(())).await;
    assert!(waited.is_ok(), "{name} {labels:?} stayed at {}\n{}", metric(worker, name, labels).await, worker.log());
}

/// The seed in `$PGFLUSH_SEED`, or else the given one. A failing test's output shows it.
pub fn seed(default: u64) -> u64 {
    let seed = std::env::var("PGFLUSH_SEED").map_or(default, |seed| seed.parse().expect("PGFLUSH_SEED is a number"));
    println!("PGFLUSH_SEED={seed}");
    seed
}

#[track_caller]
pub fn assert_holds(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}
