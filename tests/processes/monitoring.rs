//! Metrics, the probe, alerts, `status --watch` and systemd's protocol. `ci/monitoring` has promtool and the browser.

use std::io::{BufRead, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Stdio;

use echo::nfs::client::*;
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use serde_json::{Value, json};

use crate::support::*;

/// Appends to `alerts` in the server's directory.
const ALERT: &str = "--alert-command=echo $ECHO_ALERT_MEMBER $ECHO_ALERT_BOX $ECHO_ALERT_PREVIOUS_STATE \
    $ECHO_ALERT_STATE $ECHO_ALERT_MISSING $NOTIFY_SOCKET >>alerts";

fn alerts(server: &Server) -> Vec<String> {
    let text = std::fs::read_to_string(server.directory.path().join("alerts")).unwrap_or_default();
    text.lines().map(String::from).collect()
}

fn metric(server: &Server, series: &str) -> Option<f64> {
    let (_, page) = server.get("/metrics")?;
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[test]
fn metrics_count_calls_and_show_the_space_that_clients_see() {
    // The probe is no client, and needs no rule.
    let server = Server::serving("--box one,two --cores 2 --size 32M --allow 127.0.0.1(rw,no_root_squash,insecure)");
    let mut connection = server.connect();
    let root = connection.mount("/two");
    let file = connection.write_file(root, "file", &pattern(1, 100_000));
    connection.pipeline((0..50).map(|_| GetAttr { file }));
    let write = |index: u64| connection.call(&Write::stable(file, index << 20, pattern(index, 1 << 20))).is_ok();
    let writes = 2.0 + (0..).map(write).take_while(|written| *written).count() as f64;

    for (series, value) in [
        (r#"echo_calls_total{box="two",procedure="getattr"}"#, 50.0),
        (r#"echo_calls_total{box="one",procedure="getattr"}"#, 0.0),
        (r#"echo_calls_total{box="two",procedure="mount"}"#, 1.0),
        (r#"echo_calls_total{box="two",procedure="write"}"#, writes),
        (r#"echo_call_failures_total{box="two",cause="no_space"}"#, 1.0),
        (r#"echo_call_duration_seconds_count{box="two",kind="query"}"#, 51.0),
        (r#"echo_call_duration_seconds_bucket{box="two",kind="change",le="+Inf"}"#, writes + 1.0),
        (r#"echo_box_role{box="two",role="primary"}"#, 1.0),
        (r#"echo_log_size_bytes{box="two"}"#, f64::from(8 << 20)),
    ] {
        assert_eq!(metric(&server, series), Some(value), "{series}");
    }
    assert!(metric(&server, r#"echo_pool_used_bytes{box="two"}"#) > Some(0.0));
    assert!(server.status()["boxes"][1]["calls"]["changes"]["p99_seconds"].as_f64() > Some(0.0));
    wait_until("the probe to find the space that FSSTAT does", || {
        let free = connection.call(&FsStat { file: root }).unwrap().bytes_free;
        metric(&server, r#"echo_box_free_bytes{box="two"}"#) == Some(free as f64)
    });
}

#[test]
fn only_a_client_that_names_html_gets_the_page_and_events_outlast_the_log_level() {
    let server = Server::serving("--log-level off");
    let page = |accept| server.request(&format!("GET / HTTP/1.1\r\naccept: {accept}\r\n\r\n")).unwrap().1;
    assert!(page("application/xhtml+xml, TEXT/HTML;q=0.9").starts_with("<!doctype html>"));
    assert!(["*/*", "text/plain", "text/html;q=0"].map(page).iter().all(|page| page.starts_with("member local")));

    let events: Vec<Value> = serde_json::from_str(&server.get("/events").unwrap().1).unwrap();
    assert!(events.iter().any(|event| event["box"] == "echo" && event["text"].to_string().contains("recovered")));
    assert_eq!(server.log(), "");
}

#[test]
fn the_loss_and_return_of_a_copy_are_one_alert_each() {
    let mut group = Group::new(2, 1, "--lease 1s");
    group.members[2].flags.push(ALERT.into());
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    let (primary, mut connection) = (group.primary(), group.members[2].connect());
    let (lost, name) = (1 - primary, ["b", "a"][primary]);
    let root = connection.mount("/echo");

    group.members[lost].kill();
    wait_until("an alert", || !alerts(&group.members[2]).is_empty());
    connection.write_file(root, "new", &pattern(2, 1 << 20));
    let witness = |series| metric(&group.members[2], series).unwrap();
    let used = witness(r#"echo_witness_used_bytes{box="echo"}"#);
    assert!(used >= f64::from(1 << 20) && used < witness(r#"echo_witness_limit_bytes{box="echo"}"#));
    assert_eq!(witness(&format!(r#"echo_member_current{{box="echo",member="{name}",kind="copy"}}"#)), 0.0);

    group.members[lost].start();
    wait_until("a second alert", || alerts(&group.members[2]).len() > 1);
    assert_eq!(
        alerts(&group.members[2]),
        [format!("w echo healthy degraded {name}"), "w echo degraded healthy".into()]
    );
}

#[test]
fn both_ends_show_a_copy_catching_up_by_log_and_by_pages() {
    let mut group = Group::healthy(2, 1, "");
    let mut connection = group.members[2].connect();
    let root = connection.mount("/echo");
    let (file, contents) = (connection.write_file(root, "file", &[]), pattern(1, 1 << 20));
    for method in ["log", "pages"] {
        // It can be over between two looks, and is then done again.
        let mut seen = [false; 2];
        wait_until("both ends to show it under way", || {
            let lost = 1 - group.primary();
            group.members[lost].kill();
            let writes = connection.pipeline((0..32).map(|index| Write::stable(file, index << 20, contents.clone())));
            assert!(writes.iter().all(Result::is_ok));
            if method == "pages" {
                std::fs::remove_file(group.members[lost].box_file()).unwrap();
            }
            group.members[lost].start();
            wait_until("the copy to catch up", || {
                let views = [lost, 1 - lost].map(|end| group.members[end].box_status()["members"][lost].clone());
                for (end, view) in views.iter().enumerate().filter(|(_, view)| view["resync"]["method"] == method) {
                    // The primary learns of another's log only from heartbeats, which may be too few.
                    let is_under_way = |progress| (progress > 0.0 || (method, end) == ("log", 1)) && progress < 1.0;
                    seen[end] |= view["resync"]["progress"].as_f64().is_some_and(is_under_way);
                }
                views.iter().all(|view| view["current"] == true && view["resync"].is_null())
            });
            group.wait_healthy();
            seen == [true; 2]
        });
    }
}

#[test]
fn the_probe_notices_a_primary_that_holds_its_lease_and_does_not_answer() {
    let mut group = Group::healthy(2, 1, "--lease 4s --probe-timeout 300ms");
    let primary = group.primary();
    let (primary, witness) = (&group.members[primary], &group.members[2]);
    primary.freeze();
    let status = wait_for("the probe to fail", || Some(witness.box_status()).filter(|it| it["probe"]["ok"] == false));
    assert_eq!((&status["state"], &status["in_service"]), (&json!("not-answering"), &json!(true)));
    let (code, reason) = witness.get("/healthz").unwrap();
    assert!(code == 503 && reason.contains("box echo is not answering: a probe call"), "{reason}");
    assert_eq!(metric(witness, r#"echo_probe_success{box="echo"}"#), Some(0.0));
    assert!(metric(witness, r#"echo_probe_failures_total{box="echo"}"#) >= Some(1.0));
    primary.signal(Signal::CONT);
    group.wait_healthy();
}

#[test]
fn a_server_that_exits_with_its_last_box_alerts_first() {
    let mut server = Server::new("");
    server.flags.push(ALERT.replace("echo $", "ulimit -S -f unlimited; echo $"));
    server.environment.push(("NOTIFY_SOCKET", "/nowhere"));
    server.prelude = "trap '' XFSZ";
    server.start();
    server.wait_in_service();
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    // While this limit stands, the kernel fails every write.
    let process = Pid::from_raw(server.process_id() as i32);
    prlimit(process, Resource::Fsize, Rlimit { current: Some(0), maximum: None }).unwrap();
    connection.send(&Connection::creation(root, "lost"));
    assert_eq!(server.wait_for_exit().code(), Some(1));
    wait_until("the alert", || !alerts(&server).is_empty());
    assert_eq!(alerts(&server), ["local echo healthy not-in-service"]);
}

#[test]
fn systemd_hears_of_readiness_before_the_group_forms_and_then_of_its_state_and_the_stop() {
    let mut group = Group::new(2, 1, "");
    let address = format!("@echo-test-{}", group.members[0].host).leak();
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&address[1..]).unwrap()).unwrap();
    manager.set_read_timeout(Some(DEADLINE)).unwrap();
    let hear = |wanted: &str| {
        wait_until(wanted, || {
            let mut message = [0; 4096];
            let length = manager.recv(&mut message).unwrap();
            str::from_utf8(&message[..length]).unwrap().lines().any(|line| line.starts_with(wanted))
        });
    };
    group.members[0].environment.extend([("NOTIFY_SOCKET", &*address), ("WATCHDOG_USEC", "2000000")]);
    group.members[0].start();
    hear("READY=1");
    assert_eq!(group.members[0].box_status()["state"], "not-in-service");
    assert_eq!(group.members[0].connect().call(&Export {}).0.len(), 1);
    hear("STATUS=box echo is not in service");
    hear("WATCHDOG=1");
    group.members[1..].iter_mut().for_each(Server::start);
    hear("STATUS=box echo is healthy");
    group.members[0].stop();
    hear("STOPPING=1");
}

#[test]
fn a_watch_of_one_box_outlasts_the_server_and_ends_with_its_reader() {
    let mut server = Server::serving("--box one,two");
    let data = server.data.clone();
    let status = |flags: &[&str]| {
        let mut command = ctl();
        command.arg("--data").arg(&data).arg("status").args(flags);
        command
    };
    fails(&mut status(&["--watch", "--box", "three"]), "there is no box three");
    let text = succeeds(&mut status(&["--box", "two"]));
    assert!(text.contains("\ntwo ") && !text.contains("\none "), "{text}");

    let mut watch = status(&["--watch", "--json", "--box", "two"]).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines();
    let mut frames = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    assert_eq!(frames.next().unwrap()["boxes"][0]["name"], "two");
    server.kill();
    wait_until("the watch to say so", || frames.next().unwrap()["error"].is_string());
    server.start();
    wait_until("the watch to go on", || frames.next().unwrap()["boxes"][0]["name"] == "two");
    drop(frames);
    assert!(wait_for("the watch to end", || watch.try_wait().unwrap()).success());
}
