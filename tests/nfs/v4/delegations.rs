//! Delegations and the back channel.

use echo::nfs::v4::RECALL_SECONDS;
use echo::nfs::{Delegations, Options, client as v3};
use futures_lite::future::{self, zip};

use super::*;
use crate::bench::{run, run_with_options, set, together};

const PATH_DOWN: u32 = notice::CB_PATH_DOWN | notice::CB_PATH_DOWN_SESSION;

/// A new file, delegated to the holder and not open.
pub async fn delegated(holder: &Peer, name: &str, access: u32) -> (Handle, StateId) {
    let file = holder.user.create(holder.user.place(name), 0o666).await;
    let opened = holder.open(file, access).await;
    assert_eq!(matches!(opened.delegation, Delegation::Write(_)), access != share::READ);
    holder.close(file, opened.stateid).await;
    (file, opened.delegation.stateid().expect("a delegation"))
}

/// Runs a call that must not be answered before the delegation is back.
async fn against<T>(holder: &Peer, (file, stateid): (Handle, StateId), call: impl Future<Output = T>) -> T {
    let mut call = Box::pin(call);
    assert!(holder.user.bench.store().host().timeout(Duration::from_secs(1), &mut call).await.is_none());
    zip(call, holder.give_back(file, stateid)).await.0
}

#[test]
fn every_conflicting_call_of_either_version_waits_for_a_recall() {
    run(async |root| {
        let (holder, rival) = (Peer::with_back_channel(&root, 1).await, Peer::join(&root, 2).await);
        let (here, anyone) = (PutFh { file: root.root }, StateId::ANONYMOUS);
        for case in 0..21 {
            let (name, other) = (format!("file {case}"), format!("other {case}"));
            let held @ (file, _) = delegated(&holder, &name, if case < 15 { share::READ } else { share::BOTH }).await;
            root.create(root.place(&other), 0o644).await;
            let (place, name, other) = (root.place(&name), Bytes::from(name), Bytes::from(other));
            let four =
                async |operations: &[Op]| rival.run(&[ops![PutFh { file }], operations].concat()).await.status.unwrap();
            let empty = v3::SetAttributes { size: Some(0), ..Default::default() };
            let test = |lock_type| LockTest { lock_type, offset: 0, length: 1, owner: StateOwner::named("o") };
            let call = async {
                match case {
                    0 => _ = root.ok(v3::Write::stable(file, 0, "x")).await,
                    1 => _ = root.ok(set(file, |new| new.mode = Some(0))).await,
                    2 => _ = root.ok(v3::Remove { place }).await,
                    3 => _ = root.ok(v3::Rename { from: place, to: root.place("new") }).await,
                    4 => _ = root.ok(v3::Rename { from: root.place(&other), to: place }).await,
                    5 => _ = root.ok(v3::Link { file, place: root.place("link") }).await,
                    6 => _ = root.ok(v3::Create { place, how: v3::CreateHow::Unchecked(empty) }).await,
                    7 => four(ops![Open::current("o", share::WRITE)]).await,
                    8 => four(ops![Open { deny: share::READ, ..Open::current("o", share::READ) }]).await,
                    9 => four(ops![Write::stable(anyone, 0, "x")]).await,
                    10 => {
                        four(ops![SetAttr {
                            stateid: anyone,
                            attributes: Fattr::default().with(attribute::MODE, 0u32)
                        }])
                        .await
                    }
                    11 => four(ops![here.clone(), Remove { name }]).await,
                    12 => four(ops![here.clone(), SaveFh {}, Rename { from: other, to: name }]).await,
                    13 => four(ops![SetXattr { how: XattrHow::Either, name, value: other }]).await,
                    14 => four(ops![test(LockType::Write)]).await,
                    15 => _ = root.read(file, 0, 1).await,
                    16 => _ = root.stat(file).await,
                    17 => four(ops![Open::current("o", share::READ)]).await,
                    18 => four(ops![Read { stateid: anyone, offset: 0, count: 1 }]).await,
                    19 => four(ops![GetAttr::of(&[attribute::SIZE])]).await,
                    _ => four(ops![test(LockType::Read)]).await,
                }
            };
            against(&holder, held, call).await;
        }
    });
}

#[test]
fn readers_share_a_delegation_and_its_holder_is_not_in_its_own_way() {
    run(async |root| {
        let (first, second) = (Peer::with_back_channel(&root, 1).await, Peer::with_back_channel(&root, 2).await);
        let (shared, _) = delegated(&first, "shared", share::READ).await;
        assert!(second.open(shared, share::READ).await.delegation.stateid().is_some());
        root.read(shared, 0, 1).await;
        let (own, delegation) = delegated(&first, "own", share::WRITE).await;
        first.on(own, Write::stable(delegation, 0, "x")).await.unwrap();
        first.on(own, Write::stable(StateId::ANONYMOUS, 1, "yz")).await.unwrap();
        let attributes = Fattr::default().with(attribute::SIZE, 2u64);
        first.on(own, SetAttr { stateid: delegation, attributes }).await.unwrap();
        assert_eq!(first.attribute(own, attribute::SIZE).await, Ok(2u64));
        assert_eq!(first.read(own, delegation).await, Ok("xy".into()));
    });
}

#[test]
fn setting_a_mode_with_a_delegation_s_stateid_spares_only_that_delegation() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, stateid) = delegated(&holder, "own", share::WRITE).await;
        let chmod = SetAttr { stateid, attributes: Fattr::default().with(attribute::MODE, 0o600u32) };
        holder.on(file, chmod.clone()).await.unwrap();
        assert_eq!(holder.attribute(file, attribute::MODE).await, Ok(0o600u32));
        let other = delegated(&holder, "other", share::WRITE).await;
        against(&holder, other, holder.on(other.0, chmod)).await.unwrap();
    });
}

#[test]
fn what_may_come_from_the_holder_s_second_cache_waits_for_a_recall() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (here, stateid) = (PutFh { file: root.root }, StateId::ANONYMOUS);
        for (case, access) in (0..8).flat_map(|case| [(case, share::READ), (case, share::BOTH)]) {
            let (name, other) = (format!("file {case} {access}"), format!("other {case} {access}"));
            let held @ (file, _) = delegated(&holder, &name, access).await;
            root.create(root.place(&other), 0o644).await;
            let (name, other) = (Bytes::from(name), Bytes::from(other));
            let operations: &[Op] = match case {
                0 => ops![Open::current("second", share::WRITE)],
                1 => ops![Open::current("second", if access == share::READ { share::BOTH } else { share::READ })],
                2 => ops![SetAttr { stateid, attributes: Fattr::default().with(attribute::SIZE, 0u64) }],
                3 => ops![SetAttr { stateid, attributes: Fattr::default().with(attribute::MODE, 0u32) }],
                4 => ops![here.clone(), Remove { name }],
                5 => ops![here.clone(), SaveFh {}, Rename { from: other, to: name }],
                6 => ops![SaveFh {}, here.clone(), Link { name: [&name[..], b" link"].concat().into() }],
                _ => ops![SetXattr { how: XattrHow::Either, name, value: other }],
            };
            against(&holder, held, holder.run(&[ops![PutFh { file }], operations].concat())).await.status.unwrap();
        }
        // Nor is one granted against what the other cache has open.
        let (written, _) = holder.create("written", 0o666).await;
        let read = root.create(root.place("read"), 0o666).await;
        holder.on(read, Open::current("second", share::READ | want::NONE)).await.unwrap();
        assert_eq!(holder.open(written, share::READ).await.delegation, Delegation::None);
        assert_eq!(holder.open(read, share::BOTH).await.delegation, Delegation::None);
    });
}

#[test]
fn a_compound_does_not_wait_for_a_delegation_that_it_would_itself_grant() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, next) = (root.create(root.place("file"), 0o666).await, root.create(root.place("next"), 0o666).await);
        holder.open(next, share::READ | want::NONE).await;
        let chmod =
            SetAttr { stateid: StateId::ANONYMOUS, attributes: Fattr::default().with(attribute::MODE, 0o600u32) };
        let began = root.bench.rig.fate.now();
        let results = holder.run(ops![PutFh { file }, Open::current("o", share::BOTH), chmod]).await;
        assert_eq!((results.status, results.get::<Open>().unwrap().delegation), (Ok(()), Delegation::None));
        assert_eq!((root.bench.rig.fate.now() - began).as_secs(), 0);

        // This one has the number of the one that was not granted, and is not taken for overdue.
        root.bench.sleep(1).await;
        let stateid = holder.open(next, share::READ).await.delegation.stateid().expect("a delegation");
        root.bench.sleep(RECALL_SECONDS + 5).await;
        assert_eq!(holder.read(next, stateid).await, Ok(Bytes::new()));
    });
}

#[test]
fn no_more_is_delegated_than_the_flag_allows() {
    for (delegations, expected) in [(Delegations::Off, 0), (Delegations::Read, 1), (Delegations::Write, 2)] {
        run_with_options(Options { delegations, ..Options::default() }, async move |root| {
            let peer = Peer::with_back_channel(&root, 1).await;
            for (level, access) in [(1, share::READ), (2, share::BOTH)] {
                let file = root.create(root.place(format!("{level}")), 0o666).await;
                assert_eq!(peer.open(file, access | want::ANY).await.delegation.stateid().is_some(), level <= expected);
            }
        });
    }
}

#[test]
fn no_delegation_is_granted_against_an_open_a_recent_conflict_or_without_a_back_channel() {
    run(async |root| {
        let (peer, deaf) = (Peer::with_back_channel(&root, 1).await, Peer::join(&root, 2).await);
        let offer = async |file, access| peer.open(file, access).await.delegation;
        let (written, _) = deaf.create("written", 0o666).await;
        assert_eq!(offer(written, share::READ | want::READ).await, Delegation::Refused(WhyNone::Contention(false)));
        let read = root.create(root.place("read"), 0o666).await;
        assert_eq!(deaf.open(read, share::READ).await.delegation, Delegation::None);
        assert_eq!(offer(read, share::READ | want::NONE).await, Delegation::Refused(WhyNone::NotWanted));
        assert_eq!(offer(read, share::BOTH).await, Delegation::None);
        let held @ (wanted, _) = delegated(&peer, "wanted", share::READ).await;
        against(&peer, held, root.ok(v3::Write::stable(wanted, 0, "x"))).await;
        assert_eq!(offer(wanted, share::READ).await, Delegation::None);
    });
}

#[test]
fn a_holder_writes_back_and_reclaims_its_locks_however_many_calls_wait() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, stateid) = delegated(&holder, "file", share::BOTH).await;
        let mut crowd: Vec<_> =
            (0..500).map(|_| Box::pin(root.attempt(v3::Read { file, offset: 0, count: 10 }))).collect();
        let mut held = Vec::new();
        for mut call in crowd.drain(..) {
            match future::poll_once(&mut call).await {
                Some(refused) => assert_eq!(refused, Err(v3::Status::Jukebox)),
                None => held.push(call),
            }
        }
        assert_eq!(held.len(), 64);
        let returning = async {
            holder.callback().await;
            holder.on(file, Write::stable(stateid, 0, "cached")).await.unwrap();
            let claim = Open { claim: Claim::DelegatedHandle(stateid), ..Open::current("o", share::BOTH) };
            let lock = Lock::new(StateId::CURRENT, "o", LockType::Write, 0, 1);
            holder.run(ops![PutFh { file }, claim, lock, DelegReturn { stateid }]).await.status.unwrap();
        };
        let (reads, ()) = zip(together(held), returning).await;
        assert!(reads.into_iter().all(|read| read.unwrap().data == "cached"));
    });
}

#[test]
fn a_delegation_that_is_not_returned_is_revoked() {
    run(async |root| {
        let (holder, rival) = (Peer::with_back_channel(&root, 1).await, Peer::join(&root, 2).await);
        let (file, stateid) = delegated(&holder, "file", share::READ).await;
        let (began, write) = (root.bench.rig.fate.now(), root.prepare(v3::Write::stable(file, 0, "x")));
        assert_eq!(write.reply(&root.send(&write).await).unwrap().unwrap_err().status, v3::Status::Jukebox);
        assert_eq!(holder.notices().await, Ok(PATH_DOWN));
        while rival.on(file, Open::current("o", share::WRITE)).await == Err(Status::Delay) {
            holder.notices().await.unwrap();
        }
        assert!((RECALL_SECONDS..RECALL_SECONDS + 3).contains(&(root.bench.rig.fate.now() - began).as_secs()));
        assert!(write.reply(&root.send(&write).await).unwrap().is_ok());

        root.bench.cut_power_and_restart().await;
        holder.bind().await;
        assert_eq!(holder.notices().await, Ok(notice::RECALLABLE_STATE_REVOKED));
        assert_eq!(holder.read(file, stateid).await, Err(Status::DelegRevoked));
        holder.on(file, FreeStateId { stateid }).await.unwrap();
        assert_eq!(holder.notices().await, Ok(0));
    });
}

#[test]
fn a_holder_that_is_writing_back_gets_more_time_but_not_for_ever() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, stateid) = delegated(&holder, "file", share::BOTH).await;
        let began = root.bench.rig.fate.now();
        assert_eq!(root.error(v3::GetAttr { file }).await, v3::Status::Jukebox);
        while holder.on(file, Write::stable(stateid, 0, "x")).await != Err(Status::DelegRevoked) {
            root.bench.sleep(5).await;
        }
        assert!((120..130).contains(&(root.bench.rig.fate.now() - began).as_secs()));
    });
}

#[test]
fn a_delegation_is_recalled_by_a_new_primary_whether_or_not_the_last_callback_arrived() {
    for arrived in [false, true] {
        run(async move |root| {
            let holder = Peer::with_back_channel(&root, 1).await;
            let held @ (file, _) = delegated(&holder, "file", share::READ).await;
            let write = || root.ok(v3::Write::stable(file, 0, "x"));
            let recalled =
                async { if arrived { drop(holder.callback().await) } else { drop(holder.overhear().await) } };
            future::or(recalled, async { panic!("{:?}", write().await) }).await;
            root.bench.cut_power_and_restart().await;
            assert_eq!(holder.notices().await, Ok(PATH_DOWN));
            against(&holder, held, write()).await;
            assert_eq!(holder.notices().await, Ok(0));
        });
    }
}

#[test]
fn a_call_that_is_held_into_the_next_epoch_of_the_same_primary_starts_again() {
    run(async |root| {
        let (holder, rival) = (Peer::with_back_channel(&root, 1).await, Peer::join(&root, 2).await);
        let (file, _) = delegated(&holder, "file", share::READ).await;
        let four = rival.prepare(0, ops![PutFh { file }, Write::stable(StateId::ANONYMOUS, 0, "x")]).record;
        let three = root.prepare(v3::Write::stable(file, 0, "x")).record;
        let held = together([&three, &four].map(|record| root.bench.forward(root.address, record, Duration::ZERO)));
        let next_epoch = async {
            root.bench.sleep(1).await;
            root.bench.server().take_over("echo");
        };
        let again = Err(echo::replica::Refusal::NotPrimary);
        assert_eq!(zip(held, next_epoch).await.0, [again.clone(), again]);
    });
}

#[test]
fn a_closed_connection_takes_the_back_channel_down_until_another_is_bound() {
    run(async |root| {
        let mut holder = Peer::with_back_channel(&root, 1).await;
        let held @ (file, _) = delegated(&holder, "file", share::READ).await;
        root.bench.forward(holder.user.address, &Bytes::new(), Duration::ZERO).await.unwrap();
        Rc::get_mut(&mut holder).unwrap().user.address.set_port(701);
        assert_eq!(holder.notices().await, Ok(PATH_DOWN));
        holder.bind().await;
        assert_eq!(holder.notices().await, Ok(0));
        against(&holder, held, root.ok(v3::Write::stable(file, 0, "x"))).await;
    });
}

#[test]
fn a_client_that_disagrees_about_callback_numbers_is_told_to_make_a_new_session() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, _) = delegated(&holder, "file", share::READ).await;
        let confused = async {
            let (reply, _) = holder.overhear().await.answer(&mut 77);
            root.bench.forward(holder.user.address, &reply, Duration::ZERO).await.unwrap();
        };
        assert_eq!(zip(root.error(v3::Write::stable(file, 0, "x")), confused).await.0, v3::Status::Jukebox);
        assert_eq!(holder.notices().await, Ok(notice::BACKCHANNEL_FAULT));
    });
}

#[test]
fn a_delegation_that_its_holder_does_not_know_of_leaves_nothing_to_free() {
    run(async |root| {
        let holder = Peer::with_back_channel(&root, 1).await;
        let (file, _) = delegated(&holder, "file", share::READ).await;
        let disowning = async {
            let mut last = 0;
            loop {
                let mut reply = holder.overhear().await.answer(&mut last).0.to_vec();
                for place in [24, reply.len() - 4] {
                    reply[place..][..4].copy_from_slice(&u32::from(Status::BadStateId).to_be_bytes());
                }
                root.bench.forward(holder.user.address, &reply.into(), Duration::ZERO).await.unwrap();
            }
        };
        future::or(async { while root.attempt(v3::Write::stable(file, 0, "x")).await.is_err() {} }, disowning).await;
        assert_eq!((holder.notices().await, clients(&root).await[0].delegations), (Ok(0), 0));
    });
}
