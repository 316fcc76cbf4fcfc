//! Datagrams from somebody without the key: made up, replayed, or recorded and altered. Each is counted and dropped,
//! and the link carries on.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use echo::disk::Kind;
use echo::io::sim::Network;
use echo::replica::transport::{Channel, Heard, PROTOCOLS, Peer, Transport};
use echo::replica::{Member, Sockets, tags};

use super::Verdict;
use super::input::Input;
use super::workload::simulate;

const PAUSE: Duration = Duration::from_millis(20);

/// `Accepted` if some datagram was authentic, and so got as far as the check for replays.
pub fn datagrams(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    simulate(async move |fate| {
        let member = |(name, port): (&str, u16)| Member {
            name: name.into(),
            address: ([127, 0, 0, 1], port).into(),
            kind: Kind::Copy,
        };
        let (members, network, host) = ([("a", 1), ("b", 2)].map(member), Network::new(&fate), fate.process("").host());
        let (from, to) = (members[0].address, members[1].address);
        let (tape, beacons) = (Rc::new(RefCell::new(Vec::new())), Rc::new(Cell::new(0)));
        let recorder = tape.clone();
        network.tap(move |source, _, bytes| recorder.borrow_mut().extend((source == from).then(|| bytes.to_vec())));
        let [a, b] = [0, 1].map(|me| {
            let [control, data] = network.bind(members[me].address, tags("echo"));
            let end = Rc::new(Transport::new(host.clone(), Sockets { control, data }, "echo", PROTOCOLS));
            let peer = || Peer::at(&members[1 - me].name, members[1 - me].address);
            end.configure(&members[me].name, std::array::from_fn(|seat| (seat == 1 - me).then(peer)), &[[7; 32]]);
            let (control, data, beacons) = (end.clone(), end.clone(), beacons.clone());
            let hear = move |heard: Heard| beacons.set(beacons.get() + usize::from(matches!(heard, Heard::Beacon(..))));
            let hear_too = hear.clone();
            host.detach(async move { control.run_control(hear).await });
            host.detach(async move { data.run_data(hear_too).await });
            end
        });
        a.greet(1);
        fate.sleep(PAUSE).await;
        let talk = async |note: &[u8]| {
            a.send_beacon(1, b"beacon");
            a.post(1, a.generation(1), Channel::Notes, note.to_vec().into()).unwrap();
            assert_eq!(host.timeout(PAUSE, b.receive(0, Channel::Notes)).await.unwrap().0, note);
            fate.sleep(PAUSE).await;
            assert_eq!(beacons.take(), 1);
        };
        talk(b"before").await;

        // A greeting from before the link was made cannot be told from a late one, and is answered once.
        let tape = tape.take();
        network.deliver(from, to, tape[0].clone());
        fate.sleep(PAUSE).await;
        let (before, generation) = (b.counters(), b.generation(0));
        let mut sent = 0;
        while !input.is_empty() && sent < 8 {
            let mut datagram = input.pick(&tape);
            match input.below(8) {
                0 => {}
                1 => datagram = input.some_bytes(),
                2 => datagram.resize(input.below(1500), 0),
                _ => input.damage(&mut datagram),
            }
            sent += u64::from(!datagram.is_empty());
            network.deliver(input.pick(&[from, to]), to, datagram);
        }
        fate.sleep(PAUSE).await;
        let after = b.counters();
        let replayed = after.datagrams_replayed - before.datagrams_replayed;
        assert_eq!(after.datagrams_forged + after.datagrams_foreign + replayed, sent);
        assert_eq!(b.generation(0), generation);
        talk(b"after").await;
        Verdict::of(replayed > 0)
    })
}
