//! Growing a box and resizing its logs, in a group that is under load and abused.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use echo::disk::testing::Sizes;
use echo::io::sim::Fate;
use echo::nfs::client::*;
use echo::replica::{Resize, Resized};
use futures_lite::future::{or, zip};

use crate::clients::{Crowd, Mount};
use crate::cluster::{Cluster, Node, Shape};
use crate::history::{Wire, creation};
use crate::nemesis::Nemesis;
use crate::transcript;

const MIB: u64 = 1 << 20;

/// Any log that an operator can ask for is larger than this one, so it lies partly behind the homes.
fn small(copies: usize, witnesses: usize) -> Shape {
    let sizes = Sizes { size: 10 * MIB, log_size: MIB, cache_size: MIB };
    Shape { copies, witnesses, min_copies: copies.min(2), sizes, ..Shape::default() }
}

/// As `echo-ctl` on the member's host.
async fn command(cluster: &Cluster, node: &Node, resize: Resize) -> Result<Resized, String> {
    let (Some(replica), Some(process)) = (node.replica(), node.process.borrow().clone()) else {
        return Err("the server is down".into());
    };
    let outcome = Rc::new(RefCell::new(None));
    let (shared, asked) = (outcome.clone(), replica.clone());
    process.host().detach(async move { drop(shared.replace(Some(asked.resize(resize, |_, _| {}).await))) });
    while outcome.borrow().is_none() && node.replica().is_some_and(|now| Rc::ptr_eq(&now, &replica)) {
        cluster.fate.sleep(Duration::from_millis(1)).await;
    }
    outcome.take().unwrap_or_else(|| Err("the server has gone".into()))
}

fn pages(node: &Node) -> u64 {
    node.replica().unwrap().store().unwrap().pages()
}

fn file_size(node: &Node) -> u64 {
    node.disk().duplicate().open().blocks() * 4096
}

fn piece(index: u64) -> Vec<u8> {
    vec![index as u8 + 1; MIB as usize]
}

async fn write(cluster: &Rc<Cluster>, name: &str, mebibytes: u64) -> Result<(), Status> {
    let mut mount = Mount::new(cluster, 100);
    let root = mount.root().await;
    let file = mount.call(&creation(root, name)).await.unwrap().handle.unwrap();
    for index in 0..mebibytes {
        mount.call(&Write::stable(file, index * MIB, piece(index))).await?;
    }
    Ok(())
}

/// Gives commands for ever, to any member. What one has reported done must stay done.
async fn operate(cluster: &Cluster, crowd: &Crowd, grown: &RefCell<u64>, crashes: bool) {
    let (fate, mut size) = (&cluster.fate, 20 * MIB);
    let anyone = || &cluster.nodes[fate.roll(|random| random.usize(..cluster.nodes.len()))];
    loop {
        size += fate.roll(|random| random.u64(1..256)) * 4096;
        let resize =
            if fate.chance(0.5) { Resize::Size(size) } else { Resize::Log(fate.roll(|it| it.u64(8..11)) * MIB) };
        crowd.burst(20);
        let crash = async {
            if crashes && fate.chance(0.6) {
                let victim = anyone();
                victim.disk().cut_power_at_write(victim.disk().writes() + fate.roll(|random| random.u64(..60)));
                fate.sleep(fate.between(Duration::from_millis(1), Duration::from_millis(150))).await;
                victim.cut_power();
                fate.sleep(fate.between(Duration::ZERO, Duration::from_secs(1))).await;
                cluster.heal();
            }
        };
        let (outcome, ()) = zip(command(cluster, anyone(), resize), crash).await;
        tracing::info!("{resize:?}: {outcome:?}");
        if let (Ok(_), Resize::Size(_)) = (outcome, resize) {
            // No log takes more than 10 MiB, and the superblocks take one.
            grown.replace((size - 11 * MIB) / 4096);
        }
        fate.sleep(fate.between(Duration::from_millis(1), Duration::from_millis(300))).await;
    }
}

async fn resize_under_abuse(fate: Fate, nemesis_rages: bool) {
    let (copies, witnesses) = [(1, 0), (2, 1), (2, 1), (3, 0)][fate.roll(|random| random.usize(..4))];
    let cluster = Cluster::started(&fate, small(copies, witnesses)).await;
    let (crowd, grown) = (Crowd::start(&cluster, 3), RefCell::new(0));
    let mut nemesis = Nemesis::new(&cluster, &crowd);
    let abuse = async { if nemesis_rages { nemesis.rage(8).await } else { fate.sleep(Duration::from_secs(5)).await } };
    or(abuse, operate(&cluster, &crowd, &grown, !nemesis_rages)).await;
    nemesis.make_whole().await;
    cluster.wait_until("every call to be answered", || crowd.is_idle()).await;
    assert!(pages(cluster.primary().unwrap()) >= grown.take(), "the box has lost its size");

    // Commands that are still under way end within this.
    fate.sleep(Duration::from_secs(30)).await;
    let last = cluster.nodes.last().unwrap();
    command(&cluster, last, Resize::Log(9 * MIB)).await.unwrap();
    let resized = command(&cluster, last, Resize::Size(100 * MIB)).await.unwrap();
    assert_eq!(resized.copies.len(), copies);
    assert!(resized.copies.iter().all(|copy| (copy.size, copy.log_size) == (100 * MIB, 9 * MIB)), "{resized:?}");
    assert!(cluster.copies().iter().all(|copy| file_size(copy) == 100 * MIB), "space has leaked");
    // Over every place where a log has been.
    write(&cluster, "wide", 12).await.unwrap();
    crowd.check(&cluster).await;
    cluster.check_disks().await;
}

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..std::env::var("ECHO_RESIZING_SEEDS").map_or(count, |count| count.parse().unwrap())
}

#[test]
fn a_power_cut_in_the_middle_of_a_command_loses_nothing() {
    seeds(6).for_each(|seed| transcript::show(seed, async |fate| resize_under_abuse(fate, false).await));
}

#[test]
fn commands_among_faults_of_every_kind_lose_nothing() {
    seeds(6).for_each(|seed| transcript::show(seed, async |fate| resize_under_abuse(fate, true).await));
}

#[test]
fn a_writer_is_paused_for_less_than_half_a_lease() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, small(2, 1)).await;
        let (mut mount, mut longest) = (Mount::new(&cluster, 0), Duration::ZERO);
        let root = mount.root().await;
        let file = mount.call(&creation(root, "file")).await.unwrap().handle.unwrap();
        let load = async {
            for turn in 0.. {
                let began = fate.now();
                mount.call(&Write::stable(file, turn % 500 * 4096, vec![turn as u8; 4096])).await.unwrap();
                longest = longest.max(fate.now() - began);
            }
        };
        let commands = async {
            for resize in [Resize::Size(20 * MIB), Resize::Log(9 * MIB), Resize::Size(40 * MIB), Resize::Log(8 * MIB)] {
                command(&cluster, &cluster.nodes[2], resize).await.unwrap();
                fate.sleep(Duration::from_millis(20)).await;
            }
        };
        or(commands, load).await;
        assert!(longest > Duration::ZERO && longest < Duration::from_millis(150), "{longest:?} of simulated time");
    });
}

#[test]
fn a_copy_without_the_space_refuses_and_nothing_changes() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, small(2, 1)).await;
        let [a, b, w] = [0, 1, 2].map(|seat| &cluster.nodes[seat]);
        assert_eq!(write(&cluster, "full", 12).await, Err(Status::NoSpc));
        let state = || (file_size(a), file_size(b), pages(a), a.status().unwrap().epoch);
        let before = state();
        b.disk().faults(|faults| faults.capacity = Some(15 * MIB / 4096));
        for resize in [Resize::Size(30 * MIB), Resize::Log(16 * MIB)] {
            let refusal = command(&cluster, w, resize).await.unwrap_err();
            assert!(refusal.starts_with("member b: it needs") && refusal.ends_with("Nothing was changed"), "{refusal}");
        }
        assert!(command(&cluster, b, Resize::Size(8 * MIB)).await.unwrap_err().contains("cannot shrink"));
        assert!(command(&cluster, b, Resize::Size(u64::MAX)).await.unwrap_err().contains("at most 256T"));
        assert!(command(&cluster, b, Resize::Log(MIB)).await.unwrap_err().contains("at least 8M"));
        assert!(state() == before && cluster.is_healthy());

        b.disk().faults(|faults| faults.capacity = None);
        command(&cluster, w, Resize::Size(30 * MIB)).await.unwrap();
        write(&cluster, "more", 12).await.unwrap();
        cluster.check_disks().await;
    });
}

#[test]
fn a_copy_that_was_away_or_is_blank_extends_itself() {
    for (copies, witnesses, blank) in [(2, 1, false), (3, 0, false), (2, 1, true)] {
        transcript::show(1, async move |fate| {
            let cluster = Cluster::started(&fate, small(copies, witnesses)).await;
            let [a, b] = [0, 1].map(|seat| &cluster.nodes[seat]);
            command(&cluster, a, Resize::Log(8 * MIB)).await.unwrap();
            b.cut_power();
            write(&cluster, "before", 2).await.unwrap();
            assert_eq!(command(&cluster, a, Resize::Size(40 * MIB)).await.unwrap().away, ["b"]);
            write(&cluster, "after", 20).await.unwrap();
            if blank {
                cluster.wipe(b).await;
            }
            cluster.heal();
            cluster.await_health().await;
            assert_eq!(pages(b), pages(a));
            cluster.check_disks().await;
        });
    }
}

#[test]
fn a_box_may_grow_while_its_pages_are_being_copied() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, small(3, 0)).await;
        let [a, b] = [0, 1].map(|seat| &cluster.nodes[seat]);
        command(&cluster, a, Resize::Size(30 * MIB)).await.unwrap();
        write(&cluster, "before", 24).await.unwrap();
        cluster.wipe(b).await;
        cluster.start(b);
        let received = || b.status().map_or(0, |status| status.counters.pages_received);
        cluster.wait_until("the copy to begin", || received() > 0).await;
        // A slow disk keeps the copy going until the new pages are in use.
        b.disk().faults(|faults| faults.stall_chance = 1.0);
        command(&cluster, a, Resize::Size(50 * MIB)).await.unwrap();
        write(&cluster, "after", 10).await.unwrap();
        assert!(b.replica().unwrap().store().is_none(), "the copy was to be unfinished");
        cluster.heal();
        cluster.await_health().await;
        assert_eq!(b.status().unwrap().counters.store.pages_damaged, 0);
        cluster.check_disks().await;
    });
}

#[test]
fn an_errand_is_answered_or_fails_with_the_reason() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, small(2, 1)).await;
        let asker = cluster.nodes[2].replica().unwrap();
        for name in ["a", "b", "w"] {
            assert_eq!(asker.version_of(name).await.as_deref(), Ok(env!("CARGO_PKG_VERSION")));
        }
        cluster.nodes[1].kill();
        assert!(asker.version_of("b").await.unwrap_err().starts_with("member b is out of touch"));
    });
}
