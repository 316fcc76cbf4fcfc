//! Changing a group with `echo-ctl` while it serves.

use std::process::Stdio;

use echo::nfs::client::*;
use serde_json::json;

use crate::load::*;
use crate::support::*;

/// Started, and waiting to be added.
pub fn newcomer(flag: &str, name: &str, key: &std::path::Path, flags: &str) -> Server {
    let mut server = Server::new(&format!("--join --key-file=key {flags}"));
    server.flags.push(format!("--{flag}={name}={}", server.udp()));
    std::fs::copy(key, server.directory.path().join("key")).unwrap();
    server.start();
    server
}

pub fn wait_healthy(members: &[&Server]) {
    wait_until("the group to be healthy", || members.iter().all(|member| member.box_status()["healthy"] == true));
}

fn has_problem(server: &Server, words: &str) -> bool {
    server.box_status()["problems"].to_string().contains(words)
}

#[test]
fn a_lone_server_lives_a_whole_life_under_load_with_no_client_error() {
    let mut a = Server::serving("");
    let [key, new_key] = ["key", "new-key"].map(|name| a.directory.path().join(name));
    [&key, &new_key].into_iter().for_each(|key| drop(succeeds(ctl().arg("keygen").arg(key))));
    let [mut b, mut w, mut c] =
        [("member", "b"), ("witness", "w"), ("member", "c")].map(|(flag, name)| newcomer(flag, name, &key, ""));
    let load = Load::balanced([&a, &b, &w, &c].map(Server::nfs).into());
    wait_until("b to say what it waits for", || has_problem(&b, "waiting to be added"));

    let add = format!("add --member b={} --witness w={}", b.udp(), w.udp());
    fails(&mut on(&a, &add), "--as NAME=ADDR:PORT");
    let said = succeeds(&mut on(&a, &format!("{add} --as a={} --key-file key", a.udp())));
    assert_eq!(said, "box echo: the members are a, b, w (witness)\n");
    wait_healthy(&[&a, &b, &w]);
    assert_eq!(
        (&a.status()["name"], &b.box_status()["copies"], &b.box_status()["min_copies"]),
        (&json!("a"), &json!(2), &json!(2))
    );
    load.goes_on();

    assert!(has_problem(&a, "still describe a lone one"));
    assert_eq!(report(&mut on(&w, "switchover b"))["boxes"][0]["primary"], "b");
    load.goes_on();
    succeeds(&mut on(&a, "grow 128M"));
    load.goes_on();

    fails(&mut on(&w, "remove b"), "--min-copies is 2");
    let said = succeeds(&mut on(&b, &format!("replace b c={}", c.udp())));
    assert!(said.contains("this member has been removed") && matches!(b.get("/healthz"), Some((503, _))));
    b.stop();
    load.goes_on();

    succeeds(on(&c, "rekey").arg(&new_key));
    let earliest = load.goes_on();
    succeeds(&mut on(&w, "backup saved"));
    let latest = load.goes_on();

    // No flag and no key file has been brought up to date.
    for turn in 0..3 {
        let member = [&mut a, &mut c, &mut w].into_iter().nth(turn).unwrap();
        member.stop();
        load.goes_on();
        member.start();
        wait_healthy(&[&a, &c, &w]);
    }
    let count = load.end();
    assert_eq!(moment_of(&w), count);
    assert!((earliest..=latest).contains(&moment_of(&restored(&w.directory.path().join("saved")))));
    [&mut w, &mut c, &mut a].into_iter().for_each(Server::stop);
    assert_eq!(check(&a.box_file())["digest"], check(&c.box_file())["digest"]);
    assert_eq!(c.box_file().metadata().unwrap().len(), 128 << 20);
}

#[test]
fn the_allow_list_changes_under_open_connections_and_outlives_the_flags() {
    let mut group = Group::healthy(2, 1, "");
    let mut connection = group.members[1].connect();
    let root = connection.mount("/echo");
    let mut create =
        |name: &str| connection.call(&Connection::creation(root, name)).map(drop).map_err(|failure| failure.status);
    let rules =
        ["10.1.0.0/16(rw,all_squash,anonuid=7)", "127.0.0.0/8(ro,insecure)", "fd00::/8(rw,no_root_squash)", "*(ro)"];
    succeeds(on(&group.members[1], "set allow").args(rules));
    assert_eq!(create("one"), Err(Status::RoFs));
    succeeds(&mut on(&group.members[1], "set allow default"));
    wait_until("the flags to hold again", || create("one") == Ok(()));

    succeeds(on(&group.members[0], "set allow").arg(rules.join(";")));
    succeeds(&mut on(&group.members[0], "set min-copies 1"));
    fails(&mut on(&group.members[0], "set min-copies 3"), "from 1 to 2");
    fails(on(&group.members[0], "set allow").arg(["10.0.0.1"; 200].join(";")), "too long");
    group.members.iter_mut().for_each(Server::kill);
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    let settings = &report(&mut on(&group.members[2], "members"))["boxes"][0];
    assert_eq!((&settings["allow"], &settings["min_copies"]), (&json!(rules), &json!(1)));
}

#[test]
fn a_change_goes_on_when_its_command_and_its_primary_are_killed() {
    let mut group = Group::healthy(2, 1, "");
    let key = group.members[0].directory.path().join("key");
    let mut c = newcomer("member", "c", &key, "");
    c.kill();
    let mut command = on(&group.members[2], &format!("replace b c={}", c.udp())).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the change", || group.members.iter().all(|member| member.box_status()["changing"].is_string()));
    command.kill().and_then(|()| command.wait()).unwrap();
    group.members[0].kill();
    c.start();
    group.members[0].start();
    wait_until("b to go", || has_problem(&group.members[1], "has been removed"));
    wait_healthy(&[&group.members[0], &group.members[2], &c]);
}

#[test]
fn a_sole_survivor_is_promoted_only_by_force_and_fences_off_the_rest() {
    let mut group = Group::healthy(2, 1, "");
    let mut connection = group.members[0].connect();
    let mut files = Files::new(connection.mount("/echo"));
    files.add(&mut connection, 8);
    fails(&mut on(&group.members[1], "promote --force"), "has a primary");
    [0, 2].into_iter().for_each(|index| group.members[index].kill());
    wait_until("b to be alone", || has_problem(&group.members[1], "no majority without a, w"));
    fails(&mut on(&group.members[1], "promote"), "If a, w went on without it");
    assert_eq!(report(&mut on(&group.members[1], "promote --force"))["boxes"][0]["removed"], json!(["a", "w"]));
    files.verify(&mut group.members[1].connect());
    [0, 2].into_iter().for_each(|index| group.members[index].start());
    wait_until("the fence", || [0, 2].iter().all(|index| has_problem(&group.members[*index], "has been removed")));
    files.add(&mut group.members[1].connect(), 1);
}

#[test]
fn two_hosts_take_over_only_once_the_fence_command_has_succeeded() {
    let mut group = Group::new(2, 0, "--quorum=available-copy");
    group.members[0].fails_to_start("--fence-command");
    for member in &mut group.members {
        member
            .flags
            .push("--fence-command=echo $ECHO_FENCE_MEMBER $ECHO_FENCE_ADDRESS >>fenced; test -e switch".into());
        member.start();
    }
    group.wait_healthy();
    let mut connection = group.members[1].connect();
    let mut files = Files::new(connection.mount("/echo"));
    files.add(&mut connection, 4);
    group.members[0].kill();
    wait_until("the fence to fail", || has_problem(&group.members[1], "--fence-command fails for a"));
    let directory = group.members[1].directory.path().to_owned();
    assert!(
        std::fs::read_to_string(directory.join("fenced"))
            .unwrap()
            .starts_with(&format!("a {}\n", group.members[0].host))
    );
    std::fs::write(directory.join("switch"), "").unwrap();
    files.add(&mut connection, 4);

    group.members[1].kill();
    group.members[0].start();
    wait_until("a to wait", || has_problem(&group.members[0], "b may have been the last to fail"));
    group.members[0].kill();
    group.members[1].start();
    group.members[1].wait_in_service();
    files.verify(&mut group.members[1].connect());
    group.members[0].start();
    group.stop_and_compare(8);
}

#[test]
fn boxes_have_different_primaries_which_take_them_back() {
    let mut group = Group::healthy(2, 1, "--box=one,two --failback=200ms");
    let is_spread = |group: &Group| {
        let status = group.members[2].status();
        [&status["boxes"][0]["primary"], &status["boxes"][1]["primary"]] == ["a", "b"]
    };
    wait_until("the boxes to spread", || is_spread(&group));
    group.members[1].kill();
    wait_until("a to have both", || group.members[2].status()["boxes"][1]["primary"] == "a");
    group.members[1].start();
    wait_until("b to have its box back", || is_spread(&group));
}

#[test]
fn a_newcomer_of_the_wrong_kind_says_so() {
    let group = Group::healthy(2, 1, "");
    let mut x = newcomer("member", "x", &group.members[0].directory.path().join("key"), "");
    succeeds(&mut on(&group.members[0], &format!("replace w x={} --no-wait", x.udp())));
    assert!(x.wait_for_exit().code() == Some(1) && x.log().contains("has added x as a witness"));
}
