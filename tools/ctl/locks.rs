//! `echo-ctl clients` and `echo-ctl locks`.

use std::path::Path;

use echo::server::admin::{self, Command};
use echo::server::{table, text};
use serde_json::{Value, json};

use super::{Outcome, print, print_json};

/// `only`, or else all the server's boxes.
fn box_names(data: &Path, only: Option<String>) -> Outcome<Vec<String>> {
    if let Some(name) = only {
        return Ok(vec![name]);
    }
    let status = admin::ask(data, &Command::Status)?;
    Ok(status["boxes"].as_array().into_iter().flatten().map(|status| text(&status["name"])).collect())
}

/// The entries of every page of every box, each with its box's name.
fn gather(data: &Path, only: Option<String>, page: fn(String, Option<String>) -> Command) -> Outcome<Vec<Value>> {
    let mut entries = Vec::new();
    for name in box_names(data, only)? {
        let mut from = None;
        loop {
            let mut answer = admin::ask(data, &page(name.clone(), from))?;
            for entry in answer["entries"].as_array_mut().into_iter().flatten() {
                entry["box"] = json!(name);
                entries.push(entry.take());
            }
            from = answer["next"].as_str().map(String::from);
            if from.is_none() {
                break;
            }
        }
    }
    Ok(entries)
}

fn show<const COLUMNS: usize>(what: &str, entries: &[Value], fields: [&str; COLUMNS], json: bool) -> Outcome {
    if json {
        return print_json(&json!({ what: entries }));
    }
    let rows = entries.iter().map(|entry| fields.map(|field| text(&entry[field])));
    print(&table(&[fields.map(str::to_uppercase)].into_iter().chain(rows).collect::<Vec<_>>()))
}

pub fn clients(data: &Path, only: Option<String>, json: bool) -> Outcome {
    let clients = gather(data, only, |name, from| Command::Clients { name, from })?;
    let fields = ["box", "client", "address", "locks", "shares", "waiting", "opens", "delegations", "name"];
    show("clients", &clients, fields, json)
}

pub fn locks(data: &Path, only: Option<String>, json: bool) -> Outcome {
    let locks = gather(data, only, |name, from| Command::Locks { name, from })?;
    show("locks", &locks, ["box", "client", "process", "state", "mode", "first", "last", "path"], json)
}

pub fn expel(data: &Path, only: Option<String>, client: &str, json: bool) -> Outcome {
    let mut boxes = Vec::new();
    for name in box_names(data, only)? {
        if admin::ask(data, &Command::Expel { name: name.clone(), client: client.into() })? == true {
            boxes.push(name);
        }
    }
    match boxes.is_empty() {
        true => Err(format!("there is no client {client}. `echo-ctl clients` lists them").into()),
        false if json => print_json(&json!({ "client": client, "boxes": boxes })),
        false => print(&format!("{client} no longer holds anything in: {}\n", boxes.join(", "))),
    }
}
