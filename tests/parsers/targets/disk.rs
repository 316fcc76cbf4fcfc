//! Batches, logs and superblocks that are damaged and then given the right checksums, so that the parsers behind the
//! checksums are reached. Recovery gives a box or a typed error.
//!
//! The offsets are those of the byte maps in `src/disk/`.

use std::rc::Rc;
use std::time::Duration;

use echo::disk::testing::{self, Rig};
use echo::disk::{Batch, Error, Journal, Kind, Store, Volume, checksum};
use echo::io::sim::{Disk, Fate};
use echo::io::{PAGE_SIZE, Page};
use echo::nfs::{Allow, Server};
use echo::replica::{Config, Replica};

use super::Verdict;
use super::input::{Input, set_word_at, word_at};
use super::workload::{SIZES, call, fill, serve, simulate};

const SUPERBLOCKS: [u64; 4] = [0, 64, 128, 192];
const KINDS: [Kind; 3] = [Kind::Copy, Kind::Copy, Kind::Witness];
const LOG_START: u64 = 256;
const FRAME_HEADER_SIZE: usize = 48;
const BATCH_HEADER_SIZE: usize = 80;

/// A batch put together from records of any kind, place and length.
pub fn batch(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    let (mut bytes, mut data) = (vec![0; BATCH_HEADER_SIZE], Vec::new());
    set_word_at(&mut bytes, 8, 1);
    set_word_at(&mut bytes, 32, 1 << input.below(40));
    for _ in 0..input.below(4) {
        let (kind, offset, length) = (input.below(5) as u16 + 1, input.number() as u16, input.number() as u32);
        let (offset, length) = if kind == 4 { (offset << 3, length << 3) } else { (offset, length) };
        bytes.extend([kind, offset].map(u16::to_le_bytes).as_flattened());
        bytes.extend(length.to_le_bytes().into_iter().chain(input.number().to_le_bytes()));
        if kind == 1 {
            let pages = vec![Page::zeroed(); length.min(4) as usize];
            bytes.extend(checksum(&checksum(&[0; PAGE_SIZE]).to_le_bytes().repeat(pages.len())).to_le_bytes());
            data.extend(pages);
        } else if kind == 4 {
            bytes.extend(vec![9; length.min(2 * PAGE_SIZE as u32) as usize]);
        }
    }
    match input.below(4) {
        2 => input.damage(&mut bytes),
        3 => bytes.truncate(8 + input.below(bytes.len())),
        _ => {}
    }
    seal_batch(&mut bytes);
    let batch = Batch::parse(bytes.clone().into()).and_then(|batch| batch.with_data(data));
    assert!(batch.iter().all(|batch| *batch.bytes() == bytes && batch.position().checksum == word_at(&bytes, 0)));
    Verdict::of(batch.is_some())
}

fn seal_batch(bytes: &mut [u8]) -> u64 {
    let sum = checksum(&bytes[8..]);
    set_word_at(bytes, 0, sum);
    sum
}

/// Frames of a copy's log, or of a witness's journal.
pub fn log(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    simulate(async move |fate| {
        let kind = input.pick(&KINDS);
        let disk = used_disk(&fate, kind, End::Crash).await;
        let secret = word_at(&disk.peek(0)[..], 88);
        let (mut block, mut previous, mut victim) = (LOG_START, 0, input.below(8));
        loop {
            let sizes = word_at(&disk.peek(block)[..], 40);
            let (length, data_pages) = (FRAME_HEADER_SIZE + sizes as u32 as usize, sizes >> 32);
            if sizes == 0 {
                break;
            }
            let blocks = block..block + length.div_ceil(PAGE_SIZE) as u64;
            let mut frame: Vec<u8> = blocks.clone().flat_map(|block| disk.peek(block).to_vec()).collect();
            set_word_at(&mut frame, FRAME_HEADER_SIZE + 40, previous);
            while victim == 0 && !input.is_empty() {
                let batch_header_end = FRAME_HEADER_SIZE + BATCH_HEADER_SIZE;
                let parts = [0..FRAME_HEADER_SIZE, FRAME_HEADER_SIZE..batch_header_end, batch_header_end..length];
                let part = input.pick(&parts);
                input.damage(&mut frame[part]);
                victim = input.below(16);
            }
            previous = seal_batch(&mut frame[FRAME_HEADER_SIZE..length]);
            set_word_at(&mut frame, 0, secret);
            let sum = checksum(&frame[..FRAME_HEADER_SIZE]);
            set_word_at(&mut frame, 0, sum);
            blocks.clone().zip(frame.chunks(PAGE_SIZE)).for_each(|(at, page)| disk.poke(at, Page::from_slice(page)));
            (block, victim) = (blocks.end + data_pages, victim.saturating_sub(1));
        }
        Verdict::of(recover(&fate, kind, &disk).await.unwrap_or(false))
    })
}

/// The fields of some or all of the superblocks, and the vote in them.
pub fn superblock(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    let (kind, end, spared) = (input.pick(&KINDS), input.pick(&[End::Crash, End::Stop]), input.pick(&[0, 0, 0, 3]));
    edit_superblocks(kind, end, spared, move |page| {
        for _ in 0..=input.below(3) {
            let part = input.pick(&[16..280, 16..280, 16..280, 1536..1736]);
            input.damage(&mut page[part]);
        }
    })
}

/// Recovers a used disk after an edit to all but the first `spared` of its superblocks.
pub fn edit_superblocks(kind: Kind, end: End, spared: usize, edit: impl FnOnce(&mut [u8]) + 'static) -> Verdict {
    simulate(async move |fate| {
        let disk = used_disk(&fate, kind, end).await;
        let mut page = disk.peek(0);
        edit(page.bytes_mut());
        let sum = checksum(&page[16..]);
        set_word_at(page.bytes_mut(), 8, sum);
        SUPERBLOCKS[spared..].iter().for_each(|block| disk.poke(*block, page.clone()));
        Verdict::of(recover(&fate, kind, &disk).await.unwrap_or(false))
    })
}

/// The disk of a copy or a witness that has taken a few batches.
async fn used_disk(fate: &Fate, kind: Kind, end: End) -> Disk {
    let (host, disk) = (fate.process("format").host(), Disk::new(fate));
    let device = disk.open();
    testing::format(&host, &*device, kind, SIZES).await.unwrap();
    if kind == Kind::Copy {
        assert!(run_alone(fate, &disk, "a", end).await);
        return disk;
    }
    let rig = Rig::new(fate, SIZES);
    let store = rig.boot().await.unwrap();
    let _hold = store.log().hold(0);
    fill("a", async |record| serve(&store, record).await).await.unwrap();
    let journal = Journal::recover(Volume::open(host, device).await.unwrap()).await.unwrap();
    for sequence in 1..=store.log().head().sequence {
        journal.append(store.log().batch(sequence).unwrap()).await.unwrap();
    }
    if end == End::Stop {
        journal.log().drain().await;
        journal.mark_end().await.unwrap();
    }
    journal.close().await;
    // Recovery reads to the end of the file, which has grown far beyond the journal.
    disk.open().resize(LOG_START + 128).await.unwrap();
    disk
}

/// Does with the disk what `echo-ctl check` does, and then what a server does. Says whether the disk is usable.
async fn recover(fate: &Fate, kind: Kind, disk: &Disk) -> Result<bool, Error> {
    let host = fate.process("recovery").host();
    if kind == Kind::Witness {
        let volume = Volume::open(host, disk.open()).await?;
        if volume.kind() != Kind::Witness {
            return Ok(false);
        }
        let verified = Journal::verify(volume.clone()).await;
        let journal = Journal::recover(volume).await?;
        return Ok(journal.read_after(journal.base().sequence).await?.is_some() && verified.is_ok());
    }
    let store = Store::open_read_only(host, disk.open()).await?;
    // Any report will do.
    let _ = echo::fs::check(&store).await;
    Ok(run_alone(fate, disk, "b", End::Stop).await)
}

/// How a member last stopped.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Stop,
    Crash,
}

/// Whether a lone server starts on the disk and takes some changes.
async fn run_alone(fate: &Fate, disk: &Disk, name: &str, end: End) -> bool {
    let (process, lease) = (fate.process("alone"), Duration::from_millis(300));
    let config = Config {
        box_name: "echo".into(),
        members: Vec::new(),
        name: "alone".into(),
        key: Some([0; 32]),
        policy: Default::default(),
        lease,
        disk_timeout: lease * 10,
        min_copies: 1,
        commit: Default::default(),
        witness_size: None,
        cache_size: SIZES.cache_size,
    };
    let server = Rc::new(Server::new(Allow::default()));
    let Ok(replica) = Replica::start(process.host(), disk.open(), None, config, server).await else { return false };
    let send = async |record| Some(replica.call(call(record)).await.ok()?.to_vec().into());
    let served = process.host().timeout(lease, fill(name, send)).await.flatten().is_some();
    if end == End::Stop {
        replica.stop().await;
    }
    process.kill();
    served
}
