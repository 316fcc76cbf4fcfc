//! Whether anybody on the clients' link still answers this host. This does no I/O, and counts time in looks, so a pause
//! of the process is not taken for silence.
//!
//! A neighbour is another copy, a client or a router. One answer is enough, so normally only the last to answer is asked.
//! An answer to a ping has passed the firewall, as a call must. An answer to ARP has not, and counts only where no
//! neighbour that is still there has ever answered a ping.

use std::collections::VecDeque;
use std::net::IpAddr;

const NEIGHBOURS_MAX: usize = 16;
const LOOKS_BETWEEN_QUESTIONS: u32 = 2;
/// After this many looks without an answer, all are asked.
const QUIET_LOOKS_MAX: u32 = 3;
/// After this many, they are asked less often.
const URGENT_LOOKS_MAX: u32 = 16;
/// A neighbour that has missed this many questions has gone.
const MISSES_MAX: u32 = 2;

struct Neighbour {
    address: IpAddr,
    is_new: bool,
    answers_pings: bool,
    misses: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Question {
    Ping(IpAddr),
    ArpAndPing(IpAddr),
}

#[derive(Default)]
pub(super) struct Neighbours {
    /// The last to answer comes first.
    known: VecDeque<Neighbour>,
    looks: u32,
    quiet_looks: u32,
}

impl Neighbours {
    /// Gives its place.
    pub(super) fn learn(&mut self, address: IpAddr) -> usize {
        self.known.iter().position(|known| known.address == address).unwrap_or_else(|| {
            self.known.truncate(NEIGHBOURS_MAX - 1);
            let place = self.known.len().min(1);
            self.known.insert(place, Neighbour { address, is_new: true, answers_pings: false, misses: 0 });
            place
        })
    }

    /// `from` is `None` for the floating address, which is nobody's for long.
    pub(super) fn answered(&mut self, from: Option<IpAddr>, is_ping: bool) {
        let place = from.map(|address| self.learn(address));
        if let Some(neighbour) = place.map(|place| &mut self.known[place]) {
            (neighbour.misses, neighbour.answers_pings) = (0, neighbour.answers_pings || is_ping);
        }
        if is_ping || !self.known.iter().any(|known| known.answers_pings && known.misses < MISSES_MAX) {
            self.quiet_looks = 0;
            place.into_iter().for_each(|place| self.known.make_contiguous()[..=place].rotate_right(1));
        }
    }

    /// Gives what to ask now.
    pub(super) fn look(&mut self) -> Vec<Question> {
        (self.looks, self.quiet_looks) = (self.looks.wrapping_add(1), self.quiet_looks.saturating_add(1));
        let is_due = self.looks.is_multiple_of(LOOKS_BETWEEN_QUESTIONS);
        let asks_all = self.quiet_looks > QUIET_LOOKS_MAX && (is_due || self.quiet_looks <= URGENT_LOOKS_MAX);
        let mut questions = Vec::new();
        for (place, neighbour) in self.known.iter_mut().enumerate() {
            let is_routine = place == 0 && is_due;
            if std::mem::take(&mut neighbour.is_new) || asks_all || is_routine && !neighbour.answers_pings {
                neighbour.misses = neighbour.misses.saturating_add(1);
                questions.push(Question::ArpAndPing(neighbour.address));
            } else if is_routine {
                questions.push(Question::Ping(neighbour.address));
            }
        }
        questions
    }

    pub(super) fn quiet_looks(&self) -> u32 {
        self.quiet_looks
    }

    pub(super) fn answering(&self) -> impl Iterator<Item = IpAddr> {
        self.known.iter().filter(|known| known.misses < MISSES_MAX).map(|known| known.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COPY: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 2));
    const CLIENT: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 9));

    /// The longest silence in 20 looks, while these answer ARP and those answer pings.
    fn silence(neighbours: &mut Neighbours, by_arp: &[IpAddr], by_ping: &[IpAddr]) -> u32 {
        let mut look = || {
            let (questions, quiet_looks) = (neighbours.look(), neighbours.quiet_looks());
            for question in questions {
                let (Question::Ping(asked) | Question::ArpAndPing(asked)) = question;
                if question == Question::ArpAndPing(asked) && by_arp.contains(&asked) {
                    neighbours.answered(Some(asked), false);
                }
                if by_ping.contains(&asked) {
                    neighbours.answered(Some(asked), true);
                }
            }
            quiet_looks
        };
        (0..20).map(|_| look()).max().unwrap()
    }

    fn both() -> Neighbours {
        let mut neighbours = Neighbours::default();
        [COPY, CLIENT].into_iter().for_each(|address| _ = neighbours.learn(address));
        neighbours
    }

    #[test]
    fn one_neighbour_is_enough_even_if_it_never_answers_pings() {
        let mut neighbours = both();
        assert_eq!(silence(&mut neighbours, &[COPY, CLIENT], &[COPY]), 2);
        assert_eq!(silence(&mut neighbours, &[CLIENT], &[]), 5);
        assert!(silence(&mut neighbours, &[], &[]) >= 20);
    }

    #[test]
    fn arp_does_not_hide_a_new_firewall() {
        let mut neighbours = both();
        assert_eq!(silence(&mut neighbours, &[COPY, CLIENT], &[COPY]), 2);
        assert!(silence(&mut neighbours, &[COPY, CLIENT], &[]) >= 20);
    }

    #[test]
    fn a_crowd_does_not_push_out_the_one_that_answers() {
        let mut neighbours = both();
        (0..200).for_each(|last| _ = neighbours.learn([198, 51, 100, last].into()));
        assert_eq!(neighbours.known.len(), NEIGHBOURS_MAX);
        assert_eq!(silence(&mut neighbours, &[COPY], &[COPY]), 2);
    }
}
