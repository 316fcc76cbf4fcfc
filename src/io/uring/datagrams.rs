//! One UDP address shared by many owners, each of which gets the datagrams that start with its tag.
//!
//! Each tag has a socket in one `SO_REUSEPORT` group, and a classic BPF program picks the socket. So every owner has a
//! receive buffer of its own, and a heartbeat never waits behind data.
//!
//! - The program names sockets by their order in the group, which closing one would change. They all close together.
//! - Receive offload may glue datagrams with different tags into one train, which is steered by its first. Whoever
//!   gets it passes the strays on.
//! - A datagram with an unknown tag goes to any owner.

use std::cell::RefCell;
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, ready};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use socket2::{Domain, Socket, Type};

use super::{Core, Mailbox, Receiver, Watched};
use crate::io::{Datagrams, Received};

/// The kernel caps this at `net.core.rmem_max` and `wmem_max`.
const BUFFER_SIZE: usize = 4 << 20;
/// Beyond this many, strays are lost.
const STRAYS_MAX: usize = 128;

struct Stray {
    from: SocketAddr,
    bytes: Vec<u8>,
}

struct Lane {
    tag: u32,
    socket: Socket,
    offload: UdpSocketState,
    strays: Mailbox<Stray>,
}

/// Lanes are only ever added.
#[derive(Clone)]
pub struct Port {
    address: SocketAddr,
    lanes: Arc<Mutex<Vec<Arc<Lane>>>>,
}

impl Port {
    /// There is at least one tag.
    pub fn bind(address: SocketAddr, tags: &[u32]) -> io::Result<Port> {
        let first = Lane::bind(address, tags[0], true)?;
        let address = first.socket.local_addr()?.as_socket().expect("an internet socket");
        let port = Port { address, lanes: Arc::new(Mutex::new(vec![first])) };
        port.add(tags).map(|()| port)
    }

    fn lanes(&self) -> MutexGuard<'_, Vec<Arc<Lane>>> {
        self.lanes.lock().expect("nothing panics under this lock")
    }

    /// Makes a lane for each tag that has none.
    pub fn add(&self, tags: &[u32]) -> io::Result<()> {
        let lanes = &mut *self.lanes();
        for &tag in tags {
            if lanes.iter().all(|lane| lane.tag != tag) {
                lanes.push(Lane::bind(self.address, tag, false)?);
            }
        }
        steer(&lanes[0].socket, &Vec::from_iter(lanes.iter().map(|lane| lane.tag)))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Tells whether the host's limit on receive buffers let the sockets have all that they asked for.
    pub fn has_full_buffers(&self) -> bool {
        self.lanes()[0].socket.recv_buffer_size().is_ok_and(|size| size >= BUFFER_SIZE)
    }

    fn lane(&self, tag: u32) -> Option<Arc<Lane>> {
        self.lanes().iter().find(|lane| lane.tag == tag).cloned()
    }

    /// The socket for one of the port's tags. Each has one owner at a time.
    pub fn open(&self, core: &Core, tag: u32) -> Rc<dyn Datagrams> {
        let lane = self.lane(tag).expect("the port has this tag");
        Rc::new(Endpoint {
            mailbox: lane.strays.receiver(core),
            socket: Watched::for_reading(core, LaneHandle { port: self.clone(), lane }),
            strays: RefCell::default(),
        })
    }
}

impl Lane {
    fn bind(address: SocketAddr, tag: u32, is_first: bool) -> io::Result<Arc<Lane>> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        // The first binds without sharing, and so fails if the port is taken, even by a group like this one.
        socket.set_reuse_port(!is_first)?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(true)?;
        socket.set_recv_buffer_size(BUFFER_SIZE)?;
        socket.set_send_buffer_size(BUFFER_SIZE)?;
        let offload = UdpSocketState::new((&socket).into())?;
        Ok(Arc::new(Lane { tag, socket, offload, strays: Mailbox::new(STRAYS_MAX)? }))
    }
}

/// Attaches the program that returns the index of a datagram's tag, or zero.
#[expect(unsafe_code)]
fn steer(socket: &Socket, tags: &[u32]) -> io::Result<()> {
    let instruction =
        |code: u32, skip_if_false, k| libc::sock_filter { code: code as u16, jt: 0, jf: skip_if_false, k };
    let mut program = vec![instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for (index, &tag) in (0..).zip(tags) {
        program.push(instruction(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, tag));
        program.push(instruction(libc::BPF_RET | libc::BPF_K, 0, index));
    }
    program.push(instruction(libc::BPF_RET | libc::BPF_K, 0, 0));
    let len = program.len().try_into().map_err(io::Error::other)?;
    let option = libc::sock_fprog { len, filter: program.as_mut_ptr() };
    let (level, name, size) = (libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, size_of_val(&option));
    // SAFETY: `option` and the `len` instructions that it points to outlive the call, which copies them.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const option).cast(), size as _) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

struct LaneHandle {
    port: Port,
    lane: Arc<Lane>,
}

impl LaneHandle {
    fn lane(&self) -> &Lane {
        &self.lane
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let Lane { socket, offload, .. } = self.lane();
        let mut meta = [RecvMeta::default()];
        offload.recv(socket.into(), &mut [IoSliceMut::new(buffer)], &mut meta)?;
        let [RecvMeta { addr: from, len, stride, .. }] = meta;
        let stride = stride.max(1);
        Ok(Received { from, length: self.pass_on_strays(from, &mut buffer[..len], stride), stride })
    }

    /// Closes up the datagrams that stay, and returns their length.
    fn pass_on_strays(&self, from: SocketAddr, train: &mut [u8], stride: usize) -> usize {
        let mut kept = 0;
        for start in (0..train.len()).step_by(stride) {
            let datagram = start..train.len().min(start + stride);
            let tag = train[datagram.clone()].first_chunk().map(|tag| u32::from_be_bytes(*tag));
            let foreign = tag.filter(|tag| *tag != self.lane().tag);
            if let Some(owner) = foreign.and_then(|tag| self.port.lane(tag)) {
                let _lost = owner.strays.send(Stray { from, bytes: train[datagram].to_vec() });
                continue;
            }
            if kept != start {
                train.copy_within(datagram.clone(), kept);
            }
            kept += datagram.len();
        }
        kept
    }
}

impl AsRawFd for LaneHandle {
    fn as_raw_fd(&self) -> RawFd {
        self.lane().socket.as_raw_fd()
    }
}

struct Endpoint {
    socket: Watched<LaneHandle>,
    mailbox: Receiver<Stray>,
    /// Taken from the mailbox and not yet delivered.
    strays: RefCell<std::vec::IntoIter<Stray>>,
}

impl Endpoint {
    fn next_stray(&self, context: &mut Context<'_>) -> Option<Stray> {
        let mut strays = self.strays.borrow_mut();
        if strays.len() == 0
            && let Poll::Ready(more) = self.mailbox.poll_receive(context)
        {
            *strays = more.into_iter();
        }
        strays.next()
    }
}

impl Datagrams for Endpoint {
    fn send(&self, to: SocketAddr, mut bytes: &[u8], stride: usize) {
        let Lane { socket, offload, .. } = self.socket.get().lane();
        while !bytes.is_empty() {
            let segments = offload.max_gso_segments();
            let (contents, rest) = bytes.split_at(bytes.len().min(segments * stride));
            let transmit = Transmit { destination: to, ecn: None, contents, segment_size: Some(stride), src_ip: None };
            match offload.try_send(socket.into(), &transmit) {
                Ok(()) => bytes = rest,
                // The path refused segmentation offload, which is now off.
                Err(_) if offload.max_gso_segments() < segments => {}
                Err(error) => return tracing::trace!("datagrams to {to} were not sent: {error}"),
            }
        }
    }

    fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Received> {
        if let Some(Stray { from, bytes }) = self.next_stray(context) {
            buffer[..bytes.len()].copy_from_slice(&bytes);
            return Poll::Ready(Received { from, length: bytes.len(), stride: bytes.len() });
        }
        match ready!(self.socket.poll_read_with(context, |lane| lane.receive(buffer))) {
            Ok(received) if received.length > 0 => Poll::Ready(received),
            // Nothing to deliver this time. Coming back later keeps a run of these from holding the core.
            _ => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }
}
