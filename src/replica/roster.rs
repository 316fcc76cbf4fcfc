//! Who is in the group, and how that is kept in the superblock beside the member's vote.
//!
//! A member is known by its name and kind. Its address and the order of the flags may change between starts, so seats
//! are numbered in the order of the names.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::election::{Rules, Seat, Set, Vote};
use super::{Config, MEMBERS_MAX, Member, NAME_MAX, StartError};
use crate::disk::{self, Kind, Volume};

/// `0` kind (0 for an empty seat, 1 copy, 2 witness), `1..64` the name, padded with zeros.
type Name = [u8; NAME_MAX + 1];

/// The superblock's vote area: `0..512` names by seat, `512` this member's seat, `520` the vote, `712` volatile.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Stored {
    names: [Name; MEMBERS_MAX],
    me: u64,
    vote: Vote,
    /// Not zero while the member may have acknowledged batches that it has not flushed.
    volatile: u64,
}

const _: () = assert!(size_of::<Stored>() <= disk::VOTE_SIZE && std::mem::offset_of!(Stored, volatile) == 712);

pub struct Roster {
    /// By seat.
    pub members: Vec<Member>,
    pub me: Seat,
    names: [Name; MEMBERS_MAX],
    /// Equal on members whose flags describe the same group.
    pub digest: u64,
}

impl Roster {
    pub fn new(config: &Config) -> Result<Roster, StartError> {
        let refuse = |message: String| Err(StartError::Config(message));
        let mut members = config.members.clone();
        if members.is_empty() {
            members.push(Member { name: config.name.clone(), address: ([0; 4], 0).into(), kind: Kind::Copy });
        }
        members.sort_by(|one, other| one.name.cmp(&other.name));
        if members.len() > MEMBERS_MAX {
            return refuse(format!(
                "a group has at most {MEMBERS_MAX} members: give fewer --member and --witness flags"
            ));
        }
        let Some(me) = members.iter().position(|member| member.name == config.name) else {
            return refuse(format!("--name {} is not among the --member and --witness flags", config.name));
        };
        let mut names = [[0; _]; _];
        for (member, stored) in members.iter().zip(&mut names) {
            // A lone server may change its name.
            let name = if members.len() == 1 { "" } else { &member.name };
            if name.len() > NAME_MAX {
                return refuse(format!("the member name {name} is too long: use at most {NAME_MAX} bytes"));
            }
            stored[0] = if member.kind == Kind::Copy { 1 } else { 2 };
            stored[1..][..name.len()].copy_from_slice(name.as_bytes());
        }
        Ok(Roster { members, me, names, digest: disk::checksum(names.as_bytes()) })
    }

    pub fn name(&self, seat: Seat) -> &str {
        &self.members[seat].name
    }

    pub fn names(&self, set: Set) -> String {
        set.seats().map(|seat| self.name(seat)).collect::<Vec<_>>().join(", ")
    }

    pub fn peers(&self) -> impl Iterator<Item = Seat> + use<> {
        Set::first(self.members.len()).without(self.me).seats()
    }

    pub fn rules(&self, config: &Config, incarnation: u64, new_group: u64) -> Rules {
        let mut ranks = [0; MEMBERS_MAX];
        for (rank, member) in ranks.iter_mut().zip(&self.members) {
            *rank = config.members.iter().position(|flag| flag.name == member.name).unwrap_or(0) as u8;
        }
        let everyone = Set::first(self.members.len());
        Rules {
            me: self.me,
            everyone,
            copies: everyone.filter(|seat| self.members[seat].kind == Kind::Copy),
            ranks,
            lease: config.lease,
            patience: config.disk_timeout,
            min_copies: config.min_copies.clamp(1, self.members.len()),
            incarnation,
            new_group,
        }
    }

    /// The volume's vote, and whether it is marked volatile, if the volume is this member's.
    pub fn load(&self, volume: &Volume) -> Result<(Vote, bool), StartError> {
        let noun = |kind| if kind == Kind::Copy { "full copy" } else { "witness" };
        let (stored, _) = Stored::read_from_prefix(&volume.vote()).expect("the vote area is large enough");
        let same = (stored.names, stored.me) == (self.names, self.me as u64);
        // Until a member has helped to form a group, it is free to be told that its flags were wrong.
        let joined = stored.vote.service.number != 0;
        if joined && !same {
            let (stored, given) = (describe(&stored.names, stored.me), describe(&self.names, self.me as u64));
            return Err(StartError::MembersDiffer { stored, given });
        }
        if volume.kind() != self.members[self.me].kind {
            return Err(StartError::WrongKind { stored: noun(volume.kind()), given: noun(self.members[self.me].kind) });
        }
        Ok(if same { (stored.vote, stored.volatile != 0) } else { (Vote::new_zeroed(), false) })
    }

    pub fn stored(&self, vote: Vote, volatile: bool) -> Stored {
        Stored { names: self.names, me: self.me as u64, vote, volatile: volatile.into() }
    }
}

fn describe(names: &[Name], me: u64) -> String {
    let text = |name: &Name| String::from_utf8_lossy(&name[1..]).trim_end_matches('\0').to_owned();
    let seats = names.iter().filter(|name| name[0] != 0);
    let list: Vec<_> = seats.map(|name| text(name) + if name[0] == 2 { " (witness)" } else { "" }).collect();
    match names.get(me as usize) {
        Some(name) if list.len() > 1 => format!("member {} of the group {}", text(name), list.join(", ")),
        _ => "a lone server".to_owned(),
    }
}
