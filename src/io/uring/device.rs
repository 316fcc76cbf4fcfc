//! A file or block device, read and written directly through the core's ring.
//!
//! - The kernel moves bytes straight to and from [`Page`]s. An operation owns its pages and the open file until the
//!   kernel has finished with it, whatever becomes of its future.
//! - The lock belongs to the open file, so it outlasts a killed process's last write.
//! - A transfer that stops short is continued, and one that the kernel has put off is made again. Nothing that failed is.
//! - A file's space is allocated as it grows, and overwritten in place, so a full file system fails no write.

use std::cell::{Cell, RefCell};
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use io_uring::{opcode, types};
use rustix::fs::{AtFlags, OFlags, StatxFlags};

use super::ring::Handler;
use super::{Core, Mailbox, space};
use crate::io::{Device, LocalFuture, PAGE_SIZE, Page, Signal, TRANSFER_BLOCKS_MAX};

const BLOCK_SIZE: u64 = PAGE_SIZE as u64;
/// So that a kernel that keeps putting an operation off does not keep the core busy.
const RETRY_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Shared with other readers.
    Read,
    Write,
    /// As `Write`, making an empty file if there is none.
    Create,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("it is in use by another process, or mounted. Stop whatever has it open; `fuser -v` on it says what")]
    InUse,
    #[error(
        "its file system or device cannot do direct I/O in blocks of 4 KiB. Keep boxes on a local file system such \
         as ext4 or XFS, or on a block device"
    )]
    NoDirectIo,
    #[error("it is neither a regular file nor a block device. Check the path")]
    WrongType,
    #[error("{0}. Check the path and its permissions")]
    Other(#[from] io::Error),
}

pub struct Disk {
    core: Core,
    file: Arc<File>,
    is_block_device: bool,
    blocks: Rc<Cell<u64>>,
}

impl Disk {
    pub fn open(core: &Core, path: &Path, access: Access) -> Result<Disk, OpenError> {
        let is_block_device = match path.metadata().map(|metadata| metadata.file_type()) {
            Ok(kind) if !kind.is_file() && !kind.is_block_device() => return Err(OpenError::WrongType),
            kind => kind.is_ok_and(|kind| kind.is_block_device()),
        };
        let mut options = OpenOptions::new();
        options.read(true).write(access != Access::Read).create(access == Access::Create).mode(0o600);
        // On a device this also keeps out mounts, and those who come by another name.
        options.custom_flags(if is_block_device { libc::O_EXCL } else { 0 });
        let mut file = options.open(path).map_err(|error| match error.raw_os_error() {
            Some(libc::EBUSY) => OpenError::InUse,
            _ => error.into(),
        })?;
        match if access == Access::Read { file.try_lock_shared() } else { file.try_lock() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        if rustix::fs::fcntl_setfl(&file, OFlags::DIRECT).is_err() || !takes_pages_directly(&file) {
            return Err(OpenError::NoDirectIo);
        }
        let blocks = Rc::new(Cell::new(file.seek(SeekFrom::End(0))? / BLOCK_SIZE));
        Ok(Disk { core: core.clone(), file: Arc::new(file), is_block_device, blocks })
    }

    pub fn is_block_device(&self) -> bool {
        self.is_block_device
    }

    /// For its metadata. The contents are reached through [`Device`].
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Makes sure, as far as it can, that no write will need more space. The error says why one still might.
    pub fn secure_space(&self) -> Result<(), space::Risk> {
        if self.is_block_device { Ok(()) } else { space::secure(&self.file) }
    }

    fn start(
        &self,
        action: Action,
        block: u64,
        pages: Vec<Page>,
    ) -> impl Future<Output = io::Result<Vec<Page>>> + use<> {
        assert!(pages.len() <= TRANSFER_BLOCKS_MAX, "a transfer of {} blocks", pages.len());
        let end = block.saturating_add(pages.len() as u64);
        let operation = Rc::new(Operation {
            file: self.file.clone(),
            action,
            offset: block.saturating_mul(BLOCK_SIZE),
            buffers: RefCell::new(Buffers { pages, segments: Vec::new(), moved: 0 }),
            outcome: Outcome::default(),
        });
        if end > self.blocks.get() {
            let message = format!("block {} is past the end, which is at block {}", end - 1, self.blocks.get());
            operation.outcome.set(Err(io::Error::new(io::ErrorKind::UnexpectedEof, message)));
        } else {
            operation.clone().queue(&self.core);
        }
        async move {
            operation.outcome.take().await?;
            Ok(operation.buffers.take().pages)
        }
    }

    fn run(&self, action: Action, block: u64, pages: Vec<Page>) -> LocalFuture<'static, io::Result<()>> {
        let operation = self.start(action, block, pages);
        Box::pin(async { operation.await.map(drop) })
    }
}

/// Some file systems accept `O_DIRECT` and then buffer all the same. Kernels from 6.1 on own up to it here.
fn takes_pages_directly(file: &File) -> bool {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(facts) if facts.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            [facts.stx_dio_offset_align, facts.stx_dio_mem_align]
                .iter()
                .all(|&unit| BLOCK_SIZE.is_multiple_of(unit.into()))
        }
        _ => true,
    }
}

impl Device for Disk {
    fn blocks(&self) -> u64 {
        self.blocks.get()
    }

    fn read(&self, block: u64, count: usize) -> LocalFuture<'static, io::Result<Vec<Page>>> {
        Box::pin(self.start(Action::Read, block, (0..count).map(|_| Page::recycled()).collect()))
    }

    fn write(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, io::Result<()>> {
        self.run(Action::Write { flags: 0 }, block, pages)
    }

    fn write_stable(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, io::Result<()>> {
        self.run(Action::Write { flags: libc::RWF_DSYNC }, block, pages)
    }

    fn flush(&self) -> LocalFuture<'static, io::Result<()>> {
        self.run(Action::Flush, 0, Vec::new())
    }

    fn resize(&self, blocks: u64) -> LocalFuture<'static, io::Result<()>> {
        let old = self.blocks.get();
        // Refusing early spares the file system's other users a moment without space.
        let fits = blocks.saturating_sub(old) <= self.spare_blocks();
        if fits && self.is_block_device {
            self.blocks.set(blocks.max(old));
        }
        if !fits || self.is_block_device || blocks == old {
            return Box::pin(std::future::ready(if fits { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }));
        }
        if old == 0 {
            space::overwrite_in_place(&self.file);
        }
        let growth = (blocks > old)
            .then(|| self.start(Action::Allocate { length: (blocks - old) * BLOCK_SIZE }, old, Vec::new()));
        let (core, file, size) = (self.core.clone(), self.file.clone(), self.blocks.clone());
        let work = async move {
            let Some(growth) = growth else {
                size.set(blocks);
                return truncate(&core, file, blocks).await;
            };
            if let Err(error) = growth.await {
                // A failed allocation keeps what it got.
                truncate(&core, file, size.get()).await?;
                return Err(error);
            }
            size.set(size.get().max(blocks));
            Ok(())
        };
        let outcome = Rc::new(Outcome::default());
        let shared = outcome.clone();
        self.core.host().detach(async move { shared.set(work.await) });
        Box::pin(async move { outcome.take().await })
    }

    fn spare_blocks(&self) -> u64 {
        if self.is_block_device {
            // It may have been enlarged since it was opened.
            let size = (&*self.file).seek(SeekFrom::End(0)).unwrap_or(0);
            return (size / BLOCK_SIZE).saturating_sub(self.blocks.get());
        }
        rustix::fs::fstatvfs(&self.file).map_or(0, |space| space.f_bavail.saturating_mul(space.f_frsize) / BLOCK_SIZE)
    }
}

/// Runs on a helper thread, because io_uring cannot truncate before Linux 6.9.
async fn truncate(core: &Core, file: Arc<File>, blocks: u64) -> io::Result<()> {
    let mailbox = Mailbox::new(1)?;
    let receiver = mailbox.receiver(core);
    std::thread::Builder::new().spawn(move || mailbox.send(file.set_len(blocks * BLOCK_SIZE)))?;
    receiver.receive().await.remove(0)
}

#[derive(Default)]
struct Outcome {
    result: Cell<Option<io::Result<()>>>,
    known: Signal,
}

impl Outcome {
    fn set(&self, result: io::Result<()>) {
        self.result.set(Some(result));
        self.known.notify();
    }

    async fn take(&self) -> io::Result<()> {
        self.known.wait_for(|| self.result.take()).await
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Read,
    Write { flags: i32 },
    Flush,
    Allocate { length: u64 },
}

#[derive(Default)]
struct Buffers {
    pages: Vec<Page>,
    /// The bytes of `pages` from `moved` on.
    segments: Vec<libc::iovec>,
    moved: usize,
}

impl Buffers {
    fn describe_remainder(&mut self, action: Action) {
        self.segments.clear();
        let mut skip = self.moved % PAGE_SIZE;
        for page in &mut self.pages[self.moved / PAGE_SIZE..] {
            // Asking to change a page that is being written out would copy it.
            let start = if action == Action::Read { page.bytes_mut().as_mut_ptr() } else { page.as_ptr().cast_mut() };
            let segment = libc::iovec { iov_base: start.wrapping_add(skip).cast(), iov_len: PAGE_SIZE - skip };
            skip = 0;
            match self.segments.last_mut() {
                Some(last) if last.iov_base.wrapping_byte_add(last.iov_len) == segment.iov_base => {
                    last.iov_len += segment.iov_len;
                }
                _ => self.segments.push(segment),
            }
        }
    }
}

struct Operation {
    file: Arc<File>,
    action: Action,
    offset: u64,
    buffers: RefCell<Buffers>,
    outcome: Outcome,
}

impl Operation {
    #[expect(unsafe_code)]
    fn queue(self: Rc<Self>, core: &Core) {
        let mut buffers = self.buffers.borrow_mut();
        buffers.describe_remainder(self.action);
        let (segments, count) = (buffers.segments.as_ptr(), buffers.segments.len() as u32);
        let (file, offset) = (types::Fd(self.file.as_raw_fd()), self.offset + buffers.moved as u64);
        drop(buffers);
        let entry = match self.action {
            Action::Read => opcode::Readv::new(file, segments, count).offset(offset).build(),
            Action::Write { flags } => {
                opcode::Writev::new(file, segments, count).offset(offset).rw_flags(flags).build()
            }
            Action::Flush => opcode::Fsync::new(file).flags(types::FsyncFlags::DATASYNC).build(),
            Action::Allocate { length } => opcode::Fallocate::new(file, length).offset(offset).build(),
        };
        // SAFETY: the operation owns the segments and their pages, and touches neither until it completes. Nobody
        // else holds a page that is being read into, and others who hold one being written copy it to change it.
        unsafe { core.0.ring.queue(entry, self) };
    }
}

impl Handler for Operation {
    fn complete(self: Rc<Self>, core: &Core, result: i32, _last: bool) {
        // io_uring gives the last of these when it cannot start a worker thread.
        if matches!(-result, libc::EAGAIN | libc::EINTR | libc::ECANCELED) {
            let core = core.clone();
            return core.host().detach(async move {
                core.host().sleep(RETRY_PAUSE).await;
                self.queue(&core);
            });
        }
        let Ok(moved) = usize::try_from(result) else {
            return self.outcome.set(Err(io::Error::from_raw_os_error(-result)));
        };
        let mut buffers = self.buffers.borrow_mut();
        buffers.moved += moved;
        let whole = buffers.moved == buffers.pages.len() * PAGE_SIZE;
        drop(buffers);
        if whole {
            self.outcome.set(Ok(()));
        } else if moved == 0 {
            self.outcome.set(Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file was cut short while open")));
        } else {
            self.queue(core);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_is_put_off_or_stops_short_goes_on_and_one_that_fails_does_not() {
        let directory = tempfile::tempdir().unwrap();
        let test = async |core: Core| {
            let disk = Disk::open(&core, &directory.path().join("box"), Access::Create).unwrap();
            disk.resize(8).await.unwrap();
            for (block, result) in [(0, -libc::EAGAIN), (2, -libc::EINTR), (4, PAGE_SIZE as i32), (6, -libc::EIO)] {
                let pages = vec![Page::from_slice(&[1; PAGE_SIZE]), Page::from_slice(&[2; PAGE_SIZE])];
                let operation = Rc::new(Operation {
                    file: disk.file.clone(),
                    action: Action::Write { flags: 0 },
                    offset: block * BLOCK_SIZE,
                    buffers: RefCell::new(Buffers { pages, ..Buffers::default() }),
                    outcome: Outcome::default(),
                });
                operation.clone().complete(&core, result, true);
                assert_eq!(operation.outcome.take().await.is_ok(), result != -libc::EIO);
            }
            disk.read(0, 8).await.unwrap().iter().map(|page| page[0]).collect::<Vec<_>>()
        };
        assert_eq!(super::super::run(test).unwrap(), [1, 2, 1, 2, 0, 2, 0, 0]);
    }
}
