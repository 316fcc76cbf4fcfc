//! Opens and locks.

use echo::nfs::client as v3;
use echo::rpc::xdr::Array;

use super::*;
use crate::bench::run;

fn denying(access: u32, deny: u32) -> Open {
    Open { deny, ..Open::current("denier", access) }
}

#[test]
fn share_reservations_hold_through_a_restart_until_they_are_given_up() {
    run(async |root| {
        let (first, second) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let file = root.create(root.place("file"), 0o666).await;
        let open = first.on(file, denying(share::READ, share::BOTH)).await.unwrap().stateid;
        root.bench.cut_power_and_restart().await;
        assert_eq!(second.on(file, Open::current("o", share::READ)).await, Err(Status::ShareDenied));
        assert_eq!(second.read(file, StateId::ANONYMOUS).await, Err(Status::Locked));
        assert!(second.read(file, StateId::BYPASS).await.is_ok());
        assert_eq!(second.on(file, Write::stable(StateId::BYPASS, 0, "x")).await, Err(Status::Locked));

        let downgrade = |stateid, access, deny| OpenDowngrade { stateid, seqid: 0, access, deny };
        assert_eq!(first.on(file, downgrade(open, share::BOTH, share::NONE)).await, Err(Status::Inval));
        let open = first.on(file, downgrade(open, share::READ, share::WRITE)).await.unwrap();
        second.open(file, share::READ).await;
        assert_eq!(second.on(file, Open::current("o", share::WRITE)).await, Err(Status::ShareDenied));
        assert_eq!(second.on(file, denying(share::READ, share::READ)).await, Err(Status::ShareDenied));
        first.close(file, open).await;
        second.open(file, share::WRITE).await;
    });
}

#[test]
fn a_stateid_is_good_only_for_its_client_its_file_and_its_time() {
    run(async |root| {
        let (peer, other) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let ((file, created), (another, _)) = (peer.create("file", 0o666).await, other.create("another", 0o666).await);
        let old = peer.open(file, share::READ).await.stateid;
        assert_eq!(peer.on(file, Write::stable(old, 0, "x")).await, Err(Status::OpenMode));
        let new = peer.open(file, share::WRITE).await.stateid;
        assert_eq!((old.seqid, new), (1, StateId { seqid: 2, ..old }));
        assert!(peer.on(file, Write::stable(StateId { seqid: 0, ..old }, 0, "x")).await.is_ok());
        assert_eq!(other.read(file, new).await, Err(Status::BadStateId));
        assert_eq!(peer.read(another, new).await, Err(Status::BadStateId));
        assert_eq!(peer.read(file, StateId::CURRENT).await, Err(Status::BadStateId));
        assert_eq!(peer.on(file, FreeStateId { stateid: new }).await, Err(Status::LocksHeld));
        peer.close(file, created).await;
        let stateids = Array(vec![new, old, StateId { seqid: 3, ..old }, created, StateId::ANONYMOUS]);
        let [late, bad] = [Status::OldStateId, Status::BadStateId].map(Err);
        assert_eq!(peer.on(file, TestStateId { stateids }).await.unwrap().0, [Ok(()), late, bad, bad, bad]);
    });
}

#[test]
fn the_mode_is_checked_when_a_file_is_opened_and_not_after() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let shared = root.create(root.place("shared"), 0o666).await;
        peer.become_user(5);
        let (own, created) = peer.create("own", 0o400).await;
        assert!(peer.on(own, Write::stable(created, 0, "x")).await.is_ok());
        assert_eq!(peer.on(own, Open::current("o", share::WRITE)).await, Err(Status::Access));

        let open = peer.open(shared, share::BOTH).await.stateid;
        let chmod = async |mode| root.ok(crate::bench::set(shared, |new| new.mode = Some(mode))).await;
        chmod(0o600).await;
        assert!(peer.on(shared, Write::stable(open, 0, "x")).await.is_ok());
        assert_eq!(
            (peer.read(shared, open).await, peer.read(shared, StateId::ANONYMOUS).await),
            (Ok("x".into()), Err(Status::Access))
        );
        let set = |attributes| SetAttr { stateid: open, attributes };
        let empty = Fattr::default().with(attribute::SIZE, 0u64);
        assert!(peer.on(shared, set(empty.clone())).await.is_ok());
        assert_eq!(peer.on(shared, set(empty.with(attribute::MODE, 0o666u32))).await, Err(Status::Perm));
        chmod(0o4755).await;
        assert_eq!(peer.on(shared, Write::stable(open, 0, "x")).await, Err(Status::Access));
    });
}

#[test]
fn creating_opens_treat_an_existing_name_as_each_should() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let open = async |name, how| {
            peer.on(peer.root, Open::named("o", share::BOTH, name, OpenHow::Create(how))).await.map(drop)
        };
        let attributes = Fattr::default().with(attribute::MODE, 0o600u32);
        let exclusive =
            |byte| CreateHow::ExclusiveWith(ExclusiveCreation { verifier: [byte; 8], attributes: attributes.clone() });
        let emptying = CreateHow::Unchecked(Fattr::default().with(attribute::SIZE, 0u64));
        peer.become_user(5);
        assert_eq!((open("file", exclusive(1)).await, open("file", exclusive(1)).await), (Ok(()), Ok(())));
        assert_eq!(open("file", exclusive(2)).await, Err(Status::Exist));
        assert_eq!(open("file", CreateHow::Guarded(Fattr::default())).await, Err(Status::Exist));
        let file = root.ok(v3::Lookup { place: root.place("file") }).await.handle;
        root.ok(v3::Write::stable(file, 0, "data")).await;
        peer.become_user(6);
        assert_eq!(
            (open("file", exclusive(1)).await, open("file", emptying.clone()).await),
            (Err(Status::Access), Err(Status::Access))
        );
        peer.become_user(5);
        assert_eq!(
            (open("file", CreateHow::Unchecked(Fattr::default())).await, root.stat(file).await.size),
            (Ok(()), 4)
        );
        assert_eq!((open("file", emptying.clone()).await, root.stat(file).await.size), (Ok(()), 0));
        root.mkdir(root.place("directory"), 0o777).await;
        assert_eq!(open("directory", emptying).await, Err(Status::IsDir));
        let reclaim = Open { claim: Claim::Previous(0), ..Open::current("o", share::READ) };
        assert_eq!(peer.on(file, reclaim).await, Err(Status::NoGrace));
    });
}

#[test]
fn a_removed_file_lives_until_its_last_close_or_its_client_ends() {
    run(async |root| {
        let (peer, other) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let free = async || root.ok(v3::FsStat { file: root.root }).await.bytes_free;
        let before = free().await;
        let (file, open) = peer.create("file", 0o666).await;
        other.open(file, share::READ).await;
        root.ok(v3::Remove { place: root.place("file") }).await;
        root.bench.cut_power_and_restart().await;
        peer.on(file, Write::stable(open, 0, vec![3; 100_000])).await.unwrap();
        assert_eq!(
            (peer.read(file, open).await, peer.attribute(file, attribute::NUMLINKS).await),
            (Ok(vec![3; 100_000].into()), Ok(0u32))
        );
        peer.close(file, open).await;
        assert_eq!(root.stat(file).await.size, 100_000);
        assert_eq!(root.bench.server().expel(&root.bench.store(), other.id).await, Ok(true));
        assert_eq!((root.error(v3::GetAttr { file }).await, free().await), (v3::Status::Stale, before));
    });
}

#[test]
fn locks_conflict_survive_a_restart_and_end_with_their_open() {
    run(async |root| {
        let (first, second) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let (file, open) = first.create("file", 0o666).await;
        let (reading, long_name) = (second.open(file, share::READ).await.stateid, vec![7; 1024]);
        let held = first.on(file, Lock::new(open, "first", LockType::Write, 10, u64::MAX)).await.unwrap();
        root.bench.cut_power_and_restart().await;
        let rival = |offset, length| Lock::new(reading, long_name.clone(), LockType::Read, offset, length);
        // Without its client's id, which would let the rival act as that client.
        let owner = StateOwner::named("first");
        let denied = LockDenied { offset: 10, length: u64::MAX, lock_type: LockType::Write, owner };
        assert_eq!(second.run(ops![PutFh { file }, rival(0, 11)]).await.denied, Some(denied));
        let below = second.on(file, rival(0, 10)).await.unwrap();
        assert_eq!(second.on(file, Lock { lock_type: LockType::Write, ..rival(0, 1) }).await, Err(Status::OpenMode));
        assert_eq!(
            (second.on(file, rival(0, 0)).await, second.on(file, rival(5, u64::MAX - 1)).await),
            (Err(Status::Inval), Err(Status::Inval))
        );
        let test = |owner| LockTest { lock_type: LockType::Write, offset: 0, length: 1, owner };
        assert_eq!(first.on(file, test(StateOwner::named("first"))).await, Err(Status::Denied));
        assert_eq!(second.on(file, test(StateOwner::named(long_name.clone()))).await, Ok(()));

        let held = first.on(file, Unlock::new(held, 20, 5)).await.unwrap();
        assert_eq!((held.seqid, first.on(file, Write::stable(held, 0, "x")).await.is_ok()), (2, true));
        let known = Lock { locker: Locker::Known(KnownLocker { stateid: below, seqid: 0 }), ..rival(20, 5) };
        let both = second.on(file, known).await.unwrap();
        assert_eq!(second.on(file, FreeStateId { stateid: both }).await, Err(Status::LocksHeld));
        let none = second.on(file, Unlock::new(both, 0, u64::MAX)).await.unwrap();
        assert_eq!(second.on(file, FreeStateId { stateid: none }).await, Ok(()));

        // More owners than one transaction of a CLOSE ends.
        for number in 0..40 {
            first.on(file, Lock::new(open, format!("{number}"), LockType::Read, 0, 5)).await.unwrap();
        }
        first.close(file, open).await;
        assert!(second.on(file, rival(0, u64::MAX)).await.is_ok());
        assert_eq!(clients(&root).await.iter().map(|client| client.locks).sum::<u64>(), 1);
    });
}

#[test]
fn a_waiter_is_told_when_its_lock_is_free_also_by_a_new_primary_and_is_granted_nothing() {
    run(async |root| {
        let (holder, waiter) = (Peer::join(&root, 1).await, Peer::with_back_channel(&root, 2).await);
        let (file, open) = holder.create("file", 0o666).await;
        let opened = waiter.open(file, share::BOTH).await;
        assert_ne!(opened.flags & opened::MAY_NOTIFY_LOCK, 0);
        for restart in [false, true] {
            let held = holder.on(file, Lock::new(open, "holder", LockType::Write, 0, 10)).await.unwrap();
            let wait = Lock::new(opened.stateid, "waiter", LockType::WriteWait, 5, 1);
            assert_eq!(waiter.on(file, wait).await, Err(Status::Denied));
            let held = holder.on(file, Unlock::new(held, 0, 5)).await.unwrap();
            let early = root.bench.store().host().clone().timeout(Duration::from_secs(5), waiter.overhear()).await;
            assert!(early.is_none());
            if restart {
                root.bench.cut_power_and_restart().await;
            }
            holder.on(file, Unlock::new(held, 5, 5)).await.unwrap();
            if restart {
                waiter.overhear().await;
                root.bench.cut_power_and_restart().await;
            }
            let owner = StateOwner { client: waiter.id, ..StateOwner::named("waiter") };
            assert_eq!(waiter.callback().await, CallbackOperation::NotifyLock(CbNotifyLock { file, owner }));
        }
        assert!(clients(&root).await.iter().all(|client| client.locks == 0));
    });
}
