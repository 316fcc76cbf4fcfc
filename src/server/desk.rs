//! What the small services share: HTTP, the admin socket and the portmapper, all on the main thread.
//!
//! Their conversations are short, few and small. When there are too many, the oldest makes way, so idle connections
//! cannot keep a health check out.

use std::cell::Cell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use super::door::Listener;
use crate::io::uring::{Core, Socket};
use crate::io::{Host, Instant, Stream, Task};

const CONVERSATIONS_MAX: usize = 32;
const CONVERSATION_TIME_MAX: Duration = Duration::from_secs(10);
const REQUEST_BYTES_MAX: usize = 8 << 10;

pub(super) struct Conversation {
    host: Host,
    socket: Socket,
    deadline: Rc<Cell<Instant>>,
    /// `None` on a Unix socket.
    pub peer: Option<SocketAddr>,
    /// Read, and not yet taken.
    pub received: Vec<u8>,
}

impl Conversation {
    /// Adds to `received`. The end of the stream is an error, and so is too long a request.
    pub(super) async fn read_more(&mut self) -> io::Result<()> {
        let mut buffer = [0; 1024];
        let count = poll_fn(|context| self.socket.poll_read(context, &mut buffer)).await?;
        self.received.extend_from_slice(&buffer[..count]);
        match count {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ if self.received.len() > REQUEST_BYTES_MAX => Err(io::ErrorKind::InvalidData.into()),
            _ => Ok(()),
        }
    }

    /// Gives the conversation its whole time again.
    pub(super) fn prolong(&self) {
        self.deadline.set(self.host.now() + CONVERSATION_TIME_MAX);
    }

    pub(super) async fn write(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[poll_fn(|context| self.socket.poll_write(context, &[IoSlice::new(bytes)])).await?..];
        }
        self.host.yield_now().await;
        Ok(())
    }
}

/// Holds a conversation with each comer, until the task is dropped.
pub(super) fn open(
    core: &Core,
    listener: Listener,
    talk: impl AsyncFn(Conversation) -> io::Result<()> + 'static,
) -> Task {
    let (core, talk) = (core.clone(), Rc::new(talk));
    core.host().start(async move {
        // Each with a token that its task holds until it ends.
        let mut conversations: VecDeque<(Task, Rc<()>)> = VecDeque::new();
        loop {
            let (socket, peer) = listener.accept().await;
            conversations.retain(|(_, token)| Rc::strong_count(token) > 1);
            if conversations.len() == CONVERSATIONS_MAX {
                conversations.pop_front();
            }
            let (host, socket, deadline) = (core.host(), Socket::new(&core, socket), Rc::<Cell<Instant>>::default());
            let conversation =
                Conversation { host: core.host(), socket, deadline: deadline.clone(), peer, received: Vec::new() };
            conversation.prolong();
            let (talk, token) = (talk.clone(), Rc::new(()));
            let held = token.clone();
            let task = core.host().start(async move {
                let overdue = async {
                    while host.now() < deadline.get() {
                        host.sleep_until(deadline.get()).await;
                    }
                    Ok(())
                };
                // However it went wrong, that is the peer's affair.
                let _outcome = futures_lite::future::or(talk(conversation), overdue).await;
                drop(held);
            });
            conversations.push_back((task, token));
        }
    })
}
