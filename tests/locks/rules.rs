//! Calls that are answered at once.

use echo::nfs::client::{Auth, Place, Procedure, Remove};
use echo::nfs::nlm::messages::*;
use echo::rpc::xdr::Decoder;

use crate::group::{READER, simulate};
use crate::machine::Machine;

#[test]
fn locks_outlive_a_failover_and_a_restart_with_no_grace_period() {
    simulate(1, async |group| {
        let [one, two] = Machine::many(group, [1, 2]).await;
        assert_eq!([one.lock(0, 100, true).await, one.lock(200, 0, false).await], [Status::Granted; 2]);
        one.unlock(10, 10).await;
        for restart in [false, true] {
            if restart {
                group.restart().await
            } else {
                group.fail_over().await
            }
            assert_eq!([two.lock(99, 1, false).await, two.lock(1 << 60, 1, true).await], [Status::Denied; 2]);
            assert_eq!([two.lock(10, 10, true).await, two.lock(300, 1, false).await], [Status::Granted; 2]);
            let test = |offset| Test { cookie: "t".into(), exclusive: false, region: two.region(offset, 5) };
            let holder = Holder { exclusive: true, process: 1, owner: "1@host1".into(), offset: 20, length: 80 };
            assert_eq!(
                two.call(&test(18)).await,
                TestAnswer { cookie: "t".into(), status: Status::Denied, holder: Some(holder) }
            );
            assert_eq!(two.call(&test(150)).await.status, Status::Granted);
            two.unlock(0, 0).await;
        }
        assert_eq!(group.table().await, ["1 held exclusive 0 9", "1 held exclusive 20 99", "1 held shared 200 null"]);
        assert_eq!(group.locks().await[0]["path"], "/file");
    });
}

#[test]
fn a_call_that_is_sent_again_gets_its_first_answer_and_does_nothing() {
    simulate(2, async |group| {
        let [one, two] = Machine::many(group, [1, 2]).await;
        let (granted, denied) = (one.encode(&one.locking(0, 0, true)), two.encode(&two.locking(0, 0, true)));
        let unlock = one.encode(&Unlock { cookie: "u".into(), region: one.region(0, 0) });
        let first = [one.send(&granted).await, two.send(&denied).await, one.send(&unlock).await];
        assert_eq!(first.each_ref().map(|answer| answer.status), [Status::Granted, Status::Denied, Status::Granted]);
        group.fail_over().await;
        assert_eq!([one.send(&granted).await, two.send(&denied).await], first[..2]);
        assert_eq!(one.lock(5, 1, true).await, Status::Granted);
        assert_eq!(one.send(&unlock).await, first[2]);
        assert_eq!(group.table().await, ["1 held exclusive 5 5"]);
    });
}

#[test]
fn each_refusal_has_its_status() {
    simulate(3, async |group| {
        let [mut one, mut reader] = Machine::many(group, [1, READER]).await;
        assert_eq!(
            [reader.lock(0, 1, true).await, reader.lock(0, 1, false).await],
            [Status::ReadOnly, Status::Granted]
        );
        assert_eq!(
            [one.lock(u64::MAX, 2, true).await, one.lock(u64::MAX, 1, true).await],
            [Status::TooBig, Status::Granted]
        );
        let long = Region { owner: vec![1; OBJECT_BYTES_MAX].into(), ..one.region(9, 1) };
        assert_eq!(one.call(&Lock { region: long, ..one.locking(9, 1, true) }).await.status, Status::NoLocks);

        // A removed file's locks can still be released.
        one.call(&Remove { place: Place::new(one.root().await, "file") }).await.unwrap();
        assert_eq!(one.lock(5, 1, true).await, Status::Stale);
        one.unlock(0, 0).await;
        reader.unlock(0, 0).await;
        assert_eq!(group.table().await, [""; 0]);

        one.file = one.create("private", 0o600).await;
        (reader.file, reader.client.get_mut().auth) = (one.file, Auth::sys(7, 7, &[]));
        assert_eq!(reader.lock(0, 1, false).await, Status::Failed);
        let mut taken = 0;
        while one.lock(2 * taken, 1, true).await == Status::Granted {
            taken += 1;
        }
        assert_eq!((one.lock(2 * taken, 1, true).await, group.locks().await.len() as u64), (Status::NoLocks, taken));
        assert!(taken > 300, "a listing of {taken} locks fits one page");
        one.name = "alias".into();
        assert_eq!(one.lock(2 * taken, 1, true).await, Status::NoLocks);
    });
}

#[test]
fn only_a_rebooted_clients_own_locks_are_freed() {
    simulate(4, async |group| {
        let [one, mut namesake, mut neighbour] = Machine::many(group, [1, 2, 3]).await;
        (namesake.name, neighbour.address) = (one.name.clone(), one.address);
        for (offset, machine) in (1..).zip([&one, &namesake, &neighbour]) {
            assert_eq!(machine.lock(offset, 1, true).await, Status::Granted);
        }
        let all = group.table().await;
        let notice = |state| Notify { name: "HOST1.example.org".into(), state };
        one.call(&notice(3)).await;
        assert_eq!(group.table().await, all);
        group.fail_over().await;
        one.call(&notice(5)).await;
        assert_eq!(group.table().await, all[1..]);

        // Its first lock after booting does what a lost notice would have done, and a late notice does nothing.
        namesake.state.set(5);
        assert_eq!(namesake.lock(7, 1, true).await, Status::Granted);
        namesake.call(&notice(5)).await;
        namesake.state.set(3);
        assert_eq!(namesake.lock(8, 1, true).await, Status::Granted);
        assert_eq!(group.table().await, ["2 held exclusive 7 8", "3 held exclusive 3 3"]);

        let client = group.locks().await[0]["client"].as_str().unwrap().to_string();
        assert_eq!([group.expel(&client).await, group.expel(&client).await], [true, false]);
        assert_eq!(group.table().await.len(), 1);
    });
}

#[test]
fn shares_exclude_each_other_until_they_are_freed() {
    simulate(5, async |group| {
        let [one, two] = Machine::many(group, [1, 2]).await;
        let reservation = |machine: &Machine, access, deny| {
            let Region { caller_name, file, owner, .. } = machine.region(0, 0);
            Reservation { caller_name, file, owner, deny, access }
        };
        let share = async |machine: &Machine, access, deny| {
            let reservation = reservation(machine, access, deny);
            machine.call(&Share { cookie: "s".into(), reservation, reclaim: false }).await.status
        };
        assert_eq!(share(&one, 1, 2).await, Status::Granted);
        assert_eq!(one.call(&UnmonitoredLock { lock: one.locking(0, 0, true) }).await.status, Status::Granted);
        group.fail_over().await;
        for (access, deny, status) in
            [(2, 0, Status::Denied), (1, 1, Status::Denied), (1, 4, Status::Failed), (1, 2, Status::Granted)]
        {
            assert_eq!(share(&two, access, deny).await, status);
        }
        let blocking = UnmonitoredLock { lock: Lock { block: true, ..two.locking(0, 0, true) } };
        assert_eq!(two.call(&blocking).await.status, Status::Denied);
        one.call(&FreeAll { name: "host1".into(), state: 0 }).await;
        assert_eq!(share(&two, 3, 3).await, Status::Granted);
        assert_eq!(group.table().await, ["0 share read-write, deny read-write 0 null"]);
        two.call(&Unshare { cookie: "s".into(), reservation: reservation(&two, 3, 3), reclaim: false }).await;
        assert_eq!(group.table().await, [""; 0]);
    });
}

#[test]
fn messages_are_answered_by_calls() {
    simulate(6, async |group| {
        let [one, two] = Machine::many(group, [1, 2]).await;
        let next = async || {
            group.wait_until("a message", || !two.manager.messages.borrow().is_empty()).await;
            two.manager.messages.borrow_mut().pop_front().unwrap()
        };
        let expect = async |number, status| {
            let (procedure, results) = next().await;
            assert_eq!(
                (procedure, Decoder::new(&results).get::<Answer>().unwrap().status),
                (number + RESULT_OFFSET, status)
            );
        };
        let (cookie, region) = (bytes::Bytes::from("m"), two.region(0, 0));
        let blocking = Lock { block: true, ..two.locking(0, 0, true) };
        assert_eq!(one.lock(0, 0, true).await, Status::Granted);
        two.post(
            Test::NUMBER + MESSAGE_OFFSET,
            &Test { cookie: cookie.clone(), exclusive: true, region: region.clone() },
        )
        .await;
        expect(Test::NUMBER, Status::Denied).await;
        two.post(Lock::NUMBER + MESSAGE_OFFSET, &blocking).await;
        expect(Lock::NUMBER, Status::Blocked).await;
        let cancel = Cancel { cookie: cookie.clone(), block: true, exclusive: true, region: region.clone() };
        two.post(Cancel::NUMBER + MESSAGE_OFFSET, &cancel).await;
        expect(Cancel::NUMBER, Status::Granted).await;
        two.post(Lock::NUMBER + MESSAGE_OFFSET, &blocking).await;
        expect(Lock::NUMBER, Status::Blocked).await;

        one.unlock(0, 0).await;
        let (procedure, arguments) = next().await;
        let granted: Granted = Decoder::new(&arguments).get().unwrap();
        assert_eq!((procedure, &granted.region), (Granted::NUMBER + MESSAGE_OFFSET, &region));
        two.call(&GrantedResult { answer: Answer { cookie: granted.cookie, status: Status::Granted } }).await;
        group.pause(20_000).await;
        assert_eq!(
            (group.table().await, two.manager.messages.borrow().len()),
            (vec!["2 held exclusive 0 null".into()], 0)
        );
        two.post(Unlock::NUMBER + MESSAGE_OFFSET, &Unlock { cookie, region }).await;
        expect(Unlock::NUMBER, Status::Granted).await;
        assert_eq!(group.table().await, [""; 0]);
    });
}
