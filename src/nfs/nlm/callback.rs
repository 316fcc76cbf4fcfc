//! Calling a client's lock manager, over TCP. It is only ever sought at the address that the client called from.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::{PROGRAM, VERSION};
use crate::io::{Dialer, Host, Stream};
use crate::rpc::portmap::{self, Program};
use crate::rpc::{Auth, CallHeader, Fragment, record_mark};

/// For the portmapper and the connection together. It allows for one lost SYN.
const CONNECT_TIME_MAX: Duration = Duration::from_secs(2);
/// Longer than any reply that a callback can get.
const REPLY_BYTES_MAX: usize = 2048;

pub(super) struct Callbacks {
    pub dialer: Rc<dyn Dialer>,
    pub sources: Vec<IpAddr>,
}

pub(super) struct Line(Box<dyn Stream>);

impl Callbacks {
    /// The addresses from which to call the client.
    pub fn sources_for(&self, client: IpAddr) -> impl Iterator<Item = IpAddr> {
        self.sources.iter().copied().filter(move |source| source.is_ipv4() == client.is_ipv4())
    }

    pub async fn connect(&self, host: &Host, source: IpAddr, client: IpAddr) -> io::Result<Line> {
        let connect = async {
            let (portmapper, xid) =
                (Line(self.dialer.connect(source, (client, portmap::PORT).into()).await?), xid(host));
            portmapper.write(&portmap::port_call(xid, Program { number: PROGRAM, version: VERSION }, client)).await?;
            let port = portmap::port_in(xid, client, &portmapper.read().await?);
            let port = port.ok_or_else(|| io::Error::other("its portmapper knows of no lock manager on TCP"))?;
            self.dialer.connect(source, SocketAddr::new(client, port)).await.map(Line)
        };
        host.timeout(CONNECT_TIME_MAX, connect).await.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()))
    }

    /// Sends a message's results. If they are lost, the client sends the message again.
    pub async fn post(&self, host: &Host, client: IpAddr, procedure: u32, results: &[u8]) {
        for source in self.sources_for(client) {
            match self.connect(host, source, client).await {
                Ok(line) => return drop(host.timeout(CONNECT_TIME_MAX, line.send(host, procedure, results)).await),
                Err(error) => tracing::debug!("cannot send lock results from {source} to {client}: {error}"),
            }
        }
    }
}

fn xid(host: &Host) -> u32 {
    host.random() as u32
}

impl Line {
    /// What has not been delivered when this is dropped never will be. The kernel would otherwise go on trying.
    pub fn abandon_on_drop(&self) {
        self.0.reset();
    }

    /// Returns the call's xid.
    pub async fn send(&self, host: &Host, procedure: u32, arguments: &[u8]) -> io::Result<u32> {
        let header =
            CallHeader { xid: xid(host), program: PROGRAM, version: VERSION, procedure, auth: Auth::sys(0, 0, &[]) };
        let mut call = Vec::new();
        header.encode(&mut call);
        call.extend_from_slice(arguments);
        self.write(&call).await.map(|()| header.xid)
    }

    async fn write(&self, record: &[u8]) -> io::Result<()> {
        let framed = [&record_mark(record.len())[..], record].concat();
        let mut rest = &framed[..];
        while !rest.is_empty() {
            rest = &rest[poll_fn(|context| self.0.poll_write(context, &[IoSlice::new(rest)])).await?..];
        }
        Ok(())
    }

    /// One short record, in one fragment.
    pub async fn read(&self) -> io::Result<Bytes> {
        let mut mark = [0; 4];
        self.fill(&mut mark).await?;
        let length = Fragment::first(mark).ok().and_then(Fragment::record_length);
        let mut record = vec![0; length.filter(|length| *length <= REPLY_BYTES_MAX).ok_or(io::ErrorKind::InvalidData)?];
        self.fill(&mut record).await.map(|()| record.into())
    }

    async fn fill(&self, mut buffer: &mut [u8]) -> io::Result<()> {
        while !buffer.is_empty() {
            match poll_fn(|context| self.0.poll_read(context, buffer)).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => buffer = &mut buffer[count..],
            }
        }
        Ok(())
    }
}
