//! Where settings come from: a file, or flags alone for one topic.

use std::path::{Path, PathBuf};

use super::section::Document;
use super::{Postgres, Route, Settings, file, text};
use crate::problem::{Problem, Result};

const DEFAULT_FILE: &str = "pgflush.toml";
const FILE_LIMIT: u64 = 1 << 20;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Configuration")]
pub struct Source {
    /// The configuration file [default: ./pgflush.toml, unless --brokers and --topic are both given]
    #[arg(long, short, global = true, env = "PGFLUSH_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Kafka brokers, as host:port,host:port
    #[arg(long, global = true, value_name = "LIST", value_parser = not_empty)]
    pub brokers: Option<String>,
    /// The database, as postgres://user:password@host/name [without a file: $DATABASE_URL]
    #[arg(long, global = true, value_name = "URL", value_parser = not_empty)]
    pub database_url: Option<String>,
    /// Only this topic; without a file, the topic to read
    #[arg(long, global = true)]
    pub topic: Option<String>,
    /// Without a file, the table to write [default: the topic's name]
    #[arg(long, global = true, value_parser = not_empty)]
    pub table: Option<String>,
    /// The consumer group [without a file: pgflush.TOPIC.TABLE]
    #[arg(long, global = true, value_parser = not_empty)]
    pub group: Option<String>,
}

impl Source {
    pub fn settings(&self) -> Result<Settings> {
        match self.file() {
            Some(path) => self.read_file(path),
            None => self.read_flags(),
        }
    }

    /// The database alone, for commands that need neither Kafka nor routes.
    pub fn postgres(&self) -> Result<Postgres> {
        match (&self.database_url, self.file()) {
            (Some(url), _) if self.config.is_none() => Ok(Postgres::at(url.clone())),
            (_, Some(path)) => Ok(self.read_file(path)?.postgres),
            _ => self.url().map(Postgres::at).ok_or_else(|| {
                Problem::setup("no database is named").fix("pass --database-url or --config, or set DATABASE_URL")
            }),
        }
    }

    /// A file that merely lies in the directory does not mix into a command line that is complete.
    fn file(&self) -> Option<&Path> {
        let complete = self.brokers.is_some() && self.topic.is_some();
        self.config.as_deref().or(Some(Path::new(DEFAULT_FILE)).filter(|path| !complete && path.exists()))
    }

    fn url(&self) -> Option<String> {
        self.database_url.clone().or_else(|| environment("DATABASE_URL"))
    }

    fn read_file(&self, path: &Path) -> Result<Settings> {
        let name = path.display().to_string();
        if self.table.is_some() {
            let problem = Problem::setup(format!("--table cannot be used with {name}, whose routes name the tables"));
            return Err(problem.fix("remove --table, or give --brokers and --topic in place of the file"));
        }
        let text = text::read(path, FILE_LIMIT).map_err(|error| {
            Problem::setup(format!("cannot read {name}")).cause(error).fix("give --config the path of a TOML file")
        })?;
        let mut settings = file::read(&Document { name: &name, text: &text, environment: &environment }, self, None)?;
        if let Some(topic) = &self.topic {
            let known = settings.topics().join(", ");
            settings =
                settings.with_topics([topic.as_str()].into_iter().filter(|topic| super::is_topic_name(topic)))?;
            (settings.routes, settings.patterns) = (settings.routes_of(topic), Vec::new());
            if settings.routes.is_empty() {
                let problem = Problem::setup(format!("{name} has no route for the topic {topic}"));
                return Err(problem.fix(if known.is_empty() {
                    "give --topic a name that a topic_pattern matches".into()
                } else {
                    format!("give --topic one of {known}")
                }));
            }
        }
        Ok(settings)
    }

    fn read_flags(&self) -> Result<Settings> {
        let url = self.url();
        let (Some(_), Some(_), Some(topic)) = (&self.brokers, &url, &self.topic) else {
            let flags = [("--brokers", &self.brokers), ("--database-url", &url), ("--topic", &self.topic)];
            let missing: Vec<_> = flags.iter().filter(|(_, value)| value.is_none()).map(|(flag, _)| *flag).collect();
            let problem = Problem::setup(format!("there is no {DEFAULT_FILE} here, and no {}", missing.join(", ")));
            return Err(problem.fix("pass --config FILE, or --brokers B --database-url U --topic T --table X"));
        };
        let group = self.group.clone().or(Some(format!("pgflush.{topic}.{}", self.table.as_ref().unwrap_or(topic))));
        let route = Route::new(topic, self.table.clone()).checked()?;
        let nothing = Document { name: "the command line", text: "", environment: &environment };
        file::read(&nothing, &Self { group, database_url: url, ..self.clone() }, Some(route))
    }
}

fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn not_empty(text: &str) -> Result<String, &'static str> {
    if text.is_empty() { Err("it is empty") } else { Ok(text.to_owned()) }
}
