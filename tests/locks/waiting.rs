//! Blocked locks: each cell of the table in `src/nfs/nlm/grants.rs`.

use echo::nfs::nlm::messages::Status;

use crate::group::{SOURCES, simulate};
use crate::machine::{Machine, Manner};

#[test]
fn waiters_are_granted_in_order_by_whichever_member_is_primary() {
    simulate(1, async |group| {
        let [holder, writer, reader, other_reader] = Machine::many(group, [1, 4, 3, 2]).await;
        reader.manager.mounted.set(SOURCES[1]);
        assert_eq!(holder.lock(0, 0, true).await, Status::Granted);
        for (machine, exclusive) in [(&writer, true), (&reader, false), (&other_reader, false), (&writer, true)] {
            assert_eq!(machine.ask(0, 0, exclusive).await, Status::Blocked);
        }
        group.restart().await;
        holder.unlock(0, 0).await;
        assert_eq!(holder.lock(0, 0, true).await, Status::Denied);
        writer.await_grant().await;
        group.fail_over().await;
        assert_eq!(
            group.table().await,
            ["2 waiting shared 0 null", "3 waiting shared 0 null", "4 held exclusive 0 null"]
        );
        writer.unlock(0, 0).await;
        for reader in [reader, other_reader] {
            reader.await_grant().await;
            reader.unlock(0, 0).await;
        }
        assert_eq!(group.table().await, [""; 0]);
    });
}

#[test]
fn a_waiter_that_gave_up_is_never_granted_and_keeps_what_it_had() {
    for way in ["cancels", "forgets", "vanishes", "cancels too late"] {
        simulate(2, async move |group| {
            let [holder, quitter, next] = Machine::many(group, [1, 2, 3]).await;
            assert_eq!([holder.lock(0, 0, false).await, quitter.lock(5, 10, false).await], [Status::Granted; 2]);
            assert_eq!([quitter.ask(0, 0, true).await, next.ask(50, 1, true).await], [Status::Blocked; 2]);
            match way {
                "cancels" => assert_eq!(quitter.cancel(0, 0, true).await, Status::Granted),
                "forgets" => quitter.stop_waiting(),
                "vanishes" => quitter.manager.manner.set(Manner::Unreachable),
                _ => {}
            }
            holder.unlock(0, 0).await;
            if way == "cancels too late" {
                quitter.await_grant().await;
                group.fail_over().await;
                assert_eq!(quitter.cancel(0, 0, true).await, Status::Granted);
            }
            next.await_grant().await;
            next.unlock(0, 0).await;
            group.pause(if way == "vanishes" { 120_000 } else { 100 }).await;
            assert_eq!(
                (group.table().await, quitter.is_granted()),
                (vec!["2 held shared 5 14".into()], false),
                "{way}"
            );
        });
    }
}

#[test]
fn a_client_that_was_out_of_reach_is_called_again() {
    simulate(3, async |group| {
        let [holder, waiter] = Machine::many(group, [1, 2]).await;
        assert_eq!([holder.lock(0, 0, true).await, waiter.ask(0, 0, true).await], [Status::Granted, Status::Blocked]);
        waiter.manager.manner.set(Manner::Unreachable);
        holder.unlock(0, 0).await;
        group.pause(5000).await;
        assert_eq!(group.table().await, ["2 waiting exclusive 0 null"]);
        waiter.manager.manner.set(Manner::Answers);
        waiter.await_grant().await;
    });
}

#[test]
fn a_grant_whose_answer_was_lost_stands_although_the_client_refuses_it_the_second_time() {
    for fails_over in [false, true] {
        simulate(4, async move |group| {
            let [holder, waiter] = Machine::many(group, [1, 2]).await;
            assert_eq!(
                [holder.lock(0, 0, true).await, waiter.ask(0, 0, true).await],
                [Status::Granted, Status::Blocked]
            );
            waiter.manager.manner.set(Manner::Mute);
            holder.unlock(0, 0).await;
            waiter.await_grant().await;
            waiter.manager.manner.set(Manner::Answers);
            if fails_over {
                group.fail_over().await;
            }
            group.wait_until("a second call from each address", || waiter.manager.calls.get() == 3).await;
            group.pause(20_000).await;
            assert_eq!((holder.lock(0, 0, true).await, waiter.manager.calls.get()), (Status::Denied, 3));
        });
    }
}

#[test]
fn a_cancel_is_denied_only_if_the_lock_was_granted_at_once() {
    simulate(5, async |group| {
        let [one] = Machine::many(group, [1]).await;
        assert_eq!([one.ask(0, 0, false).await, one.cancel(0, 0, true).await], [Status::Granted; 2]);
        assert_eq!(one.cancel(0, 0, false).await, Status::Denied);
    });
}

#[test]
fn taking_back_one_grant_leaves_the_owners_other_locks_whole() {
    // Two threads wait for ranges that overlap, and the first has gone.
    simulate(6, async |group| {
        let [holder, owner] = Machine::many(group, [1, 2]).await;
        assert_eq!(holder.lock(0, 0, true).await, Status::Granted);
        assert_eq!([owner.ask(0, 10, true).await, owner.ask(5, 10, true).await], [Status::Blocked; 2]);
        holder.unlock(0, 0).await;
        owner.await_grant().await;
        group.pause(100).await;
        assert_eq!(group.table().await, ["2 held exclusive 5 14"]);
    });
    // The grant would weaken a lock that the owner still relies on.
    simulate(7, async |group| {
        let [holder, owner] = Machine::many(group, [1, 2]).await;
        assert_eq!([holder.lock(10, 10, true).await, owner.lock(0, 10, true).await], [Status::Granted; 2]);
        assert_eq!(owner.ask(0, 20, false).await, Status::Blocked);
        owner.manager.manner.set(Manner::Unreachable);
        holder.unlock(0, 0).await;
        assert_eq!([holder.lock(0, 10, false).await, owner.ask(0, 20, false).await], [Status::Denied, Status::Granted]);
    });
    // Another thread changes part of the range before the waiter gives up.
    simulate(8, async |group| {
        let [holder, owner] = Machine::many(group, [1, 2]).await;
        assert_eq!([holder.lock(0, 0, true).await, owner.ask(0, 100, true).await], [Status::Granted, Status::Blocked]);
        owner.manager.manner.set(Manner::Unreachable);
        holder.unlock(0, 0).await;
        owner.unlock(50, 1).await;
        assert_eq!([owner.lock(60, 1, false).await, owner.cancel(0, 100, true).await], [Status::Granted; 2]);
        assert_eq!(group.table().await, ["2 held shared 60 60"]);
    });
}

#[test]
fn a_client_that_never_answers_holds_up_nobody_else() {
    simulate(9, async |group| {
        let [holder, mute, other] = Machine::many(group, [1, 2, 3]).await;
        assert_eq!(holder.lock(0, 0, true).await, Status::Granted);
        for offset in 0..80 {
            assert_eq!(mute.ask(offset, 1, true).await, Status::Blocked);
        }
        assert_eq!(other.ask(100, 1, true).await, Status::Blocked);
        mute.manager.manner.set(Manner::Mute);
        holder.unlock(0, 0).await;
        group.pause(1000).await;
        assert!(other.is_granted());
    });
}
