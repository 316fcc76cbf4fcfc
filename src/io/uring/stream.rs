//! Stream sockets and their listeners, TCP and Unix alike.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::fs::Mode;
use rustix::net::{RecvFlags, SendFlags, recv, send};
use socket2::{SockAddr, TcpKeepalive, Type};

use super::{Core, Watched};
use crate::io::Stream;

/// The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 4096;

/// Up to here, joining the pieces costs less than having the kernel take them one by one.
const SHORT_WRITE_BYTES: usize = 512;

/// A client whose host has vanished gives up its connection after two minutes.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);

/// A non-blocking listener. TCP connections inherit their options from it. A Unix socket is for its owner alone.
pub fn listen(address: &SockAddr) -> io::Result<socket2::Socket> {
    listen_in_advance(address, false)
}

/// Lets the socket bind an address that this host does not have yet.
pub fn bind_in_advance(socket: &socket2::Socket, address: &SockAddr) -> io::Result<()> {
    if address.is_ipv6() { socket.set_freebind_v6(true) } else { socket.set_freebind_v4(true) }
}

/// As [`listen`]. If it is `floating`, this host need not have the address.
pub fn listen_in_advance(address: &SockAddr, floating: bool) -> io::Result<socket2::Socket> {
    let listener = socket2::Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
    if floating {
        bind_in_advance(&listener, address)?;
    }
    if address.is_unix() {
        // The socket's file takes this mode, so there is no moment at which others could connect.
        rustix::fs::fchmod(&listener, Mode::RUSR | Mode::WUSR)?;
    } else {
        listener.set_reuse_address(true)?;
        listener.set_tcp_nodelay(true)?;
        listener.set_tcp_keepalive(&KEEPALIVE)?;
    }
    if address.is_ipv6() {
        // `[::]` takes IPv4 too, whatever the host's default.
        listener.set_only_v6(false)?;
    }
    listener.bind(address)?;
    listener.listen(BACKLOG)?;
    Ok(listener)
}

/// The next connection, not yet tied to a core, and for TCP its peer. An IPv4 peer is never given in IPv6 form.
pub async fn accept(listener: &Watched<socket2::Socket>) -> io::Result<(socket2::Socket, Option<SocketAddr>)> {
    let flags = libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
    let (socket, peer) =
        poll_fn(|context| listener.poll_read_with(context, |listener| listener.accept4(flags))).await?;
    Ok((socket, peer.as_socket().map(|peer| SocketAddr::new(peer.ip().to_canonical(), peer.port()))))
}

/// A connected, non-blocking socket on one core.
pub struct Socket(Watched<socket2::Socket>);

impl Socket {
    pub fn new(core: &Core, socket: socket2::Socket) -> Socket {
        Socket(Watched::for_both(core, socket))
    }

    /// Takes the socket off this core, so that another can have it.
    pub fn release(self) -> socket2::Socket {
        self.0.into_inner()
    }
}

impl Stream for Socket {
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let length =
            ready!(self.0.poll_read_with(context, |socket| Ok(recv(socket, &mut *buffer, RecvFlags::empty())?.0)))?;
        if (1..buffer.len()).contains(&length) {
            self.0.set_drained();
        }
        Poll::Ready(Ok(length))
    }

    fn poll_write(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let (mut joined, mut length) = ([0; SHORT_WRITE_BYTES], 0);
        for slice in slices {
            let Some(place) = joined.get_mut(length..length + slice.len()) else {
                return self
                    .0
                    .poll_write_with(context, |socket| socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL));
            };
            place.copy_from_slice(slice);
            length += slice.len();
        }
        self.0.poll_write_with(context, |socket| Ok(send(socket, &joined[..length], SendFlags::NOSIGNAL)?))
    }

    fn reset(&self) {
        // This fails only on a socket that is dead already.
        let _ = self.0.get().set_linger(Some(Duration::ZERO));
    }
}
