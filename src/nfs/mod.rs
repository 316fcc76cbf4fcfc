//! NFS versions 3, 4.1 and 4.2 and the programs beside them, as translations onto the operations of `fs`.
//!
//! A call first meets the [`Front`] of the member that the client is connected to, which answers what needs no box
//! and names the box for the rest. It then runs on that box's primary as one transaction, in the [`Server`].

mod allow;
pub mod client;
mod damage;
mod front;
mod handle;
pub mod locks;
pub mod mount;
pub mod nlm;
mod options;
mod programs;
mod reply_cache;
mod server;
mod slots;
mod throttle;
pub mod v3;
pub mod v4;

pub use allow::{Allow, Rule, RuleError};
pub use front::{Front, Route, digest_of_call, failed_box, no_such_box, server_fault};
pub use handle::{Handle, Target};
pub use options::{Delegations, Options};
pub use programs::PROGRAMS;
pub use server::Server;
