//! A store that serves alone on a simulated disk, for tests of this layer and of those above it.
//!
//! ```text
//! let world = World::new(seed);
//! let rig = Rig::new(&world.fate(), Sizes::default());
//! world.run(async move {
//!     let store = rig.boot().await.unwrap();      // formats the first time, recovers after that
//!     store.transact(|txn| ...).await.unwrap();
//!     rig.cut_power();
//!     let store = rig.boot().await.unwrap();
//! });
//! ```
//!
//! After a power cut the old store's calls wait for ever. Run them with `store.host().detach`, so that they end with
//! it, or race them against [`Rig::powered_off`].

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::{Error, Format, Kind, Store, Volume};
use crate::io::sim::{Disk, Fate, Process};
use crate::io::{Device, Host, Instant};

pub const BOX_ID: u64 = 0xEC40;

/// In bytes. The log may be smaller than a real one, as long as each transaction fits.
#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub size: u64,
    pub log_size: u64,
    pub cache_size: u64,
}

impl Default for Sizes {
    fn default() -> Sizes {
        Sizes { size: 64 << 20, log_size: 4 << 20, cache_size: 8 << 20 }
    }
}

/// Like [`super::format`], with a log of any size.
pub async fn format(host: &Host, device: &dyn Device, kind: Kind, sizes: Sizes) -> Result<(), Error> {
    super::volume::format_any_log(host, device, &Format { kind, size: sizes.size, log_size: sizes.log_size }).await
}

pub struct Rig {
    pub disk: Disk,
    pub fate: Fate,
    sizes: Sizes,
    process: RefCell<Option<Rc<Process>>>,
}

impl Rig {
    pub fn new(fate: &Fate, sizes: Sizes) -> Rig {
        Rig { disk: Disk::new(fate), fate: fate.clone(), sizes, process: RefCell::new(None) }
    }

    /// Kills the running process, if any, and serves the disk from a new one.
    pub async fn boot(&self) -> Result<Rc<Store>, Error> {
        let (host, device) = self.start_process();
        if device.blocks() == 0 {
            format(&host, &*device, Kind::Copy, self.sizes).await?;
        }
        let volume = Volume::open(host.clone(), device).await?;
        let store = Store::recover(volume.clone(), self.sizes.cache_size, true).await?;
        let head = store.log().head();
        store.commit(head.sequence);
        volume.changed.wait_until(|| store.applied() == head.sequence).await;
        store.serve(head.epoch + 1, BOX_ID);
        store.set_terms(Instant(u64::MAX), true);
        store.set_peers_checkpoint(u64::MAX);
        let committer = store.clone();
        host.detach(async move {
            loop {
                volume.changed.wait_until(|| committer.log().stable() > committer.log().committed()).await;
                committer.commit(committer.log().stable());
            }
        });
        Ok(store)
    }

    /// Kills the running process, if any, and opens the disk as `echo-ctl check` would.
    pub async fn open_read_only(&self) -> Result<Rc<Store>, Error> {
        let (host, device) = self.start_process();
        Store::open_read_only(host, device).await
    }

    fn start_process(&self) -> (Host, Rc<dyn Device>) {
        let process = self.fate.process("lone");
        self.process.replace(Some(process.clone())).inspect(|old| old.kill());
        (process.host(), self.disk.open())
    }

    /// The running process, for stepping its wall clock.
    pub fn process(&self) -> Rc<Process> {
        self.process.borrow().clone().expect("booted")
    }

    pub fn cut_power(&self) {
        self.disk.cut_power();
        self.process.take().inspect(|process| process.kill());
    }

    /// Resolves once [`Disk::cut_power_at_write`] has struck.
    pub async fn powered_off(&self) {
        while self.disk.is_powered() {
            self.fate.sleep(Duration::from_millis(1)).await;
        }
    }
}
