//! This member's charter and its seat in it, and how those are kept in the superblock beside its vote.
//!
//! A member is known by its name and kind. Its address and the order of the flags may change between starts, so a new
//! group's seats are numbered in the order of the names. A member keeps its seat for as long as it is one.

use std::cell::{Cell, Ref, RefCell};
use std::net::SocketAddr;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::charter::{Charter, Place, Standing};
use super::election::{CommitPoint, Promise, Rules, Seat, Set, Stamp, Vote};
use super::locate::HostName;
use super::{Config, Facts, MEMBERS_MAX, Member, NAME_MAX, NOWHERE, Quorum, StartError};
use crate::disk::{self, Kind, Volume};

/// `0` kind (0 for an empty seat, 1 copy, 2 witness, 3 copy under available-copy), `1..64` the name, padded with zeros.
type Name = [u8; 64];

/// The superblock's vote area: `0..512` names by seat, `512` this member's seat, `520` the vote, `712` volatile,
/// `720` the charter, `2104` the annex. Either the names or the charter are zeros.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Stored {
    names: [Name; MEMBERS_MAX],
    me: u64,
    vote: Vote,
    /// Not zero while the member may have acknowledged batches that it has not flushed.
    volatile: u64,
    charter: Charter,
    annex: Annex,
}

/// Needs no level: a release that does not know it leaves it as it is, and it is then only less complete.
///
/// `0` commit_point, `16` promises, `144` box_name, `152` hosts, `920` parting.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Annex {
    /// The latest that this member has seen of the box, and of each seat.
    pub commit_point: CommitPoint,
    pub promises: [Promise; MEMBERS_MAX],
    /// A digest of what members know the box by.
    box_name: u64,
    pub hosts: [HostName; MEMBERS_MAX],
    /// While a copy is missing: an epoch that this member led without it, and the last batch of any earlier one.
    pub parting: CommitPoint,
}

const _: () =
    assert!(size_of::<Stored>() <= disk::VOTE_SIZE && std::mem::offset_of!(Stored, charter) == disk::CHARTER_OFFSET);

/// Another box's charter, and this member's seat in it.
#[derive(Clone)]
pub struct Heritage(pub(super) Box<Charter>, pub(super) Seat);

impl Heritage {
    /// The new box's first charter. Every member makes the same one.
    fn charter(&self, spread: usize) -> Charter {
        let mut charter = *self.0;
        (charter.stamp, charter.group) = (Stamp { epoch: 0, count: 1 }, 0);
        charter.spread(spread);
        charter
    }
}

pub struct Roster {
    charter: RefCell<Charter>,
    me: Cell<Seat>,
    pub annex: RefCell<Annex>,
}

impl Roster {
    /// With the volume's vote, and whether it is marked volatile, if the volume is this member's.
    pub fn load(config: &Config, facts: &Facts, volume: &Volume) -> Result<(Roster, Vote, bool), StartError> {
        let (mut stored, _) = Stored::read_from_prefix(&volume.vote()).expect("the vote area is large enough");
        let digest = |name: &str| disk::checksum(name.as_bytes());
        if let Some(other) = facts.other_boxes.iter().find(|other| digest(other) == stored.annex.box_name) {
            let other = other.split('~').next().unwrap_or(other);
            return Err(StartError::Config(format!(
                "it holds box {other}, or it is a copy of that, and was left untouched. Have two disks changed places? Give each --box a path \
                 that stays, such as one under /dev/disk/by-id. To rename a box, run `echo-ctl box rename`"
            )));
        }
        let is_new = !stored.charter.is_amended() && stored.vote.service.number == 0;
        let (charter, me) = match &config.policy.heritage {
            Some(heritage) if is_new => (heritage.charter(config.policy.spread), heritage.1),
            _ if stored.charter.is_amended() => amended(config, &stored)?,
            _ => founding(config)?,
        };
        if !charter.is_amended() && (stored.names, stored.me) != (names(&charter), me as u64) {
            // Until a member has helped to form a group, it is free to be told that its flags were wrong.
            if stored.vote.service.number != 0 {
                let (stored, given) = (describe(&stored.names, stored.me), describe(&names(&charter), me as u64));
                return Err(StartError::MembersDiffer { stored, given });
            }
            stored = Stored::new_zeroed();
        }
        let kind = charter.places[me].kind();
        if volume.kind() != kind {
            return Err(StartError::WrongKind { stored: noun(volume.kind()), given: noun(kind) });
        }
        let annex = Annex { box_name: digest(config.wire_name()), ..stored.annex }.into();
        Ok((Roster { charter: charter.into(), me: me.into(), annex }, stored.vote, stored.volatile != 0))
    }

    pub fn charter(&self) -> Ref<'_, Charter> {
        self.charter.borrow()
    }

    pub fn replace(&self, charter: Charter, me: Seat) -> (Charter, Seat) {
        (self.charter.replace(charter), self.me.replace(me))
    }

    /// Until it is amended, the charter follows the flags, and so the names in them.
    pub fn relocate(&self, seat: Seat, address: SocketAddr) {
        let charter = &mut *self.charter.borrow_mut();
        if !charter.is_amended() {
            charter.places[seat].address = address.into();
        }
    }

    pub fn me(&self) -> Seat {
        self.me.get()
    }

    pub fn member(&self, seat: Seat) -> Member {
        self.charter().places[seat].member()
    }

    pub fn name(&self, seat: Seat) -> String {
        self.charter().places[seat].name().into()
    }

    pub fn names(&self, set: Set) -> String {
        self.charter().names(set)
    }

    pub fn peers(&self) -> impl Iterator<Item = Seat> + use<> {
        let peers = self.charter().everyone().without(self.me());
        if self.is_removed() { Set::EMPTY } else { peers }.seats()
    }

    pub fn is_alone(&self) -> bool {
        self.peers().next().is_none()
    }

    pub fn is_removed(&self) -> bool {
        self.charter().places[self.me()].standing() == Standing::Removed
    }

    pub fn rules(&self, config: &Config, incarnation: u64, new_group: u64) -> Rules {
        let charter = self.charter();
        Rules {
            me: self.me(),
            everyone: charter.everyone().with(self.me()),
            copies: charter.copies(),
            retiring: charter.with(Standing::Retiring),
            charter: charter.stamp,
            quorum: charter.quorum(),
            ranks: charter.ranks(),
            lease: config.lease,
            patience: config.disk_timeout,
            min_copies: if charter.min_copies == 0 { config.min_copies } else { charter.min_copies.into() },
            incarnation,
            new_group,
        }
    }

    pub fn stored(&self, vote: Vote, volatile: bool) -> Stored {
        self.stored_under(&self.charter(), self.me(), vote, volatile)
    }

    pub fn stored_under(&self, charter: &Charter, me: Seat, vote: Vote, volatile: bool) -> Stored {
        let annex = *self.annex.borrow();
        let stored = Stored { me: me as u64, vote, volatile: volatile.into(), annex, ..Stored::new_zeroed() };
        if charter.is_amended() {
            Stored { charter: *charter, ..stored }
        } else {
            Stored { names: names(charter), ..stored }
        }
    }
}

pub fn noun(kind: Kind) -> &'static str {
    if kind == Kind::Copy { "full copy" } else { "witness" }
}

/// The charter that the flags describe, and this member's seat.
fn founding(config: &Config) -> Result<(Charter, Seat), StartError> {
    let refuse = |message: String| Err(StartError::Config(message));
    let mut members = config.members.clone();
    if members.is_empty() {
        members.push(Member { name: config.name.clone(), address: NOWHERE, kind: Kind::Copy });
    }
    if members.len() > MEMBERS_MAX {
        return refuse(format!("a group has at most {MEMBERS_MAX} members: give fewer --member and --witness flags"));
    }
    if let Some(Member { name, .. }) = members.iter().find(|member| member.name.len() > NAME_MAX) {
        return refuse(format!("the member name {name} is too long: use at most {NAME_MAX} bytes"));
    }
    members.sort_by_key(|member| member.kind == Kind::Witness);
    let copies = members.iter().filter(|member| member.kind == Kind::Copy).count();
    members[..copies].rotate_left(config.policy.spread % copies.max(1));
    let mut places: Vec<_> = members.iter().zip(0..).map(|(member, rank)| Place::new(member, rank)).collect();
    places.sort_by(|one, other| one.name().cmp(other.name()));
    let places = std::array::from_fn(|seat| places.get(seat).copied().unwrap_or(Place::new_zeroed()));
    let mut charter = Charter::founding(places, config.policy.quorum, 0);
    charter.founding = disk::checksum(names(&charter).as_bytes());
    match charter.seat_of(&config.name) {
        Some(me) => Ok((charter, me)),
        None => refuse(format!("--name {} is not among the --member and --witness flags", config.name)),
    }
}

/// The stored charter overrules the flags' member list, which need only not name this member otherwise.
fn amended(config: &Config, stored: &Stored) -> Result<(Charter, Seat), StartError> {
    let (mut charter, me) = (stored.charter, stored.me as usize % MEMBERS_MAX);
    if let ([this], 1) = (&config.members[..], charter.everyone().len())
        && !config.policy.join
        && charter.places[me].standing() == Standing::Member
        && charter.seat_of(&this.name).is_none_or(|seat| seat == me)
    {
        charter.places[me] = founding(config)?.0.places[0];
    }
    let name = charter.places[me].name();
    if !config.members.is_empty() && name != config.name {
        let stored = format!("member {name} of the group {}", charter.names(charter.everyone()));
        return Err(StartError::MembersDiffer { stored, given: format!("member {}", config.name) });
    }
    if charter.everyone().len() == 1 {
        charter.set_quorum(config.policy.quorum);
    } else if charter.quorum() != config.policy.quorum {
        let quorum = charter.quorum();
        return Err(StartError::Config(format!("its group runs with --quorum {quorum}. Give that flag")));
    }
    Ok((charter, me))
}

fn names(charter: &Charter) -> [Name; MEMBERS_MAX] {
    let (mut names, alone) = ([[0; _]; _], charter.everyone().len() == 1);
    for seat in charter.everyone().seats() {
        let (place, stored): (_, &mut Name) = (&charter.places[seat], &mut names[seat]);
        stored[0] = match place.kind() {
            Kind::Witness => 2,
            Kind::Copy if charter.quorum() == Quorum::AvailableCopy && !alone => 3,
            Kind::Copy => 1,
        };
        // A lone server may change its name.
        let name = if alone { "" } else { place.name() };
        stored[1..][..name.len()].copy_from_slice(name.as_bytes());
    }
    names
}

fn describe(names: &[Name], me: u64) -> String {
    let text = |name: &Name| String::from_utf8_lossy(&name[1..]).trim_end_matches('\0').to_owned();
    let seats = names.iter().filter(|name| name[0] != 0);
    let list: Vec<_> = seats.map(|name| text(name) + if name[0] == 2 { " (witness)" } else { "" }).collect();
    let group = if names[0][0] == 3 { "available-copy group" } else { "group" };
    match names.get(me as usize) {
        Some(name) if list.len() > 1 => format!("member {} of the {group} {}", text(name), list.join(", ")),
        _ => "a lone server".to_owned(),
    }
}
