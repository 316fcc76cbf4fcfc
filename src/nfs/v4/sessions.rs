//! The operations that make and end clients and sessions, and bind their back channels.
//!
//! Without RPCSEC_GSS there is no state protection, so any admitted connection may use a session whose id it knows.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;
use zerocopy::{FromZeros, IntoBytes};

use super::records::{BackChannel, Client, ClientId, Session, Tally, standing};
use super::scope::{Effect, Fault, Scope, require};
use super::sequence::CACHED_BYTES_MAX;
use super::wire::*;
use super::{OPERATIONS_MAX, budget, clients};
use crate::rpc::xdr::{Array, Decoder, Xdr};
use crate::rpc::{Auth, RECORD_BYTES_MAX};

/// Of one client.
const SESSIONS_MAX: usize = 8;
/// The RPC header and a SEQUENCE, of a call and of a reply.
const REQUEST_BYTES_MIN: u32 = 88;
const RESPONSE_BYTES_MIN: u32 = 80;

impl Scope<'_, '_> {
    fn dismiss(&mut self, client: ClientId) -> Result<(), Fault> {
        clients::depart(self.txn, client)?;
        self.seat.take_if(|seat| ClientId::of(&seat.call.session) == client);
        self.effects.push(Effect::Departed(client));
        Ok(())
    }

    fn has_state(&mut self, client: ClientId) -> Result<bool, Fault> {
        Ok(!clients::sessions(self.txn, client)?.is_empty() || Tally::read(self.txn, client)?.states() > 0)
    }

    /// A caller at another address is not taken for a restart of a client that has state and is still in touch.
    fn expect_same_host(&mut self, id: ClientId, client: &Client) -> Result<(), Fault> {
        let is_same = client.address.get().is_some_and(|address| address.ip() == self.call.address.ip().to_canonical());
        Ok(require(
            is_same || !self.live.is_active(id) || Tally::read(self.txn, id)?.states() == 0,
            Status::ClientIdInUse,
        )?)
    }

    pub(super) fn refuse(&self, what: &str, status: Status) -> Fault {
        self.server.note_refusal(self.call.address, what);
        status.into()
    }
}

impl ExchangeId {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Exchanged, Fault> {
        require(self.flags & !exchange::ASKABLE == 0, Status::Inval)?;
        match self.protection {
            Protection::None => {}
            Protection::Machine(_) => return Err(Status::Inval.into()),
            Protection::Secret(_) => return Err(Status::EncrAlgUnsupp.into()),
        }
        let (id, client) = self.identify(scope)?;
        let confirmed = if client.standing == standing::CONFIRMED { exchange::CONFIRMED } else { 0 };
        // The same on every member, so that a client takes them all for one server.
        let server = Bytes::from(format!("echo-{:016x}", scope.txn.box_id()));
        Ok(Exchanged {
            client: id.get(),
            sequence: client.sequence.get().wrapping_add(1),
            flags: exchange::USE_NON_PNFS | confirmed,
            protection: Protected::None,
            server_minor: 0,
            server_major: server.clone(),
            scope: server,
            implementation: Array(Vec::new()),
        })
    }

    /// The cases of RFC 5661, section 18.35.4.
    fn identify(&self, scope: &mut Scope) -> Result<(ClientId, Client), Fault> {
        let (owner, principal) = (xxh3_128(&self.owner.0).to_be_bytes(), scope.call.header.auth.principal());
        let confirmed = clients::named(scope.txn, &owner, standing::CONFIRMED)?;
        if self.flags & exchange::UPDATE_CONFIRMED != 0 {
            let (id, client) = confirmed.ok_or(Status::NoEnt)?;
            require(client.principal == principal, Status::Perm)?;
            require(client.verifier == self.verifier, Status::NotSame)?;
            return Ok((id, client));
        }
        match confirmed {
            Some((id, client)) if client.principal != principal => {
                require(scope.live.has_timed_out(id) || !scope.has_state(id)?, Status::ClientIdInUse)?;
                scope.dismiss(id)?;
            }
            Some((id, client)) if client.verifier == self.verifier => return Ok((id, client)),
            // One that has restarted keeps its old state until it confirms that.
            Some((id, client)) => scope.expect_same_host(id, &client)?,
            None => {}
        }
        if let Some((id, _)) = clients::named(scope.txn, &owner, standing::UNCONFIRMED)? {
            scope.dismiss(id)?;
        } else if confirmed.is_none() && !budget::admits_client(scope.txn)? {
            return Err(scope.refuse("clients", Status::Delay));
        }
        let (verifier, address) = (self.verifier, scope.call.address.into());
        let mut client = Client { principal: principal.into(), verifier, owner, address, ..Client::new_zeroed() };
        let length = client.name.len().min(self.owner.0.len());
        client.name[..length].copy_from_slice(&self.owner.0[..length]);
        client.name_length = length as u8;
        let id = clients::add(scope.txn, &client)?;
        scope.effects.push(Effect::Introduced(id));
        Ok((id, client))
    }
}

impl CreateSession {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<SessionCreated, Fault> {
        let id = ClientId::new(self.client);
        let mut client = clients::get(scope.txn, id)?.ok_or(Status::StaleClientId)?;
        if client.standing == standing::CONFIRMED && client.sequence == self.sequence {
            let stored = Bytes::copy_from_slice(&client.session_reply);
            return Ok(Decoder::new(&stored).get().map_err(|_| Status::ServerFault)?);
        }
        require(self.sequence == client.sequence.get().wrapping_add(1), Status::SeqMisordered)?;
        require(self.flags & !(session::PERSIST | session::BACK_CHANNEL | session::RDMA) == 0, Status::Inval)?;
        for channel in [&self.fore, &self.back] {
            let is_usable = channel.request_max >= REQUEST_BYTES_MIN && channel.response_max >= RESPONSE_BYTES_MIN;
            require(is_usable, Status::TooSmall)?;
        }
        require(self.fore.slots > 0 && self.fore.operations_max > 0, Status::Inval)?;
        if client.standing == standing::UNCONFIRMED {
            require(client.principal == scope.call.header.auth.principal(), Status::ClientIdInUse)?;
            if let Some((earlier_boot, record)) = clients::named(scope.txn, &client.owner, standing::CONFIRMED)? {
                scope.expect_same_host(earlier_boot, &record)?;
                scope.dismiss(earlier_boot)?;
            }
            clients::confirm(scope.txn, id, &mut client)?;
        }
        let created = self.make(scope, id)?;
        client.address = scope.call.address.into();
        client.sequence.set(self.sequence);
        client.session_reply.copy_from_slice(&created.to_xdr());
        clients::store(scope.txn, id, &client)?;
        // Else the client could lapse between this commit and its effects.
        scope.live.renew(id);
        Ok(created)
    }

    fn make(&self, scope: &mut Scope, client: ClientId) -> Result<SessionCreated, Fault> {
        let slots = self.fore.slots.min(budget::slots_offered(scope.txn)?);
        if slots == 0 || clients::sessions(scope.txn, client)?.len() >= SESSIONS_MAX {
            return Err(scope.refuse("sessions", Status::NoSpc));
        }
        let fore = Channel {
            header_padding: 0,
            request_max: self.fore.request_max.min(RECORD_BYTES_MAX as u32),
            response_max: self.fore.response_max.min(RECORD_BYTES_MAX as u32),
            cached_max: self.fore.cached_max.min(CACHED_BYTES_MAX),
            operations_max: self.fore.operations_max.min(OPERATIONS_MAX),
            slots,
            rdma: Array(Vec::new()),
        };
        let back = Channel { header_padding: 0, slots: self.back.slots.min(1), rdma: Array(Vec::new()), ..self.back };
        let mut channel = BackChannel { minor_version: scope.call.minor_version as u8, ..BackChannel::new_zeroed() };
        self.callback.apply(&mut channel);
        let is_bound = self.flags & session::BACK_CHANNEL != 0 && back.slots > 0 && back.operations_max >= 2;

        let id: SessionId = zerocopy::transmute!([client, ClientId::new(scope.txn.random())]);
        let record = Session {
            request_max: fore.request_max.into(),
            response_max: fore.response_max.into(),
            cached_max: fore.cached_max.into(),
            operations_max: fore.operations_max.into(),
            slots: slots.into(),
            has_back_channel: 0,
            has_revoked: (Tally::read(scope.txn, client)?.revoked != 0).into(),
        };
        budget::adjust(scope.txn, |usage| usage.slots += u64::from(slots))?;
        clients::store_session(scope.txn, &id, &record)?;
        clients::store_back_channel(scope.txn, &id, &channel)?;
        scope.effects.push(Effect::SessionMade(id));
        if is_bound {
            bind(scope, &id, record)?;
        }
        let flags = self.flags & session::PERSIST | if is_bound { session::BACK_CHANNEL } else { 0 };
        Ok(SessionCreated { session: id, sequence: self.sequence, flags, fore, back })
    }
}

/// Makes the caller's connection the session's back channel. It is of no use while Echo has no flavor to call with.
fn bind(scope: &mut Scope, id: &SessionId, session: Session) -> Result<(), Fault> {
    let mut channel = clients::back_channel(scope.txn, id)?.ok_or(Status::BadSession)?;
    if channel.credentials().is_some() {
        channel.address = scope.call.address.into();
        clients::store_back_channel(scope.txn, id, &channel)?;
        clients::store_session(scope.txn, id, &Session { has_back_channel: 1, ..session })?;
        scope.effects.push(Effect::Bound(*id, scope.call.address));
    }
    Ok(())
}

impl BackChannel {
    pub fn credentials(&self) -> Option<Auth> {
        match self.auth.into() {
            Auth::FLAVOR_NONE => Some(Auth::None),
            Auth::FLAVOR_SYS => Some(Auth::sys(self.uid.get(), self.gid.get(), &[])),
            _ => None,
        }
    }
}

impl BackChannelCtl {
    /// Takes the first flavor that Echo speaks.
    fn apply(&self, channel: &mut BackChannel) {
        let usable = self.auth.0.iter().find_map(|auth| match auth {
            CallbackAuth::None => Some((Auth::FLAVOR_NONE as u8, 0, 0)),
            CallbackAuth::Sys(CallbackUser { user, .. }) => Some((Auth::FLAVOR_SYS as u8, user.uid, user.gid)),
            CallbackAuth::Gss(_) => None,
        });
        let (auth, uid, gid) = usable.unwrap_or((u8::MAX, 0, 0));
        *channel = BackChannel { program: self.program.into(), auth, uid: uid.into(), gid: gid.into(), ..*channel };
    }

    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let id = scope.seat.as_ref().ok_or(Status::BadSession)?.call.session;
        let mut channel = clients::back_channel(scope.txn, &id)?.ok_or(Status::BadSession)?;
        self.apply(&mut channel);
        require(channel.credentials().is_some(), Status::NoEnt)?;
        Ok(clients::store_back_channel(scope.txn, &id, &channel)?)
    }
}

impl BindConnToSession {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<Bound, Fault> {
        let session = clients::session(scope.txn, &self.session)?.ok_or(Status::BadSession)?;
        let direction = match self.direction {
            AskedDirection::Fore => Direction::Fore,
            AskedDirection::Back => Direction::Back,
            AskedDirection::ForeOrBoth | AskedDirection::BackOrBoth => Direction::Both,
        };
        if direction != Direction::Fore {
            bind(scope, &self.session, session)?;
        }
        Ok(Bound { session: self.session, direction, rdma: false })
    }
}

impl DestroySession {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let session = clients::session(scope.txn, &self.session)?.ok_or(Status::BadSession)?;
        let is_own = scope.seat.take_if(|seat| seat.call.session == self.session).is_some();
        require(!is_own || scope.is_last, Status::NotOnlyOp)?;
        clients::remove_session(scope.txn, &self.session, &session)?;
        clients::forget_replies(scope.txn, self.session.as_bytes(), usize::MAX)?;
        scope.effects.push(Effect::SessionGone(self.session));
        Ok(())
    }
}

impl DestroyClientId {
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        let id = ClientId::new(self.client);
        clients::get(scope.txn, id)?.ok_or(Status::StaleClientId)?;
        require(!scope.has_state(id)?, Status::ClientIdBusy)?;
        scope.dismiss(id)
    }
}

impl ReclaimComplete {
    /// There is never anything to reclaim, but a client has to say so before it opens a file.
    pub(super) fn run(&self, scope: &mut Scope) -> Result<(), Fault> {
        if self.one_file_system {
            return Ok(scope.file().map(drop)?);
        }
        let client = scope.client()?;
        let tally = Tally::read(scope.txn, client)?;
        require(tally.has_reclaimed == 0, Status::CompleteAlready)?;
        Ok(Tally { has_reclaimed: 1, ..tally }.store(scope.txn, client)?)
    }
}

impl SetSsv {
    pub(super) fn run(&self, _: &mut Scope) -> Result<Bytes, Fault> {
        Err(Status::Inval.into())
    }
}
