//! A child process seen from outside: its log, its signals and its metrics.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::process::{Pid, Signal};

use super::{http, until};
use crate::problem::{Problem, Result};

const PATIENCE: Duration = Duration::from_secs(600);
const MOST_LOG_BYTES: usize = 4 << 20;

/// It is killed when it is dropped.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
    listener: JoinHandle<()>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
        let mut child = spawned.map_err(|error| {
            Problem::runtime(format!("cannot start {}", command.get_program().display())).cause(error)
        })?;
        let (stderr, log) = (child.stderr.take().expect("it is piped"), Arc::new(Mutex::new(String::new())));
        let shared = log.clone();
        let listener = std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(std::result::Result::ok) {
                let mut log = shared.lock().expect("nothing panics under this lock");
                if log.len() < MOST_LOG_BYTES {
                    *log += &(line + "\n");
                }
            }
        });
        Ok(Self { child, log, listener })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.lock().expect("nothing panics under this lock").clone()
    }

    /// Waits for a line of the log, and gives what follows `text` on it.
    pub async fn logged(&self, text: &str) -> Result<String> {
        let rest = async || {
            let has_ended = self.listener.is_finished();
            let rest = self.log().lines().find_map(|line| Some(line.split_once(text)?.1.to_owned()));
            (rest.is_some() || has_ended).then_some(rest)
        };
        let found = until("the log", PATIENCE, rest).await.ok().flatten();
        found.ok_or_else(|| {
            self.log().lines().fold(Problem::runtime(format!("the log never said {text:?}")), Problem::cause)
        })
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may be another's.
        if self.is_running() {
            rustix::process::kill_process(Pid::from_child(&self.child), signal).ok();
        }
    }

    pub async fn exit(&mut self) -> Result<ExitStatus> {
        until("the process to end", PATIENCE, async || {
            self.child.try_wait().ok()?.filter(|_| self.listener.is_finished())
        })
        .await
    }

    /// Where a worker serves its metrics and probes.
    pub async fn address(&self) -> Result<String> {
        Ok(self.logged("metrics at http://").await?.split('/').next().unwrap_or_default().to_owned())
    }

    /// Where a gateway takes requests.
    pub async fn serving(&self) -> Result<String> {
        Ok(self.logged("serving http://").await?.split('/').next().unwrap_or_default().to_owned())
    }

    pub async fn scrape(&self) -> Result<Scrape> {
        Ok(Scrape(http(&self.address().await?, "/metrics").await?.1))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

/// Metrics in Prometheus's text format.
pub struct Scrape(pub String);

impl Scrape {
    /// The sum of the series of this name whose labels hold all of `labels`.
    pub fn sum(&self, name: &str, labels: &[&str]) -> f64 {
        let series =
            self.0.lines().filter_map(|line| line.strip_prefix(name)).filter(|rest| rest.starts_with(['{', ' ']));
        let matching = series.filter(|rest| labels.iter().all(|label| rest.contains(label)));
        matching.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok()).fold(0.0, |sum, value| sum + value)
    }
}
