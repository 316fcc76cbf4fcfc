//! Two transports on a simulated network.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::*;
use crate::disk::Kind::Copy;
use crate::io::Task;
use crate::io::sim::{Fate, Network, Weather, World};
use crate::replica::Member;

type Beacons = Rc<RefCell<Vec<Vec<u8>>>>;

struct End {
    transport: Rc<Transport>,
    beacons: Beacons,
    _tasks: [Task; 3],
}

fn members() -> Vec<Member> {
    let member =
        |(name, port): (&str, u16)| Member { name: name.into(), address: ([127, 0, 0, 1], port).into(), kind: Copy };
    [("a", 1), ("b", 2)].map(member).into()
}

fn start(fate: &Fate, network: &Network, me: Seat, key: u8) -> End {
    let host = fate.process("end").host();
    let [control, data] = network.bind(members()[me].address, tags("echo"));
    let transport = Rc::new(Transport::new(host.clone(), Sockets { control, data }, "echo", PROTOCOLS));
    let peer = || Peer::at(&members()[1 - me].name, members()[1 - me].address);
    transport.configure(&members()[me].name, std::array::from_fn(|seat| (seat == 1 - me).then(peer)), &[[key; 32]]);
    let beacons = Beacons::default();
    let (control, data, greeter, heard) = (transport.clone(), transport.clone(), transport.clone(), beacons.clone());
    let hear = move |news: Heard| {
        if let Heard::Beacon(_, beacon) = news {
            heard.borrow_mut().push(beacon.to_vec())
        }
    };
    let greet = async move {
        for _ in 0..50 {
            greeter.greet(1 - me);
            greeter.host.sleep(Duration::from_millis(10)).await;
        }
    };
    let tasks = [
        host.start(async move { control.run_control(hear).await }),
        host.start(async move { data.run_data(|_| {}).await }),
        host.start(greet),
    ];
    End { transport, beacons, _tasks: tasks }
}

fn simulate(seed: u64, test: impl AsyncFnOnce(Fate, Network) + 'static) {
    let world = World::new(seed);
    let fate = world.fate();
    world.run(async move { test(fate.clone(), Network::new(&fate)).await });
}

#[test]
fn messages_arrive_whole_and_in_order_through_any_weather_and_a_slow_reader() {
    for (seed, loss) in [0.0, 0.01, 0.1, 0.3].into_iter().enumerate() {
        simulate(seed as u64, async move |fate, network| {
            let straggle = Duration::from_millis(5);
            network.weather(|weather| {
                *weather = Weather { loss, duplication: loss, reordering: loss, straggle, ..Weather::default() }
            });
            let (a, b) = (start(&fate, &network, 0, 1), start(&fate, &network, 1, 1));
            fate.sleep(Duration::from_secs(1)).await;
            let message = |index: u64| {
                let mut random = fastrand::Rng::with_seed(index);
                let mut bytes = vec![0; 1 + (random.usize(..1 << 20) >> random.usize(..12))];
                random.fill(&mut bytes);
                bytes
            };
            let sending = async {
                for index in 0..100 {
                    a.transport.send(1, a.transport.generation(1), Channel::Feed, message(index).into()).await.unwrap();
                }
            };
            let receiving = async {
                fate.sleep(Duration::from_secs(3)).await;
                for index in 0..100 {
                    assert!(b.transport.receive(0, Channel::Feed).await.0 == message(index));
                }
            };
            futures_lite::future::zip(sending, receiving).await;
            assert!(loss > 0.0 || a.transport.counters().segments_resent < 50, "only probes are resent");
        });
    }
}

#[test]
fn replayed_and_altered_datagrams_are_counted_and_dropped_across_restarts() {
    simulate(1, async |fate, network| {
        let recording = Rc::new(RefCell::new(Vec::new()));
        let tape = recording.clone();
        network.tap(move |from, to, bytes| tape.borrow_mut().push((from, to, bytes.to_vec())));
        let (mut a, mut b) = (start(&fate, &network, 0, 1), start(&fate, &network, 1, 1));
        fate.sleep(Duration::from_secs(1)).await;
        a.transport.send_beacon(1, b"beacon");
        a.transport.post(1, a.transport.generation(1), Channel::Notes, b"note".to_vec().into()).unwrap();
        assert_eq!(b.transport.receive(0, Channel::Notes).await.0, b"note"[..]);
        assert_eq!(b.beacons.take(), [b"beacon"]);
        let tape = recording.take();
        assert!(!tape.iter().any(|(_, _, bytes)| bytes.windows(6).any(|part| part == b"beacon")));

        for restarted in [None, Some(0), Some(1)] {
            match restarted {
                Some(0) => a = start(&fate, &network, 0, 1),
                Some(_) => b = start(&fate, &network, 1, 1),
                None => {}
            }
            fate.sleep(Duration::from_secs(1)).await;
            let (before, generation) = (b.transport.counters(), b.transport.generation(0));
            assert_eq!(generation, a.transport.generation(1));
            for (from, to, bytes) in &tape {
                let mut altered = bytes.clone();
                altered[fate.roll(|random| random.usize(..bytes.len()))] ^= 0x10;
                network.deliver(*from, *to, altered);
                network.deliver(*from, *to, bytes.clone());
            }
            let note = b.transport.host.timeout(Duration::from_secs(1), b.transport.receive(0, Channel::Notes)).await;
            assert_eq!((note, b.beacons.take().len(), b.transport.generation(0)), (None, 0, generation));
            let after = b.transport.counters();
            assert!(after.datagrams_replayed >= before.datagrams_replayed + 2);
            let refused = |counters: Counters| counters.datagrams_forged + counters.datagrams_foreign;
            assert_eq!(
                refused(after) - refused(before),
                tape.iter().filter(|(_, to, _)| to.port() == 2).count() as u64
            );
        }
    });
}

#[test]
fn messages_get_through_however_each_direction_s_mtu_changes_under_them() {
    for (seed, loss) in [0.0, 0.0, 0.05, 0.2].into_iter().enumerate() {
        simulate(seed as u64, async move |fate, network| {
            let (a, b) = (start(&fate, &network, 0, 1), start(&fate, &network, 1, 1));
            let (there, back) =
                ((members()[0].address, members()[1].address), (members()[1].address, members()[0].address));
            fate.sleep(Duration::from_secs(1)).await;
            network.weather(|weather| weather.loss = loss);
            for (index, mtu) in [9000, 1500, 1400, 9000, 1280, 4000, 1450].into_iter().enumerate() {
                let message = Vec::from_iter((0..1 << 20).map(|byte: usize| (byte / 7 + index) as u8));
                a.transport.post(1, a.transport.generation(1), Channel::Feed, message.clone().into()).unwrap();
                network.weather(|weather| weather.mtu = [(there, mtu), (back, 1280)].into());
                let received = b.transport.host.timeout(Duration::from_secs(5), b.transport.receive(0, Channel::Feed));
                assert!(received.await.unwrap().0 == message);
                a.transport.measure_again(1);
                fate.sleep(Duration::from_millis(10)).await;
                assert!(loss > 0.0 || a.transport.mtu(1) == Mtu::Measured(mtu), "{mtu}: {:?}", a.transport.mtu(1));
            }
        });
    }
}

#[test]
fn a_machine_that_repeats_its_counters_is_told_and_makes_a_new_link_under_a_new_key() {
    simulate(3, async |fate, network| {
        let (a, b) = (start(&fate, &network, 0, 1), start(&fate, &network, 1, 1));
        fate.sleep(Duration::from_secs(1)).await;
        let link = || std::cell::RefMut::map(a.transport.links.borrow_mut(), |links| links.seats[1].as_mut().unwrap());
        let boot = link().boot;
        let counters = link().counters;
        (0..5).for_each(|_| a.transport.send_beacon(1, b"before"));
        fate.sleep(Duration::from_millis(1)).await;
        link().counters = counters;
        a.transport.send_beacon(1, b"repeated");
        fate.sleep(Duration::from_millis(1)).await;
        assert_ne!(link().boot, boot);
        a.transport.send_beacon(1, b"after");
        fate.sleep(Duration::from_millis(1)).await;
        assert_eq!(b.beacons.take()[5..], [b"after"]);
    });
}

#[test]
fn members_with_different_keys_make_no_link_and_know_why() {
    simulate(2, async |fate, network| {
        let (a, _b) = (start(&fate, &network, 0, 1), start(&fate, &network, 1, 2));
        fate.sleep(Duration::from_secs(1)).await;
        assert_eq!(a.transport.generation(1), 0);
        assert!(matches!(a.transport.mismatch(1), Some((Mismatch::Key, _))));
    });
}
