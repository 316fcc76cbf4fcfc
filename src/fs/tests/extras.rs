//! Held files, extended attributes, and the operations on holes.

use std::collections::BTreeMap;

use super::space::{fill, small};
use super::*;
use crate::disk::FIRST_PAGE;
use crate::fs::testing::reap_all;
use crate::fs::{Progress, Seek, Special, XATTR_VALUE_MAX, XattrMode};

const STRANGER: Credentials<'static> = Credentials { uid: 5, gid: 5, groups: &[] };

impl Client {
    async fn set_xattr(&self, file: FileId, name: &[u8], value: &[u8], mode: XattrMode) -> Result<(), Error> {
        self.call(|txn| fs::set_xattr(txn, &self.caller, file, name, value, mode)).await.map(drop)
    }

    async fn get_xattr(&self, file: FileId, name: &[u8]) -> Result<Vec<u8>, Error> {
        self.call(|txn| fs::get_xattr(txn, &self.caller, file, name)).await
    }

    async fn seek(&self, file: FileId, offset: u64, wanted: Seek) -> Option<u64> {
        self.call(|txn| fs::seek(txn, &self.caller, file, offset, wanted)).await.unwrap()
    }

    /// Repeats a step, which is told how much has been done, until it has covered `length`. Returns how many it took.
    async fn steps(
        &self,
        length: u64,
        step: impl Fn(&mut Txn<'_>, u64) -> Result<Progress, Error>,
    ) -> Result<usize, Error> {
        let (mut done, mut steps) = (0, 0);
        while done < length {
            let bytes = self.call(|txn| step(txn, done)).await?.bytes;
            assert!((1..=length - done).contains(&bytes));
            (done, steps) = (done + bytes, steps + 1);
        }
        Ok(steps)
    }

    async fn allocate(&self, file: FileId, offset: u64, length: u64) -> Result<usize, Error> {
        self.steps(length, |txn, done| fs::allocate(txn, &self.caller, file, offset + done, length - done)).await
    }

    async fn deallocate(&self, file: FileId, offset: u64, length: u64) -> Result<usize, Error> {
        self.steps(length, |txn, done| fs::deallocate(txn, &self.caller, file, offset + done, length - done)).await
    }

    async fn copy(&self, from: (FileId, u64), to: (FileId, u64), length: u64) -> Result<usize, Error> {
        let step =
            |txn: &mut Txn<'_>, done| fs::copy(txn, &ADMIN, from.0, from.1 + done, to.0, to.1 + done, length - done);
        self.steps(length, step).await
    }
}

#[test]
fn a_held_file_outlives_its_names_on_a_full_box_and_through_a_power_cut() {
    with_box(small(), async |rig, client| {
        let start = client.call(fs::fsstat).await.unwrap();
        let (removed, replaced) = (client.create(ROOT, "a").await.unwrap(), client.create(ROOT, "b").await.unwrap());
        let big = client.create(ROOT, "big").await.unwrap();
        client.scatter(removed, 200).await;
        client.set_xattr(replaced, b"name", &noise(1, 30_000), XattrMode::Either).await.unwrap();
        fill(client, big).await;
        let before = client.getattr(removed).await;
        for file in [removed, removed, replaced] {
            client.call(|txn| fs::hold(txn, file)).await.unwrap();
        }
        assert_eq!(client.getattr(removed).await, before);
        assert_eq!(client.call(|txn| fs::hold(txn, ROOT)).await, Err(Error::IsDirectory));
        client.remove(ROOT, "a").await.unwrap();
        client.rename(ROOT, "big", ROOT, "b").await.unwrap();

        rig.cut_power();
        let client = Client::new(rig.boot().await.unwrap());
        assert_eq!(expect_sound(&client.store).await.files, 3);
        assert_eq!((client.getattr(removed).await.links, client.getattr(replaced).await.links), (0, 0));
        assert_eq!(client.call(|txn| fs::link(txn, &ADMIN, removed, ROOT, b"back")).await, Err(Error::NotFound));
        client.call(|txn| fs::let_go(txn, removed)).await.unwrap();
        client.write(removed, 2, b"still here").await.unwrap();
        assert_eq!(client.read(removed, 2, 10).await.unwrap().0, b"still here");

        for file in [removed, replaced] {
            client.call(|txn| fs::let_go(txn, file)).await.unwrap();
            assert_eq!(client.call(|txn| fs::getattr(txn, file)).await, Err(Error::Stale));
        }
        assert_eq!(client.call(|txn| fs::let_go(txn, big)).await, Err(Error::Invalid));
        client.remove(ROOT, "b").await.unwrap();
        reap_all(&client.store).await;
        assert_eq!(client.call(fs::fsstat).await, Ok(start));
    });
}

#[test]
fn the_root_warns_off_older_releases_only_once_an_inode_needs_it() {
    for by_holding in [true, false] {
        with_box(Sizes::default(), async move |_, client| {
            let required = async || client.call(|txn| Ok(txn.read(FIRST_PAGE)?[16])).await.unwrap();
            let file = client.create(ROOT, "f").await.unwrap();
            client.allocate(file, 0, 10_000).await.unwrap();
            assert_eq!(required().await, 0);
            match by_holding {
                true => client.call(|txn| fs::hold(txn, file)).await.unwrap(),
                false => client.set_xattr(file, b"a", b"", XattrMode::Either).await.unwrap(),
            }
            assert_eq!((required().await, client.call(fs::format).await), (1, Ok(())));
        });
    }
}

#[test]
fn extended_attributes_agree_with_a_map() {
    with_box(Sizes::default(), async |_, client| {
        let (free, file) = (client.free_pages().await, client.mkdir(ROOT, "d").await.unwrap());
        let names = [&b"a"[..], b"a\x01", b"ab", b"\xff", &[b'n'; 255]];
        let (mut random, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::<Vec<u8>, Vec<u8>>::new());
        for seed in 0..400 {
            let (name, before) = (names[random.usize(..names.len())], client.getattr(file).await);
            let value = noise(seed, [0, 1, 1023, 1024, 1025, 9000, XATTR_VALUE_MAX][random.usize(..7)]);
            let mode = [XattrMode::Either, XattrMode::Create, XattrMode::Replace].get(random.usize(..4)).copied();
            let expected = match (mode, model.contains_key(name)) {
                (Some(XattrMode::Create), true) => Err(Error::Exists),
                (Some(XattrMode::Replace) | None, false) => Err(Error::NotFound),
                _ => Ok(()),
            };
            if expected.is_ok() {
                model.remove(name);
                model.extend(mode.map(|_| (name.to_vec(), value.clone())));
            }
            let outcome = match mode {
                Some(mode) => client.set_xattr(file, name, &value, mode).await,
                None => client.call(|txn| fs::remove_xattr(txn, &ADMIN, file, name)).await.map(drop),
            };
            let after = client.getattr(file).await;
            assert_eq!((outcome, after.ctime > before.ctime, after.mtime), (expected, expected.is_ok(), before.mtime));
            assert_eq!(client.get_xattr(file, name).await, model.get(name).cloned().ok_or(Error::NotFound));
            assert!(client.call(|txn| fs::list_xattrs(txn, &ADMIN, file)).await.unwrap().iter().eq(model.keys()));
        }
        let digest = expect_sound(&client.store).await.digest;
        client.set_xattr(file, b"more", b"", XattrMode::Create).await.unwrap();
        assert_ne!(expect_sound(&client.store).await.digest, digest);
        client.call(|txn| fs::rmdir(txn, &ADMIN, ROOT, b"d")).await.unwrap();
        assert_eq!(client.free_pages().await, free);
    });
}

#[test]
fn extended_attributes_have_limits_and_permissions() {
    with_box(Sizes::default(), async |_, client| {
        let (file, stranger) = (client.create(ROOT, "f").await.unwrap(), client.acting_as(STRANGER));
        let fifo = client.call(|txn| fs::mknod(txn, &ADMIN, ROOT, b"p", Special::Fifo, &mode(0o666))).await.unwrap();
        let long = vec![1; XATTR_VALUE_MAX + 1];
        for (who, file, name, value, error) in [
            (client, file, &b""[..], &b""[..], Error::Invalid),
            (client, file, b"a\0b", b"", Error::Invalid),
            (client, file, &long[..256], b"", Error::NameTooLong),
            (client, file, b"a", &long, Error::FileTooLarge),
            (client, fifo.file.id, b"a", b"", Error::NotPermitted),
            (&stranger, file, b"a", b"", Error::AccessDenied),
            (&stranger, ROOT, b"a", b"", Error::NotPermitted),
        ] {
            assert_eq!(who.set_xattr(file, name, value, XattrMode::Either).await, Err(error));
        }
        let mut count = 0;
        while client.set_xattr(file, &[count + 1], &long[1..], XattrMode::Create).await != Err(Error::NoSpace) {
            count += 1;
        }
        assert!((4..8).contains(&count), "{count} of the longest values");
        assert_eq!(stranger.get_xattr(file, &[1]).await.unwrap(), long[1..]);
        client.setattr(file, mode(0o600)).await.unwrap();
        assert_eq!(stranger.get_xattr(file, &[1]).await, Err(Error::AccessDenied));
        client.remove(ROOT, "f").await.unwrap();
    });
}

#[test]
fn operations_on_holes_agree_with_plain_bytes() {
    for (seed, span) in [(1, 1500), (2, 30_000), (3, 30_000), (4, 3 << 20)] {
        with_box(Sizes::default(), async move |_, client| {
            let files = [client.create(ROOT, "a").await.unwrap(), client.create(ROOT, "b").await.unwrap()];
            let (mut random, mut model) = (fastrand::Rng::with_seed(seed), [Vec::<u8>::new(), Vec::new()]);
            for step in 0..if span > MIB { 60 } else { 400 } {
                let (which, grain) = (random.usize(..2), if span > 4096 && random.bool() { 4096 } else { 1 });
                let [start, from, length] = [span, span, span / 2].map(|most| random.usize(..most) / grain * grain);
                let (file, offset, source) = (files[which], start as u64, random.usize(..2));
                let copied =
                    model[source].get(from..).map_or(Vec::new(), |rest| rest[..length.min(rest.len())].to_vec());
                let bytes = &mut model[which];
                let mut put = |data: &[u8]| {
                    if !data.is_empty() {
                        bytes.resize(bytes.len().max(start + data.len()), 0);
                        bytes[start..start + data.len()].copy_from_slice(data);
                    }
                };
                match random.u8(..5) {
                    0 => {
                        put(&noise(step, length.min(MIB)));
                        client.write(file, offset, &noise(step, length.min(MIB))).await.unwrap();
                    }
                    1 if source == which && from.abs_diff(start) < copied.len() => {
                        let outcome = client.copy((file, from as u64), (file, offset), copied.len() as u64).await;
                        assert_eq!(outcome, Err(Error::Invalid));
                    }
                    1 => {
                        put(&copied);
                        client.copy((files[source], from as u64), (file, offset), copied.len() as u64).await.unwrap();
                    }
                    2 if length > 0 => {
                        bytes.resize(bytes.len().max(start + length), 0);
                        client.allocate(file, offset, length as u64).await.unwrap();
                        assert!(client.seek(file, offset, Seek::Hole).await >= Some(offset + length as u64));
                    }
                    3 => {
                        bytes.iter_mut().skip(start).take(length).for_each(|byte| *byte = 0);
                        client.deallocate(file, offset, length as u64).await.unwrap();
                        let data = client.seek(file, offset.next_multiple_of(PAGE), Seek::Data).await;
                        assert!(data.is_none_or(|data| data >= (offset + length as u64) / PAGE * PAGE));
                    }
                    _ => {
                        bytes.resize(start, 0);
                        client.setattr(file, size(offset)).await.unwrap();
                    }
                }
                // As a sparse copy would read it.
                let mut seen = vec![0; client.getattr(file).await.size as usize];
                let mut position = 0;
                while let Some(data) = client.seek(file, position, Seek::Data).await {
                    position = client.seek(file, data, Seek::Hole).await.unwrap().min(data + MIB as u64);
                    let (read, _) = client.read(file, data, (position - data) as usize).await.unwrap();
                    assert!(position > data);
                    seen[data as usize..position as usize].copy_from_slice(&read);
                }
                assert!(seen == model[which], "seed {seed}, step {step}");
            }
        });
    }
}

#[test]
fn allocated_space_can_be_written_on_a_full_box_and_comes_back_in_steps() {
    with_box(small(), async |_, client| {
        let (file, other) = (client.create(ROOT, "f").await.unwrap(), client.create(ROOT, "other").await.unwrap());
        let free = client.free_pages().await;
        assert_eq!(client.allocate(file, 0, 1 << 40).await, Err(Error::NoSpace));
        assert_eq!(client.allocate(file, i64::MAX as u64, 1).await, Err(Error::FileTooLarge));
        assert_eq!(client.acting_as(STRANGER).deallocate(file, 0, 1).await, Err(Error::AccessDenied));
        assert_eq!((client.free_pages().await, client.getattr(file).await.size), (free, 0));

        client.scatter(file, 400).await;
        assert_eq!(client.allocate(file, 0, 4 * MIB as u64).await, Ok(4));
        fill(client, other).await;
        for offset in (0..4).map(|part| part * MIB as u64) {
            client.write(file, offset, &noise(offset, MIB)).await.unwrap();
        }
        client.remove(ROOT, "other").await.unwrap();
        assert!(client.deallocate(file, 0, u64::MAX).await.unwrap() > 800 / 64);
        reap_all(&client.store).await;
        assert_eq!((client.free_pages().await, client.getattr(file).await.size), (free, 4 * MIB as u64));
    });
}

#[test]
fn a_copy_keeps_long_holes_and_stops_at_the_end() {
    with_box(Sizes::default(), async |_, client| {
        let (from, to) = (client.create(ROOT, "from").await.unwrap(), client.create(ROOT, "to").await.unwrap());
        client.write(from, 1 << 40, b"far").await.unwrap();
        client.write(to, 5000, b"old").await.unwrap();
        assert_eq!(client.copy((from, 0), (to, 0), (1 << 40) + 3).await, Ok(2));
        assert_eq!((client.seek(to, 0, Seek::Data).await, client.getattr(to).await.used), (Some(1 << 40), PAGE));
        assert_eq!(client.read(to, 1 << 40, 9).await.unwrap(), (b"far".to_vec(), true));
        let past = client.call(|txn| fs::copy(txn, &ADMIN, from, 1 << 41, to, 0, 9)).await.unwrap();
        assert_eq!((past.bytes, past.change.after), (0, past.change.before));
    });
}
