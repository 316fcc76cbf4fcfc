//! Random runs in which an operator adds, removes and replaces members, moves the primary and changes the key, while
//! hosts crash, pause and are cut off at any step of that.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use echo::disk::Kind;
use echo::io::sim::Fate;
use echo::replica::{Amended, Amendment, Key, Manner, Membership, Quorum, Role, Status};
use futures_lite::future::or;

use crate::clients::Crowd;
use crate::cluster::{Cluster, Node, Shape};

pub const SPARES: &[(&str, Kind)] = &[("p", Kind::Copy), ("q", Kind::Copy), ("y", Kind::Witness)];

pub fn members(add: &[&Rc<Node>], remove: &[&Rc<Node>]) -> Amendment {
    let add = add.iter().map(|node| node.member.clone()).collect();
    Amendment::Members {
        add,
        remove: remove.iter().map(|node| node.member.name.clone()).collect(),
        this: None,
        key: None,
    }
}

fn is_among(node: &Rc<Node>, group: &[Rc<Node>]) -> bool {
    group.iter().any(|member| Rc::ptr_eq(member, node))
}

impl Cluster {
    /// Runs `echo-ctl` on a member. `None` if that gives no answer in a few seconds.
    pub async fn amend(&self, node: &Node, amendment: Amendment, force: bool) -> Option<Result<Amended, String>> {
        let (replica, process, answer) = (node.replica()?, node.process.borrow().clone()?, Rc::new(RefCell::new(None)));
        let told = answer.clone();
        let _task = process.host().start(async move {
            drop(told.replace(Some(replica.amend(&amendment, Manner { force, trial: false }).await)))
        });
        let deadline = self.fate.now() + Duration::from_secs(3);
        while answer.borrow().is_none() && self.fate.now() < deadline {
            self.fate.sleep(Duration::from_millis(2)).await;
        }
        answer.take()
    }

    /// Waits until the group is healthy, with no change under way and one charter, and gives its members.
    pub async fn settle(&self) -> Vec<Rc<Node>> {
        let settled = || {
            let status = self.primary()?.status()?;
            let is_listed = |node: &&Rc<Node>| status.members.iter().any(|member| member.name == node.member.name);
            let members: Vec<_> = self.nodes.iter().filter(is_listed).cloned().collect();
            let epoch = self.primary()?.replica()?.beacon().vote.service;
            let agrees = |node: &Rc<Node>| {
                let (Some(theirs), Some(beacon)) = (node.status(), node.replica().map(|replica| replica.beacon()))
                else {
                    return false;
                };
                (theirs.healthy, theirs.settings.changing, theirs.settings.charter)
                    == (true, None, status.settings.charter)
                    && (beacon.vote.service, beacon.incarnation) == (epoch, epoch.voters[usize::from(beacon.seat)])
            };
            members.iter().all(agrees).then_some(members)
        };
        self.wait_until("the group to settle", || settled().is_some()).await;
        settled().unwrap()
    }

    pub fn anyone(&self, among: &[Rc<Node>]) -> Option<Rc<Node>> {
        self.fate.roll(|random| random.choice(among)).cloned()
    }

    /// One fault, which lasts until [`Cluster::heal`]. Under available-copy the fence makes all of them safe.
    pub fn strike(&self, members: &[Rc<Node>]) {
        let primary = self.primary().cloned().filter(|_| self.fate.chance(0.5));
        let victim = primary.or_else(|| self.anyone(members)).unwrap();
        let kind = self.fate.roll(|random| random.u8(..10));
        tracing::info!("fault {kind} strikes {}", victim.member.name);
        match kind {
            0 | 1 => victim.cut_power(),
            2 => {
                victim.cut_power();
                self.start(&victim);
            }
            3 => victim.set_paused(true),
            4 => self.isolate(&victim),
            5 => self.stop(&victim),
            6 => members.iter().for_each(|node| node.cut_power()),
            7 | 8 => {
                let (one, other) = (victim.member.address, self.anyone(members).unwrap().member.address);
                self.network.weather(|weather| weather.cut.extend([(one, other), (other, one)]));
            }
            _ => self.network.weather(|weather| (weather.loss, weather.duplication) = (0.2, 0.1)),
        }
    }

    /// Mostly a few milliseconds, in which a change takes its steps, and sometimes long enough for a failover.
    pub async fn moment(&self) {
        let most = Duration::from_millis([1, 5, 20, 100, 1200][self.fate.roll(|random| random.usize(..5))]);
        self.fate.sleep(self.fate.between(Duration::ZERO, most)).await;
    }

    fn choose_change(&self, group: &[Rc<Node>]) -> Amendment {
        let spares: Vec<_> = self.nodes.iter().filter(|node| !is_among(node, group)).cloned().collect();
        let (member, spare, other) = (self.anyone(group).unwrap(), self.anyone(&spares), self.anyone(&spares));
        match (self.fate.roll(|random| random.u8(..11)), spare, other) {
            (0 | 1, Some(spare), _) => members(&[&spare], &[]),
            (2, Some(spare), Some(other)) => members(&[&spare, &other], &[]),
            (3..6, Some(spare), _) => members(&[&spare], &[&member]),
            (..8, ..) => members(&[], &[&member]),
            (8, ..) => Amendment::Prefer(member.member.name.clone()),
            (9, ..) => Amendment::Key([self.fate.roll(|random| random.u8(8..)); 32]),
            _ => Amendment::Allow(vec![self.fate.roll(|random| random.u8(..))]),
        }
    }

    /// Gives one command, and again after the faults if it got no answer. Returns the members afterwards.
    async fn operate(&self, before: &[Rc<Node>], key: &mut Key, crowd: &Crowd) -> Vec<Rc<Node>> {
        let change = self.choose_change(before);
        let images = Vec::from_iter(before.iter().map(|node| (node.member.name.clone(), node.disk().duplicate())));
        tracing::info!("command: {}", serde_json::to_string(&change).unwrap());
        crowd.burst(12);
        let give = async |node: Rc<Node>| self.amend(&node, change.clone(), false).await;
        if self.fate.chance(0.2) {
            self.strike(before);
            self.moment().await;
        }
        let faults = async {
            for _ in 0..self.fate.roll(|random| random.u8(..3)) {
                self.moment().await;
                self.strike(&self.nodes);
                crowd.burst(6);
            }
            self.moment().await;
            self.heal();
        };
        let (answer, ()) = futures_lite::future::zip(give(self.anyone(before).unwrap()), faults).await;
        let mut group = self.settle().await;
        match answer {
            Some(Ok(_)) => self.expect_done(&change, &group),
            Some(Err(reason)) if !reason.contains("this member is stopping") => tracing::info!("{reason}"),
            _ => tracing::info!("the command was cut short"),
        }
        let again = give(self.anyone(&group).unwrap()).await.expect("a healthy group answers");
        group = self.settle().await;
        if again.inspect_err(|reason| tracing::info!("{reason}")).is_ok() {
            self.expect_done(&change, &group);
        }
        if let Amendment::Key(new) = change {
            *key = new;
        }
        // Members' key files go stale, which must not matter.
        for node in self.nodes.iter().filter(|node| !is_among(node, &group)) {
            let was_member = is_among(node, before);
            if was_member {
                let is_removed = |status: Status| status.members.iter().any(|one| one.standing == Membership::Removed);
                self.wait_until("a removed member to learn of it", || node.status().is_some_and(is_removed)).await;
                // The image of a lone server is a whole box, and has no means to know better.
                let image = images.iter().find(|(name, _)| *name == node.member.name && images.len() > 1);
                if let Some((_, image)) =
                    image.filter(|_| self.shape.quorum == Quorum::Majority && self.fate.chance(0.3))
                {
                    tracing::info!("fault: {} returns as it was before it was replaced", node.member.name);
                    node.cut_power();
                    node.disk.replace(image.clone());
                    self.start(node);
                    crowd.burst(6);
                    self.wait_until("it to learn of it again", || node.status().is_some_and(is_removed)).await;
                }
                self.wipe(node).await;
                node.joins.set(true);
            }
            if node.key.replace(*key) != *key || was_member {
                self.start(node);
            }
        }
        group
    }

    fn expect_done(&self, change: &Amendment, group: &[Rc<Node>]) {
        let has = |name: &String| group.iter().any(|node| node.member.name == *name);
        match change {
            Amendment::Members { add, remove, .. } => {
                assert!(add.iter().all(|member| has(&member.name)) && !remove.iter().any(has));
            }
            Amendment::Prefer(name) => assert_eq!(group[0].status().unwrap().settings.preferred_primary, *name),
            Amendment::Allow(rules) => assert!(group.iter().all(|node| *node.allow.borrow() == *rules)),
            Amendment::Key(_) | Amendment::MinCopies(_) => {}
        }
    }
}

pub async fn random(fate: Fate) {
    let (copies, witnesses, quorum) = fate.roll(|random| match random.u8(..8) {
        0 | 1 => (1, 0, Quorum::Majority),
        2 => (3, 0, Quorum::Majority),
        3 => (2, 0, Quorum::AvailableCopy),
        _ => (2, 1, Quorum::Majority),
    });
    let min_copies = if quorum == Quorum::Majority && fate.chance(0.7) { copies.min(2) } else { 1 };
    let failback = fate.chance(0.5).then_some(Duration::from_millis(500));
    let shape = Shape { copies, witnesses, quorum, min_copies, failback, spares: SPARES, ..Shape::default() };
    tracing::info!("{shape:?}");
    let cluster = Cluster::new(&fate, shape).await;
    cluster.heal();
    let (crowd, mut group, mut key) = (Crowd::start(&cluster, 3), cluster.settle().await, [7; 32]);
    let one_primary = async {
        loop {
            let serving = |node: &&Rc<Node>| node.status().is_some_and(|status| status.role == Role::Primary);
            assert!(cluster.nodes.iter().filter(serving).count() <= 1, "two primaries");
            fate.sleep(Duration::from_millis(20)).await;
        }
    };
    let operating = async {
        for _ in 0..fate.roll(|random| random.u8(3..8)) {
            group = cluster.operate(&group, &mut key, &crowd).await;
            // A failback is a change of epoch too.
            if failback.is_none() && fate.chance(0.2) {
                cluster.haunt(&group, &crowd).await;
            }
        }
    };
    or(operating, one_primary).await;
    crowd.burst(10);
    cluster.wait_until("every call to be answered", || crowd.is_idle()).await;
    crowd.check(&cluster).await;
    cluster.check_disks_of(&cluster.settle().await).await;
}
