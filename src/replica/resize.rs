//! Growing a box and resizing its logs, on an operator's command to any member.
//!
//! That member has every copy in reach reserve the room, and only then has the change made: by the primary, which
//! commits the box's new size like any change, or by each copy to its own log. Every step can be run again.

use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};

use super::Replica;
use super::election::{Seat, Set};
use super::errand::Errand;
use crate::disk::{Kind, LOG_SIZE_MIN, Layout, Reshape};
use crate::io::PAGE_SIZE;

const BLOCK: u64 = PAGE_SIZE as u64;
/// The longest that changes are paused for one try, and how many are made.
const PAUSE_MAX: Duration = Duration::from_secs(1);
const TRIES: u32 = 4;
const PRIMARY_PATIENCE: Duration = Duration::from_secs(5);
const STEP_PATIENCE: Duration = Duration::from_secs(60);

/// In bytes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Resize {
    /// The whole file, as `--size` counts.
    Size(u64),
    Log(u64),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Resized {
    pub copies: Vec<CopySize>,
    /// Copies that are away or catching up. They grow by themselves, but keep the logs that they have.
    pub away: Vec<String>,
}

/// In bytes.
#[derive(Debug, Serialize, Deserialize)]
pub struct CopySize {
    pub name: String,
    pub size: u64,
    pub log_size: u64,
}

/// What a copy is asked to do. Each is answered by a [`Survey`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Step {
    Look,
    Reserve { change: Reshape, done: u64 },
    Release,
    Make(Reshape),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Survey {
    layout: Layout,
    /// The size of the box, if the copy is whole.
    pages: Option<u64>,
    /// Blocks reserved so far, and needed.
    reserved: (u64, u64),
}

impl Replica {
    pub(super) async fn take_step(&self, step: Step) -> Result<Survey, String> {
        if self.volume.kind() == Kind::Witness {
            return Err("it is a witness, and has no copy".into());
        }
        let store = || self.store().ok_or("its copy is incomplete. Try again when it has caught up");
        let (patience, mut reserved) = (PAUSE_MAX.min(self.config.disk_timeout / 2), (0, 0));
        let outcome = match step {
            Step::Look => Ok(()),
            Step::Reserve { change, done } => self.volume.reserve(change, done).await.map(|now| reserved = now),
            Step::Release => self.volume.release().await,
            Step::Make(Reshape::Pages(pages)) => store()?.grow(pages, patience).await,
            Step::Make(Reshape::Log(blocks)) => store()?.resize_log(blocks, patience).await,
        };
        outcome.map_err(|error| error.to_string())?;
        let layout = self.volume.layout();
        if matches!(step, Step::Make(_)) {
            let [size, log_size] = [layout.blocks, layout.log_blocks].map(|blocks| HumanBytes(blocks * BLOCK));
            tracing::info!("resized: this copy takes {size}, with a log of {log_size}");
        }
        Ok(Survey { layout, pages: self.store().map(|store| store.pages()), reserved })
    }

    async fn ask_step(&self, copy: Seat, step: Step) -> Result<Survey, String> {
        self.send_errand(copy, Errand::Resize(step), STEP_PATIENCE).await
    }

    /// The primary and the copies in reach, once those include all that a commit needs.
    async fn await_copies(&self) -> Result<(Seat, Set), String> {
        let found = self.changed.wait_for(|| {
            let election = self.election.borrow();
            let (epoch, copies) = (election.serving()?, election.rules().copies);
            let in_reach = self.helpers().with(self.roster.me()).and(copies);
            let in_reach = in_reach.filter(|seat| seat != self.roster.me() || self.volume.failure().is_none());
            epoch.write_set.and(copies).minus(in_reach).is_empty().then_some((epoch.primary.into(), in_reach))
        });
        let found = self.host.timeout(PRIMARY_PATIENCE, found).await;
        found.ok_or("the box is not in service, or this member cannot reach its copies. See `echo-ctl status`".into())
    }

    /// `progress` is shown the bytes reserved and to be reserved. The error is a sentence for the operator.
    pub async fn resize(&self, resize: Resize, progress: impl Fn(u64, u64)) -> Result<Resized, String> {
        let (primary, in_reach) = self.await_copies().await?;
        let mut surveys = Vec::new();
        for copy in in_reach.seats() {
            surveys.push((copy, self.ask_step(copy, Step::Look).await?));
        }
        let change = plan(resize, primary, &surveys)?;
        surveys.retain(|(_, survey)| survey.pages.is_some() || matches!(change, Reshape::Pages(_)));
        let copies: Set = surveys.iter().map(|(copy, _)| *copy).collect();

        if let Err(reason) = self.reserve_on(copies, change, progress).await {
            for copy in copies.seats() {
                // One that is out of reach gives the room back at its next resize.
                let _ = self.ask_step(copy, Step::Release).await;
            }
            return Err(format!("{reason}. Nothing was changed"));
        }
        match change {
            Reshape::Pages(_) => self.make(None, change).await?,
            Reshape::Log(_) => {
                for copy in copies.seats() {
                    self.make(Some(copy), change).await?;
                }
            }
        }

        Ok(self.conclude(copies, change).await)
    }

    /// Sees what each copy has become, and has it give back any room that an earlier command left reserved.
    async fn conclude(&self, copies: Set, change: Reshape) -> Resized {
        let mut resized = Resized { copies: Vec::new(), away: Vec::new() };
        let has_changed = |layout: &Layout| match change {
            Reshape::Pages(pages) => layout.pages >= pages,
            Reshape::Log(blocks) => layout.log_blocks == blocks,
        };
        let all = self.election.borrow().rules().copies;
        for copy in all.seats() {
            let name = self.roster.name(copy);
            let survey = if copies.has(copy) { self.ask_step(copy, Step::Look).await.ok() } else { None };
            match survey.map(|survey| survey.layout).filter(has_changed) {
                Some(Layout { blocks, log_blocks, .. }) => {
                    let _ = self.ask_step(copy, Step::Release).await;
                    resized.copies.push(CopySize { name, size: blocks * BLOCK, log_size: log_blocks * BLOCK });
                }
                None => resized.away.push(name),
            }
        }
        resized
    }

    /// In turns, so that a copy without the space is found out at once.
    async fn reserve_on(&self, copies: Set, change: Reshape, progress: impl Fn(u64, u64)) -> Result<(), String> {
        let mut states: Vec<_> = copies.seats().map(|copy| (copy, (0, 1))).collect();
        loop {
            for (copy, state) in states.iter_mut().filter(|(_, (done, total))| done < total) {
                *state = self.ask_step(*copy, Step::Reserve { change, done: state.0 }).await?.reserved;
            }
            let (done, total) = states.iter().fold((0, 0), |sum, (_, state)| (sum.0 + state.0, sum.1 + state.1));
            progress(done * BLOCK, total * BLOCK);
            if done >= total {
                return Ok(());
            }
        }
    }

    /// On one copy, or else on whichever is primary.
    async fn make(&self, copy: Option<Seat>, change: Reshape) -> Result<(), String> {
        let mut tries = 1;
        loop {
            let attempt =
                async { self.ask_step(copy.unwrap_or(self.await_copies().await?.0), Step::Make(change)).await };
            match attempt.await {
                Ok(_) => return Ok(()),
                Err(reason) if tries == TRIES => {
                    return Err(format!("{reason}. The change may be partly made, which is safe. Run this again"));
                }
                Err(_) => tries += 1,
            }
            self.host.sleep(self.config.lease).await;
        }
    }
}

fn plan(resize: Resize, primary: Seat, surveys: &[(Seat, Survey)]) -> Result<Reshape, String> {
    let size = match resize {
        Resize::Log(size) if size >= LOG_SIZE_MIN => return Ok(Reshape::Log(size / BLOCK)),
        Resize::Log(_) => return Err(format!("a log must hold any batch: give at least {}M", LOG_SIZE_MIN >> 20)),
        Resize::Size(size) => size,
    };
    let pages = surveys.iter().find(|(copy, _)| *copy == primary).and_then(|(_, survey)| survey.pages);
    let pages = pages.ok_or("the primary has just changed. Try again")?;
    // The copies' logs may differ, and no file is to outgrow the size.
    let overhead = surveys.iter().map(|(_, survey)| survey.layout.blocks - survey.layout.pages).max().unwrap_or(0);
    if size / BLOCK < overhead + pages {
        let now = (overhead + pages) * BLOCK;
        return Err(format!(
            "the box is {} already ({now} bytes, its log included), and cannot shrink, because its pages may lie \
             anywhere in it. Give a larger size, or copy the files to a smaller box",
            HumanBytes(now)
        ));
    }
    Ok(Reshape::Pages(size / BLOCK - overhead))
}
