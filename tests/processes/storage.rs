//! Growing, resizing the log, backing up and restoring.

use std::fs;
use std::io::Read as _;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use echo::nfs::client::*;
use serde_json::json;

use crate::fixture;
use crate::load::*;
use crate::support::*;

const MIB: usize = 1 << 20;

#[test]
fn a_group_under_load_grows_and_resizes_its_logs_from_any_member() {
    let mut group = Group::healthy(2, 1, "--size 32M");
    let load = Load::start(group.members[2].nfs());
    let steps = [("resize-log 20M", 44, 20), ("grow 50M", 50, 20), ("resize-log 8M", 38, 8), ("grow 80M", 80, 8)];
    for (turn, (words, size, log_size)) in steps.into_iter().enumerate() {
        let copy = |name| json!({ "name": name, "size": size * MIB, "log_size": log_size * MIB });
        let expected = json!({ "box": "echo", "copies": [copy("a"), copy("b")], "away": [] });
        assert_eq!(report(&mut on(&group.members[(turn + 2) % 3], words)), expected);
        assert!(group.members[..2].iter().all(|copy| copy.box_file().metadata().unwrap().len() == (size * MIB) as u64));
        load.goes_on();
    }
    assert!(succeeds(&mut on(&group.members[1], "grow 80M --box echo")).contains("on member b: 80.00 MiB"));
    fails(&mut on(&group.members[1], "grow 60M"), "cannot shrink");
    fails(&mut on(&group.members[1], "grow 200T"), "to spare");
    fails(&mut on(&group.members[1], "resize-log 1M"), "at least 8M");
    fails(&mut on(&group.members[1], "grow 1G --box other"), "no box other");

    let (mut connection, contents) = (group.members[1].connect(), pattern(1, 30 * MIB));
    let root = connection.mount("/echo");
    connection.write_file(root, "larger than the old box", &contents);
    let count = load.end();
    group.members.iter_mut().for_each(Server::kill);
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    assert_eq!(moment_of(&group.members[0]), count);
    group.stop_and_compare(2);
}

#[test]
fn a_backup_under_load_is_one_moment_and_about_the_size_of_the_data() {
    let group = Group::healthy(2, 1, "");
    let (witness, mut connection) = (&group.members[2], group.members[0].connect());
    let mut files = Files::new(connection.mount("/echo"));
    files.add(&mut connection, 64);
    let load = Load::start(group.members[0].nfs());
    let earliest = load.goes_on();
    let made = report(&mut on(witness, "backup saved"));
    let (latest, backup) = (load.end(), witness.directory.path().join("saved"));
    let data = check(&backup)["pages_used"].as_u64().unwrap() * 4096;
    assert_eq!(made["bytes"], backup.metadata().unwrap().len());
    assert!((data..data * 3 / 2).contains(&made["bytes"].as_u64().unwrap()), "{made} for {data} bytes");
    fails(&mut on(witness, "backup saved"), "exists");

    let server = restored(&backup);
    assert!((earliest..=latest).contains(&moment_of(&server)));
    let mut connection = server.connect();
    assert_eq!(connection.call(&GetAttr { file: files.directory }).unwrap_err().status, Status::Stale);
    files.directory = connection.mount("/echo");
    files.add(&mut connection, 8);
    files.verify(&mut connection);
}

#[test]
fn a_backup_ends_at_no_more_than_twice_the_data_however_fast_that_is_rewritten() {
    let (server, stop) = (Server::serving(""), AtomicBool::new(false));
    let (mut connection, contents) = (server.connect(), pattern(1, 32 * MIB));
    let root = connection.mount("/echo");
    let file = connection.write_file(root, "hot", &contents);
    let made = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                let pieces = (0..).step_by(MIB).zip(contents.chunks(MIB));
                let writes =
                    connection.pipeline(pieces.map(|(offset, piece)| Write::stable(file, offset, piece.to_vec())));
                assert!(writes.iter().all(Result::is_ok));
            }
        });
        let made = on(&server, "backup saved --json").output().unwrap();
        stop.store(true, Ordering::Relaxed);
        made
    });
    assert!(made.status.success(), "{made:?}");
    let backup = server.directory.path().join("saved");
    assert!(check(&backup)["files"] == 1 && backup.metadata().unwrap().len() < (2 * 33 * MIB) as u64, "{made:?}");
}

#[test]
fn a_stuck_reader_holds_nothing_up_and_its_backup_outlasts_growth_and_a_failover() {
    let mut group = Group::healthy(2, 1, "--size 32M");
    let mut connection = group.members[2].connect();
    let (root, contents) = (connection.mount("/echo"), pattern(1, 12 * MIB));
    connection.write_file(root, "before", &contents);
    let load = Load::start(group.members[2].nfs());
    let mut command = on(&group.members[2], "backup -");
    let mut child = command.env("TMPDIR", group.members[2].directory.path()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut pipe, mut bytes) = (child.stdout.take().unwrap(), vec![0; MIB]);
    pipe.read_exact(&mut bytes).unwrap();

    succeeds(&mut on(&group.members[1], "grow 64M"));
    connection.write_file(root, "during", &contents);
    let primary = group.primary();
    group.members[primary].kill();
    let earliest = load.goes_on();
    pipe.read_to_end(&mut bytes).unwrap();
    assert!(child.wait().unwrap().success());
    let (latest, backup) = (load.end(), group.members[2].directory.path().join("saved"));
    fs::write(&backup, bytes).unwrap();

    let server = restored(&backup);
    assert!((earliest..=latest).contains(&moment_of(&server)));
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    assert!(["before", "during"].iter().all(|name| connection.read_file(root, name) == contents));
}

#[test]
fn a_restore_forgets_the_old_clients_and_never_overwrites_or_leaves_half_a_box() {
    let mut old = Server::new("");
    fs::create_dir(&old.data).unwrap();
    fs::write(old.box_file(), fixture::format_1()).unwrap();
    old.start();
    old.wait_in_service();
    succeeds(&mut on(&old, "backup saved"));
    let backup = old.directory.path().join("saved");
    assert_eq!(report(&mut on(&old, "locks"))["locks"].as_array().unwrap().len(), 1);
    fails(&mut on(&old, "restore saved"), "in use");
    old.stop();
    let before = check(&old.box_file());
    fails(&mut on(&old, "restore saved"), "not empty");
    fails(&mut on(&old, "restore saved --box echo"), "not empty");
    fails(&mut on(&old, "backup other"), "no echo-server is running");
    assert_eq!(check(&old.box_file()), before);

    let (mut new, whole) = (Server::new(""), fs::read(&backup).unwrap());
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for (bytes, flaw) in [(&whole[..whole.len() - 1], "cut short"), (&flipped, "damaged"), (b"text", "not an Echo")] {
        fs::write(new.directory.path().join("bad"), bytes).unwrap();
        fails(&mut on(&new, "restore bad"), flaw);
        fails(&mut on(&new, "check bad"), flaw);
        assert!(!new.data.exists());
    }
    fails(on(&new, "restore --box ../up").arg(&backup), "not a name");

    assert_eq!(report(on(&new, "restore").arg(&backup))["size"], old.box_file().metadata().unwrap().len());
    // All but the file that had no name, and was only held open.
    assert_eq!((&before["files"], &check(&new.box_file())["files"]), (&json!(16), &json!(15)));
    succeeds(on(&new, "restore --box second").arg(&backup));
    new.flags = vec!["--box=echo".into(), "--box=second".into()];
    new.start();
    new.wait_in_service();
    assert_eq!(report(&mut on(&new, "locks")), json!({ "locks": [] }));
    assert_eq!(report(&mut on(&new, "clients")), json!({ "clients": [] }));
    fails(&mut on(&new, "backup other"), "Choose one with --box");
}

#[test]
fn a_page_that_no_copy_has_fails_the_backup_and_leaves_no_file() {
    let mut server = Server::serving("--size 16M");
    let (mut connection, contents) = (server.connect(), pattern(1, MIB));
    let root = connection.mount("/echo");
    connection.write_file(root, "file", &contents);
    server.stop();
    let mut image = fs::read(server.box_file()).unwrap();
    image.chunks_mut(4096).find(|block| contents.starts_with(block)).unwrap()[9] ^= 1;
    fs::write(server.box_file(), image).unwrap();
    server.start();
    server.wait_in_service();
    fs::create_dir(server.directory.path().join("backups")).unwrap();
    fails(&mut on(&server, "backup backups/saved"), "is damaged");
    assert_eq!(fs::read_dir(server.directory.path().join("backups")).unwrap().count(), 0);
}

#[test]
fn a_group_without_a_quorum_is_backed_up_from_a_stopped_copy() {
    let mut group = Group::healthy(2, 1, "--size 32M");
    let mut files = Files::new(group.members[0].connect().mount("/echo"));
    files.add(&mut group.members[0].connect(), 8);
    group.members[1..].iter_mut().for_each(Server::kill);
    let survivor = &mut group.members[0];
    wait_until("the box to be out of service", || survivor.box_status()["in_service"] == false);
    fails(&mut on(survivor, "backup saved"), "echo-ctl backup --from");
    fails(&mut on(survivor, "backup saved --from data/echo.box"), "in use");
    survivor.stop();
    succeeds(&mut on(survivor, "backup saved --from data/echo.box"));
    let backup = survivor.directory.path().join("saved");
    assert_eq!(check(&backup)["digest"], check(&survivor.box_file())["digest"]);
    fails(&mut on(&group.members[2], "backup saved --from data/echo.box"), "witness");

    let server = restored(&backup);
    files.directory = server.connect().mount("/echo");
    files.verify(&mut server.connect());
}

#[test]
fn a_backup_to_a_pipe_needs_no_temporary_directory_and_a_restore_is_the_directory_owner_s() {
    let server = Server::serving("--size 16M");
    Files::new(server.connect().mount("/echo")).add(&mut server.connect(), 4);
    let [backup, home] = ["saved", "home"].map(|name| server.directory.path().join(name));
    succeeds(on(&server, "backup -").env("TMPDIR", "/proc").stdout(fs::File::create(&backup).unwrap()));
    assert_eq!(check(&backup)["files"], 4);

    // Only root can give it away. Anyone else is its owner already.
    fs::create_dir(&home).unwrap();
    let _not_root = std::os::unix::fs::chown(&home, Some(1234), Some(5678));
    succeeds(ctl().arg("--data").arg(home.join("data")).arg("restore").arg(&backup));
    succeeds(ctl().arg("format").arg(home.join("other.box")).arg("--witness"));
    let owner = |path: &str| home.join(path).metadata().map(|file| (file.uid(), file.gid())).unwrap();
    assert_eq!(["data", "data/echo.box", "other.box"].map(owner), [owner(""); 3]);
}
