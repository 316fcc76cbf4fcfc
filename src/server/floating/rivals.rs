//! Who else has a floating address, and so whether this box may take it. This does no I/O.
//!
//! | heard lately | verdict |
//! | --- | --- |
//! | a claim by another box, which has had the address for longer | taken |
//! | a claim by this box | free at once: this is a failover |
//! | neither | ask the link, and then: |
//! | an answer to a ping | taken: by a host that is not Echo's, or one whose release makes no claims |
//! | an answer to ARP alone | wait for a claim. Without one it is free, since switches answer from their caches |
//! | nothing | free |

use std::collections::BTreeMap;
use std::time::Duration;

use crate::io::Instant;
use crate::io::link::Claim;

/// How long a silent owner is remembered. It outlasts that owner's own failover.
const MEMORY: Duration = Duration::from_secs(10);
pub(super) const ANSWER_TIME: Duration = Duration::from_millis(30);
/// Claims come every second.
const CLAIM_TIME: Duration = Duration::from_millis(1500);
/// For at most this long, the address may still be on a host of this box whose guard was killed.
const LEFTOVER_TIME: Duration = Duration::from_secs(4);
/// How long such a host must be silent.
const LEFTOVER_MEMORY: Duration = Duration::from_millis(600);
const BOXES_MAX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Free,
    Unsure,
    Taken,
}

/// Another host's answers for the address, with no long gap between them.
#[derive(Clone, Copy)]
struct Answers {
    first: Instant,
    last: Instant,
}

impl Answers {
    fn is_lasting(self) -> bool {
        self.last - self.first > LEFTOVER_TIME
    }
}

#[derive(Default)]
pub(super) struct Rivals {
    /// The latest for each box, this host's own too.
    claims: BTreeMap<u64, (Instant, Claim)>,
    /// Since when this host has been asking, or has had the address.
    asking_since: Option<Instant>,
    by_arp: Option<Answers>,
    by_ping: Option<Answers>,
}

impl Rivals {
    pub(super) fn claimed(&mut self, claim: Claim, now: Instant) {
        self.claims.retain(|_, (heard, _)| now - *heard < MEMORY);
        if self.claims.len() < BOXES_MAX || self.claims.contains_key(&claim.box_id) {
            self.claims.insert(claim.box_id, (now, claim));
        }
    }

    pub(super) fn answered(&mut self, is_ping: bool, now: Instant) {
        let answers = if is_ping { &mut self.by_ping } else { &mut self.by_arp };
        let first = answers.filter(|answers| now - answers.last < LEFTOVER_TIME).map_or(now, |answers| answers.first);
        *answers = Some(Answers { first, last: now });
    }

    /// The answers so far may be those of this box's last primary.
    pub(super) fn begin_asking(&mut self, now: Instant) {
        (self.asking_since, self.by_arp, self.by_ping) = (Some(now), None, None);
    }

    fn claims(&self, now: Instant) -> impl Iterator<Item = &Claim> {
        self.claims.values().filter(move |(heard, _)| now - *heard < MEMORY).map(|(_, claim)| claim)
    }

    pub(super) fn claim_of(&self, box_id: u64, now: Instant) -> Option<&Claim> {
        self.claims(now).find(|claim| claim.box_id == box_id)
    }

    pub(super) fn has_other_box(&self, box_id: u64, now: Instant) -> bool {
        self.claims(now).any(|claim| claim.box_id != box_id)
    }

    /// For a host that has the address: whether another has long been answering for it too.
    pub(super) fn is_shared(&self, now: Instant) -> bool {
        self.by_arp.is_some_and(|answers| answers.is_lasting() && now - answers.last < LEFTOVER_TIME)
    }

    pub(super) fn verdict(&self, box_id: u64, now: Instant) -> Verdict {
        let own = self.claim_of(box_id, now);
        let rank = (own.map_or(u64::MAX, |own| own.since), box_id);
        let asked_for = now - self.asking_since.unwrap_or(now);
        let is_remembered =
            |answers: Answers| now - answers.last < if answers.is_lasting() { MEMORY } else { LEFTOVER_MEMORY };
        if self.claims(now).any(|other| (other.since, other.box_id) < rank) {
            Verdict::Taken
        } else if own.is_some() {
            Verdict::Free
        } else if self.by_ping.is_some_and(is_remembered) {
            Verdict::Taken
        } else if asked_for < if self.by_arp.is_some() { CLAIM_TIME } else { ANSWER_TIME } {
            Verdict::Unsure
        } else {
            Verdict::Free
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    fn at(milliseconds: u64) -> Instant {
        Instant(milliseconds * 1_000_000)
    }

    fn claim(box_id: u64, since: u64) -> Claim {
        Claim { box_id, since, is_fresh: false, neighbours: Vec::new() }
    }

    fn asking() -> Rivals {
        let mut rivals = Rivals::default();
        rivals.answered(true, at(0));
        rivals.begin_asking(at(0));
        rivals
    }

    #[test]
    fn the_box_that_had_the_address_first_keeps_it_through_its_failover() {
        let mut rivals = asking();
        rivals.claimed(claim(2, 100), at(0));
        assert_eq!([1, 2].map(|box_id| rivals.verdict(box_id, at(0))), [Taken, Free]);
        rivals.claimed(claim(1, 200), at(0));
        assert_eq!([1, 2].map(|box_id| rivals.verdict(box_id, at(9000))), [Taken, Free]);
        assert_eq!(rivals.verdict(1, at(10_000)), Free);
    }

    #[test]
    fn a_leftover_is_waited_out_and_a_lasting_owner_is_remembered() {
        for (last, free_at) in [(2000, 2600), (5000, 15_000)] {
            let mut rivals = asking();
            (0..=last).step_by(250).for_each(|time| rivals.answered(true, at(time)));
            assert_eq!([free_at - 1, free_at].map(|time| rivals.verdict(1, at(time))), [Taken, Free]);
        }
    }

    #[test]
    fn silence_is_soon_believed_and_arp_alone_only_delays() {
        let mut rivals = asking();
        assert_eq!([29, 30].map(|time| rivals.verdict(1, at(time))), [Unsure, Free]);
        rivals.answered(false, at(30));
        assert_eq!([1499, 1500].map(|time| rivals.verdict(1, at(time))), [Unsure, Free]);
    }
}
