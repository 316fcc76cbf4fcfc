//! Replication: one [`Replica`] for each box on each member. A lone server is a group of one.
//!
//! - `election` decides who is primary and which members a commit must reach. It does no I/O.
//! - `transport` carries beacons and messages over authenticated UDP.
//! - `member` and `beacons` join those two to the member's storage, until `leave` stops it.
//! - `feed` sends a peer the log and `resync` the pages that it lacks; `follow` and `follow_pages` take them.
//! - `repair` mends single pages.
//! - `charter` lists the members and the settings that can change. `amend` drafts a change, `steward` sees it through
//!   on the primary, and `adopt` puts it into effect on each member. `promote` is for when no primary can be had.
//! - `fence` deals with silent members under available-copy.
//! - `rollback` finds out that a disk has gone back in time, `slow` that one is slow, and `locate` where the peers are.
//! - `health` judges all of that from every member's view, and `status` and `examine` show it.
//! - `level` raises the level of the box's format.
//! - `resize` grows the box and resizes the logs.
//! - `contacts` is what the server asks when its boxes change.
//! - `memory` keeps track of what was acknowledged before it was flushed.
//! - `forward` gets each call to the primary, and `errand` an operator's request to any member.
//!
//! `docs/replication.md` describes the protocol and argues its safety.

mod adopt;
mod amend;
mod beacons;
mod charter;
mod config;
mod contacts;
pub mod election;
mod errand;
mod examine;
mod feed;
mod fence;
mod follow;
mod follow_pages;
mod forward;
mod health;
mod leave;
mod level;
mod locate;
mod member;
mod memory;
mod message;
mod promote;
mod repair;
mod resize;
mod resync;
mod rollback;
mod roster;
mod service;
mod settings;
mod slow;
mod status;
mod steward;
mod storage;
pub mod transport;

pub use amend::{AVAILABLE_COPIES_MAX, Amendment};
pub use config::{
    Commit, Config, Facts, Key, MEMBERS_MAX, Member, NAME_MAX, NOWHERE, Policy, Quorum, Site, Sockets, StartError,
    check_address,
};
pub use contacts::Contacts;
pub use examine::Examination;
pub use member::Replica;
pub use promote::Promotion;
pub use resize::{CopySize, Resize, Resized};
pub use service::{Call, Refusal, Reset, Service};
pub use settings::Membership;
pub use status::{MemberStatus, Role, Scrub, Status};
pub use steward::{Amended, Manner};
pub use transport::tags;
