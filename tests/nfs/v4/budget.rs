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
        root.bench.sleep(v4::SILENCE_SECONDS + 5).await;
        // Three trees keep one entry each.
        assert_eq!((clients(&root).await, free().await), (Vec::new(), before - 3));
        assert_eq!(Peer::join(&root, 1).await.session.borrow().sequences.len(), 16);
    });
}
