//! Accepting connections, and bounding how many there are.
//!
//! One address gets at most half the seats, and all that `--allow` does not cover share a few, so nobody can lock the
//! others out. A connection over a limit is reset at once: left in the queue, it would block those behind it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use rustix::process::Resource;

use super::agent::{Caller, Entrance, Hall};
use super::config::{Config, Listen, covers};
use super::floating::{Enrolment, Float};
use super::shelf::Shelf;
use super::storage::once_released;
use super::worker::{Cores, Request, Visitor};
use super::{Error, portmap, proxy};
use crate::io::Host;
use crate::io::uring::{self, Core, Watched};
use crate::nfs::Front;

const CONNECTIONS_MAX: usize = 4096;
const STRANGERS_MAX: usize = 64;
/// Open files that are kept for everything but clients: this many, and as many again for every four boxes.
const FILES_RESERVED: usize = 64;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(super) struct Listener {
    host: Host,
    socket: Watched<socket2::Socket>,
}

impl Listener {
    pub(super) fn new(core: &Core, socket: socket2::Socket) -> Listener {
        Listener { host: core.host(), socket: Watched::for_reading(core, socket) }
    }

    /// Gives the address too, with the port that was chosen for a port of zero.
    pub(super) async fn bind(
        core: &Core,
        flag: &'static str,
        address: SocketAddr,
        floating: bool,
    ) -> Result<(Listener, SocketAddr), Error> {
        let (socket, bound) = bind(core, flag, address, || {
            let socket = uring::listen_in_advance(&address.into(), floating)?;
            let bound = socket.local_addr()?.as_socket().unwrap_or(address);
            Ok((socket, bound))
        })
        .await?;
        Ok((Listener::new(core, socket), bound))
    }

    pub(super) async fn accept(&self) -> (socket2::Socket, Option<SocketAddr>) {
        loop {
            // A flood of connections leaves room for signals and status.
            self.host.yield_now().await;
            match uring::accept(&self.socket).await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}. Check the limit on open files (`ulimit -n`)");
                    self.host.sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }
}

/// Binds by `attempt`, allowing for a predecessor that has only just died.
pub(super) async fn bind<T>(
    core: &Core,
    flag: &'static str,
    address: SocketAddr,
    attempt: impl FnMut() -> std::io::Result<T>,
) -> Result<T, Error> {
    let bound = once_released(&core.host(), attempt, |error| error.kind() == ErrorKind::AddrInUse).await;
    bound.map_err(|cause| Error::Bind { flag, address, cause })
}

/// An address, or `None` for all strangers together.
type Party = Option<IpAddr>;

#[derive(Default)]
struct Occupancy {
    total: usize,
    by_party: BTreeMap<Party, usize>,
    refusals: u64,
}

pub(super) struct Seats {
    capacity: usize,
    occupancy: Mutex<Occupancy>,
}

impl Seats {
    pub(super) fn new(boxes: usize) -> Arc<Seats> {
        let files = uring::raise_limit(Resource::Nofile).map_or(usize::MAX, |limit| limit as usize);
        let capacity = files.saturating_sub(FILES_RESERVED * (2 + boxes / 4)).clamp(2, CONNECTIONS_MAX);
        if capacity < CONNECTIONS_MAX {
            tracing::info!(
                "the limit on open files (`ulimit -n`) allows {capacity} connections, not {CONNECTIONS_MAX}"
            );
        }
        Arc::new(Seats { capacity, occupancy: Mutex::default() })
    }

    pub(super) fn taken(&self) -> usize {
        self.occupancy().total
    }

    fn occupancy(&self) -> MutexGuard<'_, Occupancy> {
        self.occupancy.lock().expect("nothing panics under this lock")
    }

    /// If there is none, dropping the socket resets it.
    fn offer(self: &Arc<Self>, socket: &socket2::Socket, address: SocketAddr, party: Party) -> Option<Seat> {
        let refuse = |refusals: &u64| {
            if refusals.is_power_of_two() {
                tracing::warn!(refusals, "refused {address}: too many connections, from that address or in all");
            }
            let _dead_already = socket.set_linger(Some(Duration::ZERO));
        };
        self.take(party).inspect_err(refuse).ok()
    }

    /// The error counts the refusals so far.
    fn take(self: &Arc<Self>, party: Party) -> Result<Seat, u64> {
        let mut occupancy = self.occupancy();
        let share = party.map_or(STRANGERS_MAX, |_| self.capacity).min(self.capacity / 2);
        if occupancy.total == self.capacity || occupancy.by_party.get(&party) == Some(&share) {
            occupancy.refusals += 1;
            return Err(occupancy.refusals);
        }
        occupancy.total += 1;
        *occupancy.by_party.entry(party).or_default() += 1;
        Ok(Seat { seats: self.clone(), party, _enrolment: None })
    }
}

pub(super) struct Seat {
    seats: Arc<Seats>,
    party: Party,
    /// Of a connection to a floating address.
    _enrolment: Option<Enrolment>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut occupancy = self.seats.occupancy();
        occupancy.total -= 1;
        if let Some(count @ 2..) = occupancy.by_party.remove(&self.party) {
            occupancy.by_party.insert(self.party, count - 1);
        }
    }
}

/// Keeps an entrance in step with the server's boxes.
#[derive(Clone)]
pub(super) struct Signpost {
    entrance: Arc<Entrance>,
    listen: Listen,
}

impl Signpost {
    fn new(listen: Listen, shelf: &Shelf) -> Signpost {
        let hall = Hall { front: Front::with_exports(Vec::new(), 0), boxes: listen.boxes.clone() };
        let signpost = Signpost { entrance: Entrance::new(hall), listen };
        signpost.update(shelf);
        signpost
    }

    pub(super) fn update(&self, shelf: &Shelf) {
        let mut served: Vec<_> = shelf.serving().filter(|(_, slot)| self.listen.serves(&slot.config)).collect();
        served.sort_by_key(|(_, slot)| slot.config.flag.unwrap_or(usize::MAX));
        let (boxes, exports): (Vec<_>, Vec<_>) =
            served.into_iter().map(|(index, slot)| (index, (slot.name(), slot.allow.clone()))).unzip();
        let old = self.entrance.hall();
        let boxes = if boxes.is_empty() { old.boxes.clone() } else { boxes };
        if boxes != old.boxes || old.front.box_names().ne(exports.iter().map(|(name, _)| name)) {
            self.entrance.set(Hall { front: Front::with_exports(exports, self.listen.address.port()), boxes });
        }
    }
}

/// One `--listen` address.
pub(super) struct Door {
    listener: Listener,
    pub address: SocketAddr,
    pub entrance: Arc<Entrance>,
    /// For the lock manager. Only clients that were told of it by a portmapper would use it.
    pub datagrams: Option<Watched<UdpSocket>>,
    /// The floating addresses that this is, or covers. Each leads to its own box alone.
    floats: Vec<(Arc<Float>, Arc<Entrance>)>,
    pub signposts: Vec<Signpost>,
    /// Connections from balancers that began with no PROXY header.
    unannounced: Cell<u64>,
}

impl Door {
    pub(super) async fn bind(core: &Core, config: &Config, listen: &Listen) -> Result<Door, Error> {
        let floating = config.is_floating(listen.address);
        let (listener, address) = Listener::bind(core, "--listen", listen.address, floating).await?;
        let mut signposts = vec![Signpost::new(Listen { address, ..listen.clone() }, &config.boxes)];
        let datagrams =
            if config.portmap { Some(portmap::bind_datagrams(core, address, floating).await?) } else { None };
        let mut floats = Vec::new();
        for (index, float) in config.boxes.all().filter_map(|(index, slot)| Some((index, slot.config.float.clone()?))) {
            if float.addresses.iter().any(|floating| covers(address.ip(), floating.addr())) {
                float.share_listener(listener.socket.get());
                let own = Signpost::new(Listen { address, boxes: vec![index], takes_others: false }, &config.boxes);
                floats.push((float, own.entrance.clone()));
                signposts.push(own);
            }
        }
        let entrance = signposts[0].entrance.clone();
        Ok(Door { listener, address, datagrams, entrance, floats, signposts, unannounced: Cell::new(0) })
    }

    pub(super) async fn admit(self, core: Core, seats: Arc<Seats>, cores: Arc<Cores>) {
        // The tasks that wait for a balancer's header hold this weakly, so that the listener goes with this one.
        let door = Rc::new(self);
        loop {
            let (socket, Some(peer)) = door.listener.accept().await else { continue };
            if !cores.config.proxy_from.iter().any(|balancers| balancers.contains(&peer.ip())) {
                door.seat(socket, peer, peer, &seats, &cores);
            } else if let Some(waiting) = seats.offer(&socket, peer, Some(peer.ip())) {
                let (door, seats, cores, here) = (Rc::downgrade(&door), seats.clone(), cores.clone(), core.clone());
                core.host().detach(async move {
                    let greeted = proxy::greet(&here, socket).await;
                    drop(waiting);
                    match (door.upgrade(), greeted) {
                        (Some(door), Ok((socket, client))) => {
                            door.seat(socket, peer, client.unwrap_or(peer), &seats, &cores)
                        }
                        (Some(door), Err(error)) if error.kind() == ErrorKind::InvalidData => door.complain_of(peer),
                        // A health check says nothing, and leaves.
                        _ => {}
                    }
                });
            }
        }
    }

    fn complain_of(&self, balancer: SocketAddr) {
        self.unannounced.update(|count| count + 1);
        if self.unannounced.get().is_power_of_two() {
            tracing::warn!("refused {balancer}: it is in --proxy-from, but sent no PROXY header. Make it send one");
        }
    }

    /// Sends the client to the core of the entrance's first box, from where it follows its calls.
    fn seat(&self, socket: socket2::Socket, peer: SocketAddr, address: SocketAddr, seats: &Arc<Seats>, cores: &Cores) {
        let party =
            Some(address.ip()).filter(|address| cores.config.boxes.open().any(|(_, slot)| slot.allow.knows(*address)));
        let Some(mut seat) = seats.offer(&socket, address, party) else { return };
        let mut entrance = &self.entrance;
        if !self.floats.is_empty()
            && let Some(local) = socket.local_addr().ok().and_then(|local| local.as_socket())
            && let local = SocketAddr::new(local.ip().to_canonical(), local.port())
            && let Some((float, own)) = self.floats.iter().find(|(float, _)| float.has(local.ip()))
        {
            seat._enrolment = party.map(|_| float.enrol(&socket, local, peer));
            entrance = own;
        }
        let caller = Caller { address, entrance: entrance.clone() };
        cores.send(cores.config.core_of(entrance.hall().boxes[0]), Request::Serve(Visitor { socket, caller, seat }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_party_takes_all_the_seats() {
        let seats = Arc::new(Seats { capacity: 1000, occupancy: Mutex::default() });
        let fill = |party| std::iter::from_fn(|| seats.take(party).ok()).collect::<Vec<_>>();
        let parties = [None, Some([10, 0, 0, 1].into()), Some([10, 0, 0, 2].into())].map(fill);
        assert_eq!(parties.each_ref().map(Vec::len), [STRANGERS_MAX, 500, 500 - STRANGERS_MAX]);
        drop(parties);
        assert_eq!((seats.taken(), seats.occupancy().by_party.len()), (0, 0));
    }
}
