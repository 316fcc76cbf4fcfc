//! Messages that belong to no link, and so reach members that do not know the sender: charters, and notices of boxes.
//!
//! They may be lost or replayed. One that is too long for some paths also goes in two halves.

use std::net::SocketAddr;

use ring::hmac;

use super::path::DATAGRAM_MIN;
use super::seal::{ENVELOPE_SIZE, Header, Key, Kind};
use super::{Heard, Transport};
use crate::replica;

/// Stands for both names in the key. No member can have it.
const NOBODY: &str = "";

impl Transport {
    /// It goes out once under each key.
    pub fn send_charter(&self, to: SocketAddr, charter: &[u8], keys: &[replica::Key]) {
        let (boot, (front, back)) = (self.host.random(), charter.split_at(charter.len() / 2));
        let is_long = charter.len() + ENVELOPE_SIZE > DATAGRAM_MIN && *self.protocols.end() >= 3;
        let halves = [(Kind::CharterFront, front), (Kind::CharterBack, back)].into_iter().filter(|_| is_long);
        for key in keys {
            let key = Key::derive(&hmac::Key::new(hmac::HMAC_SHA256, key), [&self.box_name, NOBODY, NOBODY], boot);
            for (kind, body) in [(Kind::Charter, charter)].into_iter().chain(halves.clone()) {
                let mut datagram = Vec::new();
                key.seal(&self.header(kind, 0, boot), &mut datagram, |output| output.extend_from_slice(body));
                self.counters.borrow_mut().bytes_sent += datagram.len() as u64;
                self.sockets[0].send(to, &datagram, datagram.len());
            }
        }
    }

    pub(super) fn accept_charter(
        &self,
        from: SocketAddr,
        (header, kind): (&Header, Kind),
        datagram: &mut [u8],
        hear: &mut impl FnMut(Heard),
    ) {
        let keys = self.links.borrow().derive([&self.box_name, NOBODY, NOBODY], header.sender);
        match (Key::open(&keys, header, datagram), kind) {
            (None, _) => {
                self.counters.borrow_mut().datagrams_forged += 1;
                self.forged_charter.set(Some(self.host.now()));
            }
            (Some(front), Kind::CharterFront) => self.charter_front.set(Some((header.sender, front.to_vec()))),
            (Some(back), Kind::CharterBack) => {
                if let Some((_, front)) = self.charter_front.take().filter(|(boot, _)| *boot == header.sender) {
                    hear(Heard::Charter(from, &[&front, back].concat()));
                }
            }
            (Some(whole), _) => hear(Heard::Charter(from, whole)),
        }
    }
}
