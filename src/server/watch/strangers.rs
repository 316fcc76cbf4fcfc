//! Looking for a server that answers clients in the place of a member that has gone.
//!
//! A member that restarts alone on a blank disk has no means to know that it was in a group, and serves an empty box under
//! the same name. It gives itself away by calling the group's handles stale. A member that is only cut off holds the call.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use crate::fs;
use crate::io::Instant;
use crate::nfs::Target;
use crate::nfs::client::{Auth, Client, GetAttr, Handle, Status as NfsStatus};
use crate::replica::{MemberStatus, Status};
use crate::server::aside;
use crate::server::status::Monitor;

const INTERVAL: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(1);
const REPLY_MAX: u32 = 1024;

#[derive(Default)]
pub(super) struct Lookout {
    due: Instant,
    is_looking: bool,
    /// Whose place each has taken, and where.
    found: Vec<(String, SocketAddr)>,
}

impl Lookout {
    pub(super) fn problems(&self, status: &Status) -> Vec<String> {
        let is_away = |name: &str| status.members.iter().any(|member| member.name == name && !member.reachable);
        let problem = |(name, address): &(String, SocketAddr)| {
            format!(
                "a server that lacks this box answers at {address}, in the place of {name}, and clients that mount there \
                 write to another. Stop it, save what they wrote, and start {name} with --join and an empty --data"
            )
        };
        self.found.iter().filter(|(name, _)| is_away(name)).map(problem).collect()
    }
}

/// Where it said that it serves, or else on its host at `port`, as this member does on its own.
fn place_of(member: &MemberStatus, own: Option<SocketAddr>, port: Option<u16>) -> Option<SocketAddr> {
    let host = member.address.filter(|address| !address.ip().is_unspecified())?.ip();
    let is_here = own.is_some_and(|own| own.ip() == host) || host.is_loopback();
    match member.listen.iter().find(|address| is_here || !address.ip().is_loopback()) {
        Some(address) if address.ip().is_unspecified() => Some(SocketAddr::new(host, address.port())),
        Some(address) => Some(*address),
        None => port.filter(|_| !is_here && member.listen.is_empty()).map(|port| SocketAddr::new(host, port)),
    }
}

pub(super) fn look_if_due(monitor: &Monitor, index: usize, status: &Status, shared: &Rc<RefCell<Lookout>>) {
    let (mut lookout, host) = (shared.borrow_mut(), monitor.host.clone());
    let Some(box_id) = monitor.cores.box_id(index).filter(|_| !lookout.is_looking && host.now() >= lookout.due) else {
        return;
    };
    let (own, port) = (monitor.cores.port_address(), monitor.listen.first().map(SocketAddr::port));
    let away = status.members.iter().filter(|member| !member.reachable);
    let mut places =
        Vec::from_iter(away.filter_map(|member| Some((member.name.clone(), place_of(member, own, port)?))));
    if places.is_empty() {
        return lookout.found.clear();
    }
    lookout.is_looking = true;
    let shared = shared.clone();
    monitor.host.detach(async move {
        let look = move || {
            places.retain(|(_, address)| lacks_box(*address, box_id).unwrap_or(false));
            places
        };
        let found = aside::run(&host, look).await.unwrap_or_default();
        shared.replace(Lookout { due: host.now() + INTERVAL, is_looking: false, found });
    });
}

fn lacks_box(address: SocketAddr, box_id: u64) -> io::Result<bool> {
    let file = Handle::from(Target { box_id, file: fs::FileId::ROOT });
    let call = Client::new(Auth::None, 1).call(&GetAttr { file });
    let mut stream = TcpStream::connect_timeout(&address, PATIENCE)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(&call.framed())?;
    let mut mark = [0; 4];
    stream.read_exact(&mut mark)?;
    let mut record = vec![0; (u32::from_be_bytes(mark) & (u32::MAX >> 1)).min(REPLY_MAX) as usize];
    stream.read_exact(&mut record)?;
    Ok(matches!(call.reply(&record.into()), Ok(Err(failed)) if failed.status == NfsStatus::Stale))
}
