//! Damage is planted through transactions, so that it has good checksums and only the file system can notice it.

use super::*;
use crate::disk::{Abort, Extent, FIRST_PAGE, PageNo};
use crate::fs::directory::{self, Name};
use crate::fs::extents::{self, Mapping, Window};
use crate::fs::inode::Inode;
use crate::fs::orphans::{self, Orphan};
use crate::fs::root::{Ledger, Root};
use crate::fs::{Kind, Report, state};

#[derive(Clone, Copy)]
struct Sample {
    directory: FileId,
    file: FileId,
    sparse: FileId,
}

async fn populate(client: &Client) -> Sample {
    let directory = client.mkdir(ROOT, "d").await.unwrap();
    let file = client.create(directory, "file").await.unwrap();
    client.write(file, 0, &noise(1, 9000)).await.unwrap();
    let sparse = client.create(directory, "sparse").await.unwrap();
    client.scatter(sparse, 200).await;
    client.setattr(sparse, size(40 * PAGE)).await.unwrap();
    client.call(|txn| Ok(state::insert(txn, state::Slot::new(3), b"key", b"value")?)).await.unwrap();
    Sample { directory, file, sparse }
}

type Change = fn(&mut Txn<'_>, Sample) -> Result<(), Error>;

fn check_after(damage: Change) -> Report {
    simulate(1, Sizes::default(), async move |_, store| {
        let client = Client::new(store);
        let sample = populate(&client).await;
        client.call(|txn| damage(txn, sample)).await.unwrap();
        fs::check(&client.store).await.unwrap()
    })
}

#[track_caller]
fn expect(words: &str, damage: Change) {
    let problems = check_after(damage).problems;
    assert!(problems.iter().any(|problem| problem.contains(words)), "no {words:?} in {problems:#?}");
}

fn alter(txn: &mut Txn<'_>, file: FileId, change: impl FnOnce(&mut Inode)) -> Result<(), Error> {
    let mut inode = Inode::load(txn, file)?;
    change(&mut inode);
    inode.store(txn).map(drop)
}

fn data_page(txn: &mut Txn<'_>, file: FileId, index: u64) -> Result<PageNo, Error> {
    Ok(extents::listed(&Inode::load(txn, file)?)?[0].page(index))
}

#[test]
fn wrong_counts_are_found() {
    expect("/d/file: records 2 names", |txn, s| alter(txn, s.file, |inode| inode.record.names += 1));
    expect("/d/file: records 4 pages", |txn, s| alter(txn, s.file, |inode| inode.record.pages += 1));
    expect("/d: records 3 entries", |txn, s| alter(txn, s.directory, |inode| inode.record.size += 1));
    expect("/d: records 2 pages", |txn, s| alter(txn, s.directory, |inode| inode.record.pages += 1));
    expect("/: records 0 subdirectories", |txn, _| alter(txn, ROOT, |inode| inode.record.subdirectories -= 1));
    expect("records 9 inodes", |txn, _| Ok(Ledger::write(txn).map(|ledger| ledger.inodes.set(9))?));
    expect("pages of protocol state", |txn, _| Ok(Ledger::write(txn).map(|ledger| ledger.state_pages.set(0))?));
    expect("would give out again", |txn, _| Ok(Ledger::write(txn).map(|ledger| ledger.next_inode -= 1)?));
}

#[test]
fn broken_names_are_found() {
    expect("cannot be reached from the root", |txn, _| Inode::allocate(txn, Kind::Fifo)?.store(txn).map(drop));
    expect("cannot be reached from the root", |txn, s| {
        fs::hold(txn, s.file)?;
        fs::remove(txn, &ADMIN, s.directory, b"file")?;
        alter(txn, s.file, |inode| inode.record.holds -= 1)
    });
    expect("has another parent", |txn, s| alter(txn, s.directory, |inode| inode.record.parent.set(99)));
    expect("/d: the entry \"file\" names a file that does not exist", |txn, s| {
        Ok(Root::read(txn)?.inodes().remove(txn, &s.file.inode.0.to_be_bytes()).map(drop)?)
    });
    fn add(txn: &mut Txn<'_>, sample: Sample, name: &[u8], hashed_as: &[u8], target: FileId) -> Result<(), Error> {
        let (mut parent, mut child) = (Inode::load(txn, sample.directory)?, Inode::load(txn, target)?);
        let name = Name::colliding(name, &Name::new(txn, hashed_as)?);
        directory::add(txn, &mut parent, &name, &mut child)?;
        parent.store(txn).map(drop)
    }
    expect("\"file\" is there twice", |txn, s| add(txn, s, b"file", b"file", s.sparse));
    expect("\"lost\" cannot be looked up", |txn, s| add(txn, s, b"lost", b"elsewhere", s.sparse));
    expect("/: records 1 names, but there are 2", |txn, s| add(txn, s, b"loop", b"loop", ROOT));
}

#[test]
fn broken_extended_attributes_are_found() {
    fn set(txn: &mut Txn<'_>, file: FileId) -> Result<Inode, Error> {
        fs::set_xattr(txn, &ADMIN, file, b"a", &[1; 3000], fs::XattrMode::Create)?;
        Inode::load(txn, file)
    }
    expect("/d/file: records 2 pages of extended attributes", |txn, s| {
        set(txn, s.file)?;
        alter(txn, s.file, |inode| inode.record.xattr_pages += 1)
    });
    expect("/d: lacks part of the extended attribute \"a\"", |txn, s| {
        set(txn, s.directory)?.xattrs().remove(txn, b"a\0\x01")?;
        assert_eq!(fs::get_xattr(txn, &ADMIN, s.directory, b"a"), Err(Error::Corrupt(s.directory.inode)));
        Ok(())
    });
}

#[test]
fn misplaced_pages_are_found() {
    expect("allocated, but nothing uses them", |txn, _| Ok(txn.allocate(FIRST_PAGE).map(drop)?));
    expect("allocated, but nothing uses them", |txn, _| Ok(Ledger::write(txn).map(|ledger| ledger.orphans.set(0))?));
    expect("in use, but not allocated", |txn, s| {
        let first = data_page(txn, s.file, 1)?;
        Ok(txn.free(Extent { first, count: 1 })?)
    });
    expect("is used twice", |txn, s| {
        let (mut inode, first) = (Inode::load(txn, s.sparse)?, data_page(txn, s.file, 0)?);
        let mut window = Window::load(txn, &inode, &(1..2))?;
        window.assign(Mapping { start: 1, first, count: 1 });
        window.store(txn, &mut inode)?;
        inode.store(txn).map(drop)
    });
    expect("/d/file: has pages beyond its end", |txn, s| alter(txn, s.file, |inode| inode.record.size.set(PAGE)));
    expect("/d/file: has data beyond its end", |txn, s| alter(txn, s.file, |inode| inode.record.size -= 9));
}

#[test]
fn broken_trees_are_found() {
    expect("has keys out of order", |txn, s| {
        let root = Inode::load(txn, s.sparse)?.tree().root();
        txn.write(root)?[16..20].rotate_left(2);
        Ok(())
    });
    expect("slot 3 of the protocol state: page", |txn, _| {
        let root = state::tree(txn, state::Slot::new(3))?.root();
        txn.write(root)?.fill(0xff);
        Ok(())
    });
    expect("newer version", |txn, _| {
        txn.write(FIRST_PAGE)?[16] = 0x80;
        assert_eq!(fs::format(txn), Err(Error::NewerFormat));
        Ok(())
    });
}

#[test]
fn a_page_that_rots_fails_only_its_own_file_and_is_named() {
    simulate(1, Sizes::default(), async |rig, store| {
        let client = Client::new(store);
        let Sample { file, sparse, .. } = populate(&client).await;
        // These pages bypass the log, so replay does not heal them.
        client.write(file, 0, &noise(2, MIB)).await.unwrap();
        client.write(sparse, 0, b"a later batch").await.unwrap();
        let page = client.call(|txn| data_page(txn, file, 5)).await.unwrap();
        rig.disk.flip_bit(client.store.volume().home(page));

        let client = Client::new(rig.boot().await.unwrap());
        assert_eq!(fs::check(&client.store).await.unwrap().problems, [format!("/d/file: page {page} is damaged")]);
        assert!(client.read(file, 0, 5 * PAGE as usize).await.is_ok());
        client.remove(client.lookup(ROOT, "d").await.unwrap(), "file").await.unwrap();
        expect_sound(&client.store).await;
    });
}

#[test]
fn a_damaged_orphan_does_not_keep_the_others_from_being_reaped() {
    simulate(1, Sizes::default(), async |_, store| {
        let client = Client::new(store);
        let Sample { sparse, .. } = populate(&client).await;
        client.scatter(sparse, 100).await;
        client.setattr(sparse, size(0)).await.unwrap();
        let spoil = client.call(|txn| {
            let first = orphans::list(txn)?.ceiling(txn, &[])?.unwrap();
            let root = Orphan::decode(&first.item())?.extents.root();
            txn.write(root)?.fill(0);
            Ok(root)
        });
        let (page, free) = (spoil.await.unwrap(), client.free_pages().await);

        let error = loop {
            match client.store.transact(|txn| Ok(fs::reap(txn))).await.unwrap() {
                Ok(more) => assert!(more),
                Err(error) => break error,
            }
        };
        assert_eq!(error, Error::Abort(Abort::Damaged(page)));
        assert!(client.free_pages().await > free);
        assert_eq!(fs::check(&client.store).await.unwrap().orphans, 1);
    });
}

#[test]
fn the_digest_shows_any_visible_difference() {
    let changes: [Change; 4] = [
        |_, _| Ok(()),
        |txn, s| alter(txn, s.file, |inode| inode.record.uid += 1),
        |txn, s| alter(txn, s.file, |inode| inode.record.atime = fs::Time::default().into()),
        |txn, s| {
            let page = data_page(txn, s.file, 1)?;
            txn.write(page)?[9] ^= 1;
            Ok(())
        },
    ];
    let digests = changes.map(|change| check_after(change).digest);
    assert_eq!(check_after(changes[0]).digest, digests[0]);
    assert_eq!(std::collections::BTreeSet::from(digests).len(), digests.len());
}

#[test]
fn scrambled_metadata_never_causes_a_panic() {
    let mut noticed = 0;
    for seed in 0..150 {
        noticed += simulate(seed, Sizes::default(), async move |_, store| {
            let client = Client::new(store);
            let sample @ Sample { directory, sparse, .. } = populate(&client).await;
            let scramble = client.call(|txn| {
                let mut rng = fastrand::Rng::with_seed(seed);
                let trees =
                    [Root::read(txn)?.inodes(), Inode::load(txn, directory)?.tree(), Inode::load(txn, sparse)?.tree()];
                let (tree, span) = (trees[seed as usize % 3], [700, 70, 560][seed as usize % 3]);
                let page = txn.write(tree.root())?;
                (0..6).for_each(|_| page[4095 - rng.usize(..span)] = [0, 0xff, rng.u8(..)][rng.usize(..3)]);
                Ok(())
            });
            scramble.await.unwrap();
            let report = fs::check(&client.store).await.unwrap();

            let attempts: [Change; 7] = [
                |txn, s| fs::read(txn, &ADMIN, s.sparse, 5, MIB).map(drop),
                |txn, s| fs::write(txn, &ADMIN, s.sparse, 5, &[1; 100_000]).map(drop),
                |txn, s| fs::setattr(txn, &ADMIN, s.file, &size(5000), None).map(drop),
                |txn, s| fs::mkdir(txn, &ADMIN, s.directory, b"new", &mode(0)).map(drop),
                |txn, s| fs::rename(txn, &ADMIN, s.directory, b"file", s.directory, b"sparse").map(drop),
                |txn, s| fs::remove(txn, &ADMIN, s.directory, b"sparse").map(drop),
                |txn, _| fs::reap(txn).map(drop),
            ];
            for attempt in attempts {
                let outcome = client.store.transact(|txn| {
                    let result = attempt(txn, sample);
                    Error::settle(txn, result)
                });
                let succeeded = outcome.await == Ok(Ok(()));
                assert!(succeeded || !report.is_sound(), "seed {seed}: the check missed what an operation met");
            }
            usize::from(!report.is_sound())
        });
    }
    assert!(noticed > 100, "only {noticed} were noticed");
}
