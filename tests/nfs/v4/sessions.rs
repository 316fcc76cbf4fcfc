//! Clients, sessions, slots and leases.

use echo::disk::testing::Sizes;
use echo::nfs::Allow;
use futures_lite::future;

use super::*;
use crate::bench::{run, run_with, together};

fn mkdir(name: &str) -> Create {
    Create { object: NewObject::Directory, name: name.to_owned().into(), attributes: Fattr::default() }
}

/// All but SEQUENCE, whose flags say how things are now.
fn outcome(results: Results) -> (Result<(), Status>, Vec<(u32, Bytes)>) {
    (results.status, results.succeeded[1..].to_vec())
}

#[test]
fn a_change_gets_its_first_answer_again_after_a_restart_and_so_does_a_failure() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let here = PutFh { file: peer.root };
        let calls = [
            peer.prepare(0, ops![here.clone(), mkdir("made"), GetAttr::of(&[attribute::CHANGE])]),
            peer.prepare(1, ops![here.clone(), Remove { name: "later".into() }]),
            peer.prepare(2, ops![here.clone(), Open::named("o", share::BOTH, "file", OpenHow::guarded(0o644))]),
            peer.prepare(3, ops![here, Lookup::new("later"), mkdir("below")]),
        ];
        let first: Vec<_> = together(calls.iter().map(|call| peer.send(call))).await.into_iter().map(outcome).collect();
        let statuses: Vec<_> = first.iter().map(|(status, _)| *status).collect();
        assert_eq!(statuses, [Ok(()), Err(Status::NoEnt), Ok(()), Err(Status::NoEnt)]);
        root.mkdir(root.place("later"), 0o755).await;
        let before = root.stat(root.root).await;
        for _ in 0..2 {
            for (call, first) in calls.iter().zip(&first) {
                assert_eq!(outcome(send(&root.at("127.0.0.9:9"), call).await), *first);
            }
            root.bench.cut_power_and_restart().await;
        }
        assert_eq!((root.stat(root.root).await, clients(&root).await[0].opens), (before, 1));
    });
}

#[test]
fn wherever_the_power_fails_a_resent_compound_happens_once_and_whole() {
    for (seed, write) in (0..24).zip((0..6).cycle()) {
        run_with(seed, Sizes::default(), Allow::default(), async move |root| {
            let (peer, rig) = (Peer::join(&root, 1).await, &root.bench.rig);
            rig.disk.cut_power_at_write(rig.disk.writes() + write);
            let mut restarts = 0;
            for name in ["a", "b", "c", "d", "e", "f"] {
                let open = Open::named("o", share::BOTH, name, OpenHow::guarded(0o644));
                let (write, close) = (
                    Write::stable(StateId::CURRENT, 0, vec![7; 70_000]),
                    Close { seqid: 0, stateid: StateId::CURRENT },
                );
                let call = peer.prepare(0, ops![PutFh { file: peer.root }, open, write, close, GetFh {}]);
                let cut = async {
                    rig.powered_off().await;
                    None
                };
                let mut results = future::or(async { Some(peer.send(&call).await) }, cut).await;
                if results.is_none() {
                    restarts += 1;
                    root.bench.cut_power_and_restart().await;
                    results = Some(peer.send(&call).await);
                }
                assert_eq!(root.stat(results.unwrap().get::<GetFh>().unwrap()).await.size, 70_000, "seed {seed}");
            }
            assert_eq!((restarts, clients(&root).await[0].opens), (1, 0), "seed {seed}");
        });
    }
}

#[test]
fn a_duplicate_of_an_uncommitted_change_waits_for_the_first_answer() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let call = peer.prepare(0, ops![PutFh { file: peer.root }, mkdir("new")]);
        assert_eq!(future::poll_once(peer.send(&call)).await, None);
        let duplicate = peer.send(&call).await;
        root.bench.cut_power_and_restart().await;
        assert_eq!((duplicate.status, peer.send(&call).await), (Ok(()), duplicate));
    });
}

#[test]
fn an_operation_that_fails_leaves_the_earlier_ones_and_nothing_of_itself() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        // A bad time is found only after the inode has been counted.
        let time = SetTime::Client(Time { seconds: 0, nanoseconds: u32::MAX });
        let bad = Create { attributes: Fattr::default().with(attribute::TIME_MODIFY_SET, time), ..mkdir("bad") };
        let results = peer.run(ops![PutFh { file: peer.root }, mkdir("good"), GetFh {}, bad, mkdir("never")]).await;
        assert_eq!((results.status, results.succeeded.len()), (Err(Status::Inval), 4));
        assert_eq!(root.stat(results.get::<GetFh>().unwrap()).await.links, 2);
    });
}

#[test]
fn reads_commit_nothing_and_wait_for_nobody() {
    run(async |root| {
        let (peer, other) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let (file, stateid) = peer.create("file", 0o644).await;
        let (store, read) = (root.bench.store(), Read { stateid, offset: 0, count: 10 });
        let before = store.counters().transactions;
        let missing = Open::named("o", share::READ, "missing", OpenHow::Existing);
        assert_eq!(peer.on(peer.root, missing).await, Err(Status::NoEnt));
        let mut change = Box::pin(other.on(file, Open::current("o", share::BOTH)));
        assert_eq!(future::poll_once(&mut change).await, None);
        let reads = ops![PutFh { file }, GetAttr::of(&[attribute::SIZE]), read, Access { access: 0x3f }];
        assert_eq!(future::poll_once(peer.run(reads)).await.map(|results| results.status), Some(Ok(())));
        assert_eq!((change.await.is_ok(), store.counters().transactions), (true, before + 1));
    });
}

#[test]
fn slots_keep_their_order_and_may_jump_only_under_a_new_primary() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let change = |name| peer.prepare(1, ops![PutFh { file: peer.root }, mkdir(name)]);
        let (stale, first) = (change("stale"), change("first"));
        assert_eq!(peer.send(&first).await.status, Err(Status::SeqMisordered));
        peer.session.borrow_mut().sequences[1] = 0;
        peer.send(&peer.prepare(1, &[])).await.status.unwrap();
        peer.send(&first).await.status.unwrap();
        peer.session.borrow_mut().sequences[1] = 1;
        assert_eq!(peer.send(&change("different")).await.status, Err(Status::SeqFalseRetry));
        for _ in 0..5 {
            peer.send(&peer.prepare(1, &[])).await.status.unwrap();
        }
        assert_eq!(peer.send(&first).await.status, Err(Status::SeqMisordered));

        root.bench.cut_power_and_restart().await;
        assert_eq!(peer.send(&stale).await.status, Err(Status::SeqMisordered));
        assert_eq!(peer.send(&change("after")).await.status, Ok(()));
        assert_eq!(peer.send(&first).await.status, Err(Status::SeqMisordered));
        assert_eq!(root.stat(root.root).await.links, 2 + 2);
    });
}

#[test]
fn a_reply_too_long_to_keep_is_refused_or_is_not_run_twice() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let (file, stateid) = peer.create("file", 0o644).await;
        let long =
            ops![PutFh { file }, Write::stable(stateid, 0, vec![1; 5000]), Read { stateid, offset: 0, count: 5000 }];
        assert_eq!(peer.run(long).await.status, Err(Status::RepTooBigToCache));
        let mut session = peer.session.borrow().clone();
        let uncached = Sequence { session: session.id, sequence: 1, slot: 5, highest_slot: 5, cache_this: false };
        let call = session.client.call(&[&[uncached.into()], &long[..]].concat());
        assert_eq!(peer.send(&call).await.get::<Read>().unwrap().data, vec![1; 5000]);
        let state = root.stat(file).await;
        assert_eq!((peer.send(&call).await.status, root.stat(file).await), (Err(Status::RetryUncachedRep), state));
    });
}

#[test]
fn a_session_holds_calls_and_replies_to_its_limits() {
    run(async |root| {
        let limit = |asked: &mut CreateSession| {
            asked.fore =
                Channel { request_max: 600, response_max: 600, operations_max: 4, slots: 2, ..asked.fore.clone() }
        };
        let peer = Peer::with(&root, 1, 1, limit).await;
        let file = root.create(root.place("file"), 0o644).await;
        root.ok(echo::nfs::client::Write::stable(file, 0, vec![1; 2000])).await;
        let read = peer.prepare(1, ops![PutFh { file }, Read { stateid: StateId::ANONYMOUS, offset: 0, count: 2000 }]);
        assert_eq!(root.bench.send(root.address, &read.record).await.unwrap().len(), 600);
        let all = GetAttr::of(&(0..48).collect::<Vec<_>>());
        assert_eq!(peer.run(ops![PutFh { file }, all.clone(), all]).await.status, Err(Status::RepTooBig));
        let long = Write::stable(StateId::ANONYMOUS, 0, vec![2; 600]);
        assert_eq!(peer.on(file, long).await, Err(Status::ReqTooBig));
        assert_eq!(peer.run(&vec![PutRootFh {}.into(); 4]).await.status, Err(Status::TooManyOps));
        peer.session.borrow_mut().sequences.push(0);
        assert_eq!(peer.send(&peer.prepare(2, &[])).await.status, Err(Status::BadSlot));
    });
}

#[test]
fn a_client_that_restarts_loses_its_state_once_it_has_a_session() {
    run(async |root| {
        let old = Peer::join(&root, 1).await;
        let (file, open) = old.create("file", 0o644).await;
        old.on(file, Lock::new(open, "old", LockType::Write, 0, 10)).await.unwrap();
        let introduce =
            async |user: &User, boot| alone(user, ops![ExchangeId::new("peer 1", boot)]).await.get::<ExchangeId>();
        assert_eq!(introduce(&root, 1).await.unwrap().client, old.id);
        assert_eq!(introduce(&root.being(5, 5, &[]), 2).await, Err(Status::ClientIdInUse));
        // Another host of the same name gets nowhere while this one is in touch.
        assert_eq!(introduce(&root, 2).await, Err(Status::ClientIdInUse));
        let pending = CreateSession::new(&introduce(&old.user, 2).await.unwrap(), 1, false);
        assert_eq!(alone(&root, ops![pending]).await.status, Err(Status::ClientIdInUse));
        root.bench.sleep(25).await;
        assert_ne!(introduce(&root, 2).await.unwrap().client, old.id);
        assert_eq!(old.notices().await, Ok(0));

        let new = Peer::with(&root, 1, 2, |_| {}).await;
        new.on(file, Lock::new(new.open(file, share::BOTH).await.stateid, "new", LockType::Write, 0, 10))
            .await
            .unwrap();
        assert_eq!(
            (old.notices().await, new.read(file, open).await),
            (Err(Status::BadSession), Err(Status::BadStateId))
        );
        assert_eq!(clients(&root).await.iter().map(|client| client.id).collect::<Vec<_>>(), [new.id]);
    });
}

#[test]
fn a_silent_client_loses_its_state_and_a_new_primary_starts_its_lease_afresh() {
    run(async |root| {
        let (silent, talker) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        alone(&root, ops![ExchangeId::new("never confirmed", 1)]).await.status.unwrap();
        let (file, open) = silent.create("file", 0o666).await;
        silent.on(file, Lock::new(open, "silent", LockType::Write, 0, 10)).await.unwrap();
        let lock = Lock::new(talker.open(file, share::BOTH).await.stateid, "talker", LockType::Write, 0, 10);
        for _ in 0..3 {
            root.bench.sleep(TIMEOUT_SECONDS - 5).await;
            assert_eq!((talker.on(file, lock.clone()).await, clients(&root).await.len()), (Err(Status::Denied), 2));
            root.bench.cut_power_and_restart().await;
        }
        root.bench.sleep(TIMEOUT_SECONDS - 5).await;
        talker.notices().await.unwrap();
        root.bench.sleep(10).await;
        assert!(talker.on(file, lock).await.is_ok());
        assert_eq!((silent.notices().await, clients(&root).await.len()), (Err(Status::BadSession), 1));
    });
}

#[test]
fn no_lease_runs_out_while_the_server_is_frozen_or_takes_no_changes() {
    run(async |root| {
        let (peer, process) = (Peer::join(&root, 1).await, root.bench.rig.process());
        process.pause();
        root.bench.sleep(2 * 86_400).await;
        process.resume();
        root.bench.sleep(5).await;
        root.bench.store().set_terms(echo::io::Instant(u64::MAX), false);
        root.bench.sleep(2 * 86_400).await;
        root.bench.store().set_terms(echo::io::Instant(u64::MAX), true);
        root.bench.sleep(5).await;
        assert_eq!(peer.notices().await, Ok(0));
    });
}

#[test]
fn an_operator_sees_a_client_and_can_expel_it() {
    run(async |root| {
        let (peer, store) = (Peer::join(&root, 1).await, root.bench.store());
        let (file, open) = peer.create("file", 0o644).await;
        peer.on(file, Lock::new(open, "owner", LockType::Read, 5, 5)).await.unwrap();
        let (name, address) = ("peer 1".into(), [127, 0, 4, 1].into());
        let expected = ClientSummary {
            id: peer.id,
            name,
            address,
            confirmed: true,
            sessions: 1,
            opens: 1,
            delegations: 0,
            locks: 1,
        };
        assert_eq!(clients(&root).await, [expected]);
        assert_eq!(root.bench.server().expel(&store, peer.id).await, Ok(true));
        assert_eq!(root.bench.server().expel(&store, peer.id).await, Ok(false));
        assert_eq!((peer.notices().await, clients(&root).await), (Err(Status::BadSession), Vec::new()));
        assert_eq!(store.transact(|txn| echo::nfs::locks::list(txn, None, 1)).await, Ok(Vec::new()));
    });
}

#[test]
fn a_box_is_the_same_server_after_a_restart_and_a_client_can_leave() {
    run(async |root| {
        let (peer, introduce) = (Peer::join(&root, 1).await, ops![ExchangeId::new("peer 1", 1)]);
        let before = alone(&root, introduce).await.get::<ExchangeId>().unwrap();
        root.bench.cut_power_and_restart().await;
        assert_eq!(alone(&root, introduce).await.get::<ExchangeId>(), Ok(before));
        let (leave, session) = (ops![DestroyClientId { client: peer.id }], peer.session.borrow().id);
        assert_eq!(alone(&root, leave).await.status, Err(Status::ClientIdBusy));
        assert_eq!(peer.run(ops![DestroySession { session }, PutRootFh {}]).await.status, Err(Status::NotOnlyOp));
        assert_eq!(peer.run(ops![DestroySession { session }]).await.status, Ok(()));
        assert_eq!((alone(&root, leave).await.status, clients(&root).await), (Ok(()), Vec::new()));
    });
}
