//! Starts that must fail, say why, and harm nothing.

mod settings;

use std::fs;
use std::net::{TcpListener, UdpSocket};

use crate::support::{Group, Server, ctl, pattern, succeeds, wait_until};

#[test]
fn a_taken_port_is_found_before_any_box_is_made() {
    let mut group = Group::new(2, 1, "");
    let [nfs, http, udp] = &mut group.members[..] else { unreachable!() };
    let _taken = (TcpListener::bind(nfs.nfs()).unwrap(), TcpListener::bind(http.http()).unwrap());
    let _taken = UdpSocket::bind(udp.udp()).unwrap();
    for (server, flag) in [(nfs, "--listen"), (http, "--http"), (udp, "this member's UDP address")] {
        server.fails_to_start(&format!("({flag}): the port is taken"));
        assert_eq!(fs::read_dir(&server.data).unwrap().count(), 0);
    }
}

#[test]
fn a_directory_or_a_box_has_one_server() {
    let mut first = Server::serving("");
    Server::new(&format!("--data {}", first.data.display())).fails_to_start("in use by another echo-server");
    Server::new(&format!("--box other={}", first.box_file().display())).fails_to_start("in use by another process");
    assert!(first.data.join("admin.sock").exists());
    first.stop();
}

#[test]
fn a_file_that_is_not_a_box_is_left_alone() {
    let mut server = Server::new("--box echo=file");
    let path = server.directory.path().join("file");
    let data_in_the_middle = [vec![0; 2 << 20], vec![1], vec![0; (2 << 20) - 1]].concat();
    for contents in [b"a short note".to_vec(), pattern(1, 3 << 20), data_in_the_middle, Vec::new()] {
        fs::write(&path, &contents).unwrap();
        server.fails_to_start(if contents.is_empty() { "echo-ctl format" } else { "not an Echo box" });
        assert!(fs::read(&path).unwrap() == contents);
    }
}

#[test]
fn a_box_that_cannot_be_made_leaves_nothing_behind() {
    for (flags, reason) in [("--size 200T", "no space"), ("--size 9M", "too small"), ("--log-size 1M", "too small")] {
        let mut server = Server::new(flags);
        server.fails_to_start(reason);
        assert_eq!(fs::read_dir(&server.data).unwrap().count(), 0);
    }
    Server::new("--box echo=no/such/directory").fails_to_start("Check the path");
}

#[test]
fn a_format_that_was_cut_short_is_done_again() {
    let mut server = Server::new("");
    fs::create_dir(&server.data).unwrap();
    fs::write(server.data.join(".echo.box.being-formatted"), pattern(1, 2 << 20)).unwrap();
    server.start();
    server.wait_in_service();
    server.stop();
    let mut names: Vec<_> = fs::read_dir(&server.data).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(names, ["echo.box", "echo.scrubbed"]);
}

#[test]
fn a_newer_format_and_a_shortened_box_are_refused() {
    let mut server = Server::serving("");
    server.stop();
    let sound = fs::read(server.box_file()).unwrap();

    let mut newer = sound.clone();
    let superblock = &mut newer[..4096];
    superblock[16] += 1;
    let checksum = echo::disk::checksum(&superblock[16..]);
    superblock[8..16].copy_from_slice(&checksum.to_le_bytes());
    for (contents, reason) in [(&newer[..], "Upgrade Echo"), (&sound[..50 << 20], "cut short")] {
        fs::write(server.box_file(), contents).unwrap();
        server.fails_to_start(reason);
        assert!(fs::read(server.box_file()).unwrap() == contents);
    }
}

#[test]
fn a_low_memlock_limit_is_named() {
    let mut server = Server::new("");
    server.prelude = "ulimit -l 64";
    server.fails_to_start("memlock limit of 64 KiB");
}

#[test]
fn wrong_flags_and_keys_are_explained() {
    Server::new("--size big").fails_to_start("write a size like");
    Server::new("--allow 10.0.0.0/24(fast)").fails_to_start("not a supported option");
    let mut group = Group::new(2, 1, "");
    let member = &mut group.members[0];
    fs::write(member.directory.path().join("key"), "abcd").unwrap();
    member.fails_to_start("4 hex digits, not 64");
    member.flags.retain(|flag| !flag.starts_with("--key-file"));
    member.fails_to_start("a group needs --key-file");
    assert!(!member.data.exists());
}

#[test]
fn a_box_keeps_the_members_that_it_was_made_with() {
    let mut group = Group::healthy(2, 1, "");
    let member = &mut group.members[1];
    member.stop();
    member.flags.clear();
    member.fails_to_start("member lists differ");
}

#[test]
fn another_groups_box_is_refused() {
    let (mut ours, mut theirs) = (Group::healthy(2, 1, ""), Group::healthy(2, 1, ""));
    let (member, stranger) = (&mut ours.members[1], &mut theirs.members[1]);
    member.stop();
    stranger.stop();
    fs::rename(stranger.box_file(), member.box_file()).unwrap();
    member.fails_to_start("another group's box");
    ours.members[0].wait_in_service();
}

#[test]
fn members_whose_keys_or_lists_differ_say_so() {
    let another_key = |member: &mut Server| {
        fs::write(member.directory.path().join("key"), succeeds(ctl().arg("keygen"))).unwrap();
    };
    let a_third_copy = |member: &mut Server| {
        member.flags.iter_mut().for_each(|flag| *flag = flag.replace("--witness", "--member"));
    };
    let cases: [(fn(&mut Server), _); 2] = [(another_key, "the keys differ"), (a_third_copy, "member lists differ")];
    for (misconfigure, reason) in cases {
        let mut group = Group::new(2, 1, "");
        misconfigure(&mut group.members[1]);
        group.members.iter_mut().for_each(Server::start);
        for member in &group.members[..2] {
            wait_until(reason, || {
                member.get("/healthz").is_some_and(|(code, body)| code == 503 && body.contains(reason))
            });
            assert!(succeeds(ctl().arg("status").arg("--data").arg(&member.data)).contains(reason));
            wait_until("the log to say so", || member.log().contains(reason));
        }
    }
}

#[test]
fn a_copied_box_is_not_served_beside_its_original() {
    let mut original = Server::serving("");
    original.stop();
    let copy = original.box_file().with_file_name("copy.box");
    std::fs::copy(original.box_file(), &copy).unwrap();
    let flags = format!("--box echo={} --box copy={}", original.box_file().display(), copy.display());
    Server::new(&flags).fails_to_start("it is a copy of");
}
