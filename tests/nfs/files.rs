//! Each procedure's effect and results.

use echo::nfs::Target;
use echo::nfs::client::*;

use crate::bench::*;

fn before(file: Attributes) -> Option<Before> {
    Some(Before { size: file.size, mtime: file.mtime, ctime: file.ctime })
}

#[test]
fn what_is_written_is_read_with_eof_exactly_at_the_end() {
    run(async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        let mut contents = vec![0; 5000 + (1 << 20)];
        fastrand::Rng::with_seed(1).fill(&mut contents[5000..]);
        let written = root.ok(Write::stable(file, 5000, contents[5000..].to_vec())).await;
        assert_eq!((written.count, written.wcc.after.unwrap().size), (1 << 20, contents.len() as u64));

        let size = contents.len();
        for (offset, count) in [(0, 0), (0, 1), (4999, 3), (0, u32::MAX), (5000, 1 << 20), (size - 2, 1), (size - 2, 9)]
        {
            let end = size.min(offset + (count as usize).min(1 << 20));
            let read = root.read(file, offset as u64, count).await;
            assert!(read.data == contents[offset..end], "{count} bytes at {offset}");
            assert_eq!((read.count as usize, read.eof), (end - offset, end == size));
        }
        for offset in [size as u64, u64::MAX] {
            let read = root.read(file, offset, 9).await;
            assert_eq!((read.count, read.eof), (0, true));
        }
    });
}

#[test]
fn impossible_reads_and_writes_are_refused() {
    run(async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        assert_eq!(root.error(Write { count: 5, ..Write::stable(file, 0, "four") }).await, Status::Inval);
        assert_eq!(root.error(Write::stable(file, 0, vec![1; (1 << 20) + 1])).await, Status::Inval);
        assert_eq!(root.error(Write::stable(file, u64::MAX, "x")).await, Status::FBig);
        assert_eq!(root.error(Write::stable(root.root, 0, "x")).await, Status::IsDir);
        assert_eq!(root.error(Read { file: root.root, offset: 0, count: 1 }).await, Status::IsDir);
        assert_eq!(root.error(ReadLink { file }).await, Status::Inval);
        assert_eq!(root.stat(file).await.size, 0);
    });
}

#[test]
fn an_unstable_write_is_stable_and_the_verifier_stays() {
    run(async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        let written = root.ok(Write { stability: Stability::Unstable, ..Write::stable(file, 0, "data") }).await;
        assert_eq!(written.stability, Stability::FileSync);
        root.bench.cut_power_and_restart().await;
        assert_eq!(root.ok(Commit { file, offset: 0, count: 0 }).await.verifier, written.verifier);
        assert_eq!(root.read(file, 0, 9).await.data, "data");
    });
}

#[test]
fn setattr_sets_everything_and_heeds_its_guard() {
    run(async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        let (old, time) = (root.stat(file).await, Time { seconds: u32::MAX, nanoseconds: 999_999_999 });
        let attributes = SetAttributes {
            mode: Some(0o1600),
            uid: Some(5),
            gid: Some(6),
            size: Some(1 << 40),
            atime: SetTime::Server,
            mtime: SetTime::Client(time),
        };
        let guarded = SetAttr { file, attributes, ctime_guard: Some(old.ctime) };
        let wcc = root.ok(guarded.clone()).await;
        let new = root.stat(file).await;
        assert_eq!(wcc, Wcc { before: before(old), after: Some(new) });
        assert_eq!((new.mode, new.uid, new.gid, new.size), (0o1600, 5, 6, 1 << 40));
        assert_eq!((new.atime, new.mtime), (new.ctime, time));

        let unchanged = Wcc { before: before(new), after: Some(new) };
        assert_eq!(root.call(guarded).await, Err(Failed { status: Status::NotSync, attributes: unchanged }));
        assert_eq!(root.ok(set(file, |new| new.uid = Some(u32::MAX))).await.after.unwrap().uid, 5);
    });
}

#[test]
fn create_treats_an_existing_name_as_its_mode_says() {
    run(async |root| {
        let create = |how| Create { place: root.place("file"), how };
        let verifier = 0x1234_5678_2345_6789;
        let first = root.ok(create(CreateHow::Exclusive(verifier))).await;
        let (file, attributes) = (first.handle.unwrap(), first.attributes.unwrap());
        assert_eq!((attributes.atime, attributes.mtime), (attributes.ctime, attributes.ctime));
        root.bench.cut_power_and_restart().await;
        assert_eq!(root.ok(create(CreateHow::Exclusive(verifier))).await.handle, Some(file));
        assert_eq!(root.error(create(CreateHow::Exclusive(verifier + 1))).await, Status::Exist);
        assert_eq!(root.error(create(CreateHow::Guarded(SetAttributes::default()))).await, Status::Exist);

        root.ok(Write::stable(file, 0, "data")).await;
        let truncate = SetAttributes { size: Some(0), ..SetAttributes::default() };
        let again = root.ok(create(CreateHow::Unchecked(truncate))).await;
        assert_eq!((again.handle, again.attributes.unwrap().size), (Some(file), 0));
    });
}

#[test]
fn every_type_of_file_can_be_made() {
    run(async |root| {
        let (attributes, number) = (SetAttributes::with_mode(0o640), DeviceNumber { major: 8, minor: 1 << 19 });
        for (node, file_type, device) in [
            (Node::Block(DeviceNode { attributes, number }), FileType::Block, number),
            (Node::Character(DeviceNode { attributes, number }), FileType::Character, number),
            (Node::Socket(attributes), FileType::Socket, DeviceNumber::default()),
            (Node::Fifo(attributes), FileType::Fifo, DeviceNumber::default()),
        ] {
            let made = root.ok(MkNod { place: root.place(format!("{file_type:?}")), node }).await;
            let file = root.stat(made.handle.unwrap()).await;
            assert_eq!((file.file_type, file.device, file.mode), (file_type, device, 0o640));
        }
        for node in [Node::Regular, Node::Directory, Node::Symlink] {
            assert_eq!(root.error(MkNod { place: root.place("bad"), node }).await, Status::BadType);
        }
        for length in [1, 4095] {
            let target = bytes::Bytes::from(vec![0xff; length]);
            let made =
                root.ok(Symlink { place: root.place(length.to_string()), attributes, target: target.clone() }).await;
            assert_eq!(made.attributes.unwrap().file_type, FileType::Symlink);
            let text = root.ok(ReadLink { file: made.handle.unwrap() }).await;
            assert_eq!(text, LinkText { attributes: made.attributes, target });
        }
    });
}

#[test]
fn directories_are_made_searched_and_removed() {
    run(async |root| {
        let directory = root.mkdir(root.place("a"), 0o755).await;
        let file = root.create(Place::new(directory, "file"), 0o644).await;
        let (parent, child) = (Some(root.stat(directory).await), Some(root.stat(file).await));
        let lookup = |name| Lookup { place: Place::new(directory, name) };
        assert_eq!(root.ok(lookup("file")).await, Found { handle: file, attributes: child, directory: parent });
        assert_eq!(root.call(lookup("none")).await, Err(Failed { status: Status::NoEnt, attributes: parent }));
        assert_eq!(root.ok(lookup(".")).await.handle, directory);
        assert_eq!(root.ok(lookup("..")).await.handle, root.root);
        assert_eq!(root.error(Lookup { place: Place::new(file, "x") }).await, Status::NotDir);

        assert_eq!(root.error(RmDir { place: root.place("a") }).await, Status::NotEmpty);
        assert_eq!(root.error(Remove { place: root.place("a") }).await, Status::IsDir);
        root.ok(Remove { place: Place::new(directory, "file") }).await;
        assert_eq!(root.ok(RmDir { place: root.place("a") }).await.after.unwrap().links, 2);
    });
}

#[test]
fn every_change_moves_the_times_forward_though_the_clock_goes_back_a_little() {
    run(async |root| {
        let (a, b) = (root.mkdir(root.place("a"), 0o755).await, root.mkdir(root.place("b"), 0o755).await);
        let file = root.create(Place::new(a, "file"), 0o644).await;
        for step in 0..4 {
            root.bench.rig.process().step_wall_clock(-200_000_000);
            let old = [root.stat(a).await, root.stat(b).await, root.stat(file).await];
            let reported = match step {
                0 => vec![(2, root.ok(Write::stable(file, 0, "x")).await.wcc)],
                1 => vec![(1, root.ok(Link { file, place: Place::new(b, "link") }).await.directory)],
                2 => {
                    let moved = root.ok(Rename { from: Place::new(a, "file"), to: Place::new(b, "file") }).await;
                    vec![(0, moved.from), (1, moved.to)]
                }
                _ => vec![(1, root.ok(Remove { place: Place::new(b, "link") }).await)],
            };
            let new = [root.stat(a).await, root.stat(b).await, root.stat(file).await];
            assert!(new[2].ctime > old[2].ctime, "step {step}");
            for (index, wcc) in reported {
                assert_eq!(wcc, Wcc { before: before(old[index]), after: Some(new[index]) }, "step {step}");
                assert!(new[index].ctime > old[index].ctime && new[index].mtime > old[index].mtime, "step {step}");
            }
        }
    });
}

#[test]
fn the_attributes_around_concurrent_changes_form_a_chain() {
    run(async |root| {
        let created = together((0..50).map(|index| root.ok(guarded(root.place(index.to_string()), 0o644)))).await;
        let mut changes: Vec<Wcc> = created.iter().map(|created| created.directory).collect();
        changes.sort_by_key(|wcc| wcc.before.unwrap().ctime);
        assert!(changes.windows(2).all(|pair| before(pair[0].after.unwrap()) == pair[1].before));
    });
}

#[test]
fn a_handle_lasts_exactly_as_long_as_its_file() {
    run(async |root| {
        let file = root.create(root.place("old"), 0o644).await;
        let old = root.stat(file).await;
        root.ok(Rename { from: root.place("old"), to: root.place("new") }).await;
        root.bench.cut_power_and_restart().await;
        let new = root.stat(file).await;
        assert_eq!((new.fsid, new.fileid), (old.fsid, old.fileid));
        assert_eq!(root.ok(Lookup { place: root.place("new") }).await.handle, file);

        root.ok(Remove { place: root.place("new") }).await;
        root.bench.cut_power_and_restart().await;
        assert_ne!(root.create(root.place("new"), 0o644).await, file);
        assert_eq!(root.error(GetAttr { file }).await, Status::Stale);
    });
}

#[test]
fn a_handle_of_another_box_is_stale_or_another_device() {
    run(async |root| {
        let file = root.create(root.place("file"), 0o644).await;
        let foreign = Handle::from(Target { box_id: 99, ..root.root.target().unwrap() });
        let there = || Place::new(foreign, "file");
        assert_eq!(root.error(Rename { from: root.place("file"), to: there() }).await, Status::XDev);
        assert_eq!(root.error(Link { file, place: there() }).await, Status::XDev);
        assert_eq!(
            root.error(Link { file, place: Place::new(Handle::from_bytes(b"?").unwrap(), "x") }).await,
            Status::BadHandle
        );
        let call = root.prepare(Remove { place: there() });
        let forwarded = root.bench.forward(root.address, &call.record, std::time::Duration::ZERO).await.unwrap();
        for reply in [root.send(&call).await, forwarded] {
            assert_eq!(call.reply(&reply), Ok(Err(Failed { status: Status::Stale, attributes: Wcc::default() })));
        }
    });
}

#[test]
fn names_are_bytes() {
    run(async |root| {
        let names: [&[u8]; 6] =
            [b"name", b"NAME", "\u{e9}".as_bytes(), "e\u{301}".as_bytes(), b"\xff\xfe", &[b'x'; 255]];
        let files = together(names.map(|name| root.create(root.place(name), 0o644))).await;
        for (name, file) in names.into_iter().zip(files) {
            assert_eq!(root.ok(Lookup { place: root.place(name) }).await.handle, file);
        }
        assert_eq!(root.error(guarded(root.place([b'x'; 256]), 0)).await, Status::NameTooLong);
        for name in ["", "a/b", "a\0b"] {
            assert_eq!(root.error(guarded(root.place(name), 0)).await, Status::Inval);
        }
    });
}

#[test]
fn the_box_describes_itself() {
    run(async |root| {
        let file = root.root;
        let limits = root.ok(FsInfo { file }).await;
        assert_eq!((limits.read.max, limits.write.max, limits.properties), (1 << 20, 1 << 20, 0x1b));
        let paths = root.ok(PathConf { file }).await;
        assert_eq!((paths.name_max, paths.case_insensitive, paths.no_truncation), (255, false, true));

        let empty = root.ok(FsStat { file }).await;
        let data = root.create(root.place("data"), 0o644).await;
        let used = root.ok(Write::stable(data, 0, vec![1; 1 << 20])).await.wcc.after.unwrap().used;
        let usage = root.ok(FsStat { file }).await;
        // The data, and a page to map it.
        assert_eq!((used, empty.bytes_free - usage.bytes_free), (1 << 20, (1 << 20) + 4096));
        assert_eq!((usage.bytes_total, usage.files_total - usage.files_free), (empty.bytes_total, 2));
    });
}

#[test]
fn the_space_of_a_removed_file_comes_back() {
    run(async |root| {
        let free = async || root.ok(FsStat { file: root.root }).await.bytes_free;
        let at_first = free().await;
        // Pages far apart make more extents than one transaction frees.
        let file = root.create(root.place("sparse"), 0o644).await;
        together((0..3000).map(|page| root.ok(Write::stable(file, page << 13, vec![1; 4096])))).await;
        root.fill("rest").await;
        let next = root.ok(Rename { from: root.place("rest"), to: root.place("sparse") }).await;
        assert_eq!(next.from, next.to);
        let file = root.create(root.place("next"), 0o644).await;
        together((0..8).map(|index| root.ok(Write::stable(file, index << 20, vec![1; 1 << 20])))).await;

        together(["sparse", "next"].map(|name| root.ok(Remove { place: root.place(name) }))).await;
        root.bench.sleep(10).await;
        assert_eq!(free().await, at_first);
    });
}
