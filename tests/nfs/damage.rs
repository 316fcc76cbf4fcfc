//! Pages that fail their checksums, on a box with no other copy.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{Read as _, Seek};

use echo::disk::testing::Sizes;
use echo::fs::Listed;
use echo::io::PageBytes;
use echo::nfs::Allow;
use echo::nfs::client::*;
use echo::replica::Service;

use crate::bench::*;

/// Restarts the box with a bit flipped in each page that `pick` picks, once recovery would not mend them from the log.
async fn damage(root: &User, pick: impl Fn(&PageBytes) -> bool) {
    let store = root.bench.store();
    let other = root.at("127.0.0.9:1");
    let churn = other.create(root.place("churn"), 0o644).await;
    let checkpoints = store.counters().checkpoints;
    while store.counters().checkpoints < checkpoints + 3 {
        other.ok(Write::stable(churn, 0, vec![1; 1 << 20])).await;
    }
    let rig = &root.bench.rig;
    rig.cut_power();
    let blocks = rig.disk.open().blocks();
    (0..blocks).filter(|block| pick(&rig.disk.peek(*block))).for_each(|block| rig.disk.flip_bit(block));
    root.bench.cut_power_and_restart().await;
}

#[test]
fn damaged_data_fails_only_the_calls_that_need_it_and_the_log_names_the_file() {
    let mut log = tempfile::tempfile().unwrap();
    let _logging =
        tracing::subscriber::set_default(tracing_subscriber::fmt().with_writer(log.try_clone().unwrap()).finish());
    run_with(1, SMALL, Allow::default(), async |root| {
        let file = root.create(Place::new(root.mkdir(root.place("a"), 0o755).await, "b"), 0o644).await;
        root.ok(Write::stable(file, 0, [vec![2; 1 << 19], vec![0xd5; 4096]].concat())).await;
        damage(&root, |page| *page == [0xd5; 4096]).await;
        for _ in 0..10 {
            assert_eq!(root.error(Read { file, offset: 1 << 19, count: 1 }).await, Status::Io);
        }
        assert!(root.bench.server().problems().concat().contains("part of /a/b,"));
        root.bench.sleep(2).await;
        assert_eq!(root.error(Write::stable(file, 1 << 19, "x")).await, Status::Io);
        assert_eq!(root.read(file, 0, 2).await.data, [2, 2][..]);
    });
    let mut text = String::new();
    log.rewind().and_then(|()| log.read_to_string(&mut text)).unwrap();
    assert_eq!(
        ["Read on /a/b failed", "Write on /a/b failed"].map(|line| text.matches(line).count()),
        [1, 1],
        "{text}"
    );
}

#[test]
fn a_damaged_page_of_old_replies_does_not_stop_changes() {
    run_with(1, Sizes { size: 32 << 20, ..SMALL }, Allow::default(), async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        let write = |xid| Client::new(root.auth, xid).call(&Write::stable(file, 0, "x"));
        let send = async |xid| write(xid).reply(&root.send(&write(xid)).await).unwrap().map_err(|failed| failed.status);
        const FIRST: u32 = 0x5ca1_ab00;
        assert!(together((FIRST..FIRST + 250).map(send)).await.iter().all(Result::is_ok));
        let key = [&[127, 0, 0, 1], &(FIRST + 100).to_be_bytes()[..]].concat();
        damage(&root, |page| page.windows(key.len()).any(|bytes| bytes == key)).await;

        assert_eq!(send(FIRST + 100).await, Err(Status::Io));
        assert!(together((FIRST + 250..FIRST + 3000).map(send)).await.iter().all(Result::is_ok));
    });
}

#[test]
fn a_file_of_many_extents_is_searched_a_leaf_at_a_time() {
    const EXTENTS: u64 = 1500;
    run(async |root| {
        let (file, store) = (root.create(root.place("file"), 0o644).await, root.bench.store());
        together((0..EXTENTS).map(|number| root.ok(Write::stable(file, number << 16, "x")))).await;
        let listed =
            echo::fs::testing::call(&store, |txn| Listed::find(txn, file.target().unwrap().file)).await.unwrap();
        let (in_this_turn, mut most_in_a_turn, mut pages) = (Cell::new(0), 0, 0);
        let mut search = Box::pin(listed.find_in_pages(&store, |extent| {
            in_this_turn.update(|count| count + 1);
            most_in_a_turn = in_this_turn.get().max(most_in_a_turn);
            pages += extent.pages().count() as u64;
            None::<()>
        }));
        let turn = poll_fn(|context| {
            in_this_turn.set(0);
            search.as_mut().poll(context)
        });
        assert_eq!(turn.await, Ok(None));
        drop(search);
        assert!((EXTENTS + 2..EXTENTS + 50).contains(&pages), "{pages} pages of contents and of the tree");
        assert!(most_in_a_turn < 300, "{most_in_a_turn}");
    });
}
