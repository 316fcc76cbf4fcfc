//! The seam between Echo and the world: disks, networks, clocks, randomness and tasks.
//!
//! Everything above this module reaches the world through the traits here, so it runs unchanged on the real
//! implementation and on the simulated one. Nothing here is `Send`: a box and all that serves it live on one core.

pub mod address;
mod host;
pub mod link;
mod memory;
mod page;
mod payload;
mod signal;
pub mod sim;
pub mod uring;

use std::future::Future;
use std::io::{IoSlice, Result};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll};

pub use host::{Host, Instant, Runtime, Task};
pub use page::{PAGE_SIZE, Page, PageBytes};
pub use payload::Payload;
pub use signal::Signal;

pub type LocalFuture<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

/// Hashing with fixed keys, so that a simulated run repeats exactly. Not for keys that a client can choose.
pub type FixedState = std::hash::BuildHasherDefault<ahash::AHasher>;
pub type HashMap<K, V> = std::collections::HashMap<K, V, FixedState>;
pub type HashSet<K> = std::collections::HashSet<K, FixedState>;

/// The most blocks that one read or write may move.
pub const TRANSFER_BLOCKS_MAX: usize = 256;

/// A file or block device, addressed in blocks of [`PAGE_SIZE`] bytes.
///
/// An operation starts when it is called, not when its future is polled, and runs to its end even if the future is
/// dropped. Operations in flight together take effect in any order.
pub trait Device {
    fn blocks(&self) -> u64;
    fn read(&self, block: u64, count: usize) -> LocalFuture<'static, Result<Vec<Page>>>;
    /// The blocks may sit in a volatile cache until the next [`Device::flush`].
    fn write(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, Result<()>>;
    /// These blocks, and no others, are stable once this succeeds.
    fn write_stable(&self, block: u64, pages: Vec<Page>) -> LocalFuture<'static, Result<()>>;
    /// Makes stable every write that had completed when this was called, and the size.
    fn flush(&self) -> LocalFuture<'static, Result<()>>;
    /// Shrinks a file, or grows it with its space allocated. A block device never shrinks, and fails with
    /// `StorageFull` unless it has been made large enough.
    fn resize(&self, blocks: u64) -> LocalFuture<'static, Result<()>>;
    /// By how many blocks [`Device::resize`] could grow it.
    fn spare_blocks(&self) -> u64;
}

/// What [`Datagrams::poll_receive`] put in the buffer: datagrams of `stride` bytes each, the last maybe shorter.
#[derive(Clone, Copy, Debug)]
pub struct Received {
    pub from: SocketAddr,
    pub length: usize,
    pub stride: usize,
}

/// A UDP socket.
pub trait Datagrams {
    /// Sends `bytes` as datagrams of `stride` bytes each, the last maybe shorter, and at most 64,000 bytes in all.
    /// Never waits: what the host cannot send is lost, as it might be on the wire.
    fn send(&self, to: SocketAddr, bytes: &[u8], stride: usize);
    /// `buffer` holds at least 64 KiB.
    fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Received>;
}

/// A connected byte stream. One task may read while another writes.
pub trait Stream {
    /// Zero means that the peer has closed its side.
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Result<usize>>;
    fn poll_write(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<Result<usize>>;
    /// Makes dropping the stream reset the connection instead of closing it in order.
    fn reset(&self);
}

/// Makes TCP connections.
pub trait Dialer {
    /// `from` is one of this host's addresses, or the unspecified one.
    fn connect(&self, from: IpAddr, to: SocketAddr) -> LocalFuture<'_, Result<Box<dyn Stream>>>;
}
