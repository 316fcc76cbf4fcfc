//! One random run: a group of some shape is formed, used and abused, and then must be whole and have lost nothing.

use std::ops::Range;
use std::rc::Rc;

use echo::disk::testing::Sizes;
use echo::io::sim::Fate;
use echo::replica::Commit;
use futures_lite::future::or;

use crate::clients::Crowd;
use crate::cluster::{Cluster, Shape};
use crate::memory;
use crate::nemesis::Nemesis;
use crate::tenancy::Tenancy;

fn shape(random: &mut fastrand::Rng) -> Shape {
    let (copies, witnesses) = [(1, 0), (2, 1), (2, 1), (2, 1), (2, 1), (2, 1), (3, 0), (3, 2)][random.usize(..8)];
    // Small enough that the log wraps, the pool evicts and freed pages are needed again.
    let sizes = Sizes {
        size: random.u64(8..11) << 20,
        log_size: [512 << 10, 1 << 20][random.usize(..2)],
        cache_size: [128 << 10, 1 << 20, 16 << 20][random.usize(..3)],
    };
    Shape {
        copies,
        witnesses,
        sizes,
        min_copies: if copies == 1 || random.u8(..6) == 0 { 1 } else { 2 },
        commit: Commit::Disk,
        witness_size: [Some(512 << 10), Some(8 << 20), None][random.usize(..3)],
        drift: [0.0, 0.02][random.usize(..2)],
        ..Shape::default()
    }
}

/// With NFSv3 clients alone.
pub async fn random(fate: Fate) {
    run(fate, 2..7, 0).await;
}

/// With NFSv4 clients too.
pub async fn mixed(fate: Fate) {
    let tenants = fate.roll(|random| random.u8(2..5));
    run(fate, 1..2, tenants).await;
}

async fn run(fate: Fate, mounts: Range<u8>, tenants: u8) {
    let mut shape = fate.roll(shape);
    if shape.copies > 1 && fate.chance(0.25) {
        shape.commit = Commit::Memory;
    }
    tracing::info!("{shape:?}");
    let cluster = Cluster::new(&fate, shape).await;
    let crowd = Crowd::start(&cluster, fate.roll(|random| random.u8(mounts)));
    let tenancy = Tenancy::start(&cluster, &crowd, tenants);
    if or(abuse(&cluster, &crowd, &tenancy), memory::operator(&cluster)).await == Outcome::MemoryLost {
        crowd.dismiss();
        memory::go_on_after_loss(&cluster).await;
    }
    cluster.check_disks().await;
}

#[derive(PartialEq, Eq)]
pub enum Outcome {
    NothingLost,
    MemoryLost,
}

async fn abuse(cluster: &Rc<Cluster>, crowd: &Rc<Crowd>, tenancy: &Tenancy) -> Outcome {
    let (fate, mut nemesis) = (&cluster.fate, Nemesis::new(cluster, crowd));
    cluster.heal();
    if fate.chance(0.8) {
        cluster.await_health().await;
    } else if fate.chance(0.5) {
        nemesis.strike_at_rare_moment().await;
    }
    nemesis.rage(fate.roll(|random| random.usize(4..18))).await;

    nemesis.make_whole().await;
    crowd.burst(10);
    cluster.wait_until("every call to be answered", || crowd.is_idle()).await;
    tenancy.end(cluster).await;
    crowd.check(cluster).await;
    tracing::info!("{} calls are linearizable", crowd.history.borrow().len());
    Outcome::NothingLost
}
