use super::*;
use crate::fs::{DeviceNo, SetTime, Special, Time};

const ALICE: Credentials<'static> = Credentials { uid: 1000, gid: 100, groups: &[50] };
const BOB: Credentials<'static> = Credentials { uid: 1001, gid: 101, groups: &[100] };
const CAROL: Credentials<'static> = Credentials { uid: 1002, gid: 102, groups: &[] };

fn owner(uid: Option<u32>, gid: Option<u32>) -> SetAttributes {
    SetAttributes { uid, gid, ..SetAttributes::default() }
}

#[test]
fn one_class_of_bits_decides_but_the_owner_may_always_read_and_write() {
    with_box(Sizes::default(), async |_, admin| {
        let file = admin.acting_as(ALICE).create(ROOT, "f").await.unwrap();
        for (bits, caller, reads, writes) in [
            (0o000, ALICE, true, true),
            (0o000, ADMIN, true, true),
            (0o640, BOB, true, false),
            (0o620, BOB, false, true),
            (0o607, BOB, false, false),
            (0o670, CAROL, false, false),
            (0o601, CAROL, true, false),
        ] {
            admin.setattr(file, mode(bits)).await.unwrap();
            let client = admin.acting_as(caller);
            let expected = |allowed: bool| (!allowed).then_some(Error::AccessDenied);
            assert_eq!(client.read(file, 0, 1).await.err(), expected(reads), "{bits:o}");
            assert_eq!(client.write(file, 0, b"x").await.err(), expected(writes), "{bits:o}");
            assert_eq!(client.setattr(file, size(0)).await.err(), expected(writes), "{bits:o}");
        }

        // ACCESS makes no exception: it is what the client's open() goes by.
        admin.setattr(file, mode(0o460)).await.unwrap();
        let access = async |caller| admin.call(|txn| fs::access(txn, &caller, file)).await.unwrap().0;
        assert_eq!(access(ALICE).await, fs::Access { read: true, write: false, execute: false });
        assert_eq!(access(ADMIN).await, fs::Access { read: true, write: true, execute: false });
    });
}

#[test]
fn listing_needs_read_and_lookup_needs_search() {
    with_box(Sizes::default(), async |_, admin| {
        let (directory, carol) = (admin.mkdir(ROOT, "d").await.unwrap(), admin.acting_as(CAROL));
        let file = admin.create(directory, "f").await.unwrap();
        admin.setattr(directory, mode(0o704)).await.unwrap();
        assert_eq!(carol.list(directory, Cookie::START, 9).await.unwrap().len(), 3);
        assert_eq!(carol.lookup(directory, "f").await, Err(Error::AccessDenied));
        admin.setattr(directory, mode(0o701)).await.unwrap();
        assert_eq!(carol.list(directory, Cookie::START, 9).await, Err(Error::AccessDenied));
        assert_eq!(carol.lookup(directory, "f").await, Ok(file));
        assert_eq!(carol.create(directory, "f").await, Err(Error::Exists));
        assert_eq!(carol.create(directory, "g").await, Err(Error::AccessDenied));
    });
}

#[test]
fn only_the_owner_changes_attributes_and_only_root_gives_files_away() {
    with_box(Sizes::default(), async |_, admin| {
        let (alice, bob, carol) = (admin.acting_as(ALICE), admin.acting_as(BOB), admin.acting_as(CAROL));
        let file = alice.create_with(ROOT, "f", CreateMode::Guarded, mode(0o664)).await.unwrap().id;
        let touch = |time| SetAttributes { mtime: Some(time), ..SetAttributes::default() };
        for (client, new, error) in [
            (&bob, mode(0o777), Some(Error::NotPermitted)),
            (&bob, owner(None, Some(101)), Some(Error::NotPermitted)),
            (&bob, touch(SetTime::To(Time::default())), Some(Error::NotPermitted)),
            (&bob, touch(SetTime::Now), None),
            (&carol, touch(SetTime::Now), Some(Error::AccessDenied)),
            (&alice, owner(Some(1001), None), Some(Error::NotPermitted)),
            (&alice, owner(None, Some(101)), Some(Error::NotPermitted)),
            (&alice, owner(Some(1000), Some(50)), None),
            (admin, owner(Some(1001), Some(7)), None),
        ] {
            assert_eq!(client.setattr(file, new).await.err(), error, "{new:?}");
        }

        let gift = alice.create_with(ROOT, "gift", CreateMode::Guarded, owner(Some(0), Some(0))).await.unwrap();
        assert_eq!((gift.uid, gift.gid), (1000, 100));
        let device = Special::CharacterDevice(DeviceNo { major: 1, minor: 3 });
        let mknod = async |caller| admin.call(|txn| fs::mknod(txn, &caller, ROOT, b"null", device, &mode(0))).await;
        assert_eq!(mknod(ALICE).await, Err(Error::NotPermitted));
        assert_eq!(mknod(ADMIN).await.unwrap().file.device, DeviceNo { major: 1, minor: 3 });
    });
}

#[test]
fn set_id_bits_do_not_outlive_a_write_or_a_new_owner() {
    with_box(Sizes::default(), async |_, admin| {
        let (alice, carol) = (admin.acting_as(ALICE), admin.acting_as(CAROL));
        let file = alice.create(ROOT, "f").await.unwrap();
        for (client, before, after) in
            [(&alice, 0o6777, 0o777), (&alice, 0o6767, 0o2767), (&carol, 0o2767, 0o767), (admin, 0o6777, 0o6777)]
        {
            admin.setattr(file, mode(before)).await.unwrap();
            assert_eq!(client.write(file, 0, b"x").await.unwrap().mode, after);
            admin.setattr(file, mode(before)).await.unwrap();
            assert_eq!(client.setattr(file, size(0)).await.unwrap().mode, after);
        }
        assert_eq!(admin.setattr(file, owner(None, Some(7))).await.unwrap().mode, 0o777);
        assert_eq!(alice.setattr(file, mode(0o6777)).await.unwrap().mode, 0o4777, "she is not in group 7");
    });
}

#[test]
fn a_set_group_id_directory_hands_down_its_group() {
    with_box(Sizes::default(), async |_, admin| {
        let (shared, alice) = (admin.mkdir(ROOT, "shared").await.unwrap(), admin.acting_as(ALICE));
        admin.setattr(shared, mode(0o2777)).await.unwrap();
        admin.setattr(shared, owner(None, Some(7))).await.unwrap();
        let file = alice.create_with(shared, "f", CreateMode::Guarded, mode(0o2755)).await.unwrap();
        assert_eq!((file.gid, file.mode), (7, 0o755));
        let directory = admin.getattr(alice.mkdir(shared, "d").await.unwrap()).await;
        assert_eq!((directory.gid, directory.mode), (7, 0o2755));
    });
}

#[test]
fn a_sticky_directory_protects_others_files() {
    with_box(Sizes::default(), async |_, admin| {
        let (alice, bob, carol) = (admin.acting_as(ALICE), admin.acting_as(BOB), admin.acting_as(CAROL));
        let sticky = carol.mkdir(ROOT, "sticky").await.unwrap();
        carol.setattr(sticky, mode(0o1777)).await.unwrap();
        alice.create(sticky, "hers").await.unwrap();
        bob.create(sticky, "his").await.unwrap();
        assert_eq!(bob.remove(sticky, "hers").await, Err(Error::NotPermitted));
        assert_eq!(bob.rename(sticky, "hers", sticky, "taken").await, Err(Error::NotPermitted));
        assert_eq!(bob.rename(sticky, "his", sticky, "hers").await, Err(Error::NotPermitted));
        assert_eq!(bob.remove(sticky, "his").await, Ok(()));
        assert_eq!(carol.remove(sticky, "hers").await, Ok(()));
    });
}
