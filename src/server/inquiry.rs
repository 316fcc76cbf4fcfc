//! An operator's questions about clients and locks, and for the pages of a backup, which
//! only a box's primary can answer.
//!
//! They go to it as calls do, from any member. Their records are not RPC calls, so no client's can pass for one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::status::{Monitor, Phase};
use super::worker::Request;
use crate::disk::{Failure, Store, backup};
use crate::io::{PAGE_SIZE, Payload};
use crate::nfs::nlm::{Manager, Unanswered};
use crate::nfs::v4::Undone;
use crate::replica::{Call, Refusal};

/// Its second word would be zero in an RPC call.
const PREFIX: &[u8] = b"EchoAsks";
/// No connection comes from here.
const OPERATOR: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);
/// Less than `echo-ctl` waits.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(8);

/// A listing comes in pages: `{"entries": [...], "next": ...}`. The last one's `next` is null.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Inquiry {
    Clients {
        from: Option<String>,
    },
    Locks {
        from: Option<String>,
    },
    /// Answered by whether there was such a client.
    Expel {
        client: String,
    },
    /// Answered by a [`backup::Piece`] and a newline, and then each page after its number.
    Backup(backup::Request),
}

/// The inquiry's text, if the call is one.
pub(super) fn within(call: &Call) -> Option<&[u8]> {
    call.record.strip_prefix(PREFIX).filter(|_| call.caller == OPERATOR)
}

/// On the primary.
pub(super) async fn answer(manager: &Manager, store: &Store, inquiry: &[u8]) -> Result<Payload, Refusal> {
    let outcome = match serde_json::from_slice(inquiry).or(Err(Refusal::Reset))? {
        Inquiry::Clients { from } => manager.clients(store, from.as_deref()).await.map(|page| json!(page)),
        Inquiry::Locks { from } => manager.locks(store, from.as_deref()).await.map(|page| json!(page)),
        Inquiry::Expel { client } => manager.expel(store, &client).await.map(Value::from),
        Inquiry::Backup(request) => return back_up(store, request).await,
    };
    if matches!(outcome, Err(Unanswered::Undone(Undone::Store(Failure::NotPrimary)))) {
        return Err(Refusal::NotPrimary);
    }
    Ok(serde_json::to_vec(&outcome.map_err(|error| error.to_string())).expect("plain data").into())
}

async fn back_up(store: &Store, request: backup::Request) -> Result<Payload, Refusal> {
    let (outcome, images) = match store.back_up(request).await {
        Ok((piece, images)) => (Ok(piece), images),
        Err(Failure::NotPrimary) => return Err(Refusal::NotPrimary),
        Err(failure) => {
            let cure = "Bring back a copy that has it, or remove its file, which `echo-ctl check` names";
            (Err(format!("{failure}, so the backup would not be whole. {cure}")), Vec::new())
        }
    };
    let mut payload = Payload::from(format!("{}\n", json!(outcome)).into_bytes());
    for (page, contents) in images {
        payload.push(page.0.to_le_bytes().to_vec());
        payload.push_page(contents, 0..PAGE_SIZE);
    }
    Ok(payload)
}

impl Monitor {
    pub(super) fn expect_running(&self) -> Result<(), String> {
        let is_running = self.phase.get() == Phase::Running;
        is_running.then_some(()).ok_or("the server is starting or stopping. Try again, or ask another member".into())
    }

    /// Here and below, the error is a sentence for whoever asked.
    pub(super) fn running_box(&self, box_name: &str) -> Result<usize, String> {
        self.expect_running()?;
        let index = self.cores.config.boxes.serving().find(|(_, slot)| slot.name() == box_name).map(|(index, _)| index);
        index.ok_or_else(|| {
            match self.formed_boxes().into_iter().find(|it| self.cores.config.box_name(*it) == box_name) {
                Some(missing) => format!("{}. Until then, run this on another member", self.why_missing(missing)),
                None => format!("this server has no box {box_name}. `echo-ctl status` lists them"),
            }
        })
    }

    /// Gives the answer, and the bytes that follow it.
    pub(super) async fn inquire(&self, box_name: &str, inquiry: Inquiry) -> Result<(Value, Vec<u8>), String> {
        let index = self.running_box(box_name)?;
        let record = [PREFIX, &serde_json::to_vec(&inquiry).expect("plain data")].concat().into();
        let call = Call { caller: OPERATOR, record, age: Duration::ZERO };
        let Some(answer) = self.host.timeout(ANSWER_TIME_MAX, self.call(index, call)).await else {
            return Err(format!(
                "box {box_name} did not answer in time. `echo-ctl status` says whether it is in service"
            ));
        };
        let mut answer = answer.unwrap_or_default();
        let bytes = answer.split_off(answer.iter().position(|byte| *byte == b'\n').map_or(answer.len(), |end| end + 1));
        let outcome = serde_json::from_slice(&answer).unwrap_or_else(|_| {
            Err(format!("the primary of box {box_name} has failed, or runs an older release. See `echo-ctl status`"))
        });
        outcome.map(|value| (value, bytes))
    }

    /// Runs a call that came to the main thread. `None` if it has no answer.
    pub(super) async fn call(&self, index: usize, call: Call) -> Option<Vec<u8>> {
        let request = |reply| Request::Call { index, call, sent: self.host.now(), reply };
        self.cores.ask(&self.promises, self.cores.config.core_of(index), request).await
    }
}
