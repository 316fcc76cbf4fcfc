//! The fuzz targets' bodies. Each takes any bytes, panics if the product misbehaves, and says how far the input got.
//!
//! `.fuzz/` runs them under libFuzzer and `tests/parsers/main.rs` on seeded bytes. Everything is simulated: no target
//! opens a file or a socket.

mod calls;
mod compounds;
mod datagrams;
mod disk;
mod input;
mod peers;
mod records;
mod workload;

pub use calls::calls;
pub use compounds::compounds;
pub use datagrams::datagrams;
pub use disk::{End, batch, edit_superblocks, log, superblock};
pub use peers::peers;
pub use records::records;

/// Whether the product took an input or turned it down. A target that only ever gives one of them tests little.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Refused,
}

impl Verdict {
    fn of(accepted: bool) -> Verdict {
        if accepted { Verdict::Accepted } else { Verdict::Refused }
    }
}
