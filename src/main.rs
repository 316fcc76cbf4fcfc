//! `echo-server`.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::Write;
use std::process::ExitCode;

use echo::server::{self, Error, Stderr, environment, guard, start_log};
use tracing::level_filters::LevelFilter;

fn main() -> ExitCode {
    let (last_words, status) = if std::env::args_os().next().is_some_and(|name| name == guard::NAME) {
        run_guard().map_or_else(|error| (format!("{}: {error}\n", guard::NAME), 1), |()| (String::new(), 0))
    } else {
        let status = |error: &Error| if matches!(error, Error::Flags(_)) { 2 } else { 1 };
        run_server().map_or_else(|error| (format!("echo-server: {error}\n"), status(&error)), |()| (String::new(), 0))
    };
    say_last(&last_words);
    ExitCode::from(status)
}

fn run_server() -> Result<(), Error> {
    let variables = std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into_owned(), value)).collect();
    let settings = environment::read(std::env::args_os().collect(), &variables);
    begin(settings.as_ref().map_or(LevelFilter::OFF, |(flags, _)| flags.log_level));
    let (flags, warnings) = settings?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    server::run(flags)
}

fn run_guard() -> Result<(), Box<dyn std::error::Error>> {
    begin(std::env::var("ECHO_LOG_LEVEL").ok().and_then(|level| level.parse().ok()).unwrap_or(LevelFilter::INFO));
    guard::run(&std::env::args().nth(1).unwrap_or_default())
}

fn begin(level: LevelFilter) {
    if let Err(error) = start_log(level) {
        eprintln!("echo-server: {}", Error::Resources("start a thread", error));
        std::process::exit(1);
    }
    // The executor would catch a task's panic and carry on. A broken invariant must stop the whole process, and the
    // usual report would wait for standard error first.
    std::panic::set_hook(Box::new(|panic| {
        let (thread, backtrace) = (std::thread::current(), Backtrace::capture());
        let backtrace = if backtrace.status() == BacktraceStatus::Captured { backtrace.to_string() } else { "".into() };
        say_last(&format!("thread '{}' {panic}\n{backtrace}", thread.name().unwrap_or("<unnamed>")));
        std::process::abort();
    }));
}

fn say_last(words: &str) {
    let _infallible = Stderr.write_all(words.as_bytes()).and_then(|()| Stderr.flush());
}
