mod mapping;
mod sample;

use std::sync::Arc;

use serde_json::{Value, json};

use super::{output, status};
use crate::config::{Settings, Source, Topic};
use crate::gateway;
use crate::kafka::{Cluster, Mark, Registry, with_matching_topics};
use crate::model::Plan;
use crate::problem::{Blame, Problem, Result, printable};
use crate::store::{self, Database, migrate};
use crate::worker;

/// Try the configuration against Kafka and Postgres, without writing or joining the group
#[derive(clap::Args)]
#[command(after_help = "It reports every problem at once. Examples:
  pgflush check
  pgflush check --sample 1000")]
pub struct Check {
    /// Also decode each topic's newest N records, and say which would be dead letters
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    sample: Option<u32>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct Findings {
    lines: Vec<String>,
    problems: Vec<Problem>,
    routes: Vec<Value>,
    samples: Vec<Value>,
}

impl Findings {
    fn good(&mut self, text: impl AsRef<str>) {
        self.lines.push(format!("{}  {}", output::verdict(true, "ok"), printable(text.as_ref())));
    }

    fn note<T>(&mut self, outcome: Result<T, impl Into<Problem>>) -> Option<T> {
        let problem = match outcome {
            Ok(found) => return Some(found),
            Err(problem) => problem.into(),
        };
        if !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
        None
    }
}

impl Check {
    pub async fn run(self, source: &Source) -> Result<()> {
        let (settings, mut findings) = (source.settings()?, Findings::default());
        let (database, cluster) = (postgres(&settings, &mut findings).await, kafka(&settings, &mut findings).await);
        let registry = registry(&settings, &mut findings).await;
        if (settings.serves() || settings.gateway.is_err())
            && let Some(found) = findings.note(gateway::check(&settings).await)
        {
            findings.good(found);
        }
        let matched = match &cluster {
            Some(cluster) => findings.note(with_matching_topics(settings.clone(), cluster).await),
            None => None,
        };
        let settings = matched.unwrap_or(settings);
        if cluster.is_some() && settings.routes.is_empty() {
            findings.good("no topic matches a topic_pattern yet");
        }
        for topic in settings.topics() {
            let topic_is_there = match &cluster {
                Some(cluster) => self.topic(&settings, cluster, &topic, &mut findings).await.is_some(),
                None => false,
            };
            let Some(database) = &database else { continue };
            let plan = routes(&settings, database, &registry, &topic, &mut findings).await;
            let Some(cluster) = cluster.as_ref().filter(|_| topic_is_there) else { continue };
            let own = Settings { routes: settings.routes_of(&topic), ..settings.clone() };
            let started = offsets(&own, cluster, database).await;
            findings.note(started);
            if let (Some(plan), Some(count)) = (plan, self.sample) {
                let sampled = sample::take(&settings, cluster, database, &registry, plan, count.into()).await;
                findings.note(sampled).into_iter().for_each(|sample| sample.report(&mut findings));
            }
        }
        self.report(&findings)
    }

    async fn topic(
        &self,
        settings: &Settings,
        cluster: &Cluster,
        topic: &Topic,
        findings: &mut Findings,
    ) -> Option<()> {
        let partitions = findings.note(cluster.partitions(topic).await)?;
        // These need the rights that a worker needs, on the topic and on the group.
        findings.note(cluster.offsets(topic, &partitions, Mark::Latest).await)?;
        findings.note(cluster.committed(topic, &partitions).await);
        findings.good(format!("topic {topic}, with {}", output::count(partitions.len() as u64, "partition")));
        let letters = settings.dead_letter.topic_for(topic);
        match findings.note(cluster.find(&letters).await) {
            Some(Some(_)) => findings.good(format!("dead-letter topic {letters}")),
            Some(None) => {
                findings.good(format!("dead-letter topic {letters} is not there yet; a worker creates it if it may"))
            }
            None => {}
        }
        Some(())
    }

    fn report(&self, findings: &Findings) -> Result<()> {
        let Findings { lines, problems, routes, samples } = findings;
        if self.json {
            let problems = Vec::from_iter(
                problems
                    .iter()
                    .map(|problem| json!({ "what": problem.what, "causes": problem.causes, "fix": problem.fix })),
            );
            output::print(output::json(
                &json!({ "ok": problems.is_empty(), "problems": problems, "routes": routes, "samples": samples }),
            ))?;
        } else {
            lines.iter().try_for_each(output::print)?;
            problems.iter().try_for_each(|problem| output::print(format_args!("\n{problem}")))?;
            output::print(if problems.is_empty() { "\nAll is well." } else { "" })?;
        }
        let blame =
            if problems.iter().any(|problem| problem.blame == Blame::Setup) { Blame::Setup } else { Blame::Runtime };
        match problems.len() as u64 {
            0 => Ok(()),
            count => Err(Problem { blame, ..Problem::setup(format!("found {}", output::count(count, "problem"))) }),
        }
    }
}

/// The database, if it answers.
async fn postgres(settings: &Settings, findings: &mut Findings) -> Option<Database> {
    let database = findings.note(Database::new(&settings.postgres, 1))?;
    findings.note(database.ping().await)?;
    if let Some((server, schema)) = findings.note(migrate::check(&database, migrate::needed(settings)).await) {
        let schema = match schema {
            migrate::LATEST.. => "is up to date",
            _ if schema >= migrate::needed(settings) => "will do; a worker upgrades it if it may",
            _ => "will be made or upgraded at the first run",
        };
        findings.good(format!("Postgres {server} at {}; the pgflush schema {schema}", database.address()));
    }
    Some(database)
}

async fn kafka(settings: &Settings, findings: &mut Findings) -> Option<Cluster> {
    let cluster = findings.note(Cluster::new(&settings.kafka))?;
    findings.note(cluster.topics().await)?;
    findings.good(format!("Kafka at {}", settings.kafka.brokers));
    Some(cluster)
}

async fn registry(settings: &Settings, findings: &mut Findings) -> Registry {
    let registry = findings.note(Registry::new(settings.registry.as_ref()));
    if let Some((registry, configured)) = registry.as_ref().zip(settings.registry.as_ref())
        && findings.note(registry.check().await).is_some()
    {
        findings.good(format!("schema registry at {}", configured.url));
    }
    registry.unwrap_or_default()
}

/// The topic's plan, if all its routes are sound.
async fn routes(
    settings: &Settings,
    database: &Database,
    registry: &Registry,
    topic: &Topic,
    findings: &mut Findings,
) -> Option<Arc<Plan>> {
    let (routes, mut targets) = (settings.routes_of(topic), Vec::new());
    for route in &routes {
        if route.create && !findings.note(store::tables::exists(database, route).await)? {
            findings.good(format!("route {topic} -> {}, which will be made from the topic's records", route.table));
            continue;
        }
        match store::target(database, route).await {
            Ok(target) => {
                mapping::report(&target, findings);
                targets.push(target);
            }
            Err(problems) => {
                problems.into_iter().for_each(|problem| findings.note(Err::<(), _>(problem)).unwrap_or_default())
            }
        }
    }
    (targets.len() == routes.len())
        .then(|| findings.note(Plan::new(topic.clone(), targets, String::new(), registry.schemas())))?
        .map(Arc::new)
}

/// Whether a worker could go on from the stored offsets, or else start.
async fn offsets(settings: &Settings, cluster: &Cluster, database: &Database) -> Result<()> {
    let lines = status::survey(settings, cluster, database).await?;
    let topic = &lines[0].topic;
    if lines.iter().all(|line| line.stored.is_none()) {
        worker::first_offsets(settings, cluster, topic, &lines.iter().map(|line| (line.partition, line.end)).collect())
            .await?;
    }
    let gaps = Vec::from_iter(lines.iter().filter_map(|line| Some((line.partition.to_string(), line.gap()?))));
    let Some((_, why)) = gaps.first() else { return Ok(()) };
    let partitions = Vec::from_iter(gaps.iter().map(|(partition, _)| partition.as_str())).join(",");
    let problem = Problem::runtime(format!("workers stall on the topic {topic}")).cause(why);
    Err(problem.fix(format!("pgflush offsets reset --topic {topic} --partition {partitions} --to earliest")))
}
