//! What an operator can change in a charter, and the guard that refuses what would stop the box or put it at risk.
//!
//! Each amendment states a goal, so giving it again does no harm. Forcing one only lifts the guard: the election still
//! moves no vote before that is safe.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::charter::{Charter, Keying, Place, Standing};
use super::election::{Epoch, SPANS, Seat, Set};
use super::roster::noun;
use super::{Key, MEMBERS_MAX, Member, NAME_MAX, Quorum};

/// The most copies that an available-copy group keeps.
pub const AVAILABLE_COPIES_MAX: usize = 4;

pub const LONE_FLAGS: &str = "the first server's flags still describe a lone one, so with a new disk it could serve an empty \
    box of its own. Give it --join, --key-file and its own --member, and restart it when it suits";

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Amendment {
    /// Adds members, or gives them new addresses, and removes others, in one step.
    Members {
        add: Vec<Member>,
        remove: Vec<String>,
        /// For a lone server whose flags lack them: what it is to be called and reached by, and the group's key.
        this: Option<Member>,
        key: Option<Key>,
    },
    /// Makes this copy the preferred primary, and hands over to it.
    Prefer(String),
    /// `None` to follow the flag again.
    MinCopies(Option<u8>),
    /// The service's encoding. Empty to follow the flags again.
    Allow(Vec<u8>),
    Key(Key),
}

/// What the primary knows of its group.
pub struct Survey {
    pub me: Seat,
    pub epoch: Epoch,
    /// In touch, with a working disk. The primary is among them.
    pub present: Set,
    /// Where each of those is now.
    pub found: [Option<SocketAddr>; MEMBERS_MAX],
    /// Those with a slow disk, or out of the clients' reach.
    pub handicapped: Set,
    pub min_copies: usize,
    /// That of `--key-file`.
    pub key: Option<Key>,
    /// Which of the copies this box would prefer, had the flags formed its group.
    pub spread: usize,
    pub has_lone_flags: bool,
}

/// A charter in the making. Errors and warnings are sentences for the operator.
pub struct Draft<'a> {
    pub charter: Charter,
    pub warnings: Vec<String>,
    survey: &'a Survey,
    force: bool,
}

impl<'a> Draft<'a> {
    pub fn new(charter: Charter, survey: &'a Survey, amendment: &Amendment, force: bool) -> Result<Draft<'a>, String> {
        let mut draft = Draft { charter, warnings: Vec::new(), survey, force };
        match amendment {
            Amendment::Members { add, remove, this, key } => {
                draft.introduce(this.as_ref(), *key, !add.is_empty())?;
                draft.change_members(add, remove)?;
                if charter.everyone().len() == 1 && draft.charter.everyone().len() > 1 {
                    draft.charter.spread(survey.spread);
                    draft.warnings.extend(survey.has_lone_flags.then(|| LONE_FLAGS.into()));
                }
            }
            Amendment::Prefer(name) => draft.prefer(name)?,
            Amendment::MinCopies(count) => draft.set_min_copies(*count)?,
            Amendment::Allow(rules) => {
                draft.charter.set_allow(rules).ok_or("the list is too long to keep. Merge rules into wider networks")?
            }
            Amendment::Key(key) => draft.rekey(*key)?,
        }
        Ok(draft)
    }

    fn guard(&mut self, danger: String, cure: &str) -> Result<(), String> {
        if !self.force {
            return Err(format!("refused, because {danger}. {cure}, or give --force"));
        }
        self.warnings.push(format!("forced, although {danger}"));
        Ok(())
    }

    fn wanted(&self) -> Set {
        self.charter.with(Standing::Member)
    }

    fn seat(&self, name: &str) -> Result<Seat, String> {
        let names = self.charter.names(self.charter.everyone());
        self.charter.seat_of(name).ok_or_else(|| format!("there is no member {name}. The members are {names}"))
    }

    /// Gives a lone server what it needs to have peers.
    fn introduce(&mut self, this: Option<&Member>, key: Option<Key>, adding: bool) -> Result<(), String> {
        let (charter, me) = (&mut self.charter, self.survey.me);
        let alone = charter.everyone().len() == 1;
        let named = |this: &Member| charter.places[me].member() == *this;
        if let Some(this) = this.filter(|this| !named(this)) {
            if charter.places[me].address.get().is_some() {
                let Member { name, address, .. } = charter.places[me].member();
                return Err(format!("the primary is {name}={address} already. Leave out --as"));
            }
            check(this)?;
            charter.places[me] = Place::new(this, 0);
        }
        match key.filter(|key| !charter.keys(self.survey.key).contains(key)) {
            Some(key) if alone => charter.set_keys(Keying::Settled, key, Key::default()),
            Some(_) => return Err("the group has another key. Leave out --key-file, or run `echo-ctl rekey`".into()),
            None => {}
        }
        if adding && charter.places[me].address.get().is_none() {
            return Err("this lone server has no address for its peers. Give it one with --as NAME=ADDR:PORT".into());
        }
        if adding && charter.keys(self.survey.key).is_empty() {
            return Err("this lone server has no key. Make one with `echo-ctl keygen FILE`, and give --key-file".into());
        }
        // A lone server's flags ask for one copy only because there is no other.
        if adding && alone && charter.min_copies == 0 && charter.quorum() == Quorum::Majority {
            charter.min_copies = 2;
        }
        Ok(())
    }

    fn change_members(&mut self, add: &[Member], remove: &[String]) -> Result<(), String> {
        let before = self.wanted();
        for name in remove.iter().filter(|name| add.iter().all(|member| member.name != **name)) {
            let seat = self.seat(name)?;
            if before.has(seat) {
                self.charter.places[seat].set_standing(Standing::Retiring);
            }
        }
        // A newcomer knows only the recorded addresses.
        for seat in before.filter(|_| !add.is_empty()).seats() {
            let (place, found) = (&mut self.charter.places[seat], self.survey.found[seat]);
            let is_named = add.iter().any(|member| member.name == place.name());
            place.address = found.filter(|_| !is_named).map_or(place.address, Into::into);
        }
        add.iter().try_for_each(|member| self.add(member))?;
        let (wanted, everyone) = (self.wanted(), self.charter.everyone());
        for seat in everyone.filter(|seat| self.charter.places[seat].address.get().is_some()).seats() {
            let Member { address, .. } = self.charter.places[seat].member();
            let sharing = everyone.filter(|other| self.charter.places[other].address == address.into());
            if sharing.len() > 1 {
                let names = self.charter.names(sharing);
                return Err(format!("{names} would share the address {address}. Give each its own host or port"));
            }
            if address.is_ipv4() != self.charter.places[self.survey.me].address.address().is_ipv4() {
                return Err("the members would mix IPv4 and IPv6. Give all the same kind of address".into());
            }
        }
        let copies = wanted.and(self.charter.copies());
        if copies.is_empty() {
            return Err("that would leave no full copy. Add one first, or delete the box".into());
        }
        if self.charter.quorum() == Quorum::AvailableCopy && (copies != wanted || copies.len() > AVAILABLE_COPIES_MAX) {
            return Err(format!("an available-copy group has up to {AVAILABLE_COPIES_MAX} copies, and no witness"));
        }
        if self.charter.quorum() == Quorum::Majority && wanted.len().is_multiple_of(2) {
            let (count, spare) = (wanted.len(), wanted.len() / 2 - 1);
            self.warnings.push(format!("a group of {count} can lose only {spare} of its members. Add or remove one"));
        }
        if before.minus(wanted).is_empty() { Ok(()) } else { self.guard_removal(everyone.minus(wanted)) }
    }

    fn add(&mut self, member: &Member) -> Result<(), String> {
        check(member)?;
        let (charter, name) = (&mut self.charter, &member.name);
        if let Some(seat) = charter.seat_of(name).filter(|seat| charter.everyone().has(*seat)) {
            let known = charter.places[seat];
            if known.kind() != member.kind {
                return Err(format!("{name} is a {} already. Give the new member another name", noun(known.kind())));
            }
            charter.places[seat] = Place::new(member, known.rank);
            let moves = known.address != member.address.into();
            charter.places[seat].former = if moves { known.address.digest() } else { known.former };
            // One that has moved by itself is only being recorded where it is.
            let moves_voter = moves && self.survey.present.has(seat) && self.survey.found[seat] != Some(member.address);
            let danger = format!("{name} is running at {}, and would be cut off", known.address.address());
            return if moves_voter { self.guard(danger, "Stop it first, or give another name") } else { Ok(()) };
        }
        let seats = Set::first(if charter.quorum() == Quorum::Majority { MEMBERS_MAX } else { SPANS });
        let free = [Standing::Vacant, Standing::Removed].map(|standing| charter.with(standing).and(seats));
        let seat = charter.seat_of(name).or(free.into_iter().flat_map(Set::seats).next());
        let seat = seat.ok_or_else(|| format!("a group has at most {} members. Remove one first", seats.len()))?;
        let last = charter.everyone().seats().map(|seat| charter.places[seat].rank).max().unwrap_or(0);
        charter.places[seat] = Place::new(member, last.saturating_add(1));
        Ok(())
    }

    fn guard_removal(&mut self, removed: Set) -> Result<(), String> {
        let (Survey { epoch, present, min_copies, .. }, charter) = (self.survey, self.charter);
        let (wanted, seated) = (self.wanted(), epoch.seated());
        if removed.and(seated).is_empty() {
            return Ok(());
        }
        // Newcomers count, since no vote moves until they are there and current.
        let (copies, joining) = (wanted.and(charter.copies()), wanted.minus(seated));
        let (absent, holders) = (wanted.minus(*present).minus(joining), epoch.write_set.or(joining.and(copies)));
        let (names, stale) = (charter.names(removed), charter.names(copies.minus(holders)));
        if holders.and(copies).is_empty() {
            self.guard(format!("{names} has the last current copy"), &format!("Wait until {stale} has caught up"))?;
        }
        if charter.quorum() == Quorum::Majority && absent.len() * 2 >= wanted.len() {
            let absent = charter.names(absent);
            let danger = format!("without {names} there is no majority while {absent} is out of touch");
            self.guard(danger, &format!("Bring back {absent} first, or remove that too"))?;
        }
        if copies.len() < *min_copies && !removed.and(charter.copies()).is_empty() {
            let danger = format!("each change would be on {} host, where --min-copies is {min_copies}", copies.len());
            self.guard(danger, "Replace the copy instead, or lower that with `echo-ctl set min-copies`")?;
        } else if holders.and(wanted).len() < epoch.write_set.len().min(*min_copies).min(copies.len()) {
            let danger = format!("{names} holds the changes that {stale} has missed");
            self.guard(danger, &format!("Wait until {stale} has caught up"))?;
        }
        Ok(())
    }

    fn prefer(&mut self, name: &str) -> Result<(), String> {
        let seat = self.seat(name)?;
        if !self.wanted().and(self.charter.copies()).has(seat) {
            return Err(format!("{name} is a witness, or is being removed. Name a full copy"));
        }
        if !self.survey.epoch.write_set.and(self.survey.present).has(seat) {
            self.guard(format!("{name} is not current, and cannot take over yet"), "Wait until it has caught up")?;
        }
        if self.survey.handicapped.has(seat) && !self.survey.handicapped.has(self.survey.me) {
            let danger = format!("{name} has a slow disk or is out of the clients' reach, and cannot take over yet");
            self.guard(danger, "Mend what `echo-ctl status` names")?;
        }
        self.charter.prefer(seat);
        Ok(())
    }

    fn set_min_copies(&mut self, count: Option<u8>) -> Result<(), String> {
        let (copies, holders) = (self.wanted().and(self.charter.copies()).len(), self.survey.epoch.write_set.len());
        match count.map(usize::from) {
            Some(count) if !(1..=copies).contains(&count) => {
                return Err(format!("the box has {copies} full copies. Give a number from 1 to {copies}"));
            }
            Some(count) if count > holders => {
                let danger = format!("changes would wait: {holders} of the {count} hosts are current");
                self.guard(danger, "Bring back the others first")?;
            }
            Some(1) if copies > 1 => {
                self.warnings.push("the loss of one host can now lose acknowledged changes".into())
            }
            _ => {}
        }
        self.charter.min_copies = count.unwrap_or(0);
        Ok(())
    }

    fn rekey(&mut self, key: Key) -> Result<(), String> {
        let (keys, absent) = (self.charter.keys(self.survey.key), self.charter.everyone().minus(self.survey.present));
        let arriving = if self.charter.keying() == Keying::Announced { keys.last() } else { keys.first() };
        if arriving != Some(&key) && self.charter.is_rekeying() {
            return Err("another change of key is under way. Run that one again to finish it".into());
        }
        if keys == [key] {
            self.charter.set_keys(Keying::Settled, key, self.charter.other_key);
            return Ok(());
        }
        if !absent.is_empty() {
            let absent = self.charter.names(absent);
            self.guard(
                format!("{absent} is out of touch, and would be locked out"),
                "Bring it back or remove it first",
            )?;
        }
        self.charter.hasty = self.force.into();
        if !self.charter.is_rekeying() {
            self.charter.set_keys(Keying::Announced, keys.first().copied().unwrap_or(key), key);
        }
        Ok(())
    }
}

fn check(Member { name, address, .. }: &Member) -> Result<(), String> {
    if name.is_empty() || name.len() > NAME_MAX || name.contains('\0') {
        return Err(format!("'{name}' is not a name: use up to {NAME_MAX} bytes"));
    }
    super::check_address(name, *address)
}
