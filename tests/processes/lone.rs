//! A server on its own.

mod accidents;
mod unread_log;

use echo::nfs::client::*;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::support::{Connection, Files, Server, check, wait_until};

#[test]
fn files_and_handles_survive_a_kill_and_a_stop() {
    let mut server = Server::serving("");
    let hint = format!("mountport=20490,proto=tcp,nolock {}:/echo", server.host);
    wait_until("the hint", || server.log().contains(&hint));
    let mut files = Files::new(server.connect().mount("/echo"));
    for end in [Server::kill, Server::stop] {
        files.add(&mut server.connect(), 24);
        end(&mut server);
        assert_eq!(check(&server.box_file())["files"], files.count);
        server.start();
        server.wait_in_service();
        files.verify(&mut server.connect());
    }
}

#[test]
fn one_connection_reaches_boxes_on_two_cores_and_follows_its_calls() {
    let mut server = Server::serving("--box one,two,three --cores 2");
    let mut connection = server.connect();
    let mut boxes = ["/one", "/two", "/three"].map(|path| Files::new(connection.mount(path)));
    for (index, files) in boxes.iter_mut().enumerate() {
        files.add(&mut connection, 8 + index);
    }
    let mixed = connection.pipeline((0..900).map(|index| GetAttr { file: boxes[index % 3].directory }));
    let ids: Vec<u64> = mixed.into_iter().map(|attributes| attributes.unwrap().fsid).collect();
    assert!(ids[0] != ids[1] && ids[1] != ids[2] && ids.chunks(3).all(|round| round == &ids[..3]));
    for core in [1, 0] {
        wait_until("the connection to move", || {
            boxes[core].verify(&mut connection);
            server.log().contains(&format!("moves to core {core}"))
        });
    }
    server.stop();
    assert_eq!(
        ["one", "two", "three"].map(|name| check(&server.data.join(format!("{name}.box")))["files"].clone()),
        [8, 9, 10]
    );
}

#[test]
fn an_address_for_one_box_serves_no_other() {
    let mut server = Server::new("--box one,two");
    server.flags.push(format!("--listen={},two={}:0", server.nfs(), server.host));
    server.start();
    server.wait_in_service();
    let mut narrow = Connection::new(server.status()["listen"][1].as_str().unwrap().parse().unwrap());
    let [one, two] = ["/one", "/two"].map(|path| server.connect().mount(path));
    assert_eq!(narrow.mount("/two"), two);
    assert_eq!(narrow.call(&Mnt { path: "/one".into() }).unwrap_err().status, Status::NoEnt);
    assert_eq!(narrow.call(&GetAttr { file: one }).unwrap_err().status, Status::Stale);
}

#[test]
fn a_client_outside_the_allowed_networks_is_refused() {
    let server = Server::serving("--allow 192.0.2.0/24(rw);198.51.100.7");
    assert_eq!(server.connect().call(&Mnt { path: "/echo".into() }).unwrap_err().status, Status::Access);
}

#[test]
fn the_pages_describe_the_server() {
    let server = Server::serving("--name solo");
    let _connection = server.connect();
    wait_until("the connection to be counted", || server.status()["connections"] == 1);
    let status = server.status();
    assert_eq!((&status["name"], &status["listen"]), (&json!("solo"), &json!([server.nfs()])));
    let fields = ["name", "role", "primary", "healthy"].map(|field| status["boxes"][0][field].clone());
    assert_eq!(fields, [json!("echo"), json!("primary"), json!("solo"), json!(true)]);
    assert!(status["boxes"][0]["epoch"].is_u64());

    // More idle connections than the pages have room for.
    let _idle: Vec<_> = (0..100).map(|_| std::net::TcpStream::connect(server.http()).unwrap()).collect();
    assert_eq!(server.get("/healthz?from=balancer"), Some((200, "ok\n".into())));
    assert!(server.get("/").unwrap().1.contains("healthy"));
    assert_eq!(server.request("HEAD /status HTTP/1.0\r\n\r\n"), Some((200, String::new())));
    assert_eq!(server.get("/nothing").unwrap().0, 404);
    assert_eq!(server.request("POST /status HTTP/1.1\r\n\r\n").unwrap().0, 405);
    assert_eq!(server.request("\x01\r\n\r\n").unwrap().0, 400);
}

#[test]
fn a_box_whose_disk_has_failed_answers_with_errors_and_the_others_go_on() {
    let mut server = Server::new("--box one,two");
    server.prelude = "trap '' XFSZ";
    server.start();
    server.wait_in_service();
    let mut connection = server.connect();
    let [one, two] = ["/one", "/two"].map(|path| connection.mount(path));
    wait_until("the second box to be still", || server.status()["boxes"][1]["counters"]["checkpoints"] != 0);

    // While this limit stands, the kernel fails every write.
    let process = Pid::from_raw(server.process_id() as i32);
    let unlimited = prlimit(process, Resource::Fsize, Rlimit { current: Some(0), maximum: None }).unwrap();
    assert_eq!(connection.call(&Connection::creation(one, "lost")).unwrap_err().status, Status::Io);
    prlimit(process, Resource::Fsize, unlimited).unwrap();

    assert_eq!(connection.call(&GetAttr { file: one }).unwrap_err().status, Status::Io);
    let mut files = Files::new(two);
    files.add(&mut connection, 8);
    files.verify(&mut connection);
}
