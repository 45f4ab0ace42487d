//! A write-behind layer for Postgres: Kafka in, coalesced and exactly-once batches out.
//!
//! The product is the `pgflush` binary. This library is not an interface: it exists so that the
//! binary, the tests and the benchmark share code, and any release may change any of it.

#![doc(hidden)]

// Data flows down this list: a module imports only those above it.
pub mod problem;

pub mod config;

pub mod model;

pub mod decode;

pub mod window;

pub mod telemetry;

pub mod kafka;

pub mod store;

pub mod gateway;
pub mod replay;
pub mod worker;

pub mod sandbox;

pub mod cli;
