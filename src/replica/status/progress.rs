//! How far each copy that is catching up has come.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::disk::{Headway, Kind};
use crate::replica::Replica;
use crate::replica::election::{Election, Seat};
use crate::replica::message::Feed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Log,
    Pages,
}

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Resync {
    pub method: Method,
    /// From 0 to 1. Of a copy by pages, only its two ends know this and the next.
    pub progress: Option<f64>,
    pub bytes_copied: Option<u64>,
}

/// The latest copy by pages to each member, if this member is at one end of it.
#[derive(Default)]
pub(super) struct Copies(RefCell<BTreeMap<String, Headway>>);

impl Replica {
    pub(in crate::replica) fn note_new_copy(&self, follower: Seat) {
        self.narrator.copies.0.borrow_mut().insert(self.roster.name(follower), Headway::default());
    }

    /// Sees each message that this member sends to `follower`, or takes as `follower`.
    pub(in crate::replica) fn note_feed(&self, follower: Seat, feed: &Feed) {
        let (copies, name) = (&mut *self.narrator.copies.0.borrow_mut(), || self.roster.name(follower));
        match feed {
            Feed::Pages(images) => copies.get_mut(&name()).into_iter().for_each(|headway| headway.note(images)),
            Feed::CopyEnd { .. } => drop(copies.remove(&name())),
            _ => {}
        }
    }

    /// `None` unless the member is a copy that is in touch with this one, and behind a primary.
    pub(super) fn resync(&self, election: &Election, seat: Seat) -> Option<Resync> {
        let (epoch, own, me) = (election.serving()?, election.beacon(), self.roster.me());
        let beacon = |seat| if seat == me { Some(&own) } else { election.peer(seat) };
        let (theirs, primary) = (beacon(seat)?, usize::from(epoch.primary));
        let is_present = theirs.able != 0 && (seat == me || self.is_in_touch(seat));
        if !is_present || self.roster.member(seat).kind != Kind::Copy || epoch.write_set.has(seat) {
            return None;
        }
        if theirs.sound == 0 {
            let copies = self.narrator.copies.0.borrow();
            let headway = copies.get(&self.roster.name(seat)).filter(|_| me == seat || me == primary);
            let (progress, bytes_copied) = headway.map(|headway| (headway.fraction(), headway.bytes_copied())).unzip();
            return Some(Resync { method: Method::Pages, progress, bytes_copied });
        }
        // A witness's journal begins where the copy left off.
        let start = epoch.write_set.seats().filter_map(beacon).map(|beacon| beacon.oldest).min()?;
        let [done, all] = [theirs, beacon(primary)?].map(|beacon| beacon.head.sequence.saturating_sub(start));
        let progress = (done as f64 / all.max(1) as f64).min(1.0);
        Some(Resync { method: Method::Log, progress: Some(progress), bytes_copied: None })
    }
}
