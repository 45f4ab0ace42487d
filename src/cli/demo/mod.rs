mod traffic;

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::output::{self, count, print};
use crate::config::Source;
use crate::kafka::ffi::MockControl;
use crate::kafka::{Outgoing, Producer};
use crate::problem::{Problem, Result};
use crate::sandbox::{Broker, Postgres, Process, Sql};
use crate::telemetry::{Progress, thousands};
use traffic::{Model, Traffic};

const RECORDS: u64 = 300_000;
const BURST: u64 = 5000;
const BURST_EVERY: Duration = Duration::from_millis(80);
const PATIENCE: Duration = Duration::from_secs(120);

/// Try the whole system on an embedded broker and a private Postgres
#[derive(clap::Args)]
#[command(after_help = "It needs the Postgres server's binaries, and leaves nothing behind. Example:
  pgflush demo --keep-running")]
pub struct Demo {
    /// Stay up afterwards, with a gateway, and print commands to try
    #[arg(long)]
    keep_running: bool,
}

/// Dropping it stops and removes everything, in this order.
struct Stage {
    workers: Vec<Process>,
    sql: Sql,
    postgres: Postgres,
    _broker: Broker,
    binary: PathBuf,
    config: PathBuf,
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let stop = super::stop_signal();
        let interrupted = || Problem::runtime("interrupted; the demo has cleaned up");
        let shown = stop.run_until_cancelled(async {
            let mut stage = Stage::set().await?;
            stage.perform().await?;
            Result::<_>::Ok(stage)
        });
        let stage = shown.await.filter(|_| !stop.is_cancelled()).ok_or_else(interrupted)??;
        if self.keep_running {
            stage.stay(&stop).await
        } else {
            print("\nAll as expected. `pgflush demo --keep-running` stays up for you to try.")
        }
    }
}

impl Stage {
    async fn set() -> Result<Self> {
        print(
            "Starting an embedded broker (a mock of Kafka, not for production), a private Postgres and two workers.",
        )?;
        let (postgres, broker) = (Postgres::start("")?, Broker::start(1)?);
        // Both workers then join in one round.
        broker.control(&MockControl::InitialRebalanceDelay(Duration::from_secs(1)))?;
        for topic in traffic::TOPICS {
            broker.create_topic(topic, 4)?;
            broker.create_topic(&format!("{topic}.dlq"), 1)?;
        }
        let (url, brokers, routes) = (postgres.url("postgres"), broker.address(), traffic::ROUTES);
        let mut sql = Sql::connect(&url).await?;
        sql.run(traffic::TABLES).await?;
        let config = postgres.write("pgflush.toml", &format!(
            "[kafka]\nbrokers = \"{brokers}\"\ngroup = \"demo\"\nproperties = {{ \"session.timeout.ms\" = 6000, \"heartbeat.interval.ms\" = 500 }}\n\n\
             [postgres]\nurl = \"{url}\"\n\n[dead_letter]\nbackoff = \"200ms\"\n\n[metrics]\nlisten = \"127.0.0.1:0\"\n{routes}"
        ))?;
        let binary =
            std::env::current_exe().map_err(|error| Problem::runtime("cannot find this program").cause(error))?;
        let mut stage = Self { workers: Vec::new(), sql, postgres, _broker: broker, binary, config };
        stage.workers = (0..2).map(|_| Process::spawn(&mut stage.pgflush(&["run"]))).collect::<Result<_>>()?;
        for worker in &stage.workers {
            worker.logged("partitions changed").await?;
        }
        Ok(stage)
    }

    fn pgflush(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments).args(["--log-level=info", "--log-format=text", "--config"]).arg(&self.config);
        command
    }

    async fn perform(&mut self) -> Result<()> {
        print(format_args!(
            "Sending {} with skewed keys: partial profile updates, page counters, and some poison.",
            count(RECORDS, "record")
        ))?;
        let traffic = self.send().await?;
        let (records, rows, flushes) =
            (self.metric("records").await?, self.metric("rows_written").await?, self.metric("flushes").await?);
        print(format_args!("\n  {:>9} records in", thousands(records)))?;
        print(format_args!("  {:>9} rows written, in {}", thousands(rows), count(flushes, "transaction")))?;
        print(format_args!("  {:>9.1} records for each row written", records as f64 / rows as f64))?;
        self.show(&["id", "city", "plan", "score"], "profiles ORDER BY id").await?;
        self.show(&["page", "views", "slowest_ms"], "page_stats ORDER BY views DESC").await?;
        self.check(
            &traffic.flushed,
            traffic.poison,
            "Both tables are as one record at a time would leave them, and only the poison is set aside.",
        )
        .await?;

        self.type_in(&["dlq", "list"])?;
        print("\nNow mend both causes, and replay:")?;
        for statement in traffic::MEND {
            print(format_args!("  {statement};"))?;
            self.sql.run(statement).await?;
        }
        self.type_in(&["dlq", "replay"])?;
        self.check(&traffic.replayed, 0, "Every record has now counted exactly once.").await
    }

    /// Sends the traffic, and waits until the workers have dealt with all of it.
    async fn send(&mut self) -> Result<Traffic> {
        let settings = Source { config: Some(self.config.clone()), ..Source::default() }.settings()?;
        let (producer, progress, mut traffic) =
            (Producer::new(&settings.kafka, PATIENCE)?, Progress::start(), Traffic::default());
        let began = Instant::now();
        loop {
            let pause = tokio::time::sleep(BURST_EVERY);
            let deliveries = Vec::from_iter((0..BURST.min(RECORDS - traffic.sent)).map(|_| {
                let (topic, key, value) = traffic.record();
                producer.send(Outgoing {
                    topic,
                    key: Some(key.as_bytes()),
                    value: Some(value.as_bytes()),
                    ..Outgoing::default()
                })
            }));
            for delivery in deliveries {
                delivery
                    .await
                    .map_err(|error| Problem::runtime("the embedded broker did not take a record").cause(error))?;
            }
            let (flushed, rows) = (self.metric("records").await?, self.metric("rows_written").await?);
            let waiting = self.sql.number("SELECT count(*) FROM pgflush.rejects WHERE published_at IS NULL").await?;
            let [sent, shown, rows] = [traffic.sent, flushed, rows].map(thousands);
            progress.show(&format!("  sent {sent}, flushed {shown} as {rows} rows, retrying {waiting}"));
            if flushed >= RECORDS && waiting == 0 {
                return Ok(traffic);
            }
            if began.elapsed() > PATIENCE {
                let logs = self.workers.iter().map(Process::log).collect::<String>();
                return Err(logs.lines().fold(Problem::runtime("the workers did not catch up"), Problem::cause));
            }
            pause.await;
        }
    }

    /// A counter, summed over the workers.
    async fn metric(&self, name: &str) -> Result<u64> {
        let mut sum = 0.0;
        for worker in &self.workers {
            sum += worker.scrape().await?.sum(&format!("pgflush_{name}_total"), &[]);
        }
        Ok(sum as u64)
    }

    async fn show(&mut self, columns: &[&str], source: &str) -> Result<()> {
        let query = format!("SELECT {} FROM {source} LIMIT 3", columns.join(", "));
        let rows = self.sql.run(&query).await?;
        let table = output::table(columns, rows.iter().map(|row| row.split('|').map(String::from).collect()));
        print(format_args!("\n{query};\n  {}", table.replace('\n', "\n  ")))
    }

    fn type_in(&self, arguments: &[&str]) -> Result<()> {
        let failed = || Problem::runtime(format!("`pgflush {}` failed", arguments.join(" ")));
        let output = self.pgflush(arguments).output().map_err(|error| failed().cause(error))?;
        print(format_args!(
            "\n$ pgflush {}\n{}",
            arguments.join(" "),
            String::from_utf8_lossy(&output.stdout).trim_end()
        ))?;
        if output.status.success() {
            Ok(())
        } else {
            Err(failed().cause(String::from_utf8_lossy(&output.stderr).trim_end()))
        }
    }

    async fn check(&mut self, model: &Model, letters: u64, verdict: &str) -> Result<()> {
        let open = self.sql.number("SELECT count(*) FROM pgflush.rejects WHERE state = 'open'").await?;
        if self.sql.run(traffic::CONTENTS).await? != model.rows() {
            return Err(Problem::runtime("the tables differ from what was sent"));
        }
        if open != letters {
            return Err(Problem::runtime(format!("there are {open} open dead letters, not {letters}")));
        }
        print(format_args!("\nChecked: {verdict}"))
    }

    async fn stay(self, stop: &CancellationToken) -> Result<()> {
        let quoted = |path: &std::path::Path| format!("'{}'", path.display().to_string().replace('\'', r"'\''"));
        let (pgflush, psql) = (quoted(&self.binary), quoted(&self.postgres.binary("psql")));
        let (config, socket, port) = (self.config.display(), self.postgres.directory.display(), self.postgres.port);
        let gateway = Process::spawn(&mut self.pgflush(&["serve", "--listen=127.0.0.1:0"]))?;
        let (metrics, api) = (self.workers[0].address().await?, gateway.serving().await?);
        print(format_args!(
            r#"
Still running; Ctrl-C stops it and cleans up. In another terminal, try:

  export PGFLUSH_CONFIG={config}
  echo '{{"id": 9001, "city": "Accra"}}' | {pgflush} send --topic profiles
  {psql} -h {socket} -p {port} -U postgres -c 'SELECT * FROM profiles WHERE id = 9001'
  curl -s http://{metrics}/metrics | grep ^pgflush_records

A gateway is running too. Write behind, read it back at once, and write through:

  curl -X PATCH http://{api}/v1/profiles/9002 -d '{{"city": "Hanoi"}}'
  curl -i http://{api}/v1/profiles/9002
  curl -X PATCH 'http://{api}/v1/page_stats/home?wait=true' -d '{{"views": 1}}'"#
        ))?;
        stop.cancelled().await;
        Ok(())
    }
}
