//! What a member finds wrong with itself.

use crate::disk::Kind;
use crate::replica::Replica;
use crate::replica::election::Election;

impl Replica {
    pub(super) fn own_problems(&self, election: &Election) -> Vec<String> {
        let (beacon, latest, me) = (election.beacon(), election.latest(), self.roster.me());
        let mut problems = Vec::from_iter(self.volume.failure().map(|failure| failure.to_string()).or(self.failure()));
        let mut note = |applies: bool, problem: &dyn Fn() -> String| problems.extend(applies.then(problem));
        note(self.volume.delay() >= self.config.disk_timeout, &|| {
            "the disk has not answered within --disk-timeout. Check it and the kernel's log".into()
        });
        let is_unseated = ![0, beacon.incarnation].contains(&latest.voters[me]);
        note(is_unseated && self.is_blank(), &|| {
            format!("{}. It has no vote until a primary admits it", self.emptiness())
        });
        note(is_unseated && self.rollback.was_found.get(), &|| {
            "the disk has gone back in time, as one does that is put back from an image. It has no vote until a primary \
             has brought it up to date"
                .into()
        });
        note(self.pace.is_slow.get(), &|| {
            format!(
                "the disk of {} is slow: a write takes far longer than on another copy. Check it, its volume's limits \
                 and the kernel's log. It counts again once it has been fast for a while",
                self.roster.name(me)
            )
        });
        note(beacon.full != 0, &|| {
            format!(
                "the witness is full, and cannot take changes in a copy's place. Free some space on the disk that holds \
                 {}, or raise --witness-size",
                self.facts.path
            )
        });
        note(self.volume.kind() == Kind::Copy && self.store().is_some_and(|store| store.lost_count() > 0), &|| {
            "this copy has damaged pages that no other has repaired yet. Check the disk, and run `echo-ctl scrub`"
                .into()
        });
        for peer in self.unsteady().filter(|peer| self.is_in_touch(peer) && !latest.write_set.has(peer)).seats() {
            problems.push(format!(
                "{} keeps dropping out, and is kept out of the write set until it has been steady for a while. Check its \
                 link and its load, or raise --lease",
                self.roster.name(peer)
            ));
        }
        problems.extend(self.lone_problem());
        problems.extend(self.service.cut_off().into_iter().chain(self.service.problems()));
        problems.extend(self.rival_problems());
        problems
    }

    pub(in crate::replica) fn emptiness(&self) -> String {
        format!(
            "{} is new and empty. If --data should be on a disk that is not mounted, stop this member and mount it",
            self.facts.path
        )
    }
}
