//! A client that behaves as a hard mount: it sends a call again, on a new connection, until the call is answered.

use std::collections::VecDeque;
use std::io::{self, Write as _};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::Bytes;
use echo::nfs::client::{Auth, Client, xid_of};
use echo::rpc::record_mark;
use fastrand::Rng;

use crate::history::Wire;
use crate::support::{Connection, DEADLINE};

/// How long a client that has a choice of members waits for one. It is below a lease on purpose: the first sending
/// is then often still held somewhere when the second arrives.
const ROAMING_PATIENCE: Duration = Duration::from_millis(250);
const LOYAL_PATIENCE: Duration = Duration::from_secs(2);
const RECONNECT_PAUSE: Duration = Duration::from_millis(10);
const CHANGES_KEPT: usize = 16;

pub struct Mount {
    address: Ipv4Addr,
    servers: Vec<SocketAddr>,
    random: Rng,
    client: Client,
    connection: Option<Connection>,
    /// The latest changes, each with the first answer that it got.
    changes: VecDeque<(Bytes, Bytes)>,
    pub changes_made: u64,
    pub changes_replayed: u64,
    pub calls_resent: u64,
    /// Replays included.
    pub longest_call: Duration,
}

impl Mount {
    /// Each connection goes to any of `servers`.
    pub fn new(address: Ipv4Addr, servers: Vec<SocketAddr>, mut random: Rng) -> Mount {
        let client = Client::new(Auth::sys(0, 0, &[]), random.u32(..));
        Mount {
            address,
            servers,
            random,
            client,
            connection: None,
            changes: VecDeque::new(),
            changes_made: 0,
            changes_replayed: 0,
            calls_resent: 0,
            longest_call: Duration::ZERO,
        }
    }

    /// With a reset, so that the kernel does not go on sending what the client has given up on.
    pub fn disconnect(&mut self) {
        if let Some(connection) = self.connection.take() {
            socket2::SockRef::from(&connection.stream).set_linger(Some(Duration::ZERO)).unwrap();
        }
    }

    /// Sends the latest `count` changes again, and expects their first answers to the byte.
    pub fn replay(&mut self, count: usize) {
        for (record, first_answer) in self.changes.clone().iter().rev().take(count) {
            let answer = self.insist(record);
            assert_eq!(answer, first_answer, "a change from {} got another answer when it was resent", self.address);
            self.changes_replayed += 1;
        }
    }

    fn insist(&mut self, record: &Bytes) -> Bytes {
        let (began, mut sendings) = (Instant::now(), 0);
        loop {
            match self.attempt(record, &mut sendings) {
                Ok(reply) => {
                    assert_eq!(xid_of(&reply), xid_of(record));
                    self.calls_resent += u64::from(sendings > 1);
                    self.longest_call = self.longest_call.max(began.elapsed());
                    return reply;
                }
                Err(error) => assert!(began.elapsed() < DEADLINE, "{} gets no answer: {error}", self.address),
            }
            self.disconnect();
            std::thread::sleep(RECONNECT_PAUSE);
        }
    }

    fn attempt(&mut self, record: &Bytes, sendings: &mut u32) -> io::Result<Bytes> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        let connection = self.connection.insert(connection);
        *sendings += 1;
        connection.stream.write_all(&[&record_mark(record.len())[..], record].concat())?;
        connection.receive()
    }

    fn connect(&mut self) -> io::Result<Connection> {
        let patience = if self.servers.len() > 1 { ROAMING_PATIENCE } else { LOYAL_PATIENCE };
        let server = self.servers[self.random.usize(..self.servers.len())];
        let connection = Connection::from_address(self.address, server, ROAMING_PATIENCE)?;
        connection.stream.set_read_timeout(Some(patience))?;
        connection.stream.set_write_timeout(Some(patience))?;
        Ok(connection)
    }
}

impl Wire for Mount {
    fn client(&mut self) -> &mut Client {
        &mut self.client
    }

    async fn exchange(&mut self, record: Bytes, change: bool) -> Bytes {
        let reply = self.insist(&record);
        if change {
            self.changes_made += 1;
            self.changes.push_back((record, reply.clone()));
            if self.changes.len() > CHANGES_KEPT {
                self.changes.pop_front();
            }
        }
        reply
    }
}
