//! A random mix of calls, after Nhfsstone.
//!
//! The tree does not depend on the number of workers, so runs with few and with many compare. All workers look at all
//! of it, but each file is read and written by one, which therefore knows what it holds.

use std::collections::VecDeque;
use std::rc::Rc;

use bytes::Bytes;
use echo::nfs::client::Handle;

use super::blocks::BlockFile;
use super::mix::{Kind, Mix};
use crate::error::{Result, expect};
use crate::report::Phase;
use crate::rig::{Rig, Seat, Worker};
use crate::session::Session;

const FILES_PER_DIRECTORY: usize = 16;
const BLOCKS_PER_FILE: u64 = 8;
const BLOCK_BYTES: u64 = 8 << 10;
const LINK_TARGET: Bytes = Bytes::from_static(b"../include/sys/types.h");

struct Directory {
    number: usize,
    handle: Handle,
    link: Handle,
    files: Vec<Handle>,
}

struct Mixer {
    session: Session,
    mix: Mix,
    random: fastrand::Rng,
    tree: Rc<[Directory]>,
    own: Vec<BlockFile>,
    /// Where files are created and removed, so that the directories being listed keep their size.
    scratch: Handle,
    created: VecDeque<u64>,
    creations: u64,
}

pub async fn run(rig: &Rig<'_>, mix: Mix, files: usize, rates: &[u32]) -> Result<Vec<Phase>> {
    let seats = rig.seats.len();
    let directories = files.max(seats).div_ceil(FILES_PER_DIRECTORY);
    let shares = rig.prepare(async move |seat| {
        let mut share = Vec::new();
        for number in (seat.index..directories).step_by(seats) {
            share.push(Directory::make(&seat, number).await?);
        }
        Ok(share)
    });
    let mut tree: Vec<Directory> = shares.await?.into_iter().flatten().collect();
    tree.sort_by_key(|directory| directory.number);
    let tree: Rc<[Directory]> = tree.into();
    let mut workers = rig.prepare(async move |seat| Mixer::new(seat, seats, mix, tree.clone()).await).await?;

    if rates.is_empty() {
        return Ok(vec![rig.timed("nhfsstone", workers, None).await?.1]);
    }
    let mut phases = Vec::new();
    for rate in rates {
        let phase;
        (workers, phase) = rig.timed(&format!("nhfsstone at {rate}/s"), workers, Some(*rate)).await?;
        phases.push(phase);
    }
    Ok(phases)
}

fn file_name(number: usize) -> String {
    format!("file-{number}")
}

impl Directory {
    async fn make(Seat { session, directory, .. }: &Seat, number: usize) -> Result<Directory> {
        let handle = session.mkdir(*directory, &format!("tree-{number}")).await?;
        let mut files = Vec::new();
        for file in 0..FILES_PER_DIRECTORY {
            files.push(session.create(handle, &file_name(file)).await?);
        }
        Ok(Directory { number, handle, link: session.symlink(handle, "link", LINK_TARGET).await?, files })
    }
}

impl Mixer {
    async fn new(seat: Seat, seats: usize, mix: Mix, tree: Rc<[Directory]>) -> Result<Mixer> {
        let Seat { index, session, directory, pattern } = seat;
        let mut own = Vec::new();
        for number in (index..tree.len() * FILES_PER_DIRECTORY).step_by(seats) {
            let (parent, file) = (number / FILES_PER_DIRECTORY, number % FILES_PER_DIRECTORY);
            let (name, handle) = (format!("tree-{parent}/{}", file_name(file)), tree[parent].files[file]);
            let shape = (BLOCKS_PER_FILE, BLOCK_BYTES);
            let file = BlockFile::new(session.clone(), name, handle, pattern.derive(number as u64), shape);
            file.write_in_order(BLOCKS_PER_FILE).await?;
            own.push(file);
        }
        let scratch = session.mkdir(directory, &format!("scratch-{index}")).await?;
        let random = pattern.derive(index as u64).random();
        Ok(Mixer { session, mix, random, tree, own, scratch, created: VecDeque::new(), creations: 0 })
    }
}

impl Worker for Mixer {
    async fn step(&mut self) -> Result<()> {
        let Mixer { session, random, .. } = self;
        let (directory, number) = (&self.tree[random.usize(..self.tree.len())], random.usize(..FILES_PER_DIRECTORY));
        let (file, own, block) =
            (directory.files[number], random.usize(..self.own.len()), random.u64(..BLOCKS_PER_FILE));
        match self.mix.pick(random) {
            Kind::Lookup => {
                let found = session.lookup(directory.handle, file_name(number)).await?;
                expect(found == Some(file), "LOOKUP gives the handle that CREATE gave")
            }
            Kind::Read => self.own[own].read(block, 1).await,
            Kind::Write => self.own[own].overwrite(block).await,
            Kind::Getattr => session.check_size(file, BLOCKS_PER_FILE * BLOCK_BYTES).await,
            Kind::Readlink => {
                let target = session.readlink(directory.link).await?;
                expect(target == LINK_TARGET, "READLINK gives what SYMLINK was given")
            }
            Kind::Readdir => {
                let names = session.list(directory.handle).await?;
                expect(names.len() == FILES_PER_DIRECTORY + 1, "READDIR lists each name once")
            }
            Kind::Remove if let Some(oldest) = self.created.pop_front() => {
                session.remove(self.scratch, oldest.to_string()).await
            }
            // With nothing to remove, there will be something next time.
            Kind::Create | Kind::Remove => {
                self.creations += 1;
                self.created.push_back(self.creations);
                session.create(self.scratch, &self.creations.to_string()).await.map(drop)
            }
            Kind::Setattr => session.set_mode(file, if random.bool() { 0o644 } else { 0o664 }).await,
            Kind::Fsstat => session.space(file).await.map(drop),
        }
    }
}
