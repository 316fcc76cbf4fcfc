//! Seeded mutations of every call, through the front door and into the box.

use bytes::Bytes;
use echo::nfs::client::{Rejection, ReplyError, xid_of};
use echo::nfs::nlm::messages::*;
use echo::nfs::{self, Front, Route};
use echo::rpc::decode_reply;

use crate::group::{allow, simulate};
use crate::machine::Machine;

fn samples(machine: &Machine) -> Vec<Bytes> {
    let (cookie, region) = (Bytes::from("cookie"), machine.region(3, 5));
    let Region { caller_name, file, owner, .. } = region.clone();
    let reservation = Reservation { caller_name: caller_name.clone(), file, owner, deny: 1, access: 1 };
    let lock = Lock { block: true, ..machine.locking(3, 5, true) };
    vec![
        machine.encode(&Test { cookie: cookie.clone(), exclusive: true, region: region.clone() }).record,
        machine.encode(&lock).record,
        machine.encode(&UnmonitoredLock { lock }).record,
        machine.encode(&Cancel { cookie: cookie.clone(), block: true, exclusive: true, region: region.clone() }).record,
        machine.encode(&Unlock { cookie: cookie.clone(), region }).record,
        machine.encode(&Share { cookie: cookie.clone(), reservation: reservation.clone(), reclaim: false }).record,
        machine.encode(&Unshare { cookie: cookie.clone(), reservation, reclaim: false }).record,
        machine.encode(&GrantedResult { answer: Answer { cookie: vec![1; 16].into(), status: Status::Denied } }).record,
        machine.encode(&FreeAll { name: caller_name.clone(), state: 0 }).record,
        machine.encode(&Notify { name: caller_name, state: 9 }).record,
    ]
}

#[test]
fn every_mutated_call_is_answered() {
    simulate(1, async |group| {
        let ([machine], front) = (Machine::many(group, [1]).await, Front::new(vec!["echo".into()], allow(), 2049));
        let (mut random, mut reached) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..4000 {
            let mut record = random.choice(samples(&machine)).unwrap().to_vec();
            for _ in 0..random.usize(..3) {
                // The words before the procedure's number would make it another program's call.
                let word = 4 * random.usize(5..record.len() / 4);
                let values = [0, 1, random.u32(..25), 1024, 1025, u32::MAX, random.u32(..)];
                record[word..word + 4].copy_from_slice(&random.choice(values).unwrap().to_be_bytes());
            }
            record.truncate(random.usize(24..8 * record.len()));
            let record = Bytes::from(record);
            let reply = match front.route(machine.address, &record) {
                Route::Reply(reply) => reply.to_vec().into(),
                Route::Close => panic!("no answer to {record:?}"),
                _ => {
                    assert_eq!(xid_of(&nfs::no_such_box(&record).to_vec()), xid_of(&record));
                    reached += 1;
                    group.call(machine.address, &record).await
                }
            };
            assert_eq!(xid_of(&reply), xid_of(&record));
        }
        assert!(reached > 1500, "only {reached} calls reached the box");
    });
}

#[test]
fn the_front_door_turns_away_strangers_and_other_versions() {
    simulate(2, async |group| {
        let ([machine], front) = (Machine::many(group, [1]).await, Front::new(vec!["echo".into()], allow(), 2049));
        let rejection = |caller: &str, record: &Bytes| match front.route(caller.parse().unwrap(), record) {
            Route::Reply(reply) => decode_reply::<()>(xid_of(record).unwrap(), &reply.to_vec().into()),
            route => panic!("{route:?}"),
        };
        for record in samples(&machine) {
            for caller in ["10.9.9.9:700", "10.0.1.1:7000"] {
                assert_eq!(rejection(caller, &record), Err(ReplyError::Rejected(Rejection::TOO_WEAK)));
            }
            assert!(front.route_datagram("10.9.9.9:700".parse().unwrap(), &record).is_none());
            let older = [&record[..19], &[3], &record[20..]].concat().into();
            let mismatch = rejection("10.0.1.1:700", &older);
            assert!(matches!(mismatch, Err(ReplyError::Rejected(Rejection::ProgramMismatch { .. }))));
        }
        let stale = machine.encode(&machine.locking(0, 0, true));
        assert_eq!(stale.reply(&nfs::no_such_box(&stale.record).to_vec().into()).unwrap().status, Status::Stale);
        let mount = machine.encode(&nfs::client::Mnt { path: "/echo".into() });
        assert!(front.route_datagram(machine.address, &mount.record).is_none());
    });
}
