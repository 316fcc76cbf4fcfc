//! Running a COMPOUND's operations in one transaction.
//!
//! An operation that fails may have made half a change, and a transaction can only be undone whole. So it is undone,
//! and the COMPOUND runs again up to that operation, which is then given its failure without running.

use super::Holder;
use super::compound::{Unrunnable, encode_failure};
use super::scope::{Effect, Fault, Output, Scope, patch, require};
use super::sequence::{CACHED_BYTES_MAX, Earlier};
use super::serve::{Admitted, Attempt};
use super::wire::*;
use crate::disk::{Abort, TRANSACTION_PAGES_MAX, Txn};
use crate::fs::{self, Credentials, FileId};
use crate::nfs::reply_cache;
use crate::rpc;
use crate::rpc::xdr::Xdr;

/// Room for most replies without file data.
const REPLY_CAPACITY: usize = 512;

/// How one transaction on behalf of a COMPOUND ended.
pub(super) enum Step {
    Answered(Answer),
    /// The box is readier than it was: run the call again, with this much of a long operation done.
    Again {
        bytes_done: u64,
    },
    /// Nothing has changed. Run the call again when a delegation or a silent client has gone.
    Delegated,
}

pub(super) struct Answer {
    pub reply: Output,
    pub effects: Vec<Effect>,
    pub trouble: Option<Trouble>,
}

/// Why an operation got an I/O error.
#[derive(Clone, Copy)]
pub(super) struct Trouble {
    pub operation: &'static str,
    pub file: Option<FileId>,
    pub error: fs::Error,
}

/// The operation at which a COMPOUND fails.
#[derive(Clone, Copy)]
struct Cut {
    index: usize,
    status: Status,
    lacks_space: bool,
    trouble: Option<Trouble>,
}

/// How one pass over the operations ended.
enum Pass {
    Done(Step),
    Undo(Cut),
    /// What is in its way may be a delegation that it has itself granted, and that nobody could return.
    UndoGrants,
}

pub(super) fn step(txn: &mut Txn<'_>, attempt: &Attempt<'_>) -> Result<Step, fs::Error> {
    let again = Step::Again { bytes_done: attempt.bytes_done };
    let was_empty = txn.is_empty();
    fs::format(txn)?;
    if was_empty {
        return Ok(again);
    }
    let (call, mut cut, mut may_delegate) = (attempt.call, None, true);
    loop {
        if call.demand.is_change {
            txn.begin_change()?;
            if !reply_cache::yield_room(txn, attempt.server.now(attempt.host))? {
                return Ok(again);
            }
        }
        let user = &call.grant.user;
        let scope = Scope {
            txn,
            server: attempt.server,
            live: attempt.live,
            call,
            caller: Credentials { uid: user.uid, gid: user.gid, groups: &user.groups },
            seat: None,
            current: None,
            saved: None,
            out: Output::new(rpc::reply_header_in(Vec::with_capacity(REPLY_CAPACITY), call.header.xid)),
            effects: Vec::new(),
            may_delegate,
            granted: Vec::new(),
            is_last: false,
            bytes_done: attempt.bytes_done,
        };
        let failed = match scope.pass(cut, attempt.may_wait)? {
            Pass::Done(step) => return Ok(step),
            Pass::Undo(failed) => cut.insert(failed),
            Pass::UndoGrants => {
                txn.rollback();
                may_delegate = false;
                continue;
            }
        };
        txn.rollback();
        // Whoever has just removed a file to make room should find that room.
        if failed.status == Status::NoSpc && fs::has_orphans(txn)? {
            return fs::reap(txn).map(|_| again);
        }
        if failed.lacks_space && attempt.live.contest_space() == Holder::Leaves {
            if attempt.may_wait {
                return Ok(Step::Delegated);
            }
            failed.status = Status::Delay;
        }
    }
}

/// Where the words of a reply are that are known only at its end.
struct Places {
    status: usize,
    count: usize,
    /// Just after the first result.
    second: usize,
}

impl Scope<'_, '_> {
    fn pass(mut self, cut: Option<Cut>, may_wait: bool) -> Result<Pass, fs::Error> {
        let call = self.call;
        let status = self.out.bytes.len();
        OK.encode(&mut self.out.bytes);
        call.tag.encode(&mut self.out.bytes);
        let mut places = Places { status, count: self.out.bytes.len(), second: 0 };
        0u32.encode(&mut self.out.bytes);

        let mut has_changed = false;
        for (index, operation) in call.operations.iter().enumerate() {
            let number = operation.as_ref().map_or_else(|bad| bad.number, Op::number);
            let is_change = operation.as_ref().is_ok_and(|operation| operation.reach() != Reach::Nothing);
            number.encode(&mut self.out.bytes);
            patch(&mut self.out.bytes, places.count, index as u32 + 1);
            let (start, cut) = (self.out.bytes.len(), cut.filter(|cut| cut.index == index));
            let outcome = match (cut, operation) {
                (Some(Cut { status, .. }), _) | (_, &Err(Unrunnable { status, .. })) => Err(status.into()),
                (None, Ok(operation)) => self.run_within_limits(index, operation, has_changed),
            };
            if outcome.is_err() {
                self.granted.iter().for_each(|delegation| self.live.cancel_recall(*delegation));
            }
            let mut failed =
                Cut { index, status: Status::Io, lacks_space: false, trouble: cut.and_then(|cut| cut.trouble) };
            match &outcome {
                Ok(()) if index == 0 && self.seat.as_ref().is_some_and(|seat| seat.earlier.is_some()) => {
                    return Ok(self.replay(&places));
                }
                Ok(()) => {
                    places.second = if index == 0 { self.out.bytes.len() } else { places.second };
                    has_changed |= is_change;
                    continue;
                }
                Err(Fault::Status(status)) => failed.status = *status,
                Err(Fault::Full) => (failed.status, failed.lacks_space) = (Status::NoSpc, true),
                Err(Fault::Denied(_)) => failed.status = Status::Denied,
                Err(Fault::Trouble(error)) if index == 0 || *error == fs::Error::Abort(Abort::Retry) => {
                    return Err(*error);
                }
                Err(Fault::Trouble(error)) => {
                    let operation = operation.as_ref().map_or("", Op::name);
                    failed.trouble = Some(Trouble { operation, file: self.file().ok(), error: *error });
                }
                Err(Fault::Delegated) if !self.granted.is_empty() => return Ok(Pass::UndoGrants),
                Err(Fault::Delegated) if may_wait => {
                    self.txn.rollback();
                    return Ok(Pass::Done(Step::Delegated));
                }
                Err(Fault::Delegated) => failed.status = Status::Delay,
                // Committing the earlier changes without the reply would let them happen twice.
                Err(Fault::Unfinished(_)) if has_changed => failed.status = Status::TooManyOps,
                Err(Fault::Unfinished(bytes_done)) => {
                    self.server.note_orphans(self.txn)?;
                    return Ok(Pass::Done(Step::Again { bytes_done: *bytes_done }));
                }
            }
            self.out.truncate(start);
            encode_failure(number, failed.status, &mut self.out.bytes);
            patch(&mut self.out.bytes, places.status, failed.status.into());
            if let Err(Fault::Denied(denied)) = outcome {
                denied.encode(&mut self.out.bytes);
            } else if is_change && cut.is_none() {
                return Ok(Pass::Undo(failed));
            }
            return self.finish(&places, Some(failed));
        }
        self.finish(&places, None)
    }

    fn run_within_limits(&mut self, index: usize, operation: &Op, has_changed: bool) -> Result<(), Fault> {
        let call = self.call;
        self.is_last = index + 1 == call.count as usize;
        match (index, operation) {
            (0, Op::Sequence(_)) => {}
            (_, Op::Sequence(_)) => return Err(Status::SequencePos.into()),
            (_, Op::BindConnToSession(_))
            | (0, Op::ExchangeId(_) | Op::CreateSession(_) | Op::DestroySession(_) | Op::DestroyClientId(_)) => {
                require(call.count == 1, Status::NotOnlyOp)?;
            }
            (0, _) => return Err(Status::OpNotInSession.into()),
            _ => require(call.grant.writable || operation.reach() != Reach::Files, Status::RoFs)?,
        }
        // Each builds a mebibyte of pages, and the call was priced for one.
        let is_bulky = |operation: &Op| matches!(operation, Op::Allocate(_) | Op::CopyRange(_));
        require(!is_bulky(operation) || !call.operations[..index].iter().flatten().any(is_bulky), Status::TooManyOps)?;
        OK.encode(&mut self.out.bytes);
        self.run(operation)?;
        require(!has_changed || self.txn.changed_pages() <= TRANSACTION_PAGES_MAX, Status::TooManyOps)?;
        let Some(seat) = &self.seat else { return Ok(()) };
        let length = self.out.len() + self.margin();
        require(length <= seat.session.response_max.get() as usize, Status::RepTooBig)?;
        let must_keep = seat.call.cache_this && call.demand.is_change;
        Ok(require(!must_keep || length <= seat.session.cached_max.get() as usize, Status::RepTooBigToCache)?)
    }

    fn run(&mut self, operation: &Op) -> Result<(), Fault> {
        macro_rules! dispatch {
            ($($name:ident)*) => {
                match operation { $(Op::$name(arguments) => arguments.run(self)?.encode(&mut self.out.bytes)),* }
            };
        }
        dispatch! {
            Sequence ExchangeId CreateSession BindConnToSession BackChannelCtl DestroySession DestroyClientId
            ReclaimComplete SetSsv
            PutFh PutRootFh PutPubFh GetFh SaveFh RestoreFh Lookup LookupParent SecInfo SecInfoNoName
            Access GetAttr SetAttr Verify NVerify
            Create Link Remove Rename ReadLink ReadDir
            Read Write Commit Seek Allocate Deallocate CopyRange
            Open OpenDowngrade Close DelegReturn FreeStateId TestStateId Lock LockTest Unlock
            GetXattr SetXattr ListXattrs RemoveXattr
        }
        Ok(())
    }

    fn replay(mut self, places: &Places) -> Pass {
        let out = &mut self.out.bytes;
        match self.seat.take().and_then(|seat| seat.earlier) {
            Some(Earlier::Kept(words)) => {
                out[places.status..][..4].copy_from_slice(&words[..4]);
                out[places.count..][..4].copy_from_slice(&words[4..8]);
                out.extend_from_slice(&words[8..]);
            }
            _ => {
                let number = self.call.operations[1].as_ref().map_or_else(|bad| bad.number, Op::number);
                number.encode(out);
                encode_failure(number, Status::RetryUncachedRep, out);
                patch(out, places.status, Status::RetryUncachedRep.into());
                patch(out, places.count, 2);
            }
        }
        Pass::Done(Step::Answered(Answer { reply: self.out, effects: Vec::new(), trouble: None }))
    }

    fn finish(self, places: &Places, failed: Option<Cut>) -> Result<Pass, fs::Error> {
        let Scope { txn, server, call, seat, out, effects, .. } = self;
        if call.demand.is_change {
            if let Some(seat) = seat.filter(|_| !failed.is_some_and(|failed| call.only_missed_a_name(failed))) {
                let results = &out.bytes[places.second..];
                let fits = !out.has_splices() && results.len() <= CACHED_BYTES_MAX as usize - 32;
                let words =
                    fits.then(|| [&out.bytes[places.status..][..4], &out.bytes[places.count..][..4], results].concat());
                seat.remember(txn, call.digest, words.as_deref())?;
            }
            server.note_orphans(txn)?;
        }
        Ok(Pass::Done(Step::Answered(Answer {
            reply: out,
            effects,
            trouble: failed.and_then(|failed| failed.trouble),
        })))
    }
}

impl Admitted {
    /// Whether all that it could have changed was to open a file, which does not exist. Searching a path does that
    /// over and over, and it is a read: run again, it can at worst leave its own client an open.
    fn only_missed_a_name(&self, failed: Cut) -> bool {
        let mut changes = self.operations.iter().flatten().filter(|operation| operation.reach() != Reach::Nothing);
        let is_plain_open = matches!(self.operations[failed.index], Ok(Op::Open(Open { how: OpenHow::Existing, .. })));
        failed.status == Status::NoEnt && is_plain_open && changes.nth(1).is_none()
    }
}
