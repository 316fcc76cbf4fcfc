//! `echo-ctl grow` and `echo-ctl resize-log`. The server goes on if the command is interrupted.

use std::path::Path;

use echo::replica::{CopySize, Resize, Resized};
use echo::server::admin::{self, Command};
use indicatif::HumanBytes;

use super::{Target, progress_bar};
use crate::{Outcome, print, print_json};

pub fn run(data: &Path, to: Resize, target: Target) -> Outcome {
    let (name, bar) = (target.name(data)?, progress_bar("allocating"));
    let show = |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    };
    let (answer, _) = admin::ask_at_length(data, &Command::Resize { name: name.clone(), to }, show)?;
    bar.finish_and_clear();
    let Resized { copies, away } = serde_json::from_value(answer)?;
    if target.json {
        return print_json(&serde_json::json!({ "box": name, "copies": copies, "away": away }));
    }
    let present = copies.iter().map(|CopySize { name: member, size, log_size }| {
        format!("box {name} on member {member}: {}, with a log of {}\n", HumanBytes(*size), HumanBytes(*log_size))
    });
    let absent = away.iter().map(|member| match to {
        Resize::Size(_) => format!("member {member} is away or catching up. It grows when it meets the new size\n"),
        Resize::Log(_) => format!("member {member} is away or catching up. Run this again when it is current\n"),
    });
    print(&present.chain(absent).collect::<String>())
}
