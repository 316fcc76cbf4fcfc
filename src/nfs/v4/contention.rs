//! Opens, locks and removed files that are in a call's way, and whose client may have fallen silent.
//!
//! A client keeps its state for `--client-retention`, but only for `--client-timeout` once another has wanted any of it.
//! A call that finds the state of a client which is past that waits for its removal, as it would for a delegation.

use std::ops::ControlFlow::Continue;

use super::Live;
use super::records::{ClientId, HolderKey};
use super::states::{self, Classes};
use crate::disk::{Abort, Txn};
use crate::fs::InodeNo;
use crate::nfs::locks::Client;

/// What becomes of the state that is in a call's way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::nfs) enum Holder {
    Stays,
    /// Its client is being removed. Run the call again after that.
    Leaves,
}

impl Live {
    /// For a lock of `holder` that keeps `caller` from having one.
    pub fn contest_lock(&self, holder: Client, caller: Client) -> Holder {
        match holder {
            Client::V4(id) if holder != caller && self.want_state_of(ClientId::new(id)) => Holder::Leaves,
            _ => Holder::Stays,
        }
    }

    /// For a call that finds no space, which a silent client may be keeping in removed files.
    pub fn contest_space(&self) -> Holder {
        if self.longest_silent().is_some_and(|client| self.want_state_of(client)) {
            Holder::Leaves
        } else {
            Holder::Stays
        }
    }

    /// `None` unless an open clashes with a share of this access and denial. In both, 1 is reading and 2 is writing.
    pub fn contest_share(
        &self,
        txn: &mut Txn<'_>,
        file: InodeNo,
        share: (u32, u32),
        caller: Client,
    ) -> Result<Option<Holder>, Abort> {
        let classes = Classes::all(txn, file)?;
        self.contest_share_among(txn, classes, file, share, caller)
    }

    pub(super) fn contest_share_among(
        &self,
        txn: &mut Txn<'_>,
        classes: Classes,
        file: InodeNo,
        (access, deny): (u32, u32),
        caller: Client,
    ) -> Result<Option<Holder>, Abort> {
        let mut outcome = None;
        for class in classes.each().filter(|class| class.clashes(access, deny)) {
            states::holders::<()>(txn, HolderKey::first(file, class), |_, open| {
                let holder = self.contest_lock(open.client.into(), caller);
                outcome = outcome.filter(|earlier| *earlier == Holder::Leaves).or(Some(holder));
                Ok(Continue(()))
            })?;
        }
        Ok(outcome)
    }
}
