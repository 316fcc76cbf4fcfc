//! Clients fight over a few bytes while members lose power and freeze. No two may ever believe in conflicting locks.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use echo::nfs::nlm::messages::Status;

use crate::group::{Group, simulate};
use crate::machine::{Machine, Manner};

#[derive(Default)]
struct Fight {
    /// What each client believes that it has: the offset, the length, and whether it is exclusive.
    held: RefCell<BTreeMap<String, (u64, u64, bool)>>,
    over: Cell<bool>,
    fighting: Cell<usize>,
    grants: Cell<usize>,
    cancels: Cell<usize>,
}

impl Fight {
    async fn take_part(&self, machine: &Machine) {
        let group = &machine.group;
        let roll = |below: u64| group.fate.roll(|random| random.u64(..below));
        while !self.over.get() {
            let (offset, length, exclusive) = (roll(4), 1 + roll(3), roll(3) > 0);
            machine.manager.manner.set(if roll(40) == 0 { Manner::Mute } else { Manner::Answers });
            if machine.ask(offset, length, exclusive).await == Status::Blocked {
                let (began, patience) = (group.fate.now(), roll(150));
                let is_tired = || (group.fate.now() - began).as_millis() > patience.into();
                group.wait_until("a grant", || machine.is_granted() || is_tired()).await;
                if !machine.is_granted() {
                    assert_eq!(machine.cancel(offset, length, exclusive).await, Status::Granted);
                    self.cancels.update(|count| count + 1);
                    continue;
                }
                self.grants.update(|count| count + 1);
            }
            for (rival, &(start, count, sole)) in &*self.held.borrow() {
                let apart = start + count <= offset || offset + length <= start;
                assert!(apart || !(sole || exclusive), "{} was granted what {rival} holds", machine.name);
            }
            self.held.borrow_mut().insert(machine.name.clone(), (offset, length, exclusive));
            group.pause(if roll(30) == 0 { 900 } else { roll(60) }).await;
            self.held.borrow_mut().remove(&machine.name);
            machine.unlock(offset, length).await;
        }
    }
}

async fn strike(group: &Group) {
    let roll = |below: u64| group.fate.roll(|random| random.u64(..below));
    group.pause(roll(800)).await;
    let seat = group.primary().filter(|_| roll(4) > 0).unwrap_or(roll(3) as usize);
    match roll(5) {
        0 => (0..3).for_each(|seat| group.cut_power(seat)),
        1 | 2 => group.cut_power(seat),
        _ => group.running(seat).unwrap().process.pause(),
    }
    group.pause(roll(1000)).await;
    group.running(seat).inspect(|running| running.process.resume());
    group.heal().await;
}

/// `ECHO_SEEDS` gives how many to try.
#[test]
fn no_lock_is_lost_shared_or_left_behind() {
    let seeds = std::env::var("ECHO_SEEDS").map_or(40, |count| count.parse().expect("a number of seeds"));
    let totals = Rc::new(Cell::new((0, 0)));
    for seed in 0..seeds {
        println!("seed {seed}");
        let totals = totals.clone();
        simulate(seed, async move |group| {
            let (fight, clients) = (Rc::new(Fight::default()), group.fate.process("clients"));
            for machine in Machine::many(group, [1, 2, 3, 4]).await {
                let fight = fight.clone();
                fight.fighting.update(|count| count + 1);
                clients.host().detach(async move {
                    fight.take_part(&machine).await;
                    fight.fighting.update(|count| count - 1);
                });
            }
            for _ in 0..6 {
                strike(group).await;
            }
            fight.over.set(true);
            group.wait_until("the clients to finish", || fight.fighting.get() == 0).await;
            group.heal().await;
            assert_eq!(group.table().await, [""; 0]);
            totals.update(|(grants, cancels)| (grants + fight.grants.get(), cancels + fight.cancels.get()));
        });
    }
    println!("grants and cancels: {:?}", totals.get());
    assert!(totals.get().0 > 10 * seeds as usize && totals.get().1 > 10 * seeds as usize);
}
