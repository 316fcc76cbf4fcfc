//! What a primary keeps only in memory, for one epoch: leases, the numbers that slots have reached, and which back
//! channels work. None of it is a client's state, and its successor starts it afresh.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::courier::Errands;
use super::delegations::Recalls;
use super::records::{ClientId, Endpoint};
use super::wire::{Sequence, SessionId, Status, notice};
use super::{LEASE_SECONDS, SLOTS_MAX};
use crate::io::Signal;
use crate::nfs::Options;
use crate::replica::Refusal;

pub(in crate::nfs) struct Live {
    pub box_name: RefCell<String>,
    pub options: Options,
    /// Counts the seconds in which the box took changes. No client loses anything to the server's own silence.
    pub(super) clock: Cell<u64>,
    leases: RefCell<BTreeMap<ClientId, Lease>>,
    pub(super) leased: Signal,
    /// A lease or a delegation may have run out.
    pub(super) due: Signal,
    pub(super) recalls: Recalls,
    pub(super) errands: Errands,
    is_over: Cell<bool>,
}

struct Lease {
    /// When the client was last heard.
    heard: u64,
    term: Term,
    sessions: Vec<LiveSession>,
}

/// How long a client may be silent before it departs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Term {
    /// One lease.
    Unconfirmed,
    /// `--client-retention`.
    Unwanted,
    /// `--client-timeout`: its state has been in another's way since it was last heard.
    Wanted,
    /// It has departed.
    Ended,
}

struct LiveSession {
    id: SessionId,
    /// The number of each slot's last call, if this primary has had one.
    seen: [Option<u32>; SLOTS_MAX],
    /// An earlier primary may have answered reads that left no trace, so the numbers can jump.
    inherited: bool,
    path: Path,
}

/// What is known of a session's back channel.
#[derive(Clone, Copy, Default)]
pub(super) struct Path {
    /// The connection that was last bound or answered on, unless it has failed since.
    pub up: Option<Endpoint>,
    /// The client is known to have had the last callback that was numbered.
    pub settled: bool,
    /// It disagrees about the numbers, and has to make a new session.
    pub faulty: bool,
}

/// A call that has its place in its slot's order.
pub(super) struct Turn {
    pub inherited: bool,
    /// What the client should know of its back channel, if it has one.
    pub notices: u32,
}

impl Live {
    pub fn new(box_name: &str, options: Options) -> Live {
        let (clock, leases, leased, due, recalls, errands, is_over) = Default::default();
        Live { box_name: RefCell::new(box_name.into()), options, clock, leases, leased, due, recalls, errands, is_over }
    }

    /// A new epoch has begun.
    pub fn end(&self) {
        self.is_over.set(true);
        self.recalls.wake_held_calls();
    }

    /// Comes before each of a call's transactions. A member can be primary in two epochs in a row, and a call that has
    /// waited from one into the next must start again, or it would go by slot numbers that have since moved on.
    pub fn expect_current(&self) -> Result<(), Refusal> {
        if self.is_over.get() { Err(Refusal::NotPrimary) } else { Ok(()) }
    }

    /// A client that has no lease yet gets one from now.
    fn with_lease<T>(&self, client: ClientId, change: impl FnOnce(&mut Lease) -> T) -> T {
        let mut leases = self.leases.borrow_mut();
        change(leases.entry(client).or_insert_with(|| {
            self.leased.notify();
            Lease { heard: self.clock.get(), term: Term::Unwanted, sessions: Vec::new() }
        }))
    }

    /// For a client that has yet to make a session, unless it has been heard since.
    pub(super) fn begin_lease(&self, client: ClientId) {
        if !self.leases.borrow().contains_key(&client) {
            self.with_lease(client, |lease| lease.term = Term::Unconfirmed);
        }
    }

    pub(super) fn renew(&self, client: ClientId) {
        self.with_lease(client, |lease| lease.renew(self.clock.get()));
    }

    /// For a client that has departed, so that its state is removed even if the one who saw to that fails.
    pub(super) fn end_lease(&self, client: ClientId) {
        self.with_lease(client, |lease| (lease.term, lease.sessions) = (Term::Ended, Vec::new()));
    }

    pub(super) fn forget(&self, client: ClientId) {
        self.leases.borrow_mut().remove(&client);
        self.recalls.forget_client(client);
    }

    pub(super) fn has_leases(&self) -> bool {
        !self.leases.borrow().is_empty()
    }

    /// In seconds. Zero for a client that this primary has yet to take over.
    pub(super) fn silence(&self, client: ClientId) -> u64 {
        self.leases.borrow().get(&client).map_or(0, |lease| self.clock.get() - lease.heard)
    }

    /// Whether it has renewed as often as it was told to, give or take one time.
    pub(super) fn is_active(&self, client: ClientId) -> bool {
        self.silence(client) <= 2 * LEASE_SECONDS
    }

    /// Whether it keeps its state only for as long as nobody wants that.
    pub(super) fn has_timed_out(&self, client: ClientId) -> bool {
        self.silence(client) > self.options.client_timeout.as_secs()
    }

    /// Whether any client has timed out in this very second.
    pub(super) fn has_new_timeout(&self) -> bool {
        let allowed = self.options.client_timeout.as_secs();
        self.leases.borrow().values().any(|lease| (self.clock.get() - lease.heard).checked_sub(allowed) == Some(1))
    }

    /// Notes that the client's state is in another's way. Returns whether it is about to be removed.
    pub(super) fn want_state_of(&self, client: ClientId) -> bool {
        if let Some(lease) = self.leases.borrow_mut().get_mut(&client).filter(|lease| lease.term == Term::Unwanted) {
            lease.term = Term::Wanted;
        }
        let is_going = self.has_lapsed(client);
        if is_going {
            self.due.notify();
        }
        is_going
    }

    /// Of the clients that have timed out.
    pub(super) fn longest_silent(&self) -> Option<ClientId> {
        let oldest = self.leases.borrow().iter().min_by_key(|(_, lease)| lease.heard).map(|(client, _)| *client);
        oldest.filter(|client| self.has_timed_out(*client))
    }

    fn is_over(&self, lease: &Lease) -> bool {
        let Options { client_timeout, client_retention, .. } = self.options;
        let allowed = match lease.term {
            Term::Unconfirmed => LEASE_SECONDS,
            Term::Unwanted => client_retention.max(client_timeout).as_secs(),
            Term::Wanted => client_timeout.as_secs(),
            Term::Ended => return true,
        };
        self.clock.get() - lease.heard > allowed
    }

    pub(super) fn has_lapsed(&self, client: ClientId) -> bool {
        self.leases.borrow().get(&client).is_some_and(|lease| self.is_over(lease))
    }

    pub(super) fn lapsed(&self) -> Vec<ClientId> {
        self.leases.borrow().iter().filter(|(_, lease)| self.is_over(lease)).map(|(client, _)| *client).collect()
    }

    /// For a session that has just been made.
    pub(super) fn begin_session(&self, id: &SessionId) {
        self.renew(ClientId::of(id));
        self.with_lease(ClientId::of(id), |lease| lease.session(id).inherited = false);
    }

    pub(super) fn end_session(&self, id: &SessionId) {
        if let Some(lease) = self.leases.borrow_mut().get_mut(&ClientId::of(id)) {
            lease.sessions.retain(|session| session.id != *id);
        }
    }

    /// For a session and a slot that exist. Takes a call that is the slot's next or its last again, and renews the
    /// client's lease. Which of the two it is, only the box can say, so asking twice changes nothing.
    pub(super) fn take_turn(&self, call: &Sequence) -> Result<Turn, Status> {
        self.with_lease(ClientId::of(&call.session), |lease| {
            lease.renew(self.clock.get());
            let any_path = lease.has_path();
            let session = lease.session(&call.session);
            let seen = session.seen.get_mut(call.slot as usize).ok_or(Status::BadSlot)?;
            let is_in_order = match (*seen, session.inherited) {
                (None, true) => true,
                (None, false) => call.sequence == 1,
                (Some(last), true) => !precedes(call.sequence, last),
                (Some(last), false) => call.sequence.wrapping_sub(last) <= 1,
            };
            if !is_in_order {
                return Err(Status::SeqMisordered);
            }
            *seen = Some(call.sequence);
            let notices = match session.path {
                Path { faulty: true, .. } => notice::BACKCHANNEL_FAULT,
                Path { up: Some(_), .. } => 0,
                _ if any_path => notice::CB_PATH_DOWN_SESSION,
                _ => notice::CB_PATH_DOWN_SESSION | notice::CB_PATH_DOWN,
            };
            Ok(Turn { inherited: session.inherited, notices })
        })
    }

    /// Whether a callback can be expected to reach the client.
    pub(super) fn has_path(&self, client: ClientId) -> bool {
        self.leases.borrow().get(&client).is_some_and(Lease::has_path)
    }

    pub(super) fn with_path<T>(&self, id: &SessionId, change: impl FnOnce(&mut Path) -> T) -> T {
        self.with_lease(ClientId::of(id), |lease| change(&mut lease.session(id).path))
    }

    /// The connection from this address has closed.
    pub(super) fn hang_up(&self, address: SocketAddr) {
        for session in self.leases.borrow_mut().values_mut().flat_map(|lease| &mut lease.sessions) {
            session.path.up.take_if(|endpoint| *endpoint == address.into());
        }
    }
}

/// In the order of numbers that wrap around.
pub(super) fn precedes(number: u32, other: u32) -> bool {
    (number.wrapping_sub(other) as i32) < 0
}

impl Lease {
    fn renew(&mut self, now: u64) {
        if self.term != Term::Ended {
            (self.heard, self.term) = (now, Term::Unwanted);
        }
    }

    fn session(&mut self, id: &SessionId) -> &mut LiveSession {
        let index = self.sessions.iter().position(|session| session.id == *id).unwrap_or_else(|| {
            self.sessions.push(LiveSession {
                id: *id,
                seen: [None; SLOTS_MAX],
                inherited: true,
                path: Path::default(),
            });
            self.sessions.len() - 1
        });
        &mut self.sessions[index]
    }

    fn has_path(&self) -> bool {
        self.sessions.iter().any(|session| session.path.up.is_some() && !session.path.faulty)
    }
}
