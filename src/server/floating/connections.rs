//! The guard's share of the listeners and of the clients' connections.
//!
//! No connection outlives a move of its address. A client may come back from the same port, and a socket that was left
//! from before would then acknowledge whatever it sends, and never reset it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use socket2::Socket;

use super::orders::Connection;
use crate::io::link::{self, firewall};
use crate::server::config::covers;

/// How many waiting connections are accepted before the clock is looked at again.
const BURST_MAX: usize = 4096;

#[derive(Default)]
pub(super) struct Connections {
    listeners: Vec<Socket>,
    /// Each floating address with each of its ports, and whether the firewall has failed to take its table.
    ports: BTreeMap<SocketAddr, bool>,
    open: BTreeMap<u64, (Connection, Socket)>,
    /// Closed by the server, or never accepted, while this host did not have the addresses.
    abandoned: Vec<Socket>,
}

impl Connections {
    pub(super) fn listen(&mut self, listener: Socket, floating: impl Iterator<Item = IpAddr>) {
        if let Some(bound) = listener.local_addr().ok().and_then(|bound| bound.as_socket()) {
            let covered = floating.filter(|floating| covers(bound.ip(), *floating));
            self.ports.extend(covered.map(|floating| (SocketAddr::new(floating, bound.port()), false)));
        }
        self.listeners.push(listener);
        self.install_firewall();
    }

    /// Called now and then, because reloading the host's rules flushes these.
    pub(super) fn install_firewall(&mut self) {
        for (port, has_failed) in self.ports.iter_mut().filter(|(_, has_failed)| !**has_failed) {
            if let Err(error) = firewall::install(*port) {
                *has_failed = true;
                tracing::warn!(
                    "cannot add a table for {port} to nftables: {error}. If this server is killed along with its \
                     guard, clients will stall for some seconds. Load the modules nf_tables and nft_socket"
                );
            }
        }
    }

    pub(super) fn opened(&mut self, id: u64, connection: Connection, socket: Socket) {
        firewall::set_silent(&socket, true);
        self.open.insert(id, (connection, socket));
    }

    /// If it `must_linger`, its client hears of it at the next reset.
    pub(super) fn closed(&mut self, id: u64, must_linger: bool) {
        match self.open.remove(&id) {
            Some((_, socket)) if must_linger => self.abandoned.push(socket),
            Some((_, socket)) => firewall::set_silent(&socket, false),
            None => {}
        }
    }

    pub(super) fn open(&self) -> BTreeSet<Connection> {
        self.open.values().map(|(connection, _)| *connection).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty() && self.abandoned.is_empty()
    }

    /// The kernel goes on making connections for a server that is frozen. A listener for every address has others in
    /// its backlog too, whose clients connect again.
    pub(super) fn adopt_backlog(&mut self) {
        for listener in &self.listeners {
            self.abandoned.extend(std::iter::from_fn(|| Some(listener.accept().ok()?.0)).take(BURST_MAX));
        }
    }

    pub(super) fn reset(&mut self) {
        let open = std::mem::take(&mut self.open).into_values().map(|(_, socket)| socket);
        self.abandoned.drain(..).chain(open).for_each(|socket| link::reset(&socket));
    }

    /// Frees the ports, for a server that is started again. The tables go first, since that one makes them anew.
    pub(super) fn stop_listening(&mut self) {
        self.ports.keys().for_each(|port| drop(firewall::remove(*port)));
        self.adopt_backlog();
        self.listeners.clear();
    }
}
