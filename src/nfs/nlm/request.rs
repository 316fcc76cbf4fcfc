//! Decoding a call, finding its box, and the shape of its reply.

use std::net::SocketAddr;

use bytes::Bytes;

use super::messages::*;
use super::{PROGRAM, STATUS_PROGRAM, STATUS_VERSION, VERSION};
use crate::nfs::{Front, Handle, Route};
use crate::rpc::xdr::{Decoder, Xdr};
use crate::rpc::{self, CallHeader, Procedure, Rejection};

/// A monitor's state is odd while its host is up. Echo's never changes, since it never forgets a lock.
const OWN_STATE: u32 = 1;

#[derive(Clone, Debug)]
pub(super) enum Request {
    Test(Test),
    Lock(Lock),
    Cancel(Cancel),
    Unlock(Unlock),
    Share(Share),
    Unshare(Share),
    FreeAll(FreeAll),
    Notify(Notify),
    /// `GRANTED_RES`.
    Taken(Answer),
    /// Needs no box. These are its results.
    Trivial(Vec<u8>),
}

/// Whether the call's results go back in a call of their own.
pub(super) fn is_message(header: &CallHeader) -> bool {
    header.program == PROGRAM
        && (Test::NUMBER..=Unlock::NUMBER).contains(&header.procedure.wrapping_sub(MESSAGE_OFFSET))
}

impl Request {
    pub fn decode(header: &CallHeader, mut input: Decoder<'_>) -> Result<Request, Rejection> {
        let version = if header.program == PROGRAM { VERSION } else { STATUS_VERSION };
        if header.version != version {
            return Err(Rejection::ProgramMismatch { low: version, high: version });
        }
        let procedure = header.procedure - if is_message(header) { MESSAGE_OFFSET } else { 0 };
        let request = match (header.program, procedure) {
            (PROGRAM, Test::NUMBER) => Request::Test(input.get()?),
            (PROGRAM, Lock::NUMBER) => Request::Lock(input.get()?),
            (PROGRAM, Cancel::NUMBER) => Request::Cancel(input.get()?),
            (PROGRAM, Unlock::NUMBER) => Request::Unlock(input.get()?),
            (PROGRAM, Share::NUMBER) => Request::Share(input.get()?),
            (PROGRAM, Unshare::NUMBER) => Request::Unshare(input.get()?),
            (PROGRAM, UnmonitoredLock::NUMBER) => Request::Lock(Lock { block: false, state: 0, ..input.get()? }),
            (PROGRAM, FreeAll::NUMBER) => Request::FreeAll(input.get()?),
            (PROGRAM, GrantedResult::NUMBER) => Request::Taken(input.get()?),
            // NULL, and what only a client should be sent: Echo waits for no lock.
            (PROGRAM, 0 | 10..GrantedResult::NUMBER) | (STATUS_PROGRAM, 0) => Request::Trivial(Vec::new()),
            (STATUS_PROGRAM, Notify::NUMBER) => Request::Notify(input.get()?),
            // STAT succeeds. MON does not: it is for programs on the monitor's own host.
            (STATUS_PROGRAM, 1 | 2) => {
                Request::Trivial(MonitorAnswer { failed: procedure == 2, state: OWN_STATE }.to_xdr())
            }
            (STATUS_PROGRAM, 3 | 4) => Request::Trivial(OWN_STATE.to_xdr()),
            _ => return Err(Rejection::ProcedureUnavailable),
        };
        let owner = request.subject().map(|subject| [subject.caller_name, subject.owner]);
        if owner.into_iter().flatten().chain(request.cookie()).any(|object| object.len() > OBJECT_BYTES_MAX) {
            return Err(Rejection::GarbageArguments);
        }
        Ok(request)
    }

    fn cookie(&self) -> Option<&Bytes> {
        match self {
            Request::Test(Test { cookie, .. })
            | Request::Lock(Lock { cookie, .. })
            | Request::Cancel(Cancel { cookie, .. })
            | Request::Unlock(Unlock { cookie, .. })
            | Request::Share(Share { cookie, .. })
            | Request::Unshare(Share { cookie, .. }) => Some(cookie),
            _ => None,
        }
    }

    pub fn subject(&self) -> Option<Subject<'_>> {
        match self {
            Request::Test(Test { region, .. })
            | Request::Lock(Lock { region, .. })
            | Request::Cancel(Cancel { region, .. })
            | Request::Unlock(Unlock { region, .. }) => {
                let Region { caller_name, file, owner, process, .. } = region;
                Some(Subject { caller_name, file, owner, process: *process })
            }
            Request::Share(share) | Request::Unshare(share) => {
                let Reservation { caller_name, file, owner, .. } = &share.reservation;
                Some(Subject { caller_name, file, owner, process: 0 })
            }
            _ => None,
        }
    }

    /// Only a test that is denied has a holder.
    pub fn results(&self, status: Status, holder: Option<Holder>) -> Vec<u8> {
        match (self, self.cookie().cloned()) {
            (Request::Trivial(results), _) => results.clone(),
            (_, None) => Vec::new(),
            (Request::Test(_), Some(cookie)) => TestAnswer { cookie, status, holder }.to_xdr(),
            (Request::Share(_) | Request::Unshare(_), Some(cookie)) => {
                ShareAnswer { cookie, status, sequence: 0 }.to_xdr()
            }
            (_, Some(cookie)) => Answer { cookie, status }.to_xdr(),
        }
    }
}

/// Who calls, about which file.
pub(super) struct Subject<'a> {
    pub caller_name: &'a Bytes,
    pub file: &'a Handle,
    pub owner: &'a Bytes,
    pub process: u32,
}

/// The reply to the call itself, which for a message is empty.
pub(super) fn reply(header: &CallHeader, results: &[u8]) -> Vec<u8> {
    [&rpc::reply_header(header.xid)[..], if is_message(header) { &[] } else { results }].concat()
}

/// The cookie of a `GRANTED` call. It starts with the box, since `GRANTED_RES` carries nothing else.
pub(super) fn grant_cookie(box_id: u64, token: u64) -> Bytes {
    [box_id, token].map(u64::to_be_bytes).concat().into()
}

pub(in crate::nfs) fn route(
    front: &Front,
    caller: SocketAddr,
    header: &CallHeader,
    arguments: Decoder<'_>,
) -> Result<Route, Rejection> {
    let request = Request::decode(header, arguments)?;
    if header.procedure != 0 && !front.admits(caller, header) {
        return Err(Rejection::TOO_WEAK);
    }
    let box_id = match &request {
        Request::FreeAll(_) | Request::Notify(_) => return Ok(Route::ToEveryBox),
        Request::Taken(answer) => answer.cookie.first_chunk().copied().map(u64::from_be_bytes),
        _ => request.subject().and_then(|subject| subject.file.target()).map(|target| target.box_id),
    };
    Ok(match box_id {
        Some(id) => Route::ToBox(id),
        // Only a box can call the client back, if only to say that the handle is stale.
        None if is_message(header) => Route::ToBoxNamed(0),
        None => reply(header, &request.results(Status::Stale, None)).into(),
    })
}

/// The reply to a call for a box that is not there (`stale`), or has failed. `None` for other programs' calls.
pub(in crate::nfs) fn refusal(header: &CallHeader, arguments: Decoder<'_>, stale: bool) -> Option<Vec<u8>> {
    [PROGRAM, STATUS_PROGRAM].contains(&header.program).then(|| match Request::decode(header, arguments) {
        Ok(request) => reply(header, &request.results(if stale { Status::Stale } else { Status::Failed }, None)),
        Err(rejection) => rejection.to_reply(header.xid),
    })
}
