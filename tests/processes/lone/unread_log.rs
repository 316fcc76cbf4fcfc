//! Servers whose standard error nobody reads.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Files, Group, Server, wait_until};

/// Makes standard error a pipe that is full.
const UNREAD: &str =
    "mkfifo pipe && exec 2<>pipe && { dd if=/dev/zero of=pipe oflag=nonblock status=none 2>&-; true; }";

#[test]
fn lines_are_dropped_and_counted_and_the_server_serves_and_stops() {
    let mut server = Server::new("");
    server.prelude = UNREAD;
    server.start();
    server.wait_in_service();
    wait_until("lines to be dropped", || {
        // The log says why each of these is reset.
        for _ in 0..200 {
            let mut stream = TcpStream::connect(server.nfs()).unwrap();
            stream.write_all(&[0xff; 4]).unwrap();
            let _reset = stream.read(&mut [0]);
        }
        let (_, metrics) = server.get("/metrics").unwrap();
        metrics.lines().find_map(|line| line.strip_prefix("echo_stderr_dropped_lines_total ")).unwrap() != "0"
    });
    Files::new(server.connect().mount("/echo")).add(&mut server.connect(), 2);
    server.stop();
}

#[test]
fn a_backup_fences_and_takes_over_all_the_same() {
    let mut group = Group::new(2, 0, "--quorum available-copy");
    for member in &mut group.members {
        member.flags.push("--fence-command=echo fencing; echo fenced >&2".into());
        member.prelude = UNREAD;
        member.start();
    }
    group.wait_healthy();
    let primary = group.primary();
    group.members[primary].kill();
    let successor = &group.members[group.primary_besides(&[primary])];
    Files::new(successor.connect().mount("/echo")).add(&mut successor.connect(), 2);
}
