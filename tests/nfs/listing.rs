//! READDIR and READDIRPLUS.

use std::collections::BTreeSet;

use bytes::Bytes;
use echo::nfs::client::*;

use crate::bench::*;

const HEADER_BYTES: usize = 24;

fn plus(directory: Handle, names_count: u32, count: u32) -> ReadDirPlus {
    ReadDirPlus { directory, cookie: 0, verifier: 0, names_count, count }
}

/// Entries and eof from either procedure, whose reply must fit `count`.
async fn page(user: &User, with_handles: bool, cookie: u64, count: u32) -> Result<(Vec<Entry>, bool), Status> {
    let verifier = cookie.rotate_left(7);
    let (reply, listing);
    if with_handles {
        let call = user.prepare(ReadDirPlus { cookie, verifier, ..plus(user.root, count, count) });
        reply = user.send(&call).await;
        let found = call.reply(&reply).unwrap().map_err(|failed| failed.status)?;
        listing = (found.entries.into_iter().map(|entry| entry.entry).collect(), found.eof);
    } else {
        let call = user.prepare(ReadDir { directory: user.root, cookie, verifier, count });
        reply = user.send(&call).await;
        let found = call.reply(&reply).unwrap().map_err(|failed| failed.status)?;
        listing = (found.entries, found.eof);
    }
    assert!(reply.len() - HEADER_BYTES <= count as usize);
    Ok(listing)
}

#[test]
fn a_listing_sees_each_lasting_name_once_whatever_happens_meanwhile() {
    run(async |root| {
        let mut random = fastrand::Rng::with_seed(1);
        let file = root.create(root.place("file"), 0o644).await;
        let names: Vec<Bytes> = (0..600).map(|index| format!("{index:0>0$}", random.usize(1..256)).into()).collect();
        together(names.iter().map(|name| root.ok(Link { file, place: root.place(name) }))).await;

        let (mut seen, mut cookie, mut eof) = (BTreeSet::new(), 0, false);
        while !eof {
            let entries;
            (entries, eof) = page(&root, random.bool(), cookie, random.u32(520..5000)).await.unwrap();
            assert!(entries.iter().all(|entry| seen.insert(entry.name.clone())));
            let Some(last) = entries.last() else { break };
            cookie = last.cookie;
            if names.contains(&last.name) {
                root.ok(Remove { place: root.place(&last.name) }).await;
                root.create(root.place(format!("new {cookie}")), 0o644).await;
            }
            if random.u32(..20) == 0 {
                root.bench.cut_power_and_restart().await;
            }
        }
        assert!(eof && names.iter().all(|name| seen.contains(name)));
    });
}

#[test]
fn a_reply_holds_all_that_fits_the_size_asked_for_and_no_more() {
    run(async |root| {
        root.create(root.place("a name"), 0o644).await;
        // The frame, then ".", ".." and the name, each with 120 more bytes of attributes and handle in READDIRPLUS.
        for (with_handles, sizes) in [(false, [136, 164, 196]), (true, [256, 404, 556])] {
            for count in 0..600 {
                let fitting = sizes.iter().filter(|size| **size <= count).count();
                let expected = if fitting == 0 { Err(Status::TooSmall) } else { Ok((fitting, fitting == 3)) };
                let found = page(&root, with_handles, 0, count).await;
                assert_eq!(found.map(|(entries, eof)| (entries.len(), eof)), expected, "{count} bytes");
            }
        }
        assert_eq!(root.ok(plus(root.root, 60, 4096)).await.entries.len(), 2);
        assert_eq!(root.ok(plus(root.root, 0, 4096)).await.entries.len(), 3);
        assert_eq!(page(&root, false, u64::MAX, 108).await, Ok((Vec::new(), true)));
    });
}

#[test]
fn readdirplus_gives_what_lookup_would() {
    run(async |root| {
        let directory = root.mkdir(root.place("directory"), 0o704).await;
        together((0..700).map(|index| root.create(Place::new(directory, index.to_string()), 0o644))).await;
        root.bench.cut_power_and_restart().await;
        let listing = root.ok(plus(directory, u32::MAX, u32::MAX)).await;
        assert!(listing.entries.len() > 400 && !listing.eof);
        for EntryPlus { entry, attributes, handle } in listing.entries {
            let found = root.ok(Lookup { place: Place::new(directory, entry.name) }).await;
            assert_eq!((handle, attributes), (Some(found.handle), found.attributes));
            assert_eq!(entry.fileid, attributes.unwrap().fileid);
        }

        let unsearched = root.being(5, 5, &[]).ok(plus(directory, 1000, 1000)).await.entries;
        assert!(
            unsearched.len() > 2 && unsearched.iter().all(|entry| entry.handle.is_none() && entry.attributes.is_none())
        );
        assert_eq!(root.being(5, 0, &[]).error(plus(directory, 1000, 1000)).await, Status::Access);
    });
}
