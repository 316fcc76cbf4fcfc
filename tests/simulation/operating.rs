//! Scripted changes of a group: what the guard refuses, promotion, failback, keys and versions.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use echo::nfs::client::{Handle, Read, Write};
use echo::replica::{Amendment, Promotion, Role};

use crate::clients::Mount;
use crate::cluster::{Cluster, Node, PATIENCE, Shape};
use crate::history::{Wire, creation};
use crate::regrouping::{SPARES, members};
use crate::transcript;

const LONG: Duration = Duration::from_secs(5);

/// A file that holds a number which is new with each write.
pub struct Diary {
    cluster: Rc<Cluster>,
    mount: Mount,
    file: Handle,
    last: u64,
}

impl Diary {
    pub async fn start(cluster: &Rc<Cluster>) -> Diary {
        let mut mount = Mount::new(cluster, 0);
        let root = mount.root().await;
        let file = mount.call(&creation(root, "diary")).await.unwrap().handle.unwrap();
        let mut diary = Diary { cluster: cluster.clone(), mount, file, last: 0 };
        diary.write().await;
        diary
    }

    /// The same file, for a client that reaches only this member.
    pub fn through(&self, member: usize) -> Diary {
        let mut mount = Mount::new(&self.cluster, 10 + member as u8);
        (mount.member, mount.roams) = (member, false);
        Diary { cluster: self.cluster.clone(), mount, ..*self }
    }

    /// The same file in another cluster, which has images of these disks.
    pub fn within(&self, cluster: &Rc<Cluster>) -> Diary {
        Diary { cluster: cluster.clone(), mount: Mount::new(cluster, 30), ..*self }
    }

    /// How long a write of this many bytes takes. It leaves the number alone.
    pub async fn time_to_write(&mut self, bytes: usize) -> Duration {
        let (began, write) = (self.cluster.fate.now(), Write::stable(self.file, 4096, vec![7; bytes]));
        let host = self.cluster.fate.process("diary").host();
        host.timeout(PATIENCE, self.mount.call(&write)).await.expect("no service").unwrap();
        self.cluster.fate.now() - began
    }

    pub async fn write(&mut self) {
        self.last = self.cluster.fate.roll(|random| random.u64(..));
        let write = Write::stable(self.file, 0, self.last.to_le_bytes().to_vec());
        self.cluster
            .fate
            .process("diary")
            .host()
            .timeout(PATIENCE, self.mount.call(&write))
            .await
            .expect("no service")
            .unwrap();
    }

    pub async fn verify(&mut self) {
        let read = Read { file: self.file, offset: 0, count: 8 };
        let read = self.cluster.fate.process("diary").host().timeout(PATIENCE, self.mount.call(&read)).await;
        assert_eq!(read.expect("no service").unwrap().data[..], self.last.to_le_bytes(), "not the newest data");
    }
}

pub fn problems(node: &Node) -> String {
    node.status().map(|status| status.problems.join("\n")).unwrap_or_default()
}

pub fn is_primary(node: &Node) -> bool {
    node.status().is_some_and(|status| status.role == Role::Primary)
}

impl Cluster {
    pub async fn promote(&self, node: &Node, commit: bool) -> Result<Promotion, String> {
        let (replica, answer) = (node.replica().unwrap(), Rc::new(RefCell::new(None)));
        let (told, host) = (answer.clone(), node.process.borrow().as_ref().unwrap().host());
        host.detach(async move { drop(told.replace(Some(replica.promote(commit).await))) });
        self.wait_until("the promotion", || answer.borrow().is_some()).await;
        answer.take().unwrap()
    }

    /// Waits until each of these members has a problem with these words, and gives how long that took.
    pub async fn until_said(&self, members: &[&Rc<Node>], words: &str) -> Duration {
        let began = self.fate.now();
        self.wait_until(words, || members.iter().all(|node| problems(node).contains(words))).await;
        self.fate.now() - began
    }

    pub async fn restart(&self, node: &Rc<Node>) {
        self.start(node);
        self.wait_until("recovery", || node.replica().is_some()).await;
    }

    async fn refusal(&self, node: &Node, amendment: Amendment) -> String {
        self.amend(node, amendment, false).await.unwrap().unwrap_err()
    }

    pub async fn lose(&self, node: &Node, diary: &mut Diary) {
        node.cut_power();
        diary.write().await;
    }
}

/// Copies a and b, witness w, and the spares p, q and y.
pub fn play(shape: Shape, script: impl AsyncFnOnce(Rc<Cluster>, Diary, [Rc<Node>; 6]) + 'static) {
    play_with(shape, |_| {}, script);
}

/// `prepare` sets each host's flags before the group forms.
pub fn play_with(
    shape: Shape,
    prepare: fn(&Node),
    script: impl AsyncFnOnce(Rc<Cluster>, Diary, [Rc<Node>; 6]) + 'static,
) {
    transcript::show(1, async move |fate| {
        let cluster = Cluster::new(&fate, Shape { spares: SPARES, ..shape }).await;
        cluster.nodes.iter().for_each(|node| prepare(node));
        cluster.heal();
        cluster.settle().await;
        let (diary, nodes) = (Diary::start(&cluster).await, std::array::from_fn(|index| cluster.nodes[index].clone()));
        script(cluster, diary, nodes).await;
    });
}

#[test]
fn the_guard_refuses_what_would_cost_the_quorum_or_a_copy_and_force_loses_nothing() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, p, _, y]| {
        assert!(cluster.refusal(&w, members(&[], &[&b])).await.contains("--min-copies is 2"));
        assert!(cluster.refusal(&w, members(&[], &[&a, &b])).await.contains("no full copy"));
        cluster.lose(&b, &mut diary).await;
        for (change, reason) in [
            (members(&[], &[&w]), "no majority while b is out of touch"),
            (members(&[], &[&a]), "a has the last current copy"),
            (members(&[&y], &[&w]), "w holds the changes that b has missed"),
            (Amendment::Prefer("b".into()), "b is not current"),
            (Amendment::Prefer("w".into()), "is a witness"),
            (Amendment::Prefer("z".into()), "The members are a, b, w"),
            (Amendment::Key([9; 32]), "b is out of touch"),
            (Amendment::MinCopies(Some(3)), "from 1 to 2"),
        ] {
            let refusal = cluster.refusal(&w, change).await;
            assert!(refusal.contains(reason), "{refusal}");
        }
        assert_eq!(a.status().unwrap().settings.charter, Default::default());

        let forced = cluster.amend(&a, members(&[], &[&a]), true).await.unwrap().unwrap();
        assert!(forced.warnings.iter().any(|warning| warning.contains("last current copy")));
        cluster.fate.sleep(LONG).await;
        diary.write().await;
        assert!(is_primary(&a), "the last copy goes only once there is another");
        cluster.start(&b);
        cluster.wait_until("a to go", || problems(&a).contains("has been removed")).await;
        cluster.amend(&w, members(&[&p], &[]), false).await.unwrap().unwrap();
        let group = cluster.settle().await;
        cluster.lose(&b, &mut diary).await;
        assert!(is_primary(&p) && group.len() == 3);
    });
}

#[test]
fn a_replacement_that_never_comes_can_be_taken_back_but_not_halfway() {
    play(Shape::default(), async |cluster, mut diary, [a, b, _, p, ..]| {
        p.cut_power();
        cluster.amend(&a, members(&[&p], &[&b]), false).await.unwrap().unwrap();
        cluster.fate.sleep(LONG).await;
        assert_eq!(a.status().unwrap().settings.changing.unwrap(), "waiting for p to start and get in touch");
        assert!(cluster.refusal(&a, members(&[], &[&p])).await.contains("--min-copies is 2"));
        cluster.amend(&a, members(&[&b], &[&p]), false).await.unwrap().unwrap();
        assert_eq!(cluster.settle().await.len(), 3);
        cluster.lose(&a, &mut diary).await;
    });
}

#[test]
fn a_member_that_slept_through_a_replacement_elects_with_the_newcomer() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, p, ..]| {
        w.cut_power();
        cluster.amend(&a, members(&[&p], &[&b]), false).await.unwrap().unwrap();
        cluster.wait_until("b to go", || problems(&b).contains("has been removed")).await;
        diary.write().await;
        a.cut_power();
        cluster.start(&w);
        diary.verify().await;
        assert!(is_primary(&p));
    });
}

#[test]
fn min_copies_can_be_lowered_while_changes_wait() {
    play(
        Shape { copies: 3, witnesses: 0, min_copies: 3, ..Shape::default() },
        async |cluster, mut diary, [a, b, c, ..]| {
            c.cut_power();
            cluster.wait_until("changes to wait", || problems(&a).contains("changes wait")).await;
            cluster.amend(&b, Amendment::MinCopies(Some(2)), false).await.unwrap().unwrap();
            diary.write().await;
            assert!(cluster.refusal(&b, Amendment::MinCopies(Some(3))).await.contains("changes would wait"));
            cluster.nodes.iter().for_each(|node| node.cut_power());
            [&a, &b].into_iter().for_each(|node| cluster.start(node));
            diary.write().await;
        },
    );
}

#[test]
fn a_promotion_says_what_is_lost_and_fences_off_the_old_group() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, p, _, y]| {
        assert!(cluster.promote(&b, true).await.unwrap_err().contains("has a primary"));
        let mut survivor = diary.through(1);
        cluster.lose(&b, &mut diary).await;
        [&a, &w].into_iter().for_each(|node| node.cut_power());
        cluster.start(&b);
        cluster.fate.sleep(LONG).await;
        let cost = cluster.promote(&b, false).await.unwrap();
        assert!(cost.at_risk.contains("If a, w went on without it") && cost.removed == ["a", "w"]);
        cluster.fate.sleep(LONG).await;
        assert!(cluster.primary().is_none());

        cluster.promote(&b, true).await.unwrap();
        survivor.verify().await;
        survivor.write().await;
        cluster.amend(&b, Amendment::Key([8; 32]), false).await.unwrap().unwrap();
        [&b, &p, &y].into_iter().for_each(|node| node.key.set([8; 32]));
        [&p, &y].into_iter().for_each(|node| cluster.start(node));
        cluster.settle().await;
        b.cut_power();
        cluster.start(&b);
        survivor.verify().await;
        [&a, &w].into_iter().for_each(|node| cluster.start(node));
        let fenced = || {
            assert!(!is_primary(&a));
            [&a, &w].iter().all(|node| problems(node).contains("has been removed"))
        };
        cluster.wait_until("the old group to be fenced off", fenced).await;
        b.cut_power();
        [&a, &w].into_iter().for_each(|node| cluster.start(node));
        cluster.fate.sleep(LONG).await;
        assert!(fenced());

        cluster.start(&b);
        survivor.verify().await;
        cluster.amend(&b, members(&[&p, &y], &[]), false).await.unwrap().unwrap();
        let group = cluster.settle().await;
        assert_eq!(b.status().unwrap().min_copies, 2);
        cluster.check_disks_of(&group).await;
    });
}

#[test]
fn the_preferred_primary_gets_its_box_back_only_once_it_has_been_steady() {
    play(Shape { failback: Some(LONG), ..Shape::default() }, async |cluster, mut diary, [a, b, w, ..]| {
        for _ in 0..3 {
            cluster.lose(&a, &mut diary).await;
            cluster.start(&a);
            cluster.fate.sleep(LONG * 3 / 4).await;
            assert!(is_primary(&b) && b.status().unwrap().healthy);
        }
        cluster.fate.sleep(LONG / 2).await;
        assert!(is_primary(&a));

        let asked = cluster.fate.now();
        cluster.amend(&w, Amendment::Prefer("b".into()), false).await.unwrap().unwrap();
        cluster.wait_until("the switchover", || is_primary(&b)).await;
        assert!(cluster.fate.now() - asked < Duration::from_millis(100), "it waits out no lease");
        cluster.fate.sleep(LONG * 2).await;
        assert!(is_primary(&b));
        diary.verify().await;
    });
}

#[test]
fn a_change_of_key_drops_no_datagram_and_locks_out_the_old_key() {
    play(Shape::default(), async |cluster, mut diary, [a, b, w, ..]| {
        let epoch = a.status().unwrap().epoch;
        cluster.amend(&b, Amendment::Key([8; 32]), false).await.unwrap().unwrap();
        diary.write().await;
        let group = cluster.settle().await;
        let statuses = || group.iter().map(|node| node.status().unwrap());
        assert!(statuses().all(|status| (status.epoch, status.counters.transport.datagrams_forged) == (epoch, 0)));

        cluster.wipe(&w).await;
        cluster.start(&w);
        cluster.wait_until("the old key to be refused", || problems(&a).contains("the keys differ")).await;
        w.key.set([8; 32]);
        cluster.start(&w);
        cluster.settle().await;

        cluster.lose(&b, &mut diary).await;
        cluster.amend(&a, Amendment::Key([9; 32]), true).await.unwrap().unwrap();
        cluster.wait_until("the change", || a.status().unwrap().settings.changing.is_none()).await;
        cluster.start(&b);
        cluster.wait_until("b to be locked out", || problems(&b).contains("the keys differ")).await;
        b.replica().unwrap().rekey_here([9; 32]).await.unwrap();
        cluster.check_disks_of(&cluster.settle().await).await;
    });
}

#[test]
fn a_group_upgrades_one_member_at_a_time_and_refuses_a_release_that_is_too_far_off() {
    play_with(
        Shape::default(),
        |node| *node.protocols.borrow_mut() = 1..=2,
        async |cluster, mut diary, [a, b, w, ..]| {
            let mut run = async |node: &Rc<Node>, protocols| {
                cluster.stop(node);
                cluster.wait_until("a stop", || node.replica().is_none()).await;
                node.protocols.replace(protocols);
                cluster.start(node);
                diary.write().await;
            };
            for (node, protocols) in [(&w, 1..=1), (&b, 1..=1), (&a, 1..=1), (&a, 1..=2), (&b, 1..=2)] {
                run(node, protocols).await;
                cluster.settle().await;
            }
            let protocols: Vec<_> = a.status().unwrap().members.iter().map(|member| member.protocol.unwrap()).collect();
            assert_eq!(protocols, [2, 2, 1]);
            assert!(cluster.refusal(&a, Amendment::MinCopies(Some(1))).await.contains("member w runs a release"));
            run(&w, 3..=4).await;
            cluster.wait_until("the refusal", || problems(&a).contains("member w speaks versions 3 to 4")).await;
            run(&w, 2..=3).await;
            cluster.settle().await;
            cluster.amend(&a, Amendment::MinCopies(Some(1)), false).await.unwrap().unwrap();
            run(&w, 1..=1).await;
            cluster
                .wait_until("the old release to be shut out", || problems(&a).contains("knows nothing of the group's"))
                .await;
        },
    );
}

#[test]
fn only_an_operator_raises_the_level_and_only_once_every_member_has_it() {
    play_with(
        Shape::default(),
        |node| *node.protocols.borrow_mut() = 1..=2,
        async |cluster, mut diary, [a, b, w, p, ..]| {
            let run = async |node: &Rc<Node>, protocols| {
                node.protocols.replace(protocols);
                cluster.start(node);
                cluster.fate.sleep(LONG).await;
            };
            let levels = |nodes: [&Rc<Node>; 3]| nodes.map(|node| node.status().unwrap().format.level);
            let upgrade = || b.replica().unwrap().upgrade(false);
            for node in [&a, &b] {
                run(node, 1..=3).await;
            }
            assert!(upgrade().unwrap_err().contains("member w runs a release that lacks level 2"));
            run(&w, 1..=3).await;
            cluster.wipe(&a).await;
            run(&a, 1..=3).await;
            assert_eq!(levels([&a, &b, &w]), [1; 3], "neither a start nor a new disk raises it");
            w.cut_power();
            cluster.fate.sleep(LONG).await;
            assert!(upgrade().unwrap_err().contains("member w is out of touch"));
            run(&w, 1..=3).await;

            upgrade().unwrap();
            cluster.wait_until("the commit", || w.status().unwrap().format.level_committed == Some(2)).await;
            assert_eq!(levels([&a, &b, &w]), [2; 3]);
            cluster.wipe(&w).await;
            run(&w, 1..=2).await;
            assert!(problems(&a).contains("member w runs a release that lacks level 2"), "{}", problems(&a));
            run(&w, 1..=3).await;
            run(&p, 1..=3).await;
            cluster.amend(&w, members(&[&p], &[&a]), false).await.unwrap().unwrap();
            cluster.settle().await;
            assert_eq!(levels([&p, &b, &w]), [2; 3]);
            diary.verify().await;
        },
    );
}

#[test]
fn a_former_lone_server_with_a_new_disk_rejoins_or_is_told_of_its_group() {
    transcript::show(1, async move |fate| {
        let shape = Shape { copies: 1, witnesses: 0, min_copies: 1, spares: SPARES, ..Shape::default() };
        let cluster = Cluster::new(&fate, shape).await;
        let [a, p, _, y] = std::array::from_fn(|index| cluster.nodes[index].clone());
        cluster.heal();
        let mut diary = Diary::start(&cluster).await;
        cluster.amend(&a, members(&[&p, &y], &[]), false).await.unwrap().unwrap();
        for is_cut_off in [false, true] {
            cluster.settle().await;
            if is_cut_off {
                cluster.isolate(&a);
            }
            cluster.wipe(&a).await;
            diary.write().await;
            cluster.start(&a);
            fate.sleep(LONG).await;
            cluster.heal();
        }
        cluster.wait_until("a to be told", || problems(&a).contains("counts this server as a member")).await;
    });
}
