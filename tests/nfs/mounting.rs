//! MOUNT and the portmapper.

use bytes::Bytes;
use echo::nfs::client::*;
use echo::nfs::mount::{Dump, Exported, Umnt, UmntAll};
use echo::nfs::{Allow, PROGRAMS, Route};
use echo::rpc::portmap::{self, AddressEntry, Binding, Mapping};
use echo::rpc::xdr::{List, Xdr};
use echo::rpc::{self, CallHeader};

use crate::bench::*;

fn mnt(path: &str) -> Mnt {
    Mnt { path: path.to_owned().into() }
}

#[test]
fn mnt_takes_a_box_or_a_directory_in_it() {
    run(async |root| {
        let outer = root.mkdir(root.place("a"), 0o700).await;
        let inner = root.mkdir(Place::new(outer, "b"), 0o755).await;
        root.create(root.place("file"), 0o644).await;
        let top = root.root;
        for (path, handle) in [("/echo/", top), ("echo", top), ("/echo/../..", top), ("//echo/a//./b/", inner)] {
            assert_eq!(root.ok(mnt(path)).await, Mounted { handle, auth_flavors: vec![1] }, "{path}");
        }
        for path in ["", "/", "/ech", "/echo2", "/echo/missing"] {
            assert_eq!(root.error(mnt(path)).await, Status::NoEnt, "{path}");
        }
        assert_eq!(root.error(mnt("/echo/file")).await, Status::NotDir);
        assert_eq!(root.error(mnt(&"/echo".repeat(205))).await, Status::NameTooLong);
        assert_eq!(root.being(5, 5, &[]).error(mnt("/echo/a/b")).await, Status::Access);
    });
}

#[test]
fn mnt_goes_to_the_box_that_it_names() {
    let record = mnt("/other/x").to_call(1, Auth::None).into();
    assert!(matches!(front(Allow::default()).route(address("[::1]:5000"), &record), Route::ToBoxNamed(1)));
}

#[test]
fn the_other_procedures_work_in_every_version() {
    let front = front(allow(&["10.0.0.0/8", "10.1.2.3(rw)"]));
    for version in 1..=3 {
        let call = |procedure, arguments: Vec<u8>| {
            let header = words(&[1, 0, 2, 100_005, version, procedure, 0, 0, 0, 0]);
            at_the_door(&front, "10.0.0.1:5000", &[&header[..], &arguments].concat().into())
        };
        assert_eq!(call(Umnt::NUMBER, Umnt { path: "/echo".into() }.to_xdr()), words(&[1, 1, 0, 0, 0, 0]));
        assert_eq!(call(UmntAll::NUMBER, vec![]), words(&[1, 1, 0, 0, 0, 0]));
        assert_eq!(call(Dump::NUMBER, vec![]), words(&[1, 1, 0, 0, 0, 0, 0]));
        let clients = List(vec!["10.1.2.3/32".into(), "10.0.0.0/8".into()]);
        let exports = ["/echo", "/other"].map(|path| Exported { path: path.into(), clients: clients.clone() });
        assert_eq!(rpc::decode_reply(1, &call(Export::NUMBER, vec![])), Ok(List(exports.into())));
        if version < 3 {
            assert_eq!(call(Mnt::NUMBER, mnt("/echo").to_xdr()), words(&[1, 1, 0, 0, 0, 2, 3, 3]));
        }
    }
}

fn ask<T: Xdr>(local: &str, version: u32, procedure: u32, arguments: &impl Xdr) -> Result<T, ReplyError> {
    let call = [&words(&[1, 0, 2, 100_000, version, procedure, 0, 0, 0, 0])[..], &arguments.to_xdr()].concat();
    let reply = front(Allow::default()).portmap(address("127.0.0.1:5000"), local.parse().unwrap(), &call.into());
    rpc::decode_reply(1, &reply.unwrap().into())
}

pub fn binding(program: u32, version: u32, netid: &'static str, address: &'static str) -> Binding {
    Binding { program, version, netid: netid.into(), address: address.into(), owner: "echo".into() }
}

#[test]
fn the_portmapper_gives_one_port_for_everything() {
    let mapping = |program, version, protocol, port| Mapping { program, version, protocol, port };
    for (program, version, protocol, port) in [
        (100_003, 3, 6, 2049),
        (100_005, 3, 6, 2049),
        (100_003, 2, 6, 2049),
        (100_005, 3, 17, 0),
        (100_021, 4, 6, 2049),
        (100_024, 1, 17, 2049),
        (100_227, 3, 6, 0),
    ] {
        assert_eq!(ask::<u32>("10.0.0.1", 2, 3, &mapping(program, version, protocol, 0)), Ok(port));
    }
    let List(all) = ask::<List<Mapping>>("10.0.0.1", 2, 4, &()).unwrap();
    for expected in [mapping(100_000, 2, 17, 111), mapping(100_003, 3, 6, 2049), mapping(100_005, 3, 6, 2049)] {
        assert!(all.contains(&expected));
    }
    assert_eq!(ask("10.0.0.1", 2, 1, &mapping(7, 1, 6, 99)), Ok(false));
    assert_eq!(ask::<()>("10.0.0.1", 2, 5, &()), Err(ReplyError::Rejected(Rejection::ProcedureUnavailable)));
    assert_eq!(ask::<()>("::1", 5, 0, &()), Err(ReplyError::Rejected(Rejection::ProgramMismatch { low: 2, high: 4 })));
}

#[test]
fn rpcbind_gives_the_address_that_was_called() {
    for (local, procedure, question, answer) in [
        ("10.0.0.1", 3, binding(100_003, 3, "tcp", ""), "10.0.0.1.8.1"),
        ("::ffff:10.0.0.1", 3, binding(100_003, 3, "tcp", ""), "10.0.0.1.8.1"),
        ("fd00::1", 3, binding(100_005, 3, "tcp6", ""), "fd00::1.8.1"),
        ("0.0.0.0", 3, binding(100_003, 3, "tcp", "10.0.0.2.0.111"), "10.0.0.2.8.1"),
        ("10.0.0.1", 3, binding(100_003, 3, "udp", ""), ""),
        ("10.0.0.1", 9, binding(100_003, 3, "tcp", ""), "10.0.0.1.8.1"),
        ("10.0.0.1", 9, binding(100_003, 2, "tcp", ""), ""),
    ] {
        assert_eq!(ask::<Bytes>(local, 4, procedure, &question).unwrap(), answer, "{question:?} at {local}");
    }
    let List(all) = ask::<List<Binding>>("10.0.0.1", 3, 4, &()).unwrap();
    assert!(all.contains(&binding(100_003, 3, "tcp", "10.0.0.1.8.1")));
    let List(found) = ask::<List<AddressEntry>>("10.0.0.1", 4, 11, &binding(100_003, 3, "", "")).unwrap();
    assert_eq!(found.iter().map(|entry| &entry.address).collect::<Vec<_>>(), ["10.0.0.1.8.1"]);
}

#[test]
fn registration_names_the_program_and_the_address() {
    let at = address("[::]:2049");
    for (procedure, call) in [(1, portmap::set_call(7, PROGRAMS[0], at)), (2, portmap::unset_call(7, PROGRAMS[0], at))]
    {
        let call = call.into();
        let (header, mut arguments) = CallHeader::decode(&call).unwrap();
        assert_eq!(header, CallHeader { xid: 7, program: 100_000, version: 3, procedure, auth: Auth::None });
        assert_eq!(arguments.get(), Ok(binding(100_003, 3, "tcp6", "::.8.1")));
    }
}
