//! What a server and its guard tell each other. Both are the same binary, so this is no part of any format.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::retry_on_intr;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde::{Deserialize, Serialize};

use crate::io::Instant;

/// So many fit in [`ORDER_BYTES_MAX`].
pub const TICKLES_MAX: usize = 64;
pub const ORDER_BYTES_MAX: usize = 16 << 10;

/// The guard's one argument.
#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub addresses: Vec<String>,
    pub lease: Duration,
    pub has_other_hosts: bool,
    /// The addresses in this server's flags.
    pub members: Vec<IpAddr>,
}

/// The guard sends this when it changes, and in answer to [`Order::Hold`].
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    pub cut_off: Option<String>,
    pub problems: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Connection {
    pub local: SocketAddr,
    pub peer: SocketAddr,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// The id of the box whose addresses these are.
    Identity(u64),
    /// The server is primary in this epoch.
    Serve(u64),
    /// It no longer is. The addresses stay until the lease ends or another host has them, but are not announced.
    Resign,
    /// Have the addresses until then.
    Hold(Instant),
    /// These were open to an earlier primary.
    Tickle(Vec<Connection>),
    /// Comes with its socket, as does the next.
    Listener,
    Opened(u64, Connection),
    Closed(u64),
    /// Give up the addresses, and never take them again.
    Leave,
}

impl Order {
    pub fn send(&self, socket: impl AsFd, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
        let (bytes, mut space) =
            (serde_json::to_vec(self)?, [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = SendAncillaryBuffer::new(&mut space);
        if descriptor.is_some() {
            control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
        }
        retry_on_intr(|| sendmsg(&socket, &[IoSlice::new(&bytes)], &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Does not wait. Any error but `WouldBlock` means that the server has gone.
    pub fn receive(socket: impl AsFd) -> io::Result<(Order, Option<OwnedFd>)> {
        let (mut bytes, mut space) = ([0; ORDER_BYTES_MAX], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, RecvFlags::DONTWAIT)?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok((serde_json::from_slice(&bytes[..received.bytes])?, descriptor))
    }
}
