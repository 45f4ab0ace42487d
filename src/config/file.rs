//! The sections of `pgflush.toml`, their defaults and their limits.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use toml::de::DeTable;

use super::section::{Document, Entry, Section};
use super::{Credentials, DeadLetter, Flush, Kafka, Postgres, Registry, Route, Secret, Settings, Source, Start};
use super::{TOPIC_NAME_RULE, gateway, is_topic_name, properties, route};
use crate::problem::Result;

pub(super) const MILLISECOND: Duration = Duration::from_millis(1);
pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

/// Flags win over the file. `flag_route` stands in for the routes when there is no file.
pub fn read(document: &Document<'_>, flags: &Source, flag_route: Option<Route>) -> Result<Settings> {
    let table = DeTable::parse(document.text).map_err(|error| {
        let problem = document.problem(&error.span().unwrap_or(0..0), format!("{} is not valid TOML", document.name));
        problem.cause(error.message()).fix("mend that line; strings need straight double quotes")
    })?;
    let sections = ["kafka", "postgres", "flush", "dead_letter", "metrics", "registry", "gateway", "route"];
    let root = Section::root(document, table.get_ref(), &sections)?;

    let (mut routes, mut patterns) = (Vec::from_iter(flag_route.map(Arc::new)), Vec::new());
    for (index, section) in root.sections("route", route::KEYS)?.iter().enumerate() {
        match Route::read(section, document.name, index + 1)? {
            route if route.pattern.is_some() => patterns.push(route),
            route => routes.push(Arc::new(route)),
        }
    }
    gateway::check_served(&routes)?;
    let settings = Settings {
        kafka: kafka(&root, flags)?,
        postgres: postgres(&root, flags)?,
        flush: flush(&root)?,
        dead_letter: dead_letter(&root, &routes)?,
        metrics: root.section("metrics", &["listen"])?.read("listen", address)?,
        registry: registry(&root)?,
        gateway: gateway::read(&root, &routes),
        routes,
        patterns,
    };
    if settings.routes.is_empty() && settings.patterns.is_empty() {
        return Err(root.section("[route]", &[])?.missing("topic", "\"profiles\""));
    }
    Ok(settings)
}

fn required(section: &Section<'_>, key: &str, flag: &Option<String>, example: &str) -> Result<String> {
    match flag {
        Some(value) => Ok(value.clone()),
        None => section.read(key, Entry::string)?.ok_or_else(|| section.missing(key, example)),
    }
}

fn kafka(root: &Section<'_>, flags: &Source) -> Result<Kafka> {
    let section = root.section("kafka", &["brokers", "group", "start", "properties"])?;
    let starts = [("earliest", Start::Earliest), ("latest", Start::Latest), ("committed", Start::Committed)];
    let brokers = match &flags.brokers {
        Some(brokers) => Some(brokers.clone()),
        None => section.read("brokers", Entry::strings)?.map(|brokers| brokers.join(",")),
    };
    Ok(Kafka {
        brokers: brokers.ok_or_else(|| section.missing("brokers", "\"localhost:9092\""))?,
        group: required(&section, "group", &flags.group, "\"profiles-flusher\"")?,
        start: section.read("start", |entry| entry.choice(&starts))?.unwrap_or(Start::Earliest),
        properties: section.read("properties", properties::read)?.unwrap_or_default(),
    })
}

fn postgres(root: &Section<'_>, flags: &Source) -> Result<Postgres> {
    let section = root.section("postgres", &["url", "connections", "timeout"])?;
    let defaults = Postgres::at(required(&section, "url", &flags.database_url, "\"${DATABASE_URL}\"")?);
    Ok(Postgres {
        connections: section.read("connections", |entry| entry.integer(1..=64))?.unwrap_or(defaults.connections),
        timeout: section.read("timeout", |entry| entry.duration(SECOND..=HOUR))?.unwrap_or(defaults.timeout),
        ..defaults
    })
}

impl Postgres {
    pub fn at(url: String) -> Self {
        Self { url: Secret(url), connections: 2, timeout: 30 * SECOND }
    }
}

fn flush(root: &Section<'_>) -> Result<Flush> {
    let section = root.section("flush", &["window", "max_rows", "memory", "grace"])?;
    Ok(Flush {
        window: section.read("window", |entry| entry.duration(Duration::ZERO..=HOUR))?.unwrap_or(200 * MILLISECOND),
        max_rows: section.read("max_rows", |entry| entry.integer(1..=1_000_000))?.unwrap_or(20_000),
        memory: section.read("memory", |entry| entry.size(8 << 20))?.unwrap_or(128 << 20),
        grace: section.read("grace", |entry| entry.duration(SECOND..=HOUR))?.unwrap_or(20 * SECOND),
    })
}

fn dead_letter(root: &Section<'_>, routes: &[Arc<Route>]) -> Result<DeadLetter> {
    let section = root.section("dead_letter", &["attempts", "backoff", "topic", "retention"])?;
    let century = Duration::from_secs(100 * 31_557_600);
    let settings = DeadLetter {
        attempts: section.read("attempts", |entry| entry.integer(1..=1000))?.unwrap_or(3) as u32,
        backoff: section.read("backoff", |entry| entry.duration(MILLISECOND..=HOUR))?.unwrap_or(SECOND),
        topic: section.read("topic", Entry::string)?.unwrap_or_else(|| "{topic}.dlq".into()),
        retention: section.read("retention", |entry| entry.duration(SECOND..=century))?.unwrap_or(30 * DAY),
    };
    for route in routes {
        let name = settings.topic_for(&route.topic);
        let blame = |what: String| match section.get("topic") {
            Some(entry) => entry.problem(what),
            None => route.problem("topic", what),
        };
        if !is_topic_name(&name) {
            return Err(blame(format!("\"{name}\" cannot name a dead-letter topic")).fix(TOPIC_NAME_RULE));
        }
        if routes.iter().any(|other| *other.topic == name) {
            let problem = blame(format!("the dead-letter topic {name} also has a route"));
            return Err(problem.cause("its letters would be consumed again").fix("choose another dead_letter.topic"));
        }
    }
    Ok(settings)
}

fn registry(root: &Section<'_>) -> Result<Option<Registry>> {
    let section = root.section("registry", &["url", "username", "password", "token", "ca_file"])?;
    let Some(table) = root.get("registry") else { return Ok(None) };
    let url = section.read("url", |entry| {
        let is_plain = |url: &String| {
            (url.starts_with("http://") || url.starts_with("https://")) && !url.contains(['@', '?', '#'])
        };
        Some(entry.string()?)
            .filter(is_plain)
            .ok_or_else(|| entry.wanted("an http or https URL with no credentials in it", "\"https://registry:8081\""))
    })?;
    let [username, password, token] = ["username", "password", "token"].map(|key| section.read(key, Entry::string));
    let credentials = match (username?, password?, token?) {
        (None, None, None) => None,
        (Some(username), Some(password), None) => Some(Credentials::Basic { username, password: Secret(password) }),
        (None, None, Some(token)) => Some(Credentials::Bearer(Secret(token))),
        _ => {
            return Err(table
                .problem("[registry] has credentials that do not go together")
                .fix("give username and password, or token alone"));
        }
    };
    let url = url.ok_or_else(|| section.missing("url", "\"http://localhost:8081\""))?;
    Ok(Some(Registry { url, credentials, ca_file: section.read("ca_file", Entry::string)? }))
}

pub(super) fn address(entry: &Entry<'_>) -> Result<SocketAddr> {
    let address = entry.scalar()?.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    address.ok_or_else(|| entry.wanted("an address and a port", "\"127.0.0.1:9464\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &str = "[kafka]\nbrokers = 'b:1'\ngroup = 'g'\n[postgres]\nurl = 'postgres://u:${PASSWORD}@h/d'\n";

    fn parse(tail: &str) -> Result<Settings> {
        let environment = |name: &str| (name == "PASSWORD").then(|| "s3cret".to_owned());
        let text = format!("{HEAD}{tail}");
        read(&Document { name: "f.toml", text: &text, environment: &environment }, &Source::default(), None)
    }

    #[test]
    fn defaults_are_the_documented_ones() {
        let settings = parse("[[route]]\ntopic = 'Shop.orders'").unwrap();
        assert_eq!(settings.postgres.url.0, "postgres://u:s3cret@h/d");
        assert_eq!(settings.routes[0].table, "\"Shop.orders\"");
        assert_eq!((settings.flush.window, settings.flush.max_rows), (200 * MILLISECOND, 20_000));
        assert_eq!(settings.dead_letter.topic_for("t"), "t.dlq");
        assert!(!format!("{settings:?}").contains("s3cret"));
    }

    #[test]
    fn an_error_names_the_line_the_cause_and_the_fix() {
        let route = "[[route]]\ntopic = 't'\n";
        for (tail, line, cause, fix) in [
            ("[flush]\nmax_row = 1\n", 7, "unknown key `max_row`", "`max_rows`"),
            ("[flush]\nwindow = 200\n", 7, "a duration with its unit", "window = \""),
            ("[flush]\nmax_rows = 0\n", 7, "from 1 to", "max_rows = 1"),
            ("[flush]\nmemory = '1MiB'\n", 7, "8MiB or more", "128MiB"),
            ("[flush]\nwindow = '${SOON}'\n", 7, "${SOON}, which is not set", "set SOON"),
            ("[flush\n", 6, "not valid TOML", "mend"),
            ("[kafka.properties]\nenable.auto.commit = true\n", 7, "only after their rows", "remove"),
            ("[kafka.properties]\n'topic.auto.offset.reset' = 'latest'\n", 7, "kafka.start", "remove"),
            ("[dead_letter]\ntopic = '{topic}'\n", 7, "also has a route", "another"),
            ("[[route]]\ntopic = 'u'\nserve = 'a/b'\n", 8, "ASCII letters", "serve = "),
            ("[[route]]\ntopic = 'u'\nmode = 'append'\nserve = 'u'\n", 9, "no row to get", "remove one"),
            ("[[route]]\ntopic = 'u'\nwrite_through = true\n", 8, "has no `serve`", "add serve"),
            ("[[route]]\ntopic = 'u'\nserve = 'a'\n[[route]]\ntopic = 'v'\nserve = 'a'\n", 11, "one name", "rename"),
            ("[[route]]\ntopic = 'u'\nserve = 'a'\n[[route]]\ntopic = 'u'\nserve = 'b'\n", 11, "in both", "serve one"),
            (
                "[[route]]\ntopic = 'u'\nserve = 'a'\n[[route]]\ntopic = 'v'\ntable = 'public.u'\n",
                8,
                "v also writes",
                "one topic",
            ),
            ("[[route]]\ntopic = 'a b'\n", 7, "not a topic name", "ASCII"),
            ("[[route]]\ntopic = 'u'\nmode = 'upsert'\n", 8, "cannot be \"upsert\"", "merge, replace, append"),
            ("[[route]]\ntopic = 'u'\nversion = 'v'\nreduce = { n = 'sum' }\n", 9, "with `version`", "remove one"),
            ("[[route]]\ntopic = 'u'\nmode = 'append'\nsoft_delete = 'd'\n", 9, "deletes nothing", "remove one"),
        ] {
            let problem = parse(&format!("{tail}{route}")).unwrap_err();
            let text = problem.to_string();
            assert!(text.contains(&format!("f.toml, line {line}")) && text.contains(cause), "{text}");
            assert!(problem.fix.as_ref().unwrap().contains(fix) && problem.exit_code() == 2, "{text}");
        }
    }

    #[test]
    fn a_wrong_gateway_section_stops_only_the_gateway() {
        for (lines, cause) in [
            ("tokens = [{ token = '${UNSET}', read = '*' }]", "${UNSET}, which is not set"),
            ("tokens = [{ token = '${PASSWORD}', read = '*' }]", "16 or more"),
            ("tokens = [{ token = 'long-enough-s3cret', read = 'usres' }]", "did you mean users?"),
            ("tokens = [{ token = 'long-enough-s3cret' }]", "has no `read`"),
            ("anonymous = true\ntokens = [{ token = 'long-enough-s3cret', read = '*' }]", "cannot be used with"),
            ("max_body = 5", "1KiB or more"),
            ("max_body = '200000000GiB'", "at most 1024GiB"),
        ] {
            let settings = parse(&format!("[gateway]\n{lines}\n[[route]]\ntopic = 't'\nserve = 'users'")).unwrap();
            let text = settings.gateway.unwrap_err().to_string();
            assert!(text.contains(cause) && text.contains("line 7") && !text.contains("s3cret"), "{text}");
        }
    }

    #[test]
    fn a_file_without_routes_is_refused() {
        assert!(parse("").unwrap_err().to_string().contains("under [[route]]"));
    }

    #[test]
    fn properties_take_either_spelling_and_a_literal_dollar() {
        let settings = parse("[kafka.properties]\na.b = 1\n'c.d' = '$${x}'\n[[route]]\ntopic = 't'").unwrap();
        let properties: Vec<_> = settings.kafka.properties.iter().map(|(k, v)| (k.as_str(), v.0.as_str())).collect();
        assert_eq!(properties, [("a.b", "1"), ("c.d", "${x}")]);
    }
}
