//! A member's storage, whichever kind it is.

use std::rc::Rc;

use crate::disk::{Batch, Error, Journal, Kind, Log, Store, Volume};

#[derive(Clone)]
pub enum Storage {
    Store(Rc<Store>),
    Journal(Rc<Journal>),
    /// Damaged or half copied. The member still votes, but its log counts for nothing.
    Void {
        /// If all that is wrong is damage in a copy's log: the batch that the log is known to have reached.
        mendable: Option<u64>,
    },
}

impl Storage {
    pub const VOID: Storage = Storage::Void { mendable: None };

    /// Damage that peers can mend is no error in a group.
    pub async fn recover(volume: &Rc<Volume>, cache_size: u64, alone: bool) -> Result<Storage, Error> {
        let recovered = match volume.kind() {
            Kind::Copy => Store::recover(volume.clone(), cache_size, alone).await.map(Storage::Store),
            Kind::Witness => Journal::recover(volume.clone()).await.map(Storage::Journal),
        };
        match recovered {
            Err(error @ (Error::LogDamaged { .. } | Error::Copying)) if !alone => {
                let Error::LogDamaged { flushed, .. } = error else {
                    tracing::warn!("this copy is incomplete, and will go on resynchronising");
                    return Ok(Storage::VOID);
                };
                tracing::error!("{error}");
                Ok(Storage::Void { mendable: (volume.kind() == Kind::Copy).then_some(flushed) })
            }
            other => other,
        }
    }

    pub fn log(&self) -> Option<&Rc<Log>> {
        match self {
            Storage::Store(store) => Some(store.log()),
            Storage::Journal(journal) => Some(journal.log()),
            Storage::Void { .. } => None,
        }
    }

    /// The first batch after which it can send its log.
    pub fn oldest(&self) -> u64 {
        match self {
            Storage::Store(store) => store.log().oldest(),
            Storage::Journal(journal) => journal.base().sequence,
            Storage::Void { .. } => 0,
        }
    }

    pub async fn append(&self, batch: Rc<Batch>) -> Result<(), Error> {
        match self {
            Storage::Store(store) => store.append(batch).await,
            Storage::Journal(journal) => journal.append(batch).await,
            Storage::Void { .. } => Err(Error::Copying),
        }
    }

    pub async fn cut(&self, sequence: u64) -> Result<(), Error> {
        match self {
            Storage::Store(store) => store.cut(sequence).await,
            Storage::Journal(journal) => journal.cut(sequence).await,
            Storage::Void { .. } => Err(Error::Copying),
        }
    }

    pub async fn close(&self) {
        match self {
            Storage::Store(store) => store.close().await,
            Storage::Journal(journal) => journal.close().await,
            Storage::Void { .. } => {}
        }
    }
}
