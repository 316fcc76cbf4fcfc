//! Damage on disk, and the scrubs that find it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use echo::nfs::client::*;
use serde_json::Value;

use crate::support::*;

const PAGE: usize = 4096;

/// Flips a bit in each of these pages of a file, wherever the box keeps them.
fn damage(server: &Server, contents: &[u8], pages: impl IntoIterator<Item = usize>) {
    let (image, file) = (fs::read(server.box_file()).unwrap(), File::options().write(true).open(server.box_file()));
    let file = file.unwrap();
    for page in pages {
        let wanted = &contents[page * PAGE..][..PAGE];
        let block = image.chunks(PAGE).position(|block| block == wanted).unwrap();
        file.write_all_at(&[wanted[100] ^ 4], (block * PAGE + 100) as u64).unwrap();
    }
    file.sync_all().unwrap();
}

fn scrub(server: &Server) -> Command {
    let mut command = ctl();
    command.arg("--data").arg(&server.data).arg("scrub");
    command
}

#[test]
fn bits_flipped_in_both_copies_are_never_served_and_both_end_up_repaired() {
    let mut group = Group::healthy(2, 1, "--scrub-interval 0");
    let mut connection = group.members[2].connect();
    let (root, read, unread) = (connection.mount("/echo"), pattern(1, 2 << 20), pattern(2, 2 << 20));
    connection.write_file(root, "read", &read);
    connection.write_file(root, "unread", &unread);
    group.wait_healthy();
    group.members.iter_mut().rev().for_each(Server::stop);
    for (index, copy) in group.members[..2].iter().enumerate() {
        [&read, &unread].iter().for_each(|contents| damage(copy, contents, (index..500).step_by(50)));
        fails(ctl().arg("check").arg(copy.box_file()), "checksum");
    }

    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    assert!(group.members[2].connect().read_file(root, "read") == read);
    for copy in &group.members[..2] {
        let report: Value = serde_json::from_str(&succeeds(scrub(copy).args(["--box", "echo", "--json"]))).unwrap();
        let count = |field: &str| report["boxes"][0][field].as_u64().unwrap();
        assert!(count("pages_read") >= 1024 && count("pages_damaged") >= 10, "{report}");
        assert_eq!((count("pages_repaired"), count("pages_unrepaired")), (count("pages_damaged"), 0));
        assert!(succeeds(&mut scrub(copy)).contains(" 0 damaged, 0 repaired"));
    }
    fails(&mut scrub(&group.members[2]), "witness");
    assert!(group.members[2].connect().read_file(root, "unread") == unread);
    group.stop_and_compare(2);
}

#[test]
fn damage_that_no_copy_can_repair_fails_the_scrub_and_only_its_own_reads() {
    let mut server = Server::serving("");
    let mut connection = server.connect();
    let (root, contents) = (connection.mount("/echo"), pattern(1, 1 << 20));
    let file = connection.write_file(root, "file", &contents);
    server.stop();
    damage(&server, &contents, [7]);
    server.start();
    server.wait_in_service();
    fails(&mut scrub(&server), "1 damaged, 0 repaired, 1 still damaged");
    fails(scrub(&server).args(["--box", "other"]), "no box other");
    wait_until("the file to be named", || server.box_status()["problems"].to_string().contains("part of /file,"));

    let mut connection = server.connect();
    let mut read = |page: usize| connection.call(&Read { file, offset: (page * PAGE) as u64, count: PAGE as u32 });
    assert_eq!(read(7).unwrap_err().status, Status::Io);
    assert!(read(8).unwrap().data == contents[8 * PAGE..][..PAGE]);
    connection.call(&Remove { place: Place::new(root, "file") }).unwrap();
    wait_until("the problem to end", || server.box_status()["problems"] == serde_json::json!([]));
}

#[test]
fn scrubs_recur_and_a_turn_missed_while_down_is_made_up() {
    let completed = |server: &Server| server.box_status()["scrub"]["completed"].as_u64().unwrap();
    let mut server = Server::serving("--scrub-interval 1s");
    wait_until("two scrubs", || completed(&server) >= 2);
    server.kill();

    let (stamp, long_ago) = (server.data.join("echo.scrubbed"), "2001-01-01T00:00:00Z");
    fs::write(&stamp, long_ago).unwrap();
    server.flags.clear();
    server.start();
    server.wait_in_service();
    wait_until("the overdue scrub to be recorded", || fs::read_to_string(&stamp).unwrap() != long_ago);
    assert!(completed(&server) >= 1);
}

#[test]
fn a_torn_superblock_copy_is_a_warning_that_the_next_start_ends() {
    let mut server = Server::serving("");
    server.stop();
    File::options().write(true).open(server.box_file()).unwrap().write_all_at(&[0xa5; 512], 512).unwrap();
    assert_eq!(check(&server.box_file())["warnings"].as_array().unwrap().len(), 1);
    assert!(succeeds(ctl().arg("check").arg(server.box_file())).contains("warning: 1 of the superblock's copies"));
    server.start();
    server.wait_in_service();
    server.stop();
    assert_eq!(check(&server.box_file())["warnings"], serde_json::json!([]));
}
