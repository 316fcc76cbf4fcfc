//! Putting one box together on its core: its disk, its sockets, and what it serves.

use std::rc::Rc;

use super::storage;
use super::worker::Cores;
use crate::io::uring::Core;
use crate::nfs;
use crate::replica::{self, Replica, Sockets};

pub(super) async fn start(core: &Core, cores: &Cores, index: usize) -> Result<Rc<Replica>, Box<dyn std::error::Error>> {
    let config = &cores.config.boxes[index];
    let disk = storage::open_or_create(core, &config.path, &cores.config.format).await?;
    if !disk.is_block_device() && rustix::fs::fstatfs(disk.file()).is_ok_and(|facts| facts.f_type == libc::TMPFS_MAGIC)
    {
        tracing::warn!("{} is on tmpfs, so all that it holds is lost when this host restarts", config.path.display());
    }
    let sockets = cores.port.as_ref().map(|port| {
        let [control, data] = replica::tags(&config.replica.box_name).map(|tag| port.open(core, tag));
        Sockets { control, data }
    });
    let service = Rc::new(nfs::Server::new(cores.config.allow.clone()));
    Ok(Replica::start(core.host(), Rc::new(disk), sockets, config.replica.clone(), service).await?)
}
