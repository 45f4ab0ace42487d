//! Metrics, logs and probes. A call site reports what happened; the names and labels live here.

pub mod events;
pub mod gateway;
pub mod logs;
mod metrics;
mod probes;
mod process;
mod progress;

pub use metrics::{Gauges, Metrics, PartitionGauges, Stall, TopicGauges};
pub use probes::{Health, Heartbeat, serve};
pub use process::Usage;
pub use progress::{Progress, thousands};
