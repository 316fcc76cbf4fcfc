//! Scripted runs in which only the lease keeps a deposed primary from answering from its old state.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use echo::nfs::client::{GetAttr, Handle, Write};

use crate::clients::Mount;
use crate::cluster::{Cluster, Shape};
use crate::history::{Wire, creation};
use crate::transcript;

/// An empty file, and a client that stays with the witness.
async fn empty_file(cluster: &Rc<Cluster>) -> (Mount, Handle) {
    let mut mount = Mount::new(cluster, 2);
    mount.roams = false;
    let root = mount.root().await;
    let file = mount.call(&creation(root, "file")).await.unwrap().handle.unwrap();
    (mount, file)
}

/// A client of the first member asks for the file's size again and again. Once `written`, it must not be zero.
fn watch(cluster: &Rc<Cluster>, file: Handle, written: &Rc<Cell<bool>>, answers: &Rc<Cell<u32>>) {
    let (mut mount, fate, written, answers) =
        (Mount::new(cluster, 3), cluster.fate.clone(), written.clone(), answers.clone());
    mount.roams = false;
    cluster.fate.process("watcher").host().detach(async move {
        loop {
            let after_the_write = written.get();
            let size = mount.call(&GetAttr { file }).await.unwrap().size;
            assert!(!after_the_write || size > 0, "a deposed primary answered from its old state");
            answers.update(|count| count + u32::from(after_the_write));
            fate.sleep(Duration::from_millis(1)).await;
        }
    });
}

#[test]
fn a_primary_that_is_cut_off_stops_answering_before_its_successor_starts() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, Shape::default()).await;
        let ((mut mount, file), (written, answers)) = (empty_file(&cluster).await, Default::default());
        watch(&cluster, file, &written, &answers);
        let old = cluster.nodes[0].member.address;
        let links = cluster.nodes.iter().flat_map(|node| [(old, node.member.address), (node.member.address, old)]);
        cluster.network.weather(|weather| weather.cut.extend(links));
        mount.call(&Write::stable(file, 0, "new")).await.unwrap();
        written.set(true);
        fate.sleep(Duration::from_secs(1)).await;
        cluster.heal();
        cluster.wait_until("an answer", || answers.get() > 0).await;
    });
}

#[test]
fn a_thawed_primary_answers_nothing_from_its_old_state() {
    // The seed decides whether a call or the clock is the first thing that the primary sees on waking.
    for seed in 0..8 {
        transcript::show(seed, async |fate| {
            let cluster = Cluster::started(&fate, Shape::default()).await;
            let ((mut mount, file), answers) = (empty_file(&cluster).await, Rc::default());
            cluster.nodes[0].set_paused(true);
            mount.call(&Write::stable(file, 0, "new")).await.unwrap();
            (0..20).for_each(|_| watch(&cluster, file, &Rc::new(Cell::new(true)), &answers));
            fate.sleep(Duration::from_millis(1)).await;
            cluster.nodes[0].set_paused(false);
            cluster.wait_until("answers", || answers.get() >= 20).await;
        });
    }
}
