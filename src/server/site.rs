//! What a replica asks of the server: its sockets, fencing, and who may call.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::shell;
use super::worker::Cores;
use crate::io::uring::Core;
use crate::io::{Instant, LocalFuture};
use crate::nfs::Rule;
use crate::replica::{Member, Site, Sockets};

const FENCE_TIME_MAX: Duration = Duration::from_secs(60);

type Outcome = Arc<OnceLock<Result<(), String>>>;

/// The latest run of `--fence-command` against each member, and when it began.
#[derive(Default)]
pub(super) struct Fencings(Mutex<BTreeMap<String, (Instant, Outcome)>>);

pub(super) struct Premises {
    pub core: Core,
    pub cores: Arc<Cores>,
    pub index: usize,
}

impl Premises {
    /// A box asks only after a lease of silence, so a run that began since then will do for it too.
    fn start_fencing(&self, command: &str, member: &Member) -> Outcome {
        let (config, now) = (&self.cores.config.boxes[self.index].config.replica, self.core.host().now());
        let runs = &mut *self.cores.fencings.0.lock().expect("nothing panics under this lock");
        if let Some((_, outcome)) = runs.get(&member.name).filter(|(began, _)| now - *began < config.lease) {
            return outcome.clone();
        }
        let (outcome, command) = (Outcome::default(), command.to_owned());
        let facts = [("MEMBER", member.name.clone()), ("ADDRESS", member.address.ip().to_string())];
        let told = outcome.clone();
        let run = move || {
            told.get_or_init(|| {
                shell::run(&command, "ECHO_FENCE_", &facts, FENCE_TIME_MAX)
                    .map_err(|error| format!("--fence-command: {error}"))
            });
        };
        if let Err(error) = std::thread::Builder::new().name("echo-fence".into()).spawn(run) {
            outcome.get_or_init(|| Err(format!("cannot start a thread: {error}")));
        }
        runs.insert(member.name.clone(), (now, outcome.clone()));
        outcome
    }
}

impl Site for Premises {
    fn bind(&self, address: SocketAddr) -> LocalFuture<'_, Result<Sockets, String>> {
        let wire_name = self.cores.config.boxes[self.index].wire_name();
        Box::pin(
            async move { self.cores.sockets(&self.core, address, wire_name).await.map_err(|error| error.to_string()) },
        )
    }

    fn fence(&self, member: &Member) -> LocalFuture<'_, Result<(), String>> {
        // The flags have been checked, so with no command the operator has promised that silence means death.
        let outcome = self.cores.config.fence_command.as_ref().map(|command| self.start_fencing(command, member));
        Box::pin(async move {
            let Some(outcome) = outcome else { return Ok(()) };
            loop {
                match outcome.get() {
                    Some(outcome) => return outcome.clone(),
                    None => self.core.host().sleep(shell::POLL_INTERVAL).await,
                }
            }
        })
    }

    fn admit(&self, allow: &[u8]) {
        let config = &self.cores.config;
        config.boxes[self.index].allow.set(if allow.is_empty() {
            config.allow.rules()
        } else {
            Rule::decode_all(allow)
        });
    }
}
