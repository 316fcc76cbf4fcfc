//! `echo-server`.

use std::process::ExitCode;

use clap::Parser;
use echo::server::{self, Error, flags::Flags, guard};
use tracing::level_filters::LevelFilter;

fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == guard::NAME) {
        return run_guard();
    }
    let flags = Flags::parse();
    start_log(flags.log_level);
    // The executor would catch a task's panic and carry on. A broken invariant must stop the whole process.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    server::run(flags).map_or_else(
        |error| {
            eprintln!("echo-server: {error}");
            ExitCode::from(if matches!(error, Error::Flags(_)) { 2 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}

fn start_log(level: LevelFilter) {
    // A log that cannot be written is no reason to stop serving.
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false);
    log.with_max_level(level).with_target(false).init();
}

fn run_guard() -> ExitCode {
    start_log(std::env::var("ECHO_LOG_LEVEL").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO));
    let outcome = guard::run(&std::env::args().nth(1).unwrap_or_default());
    outcome.inspect_err(|error| eprintln!("{}: {error}", guard::NAME)).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
