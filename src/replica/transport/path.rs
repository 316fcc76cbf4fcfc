//! How large a datagram one direction of a link carries. No I/O: time is an argument.
//!
//! Only the peer's answer to a padded probe counts, since a network that drops large packets often says nothing. A search
//! goes in rounds. Each sends a few sizes, the largest first, and ends with the answer to the smallest, which is known
//! to pass. A lost probe makes the result too small until the next search, and never too large.

use std::net::SocketAddr;
use std::time::Duration;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::io::Instant;

/// Every IPv6 network carries this, and Echo asks no more of any.
pub const MTU_MIN: usize = 1280;
const MTU_USUAL: usize = 1500;
const MTU_MAX: usize = 9000;
/// The headers of IP and UDP.
const OVERHEAD_V4: usize = 28;
const OVERHEAD_V6: usize = 48;
pub const DATAGRAM_MIN: usize = MTU_MIN - OVERHEAD_V6;
pub const DATAGRAM_MAX: usize = MTU_MAX - OVERHEAD_V4;
/// Protocols 1 and 2 have no probes, and always use this size.
pub const DATAGRAM_FIXED: usize = MTU_USUAL - OVERHEAD_V6;

const STEPS: usize = 8;
/// An idle path that has become too narrow must show within seconds, since a failover may need it.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(100);
/// A path that has answered none of this many rounds carries too little.
const SILENT_ROUNDS_MAX: u32 = 20;

/// `0` round, `4` the size of the whole datagram. A probe is padded to that size, and its answer is not.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Probe {
    pub round: u32,
    pub size: u32,
}

/// What is known of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mtu {
    Unknown,
    Measured(usize),
    /// Packets of [`MTU_MIN`] bytes do not get through.
    TooSmall,
}

struct Search {
    /// Descending. The last is known to pass, or is the least that will do.
    sizes: Vec<usize>,
    largest_answered: usize,
    /// How many rounds have been sent, and how many since the last answer.
    rounds: u32,
    silent_rounds: u32,
}

pub struct Path {
    overhead: usize,
    size: usize,
    measured: Option<usize>,
    search: Option<Search>,
    round: u32,
    due: Instant,
}

impl Path {
    pub fn new(peer: SocketAddr, has_probes: bool) -> Path {
        let overhead = if peer.is_ipv4() { OVERHEAD_V4 } else { OVERHEAD_V6 };
        let (size, due) = if has_probes { (DATAGRAM_MIN, Instant(0)) } else { (DATAGRAM_FIXED, Instant(u64::MAX)) };
        Path { overhead, size, measured: None, search: None, round: 0, due }
    }

    /// The largest datagram to send now.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn mtu(&self) -> Mtu {
        match (&self.search, self.measured) {
            (Some(search), _) if search.silent_rounds >= SILENT_ROUNDS_MAX => Mtu::TooSmall,
            (_, Some(size)) => Mtu::Measured(size + self.overhead),
            (_, None) => Mtu::Unknown,
        }
    }

    /// Large datagrams keep getting lost, so none is sent until the path has been measured again.
    pub fn doubt(&mut self) {
        if self.due != Instant(u64::MAX) && self.size > DATAGRAM_MIN {
            (self.size, self.search, self.due) = (DATAGRAM_MIN, None, Instant(0));
        }
    }

    /// Forgets the last result, and goes on using it until there is another.
    pub fn measure_again(&mut self) {
        if self.measured.take().is_some() {
            (self.search, self.due) = (None, Instant(0));
        }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.due <= now
    }

    /// The probes to send now, in this order.
    pub fn poll(&mut self, now: Instant) -> Vec<Probe> {
        if !self.is_due(now) {
            return Vec::new();
        }
        // One round settles it if nothing has changed, or if the path is of the usual kind or the best.
        let (likely, largest) = (self.measured.unwrap_or(MTU_USUAL - self.overhead), MTU_MAX - self.overhead);
        let search =
            self.search.get_or_insert_with(|| Search::of([largest, largest.min(likely + 1), likely, DATAGRAM_MIN]));
        (search.rounds, search.silent_rounds) =
            (search.rounds.saturating_add(1), search.silent_rounds.saturating_add(1));
        (self.round, self.due) = (self.round.wrapping_add(1), now + RETRY);
        search.sizes.iter().map(|size| Probe { round: self.round, size: *size as u32 }).collect()
    }

    pub fn answered(&mut self, now: Instant, probe: Probe) {
        let size = probe.size as usize;
        // On a long path an answer comes several rounds late.
        let is_asked =
            |search: &&mut Search| search.sizes.contains(&size) && self.round.wrapping_sub(probe.round) < search.rounds;
        let Some(search) = self.search.as_mut().filter(is_asked) else { return };
        search.silent_rounds = 0;
        search.largest_answered = search.largest_answered.max(size);
        self.size = self.size.max(size);
        if Some(&size) != search.sizes.last() {
            return;
        }
        let low = search.largest_answered;
        let high = search.sizes.iter().rfind(|size| **size > low).map_or(low, |size| size - 1);
        if low == high {
            (self.size, self.measured, self.search, self.due) = (low, Some(low), None, now + SEARCH_INTERVAL);
        } else {
            *search = Search::of((0..=STEPS).rev().map(|step| low + (high - low) * step / STEPS));
            self.due = now;
        }
    }
}

impl Search {
    fn of(descending: impl IntoIterator<Item = usize>) -> Search {
        let mut sizes = Vec::from_iter(descending);
        sizes.dedup();
        Search { sizes, largest_answered: 0, rounds: 0, silent_rounds: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many rounds it took.
    fn search(path: &mut Path, mtu: usize) -> usize {
        let mut rounds = 0;
        while let probes @ [_, ..] = &path.poll(Instant(1))[..] {
            rounds += 1;
            let passing = probes.iter().filter(|probe| probe.size as usize + OVERHEAD_V4 <= mtu);
            passing.for_each(|probe| path.answered(Instant(1), *probe));
        }
        rounds
    }

    #[test]
    fn every_mtu_is_found_exactly_in_a_few_rounds_and_confirmed_in_one() {
        for mtu in MTU_MIN..=MTU_MAX + 10 {
            let mut path = Path::new(([10, 0, 0, 1], 1).into(), true);
            assert!(search(&mut path, mtu) <= if [MTU_USUAL, MTU_MAX].contains(&mtu) { 1 } else { 6 });
            assert_eq!((path.mtu(), path.size()), (Mtu::Measured(mtu.min(MTU_MAX)), mtu.min(MTU_MAX) - OVERHEAD_V4));
            path.doubt();
            assert_eq!((path.size(), search(&mut path, mtu)), (DATAGRAM_MIN, 1));
        }
    }

    #[test]
    fn a_long_round_trip_is_not_taken_for_a_narrow_path() {
        let (mut path, mut on_the_way) = (Path::new(([10, 0, 0, 1], 1).into(), true), vec![Vec::new(); 8]);
        for round in 0..200 {
            let now = Instant(1) + RETRY * round;
            on_the_way.push(path.poll(now));
            let passing = on_the_way.remove(0).into_iter().filter(|probe| probe.size as usize + OVERHEAD_V4 <= 1400);
            passing.for_each(|probe| path.answered(now, probe));
            assert_ne!(path.mtu(), Mtu::TooSmall);
        }
        assert_eq!(path.mtu(), Mtu::Measured(1400));
    }

    #[test]
    fn a_path_that_answers_no_probe_is_too_small() {
        let mut path = Path::new(([10, 0, 0, 1], 1).into(), true);
        for round in 0..SILENT_ROUNDS_MAX {
            assert_eq!(path.mtu(), Mtu::Unknown);
            path.poll(Instant(1) + RETRY * round);
        }
        assert_eq!(path.mtu(), Mtu::TooSmall);
    }
}
