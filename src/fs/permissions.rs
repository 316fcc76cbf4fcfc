//! Who may do what: POSIX's rules, and the two exceptions that a server without opens has to make.

use super::inode::Inode;
use super::{Attributes, Error, Kind};

pub(super) const MODE_BITS: u32 = 0o7777;
pub(super) const SET_UID: u32 = 0o4000;
pub(super) const SET_GID: u32 = 0o2000;
pub(super) const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;
const ANY_EXECUTE: u32 = 0o111;

/// The caller, after any squashing. User 0 is root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credentials<'a> {
    pub uid: u32,
    pub gid: u32,
    pub groups: &'a [u32],
}

/// What the mode bits grant one caller. For a directory, `execute` means search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    pub read: bool,
    pub write: bool,
    pub execute: bool,
}

pub(super) fn granted(allowed: bool) -> Result<(), Error> {
    allowed.then_some(()).ok_or(Error::AccessDenied)
}

pub(super) fn permitted(allowed: bool) -> Result<(), Error> {
    allowed.then_some(()).ok_or(Error::NotPermitted)
}

impl Credentials<'_> {
    pub const ROOT: Credentials<'static> = Credentials { uid: 0, gid: 0, groups: &[] };

    pub fn access(&self, file: &Attributes) -> Access {
        if self.is_root() {
            let execute = file.kind == Kind::Directory || file.mode & ANY_EXECUTE != 0;
            return Access { read: true, write: true, execute };
        }
        let bits = if self.uid == file.uid {
            file.mode >> 6
        } else if self.may_use_group(file.gid) {
            file.mode >> 3
        } else {
            file.mode
        };
        Access { read: bits & 4 != 0, write: bits & 2 != 0, execute: bits & 1 != 0 }
    }

    pub(super) fn is_root(&self) -> bool {
        self.uid == 0
    }

    /// Is the owner, or root.
    pub(super) fn controls(&self, file: &Attributes) -> bool {
        self.is_root() || self.uid == file.uid
    }

    /// Is a member, or root.
    pub(super) fn may_use_group(&self, gid: u32) -> bool {
        self.is_root() || self.gid == gid || self.groups.contains(&gid)
    }

    /// The owner may have opened the file before its mode changed, and a client reads a program in order to run it.
    pub(super) fn may_read(&self, file: &Attributes) -> Result<(), Error> {
        let access = self.access(file);
        granted(self.controls(file) || access.read || access.execute)
    }

    /// The owner may hold the file open for writing although it was created read-only.
    pub(super) fn may_write(&self, file: &Attributes) -> Result<(), Error> {
        granted(self.controls(file) || self.access(file).write)
    }

    pub(super) fn may_search(&self, directory: &Inode) -> Result<(), Error> {
        directory.expect_directory()?;
        granted(self.access(&directory.attributes()).execute)
    }

    /// For a caller that may search the directory, as is the next.
    pub(super) fn may_add_to(&self, directory: &Inode) -> Result<(), Error> {
        granted(self.access(&directory.attributes()).write)
    }

    pub(super) fn may_remove_from(&self, directory: &Inode, victim: &Inode) -> Result<(), Error> {
        self.may_add_to(directory)?;
        let directory = directory.attributes();
        permitted(directory.mode & STICKY == 0 || self.controls(&directory) || self.controls(&victim.attributes()))
    }

    /// The mode without the privileges that must not outlive a change of owner or contents. Without group execute,
    /// set-group-id grants nothing, and a member of the group leaves it be.
    pub(super) fn disarmed_mode(&self, file: &Attributes) -> u32 {
        let inert = file.mode & GROUP_EXECUTE == 0 && self.may_use_group(file.gid);
        file.mode & !(if inert { SET_UID } else { SET_UID | SET_GID })
    }

    pub(super) fn mode_after_write(&self, file: &Attributes) -> u32 {
        if self.is_root() { file.mode } else { self.disarmed_mode(file) }
    }

    /// What becomes of the mode that this caller asks for on a file of group `gid`.
    pub(super) fn settable_mode(&self, mode: u32, gid: u32) -> u32 {
        mode & if self.may_use_group(gid) { MODE_BITS } else { MODE_BITS & !SET_GID }
    }
}
