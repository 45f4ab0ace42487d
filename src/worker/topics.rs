//! Takes up topics: at the start, and later as they come to match a pattern, or get the first
//! record from which their table can be made.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::start::{self, Prepared};
use crate::config::{Route, Settings, Start, Topic};
use crate::decode::Outline;
use crate::kafka::{Cluster, Mark, Registry, Scan};
use crate::model::{Offset, Partition, Plan};
use crate::problem::{Problem, Result};
use crate::store::{self, Database, migrate, offsets, tables};
use crate::telemetry::logs::Throttle;
use crate::telemetry::{Stall, events};

const LOOK_EVERY: Duration = Duration::from_secs(3);
/// How many records of each partition a new table is modelled on.
const SAMPLE: i64 = 100;

pub struct Topics {
    settings: Settings,
    cluster: Cluster,
    database: Database,
    registry: Registry,
    taken: BTreeSet<Topic>,
    complaints: Throttle,
}

impl Topics {
    pub fn new(settings: &Settings, cluster: &Cluster, database: &Database, registry: &Registry) -> Self {
        let (settings, cluster, database, registry) =
            (settings.clone(), cluster.clone(), database.clone(), registry.clone());
        Self { settings, cluster, database, registry, taken: BTreeSet::new(), complaints: Throttle::default() }
    }

    /// Nothing is stored until every route has proved sound. Once the group has run, a topic that a
    /// pattern matches is treated as it would be while running, unless `strict`: it cannot stop a restart.
    pub async fn at_start(&mut self, strict: bool) -> Result<Vec<Prepared>> {
        let (named, group, mut plans) = (self.settings.topics(), &self.settings.kafka.group, Vec::new());
        let has_run =
            migrate::version(&self.database).await? > 0 && !offsets::topics(&self.database, group).await?.is_empty();
        for topic in self.names().await? {
            let is_named = named.contains(&topic);
            match self.inspect(&topic).await {
                Ok(found) => plans.extend(found.map(|found| (topic, is_named, found))),
                Err(problem) if has_run && !is_named && !strict => self.complain(&topic, &problem),
                Err(problem) => return Err(problem),
            }
        }
        migrate::ensure(&self.database, migrate::needed(&self.settings)).await?;
        let mut prepared = Vec::new();
        for (topic, is_named, (partitions, plan)) in plans {
            let is_empty = async || {
                Result::<_>::Ok(
                    self.cluster.offsets(&topic, &partitions, Mark::Latest).await?.values().all(|end| end.0 == 0),
                )
            };
            let start =
                if !is_named && (has_run || is_empty().await?) { Start::Earliest } else { self.settings.kafka.start };
            match self.begin(&topic, start, &partitions, plan).await? {
                Some(topic) => prepared.push(topic),
                None => tracing::info!(%topic, "waiting for a record to make its table from"),
            }
        }
        self.taken.extend(prepared.iter().map(|topic| topic.plan.topic.clone()));
        Ok(prepared)
    }

    /// Waits for another topic to be ready. One that is not sound holds up no other.
    pub async fn next(&mut self) -> Prepared {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            for topic in self
                .names()
                .await
                .inspect_err(|problem| events::hindered(problem, &self.complaints))
                .unwrap_or_default()
            {
                let take = async || match self.inspect(&topic).await? {
                    // All that a topic holds when it turns up is new.
                    Some((partitions, plan @ Some(_))) => self.begin(&topic, Start::Earliest, &partitions, plan).await,
                    _ => Ok(None),
                };
                if let Some(prepared) =
                    take().await.inspect_err(|problem| self.complain(&topic, problem)).ok().flatten()
                {
                    tracing::info!(%topic, "took up a topic");
                    self.taken.insert(topic);
                    return prepared;
                }
            }
        }
    }

    /// The topics that may have a route, and have not been taken up.
    async fn names(&self) -> Result<BTreeSet<Topic>> {
        let listed = if self.settings.patterns.is_empty() { Vec::new() } else { self.cluster.topics().await? };
        let all = self.settings.topics().into_iter().chain(listed.into_iter().map(Topic::from));
        Ok(all.filter(|topic| !self.taken.contains(topic)).collect())
    }

    fn complain(&self, topic: &str, problem: &Problem) {
        events::stalled(
            topic,
            if problem.exit_code() == 2 { Stall::Setup } else { Stall::Outage },
            problem,
            &self.complaints,
        );
    }

    /// `None` if the topic has no route. It has no plan while its table waits for a first record.
    async fn inspect(&self, topic: &str) -> Result<Option<(Vec<Partition>, Option<Arc<Plan>>)>> {
        let routes = Some(self.settings.routes_of(topic))
            .filter(|routes| !routes.is_empty())
            .map_or_else(|| self.settings.routes_by_pattern(topic), Ok)?;
        if routes.is_empty() {
            return Ok(None);
        }
        let plan = if self.has_tables(&routes).await? {
            Some(store::plan(&self.database, &routes, self.registry.schemas()).await?)
        } else {
            None
        };
        Ok(Some((self.cluster.partitions(topic).await?, plan)))
    }

    async fn begin(
        &self,
        topic: &Topic,
        start: Start,
        partitions: &[Partition],
        plan: Option<Arc<Plan>>,
    ) -> Result<Option<Prepared>> {
        let mut settings = self.settings.clone();
        settings.kafka.start = start;
        let (id, ends) = start::begin(&settings, &self.cluster, &self.database, topic, partitions).await?;
        Ok(plan.map(|plan| Prepared { plan, id, ends }))
    }

    /// Makes the missing tables of routes that say `create`. False while there is no record to go by.
    async fn has_tables(&self, routes: &[Arc<Route>]) -> Result<bool> {
        for route in routes.iter().filter(|route| route.create) {
            if tables::exists(&self.database, route).await? {
                continue;
            }
            let partitions = self.cluster.partitions(&route.topic).await?;
            let earliest = self.cluster.offsets(&route.topic, &partitions, Mark::Earliest).await?;
            let ends = self.cluster.offsets(&route.topic, &partitions, Mark::Latest).await?;
            if earliest == ends {
                return Ok(false);
            }
            // The newest, which have the schema that is in use.
            let from = ends
                .iter()
                .map(|(partition, end)| (*partition, earliest[partition].max(Offset(end.0 - SAMPLE))))
                .collect();
            let (mut scan, mut outline, schemas) = (
                Scan::start(&self.settings.kafka, route.topic.clone(), from, ends)?,
                Outline::default(),
                self.registry.schemas(),
            );
            while let Some(run) = scan.next().await? {
                self.registry.provide(routes, run.iter()).await?;
                run.iter().for_each(|record| outline.learn(route, &record, schemas.as_deref()));
            }
            let columns = outline.columns(route).ok_or_else(|| {
                let problem = Problem::setup(format!("cannot make the table {}", route.table));
                problem
                    .cause(format!(
                        "none of the newest records of {} has a key and fields that can be read",
                        route.topic
                    ))
                    .fix("create it yourself; Debezium's events need their schemas, in JSON or Avro")
            })?;
            tables::create(&self.database, route, &columns, &outline.key).await?;
        }
        Ok(true)
    }
}
