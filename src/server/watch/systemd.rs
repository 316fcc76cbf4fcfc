//! Readiness, status and the watchdog, for a service manager that has set `NOTIFY_SOCKET`. See sd_notify(3).

use std::cell::{Cell, RefCell};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;
use std::rc::Rc;

use sd_notify::NotifyState;

use super::{Sight, State};
use crate::server::status::Monitor;
use crate::server::worker::Request;

const SOCKET_VARIABLE: &str = "NOTIFY_SOCKET";
const PINGS_PER_TIMEOUT: u32 = 4;
/// systemd ignores a message of more than 4 KiB.
const STATUS_BYTES_MAX: usize = 1024;

/// Every child of the server goes through this, so that none can speak for it.
pub fn hide_from(child: &mut Command) -> &mut Command {
    child.env_remove(SOCKET_VARIABLE).env_remove("WATCHDOG_USEC").env_remove("WATCHDOG_PID")
}

pub struct Systemd {
    socket: Option<OsString>,
    /// Not yet delivered.
    owes_ready: Cell<bool>,
    shown: RefCell<String>,
    has_complained: Cell<bool>,
}

impl Systemd {
    pub(super) fn from_environment() -> Systemd {
        let socket = std::env::var_os(SOCKET_VARIABLE).filter(|socket| !socket.is_empty());
        Systemd { socket, owes_ready: false.into(), shown: RefCell::default(), has_complained: false.into() }
    }

    pub fn starting(&self) {
        self.tell(&[NotifyState::Status("opening the boxes")]);
    }

    /// Does not wait for the group, whose other members may be started only after this one has.
    pub fn ready(&self) {
        self.owes_ready.set(!self.tell(&[NotifyState::Ready]));
    }

    pub fn stopping(&self) {
        self.tell(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
    }

    /// Sets the line that `systemctl status` shows, with the boxes in trouble first.
    pub(super) fn show(&self, sights: &[Sight]) {
        if self.socket.is_none() {
            return;
        }
        if self.owes_ready.get() {
            self.ready();
        }
        let mut sights: Vec<&Sight> = sights.iter().collect();
        sights.sort_by_key(|sight| sight.state == State::Healthy);
        let mut line = sights.into_iter().map(Sight::describe).collect::<Vec<_>>().join("; ").replace('\n', " ");
        line.truncate(line.floor_char_boundary(STATUS_BYTES_MAX));
        if line != *self.shown.borrow() && self.tell(&[NotifyState::Status(&line)]) {
            self.shown.replace(line);
        }
    }

    /// Returns false if it should be said again.
    fn tell(&self, states: &[NotifyState]) -> bool {
        let Some(socket) = &self.socket else { return true };
        let Err(error) = send(socket, states) else { return true };
        if !self.has_complained.replace(true) {
            tracing::warn!(
                "cannot notify the service manager at {}: {error}. Check {SOCKET_VARIABLE}",
                socket.display()
            );
        }
        false
    }
}

/// `sd_notify::notify` would block this thread while the manager is busy, and knows no abstract addresses.
fn send(socket: &OsStr, states: &[NotifyState]) -> io::Result<()> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    let message: String = states.iter().map(|state| format!("{state}\n")).collect();
    let sender = UnixDatagram::unbound()?;
    sender.set_nonblocking(true)?;
    sender.send_to_addr(message.as_bytes(), &address).map(drop)
}

/// Each ping waits for every core. A box without a primary is no reason to hold one back: a restart would not help.
pub async fn feed_watchdog(monitor: Rc<Monitor>) {
    let Monitor { host, cores, promises, watch, .. } = &*monitor;
    let Some(timeout) = sd_notify::watchdog_enabled().filter(|timeout| !timeout.is_zero()) else { return };
    loop {
        let mut all_answer = true;
        for core in 0..cores.config.cores {
            all_answer &= cores.ask(promises, core, Request::Ping).await.is_some();
        }
        if all_answer {
            watch.systemd.tell(&[NotifyState::Watchdog]);
        }
        host.sleep(timeout / PINGS_PER_TIMEOUT).await;
    }
}
