//! Every member's part in a change of charter: hearing of one, making it stable, putting it into effect, and passing it on.

use std::cell::Cell;
use std::net::SocketAddr;

use tracing::warn;
use zerocopy::{FromBytes, IntoBytes};

use super::charter::{Charter, Keying, Standing};
use super::election::{Election, Seat};
use super::roster::noun;
use super::transport::Transport;
use super::{Key, Member, Replica, Sockets};
use crate::disk::Kind;
use crate::io::Instant;

/// A charter that is on its way to the disk, with this member's seat in it.
#[derive(Default)]
pub(super) struct Adoption {
    pub pending: Cell<Option<(Charter, Seat)>>,
    /// When a removed or replaced member was last told so.
    dismissed: Cell<Instant>,
    /// A new lone server that has an address and a key listens until then for a group that counts it as a member.
    pub listening_until: Cell<Instant>,
    /// When one last did, though this server had formed a box of its own.
    pub claimed: Cell<Option<Instant>>,
}

impl Replica {
    /// Whether it is waiting for a group to claim it.
    pub(super) fn awaits_charter(&self) -> bool {
        let may_join = self.config.policy.join || self.host.now() < self.adoption.listening_until.get();
        may_join && !self.roster.charter().is_amended() && self.is_blank()
    }

    pub(super) fn is_blank(&self) -> bool {
        self.election.borrow().vote().service.number == 0
    }

    /// Does nothing the second time.
    pub(super) fn connect(&self, sockets: Sockets) {
        let Replica { host, config, .. } = self;
        let transport = Transport::new(host.clone(), sockets, config.wire_name(), config.policy.protocols.clone());
        transport.link_hold.set(config.lease);
        if self.transport.set(transport).is_ok() {
            self.seat_peers();
            self.start_peer_tasks();
        }
    }

    pub(super) fn seat_peers(&self) {
        let Some(transport) = self.transport.get() else { return };
        let (charter, me) = (self.roster.charter(), self.roster.me());
        let linked = charter.everyone().without(me).filter(|_| !self.roster.is_removed());
        let peers = std::array::from_fn(|seat| linked.has(seat).then(|| self.whereabouts(seat)));
        transport.configure(charter.places[me].name(), peers, &charter.keys(self.config.key));
    }

    pub(super) fn hear_charter(&self, from: SocketAddr, bytes: &[u8]) {
        // A member that has a primary hears of every true charter from that.
        if !self.transport().knows(from) && !self.roster.is_alone() && self.forwarding.has_route() {
            return;
        }
        let Some(mut charter) = Charter::read_from_bytes(bytes).ok().filter(Charter::is_plausible) else { return };
        let (own, me) = self.adoption.pending.get().unwrap_or_else(|| (*self.roster.charter(), self.roster.me()));
        let group = if self.is_blank() { own.group } else { self.election.borrow().vote().service.group };
        let this = own.places[me];
        let seat = charter.seat_of(this.name()).filter(|seat| charter.everyone().has(*seat));
        let is_foreign = ![0, charter.group].contains(&group);
        if is_foreign && seat.is_some() && self.roster.is_alone() {
            self.adoption.claimed.set(Some(self.host.now()));
        }
        if charter.stamp <= own.stamp || is_foreign || self.roster.is_removed() {
            return;
        }
        if let Some(kind) =
            seat.map(|seat| charter.places[seat].kind()).filter(|kind| group == 0 && *kind != this.kind())
        {
            let flag = if kind == Kind::Copy { "--member" } else { "--witness" };
            return self.give_up(format!(
                "the group has added {} as a {}. Start it with {flag}, and an empty --data",
                this.name(),
                noun(kind)
            ));
        }
        let me = match seat.filter(|seat| charter.places[*seat].kind() == this.kind()) {
            // A disk that is in no group takes the seat that it is offered, and waits if there is none.
            Some(_) if charter.dismissal != 0 => return,
            Some(seat) if group == 0 && charter.quorum() == own.quorum() => seat,
            Some(_) if group == 0 => {
                return self.give_up(format!("the group runs with --quorum {}. Give that flag", charter.quorum()));
            }
            None if group == 0 => return,
            Some(seat) if seat == me => me,
            _ => {
                charter.places[me] = this;
                charter.places[me].set_standing(Standing::Removed);
                me
            }
        };
        self.propose_charter(charter, me);
    }

    pub(super) fn propose_charter(&self, charter: Charter, me: Seat) {
        self.adoption.pending.set(Some((charter, me)));
        self.changed.notify();
    }

    /// The charter is stable.
    pub(super) fn enact(&self, charter: Charter, me: Seat) {
        self.adoption.pending.update(|pending| pending.filter(|pending| *pending != (charter, me)));
        let (old, was) = self.roster.replace(charter, me);
        let same = |seat: Seat| was == me && old.places[seat].name() == charter.places[seat].name();
        let kept = old.everyone().and(charter.everyone()).filter(same);
        let known = *self.election.borrow().rules();
        let rules = self.roster.rules(&self.config, known.incarnation, known.new_group);
        self.election.borrow_mut().set_rules(rules, kept);
        self.seat_peers();
        self.site.admit(charter.allow());
        self.report_charter(&old);
    }

    /// Sends the charter to the peers that may lack it.
    pub(super) fn spread_charter(&self, transport: &Transport, election: &Election) {
        let charter = self.roster.charter();
        let lacks = |peer: &Seat| election.peer(*peer).is_none_or(|beacon| beacon.charter < charter.stamp);
        for peer in self.roster.peers().filter(|_| charter.is_amended()).filter(lacks) {
            // One that is not heard may be at either address, and have either key.
            let (choices, keys) = (if election.peer(peer).is_some() { 1 } else { 2 }, charter.keys(self.config.key));
            for address in transport.addresses(peer).into_iter().take(choices) {
                transport.send_charter(address, charter.as_bytes(), &keys[..choices.min(keys.len())]);
            }
        }
    }

    /// Answers a datagram from nobody in the group, if it is from a member that has yet to learn of its removal.
    pub(super) fn dismiss(&self, is_sender: impl Fn(&str) -> bool) {
        let charter = self.roster.charter();
        let senders = charter.with(Standing::Removed).without(self.roster.me());
        let senders = senders.filter(|seat| is_sender(charter.places[seat].name()));
        if senders.is_empty() || !self.may_answer_outsider() {
            return;
        }
        let mut keys: Vec<_> = [charter.key, charter.other_key].into_iter().chain(self.config.key).collect();
        keys.retain(|key| *key != Key::default());
        keys.sort_unstable();
        keys.dedup();
        for to in senders.seats().flat_map(|seat| self.whereabouts(seat).addresses) {
            self.transport().send_charter(to, charter.as_dismissal().as_bytes(), &keys);
        }
    }

    /// Answers a process that has a peer's name and is not that peer. The charter tells it where the peer is.
    pub(super) fn turn_away(&self, peer: Seat, from: SocketAddr) {
        let charter = self.roster.charter();
        if !charter.places[peer].has_left(from) {
            self.health.note_rival(peer, from, self.host.now());
        }
        if charter.is_amended() && self.recorded_elsewhere().is_none() && self.may_answer_outsider() {
            self.transport().send_charter(from, charter.as_bytes(), &charter.keys(self.config.key));
        }
    }

    fn may_answer_outsider(&self) -> bool {
        let now = self.host.now();
        let is_due = now >= self.adoption.dismissed.get() + self.config.lease / 64;
        is_due.then(|| self.adoption.dismissed.set(now)).is_some()
    }

    /// Gives this member alone a new key, which it missed while it was out of touch.
    pub async fn rekey_here(&self, key: Key) -> Result<(), String> {
        let mut charter = *self.roster.charter();
        if self.forwarding.has_route() {
            return Err("this member is in service, so its key is the group's. Leave out --here to change that".into());
        }
        if charter.keying() == Keying::Flags {
            return Err("this member has only ever used its --key-file. Replace that file, and restart it".into());
        }
        charter.set_keys(Keying::Settled, key, Key::default());
        self.propose_charter(charter, self.roster.me());
        self.changed.wait_until(|| self.adoption.pending.get().is_none()).await;
        Ok(())
    }

    fn report_charter(&self, old: &Charter) {
        let new = self.roster.charter();
        for (seat, place) in new.places.iter().enumerate() {
            let (before, name) = (&old.places[seat], place.name());
            match place.standing() {
                standing if before.name() == name && before.standing() == standing => {}
                Standing::Member => tracing::info!("{name}={} is a member", place.address.address()),
                Standing::Retiring => tracing::info!("member {name} is being removed"),
                Standing::Removed => tracing::info!("member {name} has been removed"),
                Standing::Vacant => {}
            }
        }
        let preferred = |charter: &Charter| charter.names(charter.copies().filter(|seat| charter.ranks()[seat] == 0));
        if preferred(old) != preferred(&new) {
            tracing::info!("the preferred primary is {}", preferred(&new));
        }
        if old.min_copies != new.min_copies {
            tracing::info!("min-copies is {}", self.election.borrow().rules().min_copies);
        }
        if old.allow() != new.allow() {
            tracing::info!("the allow list has changed");
        }
        if new.keying() == Keying::Settled && (old.keying(), old.key) != (Keying::Settled, new.key) {
            tracing::info!("the key has changed");
        }
    }

    /// Says at start-up which flags the charter overrules.
    pub(super) fn report_overruled_flags(&self) {
        let (charter, flags) = (self.roster.charter(), &self.config);
        let listed = |member: &Member| charter.everyone().seats().any(|seat| charter.places[seat].member() == *member);
        let same_members = flags.members.len() == charter.everyone().len() && flags.members.iter().all(listed);
        if charter.is_amended() && !same_members && !flags.policy.join {
            tracing::info!("the members were changed with echo-ctl, and are {}", charter.names(charter.everyone()));
        }
        if charter.min_copies != 0 && usize::from(charter.min_copies) != flags.min_copies {
            tracing::info!("min-copies was set to {} with echo-ctl, which overrules the flag", charter.min_copies);
        }
        if !charter.allow().is_empty() {
            tracing::info!("the allow list was set with echo-ctl, which overrules --allow");
        }
        if flags.key.is_some_and(|key| !charter.keys(flags.key).contains(&key)) {
            warn!(
                "the key was changed with echo-ctl, and --key-file is not used. Put the new key there: a new disk needs it"
            );
        }
    }
}
