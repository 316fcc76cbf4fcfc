//! A box that the first release wrote, and lost power on. Every release must open it and find all that is in it.
//!
//! The kept file is never made again. `fill` stays to say what it holds, and as the start of a later format's.

use std::rc::Rc;

use echo::disk::Store;
use echo::disk::testing::Sizes;
use echo::fs::testing::{call, expect_sound};
use echo::fs::{self, CreateMode, Credentials, DeviceNo, FileId, Kind, SetAttributes, Special, XattrMode};
use echo::io::sim::Disk;
use echo::io::{PAGE_SIZE, Page};
use echo::nfs::client::{Auth, Client, Handle};
use echo::nfs::v4::{self, client as four};

use crate::clients::Mount;
use crate::cluster::{Cluster, Shape};
use crate::history::{Wire, creation};
use crate::{fixture, transcript};

const ADMIN: &Credentials<'static> = &Credentials::ROOT;
const ROOT: FileId = FileId::ROOT;
const DEVICE: DeviceNo = DeviceNo { major: 8, minor: 17 };
const SPECIALS: [(&str, Special, Kind); 4] = [
    ("block", Special::BlockDevice(DEVICE), Kind::BlockDevice),
    ("character", Special::CharacterDevice(DEVICE), Kind::CharacterDevice),
    ("socket", Special::Socket, Kind::Socket),
    ("fifo", Special::Fifo, Kind::Fifo),
];
/// Name, length of each piece, distance between pieces, and their number. Those after `large` are only in the log.
const FILES: [(&str, usize, u64, u64); 7] = [
    ("empty", 0, 0, 0),
    ("tiny", 20, 0, 1),
    ("regular", 9000, 0, 1),
    ("sparse", 5000, 1 << 33, 12),
    ("large", 1 << 20, 1 << 20, 2),
    ("late-logged", 9000, 0, 1),
    ("late-streamed", 128 << 10, 0, 1),
];
const CROWD: usize = 150;

fn shape() -> Shape {
    let sizes = Sizes { size: 16 << 20, log_size: 8 << 20, cache_size: 32 << 20 };
    Shape { copies: 1, witnesses: 0, min_copies: 1, sizes, ..Shape::default() }
}

/// Mostly zeros, which keeps the file small, but no two pages are alike.
fn contents(name: &str, offset: u64, length: usize) -> Vec<u8> {
    let label = |at: u64| Page::from_slice(format!("{name} at {at}").as_bytes()).to_vec();
    (offset..).step_by(PAGE_SIZE).flat_map(label).take(length).collect()
}

fn targets() -> [(&'static str, Vec<u8>); 2] {
    [("link", b"regular".to_vec()), ("long-link", b"far/".repeat(500))]
}

fn owned() -> SetAttributes {
    SetAttributes { mode: Some(0o640), uid: Some(1000), gid: Some(100), ..SetAttributes::default() }
}

async fn make_file(store: &Store, directory: FileId, (name, length, step, count): (&str, usize, u64, u64)) -> FileId {
    let created = call(store, |txn| fs::create(txn, ADMIN, directory, name.as_bytes(), CreateMode::Guarded, &owned()));
    let file = created.await.unwrap().file.id;
    for offset in (0..count).map(|piece| piece * step) {
        let bytes = contents(name, offset, length);
        call(store, |txn| fs::write(txn, ADMIN, file, offset, &bytes)).await.unwrap();
    }
    file
}

async fn find(store: &Store, directory: FileId, name: &str) -> fs::Attributes {
    call(store, |txn| fs::lookup(txn, ADMIN, directory, name.as_bytes())).await.unwrap().file
}

/// The same call each time, which only the reply cache can answer with success twice.
async fn create_once(mount: &mut Mount, root: Handle) {
    let call = Client::new(Auth::sys(0, 0, &[]), 77).call(&creation(root, "once"));
    call.reply(&mount.exchange(call.record.clone(), true).await).unwrap().unwrap();
}

async fn compound(mount: &mut Mount, call: four::Call) -> four::Results {
    let results = call.reply(&mount.exchange(call.record.clone(), false).await).unwrap();
    results.status.unwrap();
    results
}

/// A session that has one file locked, and one open that has lost its name.
async fn open_and_lock(mount: &mut Mount, root: Handle, store: &Store) {
    use four::*;
    let mut client = Client::new(echo::nfs::client::Auth::sys(0, 0, &[]), 1000, 2);
    let exchanged = compound(mount, client.call(&[ExchangeId::new("kept", 1).into()])).await.get::<ExchangeId>();
    let asked = CreateSession::new(&exchanged.unwrap(), 4, false);
    let created = compound(mount, client.call(&[asked.into()])).await.get::<CreateSession>().unwrap();
    let mut session = Session::new(client, &created);
    compound(mount, session.call(0, &[ReclaimComplete { one_file_system: false }.into()])).await;
    for name in ["locked", "nameless"] {
        let open = Open::named("owner", share::BOTH, name, OpenHow::guarded(0o644));
        let opened =
            compound(mount, session.call(0, &[PutFh { file: root }.into(), open.into(), GetFh {}.into()])).await;
        let (file, open) = (opened.get::<GetFh>().unwrap(), opened.get::<Open>().unwrap().stateid);
        let operation: Op = match name {
            "locked" => Lock::new(open, "locker", LockType::Write, 10, 20).into(),
            _ => Write::stable(open, 0, contents(name, 0, 5000)).into(),
        };
        compound(mount, session.call(0, &[PutFh { file }.into(), operation])).await;
    }
    call(store, |txn| fs::remove(txn, ADMIN, ROOT, b"nameless")).await.unwrap();
}

async fn fill(cluster: &Rc<Cluster>) {
    let (mut mount, store) = (Mount::new(cluster, 1), cluster.nodes[0].replica().unwrap().store().unwrap());
    let (root, store) = (mount.root().await, &*store);
    for file in &FILES[..5] {
        make_file(store, ROOT, *file).await;
    }
    let directory = call(store, |txn| fs::mkdir(txn, ADMIN, ROOT, b"directory", &owned())).await.unwrap().file.id;
    let regular = find(store, ROOT, "regular").await.id;
    for number in 0..CROWD {
        let name = format!("hard link {number}");
        call(store, |txn| fs::link(txn, ADMIN, regular, directory, name.as_bytes())).await.unwrap();
    }
    for (name, target) in targets() {
        call(store, |txn| fs::symlink(txn, ADMIN, ROOT, name.as_bytes(), &target, &owned())).await.unwrap();
    }
    for (name, special, _) in SPECIALS {
        call(store, |txn| fs::mknod(txn, ADMIN, ROOT, name.as_bytes(), special, &owned())).await.unwrap();
    }
    let value = contents("value", 0, 5000);
    call(store, |txn| fs::set_xattr(txn, ADMIN, regular, b"note", &value, XattrMode::Create)).await.unwrap();
    make_file(store, ROOT, ("doomed", 100, 2 * PAGE_SIZE as u64, 100)).await;
    store.checkpoint().await;

    for file in &FILES[5..] {
        make_file(store, ROOT, *file).await;
    }
    create_once(&mut mount, root).await;
    open_and_lock(&mut mount, root, store).await;
    call(store, |txn| fs::remove(txn, ADMIN, ROOT, b"doomed")).await.unwrap();
}

#[test]
#[ignore = "writes the kept box, if there is none"]
fn make_the_kept_box() {
    transcript::show(1, async |fate| {
        let cluster = Cluster::started(&fate, shape()).await;
        fill(&cluster).await;
        cluster.nodes[0].cut_power();
        let disk = cluster.nodes[0].disk();
        let image: Vec<u8> = (0..disk.open().blocks()).flat_map(|block| disk.peek(block).to_vec()).collect();
        let words: Vec<_> = image.chunks(16).enumerate().collect();
        let is_blank = |(_, word): &(usize, &[u8])| *word == [0; 16];
        let stretches = words.split(is_blank).filter(|run| !run.is_empty()).map(|run| (run[0].0 * 16, run.len() * 16));
        let encode = |(offset, length): (usize, usize)| {
            [&offset.to_le_bytes()[..], &(length as u32).to_le_bytes(), &image[offset..][..length]].concat()
        };
        let kept: Vec<u8> = stretches.chain([(image.len(), 0)]).flat_map(encode).collect();
        std::io::Write::write_all(&mut std::fs::File::create_new(fixture::FORMAT_1).unwrap(), &kept).unwrap();
    });
}

async fn expect_files(store: &Store) {
    for (name, length, step, count) in FILES {
        let file = find(store, ROOT, name).await;
        let size = count.saturating_sub(1) * step + length as u64;
        assert_eq!((file.kind, file.mode, file.uid, file.gid, file.size), (Kind::File, 0o640, 1000, 100, size));
        for offset in (0..count).map(|piece| piece * step) {
            let read = call(store, |txn| fs::read(txn, ADMIN, file.id, offset, length)).await.unwrap();
            assert!(read.bytes.to_vec() == contents(name, offset, length), "{name} at {offset}");
        }
    }
    let (regular, directory) = (find(store, ROOT, "regular").await, find(store, ROOT, "directory").await);
    assert_eq!(regular.links as usize, CROWD + 1);
    for number in 0..CROWD {
        assert_eq!(find(store, directory.id, &format!("hard link {number}")).await.id, regular.id);
    }
    let value = call(store, |txn| fs::get_xattr(txn, ADMIN, regular.id, b"note")).await;
    assert_eq!(value, Ok(contents("value", 0, 5000)));
    for (name, target) in targets() {
        let link = find(store, ROOT, name).await.id;
        assert_eq!(call(store, |txn| fs::readlink(txn, link)).await.unwrap().bytes.to_vec(), target);
    }
    for (name, _, kind) in SPECIALS {
        let special = find(store, ROOT, name).await;
        let is_device = matches!(kind, Kind::BlockDevice | Kind::CharacterDevice);
        assert_eq!((special.kind, special.device == DEVICE), (kind, is_device));
    }
    let clients = store.transact(|txn| v4::clients(txn, None, 10)).await.unwrap();
    let state: Vec<_> = clients.iter().map(|it| (it.name.as_str(), it.sessions, it.opens, it.locks)).collect();
    assert_eq!(state, [("kept", 1, 2, 1)]);
}

#[test]
fn the_kept_box_replays_checks_clean_and_is_served() {
    transcript::show(2, async |fate| {
        let (image, disk) = (fixture::format_1(), Disk::new(&fate));
        disk.open().resize((image.len() / PAGE_SIZE) as u64).await.unwrap();
        for (block, bytes) in (0..).zip(image.chunks(PAGE_SIZE)).filter(|(_, bytes)| *bytes != [0; PAGE_SIZE]) {
            disk.poke(block, Page::from_slice(bytes));
        }
        let store = Store::open_read_only(fate.process("check").host(), disk.open()).await.unwrap();
        assert!(store.counters().batches_replayed >= 10, "the log was to be unreplayed");
        assert_eq!(store.verify().await.problems, [""; 0]);
        let report = expect_sound(&store).await;
        assert_eq!((report.files, report.directories, report.orphans), (16, 2, 1));
        expect_files(&store).await;

        let cluster = Cluster::new(&fate, shape()).await;
        cluster.nodes[0].disk.replace(disk);
        cluster.heal();
        cluster.await_health().await;
        let (mut mount, store) = (Mount::new(&cluster, 1), cluster.nodes[0].replica().unwrap().store().unwrap());
        let root = mount.root().await;
        create_once(&mut mount, root).await;
        expect_files(&store).await;
        cluster.check_disks().await;
        let store = Store::open_read_only(fate.process("check").host(), cluster.nodes[0].disk().open()).await.unwrap();
        let reaped = expect_sound(&store).await;
        assert_eq!((reaped.orphans, reaped.digest, report.digest), (0, DIGEST, DIGEST));
    });
}

/// Of every name, time, number and byte that a client can see.
const DIGEST: u128 = 0x51b1e2d7a92ec6e96a2740049282e4c3;
