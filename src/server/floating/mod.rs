//! `--floating-address`: addresses that are on whichever host is the box's primary. See `docs/addresses.md`.
//!
//! A client recovers fastest if it hears nothing until the new primary is ready, and is then reset at once. So:
//!
//! - A `guard` process has the addresses, until the end of the lease that the primary last told it of. It outlives a
//!   server that is killed and runs beside one that is frozen.
//! - The guard shares the listeners and the clients' connections. A dying server therefore closes and refuses nothing.
//! - The primary records those connections in the box (`tenure`), so that the next one can tickle them.
//!
//! The guard also finds out whether clients could reach this host (`neighbours`), and whether the address is somebody
//! else's (`rivals`).

mod connections;
pub mod guard;
mod holder;
mod neighbours;
mod orders;
mod rivals;
mod tenure;

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ipnet::IpNet;
use rustix::net::RecvFlags;
use socket2::{Domain, Socket, Type};

use super::Error;
use super::watch::{events, systemd};
use crate::io::Instant;
use crate::io::link::{self, LinkError};
use crate::io::uring::{Core, Mailbox, Watched};
use crate::replica;
use orders::{Connection, ORDER_BYTES_MAX, Order, Report, Setup};
pub(super) use tenure::Keeper;

/// A guard that takes no order for this long counts as gone.
const ORDER_TIME_MAX: Duration = Duration::from_secs(2);
const SILENCES_MAX: u32 = 8;

/// One box's floating addresses, and the way to their guard.
pub struct Float {
    pub(super) addresses: Vec<IpNet>,
    lease: Duration,
    guard: Mutex<Child>,
    orders: Socket,
    unanswered: AtomicBool,
    report: Mutex<Report>,
    roll: Mutex<Roll>,
    /// Rung when the roll changes.
    bell: Mailbox<()>,
}

/// The clients' connections to the addresses on this host.
#[derive(Default)]
struct Roll {
    open: BTreeMap<u64, Connection>,
    next_id: u64,
    /// The server is stopping. The connections that it closes from now on are still open to their clients.
    leaving: bool,
}

impl Float {
    /// Fails unless this host could take each address. A member of a group is of use without the interface, so it starts.
    pub(super) fn start(addresses: Vec<IpNet>, config: &replica::Config) -> Result<Arc<Float>, Error> {
        let (lease, is_group) = (config.lease, config.members.len() > 1 || config.policy.join);
        for &address in &addresses {
            match link::clear(address) {
                Err(LinkError::NoInterface) if is_group => {}
                outcome => outcome.map_err(|cause| Error::Floating { address, cause })?,
            }
        }
        let start = || {
            let (orders, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
            orders.set_write_timeout(Some(ORDER_TIME_MAX))?;
            let members = Vec::from_iter(config.members.iter().map(|member| member.address.ip()));
            let has_other_hosts = is_group && !members.iter().all(IpAddr::is_loopback);
            let setup =
                Setup { addresses: addresses.iter().map(IpNet::to_string).collect(), lease, has_other_hosts, members };
            let mut command = Command::new("/proc/self/exe");
            // In a group of its own, it is spared what a terminal sends to the server.
            command.arg0(guard::NAME).arg(serde_json::to_string(&setup)?).process_group(0);
            systemd::hide_from(&mut command).env("ECHO_LOG_LEVEL", events::log_level().to_string());
            let guard = command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).spawn()?.into();
            Ok(Arc::new(Float {
                addresses,
                lease,
                guard,
                orders,
                unanswered: false.into(),
                report: Mutex::default(),
                roll: Mutex::default(),
                bell: Mailbox::new(1)?,
            }))
        };
        start().map_err(|cause| Error::Resources("start the guard of a floating address", cause))
    }

    pub(super) fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.addr() == address)
    }

    /// An order that is lost could leave a connection open for ever, so a failure ends the guard, and with it the server.
    fn order(&self, order: &Order, descriptor: Option<BorrowedFd<'_>>) {
        if order.send(&self.orders, descriptor).is_err() {
            let _gone_already = self.orders.shutdown(Shutdown::Both);
        }
    }

    fn roll(&self) -> MutexGuard<'_, Roll> {
        self.roll.lock().expect("nothing panics under this lock")
    }

    fn report(&self) -> MutexGuard<'_, Report> {
        self.report.lock().expect("nothing panics under this lock")
    }

    pub(super) fn identify(&self, box_id: u64) {
        self.order(&Order::Identity(box_id), None);
    }

    /// `None` once the server is stopping.
    fn connections(&self) -> Option<BTreeSet<Connection>> {
        let roll = self.roll();
        (!roll.leaving).then(|| roll.open.values().copied().collect())
    }

    /// Keeps the port from refusing connections between the server's death and the address's removal.
    pub(super) fn share_listener(&self, listener: &Socket) {
        self.order(&Order::Listener, Some(listener.as_fd()));
    }

    /// The connection stays open until both it and what this returns have been dropped.
    pub(super) fn enrol(self: &Arc<Self>, socket: &Socket, local: SocketAddr, peer: SocketAddr) -> Enrolment {
        // A connection that was closed in order would linger for a minute. If its client came back from the same port,
        // and the address came back here meanwhile, that remnant would answer a tickle in place of the reset.
        let _dead_already = socket.set_linger(Some(Duration::ZERO));
        let mut roll = self.roll();
        let id = roll.next_id;
        roll.next_id += 1;
        let connection = Connection { local, peer };
        roll.open.insert(id, connection);
        drop(roll);
        self.order(&Order::Opened(id, connection), Some(socket.as_fd()));
        let _rung_already = self.bell.send(());
        Enrolment { float: self.clone(), id }
    }

    /// Gives up the addresses for good. It comes before the server closes its connections.
    pub(super) fn leave(&self) {
        self.roll().leaving = true;
        self.order(&Order::Leave, None);
    }

    /// The guard answers this.
    fn hold(&self, until: Instant) {
        self.unanswered.store(true, Ordering::Relaxed);
        self.order(&Order::Hold(until), None);
    }

    /// Resolves if the guard goes or falls silent, once the addresses have been given up in its stead.
    pub(super) async fn unguarded(&self, core: &Core) -> Error {
        let (host, orders, mut silences) = (core.host(), Watched::for_reading(core, self.orders.as_fd()), 0);
        let mut bytes = vec![0; ORDER_BYTES_MAX];
        let mut read = |orders: &BorrowedFd<'_>| -> io::Result<Report> {
            let (length, _) = rustix::net::recv(orders, &mut bytes[..], RecvFlags::DONTWAIT)?;
            Ok(serde_json::from_slice(&bytes[..length])?)
        };
        // Counted in parts, so that a pause of this process is not held against the guard.
        while silences < SILENCES_MAX {
            let was_asked = self.unanswered.load(Ordering::Relaxed);
            let answer = poll_fn(|context| orders.poll_read_with(context, &mut read));
            match host.timeout(ORDER_TIME_MAX / SILENCES_MAX, answer).await {
                None => silences += u32::from(was_asked),
                Some(Ok(report)) => {
                    (silences, *self.report()) = (0, report);
                    self.unanswered.store(false, Ordering::Relaxed);
                }
                Some(Err(_)) => break,
            }
        }
        let _dead_already = self.guard.lock().expect("nothing panics under this lock").kill();
        for &address in &self.addresses {
            // If this fails, the address's lifetime ends it.
            let _ = link::clear(address);
        }
        Error::Unguarded(self.addresses[0])
    }
}

pub(super) struct Enrolment {
    float: Arc<Float>,
    id: u64,
}

impl Drop for Enrolment {
    fn drop(&mut self) {
        self.float.roll().open.remove(&self.id);
        self.float.order(&Order::Closed(self.id), None);
        let _rung_already = self.float.bell.send(());
    }
}
