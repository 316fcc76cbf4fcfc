use std::collections::BTreeSet;

use super::*;
use crate::fs::directory::{self, Name};
use crate::fs::inode::Inode;
use crate::fs::link::ANCESTORS_MAX;
use crate::fs::{Kind, SYMLINK_MAX, SetTime, Time};

#[test]
fn names_are_bytes_with_few_exceptions() {
    with_box(Sizes::default(), async |_, client| {
        for name in [&b"a"[..], b"A", b"\xff\xfe", b"...", &[b'x'; 255]] {
            let made = client.call(|txn| fs::mkdir(txn, &ADMIN, ROOT, name, &mode(0o755))).await.unwrap();
            assert_eq!(client.call(|txn| fs::lookup(txn, &ADMIN, ROOT, name)).await.unwrap().file, made.file);
        }
        let long = "x".repeat(256);
        for (name, error) in [("", Error::Invalid), ("a/b", Error::Invalid), ("a\0", Error::Invalid)] {
            assert_eq!(client.create(ROOT, name).await, Err(error));
            assert_eq!(client.lookup(ROOT, name).await, Err(Error::NotFound));
        }
        assert_eq!(client.create(ROOT, &long).await, Err(Error::NameTooLong));
        assert_eq!(client.lookup(ROOT, &long).await, Err(Error::NameTooLong));
        for dots in [".", ".."] {
            assert_eq!(client.lookup(ROOT, dots).await, Ok(ROOT));
            assert_eq!(client.mkdir(ROOT, dots).await, Err(Error::Exists));
            assert_eq!(client.remove(ROOT, dots).await, Err(Error::Invalid));
            assert_eq!(client.rename(ROOT, "a", ROOT, dots).await, Err(Error::Invalid));
        }
    });
}

#[test]
fn a_handle_survives_rename_and_restart_but_not_removal() {
    with_box(Sizes::default(), async |rig, client| {
        let directory = client.mkdir(ROOT, "d").await.unwrap();
        let (kept, removed) = (client.create(ROOT, "kept").await.unwrap(), client.create(ROOT, "f").await.unwrap());
        client.rename(ROOT, "kept", directory, "new\nline").await.unwrap();
        client.remove(ROOT, "f").await.unwrap();

        let client = Client::new(rig.boot().await.unwrap());
        client.call(fs::format).await.unwrap();
        assert_ne!(client.create(ROOT, "f").await.unwrap().inode, removed.inode);
        assert_eq!(client.lookup(directory, "new\nline").await, Ok(kept));
        for stale in [removed, FileId { generation: !kept.generation, ..kept }] {
            assert_eq!(client.read(stale, 0, 1).await, Err(Error::Stale));
        }
        let path = async |file: FileId| client.store.transact(|txn| fs::path_of(txn, file.inode)).await.unwrap();
        assert_eq!(path(ROOT).await, "/");
        assert_eq!(path(kept).await, "/d/new\\nline");
        assert_eq!(path(removed).await, format!("<inode {}>", removed.inode));
    });
}

#[test]
fn creating_an_existing_name_depends_on_the_mode() {
    with_box(Sizes::default(), async |_, client| {
        let create = async |name, how, new| client.create_with(ROOT, name, how, new).await;
        let none = SetAttributes::default();
        let first = create("f", CreateMode::Exclusive([1; 8]), none).await.unwrap();
        assert_eq!((first.atime, first.mtime), (first.birth, first.birth));
        assert_eq!(create("f", CreateMode::Exclusive([1; 8]), none).await, Ok(first));
        assert_eq!(create("f", CreateMode::Exclusive([2; 8]), none).await, Err(Error::Exists));
        assert_eq!(create("f", CreateMode::Guarded, none).await, Err(Error::Exists));

        client.write(first.id, 0, b"data").await.unwrap();
        let again = create("f", CreateMode::Unchecked, SetAttributes { mode: Some(0), ..size(0) }).await.unwrap();
        assert_eq!((again.id, again.size, again.mode), (first.id, 0, first.mode));

        client.create(ROOT, "plain").await.unwrap();
        client.mkdir(ROOT, "d").await.unwrap();
        assert_eq!(create("plain", CreateMode::Exclusive([0; 8]), none).await, Err(Error::Exists));
        assert_eq!(create("d", CreateMode::Unchecked, none).await, Err(Error::Exists));
    });
}

#[test]
fn symbolic_links_hold_any_target_up_to_the_limit() {
    with_box(Sizes::default(), async |_, client| {
        let symlink = async |length: usize| {
            let (name, target) = (length.to_string(), noise(1, length));
            let made = client.call(|txn| fs::symlink(txn, &ADMIN, ROOT, name.as_bytes(), &target, &mode(0))).await?;
            assert_eq!(client.call(|txn| fs::readlink(txn, made.file.id)).await?.bytes.to_vec(), target);
            Ok(())
        };
        for length in [1, 880, 881, SYMLINK_MAX] {
            assert_eq!(symlink(length).await, Ok(()));
        }
        assert_eq!(symlink(0).await, Err(Error::Invalid));
        assert_eq!(symlink(SYMLINK_MAX + 1).await, Err(Error::NameTooLong));
    });
}

#[test]
fn every_change_advances_ctime_even_when_the_clock_steps_back_a_little() {
    with_box(Sizes::default(), async |rig, client| {
        let directory = client.mkdir(ROOT, "d").await.unwrap();
        let file = client.create(ROOT, "f").await.unwrap();
        rig.process().step_wall_clock(-900_000_000);
        // For the root, the directory and the file: "m" for modified, "c" for changed, "-" for untouched.
        let expect = async |marks: &str, change: &mut dyn FnMut(&mut Txn<'_>) -> Result<(), Error>| {
            let look =
                async || [client.getattr(ROOT).await, client.getattr(directory).await, client.getattr(file).await];
            let before = look().await;
            client.call(change).await.unwrap();
            for ((before, after), mark) in before.iter().zip(look().await).zip(marks.chars()) {
                assert_eq!(after.change - before.change, u64::from(mark != '-'), "{marks}");
                assert_eq!((after.ctime > before.ctime, after.mtime > before.mtime), (mark != '-', mark == 'm'));
            }
        };
        expect("--m", &mut |txn| fs::write(txn, &ADMIN, file, 0, b"x").map(drop)).await;
        expect("---", &mut |txn| fs::write(txn, &ADMIN, file, 0, b"").map(drop)).await;
        expect("---", &mut |txn| fs::read(txn, &ADMIN, file, 0, 1).map(drop)).await;
        expect("--m", &mut |txn| fs::setattr(txn, &ADMIN, file, &size(0), None).map(drop)).await;
        expect("--c", &mut |txn| fs::setattr(txn, &ADMIN, file, &mode(0), None).map(drop)).await;
        expect("-mc", &mut |txn| fs::link(txn, &ADMIN, file, directory, b"g").map(drop)).await;
        expect("---", &mut |txn| fs::rename(txn, &ADMIN, ROOT, b"f", directory, b"g").map(drop)).await;
        expect("mmc", &mut |txn| fs::rename(txn, &ADMIN, ROOT, b"f", directory, b"h").map(drop)).await;
        expect("-mc", &mut |txn| fs::rename(txn, &ADMIN, directory, b"h", directory, b"i").map(drop)).await;
        expect("-mc", &mut |txn| fs::remove(txn, &ADMIN, directory, b"g").map(drop)).await;
    });
}

#[test]
fn times_follow_a_clock_that_was_ten_years_ahead_and_every_change_shows() {
    const TEN_YEARS: i64 = 10 * 365 * 86_400 * 1_000_000_000;
    with_box(Sizes::default(), async |rig, client| {
        let start = client.getattr(ROOT).await.ctime.seconds;
        rig.process().step_wall_clock(TEN_YEARS);
        let (written, touched) = (client.create(ROOT, "w").await.unwrap(), client.create(ROOT, "t").await.unwrap());
        let look = async || [client.getattr(ROOT).await, client.getattr(written).await, client.getattr(touched).await];
        let before = look().await;
        rig.process().step_wall_clock(-TEN_YEARS);
        client.create(ROOT, "new").await.unwrap();
        client.write(written, 0, b"x").await.unwrap();
        client.setattr(touched, SetAttributes { mtime: Some(SetTime::Now), ..Default::default() }).await.unwrap();
        for (before, after) in before.iter().zip(look().await) {
            assert!(before.mtime.seconds > start + 86_400 && (start..start + 5).contains(&after.mtime.seconds));
            assert_eq!((after.ctime, after.change), (after.mtime, before.change + 1));
        }
    });
}

#[test]
fn times_are_kept_exactly_and_a_guard_is_honoured() {
    with_box(Sizes::default(), async |_, client| {
        let file = client.create(ROOT, "f").await.unwrap();
        let ctime = client.getattr(file).await.ctime;
        let times = |atime, mtime| SetAttributes {
            atime: Some(SetTime::To(atime)),
            mtime: Some(SetTime::To(mtime)),
            ..SetAttributes::default()
        };
        let (early, late) =
            (Time { seconds: i64::MIN, nanoseconds: 1 }, Time { seconds: i64::MAX, nanoseconds: 999_999_999 });
        let guarded =
            async || client.call(|txn| fs::setattr(txn, &ADMIN, file, &times(early, late), Some(ctime))).await;
        assert_eq!(guarded().await.map(|change| (change.after.atime, change.after.mtime)), Ok((early, late)));
        assert_eq!(guarded().await, Err(Error::NotSync));
        let impossible = Time { seconds: 0, nanoseconds: 1_000_000_000 };
        assert_eq!(client.setattr(file, times(early, impossible)).await, Err(Error::Invalid));
    });
}

#[test]
fn a_listing_resumes_from_any_cookie_while_a_big_directory_changes() {
    with_box(Sizes { cache_size: 1 << 20, ..Sizes::default() }, async |_, client| {
        const COUNT: usize = 20_000;
        let free = client.free_pages().await;
        let name = |number: usize| format!("file-{number}");
        for number in 0..COUNT {
            client.create(ROOT, &name(number)).await.unwrap();
        }

        let (mut seen, mut cookie, mut added) = (BTreeSet::new(), Cookie::START, COUNT);
        while let entries = client.list(ROOT, cookie, 300).await.unwrap()
            && let Some((last, resume)) = entries.last().cloned()
        {
            for (name, next) in entries {
                assert!(seen.insert(name) && next > cookie && next.0 < 1 << 63);
                cookie = next;
            }
            client.remove(ROOT, &last).await.unwrap();
            client.create(ROOT, &name(added)).await.unwrap();
            (cookie, added) = (resume, added + 1);
        }
        assert!((0..COUNT).map(name).chain([".".into(), "..".into()]).all(|name| seen.contains(&name)));
        assert_eq!(client.list(ROOT, Cookie(u64::MAX), 1).await, Ok(Vec::new()));
        assert_eq!(expect_sound(&client.store).await.files, COUNT as u64);

        for (name, _) in client.list(ROOT, directory::DOT_DOT, usize::MAX).await.unwrap() {
            client.remove(ROOT, &name).await.unwrap();
        }
        assert_eq!(client.free_pages().await, free);
    });
}

#[test]
fn names_that_collide_get_cookies_of_their_own() {
    with_box(Sizes::default(), async |_, client| {
        let body = |txn: &mut Txn<'_>| {
            let (mut root, mut child) = (Inode::load(txn, ROOT)?, Inode::allocate(txn, Kind::File)?);
            let model = Name::new(txn, b"model")?;
            let spellings: Vec<String> = (0..=256).map(|number| number.to_string()).collect();
            let names: Vec<_> = spellings.iter().map(|name| Name::colliding(name.as_bytes(), &model)).collect();
            let mut entries = Vec::new();
            for name in &names[..256] {
                directory::add(txn, &mut root, name, &mut child)?;
                entries.push(directory::find(txn, &root, name)?.unwrap());
            }
            assert!(entries.is_sorted_by(|left, right| left.cookie < right.cookie));
            assert_eq!(directory::add(txn, &mut root, &names[256], &mut child), Err(Error::NoSpace));

            directory::remove(txn, &mut root, entries[7], &mut child)?;
            assert_eq!(directory::find(txn, &root, &names[7])?, None);
            assert_eq!(directory::find(txn, &root, &names[200])?, Some(entries[200]));
            directory::add(txn, &mut root, &names[256], &mut child)?;
            assert_eq!(directory::find(txn, &root, &names[256])?, Some(entries[7]));
            txn.rollback();
            Ok(())
        };
        client.call(body).await.unwrap();
    });
}

#[test]
fn no_rename_makes_a_loop_however_deep_the_tree() {
    with_box(Sizes::default(), async |_, client| {
        let mut chain = vec![ROOT];
        for depth in 0..ANCESTORS_MAX + 10 {
            chain.push(client.mkdir(chain[depth], "d").await.unwrap());
        }
        let deepest = *chain.last().unwrap();
        for (destination, error) in
            [(chain[1], Error::Invalid), (chain[2000], Error::Invalid), (deepest, Error::TooDeep)]
        {
            assert_eq!(client.rename(ROOT, "d", destination, "loop").await, Err(error));
        }

        // Moving a leaf, or moving nearby, needs no long walk.
        let leaf = client.mkdir(ROOT, "leaf").await.unwrap();
        client.rename(ROOT, "leaf", deepest, "leaf").await.unwrap();
        let sibling = client.mkdir(deepest, "sibling").await.unwrap();
        client.mkdir(leaf, "child").await.unwrap();
        client.rename(deepest, "leaf", sibling, "leaf").await.unwrap();
        assert_eq!(client.lookup(leaf, "..").await, Ok(sibling));
        let path = client.store.transact(|txn| fs::path_of(txn, leaf.inode)).await.unwrap();
        assert!(path.starts_with("<inode ") && path.ends_with("/d/sibling/leaf"), "{path}");
    });
}
