//! The arguments and results of the operations on clients and sessions.

use bytes::Bytes;

use super::{Bitmap, Opaque, Time};
use crate::rpc::AuthSys;
use crate::rpc::xdr::{Array, xdr_choices, xdr_structs, xdr_unions};

/// The flags of EXCHANGE_ID.
pub mod exchange {
    pub const USE_NON_PNFS: u32 = 0x1_0000;
    pub const UPDATE_CONFIRMED: u32 = 0x4000_0000;
    pub const CONFIRMED: u32 = 0x8000_0000;
    /// All that a client may set.
    pub const ASKABLE: u32 = 0x4007_0103;
}

/// The flags of CREATE_SESSION.
pub mod session {
    pub const PERSIST: u32 = 1;
    pub const BACK_CHANNEL: u32 = 2;
    pub const RDMA: u32 = 4;
}

/// The flags in the results of SEQUENCE.
pub mod notice {
    pub const CB_PATH_DOWN: u32 = 0x001;
    pub const RECALLABLE_STATE_REVOKED: u32 = 0x040;
    pub const CB_PATH_DOWN_SESSION: u32 = 0x200;
    pub const BACKCHANNEL_FAULT: u32 = 0x400;
}

pub type SessionId = [u8; 16];

xdr_unions! {
    enum AskedDirection { Fore = 1, Back = 2, ForeOrBoth = 3, BackOrBoth = 7 }
    enum Direction { Fore = 1, Back = 2, Both = 3 }
    /// `state_protect4_r`, as far as a client without RPCSEC_GSS can get it.
    enum Protected { None = 0 }
}

xdr_choices! {
    enum Protection { None = 0, Machine(operations: ProtectedOperations) = 1, Secret(parameters: SecretParameters) = 2 }
    enum CallbackAuth { None = 0, Sys(user: CallbackUser) = 1, Gss(handles: GssHandles) = 6 }
}

xdr_structs! {
    struct ProtectedOperations { enforced: Bitmap, allowed: Bitmap }
    struct SecretParameters {
        operations: ProtectedOperations,
        hashes: Array<Bytes, 16>,
        ciphers: Array<Bytes, 16>,
        window: u32,
        handles: u32,
    }
    struct Implementation { domain: Bytes, name: Bytes, date: Time }

    struct ExchangeId {
        verifier: [u8; 8],
        owner: Opaque,
        flags: u32,
        protection: Protection,
        implementation: Array<Implementation, 1>,
    }
    struct Exchanged {
        client: u64,
        sequence: u32,
        flags: u32,
        protection: Protected,
        server_minor: u64,
        server_major: Bytes,
        scope: Bytes,
        implementation: Array<Implementation, 1>,
    }

    /// `channel_attrs4`. Sizes are of whole RPC messages.
    struct Channel {
        header_padding: u32,
        request_max: u32,
        response_max: u32,
        cached_max: u32,
        operations_max: u32,
        slots: u32,
        rdma: Array<u32, 1>,
    }
    struct CallbackUser { stamp: u32, machine: Bytes, user: AuthSys }
    struct GssHandles { service: u32, server: Bytes, client: Bytes }
    /// Also the arguments of BACKCHANNEL_CTL.
    struct BackChannelCtl { program: u32, auth: Array<CallbackAuth, 16> }

    struct CreateSession { client: u64, sequence: u32, flags: u32, fore: Channel, back: Channel, callback: BackChannelCtl }
    struct SessionCreated { session: SessionId, sequence: u32, flags: u32, fore: Channel, back: Channel }

    struct BindConnToSession { session: SessionId, direction: AskedDirection, rdma: bool }
    struct Bound { session: SessionId, direction: Direction, rdma: bool }

    struct DestroySession { session: SessionId }
    struct DestroyClientId { client: u64 }
    struct ReclaimComplete { one_file_system: bool }
    struct SetSsv { secret: Bytes, digest: Bytes }

    #[derive(Copy)]
    struct Sequence { session: SessionId, sequence: u32, slot: u32, highest_slot: u32, cache_this: bool }
    #[derive(Copy)]
    struct Sequenced {
        session: SessionId,
        sequence: u32,
        slot: u32,
        highest_slot: u32,
        target_highest_slot: u32,
        notices: u32,
    }
}
