//! An operator's questions about clients and locks, which only a box's primary can answer.
//!
//! They go to it as calls do, from any member. Their records are not RPC calls, so no client's can pass for one.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::status::{Monitor, Phase};
use super::worker::Request;
use crate::disk::{Failure, Store};
use crate::io::Payload;
use crate::nfs::nlm::{Manager, Unanswered};
use crate::nfs::v4::Undone;
use crate::replica::{Call, Refusal};

/// Its second word would be zero in an RPC call.
const PREFIX: &[u8] = b"EchoAsks";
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
}

/// The inquiry's text, if the record is one.
pub(super) fn within(record: &[u8]) -> Option<&[u8]> {
    record.strip_prefix(PREFIX)
}

/// On the primary.
pub(super) async fn answer(manager: &Manager, store: &Store, inquiry: &[u8]) -> Result<Payload, Refusal> {
    let outcome = match serde_json::from_slice(inquiry).or(Err(Refusal::Reset))? {
        Inquiry::Clients { from } => manager.clients(store, from.as_deref()).await.map(|page| json!(page)),
        Inquiry::Locks { from } => manager.locks(store, from.as_deref()).await.map(|page| json!(page)),
        Inquiry::Expel { client } => manager.expel(store, &client).await.map(Value::from),
    };
    if matches!(outcome, Err(Unanswered::Undone(Undone::Store(Failure::NotPrimary)))) {
        return Err(Refusal::NotPrimary);
    }
    Ok(serde_json::to_vec(&outcome.map_err(|error| error.to_string())).expect("plain data").into())
}

impl Monitor {
    /// The error is a sentence for whoever asked.
    pub(super) async fn inquire(&self, box_name: &str, inquiry: Inquiry) -> Result<Value, String> {
        if self.phase.get() != Phase::Running {
            return Err("the server is starting or stopping. Try again, or ask another member".into());
        }
        let config = &self.cores.config;
        let index = (0..config.boxes.len()).find(|index| config.box_name(*index) == box_name);
        let index = index.ok_or_else(|| format!("this server has no box {box_name}. `echo-ctl status` lists them"))?;
        let record = [PREFIX, &serde_json::to_vec(&inquiry).expect("plain data")].concat().into();
        let call = Call { caller: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)), record, age: Duration::ZERO };
        match self.host.timeout(ANSWER_TIME_MAX, self.call(index, call)).await {
            None => {
                Err(format!("box {box_name} did not answer in time. `echo-ctl status` says whether it is in service"))
            }
            Some(answer) => answer.and_then(|answer| serde_json::from_slice(&answer).ok()).unwrap_or_else(|| {
                Err(format!(
                    "the primary of box {box_name} has failed, or runs an older release. See `echo-ctl status`"
                ))
            }),
        }
    }

    /// Runs a call that came to the main thread. `None` if it has no answer.
    pub(super) async fn call(&self, index: usize, call: Call) -> Option<Vec<u8>> {
        let request = |reply| Request::Call { index, call, sent: self.host.now(), reply };
        self.cores.ask(&self.promises, self.cores.config.core_of(index), request).await
    }
}
