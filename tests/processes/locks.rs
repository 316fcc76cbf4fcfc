//! `echo-ctl clients` and `locks`, and clients behind a balancer.

use std::io::Write;

use echo::nfs::client::{Handle, Mnt, Status as NfsStatus};
use echo::nfs::nlm::messages::{Lock, Region, Status};
use serde_json::{Value, json};

use crate::support::*;

fn lock(connection: &mut Connection, name: &'static str, file: Handle) -> Status {
    let region = Region { caller_name: name.into(), file, owner: "7@host".into(), process: 7, offset: 10, length: 5 };
    connection.call(&Lock { cookie: "".into(), block: false, exclusive: true, region, reclaim: false, state: 3 }).status
}

fn ask(server: &Server, words: &[&str]) -> String {
    succeeds(ctl().arg("--data").arg(&server.data).args(words))
}

fn list(server: &Server, what: &str) -> Value {
    serde_json::from_str::<Value>(&ask(server, &[what, "--json"])).unwrap()[what].take()
}

#[test]
fn any_member_lists_locks_and_expels_a_client() {
    let mut group = Group::healthy(2, 1, "--box echo,other");
    let mut connection = group.members[2].connect();
    let files = ["/echo", "/other"].map(|path| {
        let root = connection.mount(path);
        connection.write_file(root, "file", b"")
    });
    assert_eq!(files.map(|file| lock(&mut connection, "first\x1b[2J", file)), [Status::Granted; 2]);
    let primary = group.primary();
    group.members[primary].kill();
    assert_eq!(lock(&mut connection, "second", files[0]), Status::Denied);

    let (witness, survivor) = (&group.members[2], &group.members[1 - primary]);
    let (clients, locks) = (list(witness, "clients"), list(survivor, "locks"));
    let client = clients[0]["client"].as_str().unwrap();
    assert_eq!(
        ["box", "locks", "protocol"].map(|field| &clients[1][field]),
        [&json!("other"), &json!(1), &json!("nlm")]
    );
    let fields =
        ["box", "client", "path", "process", "state", "mode", "first", "last"].map(|field| locks[0][field].clone());
    assert_eq!(json!(fields), json!(["echo", client, "/file", 7, "held", "exclusive", 10, 14]));
    let text = ask(witness, &["clients", "--box", "other"]);
    assert!(text.lines().count() == 2 && text.contains(client) && !text.contains('\x1b'), "{text}");

    let ctl_fails = |words: &[&str], reason| fails(ctl().arg("--data").arg(&witness.data).args(words), reason);
    ctl_fails(&["locks", "--box", "third"], "has no box third");
    ctl_fails(&["clients", "--expel", "somebody"], "is not a client's id");
    assert!(ask(witness, &["clients", "--expel", client]).contains("echo, other"));
    ctl_fails(&["clients", "--expel", client], "there is no client");
    assert_eq!((list(witness, "locks"), lock(&mut connection, "second", files[0])), (json!([]), Status::Granted));
}

#[test]
fn only_a_trusted_balancer_names_the_client() {
    let balancer = own_address();
    let server = Server::serving(&format!("--proxy-from {balancer} --allow 10.1.0.0/16(rw,no_root_squash)"));
    let through = |from, header: &[u8]| {
        let mut connection = Connection::from_address(from, server.nfs(), DEADLINE).unwrap();
        header.chunks(7).for_each(|part| drop(connection.stream.write_all(part)));
        connection
    };
    let version_1 = |address, port| format!("PROXY TCP4 {address} 10.1.0.1 {port} 2049\r\n").into_bytes();
    let version_2 = [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[10, 1, 0, 7, 10, 1, 0, 1, 2, 0, 8, 1]].concat();
    let mount = Mnt { path: "/echo".into() };

    // The reply cache knows the client, whichever connection it comes on.
    let (mut first, mut second) = (through(balancer, &version_1("10.1.0.7", 700)), through(balancer, &version_2));
    let creation = Connection::creation(first.mount("/echo"), "once");
    let call = first.send(&creation);
    let reply = first.receive().unwrap();
    let mut other = through(balancer, &[version_1("10.1.0.8", 700), call.framed()].concat());
    second.stream.write_all(&call.framed()).unwrap();
    assert!(call.reply(&reply).unwrap().is_ok() && second.receive().unwrap() == reply);
    assert_eq!(call.reply(&other.receive().unwrap()).unwrap().unwrap_err().status, NfsStatus::Exist);

    for header in [version_1("10.2.0.7", 700), version_1("10.1.0.7", 7000), b"PROXY UNKNOWN\r\n".to_vec()] {
        assert_eq!(through(balancer, &header).call(&mount).unwrap_err().status, NfsStatus::Access);
    }
    assert!(through(own_address(), &[version_1("10.1.0.7", 700), call.framed()].concat()).receive().is_err());
    assert!(through(balancer, &call.framed()).receive().is_err());
    wait_until("the balancer to be blamed", || server.log().contains("sent no PROXY header"));
}
