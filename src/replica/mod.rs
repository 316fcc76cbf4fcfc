//! Replication: one [`Replica`] for each box on each member. A lone server is a group of one.
//!
//! - `election` decides who is primary and which members a commit must reach. It does no I/O.
//! - `transport` carries beacons and messages over authenticated UDP.
//! - `member` and `beacons` join those two to the member's storage, until `leave` stops it.
//! - `feed` sends a peer the log and `resync` the pages that it lacks; `follow` takes them, and `repair` mends single pages.
//! - `charter` lists the members and the settings that can change. `amend` drafts a change, `steward` sees it through
//!   on the primary, and `adopt` puts it into effect on each member. `promote` is for when no primary can be had.
//! - `fence` deals with silent members under available-copy.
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
mod feed;
mod fence;
mod follow;
mod forward;
mod leave;
mod member;
mod memory;
mod message;
mod promote;
mod repair;
mod resize;
mod resync;
mod roster;
mod service;
mod settings;
mod status;
mod steward;
mod storage;
pub mod transport;

pub use amend::{AVAILABLE_COPIES_MAX, Amendment};
pub use config::{
    Commit, Config, Key, MEMBERS_MAX, Member, NAME_MAX, Policy, Quorum, Site, Sockets, StartError, check_address,
};
pub use contacts::Contacts;
pub use member::Replica;
pub use promote::Promotion;
pub use resize::{CopySize, Resize, Resized};
pub use service::{Call, Refusal, Reset, Service};
pub use settings::Membership;
pub use status::{MemberStatus, Role, Scrub, Status};
pub use steward::{Amended, Manner};
pub use transport::tags;
