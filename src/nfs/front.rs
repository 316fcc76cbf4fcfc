//! The front door: what any member can decide about a call, on any core, without looking into a box.
//!
//! A caller that `--allow` does not admit gets no further than this, and learns nothing about boxes or ports.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use xxhash_rust::xxh3::Xxh3;

use super::allow::Denial;
use super::mount::{self, Exported, Mnt};
use super::programs::{self, MOUNT_VERSION_OLDEST, PROGRAMS};
use super::throttle::Throttle;
use super::v3::{self, Status};
use super::{Allow, Handle, v4};
use crate::io::Payload;
use crate::rpc::portmap::{self, Portmapper};
use crate::rpc::xdr::{Decoder, List};
use crate::rpc::{self, BadCall, CallHeader, Procedure, Rejection};

#[derive(Debug)]
pub enum Route {
    /// Send this, after a record mark.
    Reply(Payload),
    /// Run the call in the box with this id. If there is none, send [`no_such_box`].
    ToBox(u64),
    /// Run the call in the box whose name has this index.
    ToBoxNamed(usize),
    /// Run the call in each box in turn, and send the last reply.
    ToEveryBox,
    /// The record is not a call.
    Close,
}

impl From<Vec<u8>> for Route {
    fn from(reply: Vec<u8>) -> Route {
        Route::Reply(reply.into())
    }
}

#[derive(Debug)]
pub struct Front {
    /// Each box's name and rules. A caller gets as far as the most lenient lets it, and the box checks again.
    exports: Vec<(String, Allow)>,
    port: u16,
    refusals: Throttle,
}

impl Front {
    /// `port` is where the portmapper sends clients.
    pub fn new(box_names: Vec<String>, allow: Allow, port: u16) -> Front {
        Front::with_exports(box_names.into_iter().map(|name| (name, allow.clone())).collect(), port)
    }

    pub fn with_exports(exports: Vec<(String, Allow)>, port: u16) -> Front {
        Front { exports, port, refusals: Throttle::default() }
    }

    pub fn box_names(&self) -> impl Iterator<Item = &str> {
        self.exports.iter().map(|(name, _)| &**name)
    }

    /// Whether any rule of `--allow` covers the address.
    pub fn knows(&self, address: IpAddr) -> bool {
        self.exports.iter().any(|(_, allow)| allow.knows(address))
    }

    /// Whether the caller's COMPOUNDs must be [`v4::made_read_only`] on their way to the box.
    pub fn is_read_only(&self, caller: SocketAddr) -> bool {
        !self
            .exports
            .first()
            .is_some_and(|(_, allow)| allow.grant(caller, &rpc::Auth::None).is_ok_and(|grant| grant.writable))
    }

    /// Decides on a record that came to the NFS port.
    pub fn route(&self, caller: SocketAddr, record: &Bytes) -> Route {
        let route = answer(record, |header, arguments| match header.program {
            v3::PROGRAM => self.route_nfs(caller, header, arguments),
            mount::PROGRAM => self.route_mount(caller, header, arguments),
            _ => self.route_other(caller, header, arguments),
        });
        route.unwrap_or(Route::Close)
    }

    /// Answers a record or a datagram that came to the portmapper's port on the address `local`, which may be the
    /// unspecified one. `None` means that it is not a call. A stranger's reply is never longer than its call.
    pub fn portmap(&self, caller: SocketAddr, local: IpAddr, message: &Bytes) -> Option<Vec<u8>> {
        answer(message, |header, arguments| match header.program {
            portmap::PROGRAM if self.knows(caller.ip()) => {
                Portmapper { programs: &PROGRAMS, address: SocketAddr::new(local, self.port) }.answer(header, arguments)
            }
            portmap::PROGRAM => Err(Rejection::TOO_WEAK),
            _ => Err(Rejection::ProgramUnavailable),
        })
    }

    fn route_nfs(&self, caller: SocketAddr, header: &CallHeader, mut arguments: Decoder) -> Result<Route, Rejection> {
        match (header.version, header.procedure) {
            (v3::VERSION, v3::Null::NUMBER) => Ok(rpc::reply(header.xid, &()).into()),
            (v3::VERSION, ..=v3::Commit::NUMBER) if !self.admits(caller, header) => {
                Ok(Route::Reply(failure(header, Status::Access)))
            }
            (v3::VERSION, procedure) if v3::is_change(procedure) && !self.may_change(caller, header) => {
                Ok(Route::Reply(failure(header, Status::RoFs)))
            }
            // The arguments of every procedure start with a handle.
            (v3::VERSION, ..=v3::Commit::NUMBER) => Ok(match arguments.get::<Handle>()?.target() {
                Some(target) => Route::ToBox(target.box_id),
                None => Route::Reply(failure(header, Status::BadHandle)),
            }),
            (v3::VERSION, _) => Err(Rejection::ProcedureUnavailable),
            (v4::VERSION, v3::Null::NUMBER) => Ok(rpc::reply(header.xid, &()).into()),
            (v4::VERSION, v4::COMPOUND) if !self.admits(caller, header) => Err(Rejection::TOO_WEAK),
            // A session and the changes in it commit together, so it cannot span boxes.
            (v4::VERSION, v4::COMPOUND) => Ok(Route::ToBoxNamed(0)),
            (v4::VERSION, _) => Err(Rejection::ProcedureUnavailable),
            _ => Err(Rejection::ProgramMismatch { low: v3::VERSION, high: v4::VERSION }),
        }
    }

    fn route_mount(&self, caller: SocketAddr, header: &CallHeader, mut arguments: Decoder) -> Result<Route, Rejection> {
        if !(MOUNT_VERSION_OLDEST..=mount::VERSION).contains(&header.version) {
            return Err(Rejection::ProgramMismatch { low: MOUNT_VERSION_OLDEST, high: mount::VERSION });
        }
        Ok(match header.procedure {
            // No list of mounts is kept: nothing could keep it true.
            mount::Null::NUMBER | mount::Umnt::NUMBER | mount::UmntAll::NUMBER => rpc::reply(header.xid, &()).into(),
            mount::Dump::NUMBER => rpc::reply(header.xid, &List::<mount::Mount>(Vec::new())).into(),
            mount::Export::NUMBER => rpc::reply(header.xid, &self.exports(caller.ip())).into(),
            Mnt::NUMBER if header.version != mount::VERSION => {
                return Err(Rejection::ProgramMismatch { low: mount::VERSION, high: mount::VERSION });
            }
            Mnt::NUMBER if !self.admits(caller, header) => Route::Reply(failure(header, Status::Access)),
            Mnt::NUMBER => match self.box_named_by(&arguments.get()?) {
                Ok(index) => Route::ToBoxNamed(index),
                Err(status) => Route::Reply(failure(header, status)),
            },
            _ => return Err(Rejection::ProcedureUnavailable),
        })
    }

    pub(super) fn admits(&self, caller: SocketAddr, header: &CallHeader) -> bool {
        let mut denial = Denial::Stranger;
        if self.exports.iter().any(|(_, allow)| allow.grant(caller, &header.auth).map_err(|why| denial = why).is_ok()) {
            return true;
        }
        if let Some(refusals) = self.refusals.admit() {
            tracing::warn!(refusals, "refused {caller}: {denial}");
        }
        false
    }

    fn may_change(&self, caller: SocketAddr, header: &CallHeader) -> bool {
        self.exports.iter().any(|(_, allow)| allow.grant(caller, &header.auth).is_ok_and(|grant| grant.writable))
    }

    fn box_named_by(&self, call: &Mnt) -> Result<usize, Status> {
        if call.path.len() > mount::PATH_BYTES_MAX {
            return Err(Status::NameTooLong);
        }
        let wanted = call.components().next();
        self.box_names().position(|name| Some(name.as_bytes()) == wanted).ok_or(Status::NoEnt)
    }

    fn exports(&self, caller: IpAddr) -> List<Exported> {
        let exported = |(name, allow): &(String, Allow)| Exported {
            path: format!("/{name}").into(),
            clients: allow.rules().iter().map(|rule| rule.clients().into()).collect(),
        };
        self.exports.iter().filter(|(_, allow)| allow.knows(caller)).map(exported).collect()
    }
}

/// The reply to a call that was routed to a box that this server does not have: its handle is stale.
pub fn no_such_box(record: &Bytes) -> Payload {
    refusal(record, Status::Stale)
}

/// The reply to a call for a box whose only copy has failed.
pub fn failed_box(record: &Bytes) -> Payload {
    refusal(record, Status::Io)
}

/// The reply to a call that must not be run.
pub fn server_fault(record: &Bytes) -> Payload {
    refusal(record, Status::ServerFault)
}

/// Equal for calls that ask the same of one box, whoever sends them and however often. `None` if it is not a call.
pub fn digest_of_call(box_name: &str, record: &Bytes) -> Option<u64> {
    let (header, arguments) = CallHeader::decode(record).ok()?;
    let asked = if v4::is_compound(record) { v4::without_slot(arguments) } else { arguments.rest() };
    let procedure = [header.program, header.version, header.procedure].map(u32::to_be_bytes);
    let mut digest = Xxh3::new();
    [box_name.as_bytes(), procedure.as_flattened(), asked].into_iter().for_each(|part| digest.update(part));
    Some(digest.digest())
}

fn refusal(record: &Bytes, status: Status) -> Payload {
    let refuse = |header: &CallHeader, arguments: Decoder| {
        Ok(match programs::refusal(header, arguments.clone(), status == Status::Stale) {
            Some(reply) => reply.into(),
            None if v4::is_compound(record) => v4::failure(header, arguments, v4::Status::ServerFault).into(),
            None => failure(header, status),
        })
    };
    answer(record, refuse).unwrap_or_default()
}

/// Decodes the header for `run`, and turns a rejection by either into its reply. `None` if `record` is not a call.
fn answer<T: From<Vec<u8>>>(
    record: &Bytes,
    run: impl FnOnce(&CallHeader, Decoder) -> Result<T, Rejection>,
) -> Option<T> {
    let (xid, result) = match CallHeader::decode(record) {
        Ok((header, arguments)) => (header.xid, run(&header, arguments)),
        Err(BadCall::Rejected { xid, rejection }) => (xid, Err(rejection)),
        Err(BadCall::NotACall) => return None,
    };
    Some(result.unwrap_or_else(|rejection| rejection.to_reply(xid).into()))
}

fn failure(header: &CallHeader, status: Status) -> Payload {
    v3::failure(header, status, [None; 2]).into()
}
