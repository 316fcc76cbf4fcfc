//! The follower's side of resynchronising by pages.
//!
//! - Pages are left out only where the two maps prove that the copy has them already.
//! - A sound copy that holds changes which the primary never made is left as it is.
//! - The copy counts only once its root is the primary's.

use super::Replica;
use super::election::{Plan, Seat, Stage};
use super::follow::Stop;
use super::message::{Feed, Note};
use super::storage::Storage;
use crate::disk::{Comparison, Copied, Lineage, PageNo, Receiver};

/// The first version of the protocol in which a primary shows its map.
const COMPARING_PROTOCOL: u8 = 3;

impl Replica {
    pub(super) fn part_ways(&self, leader: Seat) -> Stop {
        let leader = self.roster.name(leader);
        self.give_up(format!(
            "this copy holds acknowledged changes that primary {leader} lacks, so another disk has gone back in time. \
             It was left as it is. To get at them, stop this member and run `echo-ctl salvage` on its file. To rejoin, \
             restart it with an empty --data"
        ));
        Stop::Over
    }

    async fn compare(&self, leader: Seat, reign: u64, plan: Plan, copied: Copied) -> Result<Lineage, Stop> {
        if copied == Copied::default() {
            return Ok(Lineage::Common);
        }
        // A member of an earlier release has taken that on trust, and the same is done while one leads.
        if self.transport().protocol(leader) < Some(COMPARING_PROTOCOL) {
            return Ok(Lineage::Common);
        }
        let session = self.open(leader, plan, Note::Compare { reign, copied })?;
        let mut comparison = Comparison::new(self.volume.clone(), copied);
        loop {
            match self.next(&session).await? {
                Feed::Pages(images) => comparison.compare(images).await,
                Feed::Mark(_) => return Ok(comparison.lineage),
                _ => return Err(Stop::Over),
            }
        }
    }

    pub(super) async fn copy(&self, leader: Seat, reign: u64, plan: Plan) -> Result<(), Stop> {
        self.await_winner(plan, Stage::Serve).await?;
        // The homes outlive the log, so this shortens the copy and keeps pages that the primary may yet need for repair.
        if let Some(store) = self.store() {
            store.checkpoint().await;
        }
        let (began, mut copied) = (self.host.now(), self.volume.copied());
        let lineage = self.compare(leader, reign, plan, copied).await?;
        match lineage {
            Lineage::Common => {}
            Lineage::Unproven => copied = Copied::default(),
            Lineage::Diverged => return Err(self.part_ways(leader)),
        }
        let session = self.open(leader, plan, Note::Copy { reign, copied })?;
        let Feed::CopyBegin { pages } = self.next(&session).await? else { return Err(Stop::Over) };
        self.note_new_copy(self.roster.me());
        tracing::info!("no log reaches back to this copy: taking the pages changed after batch {}", copied.through);
        self.void().await?;
        if lineage == Lineage::Unproven {
            tracing::warn!("this copy's map is too damaged to prove what it holds, so all of the box is copied");
            self.volume.distrust_homes().await?;
        }
        let receiver = Receiver::begin(self.volume.clone(), pages).await?;
        let received = &self.following.pages_received;
        let (before, mut root) = (received.get(), None);
        let (position, lost) = loop {
            match self.next(&session).await? {
                Feed::Pages(images) => {
                    received.set(received.get() + images.len() as u64);
                    let sent = images.first().filter(|(page, _)| *page == PageNo(0));
                    root = sent.map(|(_, contents)| crate::disk::checksum(&contents[..])).or(root);
                    receiver.write(images).await?;
                }
                Feed::CopyBegin { pages } => receiver.make_room(pages).await?,
                Feed::Mark(copied) => receiver.mark(copied).await?,
                Feed::CopyEnd { position, lost } => break (position, lost),
                _ => return Err(Stop::Over),
            }
        };
        if root.is_some_and(|root| root != position.root) && !lost.contains(&PageNo(0)) {
            tracing::error!("the copy by pages did not end with the primary's root, so it starts again from nothing");
            self.volume.distrust_homes().await?;
            return Err(Stop::Over);
        }
        let store = receiver.finish(position, self.cache_size.get()).await?;
        store.mark_lost(&lost);
        self.set_storage(Storage::Store(store));
        tracing::info!("took {} pages in {:.1?}", received.get() - before, self.host.now() - began);
        self.stream(&session, reign, position.sequence).await
    }
}
