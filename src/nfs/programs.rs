//! The RPC programs of the NFS port.

use std::net::SocketAddr;

#[allow(unused_imports)]
pub(super) use super::nlm::refusal;
use super::{Front, Route, mount, v3};
use crate::rpc::portmap::Program;
use crate::rpc::xdr::Decoder;
use crate::rpc::{CallHeader, Rejection};

/// What is served on the NFS port, for a portmapper to list.
pub const PROGRAMS: [Program; 3] = [
    Program { number: v3::PROGRAM, version: v3::VERSION },
    Program { number: mount::PROGRAM, version: MOUNT_VERSION_OLDEST },
    Program { number: mount::PROGRAM, version: mount::VERSION },
];

/// The versions of MOUNT differ only in MNT. macOS unmounts with version 1, and showmount may list with it.
pub(super) const MOUNT_VERSION_OLDEST: u32 = 1;

impl Front {
    /// Decides on a call for any program but NFS and MOUNT.
    pub(super) fn route_other(&self, _: SocketAddr, _: &CallHeader, _: Decoder) -> Result<Route, Rejection> {
        Err(Rejection::ProgramUnavailable)
    }
}
