//! Clients that fall silent.

use echo::nfs::v4::LEASE_SECONDS;
use echo::nfs::{Options, client as v3};

use super::delegations::delegated;
use super::*;
use crate::bench::run_with_options;

/// A file on which the client has an open that denies writing, and a lock.
async fn held(peer: &Peer, name: &str) -> (Handle, StateId) {
    let file = peer.user.create(peer.user.place(name), 0o666).await;
    let open = peer.on(file, Open { deny: share::WRITE, ..Open::current("o", share::BOTH) }).await.unwrap().stateid;
    (file, peer.on(file, Lock::new(open, "holder", LockType::Write, 0, 10)).await.unwrap())
}

#[test]
fn what_nobody_wants_is_kept_for_a_day() {
    run_with_options(Options::default(), async |root| {
        let (away, other) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
        let (file, lock) = held(&away, "file").await;
        root.bench.sleep(86_400 - 10).await;
        // Neither reading nor a lock on other bytes is a wish for what it holds.
        let open = other.open(file, share::READ).await.stateid;
        other.on(file, Lock::new(open, "other", LockType::Read, 10, 1)).await.unwrap();
        root.bench.sleep(5).await;
        away.on(file, Write::stable(lock, 0, "back")).await.unwrap();
        root.bench.sleep(86_400 + 5).await;
        assert_eq!((away.notices().await, clients(&root).await), (Err(Status::BadSession), Vec::new()));
    });
}

#[test]
fn whatever_meets_the_state_of_a_client_that_has_timed_out_succeeds_at_the_first_try() {
    let options = Options { client_timeout: Duration::from_secs(20), ..Options::default() };
    run_with_options(options, async |root| {
        let rival = Peer::join(&root, 0).await;
        for case in 1..=4 {
            let away = Peer::join(&root, case).await;
            let (file, _) = held(&away, &format!("file {case}")).await;
            let open = rival.open(file, share::READ).await.stateid;
            let owner = StateOwner::named("rival");
            let operation: Op = match case {
                1 => Lock::new(open, "rival", LockType::Read, 0, 1).into(),
                2 => LockTest { lock_type: LockType::Read, offset: 0, length: 1, owner }.into(),
                3 => Open::current("writer", share::WRITE).into(),
                _ => Write::stable(StateId::ANONYMOUS, 0, "x").into(),
            };
            let attempt = async || rival.run(ops![PutFh { file }, operation.clone()]).await.status;
            root.bench.sleep(15).await;
            assert!(matches!(attempt().await, Err(Status::Denied | Status::ShareDenied | Status::Locked)));
            // Being heard again undoes that wish.
            away.notices().await.unwrap();
            root.bench.sleep(1000).await;
            assert_eq!(clients(&root).await.len(), 2);
            assert_eq!((attempt().await, away.notices().await), (Ok(()), Err(Status::BadSession)), "{case}");
        }
    });
}

#[test]
fn a_waiter_that_never_asks_again_is_told_when_the_holder_has_timed_out() {
    run_with_options(Options::default(), async |root| {
        let (away, waiter) = (Peer::join(&root, 1).await, Peer::with_back_channel(&root, 2).await);
        let (file, _) = held(&away, "file").await;
        let open = waiter.open(file, share::READ).await.stateid;
        assert_eq!(waiter.on(file, Lock::new(open, "waiter", LockType::ReadWait, 0, 1)).await, Err(Status::Denied));
        root.bench.sleep(5).await;
        away.notices().await.unwrap();
        let began = root.bench.rig.fate.now();
        assert!(matches!(waiter.callback().await, CallbackOperation::NotifyLock(_)));
        assert!((TIMEOUT_SECONDS..TIMEOUT_SECONDS + 3).contains(&(root.bench.rig.fate.now() - began).as_secs()));
    });
}

#[test]
fn a_silent_client_s_removed_file_gives_way_in_a_full_box() {
    crate::bench::run_with(1, crate::bench::SMALL, Default::default(), async |root| {
        let (away, file) = (Peer::join(&root, 1).await, root.fill("filler").await);
        away.open(file, share::READ).await;
        root.ok(v3::Remove { place: root.place("filler") }).await;
        root.bench.sleep(TIMEOUT_SECONDS - 5).await;
        assert_eq!(root.stat(file).await.links, 0);
        root.bench.sleep(10).await;
        assert_eq!(root.error(v3::GetAttr { file }).await, v3::Status::Stale);
    });
}

#[test]
fn a_call_that_finds_no_space_gets_that_of_a_silent_client_s_removed_file() {
    for version in [3, 4] {
        crate::bench::run_with(1, crate::bench::SMALL, Default::default(), async move |root| {
            let (away, writer) = (Peer::join(&root, 1).await, Peer::join(&root, 2).await);
            let (spare, file) = (away.create("spare", 0o666).await.0, root.create(root.place("file"), 0o666).await);
            root.ok(v3::Write::stable(spare, 0, vec![1; 768 << 10])).await;
            let filler = root.fill("filler").await;
            away.open(filler, share::READ).await;
            away.notices().await.unwrap();
            // This leaves too little for the write, but so much that the box is not nearly full.
            root.ok(crate::bench::set(spare, |new| new.size = Some(0))).await;
            root.ok(v3::Remove { place: root.place("filler") }).await;
            let write = async || match version {
                3 => root
                    .attempt(v3::Write::stable(file, 0, vec![2; 1 << 20]))
                    .await
                    .map(|it| it.count)
                    .map_err(|status| format!("{status:?}")),
                _ => writer
                    .on(file, Write::stable(StateId::ANONYMOUS, 0, vec![2; 1 << 20]))
                    .await
                    .map(|it| it.count)
                    .map_err(|status| format!("{status:?}")),
            };
            root.bench.sleep(TIMEOUT_SECONDS - 5).await;
            writer.notices().await.unwrap();
            assert_eq!(write().await, Err("NoSpc".into()));
            root.bench.sleep(10).await;
            assert_eq!(clients(&root).await.len(), 2);
            assert_eq!((write().await, away.notices().await), (Ok(1 << 20), Err(Status::BadSession)));
        });
    }
}

#[test]
fn a_dead_holder_loses_all_its_delegations_within_two_leases_and_keeps_its_locks() {
    run_with_options(Options::default(), async |root| {
        let (dead, rival) = (Peer::with_back_channel(&root, 1).await, Peer::join(&root, 2).await);
        let (locked, lock) = held(&dead, "locked").await;
        let mut files = Vec::new();
        for number in 0..70 {
            files.push(delegated(&dead, &format!("file {number}"), share::READ).await);
        }
        let began = root.bench.rig.fate.now();
        for (file, _) in &files[1..] {
            while rival.on(*file, Open::current("o", share::WRITE)).await == Err(Status::Delay) {}
        }
        assert!((LEASE_SECONDS..2 * LEASE_SECONDS).contains(&(root.bench.rig.fate.now() - began).as_secs()));
        assert_eq!(dead.read(files[0].0, files[0].1).await, Err(Status::DelegRevoked));
        assert!(dead.read(locked, lock).await.is_ok());
    });
}
