//! From the record of a COMPOUND to its reply, on the box's primary.

use std::net::SocketAddr;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::compound::{self, Demand, Opening, Unrunnable};
use super::records::ClientId;
use super::run::{self, Answer, Step};
use super::scope::Effect;
use super::wire::{Op, Opaque, Status};
use super::{COMPOUND, Live, MINOR_VERSIONS, Patience};
use crate::disk::{Abort, Failure, Store, Txn};
use crate::fs;
use crate::io::{Host, Payload};
use crate::nfs::Server;
use crate::nfs::allow::Grant;
use crate::replica::{Call, Refusal};
use crate::rpc::xdr::Decoder;
use crate::rpc::{self, CallHeader, Rejection};

/// A COMPOUND that has been decoded and admitted.
pub(super) struct Admitted {
    pub header: CallHeader,
    pub address: SocketAddr,
    pub grant: Grant,
    pub tag: Opaque,
    pub minor_version: u32,
    /// How many operations it claims to have, and its length.
    pub count: u32,
    pub bytes: usize,
    pub operations: Vec<Result<Op, Unrunnable>>,
    pub demand: Demand,
    /// For a change: of its user and of all that follows its first operation.
    pub digest: u64,
}

impl Admitted {
    /// Whether it may be answered from the committed state. A client whose lease has run out may be departing in a
    /// transaction that has yet to commit, and must not be told meanwhile that the lease is renewed.
    fn is_query(&self, live: &Live) -> bool {
        let Some(Ok(Op::Sequence(first))) = self.operations.first() else { return false };
        !self.demand.is_change && !live.has_lapsed(ClientId::of(&first.session))
    }
}

/// What one transaction is to do for a COMPOUND.
pub(super) struct Attempt<'a> {
    pub server: &'a Server,
    pub live: &'a Live,
    pub host: &'a Host,
    pub call: &'a Admitted,
    pub bytes_done: u64,
    /// If not, a delegation in the way gets the client told to try again.
    pub may_wait: bool,
}

impl Server {
    /// The error is the answer to a call that gets no further.
    fn admit_compound(&self, call: &Call, header: CallHeader, arguments: Decoder<'_>) -> Result<Admitted, Vec<u8>> {
        let reject = |rejection: Rejection| rejection.to_reply(header.xid);
        let mut grant = self.allow.grant(call.caller, &header.auth).map_err(|_| reject(Rejection::TOO_WEAK))?;
        grant.writable &= header.procedure == COMPOUND;
        let mut opening = Opening::decode(arguments.clone()).map_err(|malformed| reject(malformed.into()))?;
        if !MINOR_VERSIONS.contains(&opening.minor_version) {
            return Err(compound::failure(&header, arguments, Status::MinorVersionMismatch));
        }
        let mut operations = Vec::with_capacity(opening.count.min(super::OPERATIONS_MAX) as usize);
        operations.extend(opening.next());
        let rest = opening.input.rest();
        operations.extend(&mut opening);
        let mut demand = Demand::default();
        operations.iter().flatten().enumerate().for_each(|(index, operation)| demand.add(index, operation));
        Ok(Admitted {
            header,
            address: call.caller,
            grant,
            tag: opening.tag,
            minor_version: opening.minor_version,
            count: opening.count,
            bytes: call.record.len(),
            operations,
            demand,
            digest: if demand.is_change { xxh3_64_with_seed(rest, header.auth.principal().into()) } else { 0 },
        })
    }

    pub(in crate::nfs) async fn serve_compound(
        &self,
        store: &Store,
        record: &Call,
        header: CallHeader,
        arguments: Decoder<'_>,
    ) -> Result<Payload, Refusal> {
        let call = &match self.admit_compound(record, header, arguments.clone()) {
            Ok(admitted) => admitted,
            Err(reply) => return Ok(reply.into()),
        };
        let (live, host) = (&*self.live(), store.host());
        let mut patience = Patience::new(live, call.bytes + call.demand.bytes);
        let mut attempt = Attempt { server: self, live, host, call, bytes_done: 0, may_wait: true };
        let mut is_query = call.is_query(live);
        let (status, problem) = loop {
            live.expect_current()?;
            let returned = live.next_return();
            let body = |txn: &mut Txn<'_>| {
                let step = run::step(txn, &attempt);
                fs::Error::settle(txn, step)
            };
            match if is_query { store.query(body).await } else { store.transact(body).await } {
                Ok(Ok(Step::Answered(answer))) if answer.effects.is_empty() && answer.trouble.is_none() => {
                    return Ok(answer.reply.into());
                }
                // Boxed, to keep what is rare out of the size of every call's task.
                Ok(Ok(Step::Answered(answer))) => return Ok(Box::pin(self.follow_up(store, live, answer)).await),
                Ok(Ok(Step::Again { bytes_done })) => attempt.bytes_done = bytes_done,
                // A query may not have seen that the delegation is back.
                Ok(Ok(Step::Delegated)) if is_query => is_query = false,
                Ok(Ok(Step::Delegated)) => attempt.may_wait = patience.wait(host, returned).await,
                Err(Failure::NotPrimary) => return Err(Refusal::NotPrimary),
                Ok(Err(fs::Error::NoSpace)) | Err(Failure::NoSpace) => {
                    break (Status::Delay, "there is no room for its reply among the box's protocol state".into());
                }
                Ok(Err(error)) => break (Status::ServerFault, error.to_string()),
                Err(failure) => break (Status::ServerFault, failure.to_string()),
            }
        };
        Box::pin(self.complain(store, "COMPOUND", None, &problem, None)).await;
        Ok(compound::failure(&header, arguments, status).into())
    }

    async fn follow_up(&self, store: &Store, live: &Live, answer: Answer) -> Payload {
        let mut departed = Vec::new();
        for effect in answer.effects {
            match effect {
                Effect::Introduced(client) => live.begin_lease(client),
                Effect::Departed(client) => {
                    live.end_lease(client);
                    departed.push(client);
                }
                Effect::SessionMade(session) => live.begin_session(&session),
                Effect::SessionGone(session) => live.end_session(&session),
                Effect::Bound(session, address) => live.bind(&session, address),
                Effect::Returned(delegation, file) => {
                    live.note_return(delegation);
                    self.locks.announce(file);
                }
            }
        }
        // A client that has restarted must not find its own old locks in its way. After a failure the keeper goes on.
        for client in departed {
            let _ = self.clear_away(store, live, client).await;
        }
        if let Some(trouble) = answer.trouble {
            let page = if let fs::Error::Abort(Abort::Damaged(page)) = trouble.error { Some(page) } else { None };
            self.complain(store, trouble.operation, trouble.file, &trouble.error.to_string(), page).await;
        }
        answer.reply.into()
    }

    /// Takes a record that is no call, if it is for this version: the reply to a callback, or an empty one, which says
    /// that the connection has closed.
    pub(in crate::nfs) fn overhear(&self, host: &Host, call: &Call) -> bool {
        if call.record.is_empty() {
            self.live().hang_up(call.caller);
        } else if rpc::is_reply(&call.record) {
            self.live().hear_answer(host.now(), call.caller, &call.record);
        } else {
            return false;
        }
        true
    }
}
