//! Clients that are demanding, or have no manners.

use std::io::{ErrorKind, Write as _};
use std::net::Shutdown;

use echo::nfs::client::*;
use echo::rpc::record_mark;

use crate::support::{Connection, Files, Server, pattern, wait_until};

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
