//! The states that searches start from, each reached from blank disks by a script.

use echo::replica::election::Seat;

use crate::group::{Action, Block, Group, Step};
use crate::member::{SEATS, Shape};

/// The preferred primary, the other copy, and the witness or third copy.
pub const A: Seat = 0;
pub const B: Seat = 1;
pub const C: Seat = 2;

impl Group {
    pub fn then(mut self, action: Action) -> Group {
        self.apply(action);
        self
    }

    /// Takes steps in the usual order, and ticks when there are none.
    fn until(mut self, reached: impl Fn(&Group) -> bool) -> Group {
        for _ in 0..2000 {
            if reached(&self) {
                return self;
            }
            let action = self.steps().next().map_or(Action::Tick, Action::Take);
            self.apply(action);
        }
        panic!("the script is stuck at\n{self:?}");
    }

    pub fn calm(self) -> Group {
        self.until(|group| group.steps().next().is_none())
    }

    /// Runs until a tick changes nothing, by when `A` must be taking changes.
    fn settle(self) -> Group {
        let is_still =
            |group: &Group| group.steps().next().is_none() && group.clone().then(Action::Tick).calm() == *group;
        self.until(|group| is_still(group) && group.members[A].answering().is_some_and(|terms| terms.writable))
    }

    fn write(self) -> Group {
        self.then(Action::Write(A)).settle()
    }
}

pub fn blank(shape: Shape) -> Group {
    (0..SEATS).map(Action::Start).fold(Group::new(shape), Group::then)
}

/// `A` is primary, and every copy has one committed batch.
pub fn steady(shape: Shape) -> Group {
    blank(shape).settle().write()
}

/// `A` has just made a second batch, which is on no disk yet.
pub fn writing(shape: Shape) -> Group {
    steady(shape).then(Action::Write(A))
}

/// `A` and `B` cannot reach each other, and `A` has left `B` out of the write set. `B` has missed nothing.
pub fn partitioned(shape: Shape) -> Group {
    steady(shape).then(Action::Block(Block::Partition(A, B))).settle()
}

/// `B` is down, and has missed a committed batch.
pub fn degraded(shape: Shape) -> Group {
    steady(shape).then(Action::Crash(B)).settle().write()
}

/// `A` has just gone down too, and `B` is back.
pub fn stale(shape: Shape) -> Group {
    degraded(shape).then(Action::Crash(A)).then(Action::Start(B))
}

/// A member has just started with a new disk.
pub fn wiped(shape: Shape, seat: Seat) -> Group {
    steady(shape).then(Action::Wipe(seat)).then(Action::Start(seat))
}

/// The epoch that lets the new disk vote has been recorded by its leader alone.
pub fn joint(shape: Shape, seat: Seat) -> Group {
    wiped(shape, seat).until(|group| group.members[A].election.vote().service.is_joint())
}

/// The new disk has taken the place of the old, which has missed a batch since.
pub fn replaced(shape: Shape, seat: Seat) -> Group {
    wiped(shape, seat).settle().write()
}

/// `A` has just been told to remove a member.
pub fn removing(shape: Shape, seat: Seat) -> Group {
    steady(shape).then(Action::Amend(A, seat))
}

/// `C` was removed, and has started with a new disk. `A` has just been told to add it.
pub fn adding(shape: Shape) -> Group {
    removing(shape, C).settle().write().then(Action::Wipe(C)).then(Action::Amend(A, C)).then(Action::Start(C))
}

/// `B` is back but cannot reach `C`. `A` is recording the epoch that takes it in, and `C` is not hearing of that.
pub fn half_told(shape: Shape) -> Group {
    let rejoining = degraded(shape).then(Action::Block(Block::Partition(B, C))).then(Action::Start(B));
    let recording = rejoining.until(|group| group.members[A].storing.is_some_and(|vote| vote.service.write_set.has(B)));
    recording.then(Action::Block(Block::Step(Step::Beacon(A, C)))).calm()
}
