//! Making TCP connections.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Type};

use super::{Core, Socket, Watched};
use crate::io::{Dialer, LocalFuture, Stream};

impl Dialer for Core {
    fn connect(&self, from: IpAddr, to: SocketAddr) -> LocalFuture<'_, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let socket = socket2::Socket::new(Domain::for_address(to), Type::STREAM.nonblocking(), None)?;
            socket.bind(&SocketAddr::new(from, 0).into())?;
            match socket.connect(&to.into()) {
                Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
                _ => {}
            }
            let connected = |socket: &socket2::Socket| match socket.take_error()? {
                Some(error) => Err(error),
                None => socket.peer_addr().or(Err(io::ErrorKind::WouldBlock.into())),
            };
            let socket = Watched::for_both(self, socket);
            poll_fn(|context| socket.poll_write_with(context, connected)).await?;
            Ok(Box::new(Socket::new(self, socket.into_inner())) as Box<dyn Stream>)
        })
    }
}
