//! How many more hosts can fail with service going on, worked out from every member's latest beacon.
//!
//! It plays the election that would follow each loss. Whatever is not known counts against the group, and so does a copy
//! that is not current yet.

use super::{Beacon, Election, Epoch, MEMBERS_MAX, Seat, Set};

/// Every member's beacon, this one's too.
struct Views<'a> {
    election: &'a Election,
    epoch: Epoch,
    beacons: [Option<&'a Beacon>; MEMBERS_MAX],
}

impl Election {
    /// Service means that clients get their changes taken. `own` is the beacon that this member sends.
    pub fn failures_tolerated(&self, own: &Beacon) -> usize {
        let Some(epoch) = self.serving() else { return 0 };
        let beacons = std::array::from_fn(|seat| if seat == self.rules.me { Some(own) } else { self.peer(seat) });
        let views = Views { election: self, epoch, beacons };
        let working = self.listed(views.those(|beacon| beacon.able != 0 && beacon.leaving == 0), &epoch.voters);
        let fatal = working.subsets().filter(|lost| !views.has_service(working.minus(*lost)));
        fatal.map(Set::len).min().unwrap_or(0).saturating_sub(1)
    }
}

impl Views<'_> {
    fn those(&self, test: impl Fn(&Beacon) -> bool) -> Set {
        Set::first(MEMBERS_MAX).filter(|seat| self.beacons[seat].is_some_and(&test))
    }

    /// Those of the members that can vote for this one, which is among them.
    fn in_touch(&self, leader: Seat, members: Set) -> Set {
        let heard = self.beacons[leader].map_or(Set::EMPTY, |beacon| beacon.hears);
        members.and(heard).and(self.those(|beacon| beacon.hears.has(leader))).with(leader)
    }

    fn has_service(&self, members: Set) -> bool {
        let (election, epoch) = (self.election, &self.epoch);
        let copies = members.and(epoch.write_set).and(election.rules.copies);
        let electable =
            copies.minus(self.those(Beacon::has_lost_memory)).filter(|leader| match election.by_majority() {
                true => election.can_decide(self.in_touch(leader, members), epoch),
                false => self.beacons[leader].is_some_and(|beacon| beacon.available != 0),
            });
        // A primary that can stay does, however badly it serves.
        let primary = usize::from(epoch.primary);
        let leaders = if electable.has(primary) { Set::EMPTY.with(primary) } else { electable };
        !leaders.is_empty() && leaders.seats().all(|leader| self.can_serve(leader, self.in_touch(leader, members)))
    }

    fn can_serve(&self, leader: Seat, voters: Set) -> bool {
        let (rules, write_set) = (&self.election.rules, self.epoch.write_set);
        let narrow = self.beacons[leader].map_or(Set::EMPTY, |beacon| beacon.narrow);
        let followers = voters.minus(narrow);
        let copies = followers.and(write_set).and(rules.copies);
        let missing = rules.copies.and(self.epoch.seated()).minus(copies);
        let roomy = followers.minus(rules.copies).and(self.those(|beacon| beacon.full == 0));
        let witnesses = if write_set.and(missing).is_empty() { roomy.and(write_set) } else { roomy };
        let holders = copies.len() + witnesses.len().min(missing.len());
        holders >= self.election.min_copies(&self.epoch) && !copies.and(self.those(|copy| copy.cut_off == 0)).is_empty()
    }
}
