//! `echo-ctl status`.

use std::path::Path;

use echo::server::{self, admin};

use crate::{Outcome, print, print_json};

#[derive(clap::Args)]
pub struct Options {
    /// Print the JSON of /status
    #[arg(long)]
    json: bool,
}

pub fn run(data: &Path, Options { json }: Options) -> Outcome {
    let status = admin::ask(data, &admin::Command::Status)?;
    if json { print_json(&status) } else { print(&server::summary(&status)) }
}
