//! Echo's binaries, run as their users run them.

mod bench;
mod boxes;
mod clients;
mod crashes;
mod ctl;
#[path = "../support/fixture.rs"]
mod fixture;
mod groups;
mod health;
mod load;
mod locks;
mod lone;
mod memory;
mod monitoring;
mod operating;
mod plan;
mod salvage;
mod scrub;
mod start_up;
mod storage;
#[path = "../support/mod.rs"]
mod support;
