//! Version 3's reply cache, version 4 and the lock table share one budget.

use echo::disk::testing::Sizes;
use echo::fs::state;
use echo::nfs::{Allow, client as v3};

use super::*;
use crate::bench::{SMALL, run_with, together};

/// Sends so many writes, and checks that the last twenty are remembered.
async fn flood(root: &User, file: Handle, count: usize) {
    let calls: Vec<_> = (0..count).map(|_| root.prepare(v3::Write::stable(file, 0, "x"))).collect();
    let first = together(calls.iter().map(|call| root.send(call))).await;
    for (call, first) in calls.iter().zip(first).skip(count - 20) {
        assert!(call.reply(&first).unwrap().is_ok() && root.send(call).await == first);
    }
}

/// Takes states until it is refused, and gives them.
async fn exhaust(take: impl AsyncFn(u64) -> Result<StateId, Status>) -> Vec<StateId> {
    let mut taken = Vec::new();
    loop {
        match take(taken.len() as u64).await {
            Ok(stateid) => taken.push(stateid),
            Err(status) => return Some(taken).filter(|_| status == Status::NoSpc).expect("no other error"),
        }
    }
}

#[test]
fn none_of_the_three_starves_another_on_a_full_box() {
    for sizes in [SMALL, Sizes { size: 128 << 20, ..SMALL }] {
        run_with(1, sizes, Allow::default(), async move |root| {
            let file = root.create(root.place("file"), 0o666).await;
            flood(&root, file, 9000).await;
            if sizes.size == SMALL.size {
                root.fill("filler").await;
            }
            let (mut peers, mut counts) = (Vec::new(), Vec::new());
            for number in 0..6 {
                let peer = Peer::join(&root, number).await;
                let open = peer.open(file, share::BOTH).await.stateid;
                let lock = async |at| peer.on(file, Lock::new(open, "o", LockType::Read, 2 * at, 1)).await;
                counts.push(exhaust(lock).await.len());
                peers.push((peer, Vec::new()));
            }
            for (peer, opens) in &mut peers {
                *opens = exhaust(async |at| {
                    peer.on(file, Open::current(format!("{at}"), share::READ)).await.map(|it| it.stateid)
                })
                .await;
            }
            assert!(counts[0] > 100 && counts[1] > 100 && peers[0].1.len() > 50, "{counts:?} {}", peers[0].1.len());
            assert_eq!(peers[5].1, []);
            flood(&root, file, 3000).await;

            // Those who are at their limits can still work, on every slot, and make room.
            for (peer, opens) in &peers {
                let slots = peer.session.borrow().sequences.len();
                let writes =
                    together((0..slots).map(|_| peer.on(file, Write::stable(StateId::ANONYMOUS, 0, "x")))).await;
                assert!(writes.iter().all(Result::is_ok));
                for open in opens {
                    peer.close(file, *open).await;
                }
            }
            peers[5].0.on(file, Open::current("new", share::READ)).await.unwrap();
        });
    }
}

#[test]
fn clients_and_slots_are_bounded_and_all_their_pages_come_back() {
    run_with(1, SMALL, Allow::default(), async |root| {
        let store = root.bench.store();
        let free = async || store.transact(state::pages_free).await.unwrap();
        let (before, mut slots, mut admitted) = (free().await, 0, 0);
        while let Ok(exchanged) =
            alone(&root, ops![ExchangeId::new(format!("{admitted}"), 1)]).await.get::<ExchangeId>()
        {
            match alone(&root, ops![CreateSession::new(&exchanged, 64, true)]).await.get::<CreateSession>() {
                Ok(created) => slots += created.fore.slots,
                Err(status) => assert_eq!(status, Status::NoSpc),
            }
            admitted += 1;
        }
        assert_eq!((admitted, slots), (16, 96));
        // Clients that have timed out make room until half of the slots are free.
        root.bench.sleep(TIMEOUT_SECONDS + 5).await;
        assert!((1..8).contains(&clients(&root).await.len()));
        root.bench.sleep(86_400).await;
        // Three trees keep one entry each.
        assert_eq!((clients(&root).await, free().await), (Vec::new(), before - 3));
        assert_eq!(Peer::join(&root, 1).await.session.borrow().sequences.len(), 16);
    });
}

#[test]
fn one_client_with_long_names_leaves_room_for_others() {
    run_with(1, Sizes { size: 128 << 20, ..SMALL }, Allow::default(), async |root| {
        let (greedy, file) = (Peer::join(&root, 1).await, root.create(root.place("file"), 0o666).await);
        let open = greedy.open(file, share::READ).await.stateid;
        let owners = exhaust(async |at| {
            let stateid = greedy.on(file, Lock::new(open, format!("{at:256}"), LockType::Read, 0, 1)).await?;
            greedy.on(file, Unlock::new(stateid, 0, 1)).await
        });
        // A client may have a state for each page of the budget. The open is one, and each of these counts as six.
        let states = root.bench.store().transact(|txn| Ok(state::pages_total(txn))).await.unwrap();
        assert_eq!(owners.await.len() as u64, (states - 1).div_ceil(6));
        Peer::join(&root, 2).await.open(file, share::BOTH).await;
    });
}

#[test]
fn long_replies_that_fill_their_share_stop_nobody_from_closing() {
    run_with(1, SMALL, Allow::default(), async |root| {
        let peer = Peer::join(&root, 0).await;
        let file = root.create(root.place("file"), 0o666).await;
        let mut opens = Vec::new();
        for owner in 0..16 {
            opens.push(peer.on(file, Open::current(format!("{owner}"), share::READ)).await.unwrap().stateid);
        }
        let (mut noise, anyone) = (vec![0; 800], StateId::ANONYMOUS);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        let long =
            ops![PutFh { file }, Write::stable(anyone, 0, noise), Read { stateid: anyone, offset: 0, count: 800 }];
        let mut refused = 0;
        for number in 1..9 {
            let greedy = Peer::join(&root, number).await;
            let slots = greedy.session.borrow().sequences.len() as u32;
            for slot in 0..slots {
                refused += usize::from(greedy.send(&greedy.prepare(slot, long)).await.status == Err(Status::Delay));
            }
        }
        assert!(refused > 0);
        for (slot, stateid) in (0..).zip(opens) {
            let close =
                peer.prepare(slot, ops![PutFh { file }, Close { seqid: 0, stateid }, GetAttr::of(&[3, 4, 52, 53])]);
            peer.send(&close).await.status.unwrap();
        }
    });
}
