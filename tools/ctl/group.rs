//! The commands that show and change a group: its members, its primary, its settings and its key.

mod doctor;
mod follow;
mod members;
mod promote;
mod upgrade;

use std::path::{Path, PathBuf};

use echo::disk::Kind;
use echo::nfs::Rule;
use echo::replica::{Amendment, Member};
use echo::server::admin::{self, Change};
use echo::server::flags::{self, PeerFlag};
use echo::server::{key, text};
use serde_json::{Value, json};

use crate::{Listing, Outcome, print, print_json};

/// The value of a setting that hands it back to the flags.
const DEFAULT: &str = "default";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each box's members and settings, and any change that is under way
    Members(Listing),
    /// Examine this host and the group, and name each cure; exits 0 only if nothing is wrong
    Doctor(Listing),
    /// Turn on the newest format, once every member runs a release that has it. Earlier releases then refuse the box
    Upgrade(Listing),
    /// Make a copy the primary, and the one that gets the box back after a failure
    Switchover {
        name: String,
        #[command(flatten)]
        options: Options,
    },
    /// Add copies and witnesses, or give a stopped member a new address. Start each new one with --join
    Add {
        /// A full copy; repeatable
        #[arg(long, value_name = "NAME=ADDR:PORT", value_parser = flags::peer_flag, required_unless_present = "witness")]
        member: Vec<PeerFlag>,
        /// A witness; repeatable
        #[arg(long, value_name = "NAME=ADDR:PORT", value_parser = flags::peer_flag)]
        witness: Vec<PeerFlag>,
        /// For a lone server that was started without --member: its own name and UDP address
        #[arg(long = "as", value_name = "NAME=ADDR:PORT", value_parser = flags::peer_flag)]
        this: Option<PeerFlag>,
        /// For a lone server that was started without one: the group's key
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        #[command(flatten)]
        options: Options,
    },
    /// Remove members, whether they are running or not
    Remove {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Put a new member in the place of one of the same kind, which keeps its vote until the new one is current
    Replace {
        old: String,
        #[arg(value_name = "NEW=ADDR:PORT", value_parser = flags::peer_flag)]
        new: PeerFlag,
        #[command(flatten)]
        options: Options,
    },
    /// Change a setting on every member. It overrules their flags until it is set to `default`
    Set {
        #[command(subcommand)]
        setting: Setting,
    },
    /// Change the group's key to the one in a file from `echo-ctl keygen`
    Rekey {
        file: PathBuf,
        /// Only on this member, which missed a forced change
        #[arg(long)]
        here: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Make this copy the whole group, after the others are lost for good. Says what that may lose
    Promote {
        #[command(flatten)]
        listing: Listing,
        /// Do it
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Subcommand)]
pub enum Setting {
    /// How many hosts must hold a change before it is acknowledged
    MinCopies {
        #[arg(value_name = "COUNT|default", value_parser = count)]
        count: Count,
        #[command(flatten)]
        options: Options,
    },
    /// Who may call: the whole list, each rule as for --allow
    Allow {
        #[arg(required = true, value_name = "CIDR(OPTIONS)|default", value_delimiter = ';', value_parser = rule)]
        rules: Vec<Encoded>,
        #[command(flatten)]
        options: Options,
    },
}

/// These two names keep clap from reading a meaning into the types.
type Count = Option<u8>;
type Encoded = Vec<u8>;

fn count(text: &str) -> Result<Count, String> {
    if text == DEFAULT { Ok(None) } else { text.parse().map(Some).or(Err(format!("write a number, or {DEFAULT}"))) }
}

fn rule(text: &str) -> Result<Encoded, echo::nfs::RuleError> {
    if text == DEFAULT { Ok(Vec::new()) } else { text.parse().map(|rule: Rule| rule.encode()) }
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    listing: Listing,
    /// Go ahead even if that would cost the quorum or a copy
    #[arg(long)]
    force: bool,
    /// Return once the group has recorded the change, and let it go on by itself
    #[arg(long)]
    no_wait: bool,
}

pub fn run(data: &Path, command: Command) -> Outcome {
    let member = |kind| move |PeerFlag { name, address }| Member { name, address, kind };
    let members = |add, remove| Amendment::Members { add, remove, this: None, key: None };
    let (amendment, options, done) = match command {
        Command::Members(listing) => return members::show(data, &listing),
        Command::Doctor(listing) => return doctor::run(data, &listing),
        Command::Upgrade(listing) => return upgrade::run(data, &listing),
        Command::Promote { listing, force } => return promote::run(data, &listing, force),
        Command::Rekey { file, here: true, options } => return rekey_here(data, &file, &options.listing),
        Command::Switchover { name, options } => {
            (Amendment::Prefer(name.clone()), options, format!("{name} is the primary"))
        }
        Command::Add { member: copies, witness, this, key_file, options } => {
            let add = copies.into_iter().map(member(Kind::Copy)).chain(witness.into_iter().map(member(Kind::Witness)));
            let (this, key) = (this.map(member(Kind::Copy)), key_file.as_deref().map(read_key).transpose()?);
            (Amendment::Members { add: add.collect(), remove: Vec::new(), this, key }, options, String::new())
        }
        Command::Remove { names, options } => (members(Vec::new(), names), options, String::new()),
        Command::Replace { old, new, options } => {
            let kind = kind_of(&boxes(data, &options.listing)?, &old, &new.name)?;
            (members(vec![member(kind)(new)], vec![old]), options, String::new())
        }
        Command::Set { setting: Setting::MinCopies { count, options } } => {
            let done = format!("min-copies is {}", count.map_or("that of the flags".into(), |count| count.to_string()));
            (Amendment::MinCopies(count), options, done)
        }
        Command::Set { setting: Setting::Allow { rules, options } } => {
            if rules.len() > 1 && rules.iter().any(Vec::is_empty) {
                return Err(format!("give either rules or `{DEFAULT}`").into());
            }
            let list = Vec::from_iter(Rule::decode_all(&rules.concat()).iter().map(Rule::to_string)).join(" ");
            let done = format!("the allow list is {}", if list.is_empty() { "that of the flags" } else { &list });
            (Amendment::Allow(rules.concat()), options, done)
        }
        Command::Rekey { file, here: false, options } => {
            let done =
                format!("the key is that of {}. Copy it over each member's --key-file, for new disks", file.display());
            (Amendment::Key(read_key(&file)?), options, done)
        }
    };
    follow::amend(data, &amendment, &options, &done)
}

fn read_key(path: &Path) -> Outcome<key::Key> {
    key::read(path).map_err(|cause| format!("the key file {}: {cause}", path.display()).into())
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// The status of each box that the command is for.
fn boxes(data: &Path, listing: &Listing) -> Outcome<Vec<Value>> {
    let status = admin::ask(data, &admin::Command::Status)?;
    let is_wanted = |status: &&Value| listing.only.as_ref().is_none_or(|name| status["name"] == **name);
    match (list(&status["boxes"]).filter(is_wanted).cloned().collect::<Vec<_>>(), &listing.only) {
        (boxes, Some(name)) if boxes.is_empty() => {
            Err(format!("there is no box {name}. `echo-ctl status` lists them").into())
        }
        (boxes, _) => Ok(boxes),
    }
}

fn change(data: &Path, status: &Value, change: Change) -> Outcome<Value> {
    let name = text(&status["name"]);
    admin::ask(data, &admin::Command::Change { name: name.clone(), change })
        .map_err(|reason| format!("box {name}: {reason}").into())
}

/// The new member's own counts if the old one has gone, so that the command can be given again.
fn kind_of(boxes: &[Value], old: &str, new: &str) -> Outcome<Kind> {
    let named = |name| boxes.iter().flat_map(|status| list(&status["members"])).find(|member| member["name"] == name);
    let member = named(old).or(named(new)).ok_or(format!("there is no member {old}. `echo-ctl members` lists them"))?;
    Ok(serde_json::from_value(member["kind"].clone())?)
}

fn rekey_here(data: &Path, file: &Path, listing: &Listing) -> Outcome {
    let (key, boxes) = (read_key(file)?, boxes(data, listing)?);
    boxes.iter().try_for_each(|status| change(data, status, Change::RekeyHere(key)).map(drop))?;
    let names: Vec<_> = boxes.iter().map(|status| json!({"name": status["name"]})).collect();
    if listing.json { print_json(&json!({"boxes": names})) } else { print("this member has the new key\n") }
}
