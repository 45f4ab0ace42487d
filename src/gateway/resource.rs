//! One served route, with all that the gateway knows of it.

use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, mpsc};

use super::Context;
use super::cache::Flights;
use super::feed::{self, Feed};
use super::log::{self, Log};
use super::marks::Marks;
use super::shape::Shape;
use super::unflushed::Unflushed;
use super::verdict::{self, Question};
use crate::config::{Route, Topic};
use crate::problem::Result;
use crate::store::{self, lookup};
use crate::telemetry::events;
use crate::telemetry::logs::Throttle;

const CATALOG_EVERY: Duration = Duration::from_millis(500);
/// Bad requests make the gateway look at the catalog, and a flood of them must not keep Postgres busy.
const CATALOG_AT_MOST_EVERY: Duration = Duration::from_millis(10);

pub struct Resource {
    pub name: &'static str,
    pub topic: Topic,
    pub writes_through: bool,
    pub context: Arc<Context>,
    pub log: Log,
    pub unflushed: Unflushed,
    pub feed: Feed,
    pub marks: Marks,
    pub flights: Flights,
    pub questions: mpsc::Sender<Question>,
    /// For reads that fail.
    pub complaints: Throttle,
    shape: RwLock<Arc<Shape>>,
    /// When the last look at the catalog began.
    catalog: Mutex<Instant>,
}

impl Resource {
    pub async fn start(context: Arc<Context>, route: &Route) -> Result<Arc<Self>> {
        let Context { settings, cluster, database, .. } = &*context;
        let layout = log::layout(cluster, &route.topic).await?;
        let shape = Shape::read(&context, &settings.routes_of(&route.topic), layout.clone()).await?;
        let (questions, queue) = verdict::queue();
        let resource = Arc::new(Self {
            // It labels metrics for as long as the process runs.
            name: route.serve.clone().expect("the route is served").leak(),
            topic: route.topic.clone(),
            writes_through: route.write_through,
            log: Log::new(&settings.kafka, layout)?,
            unflushed: Unflushed::default(),
            feed: Feed::default(),
            marks: Marks::default(),
            flights: Flights::default(),
            questions,
            complaints: Throttle::default(),
            shape: RwLock::new(shape.clone()),
            catalog: Mutex::new(Instant::now()),
            context: context.clone(),
        });
        feed::start(resource.clone()).await?;
        // A missing privilege shows now, and not at the first request.
        lookup::rows(database, &settings.kafka.group, shape.target(), &[]).await?;
        lookup::fates(database, &settings.kafka.group, shape.target(), &[], 0).await?;
        log::start(resource.clone()).await?;
        tokio::spawn(verdict::answer(resource.clone(), queue));
        tokio::spawn(resource.clone().follow_catalog());
        Ok(resource)
    }

    /// The group and the topic.
    pub fn scope(&self) -> (&str, &str) {
        (&self.context.settings.kafka.group, &self.topic)
    }

    pub fn shape(&self) -> Arc<Shape> {
        self.shape.read().expect("a panic ends the process").clone()
    }

    /// Brings the shape up to date by a look that begins after this call. Callers share one look.
    pub async fn look_at_catalog(&self) -> Result<()> {
        let asked = Instant::now();
        let mut began = self.catalog.lock().await;
        if *began > asked {
            return Ok(());
        }
        tokio::time::sleep_until((*began + CATALOG_AT_MOST_EVERY).into()).await;
        let (now, shape, layout) = (Instant::now(), self.shape(), self.log.layout());
        if layout != shape.layout || !store::is_current(&self.context.housekeeping, &shape.plan).await? {
            let fresh = Shape::read(&self.context, &shape.plan.routes(), layout).await?;
            *self.shape.write().expect("a panic ends the process") = fresh;
        }
        *began = now;
        Ok(())
    }

    async fn follow_catalog(self: Arc<Self>) {
        let complaints = Throttle::default();
        loop {
            tokio::time::sleep(CATALOG_EVERY).await;
            match self.look_at_catalog().await {
                // The feed reports an outage.
                Err(problem) if !self.feed.is_failing() => events::hindered(&problem, &complaints),
                _ => {}
            }
        }
    }
}
