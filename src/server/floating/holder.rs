//! One floating address, in the guard: taking it, renewing it, and looking at its link four times a second.
//!
//! Every copy looks, primary or not, so the group knows beforehand which of them clients could reach.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;

use super::neighbours::{Neighbours, Question};
use super::orders::{Connection, Report, Setup};
use super::rivals::{ANSWER_TIME, Rivals, Verdict};
use crate::io::link::{CLAIM_NEIGHBOURS_MAX, Claim, Condition, Heard, Link, LinkError};
use crate::io::{Instant, uring::now};

/// In case the guard is killed or frozen along with its server.
const LIFETIME: Duration = Duration::from_secs(2);
const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const LOOKS_PER_RENEWAL: u32 = 2;
const LOOKS_PER_CLAIM: u32 = 4;
/// For a neighbour that has missed the announcements of the move.
const LOOKS_PER_ANNOUNCEMENT: u32 = 40;
/// For how long after a move clients may still be between connections.
const FRESH_TIME: Duration = Duration::from_secs(10);

/// How many looks it takes to say that this host is cut off, and that it is no longer.
struct Patience {
    link_down: u32,
    quiet: u32,
    recovery: u32,
}

/// The primary is the last to say so and the first to take it back, so the box stays put when all copies are cut off.
const PRIMARY: Patience = Patience { link_down: 4, quiet: 13, recovery: 1 };
const BACKUP: Patience = Patience { link_down: 1, quiet: 8, recovery: 6 };

pub(super) struct Holder {
    address: IpNet,
    link: Result<Link, LinkError>,
    /// `None` for a host on its own, which cannot tell a dead link from clients that are switched off.
    neighbours: Option<Neighbours>,
    rivals: Rivals,
    /// `None` until the box has formed.
    pub box_id: Option<u64>,
    is_wanted: bool,
    /// The server has stepped down, so the clients must not be drawn here.
    pub is_resigned: bool,
    /// `None` unless this host has the address.
    taken_at: Option<Instant>,
    /// Why the kernel has refused it.
    refusal: Option<String>,
    pub look_at: Instant,
    looks: u32,
    /// How many looks in a row have found the link down, and how many have found nothing wrong.
    down_looks: u32,
    sound_looks: u32,
    has_been_answered: bool,
    cut_off: Option<String>,
    /// Clients may have missed where the address is. The guard takes this.
    pub must_announce: bool,
    /// Another host has claimed it for this box. The guard takes this too.
    pub has_moved: bool,
}

impl Holder {
    pub(super) fn new(address: IpNet, setup: &Setup) -> Holder {
        let mut holder = Holder {
            address,
            link: Link::open(address),
            neighbours: setup.has_other_hosts.then(Neighbours::default),
            rivals: Rivals::default(),
            box_id: None,
            is_wanted: false,
            is_resigned: false,
            taken_at: None,
            refusal: None,
            look_at: now(),
            looks: 0,
            down_looks: 0,
            sound_looks: 0,
            has_been_answered: false,
            cut_off: None,
            must_announce: false,
            has_moved: false,
        };
        setup.members.iter().filter(|member| address.contains(*member)).for_each(|member| holder.learn(*member));
        holder
    }

    pub(super) fn address(&self) -> IpAddr {
        self.address.addr()
    }

    /// Takes the address now, or as soon as it is found to be free. Returns whether it has moved lately already.
    pub(super) fn want(&mut self) -> bool {
        self.hear();
        let own = self.box_id.and_then(|box_id| self.rivals.claim_of(box_id, now()));
        let has_just_moved = own.is_some_and(|own| own.is_fresh);
        (self.is_wanted, self.has_moved) = (true, false);
        self.begin_asking();
        self.settle();
        has_just_moved
    }

    pub(super) fn release(&mut self) {
        self.is_wanted = false;
        self.give_up();
    }

    fn begin_asking(&mut self) {
        self.rivals.begin_asking(now());
        if self.is_wanted && self.link.is_ok() && self.verdict() == Verdict::Unsure {
            self.ask_for_address();
            self.look_at = now() + ANSWER_TIME;
        }
    }

    fn verdict(&self) -> Verdict {
        self.box_id.map_or(Verdict::Unsure, |box_id| self.rivals.verdict(box_id, now()))
    }

    fn settle(&mut self) {
        match self.verdict() {
            Verdict::Free if self.is_wanted && !self.is_resigned && self.taken_at.is_none() => self.take(),
            Verdict::Taken => self.give_up(),
            _ => {}
        }
    }

    fn take(&mut self) {
        let Ok(link) = &self.link else { return };
        self.refusal = link.take(LIFETIME).err().map(|error| LinkError::from(error).to_string());
        if self.refusal.is_none() && self.taken_at.is_none() {
            tracing::info!("took the floating address {}", self.address);
            (self.taken_at, self.must_announce) = (Some(now()), true);
            self.claim();
        }
    }

    fn give_up(&mut self) {
        let (Some(_), Ok(link), address) = (self.taken_at.take(), &self.link, self.address) else { return };
        match link.give_up() {
            Ok(()) => tracing::info!("gave up the floating address {address}"),
            Err(error) => tracing::error!("cannot give up {address}, which goes within {LIFETIME:?}: {error}"),
        }
    }

    /// Gives whether the address is here to stay.
    pub(super) fn announce(&mut self) -> bool {
        let (Some(_), Ok(link), false) = (self.taken_at, &self.link, self.is_resigned) else { return false };
        link.announce();
        self.claim();
        true
    }

    pub(super) fn tickle(&self, Connection { local, peer }: Connection) {
        let _repeated = self.link.as_ref().map(|link| link.tickle(local, peer));
    }

    fn claim(&mut self) {
        let (Some(taken_at), Some(box_id), Ok(link)) = (self.taken_at, self.box_id, &self.link) else { return };
        if self.is_resigned {
            return;
        }
        let first_taken = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let claim = Claim {
            box_id,
            since: self.rivals.claim_of(box_id, now()).map_or_else(first_taken, |own| own.since),
            is_fresh: now() - taken_at < FRESH_TIME,
            neighbours: self.neighbours.iter().flat_map(Neighbours::answering).take(CLAIM_NEIGHBOURS_MAX).collect(),
        };
        link.claim(&claim);
        self.rivals.claimed(claim, now());
    }

    /// The question also shows this host to the other copies, as a neighbour.
    fn ask_for_address(&self) {
        let Ok(link) = &self.link else { return };
        link.ask_for(self.address());
        if self.taken_at.is_none() && link.is_ethernet() {
            link.ping(self.address());
        }
    }

    fn is_neighbour(&self, address: IpAddr) -> bool {
        let is_own = self.link.as_ref().is_ok_and(|link| link.is_own(address));
        !is_own && address != self.address() && address.is_ipv4() == self.address().is_ipv4()
    }

    fn learn(&mut self, address: IpAddr) {
        if let (true, Some(neighbours)) = (self.is_neighbour(address), &mut self.neighbours) {
            neighbours.learn(address);
        }
    }

    pub(super) fn hear(&mut self) {
        for heard in self.link.as_ref().map(Link::hear).unwrap_or_default() {
            match heard {
                Heard::Question(from) => self.learn(from),
                Heard::Answer(from) => self.answered(from, false),
                Heard::PingAnswer(from) => self.answered(from, true),
                Heard::Claim(claim) => {
                    if Some(claim.box_id) == self.box_id {
                        self.has_moved = true;
                        claim.neighbours.iter().for_each(|neighbour| self.learn(*neighbour));
                    } else {
                        // If this box is the one to keep the address, its clients have been misled.
                        self.must_announce |= self.taken_at.is_some() && self.is_senior_to(&claim);
                    }
                    self.rivals.claimed(claim, now());
                }
            }
        }
    }

    fn is_senior_to(&self, other: &Claim) -> bool {
        let own = self.box_id.and_then(|box_id| self.rivals.claim_of(box_id, now()));
        own.is_some_and(|own| (own.since, own.box_id) < (other.since, other.box_id))
    }

    fn answered(&mut self, from: IpAddr, is_ping: bool) {
        let neighbour = Some(from).filter(|from| self.is_neighbour(*from));
        if from == self.address() {
            self.rivals.answered(is_ping, now());
        } else if neighbour.is_none() {
            return;
        }
        // Until now there may have been nobody to answer, which is no sign of a link that comes and goes.
        if !std::mem::replace(&mut self.has_been_answered, true) {
            self.sound_looks = BACKUP.recovery;
        }
        self.neighbours.iter_mut().for_each(|neighbours| neighbours.answered(neighbour, is_ping));
    }

    /// For when [`Holder::look_at`] has come.
    pub(super) fn look(&mut self) {
        (self.look_at, self.looks) = (now() + LOOK_INTERVAL, self.looks.wrapping_add(1));
        let condition = self.link.as_ref().ok().and_then(Link::look).or_else(|| self.reopen());
        self.hear();
        self.settle();
        if self.taken_at.is_some() {
            let was_removed = condition.as_ref().is_some_and(|condition| !condition.has_address);
            if was_removed || self.looks.is_multiple_of(LOOKS_PER_RENEWAL) {
                self.take();
            }
            self.must_announce |= was_removed;
        }
        if self.looks.is_multiple_of(LOOKS_PER_ANNOUNCEMENT) {
            self.announce();
        } else if self.looks.is_multiple_of(LOOKS_PER_CLAIM) {
            self.claim();
        }
        if self.looks % LOOKS_PER_CLAIM == 1 || self.is_wanted && self.taken_at.is_none() {
            self.ask_for_address();
        }
        self.recall_neighbours();
        self.ask_neighbours();
        self.judge(condition.is_some_and(|condition| condition.has_carrier));
    }

    /// The interface has gone or was made anew, or the host's own address has changed.
    fn reopen(&mut self) -> Option<Condition> {
        // Opening it takes the address off.
        if self.taken_at.take().is_some() {
            tracing::info!("gave up the floating address {}, because its interface has changed", self.address);
        }
        self.link = Link::open(self.address);
        self.begin_asking();
        self.link.as_ref().ok()?.look()
    }

    /// Clients that the kernel knows already cause no ARP for this process to hear.
    fn recall_neighbours(&mut self) {
        let (Ok(link), Some(neighbours)) = (&self.link, &self.neighbours) else { return };
        if self.looks % LOOKS_PER_CLAIM == 1 && neighbours.answering().count() < CLAIM_NEIGHBOURS_MAX {
            link.cached_neighbours().into_iter().take(CLAIM_NEIGHBOURS_MAX).for_each(|cached| self.learn(cached));
        }
    }

    fn ask_neighbours(&mut self) {
        let (Ok(link), Some(neighbours)) = (&self.link, &mut self.neighbours) else { return };
        if !link.is_ethernet() {
            return;
        }
        for question in neighbours.look() {
            let (Question::Ping(neighbour) | Question::ArpAndPing(neighbour)) = question;
            if question == Question::ArpAndPing(neighbour) {
                link.ask_for(neighbour);
            }
            link.ping(neighbour);
        }
    }

    fn judge(&mut self, has_carrier: bool) {
        let patience = if self.is_wanted { PRIMARY } else { BACKUP };
        let quiet_looks = self.neighbours.as_ref().map_or(0, Neighbours::quiet_looks);
        let down = match (&self.link, self.refusal.clone().filter(|_| self.is_wanted)) {
            (Err(error), _) => Some(error.to_string()),
            (Ok(link), _) if !has_carrier => {
                Some(format!("{} is down, or has no carrier. Check its cable and its switch", link.interface_name()))
            }
            (Ok(_), refusal) => refusal,
        };
        self.down_looks = if down.is_some() { self.down_looks.saturating_add(1) } else { 0 };
        let is_sound = down.is_none() && quiet_looks < BACKUP.quiet;
        self.must_announce |= is_sound && self.sound_looks == 0 && self.taken_at.is_some();
        self.sound_looks = if is_sound { self.sound_looks.saturating_add(1) } else { 0 };
        let quiet = self.link.as_ref().ok().filter(|_| down.is_none() && quiet_looks >= patience.quiet).map(|link| {
            let interface = link.interface_name();
            format!("no other host on {interface} answers. Check its switch, and that the firewall lets pings through")
        });
        if let Some(cause) = down.filter(|_| self.down_looks >= patience.link_down).or(quiet) {
            self.cut_off = Some(format!("clients cannot reach {} on this host: {cause}", self.address()));
        } else if self.sound_looks >= patience.recovery {
            self.cut_off = None;
        }
    }

    pub(super) fn report(&self, report: &mut Report) {
        report.cut_off = report.cut_off.take().or(self.cut_off.clone());
        let is_taken = self.verdict() == Verdict::Taken;
        let rival = match self.box_id {
            Some(box_id) if self.rivals.has_other_box(box_id, now()) => "another box",
            _ if self.is_wanted && is_taken || self.taken_at.is_some() && self.rivals.is_shared(now()) => {
                "another host"
            }
            _ => return,
        };
        let (address, outcome) = (self.address(), if is_taken { ", so this box does not take it" } else { " too" });
        report.problems.push(format!(
            "{rival} answers for the floating address {address}{outcome}. If the two should be one group, check \
             their --member flags. Otherwise give one of them another address"
        ));
    }
}
