//! What operators and their tools do to a running server.

use std::fs;

use rustix::process::Signal;

use crate::support::{Files, Group, Server, ctl, succeeds, wait_until};

#[test]
fn a_hangup_is_ignored() {
    let mut server = Server::serving("");
    server.signal(Signal::HUP);
    wait_until("the log to say so", || server.log().contains("SIGHUP is ignored"));
    Files::new(server.connect().mount("/echo")).add(&mut server.connect(), 1);
    server.stop();
}

#[test]
fn a_file_that_is_moved_or_deleted_is_a_problem_and_can_still_be_backed_up() {
    let server = Server::serving("");
    let mut files = Files::new(server.connect().mount("/echo"));
    files.add(&mut server.connect(), 3);
    let says = |words: &str| wait_until(words, || server.box_status()["problems"].to_string().contains(words));
    let elsewhere = server.directory.path().join("elsewhere");
    fs::rename(server.box_file(), &elsewhere).unwrap();
    says("has been moved to");
    fs::rename(&elsewhere, server.box_file()).unwrap();
    says("[]");
    fs::remove_file(server.box_file()).unwrap();
    says("echo.box has been deleted");

    let (backup, mut restored) = (server.directory.path().join("backup"), Server::new(""));
    succeeds(ctl().arg("--data").arg(&server.data).arg("backup").arg(&backup));
    succeeds(ctl().arg("--data").arg(&restored.data).arg("restore").arg(backup));
    restored.start();
    restored.wait_in_service();
    files.directory = restored.connect().mount("/echo");
    files.verify(&mut restored.connect());
}

#[test]
fn a_box_that_is_out_of_service_fails_only_its_own_health_check() {
    let mut group = Group::new(2, 1, "--box=echo");
    // Its peers do not have this one.
    group.members[0].flags.push("--box=unformed".into());
    group.members.iter_mut().for_each(Server::start);
    let code = |query: &str| group.members[0].get(&format!("/healthz{query}")).map(|(code, _)| code);
    wait_until("the sound box to pass", || code("?box=echo") == Some(200));
    assert_eq!(["", "?box=unformed", "?verbose&box=none"].map(code), [Some(503); 3]);
}
