//! The server's account of itself, gathered from the cores for `/status`, `/healthz` and `echo-ctl status`.

use std::cell::Cell;
use std::net::SocketAddr;
use std::sync::Arc;

use super::door::Seats;
use super::promise::Promises;
use super::registrar::Registrar;
use super::watch::{Sight, Watch};
use super::worker::Cores;
use crate::io::Host;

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
    boxes: Vec<Sight>,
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
    pub watch: Watch,
    pub registrar: Registrar,
}

impl Monitor {
    /// The error is a sentence for whoever asked.
    pub(super) async fn status(&self) -> Result<Status, String> {
        let boxes = self.survey().await?;
        if let Some(stuck) = boxes.iter().find(|sight| sight.replica.is_none()) {
            return Err(stuck.describe());
        }
        Ok(Status {
            name: self.member_name(&boxes),
            version: env!("CARGO_PKG_VERSION"),
            listen: self.listen.clone(),
            http: self.http,
            connections: self.seats.taken(),
            boxes,
        })
    }

    /// Whether calls sent to this member get answered, for `only` that box or for every one. The error says why not.
    pub(super) async fn health(&self, only: Option<&str>) -> Result<(), String> {
        if self.phase.get() == Phase::Stopping {
            return Err("the server is stopping".into());
        }
        let mut boxes = self.survey().await?;
        if let Some(name) = only {
            boxes.retain(|sight| sight.name == name);
            boxes.first().ok_or("this server has no box of that name")?;
        }
        let reasons: Vec<_> = boxes.iter().filter(|sight| !sight.state.answers_calls()).map(Sight::describe).collect();
        if reasons.is_empty() { Ok(()) } else { Err(reasons.join("\n")) }
    }
}
