//! All that touches Kafka.
//!
//! A worker is two clients. The `Member` holds its place in the group and never fetches; the
//! `Fetcher` reads whatever it is told to, from the offsets that Postgres gives. So a stall cannot
//! cost the worker its place, and a rebalance cannot disturb a batch that is being read.

mod client;
mod cluster;
mod fetcher;
pub mod ffi;
pub mod letters;
mod member;
mod partitioner;
mod producer;
mod reader;
mod registry;
mod scan;

pub use cluster::{Cluster, Ends, Mark, with_matching_topics};
pub use fetcher::{Fetcher, Sink};
pub use member::{Member, Membership};
pub use partitioner::{murmur2, partition_for};
pub use producer::{Outgoing, Producer, Undelivered};
pub use reader::{Prefetch, Read, Reader};
pub use registry::Registry;
pub use scan::Scan;
