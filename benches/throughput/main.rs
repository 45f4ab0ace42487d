//! `make bench`: drives the release binary with its default settings, checks each resulting table,
//! and measures three references in the same run. docs/performance.md has the method.

mod gateway;
mod latency;
mod loads;
mod references;
mod report;
mod rig;
mod trial;

use clap::Parser;
use loads::Load;
use report::Report;
use rig::Rig;

// The reader of reference B gets the allocator that the worker has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Options {
    /// Only these loads, as the table names them, or `latency` or `gateway`
    names: Vec<String>,
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// Also measure ten times the records, keys and partitions, many open letters, and a distant Postgres
    #[arg(long)]
    scaling: bool,
    /// Write a chart of the rates here, as SVG
    #[arg(long)]
    chart: Option<std::path::PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main]
async fn main() -> pgflush::problem::Result<()> {
    let options = Options::parse();
    let wanted = |name: &str| options.names.is_empty() || options.names.iter().any(|wanted| wanted == name);
    let mut report = Report::default();
    let mut rig = Rig::start().await?;
    for load in Load::all(options.scaling).iter().filter(|load| wanted(load.name)) {
        report.load(load, &trial::measure(&mut rig, load, options.runs).await?);
    }
    if wanted("latency") {
        latency::measure(&mut rig, &report, options.scaling).await?;
    }
    if wanted("gateway") {
        gateway::measure(&mut rig, options.runs).await?;
    }
    if let Some(path) = &options.chart {
        std::fs::write(path, report.chart()).expect("the chart can be written");
    }
    Ok(())
}
