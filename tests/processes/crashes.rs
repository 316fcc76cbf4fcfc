//! A call that makes the server panic. Only a debug build can be given one.
#![cfg(debug_assertions)]

use std::os::unix::process::ExitStatusExt;

use echo::nfs::client::*;

use crate::support::*;

#[test]
fn a_call_that_crashed_one_primary_gets_serverfault_from_all_until_it_is_allowed_again() {
    let mut group = Group::new(2, 1, "");
    for member in &mut group.members {
        member.environment.push(("PANIC_ON_CALLS_WITH", "poison"));
        member.environment.push(("ECHO_ALERT_COMMAND", "echo \"$ECHO_ALERT_MESSAGE\" >>alerts"));
        member.prelude = "ulimit -c 0";
        member.start();
    }
    group.wait_healthy();
    let mut connection = group.members[2].connect();
    let root = connection.mount("/echo");
    // Once a handle is called stale, that member has compared catalogues, and so knows where its peers are.
    let unknown = Handle::from(echo::nfs::Target { box_id: 1, file: echo::fs::FileId::ROOT });
    for member in &group.members {
        assert_eq!(member.connect().call(&GetAttr { file: unknown }).unwrap_err().status, Status::Stale);
    }
    let (first, poison) = (group.primary(), Lookup { place: Place::new(root, "poison") });

    assert_eq!(connection.call(&poison).unwrap_err().status, Status::ServerFault);
    assert_eq!(group.members[first].wait_for_exit().signal(), Some(libc::SIGABRT));
    connection.write_file(root, "other calls go on", b"x");
    let alerts = group.members[1 - first].directory.path().join("alerts");
    wait_until("an alert", || std::fs::read_to_string(&alerts).is_ok_and(|text| text.contains("gets SERVERFAULT")));

    group.members[first].start();
    group.wait_healthy();
    group.members[1 - first].kill();
    assert_eq!(group.members[first].connect().call(&poison).unwrap_err().status, Status::ServerFault);

    let survivor = &group.members[first];
    let has_problem = || survivor.box_status()["problems"].to_string().contains("crashed-call-");
    assert!(has_problem());
    let mut files = survivor.data.read_dir().unwrap().map(|entry| entry.unwrap().path());
    std::fs::remove_file(files.find(|path| path.to_string_lossy().contains("crashed-call-")).unwrap()).unwrap();
    let own_note = survivor.data.display().to_string();
    wait_until("the call to be allowed", || !survivor.box_status()["problems"].to_string().contains(&own_note));
    connection.send(&poison);
    assert_eq!(group.members[first].wait_for_exit().signal(), Some(libc::SIGABRT));
}
