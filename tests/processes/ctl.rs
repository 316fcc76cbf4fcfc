//! `echo-ctl`.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

#[test]
fn status_reaches_a_server_whose_path_is_too_long_for_a_socket() {
    let mut server = Server::new("");
    server.data.push("deep".repeat(40));
    fails(ctl().arg("--data").arg(&server.data).arg("status"), "no echo-server is running");
    server.start();
    server.wait_in_service();
    assert_eq!(server.data.join("admin.sock").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let text = succeeds(ctl().arg("--data").arg(&server.data).arg("status"));
    assert!(text.lines().any(|line| line.starts_with("echo") && line.contains("primary")), "{text}");
    let json = succeeds(ctl().env("ECHO_DATA", &server.data).args(["status", "--json"]));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["boxes"][0]["healthy"], true);

    server.kill();
    wait_until("its socket to be seen as dead", || {
        let output = ctl().arg("status").arg("--data").arg(&server.data).output().unwrap();
        String::from_utf8_lossy(&output.stderr).contains("no echo-server is running")
    });
}

#[test]
fn keygen_makes_private_keys_and_overwrites_none() {
    let directory = scratch();
    let path = directory.path().join("key");
    succeeds(ctl().arg("keygen").arg(&path));
    let key = fs::read_to_string(&path).unwrap();
    assert_eq!((key.len(), path.metadata().unwrap().permissions().mode() & 0o777), (65, 0o600));
    fails(ctl().arg("keygen").arg(&path), "exists");
    assert_eq!(fs::read_to_string(&path).unwrap(), key);

    let printed = succeeds(ctl().arg("keygen"));
    assert!(printed.len() == 65 && printed != key);
}

#[test]
fn format_takes_only_what_is_blank() {
    let mut server = Server::new("--box echo=blank");
    let path = |name| server.directory.path().join(name);
    let format = |name| {
        let mut command = ctl();
        command.args(["format", "--log-size", "8M"]).arg(path(name));
        command
    };
    fs::write(path("notes"), "keep me").unwrap();
    fails(&mut format("notes"), "holds data");
    assert_eq!(fs::read(path("notes")).unwrap(), b"keep me");

    assert!(succeeds(format("new").args(["--size", "20M"])).contains("20 MiB"));
    assert_eq!(check(&path("new"))["files"], 0);
    fs::File::create(path("blank")).unwrap().set_len(40 << 20).unwrap();
    assert!(succeeds(&mut format("blank")).contains("40 MiB"));
    fails(&mut format("blank"), "a box already");

    server.start();
    server.wait_in_service();
    let mut connection = server.connect();
    Files::new(connection.mount("/echo")).add(&mut connection, 1);
}

#[test]
fn check_refuses_a_box_in_use_and_finds_one_flipped_bit() {
    let mut server = Server::serving("");
    let mut connection = server.connect();
    let (root, contents) = (connection.mount("/echo"), pattern(7, 1 << 20));
    connection.write_file(root, "file", &contents);
    fails(ctl().arg("check").arg(server.box_file()), "in use");
    server.stop();
    assert!(succeeds(ctl().arg("check").arg(server.box_file())).contains("files        1\n"));

    let mut image = fs::read(server.box_file()).unwrap();
    image.chunks_mut(4096).find(|page| **page == contents[8192..][..4096]).unwrap()[100] ^= 1;
    fs::write(server.box_file(), &image).unwrap();
    fails(ctl().arg("check").arg(server.box_file()), "checksum");
    assert!(fs::read(server.box_file()).unwrap() == image);
    fails(ctl().arg("check").arg(server.directory.path().join("log")), "not an Echo box");
}

/// Ends the demo properly even if the test fails, because killing it would orphan its servers.
struct Demo(Child);

impl Drop for Demo {
    fn drop(&mut self) {
        if self.0.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.0), Signal::INT).unwrap();
            self.0.wait().unwrap();
        }
    }
}

#[test]
fn the_demo_survives_what_it_suggests_and_cleans_up() {
    let (directory, listen) = (scratch(), (own_address(), 20490).into());
    let transcript = tempfile::NamedTempFile::new().unwrap();
    let mut command = ctl();
    command.arg("demo").arg(format!("--listen={listen}")).current_dir(&directory);
    let mut demo = Demo(command.stdin(Stdio::piped()).stdout(transcript.reopen().unwrap()).spawn().unwrap());
    let said_after = |words: &str| {
        wait_for(words, || Some(fs::read_to_string(&transcript).unwrap().split_once(words)?.1.to_string()))
    };

    let primary = said_after("kill -9 ").lines().next().unwrap().parse().unwrap();
    let mut connection = Connection::new(listen);
    let mut files = Files::new(connection.mount("/echo"));
    files.add(&mut connection, 4);
    kill_process(Pid::from_raw(primary).unwrap(), Signal::KILL).unwrap();
    files.add(&mut connection, 4);
    said_after("is dead");
    demo.0.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
    wait_until("the copy to be back", || said_after("is running again").contains("both copies are current"));
    files.verify(&mut connection);

    kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    assert!(demo.0.wait().unwrap().success());
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
    assert!(connection.receive().is_err());
}
