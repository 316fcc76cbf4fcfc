//! NFSv3 and NFSv4 clients on one file.

use std::cell::RefCell;

use echo::nfs::nlm::messages::{self as nlm, Region, Reservation, Share};
use echo::nfs::v4::client::*;
use echo::replica::Service;
use futures_lite::future::zip;
use serde_json::json;

use crate::group::simulate;
use crate::machine::Machine;

/// The machine, with an NFSv4 session.
struct Peer {
    machine: Machine,
    session: RefCell<Session>,
}

async fn send(machine: &Machine, call: Call) -> Results {
    call.reply(&machine.group.call(machine.address, &call.record).await).unwrap()
}

impl Peer {
    async fn join(machine: Machine, back_channel: bool) -> Peer {
        let mut client = Client::new(Auth::sys(0, 0, &[]), 1, 2);
        let exchanged = send(&machine, client.call(&[ExchangeId::new("peer", 1).into()])).await.get::<ExchangeId>();
        let create = client.call(&[CreateSession::new(&exchanged.unwrap(), 1, back_channel).into()]);
        let created = send(&machine, create).await.get::<CreateSession>().unwrap();
        let peer = Peer { machine, session: Session::new(client, &created).into() };
        peer.run(ReclaimComplete { one_file_system: false }).await.status.unwrap();
        peer
    }

    async fn run(&self, operation: impl Into<Op>) -> Results {
        let call = self.session.borrow_mut().call(0, &[PutFh { file: self.machine.file }.into(), operation.into()]);
        send(&self.machine, call).await
    }

    async fn open(&self, access: u32, deny: u32) -> Result<Opened, Status> {
        self.run(Open { deny, ..Open::current("opener", access) }).await.get::<Open>()
    }
}

async fn reserve(machine: &Machine, access: u32, deny: u32) -> nlm::Status {
    let Region { caller_name, file, owner, .. } = machine.region(0, 0);
    let reservation = Reservation { caller_name, file, owner, deny, access };
    machine.call(&Share { cookie: "s".into(), reservation, reclaim: false }).await.status
}

#[test]
fn the_two_protocols_share_one_table_and_one_listing() {
    simulate(1, async |group| {
        let [old, new] = Machine::many(group, [1, 2]).await;
        let peer = Peer::join(new, false).await;
        assert_eq!([old.lock(0, 10, true).await, reserve(&old, 1, 1).await], [nlm::Status::Granted; 2]);
        assert_eq!(peer.open(share::BOTH, share::NONE).await.unwrap_err(), Status::ShareDenied);
        let open = peer.open(share::WRITE, share::NONE).await.unwrap().stateid;
        assert_eq!(reserve(&old, 1, 2).await, nlm::Status::Denied);

        let denied = peer.run(Lock::new(open, "locker", LockType::Write, 5, 10)).await.denied.unwrap();
        assert_eq!((denied.offset, denied.length), (0, 10));
        peer.run(Lock::new(open, "locker", LockType::Write, 10, 10)).await.status.unwrap();
        assert_eq!(old.ask(15, 1, false).await, nlm::Status::Blocked);
        group.fail_over().await;

        let clients = group.clients().await;
        let facts = |index: usize| {
            ["protocol", "address", "locks", "shares", "waiting", "opens"].map(|field| &clients[index][field])
        };
        assert_eq!(
            json!([facts(0), facts(1)]),
            json!([["nfs4", "10.0.1.2", 1, 0, 0, 1], ["nlm", "10.0.1.1", 1, 1, 1, 0]])
        );
        assert!(group.expel(clients[0]["client"].as_str().unwrap()).await);
        old.await_grant().await;
        assert_eq!(group.clients().await.len(), 1);
    });
}

#[test]
fn a_silent_client_s_lock_and_share_give_way_to_the_other_protocol() {
    for wants_share in [false, true] {
        simulate(4, async move |group| {
            let [old, new] = Machine::many(group, [1, 2]).await;
            let peer = Peer::join(new, false).await;
            let open = peer.open(share::BOTH, share::WRITE).await.unwrap().stateid;
            peer.run(Lock::new(open, "locker", LockType::Write, 0, 10)).await.status.unwrap();
            group.pause(100_000).await;
            assert_eq!(group.clients().await.len(), 1);
            let status = if wants_share { reserve(&old, 2, 0).await } else { old.lock(0, 1, true).await };
            assert_eq!(status, nlm::Status::Granted);
        });
    }
}

#[test]
fn a_waiter_that_never_asks_again_gets_the_lock_of_a_client_that_falls_silent() {
    simulate(5, async |group| {
        let [old, new] = Machine::many(group, [1, 2]).await;
        let peer = Peer::join(new, false).await;
        let open = peer.open(share::BOTH, share::NONE).await.unwrap().stateid;
        peer.run(Lock::new(open, "locker", LockType::Write, 0, 10)).await.status.unwrap();
        assert_eq!(old.ask(0, 1, true).await, nlm::Status::Blocked);
        group.pause(5_000).await;
        peer.run(GetFh {}).await.status.unwrap();
        group.pause(85_000).await;
        assert_eq!(group.clients().await.len(), 2);
        group.pause(10_000).await;
        let clients = group.clients().await;
        assert_eq!(json!([clients.len(), clients[0]["protocol"], clients[0]["locks"]]), json!([1, "nlm", 1]));
    });
}

#[test]
fn a_delegation_is_recalled_before_a_lock_is_granted() {
    simulate(2, async |group| {
        let [old, new] = Machine::many(group, [1, 2]).await;
        let peer = Peer::join(new, true).await;
        let opened = peer.open(share::BOTH, share::NONE).await.unwrap();
        let stateid = opened.delegation.stateid().expect("a delegation");
        assert_eq!(old.lock(0, 0, false).await, nlm::Status::GracePeriod);

        // The lock that the holder had taken on its own comes to light as it returns the delegation.
        let give_back = async {
            assert_eq!(group.manager().next_callback().await.0, peer.machine.address);
            peer.run(Lock::new(opened.stateid, "locker", LockType::Write, 0, 1)).await.status.unwrap();
            peer.run(DelegReturn { stateid }).await.status.unwrap();
        };
        assert_eq!(zip(old.lock(0, 0, false), give_back).await.0, nlm::Status::Denied);
        assert_eq!(old.lock(1, 0, false).await, nlm::Status::Granted);
    });
}

#[test]
fn a_file_that_another_client_has_locked_is_not_delegated() {
    simulate(3, async |group| {
        let [old, new] = Machine::many(group, [1, 2]).await;
        assert_eq!(old.lock(0, 1, true).await, nlm::Status::Granted);
        assert_eq!(
            Peer::join(new, true).await.open(share::READ, share::NONE).await.unwrap().delegation.stateid(),
            None
        );
    });
}
