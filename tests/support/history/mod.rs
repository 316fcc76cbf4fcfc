//! Concurrent NFS clients whose history can be checked for linearizability, in simulation and against real servers.
//!
//! The clients fight over a few small objects: files of a few cells each, and directories of a few names. Every write
//! has a value of its own and every file its own id, so a call that is lost, repeated, torn or answered from old state
//! leaves a history that no order of the calls explains.

mod checker;

use bytes::Bytes;
use echo::nfs::client::*;
use fastrand::Rng;

pub use checker::{Event, check};

pub const CELLS: usize = 8;
pub const NAMES: usize = 4;
/// Inline in the inode, across page boundaries, whole pages, and large enough to bypass the log.
pub const CELL_SIZES: [usize; 4] = [8, 1000, 4096, 16_384];
pub const DIRECTORIES: usize = 2;
pub const OBJECTS: usize = CELL_SIZES.len() + DIRECTORIES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Write { first: usize, count: usize, value: u64 },
    Truncate { cells: usize },
    Read,
    Create(usize),
    Remove(usize),
    Rename(usize, usize),
    Lookup(usize),
    List,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// How many cells the file had before the change.
    Resized(usize),
    /// A file's values, or a directory's file ids by name. Zero is a hole, or no file.
    Contents(Vec<u64>),
    File(u64),
    Done,
    Refused,
}

/// Gets calls answered, resending them for as long as it takes, as a hard mount does.
pub trait Wire {
    fn client(&mut self) -> &mut Client;
    /// `change` says that the reply must be the same whenever the call is sent again.
    async fn exchange(&mut self, record: Bytes, change: bool) -> Bytes;

    /// Whether to make a call anew after this error, which means that it did nothing.
    async fn retries(&mut self, _status: Status) -> bool {
        false
    }

    async fn call<T, F, P: Procedure<Reply = Outcome<T, F>>>(&mut self, arguments: &P) -> Result<T, Status> {
        loop {
            let call = self.client().call(arguments);
            let change = P::PROGRAM == GetAttr::PROGRAM && matches!(P::NUMBER, 2 | 7..=15);
            match call.reply(&self.exchange(call.record.clone(), change).await).unwrap() {
                Err(failed) if self.retries(failed.status).await => {}
                outcome => return outcome.map_err(|failed| failed.status),
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct Objects([Handle; OBJECTS]);

pub fn random_action(random: &mut Rng) -> (usize, Action) {
    let object = random.usize(..OBJECTS);
    let (first, name) = (random.usize(..CELLS), random.usize(..NAMES));
    let action = match (object < CELL_SIZES.len(), random.u8(..10)) {
        (true, 0..5) => Action::Write { first, count: random.usize(1..=CELLS - first), value: random.u64(1..) },
        (true, 5) => Action::Truncate { cells: first },
        (true, _) => Action::Read,
        (false, 0..3) => Action::Create(name),
        (false, 3..5) => Action::Remove(name),
        (false, 5..7) => Action::Rename(name, random.usize(..NAMES)),
        (false, 7..9) => Action::Lookup(name),
        (false, _) => Action::List,
    };
    (object, action)
}

/// Shows the whole of an object.
pub fn inspection(object: usize) -> Action {
    if object < CELL_SIZES.len() { Action::Read } else { Action::List }
}

pub fn creation(directory: Handle, name: &str) -> Create {
    Create { place: Place::new(directory, name), how: CreateHow::Guarded(SetAttributes::with_mode(0o644)) }
}

/// Each word depends on its place, so that a page in the wrong place shows.
fn cell(value: u64, size: usize) -> Vec<u8> {
    (0..size as u64 / 8).map(|word| value.wrapping_mul(2 * word + 1).to_le_bytes()).collect::<Vec<_>>().into_flattened()
}

fn value_of(bytes: &[u8], size: usize) -> u64 {
    let value = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(bytes == cell(value, size), "wrong bytes: a cell holds what nobody wrote");
    value
}

impl Objects {
    pub async fn create(wire: &mut impl Wire, root: Handle) -> Objects {
        let mut handles = Vec::new();
        for object in 0..OBJECTS {
            let name = format!("object-{object}");
            let directory = MkDir { place: Place::new(root, &name), attributes: SetAttributes::with_mode(0o755) };
            let created = match object < CELL_SIZES.len() {
                true => wire.call(&creation(root, &name)).await,
                false => wire.call(&directory).await,
            };
            handles.push(created.unwrap().handle.unwrap());
        }
        Objects(handles.try_into().unwrap())
    }

    pub async fn perform(&self, wire: &mut impl Wire, object: usize, action: Action) -> Answer {
        let (file, size) = (self.0[object], CELL_SIZES.get(object).copied().unwrap_or(0));
        let place = |name: usize| Place::new(file, name.to_string());
        let resized = |wcc: Wcc| Answer::Resized(wcc.before.unwrap().size as usize / size);
        let outcome = match action {
            Action::Write { first, count, value } => {
                let write = Write::stable(file, (first * size) as u64, cell(value, size).repeat(count));
                wire.call(&write).await.map(|written| resized(written.wcc))
            }
            Action::Truncate { cells } => {
                let attributes = SetAttributes { size: Some((cells * size) as u64), ..SetAttributes::default() };
                wire.call(&SetAttr { file, attributes, ctime_guard: None }).await.map(resized)
            }
            Action::Read => {
                let read = wire.call(&Read { file, offset: 0, count: (CELLS * size) as u32 }).await;
                read.map(|read| Answer::Contents(read.data.chunks(size).map(|bytes| value_of(bytes, size)).collect()))
            }
            Action::Create(name) => {
                let created = wire.call(&creation(file, &name.to_string())).await;
                created.map(|created| Answer::File(created.attributes.unwrap().fileid))
            }
            Action::Remove(name) => wire.call(&Remove { place: place(name) }).await.map(|_| Answer::Done),
            Action::Rename(from, to) => {
                wire.call(&Rename { from: place(from), to: place(to) }).await.map(|_| Answer::Done)
            }
            Action::Lookup(name) => wire
                .call(&Lookup { place: place(name) })
                .await
                .map(|found| Answer::File(found.attributes.unwrap().fileid)),
            Action::List => {
                wire.call(&ReadDir { directory: file, cookie: 0, verifier: 0, count: 4096 }).await.map(|listing| {
                    let id = |name: usize| {
                        listing.entries.iter().find(|entry| entry.name == name.to_string()).map(|entry| entry.fileid)
                    };
                    Answer::Contents((0..NAMES).map(|name| id(name).unwrap_or(0)).collect())
                })
            }
        };
        match (outcome, action) {
            (Ok(answer), _) => answer,
            (Err(Status::Exist), Action::Create(_)) | (Err(Status::NoEnt), _) => Answer::Refused,
            (Err(status), _) => panic!("{action:?} on object {object} failed with {status:?}"),
        }
    }
}
