//! Clients that are demanding, or have no manners.

use std::io::{ErrorKind, Write as _};
use std::net::Shutdown;

use echo::nfs::client::*;
use echo::rpc::record_mark;

use crate::support::{Connection, DEADLINE, Files, Group, Server, own_address, pattern, wait_until};

#[test]
fn more_calls_than_may_be_in_flight_are_all_answered() {
    let server = Server::serving("");
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    let created = connection.pipeline((0..3000).map(|number| Connection::creation(root, &number.to_string())));
    assert!(created.iter().all(Result::is_ok));

    let contents = pattern(1, 40 << 20);
    connection.write_file(root, "large", &contents);
    assert!(connection.read_file(root, "large") == contents);
}

#[test]
fn a_client_that_closes_its_side_still_gets_its_reply() {
    let server = Server::serving("");
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    let call = connection.send(&Connection::creation(root, "file"));
    connection.stream.shutdown(Shutdown::Write).unwrap();
    assert!(call.reply(&connection.receive().unwrap()).unwrap().is_ok());
    assert_eq!(connection.receive().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    wait_until("the seat to be free", || server.status()["connections"] == 0);
}

#[test]
fn what_is_not_a_call_costs_only_its_connection() {
    let server = Server::serving("");
    for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &record_mark(2 << 20), &[&record_mark(8)[..], &[9; 8]].concat()] {
        let mut connection = server.connect();
        connection.stream.write_all(garbage).unwrap();
        assert_eq!(connection.receive().unwrap_err().kind(), ErrorKind::ConnectionReset);
    }
    server.connect().mount("/echo");
}

#[test]
fn stalled_clients_neither_stop_the_others_nor_swell_the_server() {
    let mut server = Server::serving("--cache 16M");
    let mut polite = server.connect();
    let mut files = Files::new(polite.mount("/echo"));
    let file = polite.write_file(files.directory, "large", &pattern(1, 1 << 20));

    let mut stalled: Vec<Connection> = (0..300).map(|_| server.connect()).collect();
    for (index, connection) in stalled.iter_mut().enumerate() {
        match index {
            0..3 => (0..500).for_each(|_| drop(connection.send(&Read { file, offset: 0, count: 1 << 20 }))),
            3..12 => connection.stream.write_all(&[&record_mark(1 << 20)[..], &[0; 5000]].concat()).unwrap(),
            _ => connection.stream.write_all(&[&record_mark(200)[..], &[0; 100]].concat()).unwrap(),
        }
    }
    files.add(&mut polite, 16);
    files.verify(&mut polite);

    let process = std::fs::read_to_string(format!("/proc/{}/status", server.process_id())).unwrap();
    let peak_kib: u64 = process.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kib < (16 + 128) << 10, "{peak_kib} KiB");
    server.stop();
}

#[test]
fn changes_that_wait_for_a_missing_copy_hold_up_no_reads_on_any_member() {
    // A smaller box forgets some of these replies, and then rightly resets the calls that it has held for over a second.
    let mut group = Group::healthy(3, 0, "--min-copies 3 --lease 2s --size 256M");
    let mut connection = group.members[0].connect();
    let (root, contents) = (connection.mount("/echo"), pattern(1, 3 << 20));
    let target = connection.write_file(root, "target", b"");
    connection.write_file(root, "file", &contents);
    let absent = (group.primary() + 1) % 3;
    group.members[absent].kill();
    let survivors = [(absent + 1) % 3, (absent + 2) % 3];
    for member in survivors {
        wait_until("changes to wait", || {
            let status = group.members[member].box_status();
            status["in_service"] == true && status["writable"] == false
        });
    }

    // From several addresses, more calls and more bytes than a primary takes from another member.
    let flood = |member: usize, count: usize, length: usize| {
        let mut connection = Connection::from_address(own_address(), group.members[member].nfs(), DEADLINE).unwrap();
        std::thread::spawn(move || connection.pipeline(vec![Write::stable(target, 0, vec![7; length]); count]))
    };
    let forwarder = survivors.into_iter().find(|member| *member != group.primary_besides(&[absent])).unwrap();
    let forwarded = || group.members[forwarder].box_status()["counters"]["calls_forwarded"].as_u64().unwrap();
    let (before, mut writers) = (forwarded(), Vec::new());
    for (count, length) in [(200, 10), (8, 1 << 20)] {
        writers.extend(survivors.repeat(6).into_iter().map(|member| flood(member, count, length)));
        wait_until("changes to pile up", || forwarded() >= before + 400);
        for member in survivors.repeat(3) {
            assert!(group.members[member].connect().read_file(root, "file") == contents);
        }
    }
    assert!(!writers.iter().any(|writer| writer.is_finished()));

    group.members[absent].start();
    assert!(writers.into_iter().all(|writer| writer.join().unwrap().iter().all(Result::is_ok)));
    group.stop_and_compare(2);
}

#[test]
fn a_client_outside_allow_gets_nothing_even_with_a_handle_and_through_a_laxer_member() {
    let mut group = Group::placed(2, 1, "", |index, member| {
        let clients = if index < 2 { "127.0.0.1" } else { "127.0.0.0/8" };
        member.flags.push(format!("--allow={clients}(rw,no_root_squash,insecure)"));
    });
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    let mut insider = group.members[2].connect();
    let root = insider.mount("/echo");
    let file = insider.write_file(root, "file", b"secret");

    for member in &group.members {
        let mut stranger = Connection::from_address(own_address(), member.nfs(), DEADLINE).unwrap();
        assert!(stranger.call(&Mnt { path: "/echo".into() }).is_err());
        let statuses = [
            stranger.call(&GetAttr { file }).unwrap_err().status,
            stranger.call(&Read { file, offset: 0, count: 6 }).unwrap_err().status,
            stranger.call(&Write::stable(file, 0, "forged")).unwrap_err().status,
            stranger.call(&Remove { place: Place::new(root, "file") }).unwrap_err().status,
        ];
        assert_eq!(statuses, [Status::Access; 4]);
    }
    assert_eq!(insider.read_file(root, "file"), b"secret");
}
