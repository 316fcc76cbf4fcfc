//! One TCP connection that behaves as a hard mount's: when it breaks or goes silent, it is made again, and every
//! unanswered call is sent again with its xid. Only a server that has never answered is given up on at once.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use echo::io::uring::{Core, Socket};
use echo::io::{HashMap, Instant, Runtime, Stream, Task};
use echo::nfs::client::xid_of;
use echo::rpc::{RecordReader, record_mark};
use futures_lite::future::or;
use socket2::{Domain, Type};

use crate::error::{Error, Result};

/// Short, so that it adds little to a stall.
const RECONNECT_PAUSE: Duration = Duration::from_millis(10);
const SLICES_MAX: usize = 16;

#[derive(Clone, Copy)]
pub struct Route {
    pub server: SocketAddr,
    pub source: Option<IpAddr>,
    pub resend_after: Duration,
    pub give_up_after: Duration,
}

pub struct Connection {
    server: SocketAddr,
    state: Rc<RefCell<State>>,
    _carrier: Task,
}

#[derive(Default)]
struct State {
    unanswered: HashMap<u32, Unanswered>,
    replies: HashMap<u32, Bytes>,
    /// What the present socket has not taken yet.
    unsent: VecDeque<Bytes>,
    sender: Option<Waker>,
    has_answered: bool,
    reconnections: u64,
    failure: Option<String>,
}

struct Unanswered {
    record: Bytes,
    since: Instant,
    caller: Waker,
}

impl Connection {
    pub fn open(core: &Core, route: Route) -> Connection {
        let state = Rc::<RefCell<State>>::default();
        let _carrier = core.host().start(carry(core.clone(), route, state.clone()));
        Connection { server: route.server, state, _carrier }
    }

    pub fn reconnections(&self) -> u64 {
        self.state.borrow().reconnections
    }

    /// The reply to `record`. Neither has a record mark.
    pub async fn exchange(&self, xid: u32, record: Bytes, since: Instant) -> Result<Bytes> {
        let mut record = Some(record);
        poll_fn(|context| {
            let state = &mut *self.state.borrow_mut();
            if let Some(failure) = &state.failure {
                return Poll::Ready(Err(Error::Unanswered(self.server, failure.clone())));
            }
            if let Some(record) = record.take() {
                state.unsent.extend(framed(&record));
                state.unanswered.insert(xid, Unanswered { record, since, caller: context.waker().clone() });
                state.sender.take().into_iter().for_each(Waker::wake);
            }
            state.replies.remove(&xid).map_or(Poll::Pending, |reply| Poll::Ready(Ok(reply)))
        })
        .await
    }
}

fn framed(record: &Bytes) -> [Bytes; 2] {
    [Bytes::copy_from_slice(&record_mark(record.len())), record.clone()]
}

impl State {
    fn oldest_call(&self) -> Option<Instant> {
        self.unanswered.values().map(|call| call.since).min()
    }

    fn poll_send(&mut self, context: &mut Context<'_>, socket: &Socket) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_MAX];
            slices.iter_mut().zip(&self.unsent).for_each(|(slice, bytes)| *slice = IoSlice::new(bytes));
            let mut sent = ready!(socket.poll_write(context, &slices[..self.unsent.len().min(SLICES_MAX)]))?;
            while let Some(piece) = self.unsent.pop_front_if(|piece| piece.len() <= sent) {
                sent -= piece.len();
            }
            if let Some(piece) = self.unsent.front_mut() {
                piece.advance(sent);
            }
        }
        self.sender = Some(context.waker().clone());
        Poll::Pending
    }

    /// Ready only with an error.
    fn poll_receive(
        &mut self,
        context: &mut Context<'_>,
        socket: &Socket,
        reader: &mut RecordReader,
    ) -> Poll<io::Result<()>> {
        loop {
            match ready!(socket.poll_read(context, reader.spare()))? {
                0 => return Poll::Ready(Err(io::Error::other("the server closed the connection"))),
                count => reader.advance(count),
            }
            while let Some(reply) = reader.next_record().map_err(io::Error::other)? {
                if let Some((xid, call)) = xid_of(&reply).and_then(|xid| self.unanswered.remove_entry(&xid)) {
                    self.has_answered = true;
                    self.replies.insert(xid, reply);
                    call.caller.wake();
                }
            }
        }
    }
}

async fn carry(core: Core, route: Route, state: Rc<RefCell<State>>) {
    loop {
        let ended = or(converse(&core, route, &state), watch(&core, route, &state)).await;
        {
            let state = &mut *state.borrow_mut();
            let hopeless = state.oldest_call().is_some_and(|since| core.now() - since >= route.give_up_after);
            if hopeless || (!state.has_answered && !state.unanswered.is_empty()) {
                state.failure = Some(ended.expect_err("a conversation has no other end").to_string());
                state.unanswered.drain().for_each(|(_, call)| call.caller.wake());
                return;
            }
        }
        core.host().sleep(RECONNECT_PAUSE).await;
        let state = &mut *state.borrow_mut();
        state.reconnections += 1;
        state.unsent = state.unanswered.values().flat_map(|call| framed(&call.record)).collect();
    }
}

async fn converse(core: &Core, route: Route, state: &RefCell<State>) -> io::Result<()> {
    let socket = Socket::new(core, connect(route)?);
    let mut reader = RecordReader::default();
    let sending = poll_fn(|context| state.borrow_mut().poll_send(context, &socket));
    or(sending, poll_fn(|context| state.borrow_mut().poll_receive(context, &socket, &mut reader))).await
}

/// Ends when a call has waited too long.
async fn watch(core: &Core, route: Route, state: &RefCell<State>) -> io::Result<()> {
    let connected = core.now();
    loop {
        let since = state.borrow().oldest_call().unwrap_or(core.now());
        let deadline = (since.max(connected) + route.resend_after).min(since + route.give_up_after);
        if core.now() >= deadline {
            return Err(io::ErrorKind::TimedOut.into());
        }
        core.sleep_until(deadline).await;
    }
}

/// Does not wait for the handshake: reads and writes do, and they report its failure.
fn connect(route: Route) -> io::Result<socket2::Socket> {
    let socket = socket2::Socket::new(Domain::for_address(route.server), Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    if let Some(source) = route.source {
        socket.bind(&SocketAddr::new(source, 0).into())?;
    }
    match socket.connect(&route.server.into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
        _ => Ok(socket),
    }
}
