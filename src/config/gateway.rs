//! `[gateway]`, and the rules for routes that say `serve`.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::file::{HOUR, MILLISECOND, SECOND, address};
use super::section::{Entry, Section};
use super::{Route, Secret};
use crate::problem::{Result, nearest};

const KEYS: &[&str] = &[
    "listen",
    "tokens",
    "anonymous",
    "redis",
    "redis_timeout",
    "ttl",
    "missing_ttl",
    "stale_while_revalidate",
    "cache_memory",
    "connections",
    "wait",
    "max_lag",
    "max_unflushed",
    "wait_for_room",
    "max_body",
    "max_clients",
    "client_timeout",
];
const SHORTEST_TOKEN: usize = 16;

#[derive(Clone, Debug)]
pub struct Gateway {
    pub listen: SocketAddr,
    pub tokens: Vec<Token>,
    /// Anyone who can reach it may read and write.
    pub anonymous: bool,
    pub redis: Option<Secret>,
    pub redis_timeout: Duration,
    pub ttl: Duration,
    pub missing_ttl: Duration,
    pub stale_while_revalidate: Duration,
    pub cache_memory: usize,
    /// To Postgres, for rows.
    pub connections: usize,
    /// The longest that a request waits for a flush.
    pub wait: Duration,
    pub max_lag: u64,
    pub max_unflushed: usize,
    pub wait_for_room: Duration,
    pub max_body: usize,
    pub max_clients: usize,
    pub client_timeout: Duration,
}

/// A bearer token, and the names that it may read and write.
#[derive(Clone, Debug)]
pub struct Token {
    pub secret: Secret,
    pub read: Vec<String>,
    pub write: Vec<String>,
}

pub(super) fn read(root: &Section<'_>, routes: &[Arc<Route>]) -> Result<Gateway> {
    let section = root.section("gateway", KEYS)?;
    let names = Vec::from_iter(routes.iter().filter_map(|route| route.serve.as_deref()));
    let duration = |key, least, most, default| {
        section.read(key, |entry| entry.duration(least..=most)).map(|set| set.unwrap_or(default))
    };
    let size = |key, least, default| {
        let within = |entry: &Entry<'_>| {
            Some(entry.size(least)?)
                .filter(|size| *size <= 1 << 40)
                .ok_or_else(|| entry.wanted("at most 1024GiB", "\"64MiB\""))
        };
        section.read(key, within).map(|set| set.unwrap_or(default))
    };
    let count =
        |key, most, default| section.read(key, |entry| entry.integer(1..=most)).map(|set| set.unwrap_or(default));
    let tokens = section.sections("tokens", &["token", "read", "write"])?;
    let gateway = Gateway {
        listen: section.read("listen", address)?.unwrap_or((Ipv4Addr::LOCALHOST, 8080).into()),
        tokens: tokens.iter().map(|section| token(section, &names)).collect::<Result<_>>()?,
        anonymous: section.read("anonymous", Entry::flag)?.unwrap_or_default(),
        redis: section.read("redis", Entry::string)?.map(Secret),
        redis_timeout: duration("redis_timeout", MILLISECOND, HOUR, 250 * MILLISECOND)?,
        ttl: duration("ttl", SECOND, 720 * HOUR, 300 * SECOND)?,
        missing_ttl: duration("missing_ttl", Duration::ZERO, 720 * HOUR, 5 * SECOND)?,
        stale_while_revalidate: duration("stale_while_revalidate", Duration::ZERO, 720 * HOUR, 30 * SECOND)?,
        cache_memory: size("cache_memory", 1 << 20, 64 << 20)?,
        connections: count("connections", 256, 8)?,
        wait: duration("wait", MILLISECOND, HOUR, 5 * SECOND)?,
        max_lag: count("max_lag", 1 << 40, 1_000_000)? as u64,
        max_unflushed: size("max_unflushed", 1 << 10, 64 << 20)?,
        wait_for_room: duration("wait_for_room", Duration::ZERO, HOUR, Duration::ZERO)?,
        max_body: size("max_body", 1 << 10, 1 << 20)?,
        max_clients: count("max_clients", 1_000_000, 4096)?,
        client_timeout: duration("client_timeout", 100 * MILLISECOND, HOUR, 30 * SECOND)?,
    };
    match section.get("anonymous").filter(|_| gateway.anonymous && !gateway.tokens.is_empty()) {
        Some(entry) => Err(entry.problem("`anonymous` cannot be used with `tokens`").fix("remove one of them")),
        None => Ok(gateway),
    }
}

fn token(section: &Section<'_>, served: &[&str]) -> Result<Token> {
    let secret = section.read("token", |entry| {
        let is_sound = |text: &String| text.len() >= SHORTEST_TOKEN && text.bytes().all(|byte| byte.is_ascii_graphic());
        Some(entry.string()?.trim().to_owned()).filter(is_sound).ok_or_else(|| {
            let problem =
                entry.problem(format!("a token must be {SHORTEST_TOKEN} or more ASCII characters, without spaces"));
            problem.fix("make one with `openssl rand -hex 24`")
        })
    })?;
    let names = |entry: &Entry<'_>| {
        let names = entry.strings()?;
        if let Some(stray) = names.iter().find(|name| *name != "*" && !served.contains(&name.as_str())) {
            let fix = match nearest(stray, served.iter().copied()) {
                Some(near) => format!("did you mean {near}?"),
                None => "list names that routes give in `serve`, or \"*\" for all".into(),
            };
            return Err(entry.problem(format!("`{}` lists a name that no route is served as", entry.key)).fix(fix));
        }
        let is_listed = |name: &&&str| names.iter().any(|listed| listed == "*" || listed == **name);
        Ok(Vec::from_iter(served.iter().filter(is_listed).map(|name| name.to_string())))
    };
    let secret = Secret(secret.ok_or_else(|| section.missing("token", "\"${APP_TOKEN}\""))?);
    match (section.read("read", names)?, section.read("write", names)?) {
        (None, None) => Err(section.missing("read", "[\"*\"]")),
        (read, write) => Ok(Token { secret, read: read.unwrap_or_default(), write: write.unwrap_or_default() }),
    }
}

pub(super) fn served_name(entry: &Entry<'_>) -> Result<String> {
    let is_name = |name: &String| {
        let is_legal = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
        name.len() <= 63 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.chars().all(is_legal)
    };
    let name = entry.string().ok().filter(is_name);
    name.ok_or_else(|| entry.wanted("a name of up to 63 ASCII letters, digits, '_' and '-'", "\"profiles\""))
}

pub(super) fn check_served(routes: &[Arc<Route>]) -> Result<()> {
    let served = Vec::from_iter(routes.iter().filter(|route| route.serve.is_some()));
    for (index, route) in served.iter().enumerate() {
        if served[..index].iter().any(|other| other.serve == route.serve) {
            return Err(route.problem("serve", "two routes are served under one name").fix("rename one of them"));
        }
        if served[..index].iter().any(|other| other.topic == route.topic) {
            let problem = route.problem("serve", format!("two routes of the topic {} are served", route.topic));
            return Err(problem.cause("a write to either would land in both").fix("serve one of them"));
        }
        let table = |route: &Route| route.table.replace('"', "").to_lowercase().replacen("public.", "", 1);
        if let Some(other) = routes.iter().find(|other| other.topic != route.topic && table(other) == table(route)) {
            let problem = route.problem("serve", format!("the topic {} also writes the served table", other.topic));
            return Err(problem
                .cause("the caches follow one topic")
                .fix("send all of the table's writes to one topic"));
        }
    }
    Ok(())
}
