//! The arguments and results of NLM's and NSM's procedures.

use bytes::Bytes;

use super::{PROGRAM, STATUS_PROGRAM, STATUS_VERSION, VERSION};
use crate::nfs::Handle;
use crate::nfs::v3::procedures;
use crate::rpc::Procedure;
use crate::rpc::xdr::{Decoder, Malformed, Xdr, xdr_structs, xdr_unions};

/// Procedures 1 to 5 each have a form that is not answered, at this distance: `LOCK_MSG`, say.
pub const MESSAGE_OFFSET: u32 = 5;
/// Its results come as a call of their own, at this distance: `LOCK_RES`.
pub const RESULT_OFFSET: u32 = 10;
/// The longest cookie, name or owner.
pub const OBJECT_BYTES_MAX: usize = 1024;

xdr_unions! {
    enum Status {
        Granted = 0,
        Denied = 1,
        NoLocks = 2,
        Blocked = 3,
        GracePeriod = 4,
        Deadlock = 5,
        ReadOnly = 6,
        Stale = 7,
        TooBig = 8,
        Failed = 9,
    }
}

xdr_structs! {
    /// A `length` of zero reaches the end of the file.
    struct Region { caller_name: Bytes, file: Handle, owner: Bytes, process: u32, offset: u64, length: u64 }
    struct Holder { exclusive: bool, process: u32, owner: Bytes, offset: u64, length: u64 }
    /// In `deny` and `access`, 1 is reading and 2 is writing.
    struct Reservation { caller_name: Bytes, file: Handle, owner: Bytes, deny: u32, access: u32 }

    struct Test { cookie: Bytes, exclusive: bool, region: Region }
    /// `state` grows each time that the client boots.
    struct Lock { cookie: Bytes, block: bool, exclusive: bool, region: Region, reclaim: bool, state: u32 }
    struct Cancel { cookie: Bytes, block: bool, exclusive: bool, region: Region }
    struct Unlock { cookie: Bytes, region: Region }
    /// From the server to the client.
    struct Granted { cookie: Bytes, exclusive: bool, region: Region }
    /// `GRANTED_RES`.
    struct GrantedResult { answer: Answer }
    struct Share { cookie: Bytes, reservation: Reservation, reclaim: bool }
    struct Unshare { cookie: Bytes, reservation: Reservation, reclaim: bool }
    /// From a client that has no status monitor.
    struct UnmonitoredLock { lock: Lock }
    struct FreeAll { name: Bytes, state: u32 }
    struct Notify { name: Bytes, state: u32 }

    struct Answer { cookie: Bytes, status: Status }
    struct ShareAnswer { cookie: Bytes, status: Status, sequence: u32 }
    struct MonitorAnswer { failed: bool, state: u32 }
}

/// There is a holder exactly if the status is [`Status::Denied`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TestAnswer {
    pub cookie: Bytes,
    pub status: Status,
    pub holder: Option<Holder>,
}

impl Xdr for TestAnswer {
    fn encode(&self, out: &mut Vec<u8>) {
        self.cookie.encode(out);
        self.status.encode(out);
        self.holder.iter().for_each(|holder| holder.encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<TestAnswer, Malformed> {
        let (cookie, status) = (input.get()?, input.get()?);
        Ok(TestAnswer { cookie, status, holder: (status == Status::Denied).then(|| input.get()).transpose()? })
    }
}

procedures! {
    1 Test => TestAnswer,
    2 Lock => Answer,
    3 Cancel => Answer,
    4 Unlock => Answer,
    5 Granted => Answer,
    15 GrantedResult => (),
    20 Share => ShareAnswer,
    21 Unshare => ShareAnswer,
    22 UnmonitoredLock => Answer,
    23 FreeAll => (),
}

impl Procedure for Notify {
    const PROGRAM: u32 = STATUS_PROGRAM;
    const VERSION: u32 = STATUS_VERSION;
    const NUMBER: u32 = 6;
    type Reply = ();
}
