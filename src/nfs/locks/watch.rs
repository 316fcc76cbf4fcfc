//! Telling waiters which files to look at again.
//!
//! The news is only a hint. It is given from inside a transaction that may yet be dropped or fail to commit, so a
//! watcher acts on what a transaction of its own then finds.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::{Rc, Weak};

use crate::fs::InodeNo;
use crate::io::Signal;

/// A watcher that falls further behind is told that every file has changed.
const FILES_MAX: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Changed {
    Files(BTreeSet<InodeNo>),
    All,
}

impl Changed {
    pub fn includes(&self, file: InodeNo) -> bool {
        match self {
            Changed::Files(files) => files.contains(&file),
            Changed::All => true,
        }
    }
}

#[derive(Default)]
struct Inbox {
    changed: RefCell<Option<Changed>>,
    filled: Signal,
}

pub struct Watcher(Rc<Inbox>);

impl Watcher {
    /// What has changed since this last resolved. Dropping the future loses nothing.
    pub async fn next(&self) -> Changed {
        self.0.filled.wait_for(|| self.0.changed.take()).await
    }
}

#[derive(Default)]
pub(super) struct Watchers(RefCell<Vec<Weak<Inbox>>>);

impl Watchers {
    pub fn add(&self) -> Watcher {
        let (inbox, mut inboxes) = (Rc::default(), self.0.borrow_mut());
        inboxes.retain(|inbox| inbox.strong_count() > 0);
        inboxes.push(Rc::downgrade(&inbox));
        Watcher(inbox)
    }

    pub fn tell_all(&self) {
        for inbox in self.0.borrow().iter().filter_map(Weak::upgrade) {
            inbox.changed.replace(Some(Changed::All));
            inbox.filled.notify();
        }
    }

    pub fn tell(&self, file: InodeNo) {
        for inbox in self.0.borrow().iter().filter_map(Weak::upgrade) {
            match inbox.changed.borrow_mut().get_or_insert(Changed::Files(BTreeSet::new())) {
                Changed::Files(files) if files.len() < FILES_MAX => drop(files.insert(file)),
                changed => *changed = Changed::All,
            }
            inbox.filled.notify();
        }
    }
}
