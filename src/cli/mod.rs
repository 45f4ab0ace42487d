//! The command line, one file for each command. Results go to standard output; logs, progress and
//! errors to standard error.

mod check;
mod completions;
mod demo;
mod dlq;
mod import_connect;
mod migrate;
mod offsets;
mod output;
mod run;
mod send;
mod serve;
mod status;

use std::io::Write;
use std::process::ExitCode;
use std::time::{SystemTime, UNIX_EPOCH};

use clap::{Parser, Subcommand};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::level_filters::LevelFilter;

use crate::config::Source;
use crate::problem::Result;
use crate::telemetry::logs;

/// A write-behind layer for Postgres: Kafka in, coalesced and exactly-once batches out
#[derive(Parser)]
#[command(
    version,
    max_term_width = 100,
    after_help = "Start with `pgflush demo`. Exit codes: 0 done, 1 failed, 2 wrong usage or configuration."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    source: Source,
    /// The form of logs on standard error
    #[arg(
        long,
        global = true,
        env = "PGFLUSH_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT",
        help_heading = "Logs"
    )]
    log_format: logs::Format,
    /// One of error, warn, info and debug
    #[arg(
        long,
        global = true,
        env = "PGFLUSH_LOG_LEVEL",
        default_value = "info",
        value_name = "LEVEL",
        help_heading = "Logs"
    )]
    log_level: LevelFilter,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Run),
    Serve(serve::Serve),
    Check(check::Check),
    Status(status::Status),
    Send(send::Send),
    Dlq(dlq::Dlq),
    Offsets(offsets::Offsets),
    Migrate(migrate::Migrate),
    ImportConnect(import_connect::ImportConnect),
    Demo(demo::Demo),
    Completions(completions::Completions),
}

pub fn main() -> ExitCode {
    let Cli { command, source, log_format, log_level } = Cli::parse();
    crate::kafka::ffi::return_memory_sooner();
    logs::start(log_format, log_level);
    end_on_panic();
    let runtime = tokio::runtime::Runtime::new().expect("the system has threads to spare");
    let outcome: Result<()> = runtime.block_on(async {
        match command {
            Command::Run(command) => command.run(&source).await,
            Command::Serve(command) => command.run(&source).await,
            Command::Send(command) => command.run(&source).await,
            Command::Dlq(command) => command.run(&source).await,
            Command::Migrate(command) => command.run(&source).await,
            Command::Check(command) => command.run(&source).await,
            Command::Status(command) => command.run(&source).await,
            Command::Offsets(command) => command.run(&source).await,
            Command::ImportConnect(command) => command.run(),
            Command::Completions(command) => command.run(),
            Command::Demo(command) => command.run().await,
        }
    });
    // Dropping it would wait for clients that may be waiting for a broker.
    std::mem::forget(runtime);
    let Err(problem) = outcome else { return ExitCode::SUCCESS };
    match log_format {
        logs::Format::Json => tracing::error!(fix = problem.fix, "{}", problem.summary()),
        logs::Format::Text => drop(writeln!(std::io::stderr(), "{problem}")),
    }
    problem.exit_code().into()
}

/// Microseconds since 1970, from a time or from how long ago it was.
fn moment(text: &str) -> Result<i64, &'static str> {
    let ago = humantime::parse_duration(text).ok().and_then(|ago| SystemTime::now().checked_sub(ago));
    let ago = ago.map(|then| then.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64);
    let finite = crate::decode::timestamp(text).filter(|micros| ![i64::MIN, i64::MAX].contains(micros));
    finite.or(ago).ok_or("write a time such as 2026-01-31T12:00Z, or how long ago, such as 90m")
}

/// A worker with one dead task would hold its partitions and flush nothing.
fn end_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
}

/// Cancelled by SIGTERM or Ctrl-C. A second one ends the process at once, which loses nothing.
fn stop_signal() -> CancellationToken {
    let stop = CancellationToken::new();
    let listen = |kind| signal(kind).expect("these signals can be caught");
    let (mut terminate, mut interrupt, told) =
        (listen(SignalKind::terminate()), listen(SignalKind::interrupt()), stop.clone());
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if told.is_cancelled() {
                std::process::exit(1);
            }
            told.cancel();
        }
    });
    stop
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example() {
        fn visit(command: &clap::Command) {
            for command in command.get_subcommands() {
                let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
                assert!(help.contains("Example") && help.contains("pgflush "), "{}", command.get_name());
                visit(command);
            }
        }
        Cli::command().debug_assert();
        visit(&Cli::command());
    }

    /// It runs itself again, as the process that is to end.
    #[test]
    fn a_panic_in_any_task_ends_the_process() {
        if std::env::var_os("PANIC_IN_A_TASK").is_some() {
            end_on_panic();
            let runtime = tokio::runtime::Runtime::new().unwrap();
            return drop(runtime.block_on(runtime.spawn(async { panic!("half dead") })));
        }
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        let output = again.args(["a_panic_in_any_task", "--nocapture"]).env("PANIC_IN_A_TASK", "1").output().unwrap();
        assert!(output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains("half dead"));
    }
}
