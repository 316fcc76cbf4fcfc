//! Putting one box together on its core: its disk, its sockets, and what it serves.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use super::config::Config;
use super::floating::Keeper;
use super::shelf::Slot;
use super::site::Premises;
use super::watch::probe;
use super::worker::Cores;
use super::{inquiry, storage};
use crate::disk::Store;
use crate::io::uring::Core;
use crate::io::{LocalFuture, Payload};
use crate::nfs::{self, nlm};
use crate::replica::{Call, Refusal, Replica, Service};

/// NFS and its lock manager, an operator's inquiries, and the floating addresses.
struct Services {
    file: storage::Whereabouts,
    manager: nlm::Manager,
    keeper: Option<Keeper>,
    cores: Arc<Cores>,
    index: usize,
}

impl Services {
    fn wire_name(&self) -> &str {
        self.cores.config.boxes[self.index].wire_name()
    }
}

impl Service for Services {
    fn call<'a>(&'a self, store: &'a Store, call: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>> {
        match inquiry::within(call) {
            Some(inquiry) => Box::pin(inquiry::answer(&self.manager, store, inquiry)),
            None if call.record == probe::RECORD => Box::pin(probe::answer(store)),
            None => Box::pin(
                self.cores.crashes.guard((self.index, self.wire_name()), call, || self.manager.call(store, call)),
            ),
        }
    }

    fn is_change(&self, record: &Bytes) -> bool {
        self.manager.is_change(record)
    }

    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()> {
        let Some(keeper) = &self.keeper else { return self.manager.background(store) };
        Box::pin(async move {
            futures_lite::future::zip(keeper.run(store), self.manager.background(store)).await;
        })
    }

    fn rename(&self, box_name: &str) {
        self.manager.rename(box_name);
    }

    fn take_over(&self, box_name: &str) {
        self.manager.take_over(box_name);
    }

    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)> {
        self.manager.next_callback()
    }

    fn problems(&self) -> Vec<String> {
        let own = self.manager.problems().into_iter().chain(self.cores.crashes.problems(self.wire_name()));
        own.chain(self.file.problem()).chain(self.keeper.iter().flat_map(Keeper::problems)).collect()
    }

    fn cut_off(&self) -> Option<String> {
        self.keeper.as_ref()?.cut_off()
    }
}

pub(super) async fn start(
    core: &Core,
    cores: &Arc<Cores>,
    index: usize,
) -> Result<Rc<Replica>, Box<dyn std::error::Error>> {
    let Slot { config, allow, .. } = &cores.config.boxes[index];
    let disk = storage::open_or_create(core, &config.path, &config.format).await?;
    if !disk.is_block_device() && rustix::fs::fstatfs(disk.file()).is_ok_and(|facts| facts.f_type == libc::TMPFS_MAGIC)
    {
        tracing::warn!("{} is on tmpfs, so all that it holds is lost when this host restarts", config.path.display());
    }
    let site = Premises { core: core.clone(), cores: cores.clone(), index };
    let server = Rc::new(nfs::Server::with_options(allow.clone(), cores.config.nfs));
    let service = Rc::new(Services {
        file: storage::Whereabouts::of(&disk),
        manager: nlm::Manager::new(server, Rc::new(core.clone()), addresses(&cores.config, index)),
        keeper: config.float.clone().map(|float| Keeper::new(core, float)),
        cores: cores.clone(),
        index,
    });
    Ok(Replica::start(core.host(), Rc::new(disk), site, config.replica.clone(), service).await?)
}

/// Where a client may have mounted the box on this host, the floating addresses first.
fn addresses(config: &Config, index: usize) -> Vec<IpAddr> {
    let mut addresses: Vec<IpAddr> =
        config.boxes[index].config.floating.iter().map(|floating| floating.addr()).collect();
    for address in config
        .listen
        .iter()
        .filter(|listen| listen.serves(&config.boxes[index].config))
        .map(|listen| listen.address.ip())
    {
        let also_ipv4 = address.is_unspecified().then_some(Ipv4Addr::UNSPECIFIED.into());
        for address in [address].into_iter().chain(also_ipv4) {
            if !addresses.contains(&address) {
                addresses.push(address);
            }
        }
    }
    addresses
}
