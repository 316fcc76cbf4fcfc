//! What a replica asks of the server: its sockets, fencing, names, who may call, and what it knows of its host.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::worker::Cores;
use super::{aside, checkup, names, shell};
use crate::disk::Kind;
use crate::io::uring::Core;
use crate::io::{Instant, LocalFuture};
use crate::nfs::Rule;
use crate::replica::{Facts, Member, Site, Sockets};

const FENCE_TIME_MAX: Duration = Duration::from_secs(60);

type Outcome = Arc<OnceLock<Result<(), String>>>;

/// The latest run of `--fence-command` against each member, and when it began.
#[derive(Default)]
pub(super) struct Fencings(Mutex<BTreeMap<String, (Instant, Outcome)>>);

/// The level of each box that has been opened, by its index. `None` until it has formed.
#[derive(Default)]
pub(super) struct Levels(Mutex<BTreeMap<usize, Option<u8>>>);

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

    fn facts(&self) -> Facts {
        let config = &self.cores.config;
        let own = &config.boxes[self.index].config;
        let mut flags = config.shared_flags.clone();
        if own.format.kind == Kind::Copy {
            let floating = BTreeSet::from_iter(own.floating.iter().map(|net| net.addr().to_string()));
            flags.insert("floating-address".into(), Vec::from_iter(floating).join(","));
        } else {
            // It is never primary, so only its lease concerns the others.
            flags.retain(|flag, _| flag == "lease");
        }
        let listen = config.listen.iter().filter(|listen| listen.serves(own)).map(|listen| listen.address);
        // A new box may take the name of one that the flags have given another.
        let others = config.boxes.open().filter(|(index, slot)| *index != self.index && slot.is_old);
        Facts {
            path: own.path.display().to_string(),
            flags,
            listen: listen.filter(|address| address.port() != 0 && !config.is_floating(*address)).collect(),
            other_boxes: others.map(|(_, slot)| slot.wire_name().into()).collect(),
        }
    }

    fn resolve(&self, host: &str) -> LocalFuture<'_, Result<SocketAddr, String>> {
        let host = host.to_owned();
        Box::pin(async move { aside::run(&self.core.host(), move || names::resolve(&host)).await? })
    }

    fn note_level(&self, level: Option<u8>) {
        self.cores.levels.0.lock().expect("nothing panics under this lock").insert(self.index, level);
    }

    fn level_of_others(&self) -> LocalFuture<'_, Option<u8>> {
        let lowest = || {
            let levels = self.cores.levels.0.lock().expect("nothing panics under this lock");
            let others = self.cores.config.boxes.open().filter(|(index, _)| *index != self.index);
            let known: Option<Vec<_>> = others.map(|(index, _)| levels.get(&index).copied()).collect();
            known.map(|levels| levels.into_iter().flatten().min())
        };
        Box::pin(async move {
            loop {
                match lowest() {
                    Some(level) => return level,
                    None => self.core.host().sleep(shell::POLL_INTERVAL).await,
                }
            }
        })
    }

    fn examine(&self) -> LocalFuture<'_, Vec<String>> {
        let own = &self.cores.config.boxes[self.index].config;
        let (path, is_witness) = (own.path.clone(), own.format.kind == Kind::Witness);
        let advice = async move { aside::run(&self.core.host(), move || checkup::advice(&path, is_witness)).await };
        Box::pin(async move { advice.await.unwrap_or_else(|failure| vec![failure]) })
    }
}
