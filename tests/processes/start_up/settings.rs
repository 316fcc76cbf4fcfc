//! Settings that are lost, mistyped or without effect, and disks that are not there.

use std::fs;
use std::process::Command;

use crate::support::{Files, Group, Server, succeeds, wait_until};

#[test]
fn a_misspelt_variable_makes_no_box_and_those_of_kubernetes_pass() {
    let mut server = Server::new("");
    server.environment.extend([("ECHO_PORT", "tcp://10.0.0.1:2049"), ("ECHO_SERVICE_HOST", "10.0.0.1")]);
    server.environment.extend([("ECHO_ALLOW", "127.0.0.0/8(rw,insecure);"), ("ECHO_FLOATING_ADDRESS", "")]);
    server.environment.push(("ECHO_MEMBERS", "a=127.0.0.1:1,b=127.0.0.1:2"));
    server.fails_to_start("ECHO_MEMBERS is no variable of Echo's. Write ECHO_MEMBER,");
    assert!(!server.data.exists());

    server.environment.pop();
    server.start();
    server.wait_in_service();
    server.stop();
    assert!(!server.log().contains("is ignored"));
}

#[test]
fn a_host_that_has_had_a_box_makes_no_other_until_it_is_told_to() {
    let mut server = Server::serving("--known-boxes known");
    let [note, unmounted] = ["known/echo", "unmounted"].map(|name| server.directory.path().join(name));
    let mut files = Files::new(server.connect().mount("/echo"));
    files.add(&mut server.connect(), 2);
    wait_until("the note", || note.exists());
    server.stop();

    fs::rename(&server.data, &unmounted).unwrap();
    server.fails_to_start("Mount its disk");
    server.flags.push("--box=renamed".into());
    server.fails_to_start("this host has had the box echo");
    server.flags.pop();
    fs::rename(&unmounted, &server.data).unwrap();
    server.start();
    server.wait_in_service();
    files.verify(&mut server.connect());
    server.stop();

    fs::remove_file(server.box_file()).unwrap();
    server.fails_to_start("run `rm known/echo`");
    fs::remove_file(note).unwrap();
    server.start();
    server.wait_in_service();
}

#[test]
fn a_group_whose_disks_are_all_missing_does_not_form_again() {
    let mut group = Group::healthy(2, 1, "--known-boxes known");
    for member in &group.members {
        wait_until("the note", || member.directory.path().join("known/echo").exists());
    }
    for member in &mut group.members {
        member.kill();
        fs::remove_dir_all(&member.data).unwrap();
        member.fails_to_start("this host has had the box echo");
    }
}

#[test]
fn a_size_or_a_cache_that_cannot_be_had_is_warned_of() {
    let mut server = Server::serving("");
    server.stop();
    assert!(!server.log().contains("WARN"));
    server.flags = vec!["--size=1G".into(), "--cache=500T".into()];
    server.start();
    for warning in ["keeps its size of 96.00 MiB", "--cache 500.00 TiB does not fit"] {
        wait_until(warning, || server.log().contains(warning));
    }
}

#[test]
fn the_help_shows_no_command_since_that_may_hold_a_password() {
    let commands = ["ECHO_FENCE_COMMAND", "ECHO_ALERT_COMMAND"].map(|name| (name, "ipmitool -P secret"));
    let help = succeeds(Command::new(env!("CARGO_BIN_EXE_echo-server")).arg("--help").envs(commands));
    assert!(help.contains("ECHO_FENCE_COMMAND") && !help.contains("secret"), "{help}");
}
