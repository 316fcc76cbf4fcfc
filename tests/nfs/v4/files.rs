//! Names, attributes and data.

use echo::disk::testing::Sizes;
use echo::nfs::v4::client::attribute::*;

use super::*;
use crate::bench::{allow, run, run_with, together};

const ANYONE: StateId = StateId::ANONYMOUS;

fn set(attributes: Fattr) -> SetAttr {
    SetAttr { stateid: ANYONE, attributes }
}

fn listing(cookie: u64, count: u32, numbers: &[u32]) -> ReadDir {
    ReadDir { cookie, verifier: 0, names_count: 0, count, mask: Bitmap::of(numbers) }
}

#[test]
fn the_pseudo_root_holds_the_box_and_takes_no_change() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let walk =
            ops![PutRootFh {}, GetFh {}, Lookup::new("echo"), GetFh {}, LookupParent {}, GetFh {}, LookupParent {}];
        let results = peer.run(walk).await;
        let [pseudo, top, again] = results.each::<GetFh>().collect::<Vec<_>>().try_into().unwrap();
        assert_eq!((top, again, results.status), (root.root, pseudo, Err(Status::NoEnt)));
        assert_ne!(peer.attribute::<[u8; 16]>(pseudo, FSID).await, peer.attribute(top, FSID).await);
        let listed = peer.on(pseudo, listing(0, 1000, &[TYPE, MODE])).await.unwrap();
        let [entry] = &listed.entries.0[..] else { panic!("{listed:?}") };
        assert_eq!((&entry.name[..], entry.attributes.get(MODE), listed.eof), (&b"echo"[..], Some(0o1777u32), true));
        assert_eq!(peer.on(pseudo, listing(entry.cookie, 1000, &[])).await.unwrap().entries.0, []);
        assert_eq!(peer.on(pseudo, Lookup::new("other")).await, Err(Status::NoEnt));
        assert_eq!(peer.on(pseudo, Remove { name: "echo".into() }).await, Err(Status::RoFs));
        assert_eq!(peer.read(pseudo, ANYONE).await, Err(Status::IsDir));
    });
}

#[test]
fn every_supported_attribute_has_a_value_and_agrees_with_version_3() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let (file, _) = peer.create("file", 0o600).await;
        let time = Time { seconds: 1 << 33, nanoseconds: 5 };
        let new = Fattr::default().with(SIZE, 9u64).with(MODE, 0o640u32).with(OWNER, Bytes::from("4294967294"));
        let new = new.with(OWNER_GROUP, Bytes::from("10")).with(TIME_ACCESS_SET, SetTime::Client(time));
        assert_eq!(peer.on(file, set(new.clone())).await, Ok(new.mask));
        let supported: Bitmap = peer.attribute(file, SUPPORTED_ATTRS).await.unwrap();
        assert!((0..=11).chain([FILEHANDLE, SUPPATTR_EXCLCREAT]).all(|required| supported.has(required)));
        let mask = supported.without(Bitmap::of(&[TIME_ACCESS_SET, TIME_MODIFY_SET]));
        let (all, old) = (peer.on(file, GetAttr { mask }).await.unwrap(), root.stat(file).await);
        assert_eq!((all.mask, all.get(XATTR_SUPPORT), all.get(FILEHANDLE)), (mask, Some(true), Some(file)));
        assert_eq!((all.get(SIZE), all.get(MODE), all.get(FILEID)), (Some(9u64), Some(0o640u32), Some(old.fileid)));
        assert_eq!((all.get(OWNER), all.get(TIME_ACCESS)), (Some(Bytes::from("4294967294")), Some(time)));
        assert_eq!((old.uid, old.gid), (u32::MAX - 1, 10));
        assert_eq!(all.get(CHANGE_ATTR_TYPE), Some(4u32), "any promise of order lets Linux take an older size");

        let size = |size: u64| Fattr::default().with(SIZE, size);
        assert_eq!(peer.on(file, Verify { attributes: size(9) }).await, Ok(()));
        assert_eq!(peer.on(file, Verify { attributes: size(8) }).await, Err(Status::NotSame));
        assert_eq!(peer.on(file, NVerify { attributes: size(9) }).await, Err(Status::Same));
        assert_eq!(peer.on(file, GetAttr { mask: supported }).await, Err(Status::Inval));
        for (attributes, status) in [
            (Fattr::default().with(OWNER, Bytes::from("root@example.org")), Status::BadOwner),
            (Fattr::default().with(OWNER, Bytes::from("4294967295")), Status::BadOwner),
            (Fattr::default().with(FILEID, 1u64), Status::Inval),
            (Fattr::default().with(12, 0u32), Status::AttrNotSupp),
            (Fattr::default().with(SIZE, 1u32), Status::BadXdr),
        ] {
            assert_eq!(peer.on(file, set(attributes)).await, Err(status));
        }
    });
}

#[test]
fn every_listed_attribute_that_the_rfc_makes_writable_can_be_set() {
    run(async |root| {
        let (peer, time) = (Peer::join(&root, 1).await, Time { seconds: -5, nanoseconds: 7 });
        let all = Fattr::default().with(SIZE, 0u64).with(MODE, 0o666u32).with(OWNER, Bytes::from("5"));
        let all = all.with(OWNER_GROUP, Bytes::from("5")).with(TIME_ACCESS_SET, SetTime::Server);
        let all = all.with(TIME_CREATE, time).with(TIME_MODIFY_SET, SetTime::Server);
        // RFC 5661, tables 2 and 3.
        let writable = Bitmap::of(&[4, 12, 14, 25, 32, 33, 36, 37, 46, 48, 49, 50, 54, 58, 59, 63, 70, 72, 73, 74]);
        assert_eq!(peer.attribute::<Bitmap>(root.root, SUPPORTED_ATTRS).await.unwrap().and(writable), all.mask);

        let exclusive = CreateHow::ExclusiveWith(ExclusiveCreation { verifier: [1; 8], attributes: all.clone() });
        let open = |name, how| Open::named("o", share::BOTH, name, OpenHow::Create(how));
        let (file, _) = peer.create("set", 0o666).await;
        for operations in [
            &ops![open("guarded", CreateHow::Guarded(all.clone()))][..],
            ops![open("exclusive", exclusive)],
            ops![Create { object: NewObject::Directory, name: "directory".into(), attributes: all.clone() }],
            ops![PutFh { file }, set(all.clone())],
        ] {
            let call = [ops![PutFh { file: root.root }], operations, ops![GetAttr::of(&[TIME_CREATE])]].concat();
            assert_eq!(peer.run(&call).await.get::<GetAttr>().unwrap().get(TIME_CREATE), Some(time));
        }
        let birth = |time| set(Fattr::default().with(TIME_CREATE, time));
        assert_eq!(peer.on(file, birth(Time { nanoseconds: u32::MAX, ..time })).await, Err(Status::Inval));
        peer.become_user(6);
        assert_eq!(peer.on(file, birth(time)).await, Err(Status::Perm));
    });
}

#[test]
fn names_are_made_linked_renamed_and_removed() {
    run(async |root| {
        let (peer, here) = (Peer::join(&root, 1).await, root.root);
        let make = |object, name: &[u8]| Create { object, name: name.to_vec().into(), attributes: Fattr::default() };
        let results = peer.run(ops![PutFh { file: here }, make(NewObject::Directory, b"\xff"), GetFh {}]).await;
        let (directory, change) = (results.get::<GetFh>().unwrap(), results.get::<Create>().unwrap().directory);
        assert_eq!((change.before + 1, peer.attribute(here, CHANGE).await), (change.after, Ok(change.after)));
        let target = Bytes::from(vec![b'x'; 301]);
        let link =
            ops![PutFh { file: here }, make(NewObject::Symlink(target.clone()), b"s"), ReadLink {}, Lookup::new("x")];
        let results = peer.run(link).await;
        assert_eq!((results.get::<ReadLink>(), results.status), (Ok(target), Err(Status::Symlink)));

        let (file, _) = peer.create("file", 0o644).await;
        let from = |file| [PutFh { file }.into(), SaveFh {}.into(), PutFh { file: directory }.into()];
        peer.run(&[&from(file)[..], ops![Link { name: "hard".into() }]].concat()).await.status.unwrap();
        let rename = Rename { from: "file".into(), to: "moved".into() };
        peer.run(&[&from(here)[..], ops![rename]].concat()).await.status.unwrap();
        assert_eq!(peer.attribute(file, NUMLINKS).await, Ok(2u32));
        let remove = |name: &[u8]| Remove { name: name.to_vec().into() };
        assert_eq!(peer.on(here, remove(b"\xff")).await, Err(Status::NotEmpty));
        let all = ops![PutFh { file: directory }, remove(b"hard"), remove(b"moved"), LookupParent {}, remove(b"\xff")];
        assert_eq!(
            (peer.run(all).await.status, peer.attribute::<u32>(directory, TYPE).await),
            (Ok(()), Err(Status::Stale))
        );
        for (name, status) in [
            (&b""[..], Status::Inval),
            (b"..", Status::BadName),
            (b"a/b", Status::BadName),
            (&[1; 256], Status::NameTooLong),
        ] {
            assert_eq!(peer.on(here, make(NewObject::Fifo, name)).await, Err(status));
        }
    });
}

#[test]
fn a_listing_has_each_name_once_within_the_size_asked_for() {
    run(async |root| {
        let (peer, directory) = (Peer::join(&root, 1).await, root.mkdir(root.place("d"), 0o744).await);
        let mut names: Vec<_> = (0..300).map(|number| "x".repeat(number % 90) + &number.to_string()).collect();
        together(names.iter().map(|name| root.create(echo::nfs::client::Place::new(directory, name), 0o600))).await;
        let (mut listed, mut cookie) = (Vec::new(), 0);
        root.bench.cut_power_and_restart().await;
        for count in (200..).step_by(101) {
            let results = peer.run(ops![PutFh { file: directory }, listing(cookie, count, &[SIZE, MODE])]).await;
            assert!(results.succeeded[2].1.len() <= count as usize);
            let Listing { entries, eof, .. } = results.get::<ReadDir>().unwrap();
            assert!(entries.0.iter().all(|entry| entry.attributes.get(MODE) == Some(0o600u32)));
            cookie = entries.0.last().unwrap().cookie;
            listed.extend(entries.0.into_iter().map(|entry| String::from_utf8(entry.name.into()).unwrap()));
            if eof {
                break;
            }
        }
        names.sort();
        listed.sort();
        assert_eq!(listed, names);
        assert_eq!(peer.on(directory, listing(0, 20, &[])).await, Err(Status::TooSmall));
        assert_eq!(peer.on(directory, listing(2, 1000, &[])).await, Err(Status::BadCookie));

        // Without search permission, it gives no handle.
        peer.become_user(5);
        assert_eq!(peer.on(directory, listing(0, 1000, &[FILEHANDLE])).await, Err(Status::Access));
        let withheld = peer.on(directory, listing(0, 1000, &[RDATTR_ERROR, FILEHANDLE])).await.unwrap().entries.0;
        assert_eq!(withheld[0].attributes, Fattr::default().with(RDATTR_ERROR, Status::Access));
    });
}

#[test]
fn one_compound_reads_in_several_places() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let (file, stateid) = peer.create("file", 0o644).await;
        let data: Bytes = (0..1 << 20).map(|index: u32| (index % 251) as u8).collect();
        assert_eq!(peer.on(file, Write::stable(stateid, 0, data.clone())).await.unwrap().count, 1 << 20);
        assert_eq!(peer.read(file, stateid).await, Ok(data.clone()));
        let read = |offset, count| Read { stateid, offset, count };
        let results =
            peer.run(ops![PutFh { file }, read(1, 5001), read(7, 3), GetFh {}, read((1 << 20) - 2049, 2049)]).await;
        let reads: Vec<_> = results.each::<Read>().map(|read| (read.data, read.eof)).collect();
        assert_eq!(
            reads,
            [(data.slice(1..5002), false), (data.slice(7..10), false), (data.slice((1 << 20) - 2049..), true)]
        );
    });
}

#[test]
fn ranges_are_allocated_punched_sought_and_copied() {
    run(async |root| {
        const MIB: u64 = 1 << 20;
        let peer = Peer::join(&root, 1).await;
        let ((file, stateid), (copy, to)) = (peer.create("file", 0o644).await, peer.create("copy", 0o644).await);
        let allocate = peer.prepare(3, ops![PutFh { file }, Allocate { stateid, offset: MIB, length: 5 * MIB }]);
        peer.send(&allocate).await.status.unwrap();
        assert_eq!(
            (peer.attribute(file, SIZE).await, peer.attribute(file, SPACE_USED).await),
            (Ok(6 * MIB), Ok(5 * MIB))
        );
        peer.on(file, Write::stable(stateid, 5 * MIB, "data")).await.unwrap();
        peer.on(file, Deallocate { stateid, offset: 0, length: 5 * MIB }).await.unwrap();
        peer.send(&allocate).await.status.unwrap();
        let seek =
            async |offset, what| peer.on(file, Seek { stateid, offset, what }).await.map(|at| (at.offset, at.eof));
        assert_eq!((seek(0, 0).await, seek(5 * MIB, 1).await), (Ok((5 * MIB, false)), Ok((6 * MIB, true))));
        assert_eq!((seek(6 * MIB, 0).await, seek(0, 2).await), (Err(Status::NxIo), Err(Status::UnionNotSupp)));
        assert_eq!(peer.on(file, Allocate { stateid, offset: 0, length: 1 << 40 }).await, Err(Status::NoSpc));
        let again = Allocate { stateid, offset: 5 * MIB, length: 1 };
        assert_eq!(peer.run(ops![PutFh { file }, again.clone(), again]).await.status, Err(Status::TooManyOps));

        let mut done = 0;
        while done < 6 * MIB {
            let source_servers = echo::rpc::xdr::Array(Vec::new());
            let (from, from_offset, to_offset, consecutive, synchronous) = (stateid, done, done, true, true);
            let rest =
                CopyRange { from, to, from_offset, to_offset, count: 0, consecutive, synchronous, source_servers };
            let results = peer.run(ops![PutFh { file }, SaveFh {}, PutFh { file: copy }, rest]).await;
            done += Some(results.get::<CopyRange>().unwrap().count).filter(|count| *count > 0).unwrap();
        }
        assert_eq!((root.read(copy, 5 * MIB, 4).await.data, root.stat(copy).await.used), ("data".into(), MIB));
        peer.session.borrow_mut().client.minor_version = 1;
        assert_eq!(seek(0, 0).await, Err(Status::OpIllegal));
    });
}

#[test]
fn extended_attributes_are_set_listed_and_removed() {
    run(async |root| {
        let peer = Peer::join(&root, 1).await;
        let (file, _) = peer.create("file", 0o644).await;
        let put = async |how, name: &'static str, value: Vec<u8>| {
            peer.on(file, SetXattr { how, name: name.into(), value: value.into() }).await.map(drop)
        };
        assert_eq!(put(XattrHow::Replace, "b", vec![]).await, Err(Status::NoXattr));
        assert_eq!(put(XattrHow::Create, "b", vec![1; 65_536]).await, Ok(()));
        assert_eq!(put(XattrHow::Create, "b", vec![]).await, Err(Status::Exist));
        assert_eq!(put(XattrHow::Either, "a", vec![1; 65_537]).await, Err(Status::Xattr2Big));
        assert_eq!(put(XattrHow::Either, "a", vec![]).await, Ok(()));
        assert_eq!(peer.on(file, GetXattr { name: "b".into() }).await, Ok(vec![1; 65_536].into()));
        let list = async |cookie, count| {
            peer.on(file, ListXattrs { cookie, count }).await.map(|page| (page.names.0, page.cookie, page.eof))
        };
        assert_eq!(
            (list(0, 31).await, list(1, 24).await),
            (Ok((vec!["a".into()], 1, false)), Ok((vec!["b".into()], 2, true)))
        );
        assert_eq!(list(0, 23).await, Err(Status::TooSmall));
        peer.on(file, RemoveXattr { name: "b".into() }).await.unwrap();
        assert_eq!(peer.on(file, GetXattr { name: "b".into() }).await, Err(Status::NoXattr));
    });
}

#[test]
fn a_client_that_may_only_read_can_open_and_lock_but_not_change() {
    let rules = allow(&["127.0.4.1(ro,no_root_squash)", "127.0.0.0/16(rw,no_root_squash)"]);
    run_with(1, Sizes::default(), rules, async |root| {
        let (reader, file) = (Peer::join(&root, 1).await, root.create(root.place("file"), 0o666).await);
        let open = reader.open(file, share::READ).await.stateid;
        reader.on(file, Lock::new(open, "reader", LockType::Read, 0, 1)).await.unwrap();
        assert_eq!(reader.on(file, Open::current("o", share::BOTH)).await, Err(Status::RoFs));
        let denying = Open { deny: share::WRITE, ..Open::current("o", share::READ) };
        assert_eq!(reader.on(file, denying).await, Err(Status::RoFs));
        assert_eq!(reader.on(file, Write::stable(ANYONE, 0, "x")).await, Err(Status::RoFs));
        assert_eq!(reader.on(file, Access { access: 0x3f }).await.unwrap().access, access::READ);

        // As it comes from a member whose own rule is stricter than the primary's.
        let writer = Peer::join(&root, 2).await;
        let call = writer.prepare(0, ops![PutFh { file }, Write::stable(ANYONE, 0, "x")]);
        let reply = root.bench.forward(root.address, &v4::made_read_only(&call.record), Duration::ZERO).await.unwrap();
        assert_eq!((call.reply(&reply).unwrap().status, writer.notices().await), (Err(Status::RoFs), Ok(0)));

        let stranger = "10.0.0.1:700".parse().unwrap();
        let (forwarded, direct) =
            (root.bench.forward(stranger, &call.record, Duration::ZERO), root.bench.send(stranger, &call.record));
        for reply in [forwarded.await.unwrap(), direct.await.unwrap()] {
            assert_eq!(call.reply(&reply), Err(ReplyError::Rejected(echo::rpc::Rejection::TOO_WEAK)));
        }
    });
}
