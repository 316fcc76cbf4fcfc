//! The end-to-end probe: a call that goes to a box's primary as a client's does, and does there what `df` does.
//!
//! Its answer needs the lease, and waits for every change before it to commit. So it is late if this core, the channel
//! to the primary, the primary's core or a disk of the write set is stuck, though the beacons say that all is well.
//! It writes nothing, and a box has one at a time. Its record is not an RPC call, so `--allow` has no say in it and no
//! client's can pass for it.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::disk::{Failure, Store, Txn};
use crate::fs;
use crate::io::{Instant, Payload};
use crate::replica::{Call, Refusal};
use crate::server::status::Monitor;

/// Its second word would be zero in an RPC call.
pub const RECORD: &[u8] = b"EchoPing";
const INTERVAL: Duration = Duration::from_secs(1);

/// As clients see it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Space {
    pub size_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
}

impl Space {
    pub(super) fn problem(self) -> Option<String> {
        let problem = "the box is full: less than 1% of it is free. Remove files, or run `echo-ctl grow`";
        (self.free_bytes < self.size_bytes / 100).then(|| problem.into())
    }
}

/// A box that nothing has been written to has no space to tell of.
type Answer = Result<Option<Space>, String>;

/// On the primary.
pub async fn answer(store: &Store) -> Result<Payload, Refusal> {
    let body = |txn: &mut Txn<'_>| {
        let statistics = if txn.is_empty() { Ok(None) } else { fs::fsstat(txn).map(Some) };
        fs::Error::settle(txn, statistics)
    };
    let space = |fs::Statistics { bytes_total, bytes_free, files_used, .. }| Space {
        size_bytes: bytes_total,
        free_bytes: bytes_free,
        files: files_used,
    };
    let answer: Answer = match store.transact(body).await {
        Err(Failure::NotPrimary) => return Err(Refusal::NotPrimary),
        Err(failure) => Err(failure.to_string()),
        Ok(statistics) => statistics.map(|statistics| statistics.map(space)).map_err(|error| error.to_string()),
    };
    Ok(serde_json::to_vec(&answer).expect("plain data").into())
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Report {
    /// The box is in service, and its latest probe has neither failed nor become overdue.
    pub ok: bool,
    /// How long the last one to be answered took.
    pub seconds: Option<f64>,
    /// How many times `ok` was lost while the box was in service.
    pub failures: u64,
}

#[derive(Default)]
pub(super) struct Probe {
    pub report: Report,
    pub space: Option<Space>,
    due: Instant,
    /// Since when the one that is out has been waiting for a box in service.
    waiting: Option<Instant>,
    error: Option<String>,
    is_failing: bool,
}

impl Probe {
    /// Brings the report up to date, and says what is wrong, if anything.
    pub(super) fn judge(&mut self, in_service: bool, now: Instant, timeout: Duration) -> Option<String> {
        if !in_service {
            (self.waiting, self.error) = (self.waiting.map(|_| now), None);
        }
        let complaint = match &self.error {
            _ if self.waiting.is_some_and(|since| now - since >= timeout) => Some(format!(
                "a probe call has had no answer for over {timeout:?}. Check the primary's host and the members' disks"
            )),
            Some(error) => Some(format!("a probe call failed: {error}. See the primary's log")),
            None => None,
        };
        self.report.failures += u64::from(complaint.is_some() && !self.is_failing);
        self.is_failing = complaint.is_some();
        self.report.ok = in_service && !self.is_failing;
        complaint
    }

    /// A primary of an older release refuses the call, and that is an answer too.
    fn end(&mut self, reply: Option<Vec<u8>>, took: Duration) {
        let answer: Answer = reply.and_then(|reply| serde_json::from_slice(&reply).ok()).unwrap_or(Ok(None));
        self.space = answer.as_ref().ok().copied().flatten().or(self.space);
        (self.waiting, self.error, self.report.seconds) = (None, answer.err(), Some(took.as_secs_f64()));
    }
}

pub(super) fn send_if_due(monitor: &Rc<Monitor>, index: usize, shared: &Rc<RefCell<Probe>>) {
    let (mut probe, sent) = (shared.borrow_mut(), monitor.host.now());
    if probe.waiting.is_some() || sent < probe.due {
        return;
    }
    (probe.waiting, probe.due) = (Some(sent), sent + INTERVAL.min(monitor.cores.config.probe_timeout));
    let (asker, shared) = (monitor.clone(), shared.clone());
    monitor.host.detach(async move {
        let caller = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let reply = asker.call(index, Call { caller, record: Bytes::from_static(RECORD), age: Duration::ZERO }).await;
        shared.borrow_mut().end(reply, asker.host.now() - sent);
    });
}
