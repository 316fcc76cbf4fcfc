//! Replication: one [`Replica`] for each box on each member. A lone server is a group of one.
//!
//! - `election` decides who is primary and which members a commit must reach. It does no I/O.
//! - `transport` carries beacons and messages over authenticated UDP.
//! - `member` joins those two to the member's storage, until `leave` stops it.
//! - `feed` sends a peer the log and `resync` the pages that it lacks; `follow` takes them, and `repair` mends single pages.
//! - `resize` grows the box and resizes the logs.
//! - `memory` keeps track of what was acknowledged before it was flushed.
//! - `forward` gets each call to the primary, and `errand` an operator's request to any member.
//!
//! `docs/replication.md` describes the protocol and argues its safety.

mod config;
pub mod election;
mod errand;
mod feed;
mod follow;
mod forward;
mod leave;
mod member;
mod memory;
mod message;
mod repair;
mod resize;
mod resync;
mod roster;
mod service;
mod status;
mod storage;
pub mod transport;

pub use config::{Commit, Config, MEMBERS_MAX, Member, NAME_MAX, Sockets, StartError};
pub use member::Replica;
pub use resize::{CopySize, Resize, Resized};
pub use service::{Call, Refusal, Reset, Service};
pub use status::{MemberStatus, Role, Scrub, Status};
pub use transport::tags;
