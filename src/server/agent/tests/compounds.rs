//! What a connection does for NFSv4.

use super::*;
use crate::nfs::v4::{self, client as four};

fn compound(wire: &Wire, operations: &[four::Op]) -> Bytes {
    let call = four::Client::new(Auth::None, 1, 1).call(operations);
    wire.send_raw(&call.framed());
    call.record
}

fn four_read(count: usize) -> four::Op {
    four::Read { stateid: four::StateId::ANONYMOUS, offset: 0, count: count as u32 }.into()
}

fn four_write(count: usize) -> four::Op {
    four::Write::stable(four::StateId::ANONYMOUS, 0, vec![0; count]).into()
}

#[test]
fn a_compound_is_priced_by_all_that_it_may_read() {
    for operations in [vec![four_read(MIB / 2), four_read(MIB / 2)], vec![four_write(5000), four_read(MIB)]] {
        simulate(async move |rig| {
            rig.hold(true);
            let wire = rig.connect(1, MIB);
            (0..10).for_each(|_| drop(compound(&wire, &operations)));
            rig.clock.sleep(10 * SECOND).await;
            assert_eq!(rig.calls().len(), 2);
            rig.hold(false);
            rig.clock.sleep(SECOND).await;
            assert_eq!(wire.answered().len(), 10);
        });
    }
}

#[test]
fn a_compound_is_a_change_if_any_of_its_operations_is() {
    simulate(async |rig| {
        rig.agent.boxes.holding_changes.set(true);
        let wire = rig.connect(1, MIB);
        compound(&wire, &[four_read(1), four::Close { seqid: 0, stateid: four::StateId::CURRENT }.into()]);
        compound(&wire, &[four_read(1), four::GetFh {}.into()]);
        rig.clock.sleep(SECOND).await;
        assert_eq!((rig.calls().len(), wire.answered().len()), (2, 1));
    });
}

#[test]
fn a_member_passes_on_that_its_own_rule_allows_no_change() {
    simulate(async |rig| {
        let sent = [1, READER].map(|client| compound(&rig.connect(client, MIB), &[four_write(1)]));
        rig.clock.sleep(SECOND).await;
        let mut calls = rig.calls();
        calls.sort_by_key(|call| call.caller);
        assert_eq!([&calls[0].record, &calls[1].record], [&sent[0], &v4::made_read_only(&sent[1])]);
    });
}

#[test]
fn a_callback_finds_its_connection_and_the_box_hears_the_answer_and_the_end() {
    simulate(async |rig| {
        let (wire, other, client) = (rig.connect(1, MIB), rig.connect(2, MIB), ([127, 0, 0, 1], 700).into());
        compound(&wire, &[]);
        rig.clock.sleep(SECOND).await;
        rig.calls();
        let callback = Bytes::from_static(&[0, 0, 0, 9]);
        assert!(!rig.agent.call_back(1, client, &callback) && rig.agent.call_back(0, client, &callback));
        // The second answers nothing.
        let answer = crate::rpc::reply(9, &());
        for expected in [&answer[..], &[]] {
            wire.send_raw(&[&record_mark(answer.len())[..], &answer].concat());
            rig.clock.sleep(SECOND).await;
            let [call] = &rig.calls()[..] else { panic!("one record reaches the box") };
            assert_eq!((call.caller, &call.record[..], wire.was_reset.get()), (client, expected, expected.is_empty()));
        }
        assert_eq!((wire.answered(), other.answered()), (vec![1, 9], vec![]));
        assert!(!rig.agent.call_back(0, client, &callback));
    });
}
