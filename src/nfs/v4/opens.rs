//! Opening and closing files, and the operations on stateids of any kind.

use super::budget::{self, Need};
use super::clients;
use super::delegations::Own;
use super::names::checked;
use super::records::{Class, StateRecord, Tally};
use super::scope::{Fault, Focus, Scope, expect_regular, require};
use super::states::{Classes, State, owner_digest};
use super::wire::*;
use crate::fs::{self, CreateMode, FileId, Kind};
use crate::nfs::locks;
use crate::rpc::xdr::Array;

/// How many lockers, and how many waiters, one transaction of a CLOSE ends.
const DEPENDANTS_MAX: usize = 16;

/// The file that an OPEN means.
struct Found {
    file: fs::Attributes,
    directory: ChangeInfo,
    right: Right,
    attributes_set: Bitmap,
    /// It exists, and is to be emptied.
    truncate: bool,
}

/// Why the caller may open it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    /// Only if its mode says so.
    Mode,
    Creator,
    Delegation,
}

impl Found {
    fn existing(file: fs::Attributes, directory: Option<fs::Attributes>) -> Found {
        let change = directory.map_or(0, |directory| directory.change);
        let directory = ChangeInfo { atomic: true, before: change, after: change };
        Found { file, directory, right: Right::Mode, attributes_set: Bitmap::EMPTY, truncate: false }
    }
}

impl Open {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Opened, Fault> {
        let (access, wish) = (self.access & share::BOTH, self.access & want::MASK);
        let is_known = self.access & !(share::BOTH | want::MASK | want::LATER) == 0 && wish <= want::CANCEL;
        require(is_known && access != share::NONE && self.deny <= share::BOTH, Status::Inval)?;
        let client = scope.client()?;
        let tally = Tally::read(scope.txn, client)?;
        let is_reclaim = matches!(
            self.claim,
            Claim::Previous(_) | Claim::PreviouslyDelegatedName(_) | Claim::PreviouslyDelegatedHandle
        );
        require(!is_reclaim, Status::NoGrace)?;
        require(tally.has_reclaimed != 0, Status::Grace)?;
        let writes = access & share::WRITE != 0;
        let only_reads = !writes && self.how == OpenHow::Existing && self.deny == share::NONE;
        require(scope.call.grant.writable || only_reads, Status::RoFs)?;

        let Found { file, directory, right, attributes_set, truncate } = self.find(scope, access)?;
        // Linux looks a name up, and opens it by itself, only if told that it is a directory or a link.
        require(matches!(file.kind, Kind::File | Kind::Directory), Status::Symlink)?;
        expect_regular(&file)?;
        // A client reads a program in order to run it.
        let may = scope.caller.access(&file);
        let is_allowed = (access & share::READ == 0 || may.read || may.execute) && (may.write || !(writes || truncate));
        require(is_allowed || right != Right::Mode, Status::Access)?;

        let classes = Classes::all(scope.txn, file.id.inode)?;
        let used = if truncate { access | share::WRITE } else { access };
        require(!locks::share_conflicts(scope.txn, file.id.inode, used, self.deny)?, Status::ShareDenied)?;
        scope.expect_no_clash(classes, file.id, (used, self.deny), Status::ShareDenied)?;
        let is_delegated = matches!(self.claim, Claim::DelegatedName(_) | Claim::DelegatedHandle(_));
        let own = if is_delegated { Own::Spared } else { Own::Recalled };
        scope.clear_among(classes, file.id, used & share::WRITE != 0 || self.deny & share::READ != 0, own)?;
        if truncate {
            fs::setattr(
                scope.txn,
                &scope.caller,
                file.id,
                &fs::SetAttributes { size: Some(0), ..Default::default() },
                None,
            )?;
        }

        let need = if right == Right::Delegation { Need::Urgent } else { Need::Ordinary };
        let open = self.record(scope, classes, file.id, (&tally, need))?;
        // Most new files are written once and left, so a delegation would only be one more thing to return.
        let is_worthwhile = right == Right::Mode || (right == Right::Creator && wish != 0);
        let delegation =
            if is_worthwhile { scope.offer(&file, classes, &tally, &open, wish)? } else { Delegation::None };
        let flags = opened::POSIX_LOCKS | opened::PRESERVE_UNLINKED;
        let flags = flags | if scope.live.has_path(client) { opened::MAY_NOTIFY_LOCK } else { 0 };
        Ok(Opened { stateid: scope.focus_on(&open), directory, flags, attributes_set, delegation })
    }

    fn find(&self, scope: &mut Scope, access: u32) -> Result<Found, Fault> {
        let current = scope.file()?;
        let (name, delegation) = match (&self.claim, &self.how) {
            (Claim::Name(name), OpenHow::Create(how)) => return how.create(scope, checked(name)?),
            (Claim::Name(name), _) => (Some(name), None),
            (Claim::Handle, OpenHow::Existing) => (None, None),
            (Claim::DelegatedName(claim), _) => (Some(&claim.name), Some(&claim.delegation)),
            (Claim::DelegatedHandle(delegation), _) => (None, Some(delegation)),
            _ => return Err(Status::Inval.into()),
        };
        let mut found = match name {
            Some(name) => {
                scope.lookup(current, checked(name)?).map(|it| Found::existing(it.file, Some(it.directory)))?
            }
            None => Found::existing(scope.getattr(current)?, None),
        };
        if let Some(stateid) = delegation {
            let class = scope.state_on(Some(Focus { file: found.file.id, stateid: None }), stateid)?.record.class;
            require(class.is_delegation(), Status::BadStateId)?;
            found.right = if access & !class.access() == 0 { Right::Delegation } else { Right::Mode };
        }
        Ok(found)
    }

    /// Makes the owner's open of the file, or widens the one that it has.
    fn record(
        &self,
        scope: &mut Scope,
        classes: Classes,
        file: FileId,
        (tally, need): (&Tally, Need),
    ) -> Result<State, Fault> {
        let (client, owner, access) = (scope.client()?, owner_digest(&self.owner.name.0), self.access & share::BOTH);
        for class in classes.each().filter(|class| class.is_open()) {
            if let Some(mut open) = State::find(scope.txn, file.inode, class, client, owner)? {
                open.advance(scope.txn, Class::open(class.access() | access, class.deny() | self.deny))?;
                return Ok(open);
            }
        }
        if !budget::admits_state(scope.txn, tally, need)? {
            return Err(scope.refuse("open files", Status::NoSpc));
        }
        Ok(State::create(scope.txn, client, StateRecord::new(Class::open(access, self.deny), file, owner), Vec::new())?)
    }
}

impl CreateHow {
    fn create(&self, scope: &mut Scope, name: &[u8]) -> Result<Found, Fault> {
        let none = Fattr::default();
        let (mode, attributes) = match self {
            CreateHow::Unchecked(attributes) | CreateHow::Guarded(attributes) => (CreateMode::Guarded, attributes),
            CreateHow::Exclusive(verifier) => (CreateMode::Exclusive(*verifier), &none),
            CreateHow::ExclusiveWith(creation) => (CreateMode::Exclusive(creation.verifier), &creation.attributes),
        };
        let (directory, new) = (scope.file_to_change()?, attributes.to_set(scope.call.minor_version)?);
        let created = match fs::create(scope.txn, &scope.caller, directory, name, mode, &new) {
            Err(fs::Error::Exists) if matches!(self, CreateHow::Unchecked(_)) => {
                let (found, truncate) = (scope.lookup(directory, name)?, new.size == Some(0));
                let attributes_set = Bitmap::of(if truncate { &[attribute::SIZE] } else { &[] });
                return Ok(Found { truncate, attributes_set, ..Found::existing(found.file, Some(found.directory)) });
            }
            created => created?,
        };
        // Knowing the verifier of another user's file does not make one its creator.
        let is_creator = created.directory.before != created.directory.after || created.file.uid == scope.caller.uid;
        Ok(Found {
            file: created.file,
            directory: created.directory.into(),
            right: if is_creator { Right::Creator } else { Right::Mode },
            attributes_set: attributes.mask,
            truncate: false,
        })
    }
}

impl OpenDowngrade {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<StateId, Fault> {
        let mut open = scope.state(&self.stateid, Class::is_open)?;
        let (class, access) = (open.record.class, self.access & !(want::MASK | want::LATER));
        require(access != share::NONE && (access & !class.access() | self.deny & !class.deny()) == 0, Status::Inval)?;
        open.advance(scope.txn, Class::open(access, self.deny))?;
        Ok(scope.focus_on(&open))
    }
}

impl Close {
    /// Releases the locks that were taken by way of the open.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<StateId, Fault> {
        let open = scope.state(&self.stateid, Class::is_open)?;
        if Tally::read(scope.txn, open.key.client)?.others != 0 {
            for class in [Class::WAITER, Class::LOCKER] {
                let dependants = open.dependants(scope.txn, class, DEPENDANTS_MAX)?;
                dependants.iter().try_for_each(|state| scope.end_dependant(state))?;
                if dependants.len() == DEPENDANTS_MAX {
                    return Err(Fault::Unfinished(0));
                }
            }
        }
        open.remove(scope.txn)?;
        scope.focus(open.record.file());
        Ok(StateId::INVALID)
    }
}

impl FreeStateId {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let state = scope.any_state(&scope.current.map_or(self.stateid, |focus| focus.resolve(&self.stateid)))?;
        let is_empty = match state.record.class {
            Class::LOCKER => !locks::holds_any(scope.txn, state.record.file().inode, &state.lock_owner())?,
            class => class == Class::REVOKED,
        };
        require(is_empty, Status::LocksHeld)?;
        state.remove(scope.txn)?;
        if state.record.class == Class::REVOKED {
            clients::note_revocations(scope.txn, state.key.client)?;
        }
        Ok(())
    }
}

impl TestStateId {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Array<Result<(), Status>>, Fault> {
        let test = |stateid| match scope.any_state(stateid) {
            Ok(state) => Ok(require(state.record.class != Class::REVOKED, Status::DelegRevoked)),
            Err(Fault::Status(status)) => Ok(Err(status)),
            Err(fault) => Err(fault),
        };
        self.stateids.0.iter().map(test).collect::<Result<_, _>>().map(Array)
    }
}
