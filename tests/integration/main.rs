//! All integration tests, in one binary because each one is slow to link.

mod commands;
mod dead_letters;
mod examples;
mod faults;
mod formats;
mod gateway;
mod harness;
mod model;
mod modes;
mod operations;
mod records;
mod worker;
