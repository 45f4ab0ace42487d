//! The servers, and workers on them.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pgflush::config::{Secret, Settings, Source};
use pgflush::kafka::{Cluster, Producer};
use pgflush::problem::Result;
use pgflush::sandbox::{self, Broker, Postgres, Process, Sql};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub const PATIENCE: Duration = Duration::from_secs(900);

pub struct Rig {
    pub sql: Sql,
    pub url: String,
    postgres: Option<Postgres>,
    directory: tempfile::TempDir,
}

/// A topic of its own for one load. On the embedded broker, dropping it frees the records.
pub struct Topic {
    pub name: String,
    pub settings: Settings,
    pub cluster: Cluster,
    pub producer: Producer,
    broker: Option<Broker>,
}

impl Topic {
    pub fn is_embedded(&self) -> bool {
        self.broker.is_some()
    }
}

impl Rig {
    /// A private Postgres with fsync on, or a new database on the server in `$PGFLUSH_TEST_DATABASE_URL`.
    pub async fn start() -> Result<Self> {
        let (postgres, url) = match std::env::var("PGFLUSH_TEST_DATABASE_URL") {
            Ok(url) => (None, url),
            Err(_) => Postgres::start("shared_buffers = 2GB\nmax_wal_size = 8GB\n")
                .map(|own| (own.url("postgres"), own))
                .map(|(url, own)| (Some(own), url))?,
        };
        let name = format!("pgflush_bench_{:08x}", fastrand::u32(..));
        Sql::connect(&url).await?.run(&format!("CREATE DATABASE {name}")).await?;
        let url = format!("{url}{}dbname={name}", if url.contains('?') { '&' } else { '?' });
        Ok(Self {
            sql: Sql::connect(&url).await?,
            url,
            postgres,
            directory: tempfile::tempdir().expect("a temporary directory"),
        })
    }

    pub async fn topic(&self, partitions: i32) -> Result<Topic> {
        let (name, named) =
            (format!("pgflush_bench_{:08x}", fastrand::u32(..)), std::env::var("PGFLUSH_TEST_BROKERS").ok());
        let broker = named.is_none().then(|| Broker::start(3)).transpose()?;
        let brokers = named.or(broker.as_ref().map(Broker::address));
        let mut settings =
            Source { brokers, database_url: Some(self.url.clone()), topic: Some(name.clone()), ..Source::default() }
                .settings()?;
        let (cluster, mut producing) = (Cluster::new(&settings.kafka)?, settings.kafka.clone());
        producing.properties.insert("linger.ms".into(), Secret("1".into()));
        for (topic, partitions) in [(name.clone(), partitions), (format!("{name}.dlq"), 1)] {
            match &broker {
                Some(broker) => broker.create_topic(&topic, partitions)?,
                None => cluster.create_topic(&topic, Some(partitions)).await?,
            }
            sandbox::until("the topic", PATIENCE, async || cluster.partitions(&topic).await.ok()).await?;
        }
        settings.kafka.group = name.clone();
        Ok(Topic { name, settings, cluster, producer: Producer::new(&producing, PATIENCE)?, broker })
    }

    /// A worker in a new group, on an empty table. `more` is further sections for its file.
    pub async fn worker(
        &mut self,
        topic: &Topic,
        table: &str,
        route: &str,
        more: &str,
        url: Option<&str>,
    ) -> Result<Process> {
        self.sql.run(&format!("DROP SCHEMA IF EXISTS pgflush CASCADE; {table}")).await?;
        self.sql.run("CHECKPOINT").await?;
        let (brokers, url, name, group) =
            (&topic.settings.kafka.brokers, url.unwrap_or(&self.url), &topic.name, fastrand::u64(..));
        let (file, tuning) =
            (self.directory.path().join("pgflush.toml"), std::env::var("PGFLUSH_BENCH_SETTINGS").unwrap_or_default());
        let text = format!(
            "postgres.url = '{url}'\n{tuning}\n[kafka]\nbrokers = '{brokers}'\ngroup = '{name}.{group}'\n{more}\n\
             [[route]]\ntopic = '{name}'\ntable = 't'\n{route}\n"
        );
        std::fs::write(&file, text).expect("the file can be written");
        self.spawn(&["run", "--log-level=debug"])
    }

    /// With the last worker's file.
    pub fn gateway(&self) -> Result<Process> {
        self.spawn(&["serve", "--listen=127.0.0.1:0"])
    }

    fn spawn(&self, arguments: &[&str]) -> Result<Process> {
        let (mut command, file) =
            (Command::new(env!("CARGO_BIN_EXE_pgflush")), self.directory.path().join("pgflush.toml"));
        Process::spawn(command.args(arguments).args(["--metrics-listen=127.0.0.1:0", "--config"]).arg(file))
    }

    /// Waits until just so many records are flushed.
    pub async fn flushed(&mut self, records: u64) -> Result<()> {
        let query = "SELECT sum(next_offset) FROM pgflush.offsets";
        let is_there = async || self.sql.number(query).await.ok().filter(|flushed| *flushed == records).map(drop);
        sandbox::until("the worker", PATIENCE, is_there).await
    }

    /// A URL that reaches the private Postgres with a delay on each request, and a count of the requests.
    pub async fn distant(&self, delay: Duration) -> (String, Arc<AtomicU64>) {
        let port = self.postgres.as_ref().expect("a delay needs the private Postgres").port;
        let (listener, trips) =
            (TcpListener::bind("127.0.0.1:0").await.expect("a free port"), Arc::new(AtomicU64::new(0)));
        let url = self
            .url
            .replace(&format!(":{port}/"), &format!(":{}/", listener.local_addr().expect("it is bound").port()));
        let counted = trips.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, port, delay, counted.clone()));
            }
        });
        (url, trips)
    }
}

/// Serves one schema for every id, and gives the section that names it.
pub async fn registry(schema: &str) -> String {
    let (listener, answer) = (
        TcpListener::bind("127.0.0.1:0").await.expect("a free port"),
        serde_json::json!({ "schema": schema }).to_string(),
    );
    let section = format!("[registry]\nurl = 'http://{}'", listener.local_addr().expect("it is bound"));
    tokio::spawn(async { axum::serve(listener, axum::Router::new().fallback(async move || answer)).await });
    section
}

/// A round trip starts when the client speaks after the server has.
async fn relay(mut client: TcpStream, port: u16, delay: Duration, trips: Arc<AtomicU64>) -> std::io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut request, mut reply, mut has_answered) = (vec![0; 1 << 18], vec![0; 1 << 18], true);
    loop {
        let (bytes, to_server) = tokio::select! {
            read = client.read(&mut request) => (&request[..read?], true),
            read = server.read(&mut reply) => (&reply[..read?], false),
        };
        if bytes.is_empty() {
            return Ok(());
        }
        if std::mem::replace(&mut has_answered, !to_server) && to_server {
            trips.fetch_add(1, Relaxed);
            tokio::time::sleep(delay).await;
        }
        if to_server { &mut server } else { &mut client }.write_all(bytes).await?;
    }
}
