//! `echo-server`.

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use echo::server::{self, Error, flags::Flags, guard, start_log};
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
            // `eprintln!` would panic if the log is on the disk that has failed.
            let _unwritable = writeln!(std::io::stderr(), "echo-server: {error}");
            ExitCode::from(if matches!(error, Error::Flags(_)) { 2 } else { 1 })
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run_guard() -> ExitCode {
    start_log(std::env::var("ECHO_LOG_LEVEL").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO));
    let outcome = guard::run(&std::env::args().nth(1).unwrap_or_default());
    outcome.inspect_err(|error| eprintln!("{}: {error}", guard::NAME)).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
