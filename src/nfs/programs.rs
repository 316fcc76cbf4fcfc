//! The RPC programs of the NFS port.

use std::net::SocketAddr;

use bytes::Bytes;

pub(super) use super::nlm::refusal;
use super::{Front, Route, mount, nlm, v3, v4};
use crate::rpc::portmap::Program;
use crate::rpc::xdr::Decoder;
use crate::rpc::{CallHeader, Rejection};

/// What is served on the NFS port, for a portmapper to list.
pub const PROGRAMS: [Program; 6] = [
    Program { number: v3::PROGRAM, version: v3::VERSION },
    Program { number: v3::PROGRAM, version: v4::VERSION },
    Program { number: mount::PROGRAM, version: MOUNT_VERSION_OLDEST },
    Program { number: mount::PROGRAM, version: mount::VERSION },
    Program { number: nlm::PROGRAM, version: nlm::VERSION },
    Program { number: nlm::STATUS_PROGRAM, version: nlm::STATUS_VERSION },
];

/// The versions of MOUNT differ only in MNT. macOS unmounts with version 1, and showmount may list with it.
pub(super) const MOUNT_VERSION_OLDEST: u32 = 1;

fn is_for_locks(header: &CallHeader) -> bool {
    Program { number: header.program, version: header.version }.is_for_locks()
}

impl Front {
    /// Decides on a call for any program but NFS and MOUNT.
    pub(super) fn route_other(
        &self,
        caller: SocketAddr,
        header: &CallHeader,
        input: Decoder,
    ) -> Result<Route, Rejection> {
        if is_for_locks(header) { nlm::route(self, caller, header, input) } else { Err(Rejection::ProgramUnavailable) }
    }

    /// Decides on a datagram that came to the NFS port. Its source may be forged, so a stranger gets no answer.
    pub fn route_datagram(&self, caller: SocketAddr, datagram: &Bytes) -> Option<Route> {
        let (header, _) = CallHeader::decode(datagram).ok()?;
        (is_for_locks(&header) && self.knows(caller.ip())).then(|| self.route(caller, datagram))
    }
}
