//! Delegations: granting them, finding those in a call's way, and holding that call while they are recalled.
//!
//! - A write delegation excludes every other client's opens, delegations and locks. A read delegation excludes those
//!   that write. A call of any version that would break this runs only once the delegation has gone from the box.
//! - One client can have two caches of a file: Linux has when it mounts an export twice with different options, and
//!   only one of them knows of the delegation. So the holder's own calls are treated as another's, unless they must have
//!   come from the cache that has it, or change nothing that it could hold.
//! - That a delegation is being recalled is known only in memory. A new primary finds out from the next call in its way.
//! - So few calls are held that they cannot fill any queue on the way to the box. Whatever the holder must write or
//!   send in order to return a delegation therefore gets through. Other calls are told to try again.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::ControlFlow::Continue;
use std::time::Duration;

use zerocopy::IntoBytes;

use super::budget::{self, Need};
use super::courier::Errand;
use super::records::{Class, ClientId, HolderKey, StateKey, StateRecord, Tally};
use super::scope::{Effect, Fault, Scope};
use super::states::{self, Classes, State};
use super::wire::*;
use super::{LEASE_SECONDS, Live, RECALL_SECONDS};
use crate::disk::{Abort, Txn};
use crate::fs::{self, Credentials, FileId, InodeNo, state};
use crate::io::{Host, Instant, Signal};
use crate::nfs::slots::V4_CLAIMS;
use crate::nfs::{Delegations, Server, locks};

/// How long one call is held, and how many calls and bytes are in one box. The smallest share that load control gives
/// one connection is 128 calls and 2 MiB.
const HOLD_TIME_MAX: Duration = Duration::from_secs(5);
const HELD_CALLS_MAX: usize = 64;
const HELD_BYTES_MAX: usize = 768 << 10;
/// However hard its holder tries, a delegation is revoked this long after its recall.
const RECALL_SECONDS_MAX: u64 = 4 * RECALL_SECONDS;
/// A holder that has been silent for this long, and has had this long to answer a recall, loses all its delegations. The
/// first allows for one failed reconnect, and lets a held call of either version through within two leases.
const HOLDER_SILENCE_SECONDS: u64 = LEASE_SECONDS + 3;
const HOLDER_ANSWER_SECONDS: u64 = 2;
/// A file that two clients have wanted is not delegated for this long. So many such files are remembered.
const CONTENTION_SECONDS: u64 = 300;
const CONTENDED_FILES_MAX: usize = 16_384;

/// Times are those of [`Live::clock`].
#[derive(Default)]
pub(super) struct Recalls {
    began: RefCell<BTreeMap<StateKey, Recall>>,
    /// When each client that owes a delegation last worked towards returning one.
    progress: RefCell<BTreeMap<ClientId, u64>>,
    contended: RefCell<BTreeMap<InodeNo, u64>>,
    /// Calls and bytes.
    held: Cell<(usize, usize)>,
    returned: Signal,
}

/// What an operation does about a delegation of its own client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Own {
    Spared,
    Recalled,
}

#[derive(Clone, Copy)]
struct Recall {
    time: u64,
    /// The holder's last answer was that it has no such delegation.
    is_disowned: bool,
}

impl Recalls {
    pub fn forget_client(&self, client: ClientId) {
        self.began.borrow_mut().retain(|delegation, _| delegation.client != client);
        self.progress.borrow_mut().remove(&client);
        self.wake_held_calls();
    }

    pub fn wake_held_calls(&self) {
        self.returned.notify();
    }
}

/// Whether the box has any delegation, or any open that denies.
fn any_claims(txn: &mut Txn<'_>) -> Result<bool, Abort> {
    Ok(state::tree(txn, V4_CLAIMS)?.ceiling(txn, HolderKey::first(InodeNo(0), Class(0)).as_bytes())?.is_some())
}

impl Live {
    /// Whether no delegation but those of `client` forbids reading the file, or if `exclusive`, changing it. Starts
    /// recalling those that do.
    pub(super) fn clear_among(
        &self,
        txn: &mut Txn<'_>,
        classes: Classes,
        file: InodeNo,
        exclusive: bool,
        client: Option<ClientId>,
    ) -> Result<bool, Abort> {
        let mut is_clear = true;
        for class in
            classes.each().filter(|&class| class == Class::WRITE_DELEGATION || exclusive && class.is_delegation())
        {
            states::holders::<()>(txn, HolderKey::first(file, class), |_, delegation| {
                if Some(delegation.client) != client {
                    is_clear = false;
                    self.recall(delegation, file);
                }
                Ok(Continue(()))
            })?;
        }
        Ok(is_clear)
    }

    /// The same, for a caller that is no client of this version.
    pub fn clear(&self, txn: &mut Txn<'_>, file: FileId, exclusive: bool) -> Result<bool, Abort> {
        let classes = Classes::claimed(txn, file.inode)?;
        self.clear_among(txn, classes, file.inode, exclusive, None)
    }

    /// The same, for changing whatever a name names. If it names nothing, the operation itself will say why.
    pub fn clear_name(
        &self,
        txn: &mut Txn<'_>,
        caller: &Credentials<'_>,
        directory: FileId,
        name: &[u8],
    ) -> Result<bool, Abort> {
        if !any_claims(txn)? {
            return Ok(true);
        }
        let file = match fs::lookup(txn, caller, directory, name) {
            Ok(found) => found.file.id.inode,
            Err(fs::Error::Abort(abort)) => return Err(abort),
            Err(_) => return Ok(true),
        };
        let classes = Classes::claimed(txn, file)?;
        self.clear_among(txn, classes, file, true, None)
    }

    fn recall(&self, delegation: StateKey, file: InodeNo) {
        let (now, mut contended) = (self.clock.get(), self.recalls.contended.borrow_mut());
        if contended.insert(file, now).is_none() && contended.len() > CONTENDED_FILES_MAX {
            contended.pop_first();
        }
        self.recalls.began.borrow_mut().entry(delegation).or_insert_with(|| {
            self.recalls.progress.borrow_mut().entry(delegation.client).or_default();
            self.errands.add(delegation.client, Errand::Recall(delegation));
            Recall { time: now, is_disowned: false }
        });
    }

    fn is_contended(&self, file: InodeNo) -> bool {
        self.recalls.contended.borrow().get(&file).is_some_and(|then| self.clock.get() < then + CONTENTION_SECONDS)
    }

    pub(super) fn note_progress(&self, client: ClientId) {
        if let Some(then) = self.recalls.progress.borrow_mut().get_mut(&client) {
            *then = self.clock.get();
        }
    }

    pub(super) fn note_disowned(&self, delegation: StateKey, is_disowned: bool) {
        self.recalls.began.borrow_mut().entry(delegation).and_modify(|recall| recall.is_disowned = is_disowned);
    }

    pub(super) fn is_disowned(&self, delegation: StateKey) -> bool {
        self.recalls.began.borrow().get(&delegation).is_some_and(|recall| recall.is_disowned)
    }

    /// For a delegation that is being rolled back, and whose number will be given to another state.
    pub(super) fn cancel_recall(&self, delegation: StateKey) {
        self.recalls.began.borrow_mut().remove(&delegation);
    }

    /// The delegation has gone from the box.
    pub(super) fn note_return(&self, delegation: StateKey) {
        self.recalls.began.borrow_mut().remove(&delegation);
        self.recalls.wake_held_calls();
    }

    /// Those that are due to be revoked.
    pub(super) fn overdue(&self) -> Vec<StateKey> {
        let (now, began, progress) = (self.clock.get(), self.recalls.began.borrow(), self.recalls.progress.borrow());
        let deadline = |delegation: &StateKey, began: u64| {
            let latest = progress.get(&delegation.client).map_or(began, |progress| began.max(*progress));
            (latest + RECALL_SECONDS).min(began + RECALL_SECONDS_MAX)
        };
        began.iter().filter(|(delegation, began)| deadline(delegation, began.time) < now).map(|(key, _)| *key).collect()
    }

    /// Whether the client has ignored a recall, and has not renewed its lease either.
    pub(super) fn has_deserted(&self, client: ClientId) -> bool {
        let (began, own) = (self.recalls.began.borrow(), StateKey::new(client, 0)..=StateKey::new(client, u64::MAX));
        let progress = self.recalls.progress.borrow().get(&client).copied().unwrap_or(0);
        let is_ignored = |recall: &Recall| recall.time.max(progress) + HOLDER_ANSWER_SECONDS < self.clock.get();
        self.silence(client) > HOLDER_SILENCE_SECONDS && began.range(own).any(|(_, recall)| is_ignored(recall))
    }

    pub(super) fn deserters(&self) -> Vec<ClientId> {
        self.recalls.progress.borrow().keys().copied().filter(|client| self.has_deserted(*client)).collect()
    }

    /// Resolves when a delegation goes, counting from this call.
    pub fn next_return(&self) -> impl Future<Output = ()> {
        self.recalls.returned.notified()
    }
}

impl Server {
    /// For NLM: whether no delegation forbids a shared lock on the file, or an `exclusive` one. Starts recalling those
    /// that do. The lock table announces the file when one goes.
    pub fn clear_of_delegations(&self, txn: &mut Txn<'_>, file: FileId, exclusive: bool) -> Result<bool, Abort> {
        self.live().clear(txn, file, exclusive)
    }
}

/// One call's waiting for delegations.
pub(in crate::nfs) struct Patience<'a> {
    recalls: &'a Recalls,
    bytes: usize,
    /// Set while it counts as held.
    deadline: Option<Instant>,
}

impl Patience<'_> {
    /// `bytes` is the memory that the call and its reply may take.
    pub fn new(live: &Live, bytes: usize) -> Patience<'_> {
        // One call of any size may wait alone.
        Patience { recalls: &live.recalls, bytes: bytes.min(HELD_BYTES_MAX), deadline: None }
    }

    /// Waits for `returned`, if the call may, and says whether it may wait again.
    pub async fn wait(&mut self, host: &Host, returned: impl Future<Output = ()>) -> bool {
        let (calls, bytes) = self.recalls.held.get();
        if self.deadline.is_none() && calls < HELD_CALLS_MAX && bytes + self.bytes <= HELD_BYTES_MAX {
            self.recalls.held.set((calls + 1, bytes + self.bytes));
            self.deadline = Some(host.now() + HOLD_TIME_MAX);
        }
        let Some(deadline) = self.deadline else { return false };
        host.timeout(deadline - host.now(), returned).await;
        host.now() < deadline
    }
}

impl Drop for Patience<'_> {
    fn drop(&mut self) {
        if self.deadline.is_some() {
            self.recalls.held.update(|(calls, bytes)| (calls - 1, bytes - self.bytes));
        }
    }
}

impl Scope<'_, '_> {
    /// Stops the operation if a delegation forbids reading the file, or if `exclusive`, changing it.
    pub(super) fn clear(&mut self, file: FileId, exclusive: bool, own: Own) -> Result<(), Fault> {
        let classes = Classes::claimed(self.txn, file.inode)?;
        self.clear_among(classes, file, exclusive, own)
    }

    pub(super) fn clear_among(
        &mut self,
        classes: Classes,
        file: FileId,
        exclusive: bool,
        own: Own,
    ) -> Result<(), Fault> {
        let spared = Some(self.client()?).filter(|_| own == Own::Spared);
        let is_clear = self.live.clear_among(self.txn, classes, file.inode, exclusive, spared)?;
        if is_clear { Ok(()) } else { Err(Fault::Delegated) }
    }

    /// The delegation that goes with an open. `classes` and `tally` are from before it.
    pub(super) fn offer(
        &mut self,
        file: &fs::Attributes,
        classes: Classes,
        tally: &Tally,
        open: &State,
        wish: u32,
    ) -> Result<Delegation, Fault> {
        let writes = open.record.class.access() & share::WRITE != 0;
        let class = if writes { Class::WRITE_DELEGATION } else { Class::READ_DELEGATION };
        if let Some(why) = self.obstacle(file, classes, tally, (open.key, class), wish)? {
            return Ok(if wish == 0 { Delegation::None } else { Delegation::Refused(why) });
        }
        let delegation = State::create(self.txn, self.client()?, StateRecord::new(class, file.id, 0), Vec::new())?;
        self.granted.push(delegation.key);
        let stateid = delegation.stateid();
        // It lets nobody skip ACCESS.
        let permissions = Ace { kind: 0, flags: 0, access: 0, who: bytes::Bytes::new() };
        Ok(match class {
            Class::READ_DELEGATION => Delegation::Read(ReadDelegation { stateid, recall: false, permissions }),
            // With no space promised, the holder writes its data back when it closes the file, and hears of errors then.
            _ => Delegation::Write(WriteDelegation { stateid, recall: false, space: SpaceLimit::Size(0), permissions }),
        })
    }

    fn obstacle(
        &mut self,
        file: &fs::Attributes,
        classes: Classes,
        tally: &Tally,
        (open, class): (StateKey, Class),
        wish: u32,
    ) -> Result<Option<WhyNone>, Fault> {
        let (client, inode, writes) = (self.client()?, file.id.inode, class == Class::WRITE_DELEGATION);
        let (level, other_wish) =
            if writes { (Delegations::Write, want::READ) } else { (Delegations::Read, want::WRITE) };
        let is_unsuited = level > self.live.options.delegations || wish == other_wish || !self.caller.access(file).read;
        match wish {
            want::NONE => return Ok(Some(WhyNone::NotWanted)),
            want::CANCEL => return Ok(Some(WhyNone::Cancelled)),
            _ if is_unsuited || !self.live.has_path(client) || tally.revoked != 0 => {
                return Ok(Some(WhyNone::Resource(false)));
            }
            _ if !self.may_delegate || self.live.is_contended(inode) => return Ok(Some(WhyNone::Contention(false))),
            _ => {}
        }
        for other in classes.each() {
            if other.is_delegation() && State::find(self.txn, inode, other, client, 0)?.is_some() {
                return Ok(Some(WhyNone::Upgrade));
            }
            if (writes || other.access() & share::WRITE != 0) && states::has_other(self.txn, inode, other, open)? {
                return Ok(Some(WhyNone::Contention(false)));
            }
        }
        // The holder grants its own locks without asking.
        if locks::held_by_others(self.txn, inode, client.into())? {
            return Ok(Some(WhyNone::Contention(false)));
        }
        Ok((!budget::admits_state(self.txn, tally, Need::Optional)?).then_some(WhyNone::Resource(false)))
    }
}

impl DelegReturn {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let delegation = scope.state(&self.stateid, Class::is_delegation)?;
        delegation.remove(scope.txn)?;
        scope.live.note_progress(delegation.key.client);
        scope.effects.push(Effect::Returned(delegation.key, delegation.record.file().inode));
        Ok(())
    }
}
