//! All that touches Postgres: the catalog, statements, offsets, rejects and isolation.

mod aliases;
mod arrays;
mod catalog;
pub mod changes;
mod connection;
mod cutter;
mod failure;
mod isolate;
mod late;
pub mod letters;
pub mod lookup;
pub mod migrate;
pub mod offsets;
mod rejects;
mod rows;
mod sql;
mod suspect;
pub mod tables;
mod watches;
mod writer;

pub use catalog::{is_current, plan, producers_plan, target};
pub use connection::Database;
pub use failure::{Failure, FailureKind};
pub use late::{Occasion, Skip, Verdict};
pub use rows::{Tally, try_values};
pub use writer::{Flushed, Writer};

type Result<T, E = Failure> = std::result::Result<T, E>;

/// Statement arguments from values that cannot fail to encode.
macro_rules! args {
    ($($value:expr),* $(,)?) => {{
        let mut arguments = sqlx::postgres::PgArguments::default();
        $(sqlx::Arguments::add(&mut arguments, $value).expect("the value encodes");)*
        arguments
    }};
}
use args;
