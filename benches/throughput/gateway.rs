//! The gateway, against its own empty handler and against a handler that upserts each request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::Path;
use pgflush::problem::{Problem, Result};
use pgflush::sandbox::{Http, Process};
use pgflush::telemetry::{Usage, thousands};
use serde_json::Value;
use sqlx::postgres::PgPoolOptions;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::loads::Load;
use crate::report::{quantile, spread};
use crate::rig::{Rig, Topic};

/// Clients and keys.
const WRITERS: [(usize, u64); 4] = [(1000, KEYS), (1000, 10), (100, KEYS), (1, KEYS)];
const READERS: (usize, u64) = (100, KEYS);
const KEYS: u64 = 10_000;
const WARMS_UP: Duration = Duration::from_millis(500);
const LASTS: Duration = Duration::from_secs(3);
/// The reference gets whichever of these serves it best.
const CONNECTIONS: [u32; 2] = [8, 32];

/// A gateway and a worker on a new topic. Each run has its own, since at every fetch the embedded broker
/// walks all the batches that it holds, and would make later runs slower.
struct Stage {
    gateway: Process,
    address: String,
    _worker: Process,
    _topic: Topic,
}

/// One kind of request, and what its runs have measured.
struct Case {
    name: &'static str,
    clients: usize,
    keys: u64,
    /// The address of a reference; otherwise it asks the gateway.
    reference: Option<String>,
    method: &'static str,
    /// Paths, each with its body.
    requests: Arc<Vec<(String, String)>>,
    status: u16,
    rates: Vec<f64>,
    millis: Vec<f64>,
    cpu_micros: Vec<f64>,
}

pub async fn measure(rig: &mut Rig, runs: usize) -> Result<()> {
    pgflush::gateway::allow_open_files(4096);
    let mut reads = [
        Case::new("Empty handler", READERS, "GET", "/healthz", 200),
        Case::new("Cached read", READERS, "GET", "/v1/t/KEY", 200),
    ];
    in_turn(rig, &mut reads, runs).await?;
    println!("\n| Requests | Clients | Keys | A second | Spread | Compared | p50 | p99 | Gateway CPU a request |");
    println!("|---|--:|--:|--:|--:|--:|--:|--:|--:|");
    reads.iter().for_each(|case| case.print(&reads[0]));

    rig.sql.run("CREATE TABLE direct (LIKE t INCLUDING ALL); INSERT INTO direct TABLE t").await?;
    let mut references = Vec::new();
    for connections in CONNECTIONS {
        references.push(upserting(&rig.url, connections).await?);
    }
    for writers in WRITERS {
        let upserts = |address: &String| Case {
            reference: Some(address.clone()),
            ..Case::new("A handler that upserts", writers, "PATCH", "/KEY", 200)
        };
        let mut writes = Vec::from_iter(references.iter().map(upserts));
        writes.push(Case::new("Write-behind", writers, "PATCH", "/v1/t/KEY", 202));
        writes.push(Case::new("Write-through", writers, "PATCH", "/v1/t/KEY?wait=true", 200));
        in_turn(rig, &mut writes, runs).await?;
        writes.remove(usize::from(writes[0].rate() > writes[1].rate()));
        writes.iter().for_each(|case| case.print(&writes[0]));
    }
    let stage = Stage::new(rig).await?;
    reach(&stage.address, &rig.gateway()?).await
}

/// In turn, since a machine's speed drifts. Each write that the gateway has acknowledged must be flushed, and no other.
async fn in_turn(rig: &mut Rig, cases: &mut [Case], runs: usize) -> Result<()> {
    for _ in 0..runs {
        let (stage, mut acknowledged) = (Stage::new(rig).await?, 0);
        for case in &mut *cases {
            let answered = case.run(&stage).await?;
            acknowledged += if case.method == "PATCH" && case.reference.is_none() { answered } else { 0 };
            rig.flushed(acknowledged).await?;
        }
    }
    Ok(())
}

impl Stage {
    /// With a row for every key.
    async fn new(rig: &mut Rig) -> Result<Self> {
        let topic = rig.topic(16).await?;
        // Where a real broker answers a waiting fetch as soon as a record comes, the embedded one sits out the wait.
        let more = if topic.is_embedded() { "properties = { 'fetch.wait.max.ms' = 5 }" } else { "" };
        let worker = rig.worker(&topic, &Load::hot().table(), "serve = 't'", more, None).await?;
        worker.logged("partitions changed").await?;
        rig.sql
            .run(&format!(
                "INSERT INTO t SELECT id, 1, 'Lima', 1.5, true, now() FROM generate_series(0, {KEYS} - 1) id"
            ))
            .await?;
        let gateway = rig.gateway()?;
        Ok(Self { address: gateway.serving().await?, gateway, _worker: worker, _topic: topic })
    }
}

impl Case {
    fn new(name: &'static str, (clients, keys): (usize, u64), method: &'static str, path: &str, status: u16) -> Self {
        let request = |number: u64| {
            let value = if method == "GET" { Vec::new() } else { Load::hot().record(number).value };
            (path.replace("KEY", &(number % keys).to_string()), String::from_utf8_lossy(&value).into())
        };
        let (requests, (reference, rates, millis, cpu_micros)) =
            (Arc::new(Vec::from_iter((0..100_000).map(request))), Default::default());
        Self { name, clients, keys, reference, method, requests, status, rates, millis, cpu_micros }
    }

    /// Gives how many requests were answered, those that warmed it up included.
    async fn run(&mut self, stage: &Stage) -> Result<u64> {
        let address = self.reference.as_ref().unwrap_or(&stage.address);
        if self.method == "GET" {
            let mut filler = Http::connect(address).await?;
            for (path, _) in &self.requests[..self.keys as usize] {
                filler.ask("GET", path, &[], "").await?;
            }
        }
        let (warming, _) = self.ask_for(address, WARMS_UP).await?;
        let cpu = || Some(Usage::of(stage.gateway.id()).filter(|_| self.reference.is_none())?.cpu_seconds);
        let before = cpu();
        let (millis, took) = self.ask_for(address, LASTS).await?;
        let (answered, used) = (millis.len(), cpu().zip(before).map(|(after, before)| after - before));
        self.rates.push(answered as f64 / took.as_secs_f64());
        self.cpu_micros.extend(used.map(|seconds| seconds * 1e6 / answered as f64));
        self.millis.extend(millis);
        Ok((warming.len() + answered) as u64)
    }

    /// Each client asks again as soon as it has its answer. Gives each answer's milliseconds, and the time in all.
    async fn ask_for(&self, address: &str, time: Duration) -> Result<(Vec<f64>, Duration)> {
        let (mut tasks, mut connections) = (JoinSet::new(), Vec::new());
        for _ in 0..self.clients {
            connections.push(Http::connect(address).await?);
        }
        let (began, method, status) = (Instant::now(), self.method, self.status);
        for mut http in connections {
            let requests = self.requests.clone();
            tasks.spawn(async move {
                let mut millis = Vec::new();
                while began.elapsed() < time {
                    let ((path, body), asked) = (&requests[fastrand::usize(..requests.len())], Instant::now());
                    let answer = http.ask(method, path, &[], body).await?;
                    if answer.status != status {
                        return Err(
                            Problem::runtime(format!("{method} {path} gave {}", answer.status)).cause(answer.body)
                        );
                    }
                    millis.push(asked.elapsed().as_secs_f64() * 1000.0);
                }
                Ok(millis)
            });
        }
        let millis = tasks.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat();
        Ok((millis, began.elapsed()))
    }

    fn rate(&self) -> f64 {
        quantile(&self.rates, 0.5)
    }

    fn print(&self, base: &Self) {
        let (name, rate, spread, compared) = (
            self.name,
            thousands((self.rate() / 10.0).round() as u64 * 10),
            spread(&self.rates),
            self.rate() / base.rate(),
        );
        let [p50, p99] = [0.5, 0.99].map(|share| quantile(&self.millis, share));
        let cpu = if self.cpu_micros.is_empty() {
            String::new()
        } else {
            format!("{:.1} µs", quantile(&self.cpu_micros, 0.5))
        };
        println!(
            "| {name} | {} | {} | {rate} | {spread} | {compared:.2} | {p50:.1} ms | {p99:.1} ms | {cpu} |",
            thousands(self.clients as u64),
            thousands(self.keys)
        );
    }
}

/// Serves a prepared upsert and a commit for each request. Gives its address.
async fn upserting(url: &str, connections: u32) -> Result<String> {
    let pool = PgPoolOptions::new().max_connections(connections).test_before_acquire(false).connect(url).await;
    let pool = pool.map_err(|error| Problem::runtime("the reference cannot connect").cause(error))?;
    let handler = async move |Path(id): Path<i64>, body: Bytes| {
        let upsert = "INSERT INTO direct VALUES ($1, $2, $3, $4, $5, $6::timestamptz) ON CONFLICT (id) DO UPDATE
            SET n = excluded.n, city = excluded.city, score = excluded.score, active = excluded.active, seen = excluded.seen";
        let row: Value = serde_json::from_slice(&body).expect("the load is JSON");
        let query = sqlx::query(upsert).bind(id).bind(row["n"].as_i64()).bind(row["city"].as_str());
        let query = query.bind(row["score"].as_f64()).bind(row["active"].as_bool()).bind(row["seen"].as_str());
        query.execute(&pool).await.map(drop).map_err(|error| (axum::http::StatusCode::BAD_GATEWAY, error.to_string()))
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
    let address = listener.local_addr().expect("it is bound").to_string();
    tokio::spawn(async {
        axum::serve(listener, axum::Router::new().route("/{id}", axum::routing::patch(handler))).await
    });
    Ok(address)
}

/// From a write-through's answer on one gateway to the new row in another's cache.
async fn reach(writer: &str, other: &Process) -> Result<()> {
    let (mut writer, mut reader) = (Http::connect(writer).await?, Http::connect(&other.serving().await?).await?);
    let mut millis = Vec::new();
    for n in 0..50 {
        reader.ask("GET", "/v1/t/1", &[], "").await?;
        tokio::time::sleep(Duration::from_millis(fastrand::u64(..100))).await;
        let (stored, began) =
            (writer.ask("PATCH", "/v1/t/1?wait=true", &[], &format!(r#"{{"n":{n}}}"#)).await?, Instant::now());
        while reader.ask("GET", "/v1/t/1", &[], "").await?.body != stored.body {
            if began.elapsed() > LASTS {
                return Err(Problem::runtime("a flush did not reach the other gateway"));
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        millis.push(began.elapsed().as_secs_f64() * 1000.0);
    }
    println!(
        "\nA flush reaches another gateway's cache in {:.0} ms, at most {:.0} ms",
        quantile(&millis, 0.5),
        quantile(&millis, 1.0)
    );
    Ok(())
}
