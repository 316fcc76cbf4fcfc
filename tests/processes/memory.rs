//! Groups with `--commit memory`.

use rustix::process::Signal;

use crate::support::*;

fn group_with_files() -> (Group, Files) {
    let group = Group::healthy(2, 1, "--commit memory");
    assert!(group.members.iter().all(|member| member.box_status()["commit"] == "memory"));
    let mut connection = group.members[2].connect();
    let mut files = Files::new(connection.mount("/echo"));
    files.add(&mut connection, 8);
    (group, files)
}

fn restart_and_verify(mut group: Group, files: &Files) {
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    files.verify(&mut group.members[2].connect());
    group.stop_and_compare(files.count);
}

#[test]
fn a_clean_stop_flushes() {
    let (mut group, files) = group_with_files();
    group.members.iter_mut().for_each(Server::stop);
    restart_and_verify(group, &files);
}

#[test]
fn sigpwr_flushes_and_service_goes_on() {
    let (mut group, mut files) = group_with_files();
    for member in &group.members {
        member.signal(Signal::POWER);
        wait_until("the flush", || member.log().contains("commits go to disk from now on"));
        assert_eq!(member.box_status()["commit"], "disk");
    }
    files.add(&mut group.members[2].connect(), 4);
    group.members.iter_mut().for_each(Server::kill);
    restart_and_verify(group, &files);
}

#[test]
fn when_all_are_killed_the_box_waits_until_the_loss_is_accepted() {
    let (mut group, _) = group_with_files();
    let accept = |member: &Server| ctl().arg("--data").arg(&member.data).arg("accept-loss").output().unwrap();
    assert!(!accept(&group.members[0]).status.success());
    group.members.iter().for_each(Server::freeze);
    group.members.iter_mut().for_each(Server::kill);
    group.members.iter_mut().for_each(Server::start);
    let waits = |member: &Server| member.get("/healthz").is_some_and(|(_, reason)| reason.contains("accept-loss"));
    wait_until("the box to ask for an operator", || group.members.iter().all(waits));
    assert!(group.members.iter().any(|member| accept(member).status.success()));
    group.wait_healthy();
    let mut connection = group.members[2].connect();
    let root = connection.mount("/echo");
    connection.write_file(root, "afterwards", b"text");
}
