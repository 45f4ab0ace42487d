//! A gateway as its clients see it, and a Redis for it.

use std::process::Command;

use pgflush::sandbox::{Answer, Http, Process, free_port};
use redis::FromRedisValue;

use super::{Site, until};

pub struct Gateway {
    pub process: Process,
    pub address: String,
}

impl Site {
    pub async fn serve(&self) -> Gateway {
        let process = Process::spawn(&mut self.command(&["serve", "--listen=127.0.0.1:0"])).unwrap();
        Gateway { address: process.serving().await.unwrap(), process }
    }
}

/// Paths start after `/v1/`.
impl Gateway {
    pub async fn connect(&self) -> Http {
        Http::connect(&self.address).await.unwrap()
    }

    pub async fn ask(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        let answer = self.connect().await.ask(method, &format!("/v1/{path}"), headers, body).await;
        answer.unwrap_or_else(|problem| panic!("{method} {path}: {problem}\n{}", self.process.log()))
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.ask("GET", path, &[], "").await
    }

    /// A request that must get this status.
    pub async fn must(&self, status: u16, method: &str, path: &str, body: &str) -> Answer {
        let answer = self.ask(method, path, &[], body).await;
        assert_eq!(answer.status, status, "{method} {path} {body:.200}: {}\n{}", answer.body, self.process.log());
        if status >= 400 {
            assert_eq!(answer.header("content-type"), Some("application/problem+json"));
            assert_eq!(answer.header("retry-after").is_some(), status == 503);
        }
        answer
    }

    /// A write behind. Gives its token.
    pub async fn write(&self, method: &str, path: &str, body: &str) -> String {
        self.must(202, method, path, body).await.header("pgflush-token").unwrap().into()
    }

    /// Waits until a read gives this body.
    pub async fn expect(&self, path: &str, body: &str) {
        until(&format!("{path} to be {body}"), async || self.get(path).await.body == body).await;
    }
}

pub struct Redis {
    pub port: u16,
    pub process: Process,
}

impl Redis {
    pub async fn start() -> Self {
        Self::on(free_port()).await
    }

    pub async fn on(port: u16) -> Self {
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
        let redis = Self { port, process: Process::spawn(&mut command).unwrap() };
        until("Redis", async || redis.run::<()>(&["PING"]).is_ok()).await;
        redis
    }

    /// Lines for `[gateway]`.
    pub fn setting(&self) -> String {
        format!("redis = 'redis://127.0.0.1:{}'\nredis_timeout = '90s'\n", self.port)
    }

    pub fn run<T: FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        redis::cmd(words[0]).arg(&words[1..]).query(&mut redis::Client::open(("127.0.0.1", self.port))?)
    }

    pub async fn until_it_holds(&self, rows: usize) {
        until("rows in Redis", async || self.run(&["DBSIZE"]) == Ok(rows)).await;
    }
}
