//! The workloads, each as the phases that it runs.

mod andrew;
mod blocks;
mod growth;
mod mix;
mod nhfsstone;
mod small;

use std::path::Path;

use andrew::Compiler;
use blocks::{BlockFile, Random};
use echo::io::Host;
pub use mix::Mix;
use small::{Failover, Getattr, Open, Smallfile};

use crate::error::{Error, Result};
use crate::flags::{Direction, Flags, Workload};
use crate::report::Phase;
use crate::rig::Rig;

impl Workload {
    pub fn reads_earlier_files(&self) -> bool {
        matches!(self, Workload::Largefile { only: Some(Direction::Read), .. })
    }
}

pub fn run_mounted(host: &Host, flags: &Flags, path: &Path) -> Result<Vec<Phase>> {
    let Workload::Andrew { compiler, no_make } = &flags.workload else { return Err(Error::NeedsServer) };
    andrew::mounted::run(host, flags, path, (!no_make).then(|| Compiler(compiler.clone())))
}

pub async fn run(rig: &Rig<'_>, workload: &Workload) -> Result<Vec<Phase>> {
    let blocks_each = |size: u64, block: u64| (size / block / rig.seats.len() as u64).max(1);
    let phase = match *workload {
        Workload::Getattr => rig.timed("getattr", rig.prepare(Getattr::new).await?, None).await?.1,
        Workload::Andrew { ref compiler, no_make } => {
            return andrew::run(rig, (!no_make).then(|| Compiler(compiler.clone()))).await;
        }
        Workload::Smallfile => rig.timed("smallfile", rig.prepare(Smallfile::new).await?, None).await?.1,
        Workload::Open => rig.timed("open", rig.prepare(Open::new).await?, None).await?.1,
        Workload::Nhfsstone { mix, files, ref rates } => return nhfsstone::run(rig, mix, files, rates).await,
        Workload::Largefile { size, block, only } => {
            return largefile(rig, blocks_each(size, block), block, only).await;
        }
        Workload::Random { size, block, writes } => {
            let blocks = blocks_each(size, block);
            let workers = rig.prepare(async move |seat| Random::new(seat, blocks, block, writes).await).await?;
            let (workers, phase) = rig.timed("random", workers, None).await?;
            rig.complete("verifying", workers, async |worker| worker.file.verify().await).await?;
            phase
        }
        Workload::Directory { files } => return growth::directory(rig, files).await,
        Workload::Age { fill, rounds } => growth::age(rig, fill, rounds).await?,
        Workload::Failover => {
            let (workers, phase) = rig.timed("failover", rig.prepare(Failover::new).await?, None).await?;
            rig.complete("verifying", workers, async |worker| worker.random.file.verify().await).await?;
            phase
        }
    };
    Ok(vec![phase])
}

async fn largefile(rig: &Rig<'_>, blocks: u64, block: u64, only: Option<Direction>) -> Result<Vec<Phase>> {
    let mut phases = Vec::new();
    let files = if only == Some(Direction::Read) {
        rig.prepare(async move |seat| BlockFile::open(seat, blocks, block).await).await?
    } else {
        let write = async move |seat| BlockFile::create(seat, blocks, block, 1).await;
        let (files, phase) = rig.complete("write", rig.seats.clone(), write).await?;
        phases.push(phase);
        files
    };
    if only != Some(Direction::Write) {
        phases.push(rig.complete("read", files, async |file| file.read_in_order(1).await).await?.1);
    }
    Ok(phases)
}
