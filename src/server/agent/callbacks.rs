//! Finding the connection that a callback is for.
//!
//! A box knows a connection only by the client's address and port. Only an entrance's first box calls back, since that
//! is the one that it serves over NFSv4.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;

use super::Caller;
use super::outbox::Outbox;

type Key = (usize, SocketAddr);

/// As a member that got the address in a message would spell it.
fn key(index: usize, client: SocketAddr) -> Key {
    (index, SocketAddr::new(client.ip().to_canonical(), client.port()))
}

/// A core's connections.
#[derive(Default)]
pub(super) struct Directory(RefCell<BTreeMap<Key, Rc<Outbox>>>);

impl Directory {
    pub(super) fn list(&self, caller: &Caller, outbox: &Rc<Outbox>) -> Listing<'_> {
        let key = key(caller.entrance.hall().boxes[0], caller.address);
        self.0.borrow_mut().insert(key, outbox.clone());
        Listing { directory: self, key, outbox: outbox.clone() }
    }

    pub(super) fn find(&self, index: usize, client: SocketAddr) -> Option<Rc<Outbox>> {
        self.0.borrow().get(&key(index, client)).cloned()
    }
}

/// Keeps a connection in the directory, unless a newer one from the same port takes its place.
pub(super) struct Listing<'a> {
    directory: &'a Directory,
    key: Key,
    outbox: Rc<Outbox>,
}

impl Drop for Listing<'_> {
    fn drop(&mut self) {
        let mut outboxes = self.directory.0.borrow_mut();
        if outboxes.get(&self.key).is_some_and(|listed| Rc::ptr_eq(listed, &self.outbox)) {
            outboxes.remove(&self.key);
        }
    }
}
