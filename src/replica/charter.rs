//! A box's charter: its members, and the settings that an operator has changed while it ran.
//!
//! Until the first such change it is made from the flags at each start. After that the primary issues each version,
//! every member keeps the newest in its superblock, and whoever has a newer one tells those who lack it. It is not in
//! the log, so it reaches witnesses and blank disks, and can change while changes to files wait.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::election::{Seat, Set, Stamp};
use super::{Key, MEMBERS_MAX, Member, NAME_MAX, Quorum};
use crate::disk::Kind;
use crate::io::address::Endpoint;

/// What is left of a datagram.
pub const ALLOW_BYTES_MAX: usize = 832;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Vacant = 0,
    Member,
    /// It is to lose its vote, and takes part until it has.
    Retiring,
    /// It is remembered so that it can be told.
    Removed,
}

/// `0` name, padded with zeros, `32` address, `50` standing, `51` witness, `52` rank, `53..56` former.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Place {
    name: [u8; NAME_MAX],
    pub address: Endpoint,
    standing: u8,
    witness: u8,
    /// The lowest is preferred as primary.
    pub rank: u8,
    /// The digest of the address from which an operator last moved it, or zeros.
    pub former: [u8; 3],
}

impl Place {
    /// The name is at most [`NAME_MAX`] bytes.
    pub fn new(member: &Member, rank: u8) -> Place {
        let (address, witness) = (member.address.into(), (member.kind == Kind::Witness).into());
        let mut place = Place { address, standing: Standing::Member as u8, witness, rank, ..Place::new_zeroed() };
        place.name[..member.name.len()].copy_from_slice(member.name.as_bytes());
        place
    }

    pub fn name(&self) -> &str {
        str::from_utf8(&self.name).unwrap_or_default().trim_end_matches('\0')
    }

    pub fn kind(&self) -> Kind {
        if self.witness == 0 { Kind::Copy } else { Kind::Witness }
    }

    pub fn member(&self) -> Member {
        Member { name: self.name().into(), address: self.address.address(), kind: self.kind() }
    }

    /// Whether whoever runs at this address has been replaced.
    pub fn has_left(&self, address: std::net::SocketAddr) -> bool {
        self.former == Endpoint::from(address).digest()
    }

    pub fn standing(&self) -> Standing {
        let known = [Standing::Member, Standing::Retiring, Standing::Removed];
        known.into_iter().find(|standing| *standing as u8 == self.standing).unwrap_or(Standing::Vacant)
    }

    pub fn set_standing(&mut self, standing: Standing) {
        self.standing = standing as u8;
    }
}

/// How far a change of key has come. Each step begins once every member has the last, so no datagram is ever refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keying {
    /// Each member uses its `--key-file`.
    Flags = 0,
    /// Members take `key` and `other_key`, which is the new one, and seal with `key`.
    Announced,
    /// The same, with the two exchanged.
    Switched,
    /// `other_key` is the old one, which is kept only for telling members of their removal.
    Settled,
}

/// ```text
///  0 stamp       32 places (8 × 56)    544 quorum, min_copies, keying, hasty
/// 16 group      480 key                548 allow_length, 550 dismissal
/// 24 founding   512 other_key          552 allow
/// ```
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Charter {
    pub stamp: Stamp,
    pub group: u64,
    /// The digest of the first member list, by which beacons are recognised.
    pub founding: u64,
    pub places: [Place; MEMBERS_MAX],
    pub key: Key,
    pub other_key: Key,
    quorum: u8,
    /// Zero to follow the flag.
    pub min_copies: u8,
    keying: u8,
    /// Not zero if the change of key does not wait for members that are out of touch.
    pub hasty: u8,
    allow_length: u16,
    pub dismissal: u8,
    reserved: u8,
    allow: [u8; ALLOW_BYTES_MAX],
}

const _: () = assert!(size_of::<Charter>() == 1384 && std::mem::offset_of!(Charter, allow) == 552);

impl Charter {
    pub fn founding(places: [Place; MEMBERS_MAX], quorum: Quorum, founding: u64) -> Charter {
        Charter { places, founding, quorum: quorum as u8, ..Charter::new_zeroed() }
    }

    pub fn is_amended(&self) -> bool {
        self.stamp != Stamp::default()
    }

    /// Keeps the arithmetic on its stamp in range, and each name to one seat.
    pub fn is_plausible(&self) -> bool {
        let taken = self.seats(|place| place.standing() != Standing::Vacant);
        self.stamp.epoch.max(self.stamp.count) < 1 << 62
            && taken.seats().all(|seat| self.seat_of(self.places[seat].name()) == Some(seat))
    }

    pub fn seats(&self, test: impl Fn(&Place) -> bool) -> Set {
        Set::first(MEMBERS_MAX).filter(|seat| test(&self.places[seat]))
    }

    pub fn with(&self, standing: Standing) -> Set {
        self.seats(|place| place.standing() == standing)
    }

    pub fn everyone(&self) -> Set {
        self.with(Standing::Member).or(self.with(Standing::Retiring))
    }

    pub fn copies(&self) -> Set {
        self.everyone().and(self.seats(|place| place.kind() == Kind::Copy))
    }

    /// Whatever its standing.
    pub fn seat_of(&self, name: &str) -> Option<Seat> {
        self.seats(|place| place.standing() != Standing::Vacant && place.name() == name).seats().next()
    }

    pub fn names(&self, set: Set) -> String {
        set.seats().map(|seat| self.places[seat].name()).collect::<Vec<_>>().join(", ")
    }

    /// By seat, from zero and with no gaps: the copies that stay, then the rest.
    pub fn ranks(&self) -> [u8; MEMBERS_MAX] {
        let heirs = self.copies().and(self.with(Standing::Member));
        let order = |seat: Seat| (!heirs.has(seat), self.places[seat].rank, seat);
        std::array::from_fn(|seat| self.everyone().filter(|other| order(other) < order(seat)).len() as u8)
    }

    pub fn prefer(&mut self, preferred: Seat) {
        for (seat, rank) in self.ranks().into_iter().enumerate() {
            self.places[seat].rank = if seat == preferred { 0 } else { rank + 1 };
        }
    }

    /// Prefers the copy that is this many places down the order, going round.
    pub fn spread(&mut self, places: usize) {
        let (ranks, copies) = (self.ranks(), self.copies().and(self.with(Standing::Member)));
        let chosen = copies.seats().find(|seat| usize::from(ranks[*seat]) == places % copies.len());
        chosen.into_iter().for_each(|seat| self.prefer(seat));
    }

    /// What a removed member is told: no keys, and nothing that anybody else would adopt.
    pub fn as_dismissal(&self) -> Charter {
        let mut dismissal = Charter { dismissal: 1, ..*self };
        dismissal.set_keys(Keying::Flags, Key::default(), Key::default());
        dismissal
    }

    pub fn quorum(&self) -> Quorum {
        if self.quorum == Quorum::Majority as u8 { Quorum::Majority } else { Quorum::AvailableCopy }
    }

    pub fn set_quorum(&mut self, quorum: Quorum) {
        self.quorum = quorum as u8;
    }

    pub fn keying(&self) -> Keying {
        let known = [Keying::Announced, Keying::Switched, Keying::Settled];
        known.into_iter().find(|keying| *keying as u8 == self.keying).unwrap_or(Keying::Flags)
    }

    pub fn set_keys(&mut self, keying: Keying, key: Key, other_key: Key) {
        (self.keying, self.key, self.other_key) = (keying as u8, key, other_key);
    }

    pub fn is_rekeying(&self) -> bool {
        matches!(self.keying(), Keying::Announced | Keying::Switched)
    }

    /// The key to seal with, and any other that is taken.
    pub fn keys(&self, flag: Option<Key>) -> Vec<Key> {
        match self.keying() {
            Keying::Flags => flag.into_iter().collect(),
            Keying::Settled => vec![self.key],
            Keying::Announced | Keying::Switched => vec![self.key, self.other_key],
        }
    }

    /// The service's encoding of who may call. Empty to follow the flags.
    pub fn allow(&self) -> &[u8] {
        &self.allow[..usize::from(self.allow_length).min(ALLOW_BYTES_MAX)]
    }

    /// `None` if there is no room.
    pub fn set_allow(&mut self, rules: &[u8]) -> Option<()> {
        let mut allow = [0; ALLOW_BYTES_MAX];
        allow.get_mut(..rules.len())?.copy_from_slice(rules);
        (self.allow, self.allow_length) = (allow, rules.len() as u16);
        Some(())
    }
}
