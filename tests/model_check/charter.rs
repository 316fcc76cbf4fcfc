//! Changes of members: the primary's part from `replica/steward.rs`, and every member's from `replica/adopt.rs`.

use echo::replica::election::{Rules, Seat, Set, Stamp};

use crate::member::Member;

impl Member {
    /// Whether its own charter has that seat in the group.
    pub fn counts(&self, seat: Seat) -> bool {
        self.election.rules().everyone.has(seat) && !self.is_removed
    }

    /// The number of the epoch in which it may issue a charter now.
    pub fn issuing_epoch(&self) -> Option<u64> {
        let own = self.election.rules().charter;
        let is_newest = self.election.peers_where(|peer| peer.charter > own).is_empty();
        self.answering().filter(|_| is_newest).map(|terms| terms.epoch.number)
    }

    fn enact(&mut self, charter: Stamp, everyone: Set, retiring: Set) {
        let (old, me) = (*self.election.rules(), self.seat());
        let copies = Set::first(self.shape.copies).and(everyone);
        self.is_removed = !everyone.has(me);
        let everyone = if self.is_removed { Set::EMPTY.with(me) } else { everyone };
        self.election.set_rules(Rules { charter, everyone, retiring, copies, ..old }, old.everyone.and(everyone));
    }

    fn issue(&mut self, epoch: u64, everyone: Set, retiring: Set) {
        self.enact(Stamp { epoch, count: self.election.rules().charter.count + 1 }, everyone, retiring);
    }

    /// An operator's command: `remove` for a member, and `add` for any other, also one that is on its way out.
    pub fn amend(&mut self, seat: Seat) {
        let Rules { everyone, retiring, .. } = *self.election.rules();
        let retiring = if everyone.minus(retiring).has(seat) { retiring.with(seat) } else { retiring.without(seat) };
        self.issue(self.issuing_epoch().expect("a primary"), everyone.with(seat), retiring);
    }

    /// A removed member passes nothing on, and takes no later charter.
    pub fn adopt(&mut self, sender: &Member) {
        let theirs = sender.election.rules();
        if theirs.charter > self.election.rules().charter && !self.is_removed && !sender.is_removed && self.is_able() {
            self.enact(theirs.charter, theirs.everyone, theirs.retiring);
        }
    }

    pub fn see_changes_through(&mut self) {
        let Rules { everyone, retiring, charter, .. } = *self.election.rules();
        let (Some(number), Some(terms)) = (self.issuing_epoch(), self.answering()) else { return };
        let gone = retiring.minus(terms.epoch.seated()).filter(|_| !terms.epoch.is_joint());
        if charter == Stamp::default() || everyone == terms.epoch.seated() && retiring.is_empty() {
            return;
        }
        if charter.epoch < self.election.reign() {
            self.issue(number, everyone, retiring);
        } else if !gone.is_empty() && self.election.is_charter_ratified() {
            self.issue(number, everyone.minus(gone), retiring.minus(gone));
        } else if let Some(heir) = self.election.heir().filter(|heir| self.election.must_give_way_to(*heir)) {
            self.election.hand_over(heir);
        }
    }
}
