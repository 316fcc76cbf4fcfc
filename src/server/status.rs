//! The server's account of itself, gathered from the cores for `/status`, `/healthz` and `echo-ctl status`.

use std::cell::Cell;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::door::Seats;
use super::promise::Promises;
use super::worker::Cores;
use crate::io::Host;
use crate::replica;

const ANSWER_TIME_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Starting,
    Running,
    Stopping,
}

/// The JSON of `/status`. Fields may be added, and never change.
#[derive(serde::Serialize)]
pub(super) struct Status {
    name: String,
    version: &'static str,
    listen: Vec<SocketAddr>,
    http: Option<SocketAddr>,
    connections: usize,
    boxes: Vec<replica::Status>,
}

pub(super) struct Monitor {
    pub host: Host,
    pub cores: Arc<Cores>,
    pub seats: Arc<Seats>,
    pub promises: Promises,
    /// As bound, in the order of the configuration's.
    pub listen: Vec<SocketAddr>,
    pub http: Option<SocketAddr>,
    pub phase: Cell<Phase>,
}

impl Monitor {
    /// The error is a sentence for whoever asked.
    pub(super) async fn status(&self) -> Result<Status, String> {
        if self.phase.get() == Phase::Starting {
            return Err("the server is still opening its boxes".into());
        }
        let config = &self.cores.config;
        let answers = self.cores.on_each_box(&self.promises, async |replica| replica.status());
        let mut boxes = Vec::new();
        for (index, answer) in answers.into_iter().enumerate() {
            let status = self.host.timeout(ANSWER_TIME_MAX, answer).await.flatten();
            boxes.push(status.ok_or_else(|| format!("the core of box {} does not answer", config.box_name(index)))?);
        }
        Ok(Status {
            name: config.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            listen: self.listen.clone(),
            http: self.http,
            connections: self.seats.taken(),
            boxes,
        })
    }

    /// Whether calls sent to this member get answered, for every box. The error says why not.
    pub(super) async fn health(&self) -> Result<(), String> {
        if self.phase.get() == Phase::Stopping {
            return Err("the server is stopping".into());
        }
        let boxes = self.status().await?.boxes;
        let reasons: Vec<String> = boxes.iter().filter(|status| !status.in_service).map(why_not_in_service).collect();
        if reasons.is_empty() { Ok(()) } else { Err(reasons.join("\n")) }
    }
}

fn why_not_in_service(status: &replica::Status) -> String {
    let reason = if status.problems.is_empty() { "it has no primary yet".into() } else { status.problems.join("; ") };
    format!("box {} is not in service: {reason}", status.name)
}
