//! The code behind Echo's binaries and tests. It is not a supported interface: flags, protocols, JSON and the box
//! format are.
//!
//! The layers, each using only those before it: `io`, `disk`, `fs`, `replica`, `rpc`, `nfs`, `server`. Apart from them,
//! `plan` models a group's availability.
#![doc(hidden)]

pub mod disk;
pub mod fs;
pub mod io;
pub mod nfs;
pub mod plan;
pub mod replica;
pub mod rpc;
pub mod server;
