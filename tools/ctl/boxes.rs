//! `echo-ctl box`.

use std::path::Path;

use echo::server::admin::{self, BoxCommand};
use echo::server::{flags, table};
use serde::{Deserialize, Serialize};

use crate::waiting::{LOOK_INTERVAL, Waiting};
use crate::{Outcome, print, print_json};

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    /// Print the boxes as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Go ahead though a member is out of touch: it follows when it is back. Deleting a box always needs it
    #[arg(long, global = true)]
    force: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List this member's boxes and their files
    List,
    /// Make a box on every member, with the members and settings that the others have
    Create {
        #[arg(value_parser = flags::name)]
        name: String,
        /// Its size, its log included [default: this member's --size]
        #[arg(long, value_parser = flags::size)]
        size: Option<u64>,
        /// The size of its log [default: this member's --log-size]
        #[arg(long, value_name = "SIZE", value_parser = flags::size)]
        log_size: Option<u64>,
    },
    /// Export a box under another name. Its mounts go on working, and its file keeps its name
    Rename {
        name: String,
        #[arg(value_parser = flags::name)]
        new_name: String,
    },
    /// Delete a box on every member. Each keeps its file for a day, unless another box needs the space
    Delete { name: String },
}

#[derive(Serialize, Deserialize)]
struct Listing {
    boxes: Vec<Listed>,
    #[serde(default)]
    set_aside: Vec<SetAside>,
    /// The members that have yet to follow the latest change, in touch and not, and what stopped others.
    awaited: Vec<String>,
    absent: Vec<String>,
    failures: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    name: String,
    path: String,
    formed: bool,
}

/// The file of a deleted box.
#[derive(Serialize, Deserialize)]
struct SetAside {
    name: String,
    path: String,
    until: String,
}

fn ask(data: &Path, action: BoxCommand) -> Outcome<Listing> {
    Ok(serde_json::from_value(admin::ask(data, &admin::Command::Boxes { action })?)?)
}

pub fn run(data: &Path, Options { command, json, force }: Options) -> Outcome {
    let (action, created) = match command {
        Command::List => return show(&ask(data, BoxCommand::List)?, json),
        Command::Create { name, size, log_size } => {
            (BoxCommand::Create { name: name.clone(), size, log_size, force }, Some(name))
        }
        Command::Rename { name, new_name } => (BoxCommand::Rename { name, to: new_name, force }, None),
        Command::Delete { name } => (BoxCommand::Delete { name, force }, None),
    };
    let (mut listing, mut waiting) = (ask(data, action)?, Waiting::new());
    while listing.failures.is_empty() {
        let is_formed = |name: &String| listing.boxes.iter().any(|listed| listed.name == *name && listed.formed);
        match &created {
            _ if !listing.awaited.is_empty() => {
                waiting.show(format!("waiting for {}", listing.awaited.join(", ")), None)
            }
            Some(name) if !is_formed(name) && listing.absent.is_empty() => {
                waiting.show(format!("box {name} is forming"), None)
            }
            _ => break,
        }
        std::thread::sleep(LOOK_INTERVAL);
        listing = waiting.look(|| ask(data, BoxCommand::List))?;
    }
    drop(waiting);
    match (listing.failures.join("\n"), created) {
        (failures, _) if failures.is_empty() => show(&listing, json),
        (failures, Some(name)) if ask(data, BoxCommand::Delete { name: name.clone(), force: false }).is_ok() => {
            Err(format!("{failures}\nSo box {name} was not created").into())
        }
        (failures, _) => Err(format!("{failures}\nThat member keeps trying").into()),
    }
}

fn show(listing: &Listing, json: bool) -> Outcome {
    if json {
        return print_json(listing);
    }
    let mut rows = vec![["BOX", "FILE", ""].map(String::from)];
    rows.extend(
        listing.boxes.iter().map(|Listed { name, path, formed }| {
            [&**name, path, if *formed { "" } else { "forming" }].map(String::from)
        }),
    );
    let kept = |SetAside { name, path, until }: &SetAside| {
        [name.clone(), path.clone(), format!("deleted, kept until {until}")]
    };
    rows.extend(listing.set_aside.iter().map(kept));
    let late = listing
        .absent
        .iter()
        .chain(&listing.awaited)
        .map(|name| format!("{name} has yet to follow the latest change\n"));
    print(
        &(table(&rows) + &String::from_iter(late.chain(listing.failures.iter().map(|failure| format!("{failure}\n"))))),
    )
}
