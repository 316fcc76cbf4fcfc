//! Groups, and what happens to them when members die, freeze, stop and come back.

use std::io::Write as _;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use echo::nfs::client::*;
use rustix::process::Signal;

use crate::support::*;

/// Runs `fault` while files are being written through `connection`, which must see no error and no reset.
fn while_writing(connection: &mut Connection, files: &mut Files, fault: impl FnOnce()) {
    /// Keeps a slow fault from filling the box.
    const FILES_MAX: usize = 100;
    let (written, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) && written.fetch_add(1, Ordering::Relaxed) < FILES_MAX {
                files.add(connection, 1);
            }
        });
        wait_until("some files to be written", || written.load(Ordering::Relaxed) > 4);
        fault();
        done.store(true, Ordering::Relaxed);
    });
    files.add(connection, 8);
}

/// Mounts the last member, which is a witness if there is one.
fn mount_last(group: &Group) -> (Connection, Files) {
    let mut connection = group.members.last().unwrap().connect();
    let files = Files::new(connection.mount("/echo"));
    (connection, files)
}

#[test]
fn a_client_of_the_witness_rides_through_the_death_of_each_copy_in_turn() {
    let mut group = Group::healthy(2, 1, "");
    assert_eq!(group.members[2].box_status()["role"], "witness");
    let (mut connection, mut files) = mount_last(&group);
    for _ in 0..2 {
        let (primary, epoch) = (group.primary(), group.members[2].box_status()["epoch"].as_u64().unwrap());
        while_writing(&mut connection, &mut files, || group.members[primary].kill());
        let status = group.members[group.primary_besides(&[primary])].box_status();
        assert!(status["healthy"] == false && status["epoch"].as_u64().unwrap() > epoch, "{status}");
        group.members[primary].start();
        group.wait_healthy();
    }
    files.verify(&mut connection);
    group.stop_and_compare(files.count);
}

#[test]
fn three_copies_survive_the_death_of_their_primary() {
    let mut group = Group::healthy(3, 0, "");
    let primary = group.primary();
    let mut connection = group.members[(primary + 2) % 3].connect();
    let mut files = Files::new(connection.mount("/echo"));
    while_writing(&mut connection, &mut files, || group.members[primary].kill());
    group.members[primary].start();
    group.wait_healthy();
    files.verify(&mut group.members[primary].connect());
    group.stop_and_compare(files.count);
}

#[test]
fn three_copies_and_two_witnesses_survive_the_death_of_two_primaries() {
    let mut group = Group::healthy(3, 2, "");
    let (mut connection, mut files) = mount_last(&group);
    let mut dead = Vec::new();
    for _ in 0..2 {
        let primary = group.primary_besides(&dead);
        while_writing(&mut connection, &mut files, || group.members[primary].kill());
        dead.push(primary);
    }
    files.verify(&mut connection);
    dead.into_iter().for_each(|index| group.members[index].start());
    group.stop_and_compare(files.count);
}

#[test]
fn a_wiped_copy_is_rebuilt_and_can_then_serve_alone() {
    let mut group = Group::healthy(2, 1, "");
    let (mut connection, mut files) = mount_last(&group);
    files.add(&mut connection, 40);
    let survivor = group.primary();
    let wiped = &mut group.members[1 - survivor];
    wiped.kill();
    std::fs::remove_dir_all(&wiped.data).unwrap();
    while_writing(&mut connection, &mut files, || wiped.start());
    group.wait_healthy();

    group.members[survivor].kill();
    files.verify(&mut connection);
    group.members[survivor].start();
    group.stop_and_compare(files.count);
}

#[test]
fn a_call_resent_to_the_new_primary_gets_the_first_answer() {
    let mut group = Group::healthy(2, 1, "");
    let primary = group.primary();
    let mut connection = group.members[primary].connect();
    let root = connection.mount("/echo");
    let call = connection.send(&Connection::creation(root, "once"));
    let first = connection.receive().unwrap();
    assert!(call.reply(&first).unwrap().is_ok());

    group.members[primary].kill();
    let mut connection = group.members[1 - primary].connect();
    connection.stream.write_all(&call.framed()).unwrap();
    assert_eq!(connection.receive().unwrap(), first);
    assert_eq!(connection.call(&Connection::creation(root, "once")).unwrap_err().status, Status::Exist);
}

#[test]
fn a_thawed_primary_never_answers_from_its_old_state() {
    let group = Group::healthy(2, 1, "");
    let primary = &group.members[group.primary()];
    let (mut stale, mut fresh) = (primary.connect(), group.members[2].connect());
    let root = stale.mount("/echo");
    let file = stale.write_file(root, "file", b"old");

    primary.freeze();
    fresh.call(&Write::stable(file, 0, "new")).unwrap();
    // It finds this waiting when it wakes, with the file still in its cache.
    let read = stale.send(&Read { file, offset: 0, count: 3 });
    primary.signal(Signal::CONT);
    assert_eq!(read.reply(&stale.receive().unwrap()).unwrap().unwrap().data, "new");
    group.stop_and_compare(1);
}

#[test]
fn a_primary_that_is_told_to_stop_hands_over() {
    // Under so long a lease, nothing else changes the primary.
    let mut group = Group::healthy(2, 1, "--lease 2s");
    let (mut connection, mut files) = mount_last(&group);
    let primary = group.primary();
    while_writing(&mut connection, &mut files, || group.members[primary].stop());
    assert_eq!(group.primary_besides(&[primary]), 1 - primary);
    assert!(group.members[primary].log().contains("stepping down, because this member is stopping"));
    files.verify(&mut connection);
}

#[test]
fn several_boxes_share_one_udp_address_and_fail_over_together() {
    let mut group = Group::healthy(2, 1, "--box echo,other,third --cores 2");
    let mut connection = group.members[2].connect();
    let mut boxes = ["/echo", "/other", "/third"].map(|path| Files::new(connection.mount(path)));
    boxes.iter_mut().for_each(|files| files.add(&mut connection, 8));
    group.members[0].kill();
    boxes.iter_mut().for_each(|files| files.add(&mut connection, 8));
    boxes.iter().for_each(|files| files.verify(&mut connection));
    group.members[0].start();
    group.stop_and_compare(16);
}

#[test]
fn a_member_without_a_majority_is_unhealthy_and_holds_calls_until_it_has_one() {
    let mut group = Group::healthy(2, 1, "");
    let (mut connection, files) = mount_last(&group);
    group.members[..2].iter_mut().for_each(Server::kill);
    let reason = wait_for("/healthz to fail", || group.members[2].get("/healthz").filter(|(code, _)| *code == 503));
    assert!(reason.1.contains("box echo"), "{reason:?}");
    assert!(group.members[2].box_status()["primary"].is_null());

    let held = connection.send(&Connection::creation(files.directory, "held"));
    group.members[..2].iter_mut().for_each(Server::start);
    assert!(held.reply(&connection.receive().unwrap()).unwrap().is_ok());
    group.stop_and_compare(1);
}

#[test]
fn a_forwarding_member_keeps_to_its_own_rules() {
    let mut group = Group::new(2, 1, "");
    group.members[2].flags.push("--allow=127.0.0.0/8(ro,no_root_squash,insecure)".into());
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    let (mut connection, mut files) = mount_last(&group);
    files.add(&mut group.members[0].connect(), 2);
    files.verify(&mut connection);
    assert_eq!(connection.call(&Connection::creation(files.directory, "new")).unwrap_err().status, Status::RoFs);
    group.stop_and_compare(2);
}
