//! The nouns: records, tables, values and mutations. Nothing here does I/O.

mod binder;
pub mod calendar;
pub mod decimal;
mod fault;
mod letter;
mod mutation;
mod plan;
mod position;
mod record;
mod runs;
mod schema;
mod table;
mod value;

pub use fault::{Fault, Reason};
pub use letter::{Digest, Letter, State};
pub use mutation::{Action, Mutation, Op, Slot};
pub use plan::{Field, Plan, Role, Target, loosened};
pub use position::{Offset, Partition};
pub use record::{Headers, MODE_HEADER, Record, Records, URGENT_HEADER};
pub use runs::{Run, Runs};
pub use schema::{Meaning, Schema, SchemaId, Schemas, Shape, Type, Types};
pub use table::{Column, Index, IndexPart, Kind, Limit, MOST_COLUMNS, NewColumn, Rule, Table};
pub use value::{Cells, Span, Value};
