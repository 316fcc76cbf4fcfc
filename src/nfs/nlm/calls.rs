//! What each call does to the box.

use super::hosts::{Host, Search, holder, mode_of, range_of};
use super::messages::{self, Holder, Region, Reservation, Status};
use super::request::Request;
use super::waiters::{self, Waiter};
use crate::disk::{Abort, Txn};
use crate::fs::{self, Credentials, FileId};
use crate::nfs::allow::Grant;
use crate::nfs::locks::{self, Account, Class, Client, Lock, Mode, Obstacle, Outcome, Owner, Range};
use crate::nfs::{Handle, Server, v4};

/// Why a call did not succeed in this transaction.
pub(super) enum Stop {
    /// This is the answer, and nothing has changed.
    Status(Status),
    /// The answer to a test.
    Held(Holder),
    /// It has done a step of a longer job. Run it again.
    Again,
    /// A delegation is being recalled, or a silent client's state removed. Run it again later.
    Recalling,
    Trouble(fs::Error),
}

impl From<Status> for Stop {
    fn from(status: Status) -> Stop {
        Stop::Status(status)
    }
}

impl From<Abort> for Stop {
    fn from(abort: Abort) -> Stop {
        Stop::Trouble(abort.into())
    }
}

/// One call's circumstances.
pub(super) struct Scope<'a> {
    pub server: &'a Server,
    pub grant: &'a Grant,
    pub host: &'a Host,
    pub by_message: bool,
    /// The client from which a search for a rebooted host's claims goes on.
    pub cursor: u64,
}

impl Scope<'_> {
    pub fn run(&mut self, txn: &mut Txn<'_>, request: &Request) -> Result<Status, Stop> {
        match request {
            Request::Test(test) => self.test(txn, test),
            Request::Lock(lock) => self.lock(txn, lock),
            Request::Cancel(cancel) => self.cancel(txn, &self.lock_named(txn, &cancel.region, cancel.exclusive)?.1),
            Request::Unlock(unlock) => self.unlock(txn, &self.lock_named(txn, &unlock.region, false)?.1),
            Request::Share(share) => self.share(txn, &share.reservation),
            Request::Unshare(share) => self.unshare(txn, &share.reservation),
            Request::FreeAll(_) | Request::Notify(_) => self.free_former(txn),
            Request::Taken(_) | Request::Trivial(_) => Ok(Status::Granted),
        }
    }

    /// The file need not exist.
    fn lock_named(&self, txn: &Txn<'_>, region: &Region, exclusive: bool) -> Result<(FileId, Lock), Stop> {
        let (file, owner) = (file_of(txn, &region.file)?, self.host.owner(region.process, &region.owner));
        let range = range_of(region).ok_or(Status::TooBig)?;
        Ok((file, Lock { file: file.inode, owner, range, mode: mode_of(exclusive) }))
    }

    /// Whoever could have opened the file may lock it.
    fn clear_the_way(&self, txn: &mut Txn<'_>, file: FileId, exclusive: bool) -> Result<(), Stop> {
        let user = &self.grant.user;
        let caller = Credentials { uid: user.uid, gid: user.gid, groups: &user.groups };
        let (access, attributes) = match fs::access(txn, &caller, file) {
            Err(fs::Error::Stale) => return Err(Status::Stale.into()),
            other => other.map_err(Stop::Trouble)?,
        };
        if !(access.read || access.write || attributes.uid == user.uid) {
            return Err(Status::Failed.into());
        }
        self.server.clear_of_delegations(txn, file, exclusive)?.then_some(()).ok_or(Stop::Recalling)
    }

    /// For a lock that is in the way.
    fn contest(&self, held: &Lock) -> Result<(), Stop> {
        match self.server.live().contest_lock(held.owner.client, self.host.client()) {
            v4::Holder::Stays => Ok(()),
            v4::Holder::Leaves => Err(Stop::Recalling),
        }
    }

    fn test(&self, txn: &mut Txn<'_>, test: &messages::Test) -> Result<Status, Stop> {
        let (file, lock) = self.lock_named(txn, &test.region, test.exclusive)?;
        self.clear_the_way(txn, file, test.exclusive)?;
        let held = locks::test(txn, lock.file, &lock.owner, lock.range, lock.mode)?;
        held.map_or(Ok(Status::Granted), |held| self.contest(&held).and(Err(Stop::Held(holder(&held)))))
    }

    fn lock(&self, txn: &mut Txn<'_>, call: &messages::Lock) -> Result<Status, Stop> {
        let (table, (file, lock)) = (&self.server.locks, self.lock_named(txn, &call.region, call.exclusive)?);
        if self.host.has_rebooted(txn)? {
            self.free(txn, self.host.client())?;
            return Err(Stop::Again);
        }
        if call.exclusive && !self.grant.writable {
            return Err(Status::ReadOnly.into());
        }
        self.clear_the_way(txn, file, call.exclusive)?;
        let outcome = table.lock(txn, lock.file, &lock.owner, lock.range, lock.mode)?;
        if let Outcome::Conflict(held) = &outcome {
            self.contest(held)?;
        }
        let status = match outcome {
            Outcome::Done => waiters::supersede(txn, &lock, true).map(|()| Status::Granted)?,
            Outcome::Conflict(_) if !call.block => return Err(Status::Denied.into()),
            Outcome::Conflict(_) if Waiter::new(txn, file, lock, self.by_message).enlist(txn)? => Status::Blocked,
            _ => return Err(Status::NoLocks.into()),
        };
        self.host.record(txn)?;
        Ok(status)
    }

    /// `Denied` tells the client that it came too late, and has the lock. Linux then unlocks it.
    fn cancel(&self, txn: &mut Txn<'_>, lock: &Lock) -> Result<Status, Stop> {
        if let Some(mut waiter) = Waiter::find(txn, lock)? {
            waiter.withdraw(txn, &self.server.locks)?;
            waiter.remove(txn)?;
            return Ok(Status::Granted);
        }
        let covers = |held: Range| held.first <= lock.range.first && lock.range.last <= held.last;
        let held = locks::claims_of(txn, Class::Lock, lock.file, lock.owner.key())?;
        let has_it = held.iter().any(|held| held.mode == lock.mode && covers(held.range));
        Ok(if has_it { Status::Denied } else { Status::Granted })
    }

    fn unlock(&self, txn: &mut Txn<'_>, lock: &Lock) -> Result<Status, Stop> {
        if self.server.locks.unlock(txn, lock.file, &lock.owner, lock.range)? != Outcome::Done {
            return Err(Status::NoLocks.into());
        }
        waiters::supersede(txn, lock, false)?;
        Ok(Status::Granted)
    }

    fn sharer(&self, txn: &Txn<'_>, share: &Reservation) -> Result<(FileId, Owner), Stop> {
        Ok((file_of(txn, &share.file)?, self.host.owner(0, &share.owner)))
    }

    /// Replaces the owner's share of the file, if it has one.
    fn share(&self, txn: &mut Txn<'_>, share: &Reservation) -> Result<Status, Stop> {
        const WRITING: u32 = 2;
        let ((file, owner), &Reservation { access, deny, .. }) = (self.sharer(txn, share)?, share);
        if access > 3 || deny > 3 {
            return Err(Status::Failed.into());
        }
        let is_exclusive = access & WRITING != 0 || deny & !WRITING != 0;
        if is_exclusive && !self.grant.writable {
            return Err(Status::ReadOnly.into());
        }
        self.clear_the_way(txn, file, is_exclusive)?;
        match self.server.live().contest_share(txn, file.inode, (access, deny), self.host.client())? {
            Some(v4::Holder::Stays) => return Err(Status::Denied.into()),
            Some(v4::Holder::Leaves) => return Err(Stop::Recalling),
            None => {}
        }
        match locks::obstacle(txn, Class::Share, file.inode, owner.key(), |held| held.clashes_with_share(access, deny))?
        {
            Some(Obstacle::Conflict(_)) => return Err(Status::Denied.into()),
            None if locks::has_room(txn, &owner)? => {}
            _ => return Err(Status::NoLocks.into()),
        }
        let mut account = Account::open(txn, file.inode, owner.key())?;
        account.put(txn, Class::Share, Range::WHOLE, Mode::Shared, &[access as u8, deny as u8])?;
        account.close(txn, &owner.name)?;
        self.host.record(txn)?;
        Ok(Status::Granted)
    }

    fn unshare(&self, txn: &mut Txn<'_>, share: &Reservation) -> Result<Status, Stop> {
        let (file, owner) = self.sharer(txn, share)?;
        let mut account = Account::open(txn, file.inode, owner.key())?;
        account.remove(txn, Class::Share, 0)?;
        account.close(txn, &[])?;
        Ok(Status::Granted)
    }

    fn free(&self, txn: &mut Txn<'_>, client: Client) -> Result<(), Abort> {
        if self.server.locks.release_client(txn, client)? {
            txn.end_change()?;
            let name = self.host.name.escape_ascii();
            tracing::info!("freeing the locks of '{name}' at {}, which has rebooted", self.host.address);
        }
        Ok(())
    }

    fn free_former(&mut self, txn: &mut Txn<'_>) -> Result<Status, Stop> {
        self.cursor = match self.host.find_former(txn, self.cursor)? {
            Search::Done => return Ok(Status::Granted),
            Search::GoOn(id) => id,
            Search::Found(id) => self.free(txn, Client::Nlm(id)).map(|()| id)?,
        };
        Err(Stop::Again)
    }
}

fn file_of(txn: &Txn<'_>, handle: &Handle) -> Result<FileId, Status> {
    handle.target().filter(|target| target.box_id == txn.box_id()).map(|target| target.file).ok_or(Status::Stale)
}
