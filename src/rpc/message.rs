//! The headers of calls and replies. A message that can be told to be a call is always answered.

use bytes::Bytes;

use super::Auth;
use super::auth::BODY_BYTES_MAX;
use super::xdr::{Decoder, Malformed, Xdr, xdr_structs, xdr_unions};

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const AUTH_BADCRED: u32 = 1;
const AUTH_BADVERF: u32 = 3;
const AUTH_TOOWEAK: u32 = 5;

/// Room for every reply of fixed size, so that encoding one allocates once.
const REPLY_CAPACITY: usize = 288;

/// The arguments of a remote procedure.
pub trait Procedure: Xdr {
    const PROGRAM: u32;
    const VERSION: u32;
    const NUMBER: u32;
    type Reply: Xdr;

    /// The call, without a record mark.
    fn to_call(&self, xid: u32, auth: Auth) -> Vec<u8> {
        let mut out = Vec::with_capacity(REPLY_CAPACITY);
        CallHeader { xid, program: Self::PROGRAM, version: Self::VERSION, procedure: Self::NUMBER, auth }
            .encode(&mut out);
        self.encode(&mut out);
        out
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallHeader {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    pub auth: Auth,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadCall {
    /// There is nothing to answer: close the connection.
    NotACall,
    Rejected {
        xid: u32,
        rejection: Rejection,
    },
}

impl CallHeader {
    /// The header, and a decoder at the start of the arguments.
    pub fn decode(message: &Bytes) -> Result<(CallHeader, Decoder<'_>), BadCall> {
        let mut input = Decoder::new(message);
        let mut word = || input.get::<u32>().map_err(|_| BadCall::NotACall);
        let xid = word()?;
        let rejected = |rejection| BadCall::Rejected { xid, rejection };
        if word()? != CALL {
            return Err(BadCall::NotACall);
        }
        let (rpc_version, program, version, procedure) = (word()?, word()?, word()?, word()?);
        if rpc_version != RPC_VERSION {
            return Err(rejected(Rejection::RpcMismatch));
        }
        let auth = input.get().map_err(|_| rejected(Rejection::BAD_CREDENTIAL))?;
        input.get::<Verifier>().map_err(|_| rejected(Rejection::BAD_VERIFIER))?;
        Ok((CallHeader { xid, program, version, procedure, auth }, input))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for word in [self.xid, CALL, RPC_VERSION, self.program, self.version, self.procedure] {
            word.encode(out);
        }
        self.auth.encode(out);
        Verifier.encode(out);
    }
}

/// Whether the message claims to be a reply.
pub fn is_reply(message: &[u8]) -> bool {
    message.get(4..8) == Some(&REPLY.to_be_bytes())
}

/// Neither flavor that we speak has a verifier: ours is empty, and a peer's is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Verifier;

impl Xdr for Verifier {
    fn encode(&self, out: &mut Vec<u8>) {
        Auth::None.encode(out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Verifier, Malformed> {
        let _flavor: u32 = input.get()?;
        input.opaque(BODY_BYTES_MAX).map(|_| Verifier)
    }
}

xdr_structs! {
    #[derive(Copy)]
    struct Versions { low: u32, high: u32 }
    #[derive(Copy)]
    struct Accepted { verifier: Verifier, status: AcceptStatus }
}

xdr_unions! {
    enum ReplyStatus { Accepted(accepted: Accepted) = 0, Denied(denied: Denied) = 1 }
    enum Denied { RpcMismatch(versions: Versions) = 0, Auth(status: u32) = 1 }
    enum AcceptStatus {
        Success = 0,
        ProgramUnavailable = 1,
        ProgramMismatch(versions: Versions) = 2,
        ProcedureUnavailable = 3,
        GarbageArguments = 4,
        SystemError = 5,
    }
}

/// Why a call did not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("only version 2 of RPC is spoken")]
    RpcMismatch,
    #[error("the credentials were refused with status {0}")]
    Auth(u32),
    #[error("the program is not served")]
    ProgramUnavailable,
    #[error("only versions {low} to {high} of the program are served")]
    ProgramMismatch { low: u32, high: u32 },
    #[error("the program has no such procedure")]
    ProcedureUnavailable,
    #[error("the arguments are malformed")]
    GarbageArguments,
    #[error("the server failed")]
    SystemError,
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Rejection {
        Rejection::GarbageArguments
    }
}

impl Rejection {
    pub const BAD_CREDENTIAL: Rejection = Rejection::Auth(AUTH_BADCRED);
    pub const BAD_VERIFIER: Rejection = Rejection::Auth(AUTH_BADVERF);
    pub const TOO_WEAK: Rejection = Rejection::Auth(AUTH_TOOWEAK);

    pub fn to_reply(self, xid: u32) -> Vec<u8> {
        let status = match self {
            Rejection::RpcMismatch => {
                ReplyStatus::Denied(Denied::RpcMismatch(Versions { low: RPC_VERSION, high: RPC_VERSION }))
            }
            Rejection::Auth(status) => ReplyStatus::Denied(Denied::Auth(status)),
            Rejection::ProgramUnavailable => accepted(AcceptStatus::ProgramUnavailable),
            Rejection::ProgramMismatch { low, high } => accepted(AcceptStatus::ProgramMismatch(Versions { low, high })),
            Rejection::ProcedureUnavailable => accepted(AcceptStatus::ProcedureUnavailable),
            Rejection::GarbageArguments => accepted(AcceptStatus::GarbageArguments),
            Rejection::SystemError => accepted(AcceptStatus::SystemError),
        };
        header(Vec::with_capacity(REPLY_CAPACITY), xid, status)
    }
}

fn accepted(status: AcceptStatus) -> ReplyStatus {
    ReplyStatus::Accepted(Accepted { verifier: Verifier, status })
}

fn header(mut out: Vec<u8>, xid: u32, status: ReplyStatus) -> Vec<u8> {
    xid.encode(&mut out);
    REPLY.encode(&mut out);
    status.encode(&mut out);
    out
}

/// The reply to a call that ran, up to its results.
pub fn reply_header(xid: u32) -> Vec<u8> {
    reply_header_in(Vec::with_capacity(REPLY_CAPACITY), xid)
}

/// The same, in an empty buffer of the caller's.
pub fn reply_header_in(buffer: Vec<u8>, xid: u32) -> Vec<u8> {
    header(buffer, xid, accepted(AcceptStatus::Success))
}

/// The reply to a call that ran, without a record mark.
pub fn reply(xid: u32, results: &impl Xdr) -> Vec<u8> {
    let mut out = reply_header(xid);
    results.encode(&mut out);
    out
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplyError {
    #[error("malformed reply: {0}")]
    Malformed(#[from] Malformed),
    #[error("malformed reply: {0} bytes follow the results")]
    Trailing(usize),
    #[error("the reply is to call {0:#x}, which is not the one awaited")]
    OtherCall(u32),
    #[error("the call was rejected: {0}")]
    Rejected(Rejection),
}

/// The results in `message`, which must be the reply to the call `xid`.
pub fn decode_reply<T: Xdr>(xid: u32, message: &Bytes) -> Result<T, ReplyError> {
    decode_reply_with(xid, message, T::decode)
}

/// The same, for results that `decode` takes apart to their end.
pub fn decode_reply_with<T>(
    xid: u32,
    message: &Bytes,
    decode: impl FnOnce(&mut Decoder<'_>) -> Result<T, Malformed>,
) -> Result<T, ReplyError> {
    let mut input = Decoder::new(message);
    match (input.get()?, input.get()?) {
        (found, REPLY) if found == xid => {}
        (found, REPLY) => return Err(ReplyError::OtherCall(found)),
        (_, other) => return Err(Malformed::Discriminant(other).into()),
    }
    let rejection = match input.get()? {
        ReplyStatus::Denied(Denied::RpcMismatch(_)) => Rejection::RpcMismatch,
        ReplyStatus::Denied(Denied::Auth(status)) => Rejection::Auth(status),
        ReplyStatus::Accepted(Accepted { status, .. }) => match status {
            AcceptStatus::Success => {
                let results = decode(&mut input)?;
                return if input.rest().is_empty() {
                    Ok(results)
                } else {
                    Err(ReplyError::Trailing(input.rest().len()))
                };
            }
            AcceptStatus::ProgramUnavailable => Rejection::ProgramUnavailable,
            AcceptStatus::ProgramMismatch(Versions { low, high }) => Rejection::ProgramMismatch { low, high },
            AcceptStatus::ProcedureUnavailable => Rejection::ProcedureUnavailable,
            AcceptStatus::GarbageArguments => Rejection::GarbageArguments,
            AcceptStatus::SystemError => Rejection::SystemError,
        },
    };
    Err(ReplyError::Rejected(rejection))
}
