//! What a group says when it serves and could not survive a failure, and what `doctor` finds.

use std::net::SocketAddr;

use serde_json::json;

use crate::load::*;
use crate::operating::newcomer;
use crate::support::*;

const ALERT: &str = "--alert-command=echo \"$ECHO_ALERT_STATE: $ECHO_ALERT_MESSAGE\" >>alerts";

fn alerts(server: &Server) -> String {
    std::fs::read_to_string(server.directory.path().join("alerts")).unwrap_or_default()
}

fn wait_for_check(server: &Server) {
    wait_until("the check to pass", || on(server, "status --check").output().unwrap().status.success());
}

fn wait_for_problem(server: &Server, words: &str) {
    wait_until(words, || server.box_status()["problems"].to_string().contains(words));
}

#[test]
fn a_dead_witness_is_said_everywhere_and_so_is_its_return() {
    let mut group = Group::new(2, 1, "--lease 1s");
    group.members[1].flags.push(ALERT.into());
    group.members.iter_mut().for_each(Server::start);
    let [a, b, w] = &mut group.members[..] else { unreachable!() };
    [&*a, b, w].into_iter().for_each(wait_for_check);
    assert_eq!(b.box_status()["failures_tolerated"], 1);

    w.kill();
    let cause = format!("w is unreachable at {}. Bring it back", w.udp());
    wait_until("an alert", || alerts(b).contains(&format!("at-risk: box echo is at risk: {cause}")));
    for member in [&*a, b] {
        wait_until("the log and the status", || {
            member.log().contains(&cause) && member.box_status()["state"] == "at-risk"
        });
        let (status, metrics) = (member.box_status(), member.get("/metrics").unwrap().1);
        assert_eq!((&status["healthy"], &status["failures_tolerated"]), (&json!(true), &json!(0)));
        assert!(metrics.contains("echo_box_state{box=\"echo\",state=\"at-risk\"} 1"), "{metrics}");
        assert!(metrics.contains("echo_box_failures_tolerated{box=\"echo\"} 0"), "{metrics}");
        assert!(member.get("/").unwrap().1.contains(&cause) && matches!(member.get("/healthz"), Some((200, _))));
        fails(&mut on(member, "status --check"), "the state of box echo is at-risk");
        fails(&mut on(member, "doctor"), &cause);
        succeeds(&mut on(member, "status"));
        succeeds(&mut on(member, "status --check=serving"));
    }

    w.start();
    wait_until("the all-clear", || alerts(b).ends_with("healthy: box echo is healthy\n"));
    a.kill();
    wait_until("an alert", || alerts(b).contains("degraded: box echo is degraded: a is unreachable"));
}

#[test]
fn the_check_passes_a_sound_lone_box_and_fails_one_that_is_out_of_service_or_full() {
    let server = Server::serving("--size 32M");
    assert_eq!(report(&mut on(&server, "status --check"))["boxes"][0]["failures_tolerated"], 0);
    assert_eq!(report(&mut on(&server, "upgrade")), json!({"boxes": [{"name": "echo", "level": 2, "changed": false}]}));
    assert_eq!(report(&mut on(&server, "doctor"))["ok"], true);
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    let file = connection.write_file(root, "file", &[]);
    let write = |index: &u64| {
        connection.call(&echo::nfs::client::Write::stable(file, index << 16, pattern(1, 1 << 16))).is_ok()
    };
    assert!((0..).take_while(write).count() > 100);
    wait_for_problem(&server, "the box is full");

    let mut group = Group::new(2, 1, "");
    fails(&mut on(&group.members[0], "doctor"), "no echo-server is running");
    group.members[0].start();
    wait_for_problem(&group.members[0], "a new group forms only with all its members");
    fails(&mut on(&group.members[0], "status --check"), "the state of box echo is not-in-service");
    fails(&mut on(&group.members[0], "status --check=serving"), "the state of box echo is not-in-service");
    fails(&mut on(&group.members[0], "upgrade"), "it is not in service");
}

#[test]
fn doctor_shows_each_path_and_clock_and_names_the_flags_that_differ() {
    let mut group = Group::new(2, 1, "");
    group.members[0].flags.push("--lease=1s".into());
    group.members[2].flags.push("--lease=2s".into());
    group.members[1].environment.push(("ECHO_LEASE", "1s"));
    group.members.iter_mut().for_each(Server::start);
    let [_, b, w] = &mut group.members[..] else { unreachable!() };
    let found = wait_for("a whole report", || {
        let found: serde_json::Value =
            serde_json::from_slice(&on(w, "doctor --json").output().unwrap().stdout).unwrap();
        let members = found["boxes"][0]["members"].as_array()?;
        let is_measured =
            |member: &serde_json::Value| member["mtu"].as_object().unwrap().values().eq([&json!(9000); 2]);
        (found["ok"] == true && members.len() == 3 && members.iter().all(is_measured)).then_some(found)
    });
    assert!(found["boxes"][0]["members"][0]["clocks"]["b"].is_f64(), "{found}");
    assert!(found["advice"].to_string().contains("--lease differs: a has 1s, b has 1s, w has 2s"), "{found}");

    b.stop();
    b.flags.push("--allow=10.1.0.0/16(rw)".into());
    b.start();
    wait_for_problem(w, "--allow differs between a and b");
    wait_until("doctor to show both", || {
        let output = on(w, "doctor").output().unwrap();
        let said = String::from_utf8(output.stdout).unwrap();
        output.status.code() == Some(1) && said.contains("--allow differs: a has none, b has 10.1.0.0/16")
    });
}

#[test]
fn rules_in_another_order_and_a_witness_with_fewer_flags_are_no_problem() {
    let mut group = Group::new(2, 1, "");
    for (copy, rules) in group.members.iter_mut().zip(["127.0.0.0/8;10.0.0.0/8", "10.0.0.0/8;127.0.0.0/8"]) {
        copy.flags.extend([format!("--allow={rules}"), "--min-copies=1".into()]);
    }
    group.members.iter_mut().for_each(Server::start);
    wait_until("a report of all three", || {
        let output = on(&group.members[0], "doctor").output().unwrap();
        output.status.success() && !String::from_utf8(output.stdout).unwrap().contains("not examined")
    });
}

#[test]
fn a_peer_s_name_need_not_resolve_and_a_member_s_own_must() {
    let mut group = Group::healthy(2, 1, "");
    let [a, b, _] = &mut group.members[..] else { unreachable!() };
    b.stop();
    a.stop();
    // No resolver is asked about a name with an empty label.
    let by_name = |flag: &mut String| *flag = "--member=b=retired..invalid:7400".into();
    for member in [&mut *a, b] {
        member.flags.iter_mut().filter(|flag| flag.starts_with("--member=b=")).for_each(by_name);
        member.start();
    }
    assert_eq!(b.wait_for_exit().code(), Some(1), "a service manager tries again");
    assert!(b.log().contains("this member's own name retired..invalid:7400 does not resolve"));
    a.wait_in_service();
    wait_for_problem(a, "its name retired..invalid:7400 does not resolve");
}

#[test]
fn a_group_notices_a_former_lone_server_that_serves_an_empty_box_in_its_place() {
    let mut a = Server::serving("");
    let key = a.directory.path().join("key");
    succeeds(ctl().arg("keygen").arg(&key));
    let [b, w] = [("member", "b"), ("witness", "w")].map(|(flag, name)| newcomer(flag, name, &key, ""));
    let places: [SocketAddr; 3] = [&a, &b, &w].map(Server::udp);
    [&b, &w].into_iter().for_each(|member| wait_for_problem(member, "waiting to be added"));
    succeeds(&mut on(
        &a,
        &format!("add --as a={} --member b={} --witness w={} --key-file key", places[0], places[1], places[2]),
    ));
    wait_for_problem(&b, "on a: ");

    a.kill();
    std::fs::remove_dir_all(&a.data).unwrap();
    a.start();
    let cause = format!("a server that lacks this box answers at {}, in the place of a", a.nfs());
    wait_until("the log", || b.log().contains(&cause));
    a.stop();
    wait_until("the problem to go", || !b.box_status()["problems"].to_string().contains(&cause));
}

#[test]
fn two_boxes_whose_files_have_changed_places_are_left_untouched() {
    let mut server = Server::serving("--box one,two --size 32M");
    server.stop();
    let [one, two, aside] = ["one.box", "two.box", "aside"].map(|name| server.data.join(name));
    [(&one, &aside), (&two, &one), (&aside, &two)]
        .into_iter()
        .for_each(|(from, to)| std::fs::rename(from, to).unwrap());
    server.fails_to_start("Have two disks changed places?");
}
