//! Connections in simulated time, against boxes that answer a READ with zeros once they are let to.

mod compounds;

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use super::*;
use crate::io::sim::{Process, World};
use crate::nfs::client::{Auth, GetAttr, Handle, Procedure, Read, Status, Write, xid_of};
use crate::nfs::{Allow, Target};
use crate::rpc::{RecordReader, decode_reply, record_mark};

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);
/// The ids of the box on this core, and of one on another.
const NEAR: u64 = 10;
const FAR: u64 = 11;
/// The client that may only read.
const READER: u8 = 99;

#[derive(Default)]
struct FakeBoxes {
    ids_unknown: Cell<bool>,
    holding: Cell<bool>,
    holding_changes: Cell<bool>,
    released: Signal,
    calls: RefCell<Vec<Call>>,
}

impl Boxes for FakeBoxes {
    fn id(&self, index: usize) -> Option<u64> {
        (!self.ids_unknown.get()).then_some([NEAR, FAR][index])
    }

    fn other_core(&self, index: usize) -> Option<usize> {
        (index == 1).then_some(7)
    }

    async fn call(&self, _: usize, call: Call) -> Result<Payload, Reset> {
        self.calls.borrow_mut().push(call.clone());
        let is_change = load::Price::of(&call.record).is_change();
        self.released.wait_until(|| !(self.holding.get() || is_change && self.holding_changes.get())).await;
        let mut reply = Payload::from(call.record.slice(..call.record.len().min(4)));
        reply.push_zeros(load::Price::of(&call.record).bytes - call.record.len() - load::OVERHEAD_BYTES);
        if call.age > 500 * SECOND { Err(Reset) } else { Ok(reply) }
    }
}

/// A connection that moves at most `step` bytes at a time.
struct Wire {
    step: usize,
    sent: RefCell<VecDeque<u8>>,
    is_reading: Cell<bool>,
    reader: RefCell<RecordReader>,
    replies: RefCell<Vec<Bytes>>,
    server: Cell<Option<Waker>>,
    was_reset: Cell<bool>,
    departure: Cell<Option<Departure>>,
}

impl Wire {
    fn send_raw(&self, bytes: &[u8]) {
        self.sent.borrow_mut().extend(bytes);
        self.server.take().into_iter().for_each(Waker::wake);
    }

    fn send(&self, xid: u32, arguments: &impl Procedure) {
        let call = arguments.to_call(xid, Auth::None);
        self.send_raw(&[&record_mark(call.len())[..], &call].concat());
    }

    fn answered(&self) -> Vec<u32> {
        self.replies.borrow().iter().map(|reply| xid_of(reply).unwrap()).collect()
    }

    fn block<T>(&self, context: &Context<'_>) -> Poll<T> {
        self.server.set(Some(context.waker().clone()));
        Poll::Pending
    }
}

impl Stream for Wire {
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let count = buffer.len().min(self.step);
        match io::Read::read(&mut *self.sent.borrow_mut(), &mut buffer[..count])? {
            0 => self.block(context),
            count => Poll::Ready(Ok(count)),
        }
    }

    fn poll_write(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        if !self.is_reading.get() {
            return self.block(context);
        }
        let mut reader = self.reader.borrow_mut();
        let room = reader.spare().len().min(self.step);
        let count = io::Write::write_vectored(&mut &mut reader.spare()[..room], slices)?;
        reader.advance(count);
        self.replies.borrow_mut().extend(std::iter::from_fn(|| reader.next_record().unwrap()));
        Poll::Ready(Ok(count))
    }

    fn reset(&self) {
        self.was_reset.set(true);
    }
}

struct Rig {
    clock: Host,
    process: Rc<Process>,
    agent: Rc<Agent<FakeBoxes>>,
}

impl Rig {
    fn connect(&self, client: u8, step: usize) -> Rc<Wire> {
        let (sent, reader, replies, server, was_reset, departure) = Default::default();
        let wire = Rc::new(Wire { step, sent, is_reading: true.into(), reader, replies, server, was_reset, departure });
        let allow =
            Allow::new(["127.0.0.0/25(rw,insecure)", "127.0.0.99(ro)"].map(|rule| rule.parse().unwrap()).into());
        let front = Front::new(vec!["near".into(), "far".into()], allow, 2049);
        let entrance = Entrance::new(Hall { front, boxes: vec![0, 1] });
        let (agent, stream, caller) =
            (self.agent.clone(), wire.clone(), Caller { address: ([127, 0, 0, client], 700).into(), entrance });
        self.process.host().detach(async move { stream.departure.set(Some(agent.serve(&*stream, caller).await)) });
        wire
    }

    fn hold(&self, holding: bool) {
        self.agent.boxes.holding.set(holding);
        self.agent.boxes.released.notify();
    }

    fn calls(&self) -> Vec<Call> {
        self.agent.boxes.calls.take()
    }
}

fn simulate(test: impl AsyncFnOnce(Rig) + 'static) {
    let world = World::new(1);
    let (clock, process) = (world.fate().process("clients").host(), world.fate().process("server"));
    let agent = Agent::new(process.host(), FakeBoxes::default(), MEMORY_MIN);
    world.run(async move { test(Rig { clock, process, agent }).await });
}

fn file_in(box_id: u64) -> Handle {
    Target { box_id, file: crate::fs::FileId::ROOT }.into()
}

fn get_attributes(box_id: u64) -> GetAttr {
    GetAttr { file: file_in(box_id) }
}

fn read(count: usize) -> Read {
    Read { file: file_in(NEAR), offset: 0, count: count as u32 }
}

#[test]
fn records_arrive_whole_however_they_are_cut() {
    for step in [1, 3, 1000, 1025, 40_000, MIB] {
        simulate(async move |rig| {
            let wire = rig.connect(1, step);
            let mut generator = fastrand::Rng::with_seed(step as u64);
            let mut records = Vec::new();
            for xid in 0..60 {
                let mut data = vec![0; [0, 900, 1000, 9000, 50_000][generator.usize(..5)] + generator.usize(..40)];
                generator.fill(&mut data);
                let record = Write::stable(file_in(NEAR), 0, data).to_call(xid, Auth::None);
                let (early, last) = record.split_at(if xid % 3 == 0 { generator.usize(..=record.len()) } else { 0 });
                for fragment in early.chunks(generator.usize(1..5000)) {
                    wire.send_raw(&[&(fragment.len() as u32).to_be_bytes()[..], fragment].concat());
                }
                wire.send_raw(&[&record_mark(last.len())[..], last].concat());
                records.push(record);
            }
            wire.send(60, &read(10_000));
            rig.clock.sleep(10 * SECOND).await;
            assert!(rig.calls().iter().map(|call| &call.record).take(60).eq(&records));
            assert!(wire.answered().into_iter().eq(0..=60));
            assert_eq!(wire.replies.borrow()[60].len(), 10_004);
        });
    }
}

#[test]
fn fragments_that_add_up_to_too_much_reset_the_connection() {
    simulate(async |rig| {
        let wire = rig.connect(1, MIB);
        wire.send_raw(&[&600_000u32.to_be_bytes()[..], &vec![0; 600_000], &record_mark(600_000)].concat());
        rig.clock.sleep(SECOND).await;
        assert!(wire.was_reset.get());
    });
}

#[test]
fn a_box_that_holds_its_calls_holds_back_the_client_and_loses_none() {
    simulate(async |rig| {
        rig.hold(true);
        let (small, large) = (rig.connect(1, MIB), rig.connect(1, MIB));
        (0..1000).for_each(|xid| small.send(xid, &get_attributes(NEAR)));
        rig.clock.sleep(10 * SECOND).await;
        assert_eq!(rig.calls().len(), 128);
        (0..20).for_each(|xid| large.send(xid, &read(MIB)));
        rig.clock.sleep(10 * SECOND).await;
        assert_eq!(rig.calls().len(), 2);

        rig.hold(false);
        rig.clock.sleep(SECOND).await;
        assert_eq!((small.answered().len(), large.answered().len()), (1000, 20));
    });
}

#[test]
fn stalled_clients_are_reset_only_when_their_memory_is_wanted() {
    simulate(async |rig| {
        let (deaf, halting) = (rig.connect(1, MIB), rig.connect(1, MIB));
        deaf.is_reading.set(false);
        (0..100).for_each(|xid| deaf.send(xid, &read(MIB)));
        halting.send_raw(&record_mark(MIB));
        rig.clock.sleep(100 * SECOND).await;
        assert!(!deaf.was_reset.get() && !halting.was_reset.get());

        // More than there are read buffers for, and than their address has room for.
        let crowd: Vec<_> = (0..200).map(|_| rig.connect(2, MIB)).collect();
        crowd.iter().for_each(|wire| wire.send_raw(&record_mark(MIB)));
        let (neighbour, stranger) = (rig.connect(2, MIB), rig.connect(3, MIB));
        neighbour.send(1, &get_attributes(NEAR));
        stranger.send(2, &read(MIB));
        rig.clock.sleep(SECOND / 10).await;
        assert_eq!((neighbour.answered(), stranger.answered()), (vec![1], vec![2]));

        neighbour.send(3, &read(MIB));
        rig.clock.sleep(200 * SECOND).await;
        assert_eq!(neighbour.answered(), [1, 3]);
        assert!(crowd[0].was_reset.get() && !deaf.was_reset.get() && !halting.was_reset.get());
    });
}

#[test]
fn changes_that_are_held_back_leave_room_for_queries() {
    simulate(async |rig| {
        rig.agent.boxes.holding_changes.set(true);
        let writers: Vec<_> = (0..40).map(|index| (rig.connect(index / 2, MIB), index % 2 == 0)).collect();
        for (wire, is_bulk) in &writers {
            let (count, length) = if *is_bulk { (3, MIB / 2) } else { (100, 10) };
            (0..count).for_each(|xid| wire.send(xid, &Write::stable(file_in(NEAR), 0, vec![0; length])));
        }
        rig.clock.sleep(10 * SECOND).await;
        assert!(rig.calls().len() < 500);

        let reader = rig.connect(0, MIB);
        (0..20).for_each(|xid| reader.send(xid, &read(MIB)));
        reader.send(20, &get_attributes(NEAR));
        rig.clock.sleep(SECOND).await;
        assert_eq!(reader.answered().len(), 21);

        rig.agent.boxes.holding_changes.set(false);
        rig.hold(false);
        rig.clock.sleep(SECOND).await;
        assert_eq!(writers.iter().map(|(wire, _)| wire.answered().len()).sum::<usize>(), 20 * 103);
    });
}

#[test]
fn neither_a_greedy_client_nor_a_crowd_of_strangers_keeps_a_modest_one_waiting() {
    simulate(async |rig| {
        rig.hold(true);
        for _ in 0..50 {
            let (small, large) = (rig.connect(1, MIB), rig.connect(1, MIB));
            (0..200).for_each(|xid| small.send(xid, &get_attributes(NEAR)));
            (0..200).for_each(|xid| large.send(xid, &read(MIB)));
        }
        (128..192).for_each(|stranger| rig.connect(stranger, MIB).send_raw(&record_mark(MIB)));
        rig.clock.sleep(SECOND / 10).await;
        rig.calls();

        let modest = rig.connect(2, MIB);
        modest.send(1, &get_attributes(NEAR));
        modest.send(2, &read(MIB));
        modest.send(3, &Write::stable(file_in(NEAR), 0, vec![0; MIB]));
        rig.clock.sleep(SECOND / 10).await;
        assert!(rig.calls().iter().map(|call| xid_of(&call.record).unwrap()).eq(1..=3));
    });
}

#[test]
fn a_call_that_may_have_waited_through_a_pause_is_that_old() {
    simulate(async |rig| {
        let (waiting, idle) = (rig.connect(1, MIB), rig.connect(1, MIB));
        rig.clock.sleep(SECOND).await;
        rig.process.pause();
        let queued = rig.connect(1, MIB);
        [&waiting, &queued].iter().for_each(|wire| wire.send(1, &get_attributes(NEAR)));
        rig.clock.sleep(1000 * SECOND).await;
        rig.process.resume();
        rig.clock.sleep(2 * SECOND).await;
        assert_eq!(rig.calls().iter().filter(|call| call.age >= 1000 * SECOND).count(), 2);
        assert!(waiting.was_reset.get() && queued.was_reset.get());

        idle.send(2, &get_attributes(NEAR));
        rig.clock.sleep(SECOND).await;
        assert_eq!(idle.answered(), [2]);
        assert!(rig.calls()[0].age < SECOND);
    });
}

#[test]
fn a_handle_is_stale_only_once_every_box_has_its_id() {
    simulate(async |rig| {
        rig.agent.boxes.ids_unknown.set(true);
        let wire = rig.connect(1, MIB);
        wire.send(1, &get_attributes(99));
        wire.send(2, &get_attributes(NEAR));
        rig.clock.sleep(5 * SECOND).await;
        assert!(wire.answered().is_empty());

        rig.agent.boxes.ids_unknown.set(false);
        rig.clock.sleep(SECOND).await;
        assert_eq!(wire.answered(), [1, 2]);
        let reply: <GetAttr as Procedure>::Reply = decode_reply(1, &wire.replies.borrow()[0]).unwrap();
        assert_eq!(reply.unwrap_err().status, Status::Stale);
        assert!(rig.calls()[0].age >= 5 * SECOND);
    });
}

#[test]
fn a_connection_moves_once_it_is_idle_and_uses_only_another_core() {
    simulate(async |rig| {
        let wire = rig.connect(1, MIB);
        (0..50).for_each(|xid| wire.send(xid, &get_attributes(if xid % 5 == 0 { NEAR } else { FAR })));
        rig.clock.sleep(SECOND).await;
        rig.hold(true);
        (50..60).for_each(|xid| wire.send(xid, &get_attributes(FAR)));
        rig.clock.sleep(SECOND).await;
        assert_eq!(wire.departure.get(), None);

        rig.hold(false);
        rig.clock.sleep(SECOND).await;
        assert_eq!((wire.departure.get(), wire.answered().len()), (Some(Departure::MoveTo(7)), 60));
    });
}

#[test]
fn closing_finishes_the_calls_it_can_and_resets_the_rest() {
    simulate(async |rig| {
        let (idle, busy, deaf) = (rig.connect(1, MIB), rig.connect(1, MIB), rig.connect(1, MIB));
        deaf.is_reading.set(false);
        rig.hold(true);
        [&busy, &deaf].iter().for_each(|wire| wire.send(1, &get_attributes(NEAR)));
        rig.clock.sleep(SECOND).await;
        futures_lite::future::zip(rig.agent.close(), async {
            rig.clock.sleep(SECOND / 2).await;
            rig.hold(false);
        })
        .await;
        assert_eq!(busy.answered(), [1]);
        assert_eq!([&idle, &busy, &deaf].map(|wire| wire.was_reset.get()), [false, false, true]);
    });
}

#[test]
fn a_call_that_waited_in_the_socket_for_room_is_that_old() {
    simulate(async |rig| {
        rig.hold(true);
        // Each read takes one call, so the rest stay in the socket.
        let wire = rig.connect(1, 4 + get_attributes(NEAR).to_call(0, Auth::None).len());
        (0..200).for_each(|xid| wire.send(xid, &get_attributes(NEAR)));
        rig.clock.sleep(100 * SECOND).await;
        let admitted = rig.calls().len();
        rig.hold(false);
        rig.clock.sleep(SECOND).await;
        let late = rig.calls();
        assert!(late.len() > 1 && admitted + late.len() == 200);
        assert!(late.iter().all(|call| call.age >= 99 * SECOND));
    });
}
