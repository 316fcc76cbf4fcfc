//! `echo-server`.

use std::process::ExitCode;

use clap::Parser;
use echo::server::{self, Error, flags::Flags};

fn main() -> ExitCode {
    let flags = Flags::parse();
    // A log that cannot be written is no reason to stop serving.
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false);
    log.with_max_level(flags.log_level).with_target(false).init();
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
