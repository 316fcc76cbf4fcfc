//! Creating, renaming and deleting boxes.

use std::net::TcpStream;
use std::path::PathBuf;

use echo::nfs::client::*;

use crate::load::*;
use crate::operating::{newcomer, wait_healthy};
use crate::support::*;

fn names(server: &Server) -> Vec<String> {
    let boxes = server.status()["boxes"].as_array().cloned().unwrap_or_default();
    let mut names: Vec<_> = boxes.iter().map(|status| status["name"].as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

fn wait_for_boxes(members: &[Server], expected: &[&str]) {
    let is_healthy = |server: &Server| {
        server.status()["boxes"].as_array().is_some_and(|boxes| boxes.iter().all(|one| one["healthy"] == true))
    };
    wait_until("the boxes", || members.iter().all(|member| names(member) == expected && is_healthy(member)));
}

fn holds_deleted_file(server: &Server) -> bool {
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.process_id())).unwrap();
    descriptors
        .filter_map(|entry| entry.ok()?.path().read_link().ok())
        .any(|path| path.to_string_lossy().contains(".box.deleted-"))
}

fn set_aside(server: &Server) -> Vec<PathBuf> {
    let listing = report(&mut on(server, "box list"));
    listing["set_aside"].as_array().unwrap().iter().map(|file| file["path"].as_str().unwrap().into()).collect()
}

/// A group with a created box that has files, in which `b` has been killed and has lost its disk.
fn group_without_b_s_disk() -> (Group, Files) {
    let mut group = Group::healthy(2, 1, "--size 32M");
    succeeds(&mut on(&group.members[0], "box create logs --size 96M"));
    let mut connection = group.members[0].connect();
    let mut files = Files::new(connection.mount("/logs"));
    files.add(&mut connection, 4);
    group.members[1].kill();
    std::fs::remove_dir_all(&group.members[1].data).unwrap();
    (group, files)
}

#[test]
fn a_group_creates_renames_and_deletes_a_box_beside_a_load() {
    let mut group = Group::healthy(2, 1, "");
    let (load, mut connection) = (Load::start(group.members[0].nfs()), group.members[1].connect());
    succeeds(&mut on(&group.members[2], "box create logs --size 32M"));
    wait_for_boxes(&group.members, &["echo", "logs"]);
    let mut files = Files::new(connection.mount("/logs"));
    files.add(&mut connection, 8);
    assert_eq!(group.members[1].data.join("logs.box").metadata().unwrap().len(), 32 << 20);
    fails(&mut on(&group.members[0], "box create logs"), "already");
    fails(&mut on(&group.members[2], "box create huge --size 200T"), "was not created");

    fails(&mut on(&group.members[0], "box rename logs echo"), "already");
    succeeds(&mut on(&group.members[0], "box rename logs journal"));
    assert_eq!(connection.mount("/journal"), files.directory);
    assert_eq!(connection.call(&Mnt { path: "/logs".into() }).unwrap_err().status, Status::NoEnt);
    files.verify(&mut connection);
    load.goes_on();

    fails(&mut on(&group.members[1], "box delete journal"), "erases every copy");
    succeeds(&mut on(&group.members[1], "box delete journal --force"));
    assert_eq!(connection.call(&GetAttr { file: files.directory }).unwrap_err().status, Status::Stale);
    assert!(group.members.iter().all(|member| names(member) == ["echo"] && !member.data.join("logs.box").exists()));
    assert!(group.members.iter().all(|member| set_aside(member).len() == 1));
    fails(&mut on(&group.members[1], "box delete echo --force"), "the only box");
    load.goes_on();
    load.end();
    group.members.iter_mut().for_each(Server::kill);
    group.members.iter_mut().for_each(Server::start);
    wait_for_boxes(&group.members, &["echo"]);
}

#[test]
fn members_that_were_away_or_have_new_disks_follow_whatever_their_flags_say() {
    let mut group = Group::healthy(2, 1, "--box=echo,old");
    let c = newcomer("member", "c", &group.members[0].directory.path().join("key"), "--box=echo,old");
    succeeds(&mut on(&group.members[0], &format!("replace b c={}", c.udp())));
    group.members[1] = c;
    succeeds(&mut on(&group.members[2], "box create new --size 32M"));
    let mut connection = group.members[0].connect();
    let mut files = Files::new(connection.mount("/new"));
    files.add(&mut connection, 4);

    group.members[1].kill();
    wait_until("c to be missed", || group.members[0].box_status()["healthy"] == false);
    fails(&mut on(&group.members[0], "box rename echo home"), "member c is out of touch");
    assert!(succeeds(&mut on(&group.members[0], "box rename echo home --force")).contains("c has yet to follow"));
    succeeds(&mut on(&group.members[0], "box delete old --force"));
    group.members[0].kill();
    [0, 1].into_iter().for_each(|index| group.members[index].start());
    wait_for_boxes(&group.members, &["home", "new"]);

    succeeds(&mut on(&group.members[0], "set min-copies 1 --box home"));
    for flags in ["--box=echo,old", "--box=home"] {
        let member = &mut group.members[1];
        member.kill();
        std::fs::remove_dir_all(&member.data).unwrap();
        member.flags.retain(|flag| !flag.starts_with("--box"));
        member.flags.push(flags.into());
        member.start();
        wait_for_boxes(&group.members, &["home", "new"]);
    }
    assert_eq!(report(&mut on(&group.members[1], "members --box new"))["boxes"][0]["min_copies"], 2);
    group.members[1].stop();
    group.members[1].start();
    wait_for_boxes(&group.members, &["home", "new"]);
    wait_healthy(&Vec::from_iter(&group.members));
    group.members[0].kill();
    files.verify(&mut group.members[1].connect());
}

#[test]
fn a_lone_server_never_takes_over_or_removes_a_file_that_is_not_the_box_s() {
    let mut server = Server::serving("");
    std::fs::write(server.data.join("other.box"), "mine").unwrap();
    succeeds(&mut on(&server, "box create other --size 32M"));
    succeeds(&mut on(&server, "box delete echo --force"));
    server.stop();
    std::fs::write(server.box_file(), "restored").unwrap();
    server.start();
    server.wait_in_service();
    succeeds(&mut on(&server, "box create echo --size 32M"));
    server.connect().mount("/echo");
    succeeds(&mut on(&server, "box delete other --force"));
    server.kill();
    server.start();
    wait_for_boxes(std::slice::from_ref(&server), &["echo"]);
    let contents = ["other.box", "echo.box"].map(|name| std::fs::read_to_string(server.data.join(name)).unwrap());
    assert_eq!(contents, ["mine", "restored"]);
}

#[test]
fn a_deleted_box_s_flag_does_not_mislead_the_box_that_takes_its_name() {
    let mut server = Server::serving("--box=x=elsewhere.box,y");
    succeeds(&mut on(&server, "box delete x --force"));
    succeeds(&mut on(&server, "box create x --size 32M"));
    let mut files = Files::new(server.connect().mount("/x"));
    files.add(&mut server.connect(), 2);
    server.stop();
    server.start();
    server.wait_in_service();
    assert_eq!(server.connect().mount("/x"), files.directory);
    assert!(!server.directory.path().join("elsewhere.box").exists());
}

#[test]
fn a_deleted_box_can_be_had_back_for_a_day() {
    let mut server = Server::serving("--box=echo,logs");
    let mut files = Files::new(server.connect().mount("/logs"));
    files.add(&mut server.connect(), 4);
    assert!(succeeds(&mut on(&server, "box delete logs --force")).contains("deleted, kept until"));
    wait_until("the file to be closed", || !holds_deleted_file(&server));
    server.kill();
    server.start();
    server.wait_in_service();
    fails(&mut on(&server, "box create huge --size 200T"), "was not created");
    let [kept] = &set_aside(&server)[..] else { panic!("one file was to be kept") };

    succeeds(on(&server, "backup saved --from").arg(kept));
    let other = restored(&server.directory.path().join("saved"));
    files.directory = other.connect().mount("/echo");
    files.verify(&mut other.connect());

    server.stop();
    let list = server.data.join("boxes.json");
    let mut catalogue: serde_json::Value = serde_json::from_slice(&std::fs::read(&list).unwrap()).unwrap();
    let until = &mut catalogue["set_aside"]["logs"]["until"];
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!((now + 86_000..=now + 86_400).contains(&until.as_u64().unwrap()));
    *until = now.into();
    std::fs::write(&list, catalogue.to_string()).unwrap();
    server.start();
    server.wait_in_service();
    // The wall clock alone ends no day. A command is answered only once the catalogue has been acted on.
    succeeds(&mut on(&server, "box rename echo other"));
    assert!(kept.exists());
}

#[test]
fn a_member_with_a_new_disk_holds_the_calls_for_a_created_box_until_it_has_that() {
    let (mut group, files) = group_without_b_s_disk();
    group.members[1].start();
    wait_until("b to listen", || TcpStream::connect(group.members[1].nfs()).is_ok());
    let mut connection = group.members[1].connect();
    files.verify(&mut connection);
    let unknown = Handle::from(echo::nfs::Target { box_id: 1, file: echo::fs::FileId::ROOT });
    assert_eq!(connection.call(&GetAttr { file: unknown }).unwrap_err().status, Status::Stale);
}

#[test]
fn a_box_that_a_new_disk_has_no_room_for_is_shown_as_missing_and_stops_commands_for_every_box() {
    let (mut group, _) = group_without_b_s_disk();
    let b = &mut group.members[1];
    b.prelude = "trap '' XFSZ && ulimit -f 131072";
    b.start();
    let is_missing = |status: &serde_json::Value| {
        status["name"] == "logs"
            && status["state"] == "not-in-service"
            && status["problems"].to_string().contains("no space")
    };
    wait_until("the box to be missed", || b.box_status()["healthy"] == true && is_missing(&b.status()["boxes"][1]));
    assert_eq!(b.get("/healthz").unwrap().0, 503);
    assert!(succeeds(&mut on(b, "status")).contains("logs: it is missing on this member"));
    fails(&mut on(b, &format!("replace a c={}:20492", own_address())), "box logs: it is missing on this member");
    assert_eq!(report(&mut on(b, "members"))["boxes"][0]["members"].as_array().unwrap().len(), 3);

    b.kill();
    b.prelude = ":";
    b.start();
    wait_for_boxes(&group.members, &["echo", "logs"]);
}

#[test]
fn a_box_that_was_waiting_for_a_dead_member_forms_once_that_is_replaced() {
    let mut group = Group::healthy(2, 1, "--size 32M");
    group.members[1].kill();
    wait_until("b to be missed", || group.members[0].box_status()["healthy"] == false);
    assert!(succeeds(&mut on(&group.members[0], "box create logs --force")).contains("forming"));
    group.members[1] = newcomer("member", "c", &group.members[0].directory.path().join("key"), "--size 32M");
    succeeds(&mut on(&group.members[0], &format!("replace b c={}", group.members[1].udp())));
    wait_for_boxes(&group.members, &["echo", "logs"]);
    assert!(group.members.iter().all(|member| set_aside(member).is_empty()));

    let mut files = Files::new(group.members[0].connect().mount("/logs"));
    files.add(&mut group.members[0].connect(), 4);
    group.members[0].kill();
    files.verify(&mut group.members[1].connect());
}
