//! One core's io_uring: entries are queued, submitted in batches, and their completions handed to their owners.
//!
//! - A slot lives from its entry being queued until the kernel's last completion for it, so whatever memory its
//!   handler owns outlives the kernel's use of it. If the ring goes first, that memory is leaked.
//! - Entries reach the kernel in the order queued, so a cancellation never hits a later tenant of its slot.
//! - The queue is bounded by its users: one entry per watched descriptor and per disk operation in flight.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use io_uring::{IoUring, cqueue, opcode, squeue};
use slab::Slab;

use super::{Core, StartError};

const SUBMISSIONS: u32 = 256;
/// More than this are kept by the kernel until there is room.
const COMPLETIONS: u32 = 2048;
/// The tag of an entry whose outcome nobody wants.
const UNTRACKED: u64 = u64::MAX;

pub(super) trait Handler {
    /// `last` tells that the kernel has finished with the entry.
    fn complete(self: Rc<Self>, core: &Core, result: i32, last: bool);
}

#[derive(Clone, Copy)]
pub(super) struct Slot(usize);

pub(super) struct Ring {
    uring: RefCell<IoUring>,
    queued: RefCell<VecDeque<squeue::Entry>>,
    handlers: RefCell<Slab<Rc<dyn Handler>>>,
}

impl Ring {
    pub(super) fn new() -> Result<Ring, StartError> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(COMPLETIONS);
        // From Linux 5.19 on, completions need not interrupt a busy thread. From 6.1 on, they wait until it asks.
        let mut polite = plain.clone();
        polite.setup_coop_taskrun().setup_taskrun_flag();
        let uring = polite.clone().setup_single_issuer().setup_defer_taskrun().build(SUBMISSIONS);
        let uring = uring.or_else(|_| polite.build(SUBMISSIONS));
        let uring = uring.or_else(|_| plain.build(SUBMISSIONS)).map_err(StartError::from_setup)?;
        // Multishot poll has no feature bit of its own, and came in the same release as this one.
        if !uring.params().is_feature_resource_tagging() {
            return Err(StartError::KernelTooOld);
        }
        Ok(Ring { uring: RefCell::new(uring), queued: RefCell::default(), handlers: RefCell::default() })
    }

    /// # Safety
    /// `handler` must keep the memory that `entry` points to valid, and otherwise unused, until its last completion.
    #[expect(unsafe_code)]
    pub(super) unsafe fn queue(&self, entry: squeue::Entry, handler: Rc<dyn Handler>) -> Slot {
        let slot = self.handlers.borrow_mut().insert(handler);
        self.queued.borrow_mut().push_back(entry.user_data(slot as u64));
        Slot(slot)
    }

    pub(super) fn cancel(&self, slot: Slot) {
        self.queued.borrow_mut().push_back(opcode::AsyncCancel::new(slot.0 as u64).build().user_data(UNTRACKED));
    }

    /// Hands the kernel one batch. Makes no system call if there is nothing to give or to fetch.
    pub(super) fn submit(&self) {
        self.enter(false);
    }

    /// Whether submitting and reaping would do anything.
    pub(super) fn has_news(&self) -> bool {
        let mut uring = self.uring.borrow_mut();
        let waiting = !uring.completion().is_empty();
        waiting || uring.submission().taskrun() || !self.queued.borrow().is_empty()
    }

    /// Like [`Ring::submit`], and then, unless more is queued, waits for a completion or a signal.
    pub(super) fn submit_and_sleep(&self) {
        self.enter(true);
    }

    #[expect(unsafe_code)]
    fn enter(&self, may_sleep: bool) {
        let mut uring = self.uring.borrow_mut();
        let mut queued = self.queued.borrow_mut();
        let mut submission = uring.submission();
        let count = queued.len().min(submission.capacity() - submission.len());
        for entry in queued.drain(..count) {
            // SAFETY: a cancellation points to nothing, and `queue`'s callers vouch for every other entry.
            unsafe { submission.push(&entry) }.expect("the room was counted");
        }
        let sleep = may_sleep && queued.is_empty();
        let needed = sleep || !submission.is_empty() || submission.taskrun() || submission.cq_overflow();
        drop(submission);
        if needed && let Err(error) = uring.submit_and_wait(sleep.into()) {
            // The entries stay in the submission queue for the next turn.
            let passing = matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN | libc::EBUSY | libc::ENOMEM));
            assert!(passing, "io_uring refused a submission: {error}");
        }
    }

    /// Runs the handlers of what has completed.
    pub(super) fn reap(&self, core: &Core) {
        for completion in self.uring.borrow_mut().completion() {
            if completion.user_data() == UNTRACKED {
                continue;
            }
            let slot = completion.user_data() as usize;
            let last = !cqueue::more(completion.flags());
            let handler =
                if last { self.handlers.borrow_mut().remove(slot) } else { self.handlers.borrow()[slot].clone() };
            handler.complete(core, completion.result(), last);
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.handlers.get_mut().drain().for_each(std::mem::forget);
    }
}
