//! The client's side of NFSv4.1 and 4.2, without I/O: for tests, the simulator and load generators.
//!
//! ```text
//! let mut client = Client::new(auth, first_xid, 2);
//! let exchanged = send(client.call(&[ExchangeId::new("name", boot).into()])).get::<ExchangeId>()?;
//! let created = send(client.call(&[CreateSession::new(&exchanged, slots, false).into()])).get::<CreateSession>()?;
//! let mut session = Session::new(client, &created);
//! send(session.call(0, &[ReclaimComplete { one_file_system: false }.into()])).status?;
//!
//! let call = session.call(slot, &[PutRootFh {}.into(), Lookup::new("echo").into(), GetFh {}.into()]);
//! stream.write_all(&call.framed())?;                  // to resend, write it again
//! let root = call.reply(&record)?.get::<GetFh>()?;
//! ```

use bytes::Bytes;

pub use super::wire::*;
use super::{COMPOUND, VERSION};
pub use crate::nfs::Handle;
use crate::nfs::v3;
pub use crate::nfs::v3::{DeviceNumber, FileType, Stability, access};
use crate::rpc::xdr::{Array, Decoder, Malformed, Xdr, encode_length};
use crate::rpc::{self, CallHeader, RECORD_BYTES_MAX, record_mark};
pub use crate::rpc::{Auth, ReplyError};

/// The program that this client asks to be called back on.
pub const CALLBACK_PROGRAM: u32 = 0x4000_0000;

/// Gives each COMPOUND its credentials and the next xid.
#[derive(Clone, Debug)]
pub struct Client {
    pub auth: Auth,
    pub minor_version: u32,
    next_xid: u32,
}

impl Client {
    pub fn new(auth: Auth, first_xid: u32, minor_version: u32) -> Client {
        Client { auth, minor_version, next_xid: first_xid }
    }

    /// A COMPOUND of just these operations.
    pub fn call(&mut self, operations: &[Op]) -> Call {
        self.call_after(None, operations)
    }

    fn call_after(&mut self, first: Option<Op>, operations: &[Op]) -> Call {
        let xid = self.next_xid;
        self.next_xid = xid.wrapping_add(1);
        let mut out = Vec::with_capacity(256);
        CallHeader { xid, program: v3::PROGRAM, version: VERSION, procedure: COMPOUND, auth: self.auth }
            .encode(&mut out);
        Opaque::default().encode(&mut out);
        self.minor_version.encode(&mut out);
        encode_length(first.iter().len() + operations.len(), &mut out);
        first.iter().chain(operations).for_each(|operation| operation.encode(&mut out));
        Call { xid, record: out.into() }
    }
}

/// Numbers the calls on each slot of a session.
#[derive(Clone, Debug)]
pub struct Session {
    pub client: Client,
    pub id: SessionId,
    /// The number of each slot's last call.
    pub sequences: Vec<u32>,
}

impl Session {
    pub fn new(client: Client, created: &SessionCreated) -> Session {
        Session { client, id: created.session, sequences: vec![0; created.fore.slots as usize] }
    }

    /// SEQUENCE and these operations. The slot's last call must have been answered, with a SEQUENCE that succeeded.
    pub fn call(&mut self, slot: u32, operations: &[Op]) -> Call {
        let highest_slot = self.sequences.len() as u32 - 1;
        let last = &mut self.sequences[slot as usize];
        *last = last.wrapping_add(1);
        let cache_this = operations.iter().any(|operation| operation.reach() != Reach::Nothing);
        let sequence = Sequence { session: self.id, sequence: *last, slot, highest_slot, cache_this };
        self.client.call_after(Some(sequence.into()), operations)
    }
}

/// An encoded COMPOUND.
#[derive(Clone, Debug)]
pub struct Call {
    pub xid: u32,
    /// Without a record mark.
    pub record: Bytes,
}

impl Call {
    /// The bytes to write to a stream.
    pub fn framed(&self) -> Vec<u8> {
        [&record_mark(self.record.len())[..], &self.record].concat()
    }

    /// Decodes the reply, which has no record mark.
    pub fn reply(&self, record: &Bytes) -> Result<Results, ReplyError> {
        rpc::decode_reply_with(self.xid, record, Results::decode)
    }
}

/// The reply to a COMPOUND.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Results {
    pub status: Result<(), Status>,
    /// The number and the results of each operation that succeeded.
    pub succeeded: Vec<(u32, Bytes)>,
    /// The lock in the way, if the status is [`Status::Denied`].
    pub denied: Option<LockDenied>,
}

impl Results {
    /// The results of the last operation of this kind that succeeded, or else why the COMPOUND failed.
    pub fn get<O: Operation>(&self) -> Result<O::Results, Status> {
        self.each::<O>().last().ok_or_else(|| self.status.err().unwrap_or(Status::BadXdr))
    }

    pub fn each<O: Operation>(&self) -> impl Iterator<Item = O::Results> {
        let mine = self.succeeded.iter().filter(|(number, _)| *number == O::NUMBER);
        mine.map(|(_, results)| Decoder::new(results).get().expect("decoded once already"))
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Results, Malformed> {
        let mut results = Results { status: input.get()?, succeeded: Vec::new(), denied: None };
        input.get::<Opaque>()?;
        for _ in 0..input.get::<u32>()? {
            let number = input.get()?;
            match input.get()? {
                Ok(()) => results.succeeded.push((number, input.span(|input| Op::skip_results(number, input))?)),
                Err(Status::Denied) => results.denied = Some(input.get()?),
                Err(_) if number == SetAttr::NUMBER => drop(input.get::<Bitmap>()?),
                Err(_) => {}
            }
        }
        Ok(results)
    }
}

/// A call from the server.
#[derive(Clone, Debug)]
pub struct Callback {
    pub header: CallHeader,
    pub sequence: CbSequence,
    /// `None` if the server only asks whether the channel works.
    pub operation: Option<CallbackOperation>,
}

impl Callback {
    /// `None` if the record is anything but one of Echo's callbacks.
    pub fn decode(record: &Bytes) -> Option<Callback> {
        let (header, mut arguments) = CallHeader::decode(record).ok()?;
        let mut operations = arguments.get::<CbCompound>().ok()?.operations.0.into_iter();
        let CallbackOperation::Sequence(sequence) = operations.next()? else { return None };
        Some(Callback { header, sequence, operation: operations.next() })
    }

    /// Checks its number against that of the `last` one, as a client that caches no replies does, and gives the reply
    /// without a record mark. The operation is to be acted on only if the flag is set.
    pub fn answer(&self, last: &mut u32) -> (Bytes, bool) {
        let CbSequence { session, sequence, slot, .. } = self.sequence;
        let status = match sequence.wrapping_sub(*last) {
            1 => Ok(()),
            0 => Err(Status::RetryUncachedRep),
            _ => Err(Status::SeqMisordered),
        };
        let operation = self.operation.as_ref().filter(|_| status.is_ok());
        let mut out = rpc::reply(self.header.xid, &status);
        Opaque::default().encode(&mut out);
        encode_length(1 + operation.iter().len(), &mut out);
        CB_SEQUENCE.encode(&mut out);
        status.encode(&mut out);
        if status.is_ok() {
            *last = sequence;
            CbSequenced { session, sequence, slot, highest_slot: 0, target_highest_slot: 0 }.encode(&mut out);
        }
        if let Some(operation) = operation {
            out.extend_from_slice(&operation.to_xdr()[..4]);
            OK.encode(&mut out);
        }
        (out.into(), status.is_ok())
    }
}

impl ExchangeId {
    /// A client that comes back with the same `name` and another `boot` loses its state.
    pub fn new(name: impl Into<Bytes>, boot: u64) -> ExchangeId {
        let (verifier, owner) = (boot.to_be_bytes(), Opaque(name.into()));
        ExchangeId { verifier, owner, flags: 0, protection: Protection::None, implementation: Array(Vec::new()) }
    }
}

impl CreateSession {
    /// Without a back channel, a client gets no delegations and is never called.
    pub fn new(exchanged: &Exchanged, slots: u32, back_channel: bool) -> CreateSession {
        let channel = |bytes, operations_max, slots| Channel {
            header_padding: 0,
            request_max: bytes,
            response_max: bytes,
            cached_max: 4096,
            operations_max,
            slots,
            rdma: Array(Vec::new()),
        };
        CreateSession {
            client: exchanged.client,
            sequence: exchanged.sequence,
            flags: if back_channel { session::BACK_CHANNEL } else { 0 },
            fore: channel(RECORD_BYTES_MAX as u32, 64, slots),
            back: channel(4096, 2, 1),
            callback: BackChannelCtl { program: CALLBACK_PROGRAM, auth: Array(vec![CallbackAuth::None]) },
        }
    }
}

impl Lookup {
    pub fn new(name: impl AsRef<[u8]>) -> Lookup {
        Lookup { name: Bytes::copy_from_slice(name.as_ref()) }
    }
}

impl GetAttr {
    pub fn of(numbers: &[u32]) -> GetAttr {
        GetAttr { mask: Bitmap::of(numbers) }
    }
}

impl Open {
    /// Opens the current file, denying nothing.
    pub fn current(owner: impl Into<Bytes>, access: u32) -> Open {
        let owner = StateOwner::named(owner);
        Open { seqid: 0, access, deny: share::NONE, owner, how: OpenHow::Existing, claim: Claim::Handle }
    }

    /// Opens a name in the current directory, denying nothing.
    pub fn named(owner: impl Into<Bytes>, access: u32, name: impl AsRef<[u8]>, how: OpenHow) -> Open {
        Open { how, claim: Claim::Name(Bytes::copy_from_slice(name.as_ref())), ..Open::current(owner, access) }
    }
}

impl OpenHow {
    /// Fails if the name exists.
    pub fn guarded(mode: u32) -> OpenHow {
        OpenHow::Create(CreateHow::Guarded(Fattr::default().with(attribute::MODE, mode)))
    }
}

impl Write {
    pub fn stable(stateid: StateId, offset: u64, data: impl Into<Bytes>) -> Write {
        Write { stateid, offset, stability: Stability::FileSync, data: data.into() }
    }
}

impl Lock {
    /// By way of an open, which any lock may take.
    pub fn new(open: StateId, owner: impl Into<Bytes>, lock_type: LockType, offset: u64, length: u64) -> Lock {
        let locker = Locker::New(NewLocker { open_seqid: 0, open, seqid: 0, owner: StateOwner::named(owner) });
        Lock { lock_type, reclaim: false, offset, length, locker }
    }
}

impl Unlock {
    pub fn new(stateid: StateId, offset: u64, length: u64) -> Unlock {
        Unlock { lock_type: LockType::Write, seqid: 0, stateid, offset, length }
    }
}
