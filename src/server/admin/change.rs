//! The commands that change a box's members and settings. Errors are sentences for the operator.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::replica::{Amendment, Key, Manner, Replica};
use crate::server::status::Monitor;

/// Less than `echo-ctl` waits.
const ANSWER_TIME_MAX: Duration = Duration::from_secs(8);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    /// Changes nothing, and gives the box's allow list, which `/status` does not show.
    Nothing,
    Amend(Amendment, Manner),
    Promote {
        commit: bool,
    },
    RekeyHere(Key),
    /// Begins to raise the format, or only says whether it could.
    Upgrade {
        trial: bool,
    },
    /// Changes nothing, and gives what each member finds of itself.
    Examine,
}

pub(super) async fn run(monitor: &Monitor, box_name: &str, change: Change) -> Result<Value, String> {
    let index = monitor.running_box(box_name)?;
    let allow = monitor.cores.config.boxes[index].allow.rules();
    let work = async move |replica: std::rc::Rc<Replica>| {
        let outcome = async {
            Ok(match change {
                Change::Nothing => json!(Vec::from_iter(allow.iter().map(ToString::to_string))),
                Change::Amend(amendment, manner) => json!(replica.amend(&amendment, manner).await?),
                Change::Promote { commit } => json!(replica.promote(commit).await?),
                Change::RekeyHere(key) => json!(replica.rekey_here(key).await?),
                Change::Upgrade { trial } => json!(replica.upgrade(trial)?),
                Change::Examine => json!(replica.examine_all().await),
            })
        };
        replica.host().timeout(ANSWER_TIME_MAX, outcome).await
    };
    let late = "no primary has confirmed it, so it may or may not take effect. See `echo-ctl status`, and run it again";
    monitor.cores.on_box(&monitor.promises, index, work).await.flatten().unwrap_or(Err(late.into()))
}
