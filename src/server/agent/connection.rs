//! One connection: a task that reads calls and writes replies, and a task for each call.
//!
//! - A call that has started runs to its end, even if its connection goes, and stays charged until then.
//! - A connection that ends while it owes a reply is reset, so that the client resends at once.
//! - A connection changes cores only when it is idle, so nothing but the socket moves.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::net::Ipv6Addr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::FutureExt;
use futures_lite::future::poll_once;

use super::intake::Intake;
use super::load::{Charge, Class, Load, OVERHEAD_BYTES, Price, SMALL_RECORD_BYTES};
use super::meter::Stub;
use super::outbox::Outbox;
use super::{Agent, Boxes, Caller, Departure, Entrance, Hall};
use crate::io::{Instant, Payload, Stream};
use crate::nfs::{self, Route, v4};
use crate::replica::{Call, Reset};
use crate::rpc::{self, Fragment, RecordReader};

/// While others wait for its memory, a client must move [`PROGRESS_BYTES`] in this time.
const PATIENCE: Duration = Duration::from_secs(2);
const PROGRESS_BYTES: usize = 64 << 10;
/// A connection lets the rest of the core run after this much work, counted in bytes read.
const WORK_BETWEEN_YIELDS: usize = 256 << 10;
/// What a call or a system call counts for, beyond its bytes.
const WORK_PER_STEP: usize = 4 << 10;
/// After this many calls in a row for one other core, the connection moves there.
const MOVE_AFTER_CALLS: u32 = 8;
/// A call whose box is not known yet looks again this often, and this many times.
const UNKNOWN_BOX_RETRY: Duration = Duration::from_millis(50);
const UNKNOWN_BOX_RETRIES: u32 = 1200;

pub(super) struct Connection<'a, B, S> {
    agent: &'a Rc<Agent<B>>,
    stream: &'a S,
    caller: Caller,
    load: Rc<Load>,
    outbox: Rc<Outbox>,
    /// The pauses that this connection's next call cannot have waited through.
    pauses_excused: Cell<Duration>,
    /// The longest wait for room since the socket was last empty. Calls may have sat in the socket through it.
    longest_wait: Cell<Duration>,
    work: Cell<usize>,
    /// The other core that the latest calls were for, and how many were.
    streak: Cell<Option<(usize, u32)>>,
    /// Whether it has carried NFSv4, and so may be a back channel.
    has_sessions: Cell<bool>,
}

impl<'a, B: Boxes, S: Stream> Connection<'a, B, S> {
    pub(super) fn new(agent: &'a Rc<Agent<B>>, stream: &'a S, caller: Caller) -> Self {
        // All that `--allow` does not cover have one share between them.
        let address = Some(caller.address.ip()).filter(|address| caller.entrance.hall().front.knows(*address));
        Connection {
            agent,
            stream,
            load: Load::new(&agent.pools, address.unwrap_or(Ipv6Addr::UNSPECIFIED.into())),
            has_sessions: Cell::new(false),
            caller,
            outbox: Rc::default(),
            pauses_excused: agent.pauses.settled().into(),
            longest_wait: Cell::default(),
            work: Cell::new(0),
            streak: Cell::new(None),
        }
    }

    pub(super) async fn run(self) -> Departure {
        let _listing = self.agent.directory.list(&self.caller, &self.outbox);
        let reading = async {
            match self.read_calls().await {
                // A client that has only closed its own side still gets its replies.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
                result => return result.map(Departure::MoveTo),
            }
            self.load.idle().await;
            Ok(Departure::Closed)
        };
        let shutdown = async {
            self.agent.closed().await;
            Err(io::Error::other("the server is stopping"))
        };
        // Writing comes first, so that the reader finds the connection idle in the same poll.
        let departure = self.write_replies().or(reading).or(shutdown).await.unwrap_or_else(|error| {
            tracing::debug!("reset the connection from {}: {error}", self.caller.address);
            self.stream.reset();
            Departure::Closed
        });
        if departure == Departure::Closed && self.has_sessions.get() {
            // An empty record says that the connection has gone. The box would find out without it, only later.
            let nothing = Bytes::new();
            if let Some(charge) = poll_once(self.load.charge(Price::of(&nothing))).await {
                self.tell_first_box(nothing, charge);
            }
        }
        departure
    }

    /// Ends only with an error.
    async fn write_replies(&self) -> io::Result<Departure> {
        loop {
            self.outbox.ready().await.map_err(|Reset| io::Error::other("a call has to be sent again"))?;
            self.unless_hoarding(async {
                let mut written = 0;
                while written < PROGRESS_BYTES && !self.outbox.is_empty() {
                    written += poll_fn(|context| self.outbox.poll_write(context, self.stream)).await?;
                }
                Ok(())
            })
            .await?;
        }
    }

    /// Ends well only with the core to move to.
    async fn read_calls(&self) -> io::Result<usize> {
        let mut intake = Intake::new(&self.agent.host, self.stream, &self.agent.buffers);
        loop {
            if intake.is_empty()
                && let Some(core) = self.await_call(&mut intake).await?
            {
                return Ok(core);
            }
            let arrived = intake.last_read();
            let first = intake.first_mark().await?;
            let (record, charge) = if let Some(length @ ..=SMALL_RECORD_BYTES) = first.record_length() {
                let record = intake.small_record(length).await?;
                let charge = self.load.charge(Price::of(&record)).await;
                (record, charge)
            } else {
                self.read_long_record(&mut intake, first).await?
            };
            self.dispatch(record, charge, arrived)?;
            self.longest_wait.update(|wait| wait.max(self.agent.host.now() - arrived));
            self.pace(0).await;
        }
    }

    /// Waits for the first bytes of a call, or gives the core that the idle connection had better be on.
    async fn await_call(&self, intake: &mut Intake<'_, S>) -> io::Result<Option<usize>> {
        let mut was_empty = false;
        poll_fn(|context| {
            if self.agent.closing.get() {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
            let filled = intake.poll_fill(context);
            was_empty |= filled.is_pending();
            if was_empty {
                self.pauses_excused.set(self.agent.pauses.settled());
                self.longest_wait.take();
            }
            match self.streak.get() {
                Some((core, MOVE_AFTER_CALLS..)) if filled.is_pending() && self.is_idle() => {
                    Poll::Ready(Ok(Some(core)))
                }
                _ => filled.map_ok(|()| None),
            }
        })
        .await
    }

    fn is_idle(&self) -> bool {
        self.load.is_idle() && self.outbox.callbacks.get() == 0
    }

    async fn read_long_record(&self, intake: &mut Intake<'_, S>, first: Fragment) -> io::Result<(Bytes, Charge)> {
        let mut reader = RecordReader::after(first);
        let unread = Price { class: Class::BulkChange, bytes: reader.footprint() + OVERHEAD_BYTES };
        let mut charge = self.load.charge(unread).await;
        let record = loop {
            if let Some(record) = self.unless_hoarding(self.make_progress(intake, &mut reader)).await? {
                break record;
            }
        };
        let mut price = Price::of(&record);
        charge.resize(record.len() + OVERHEAD_BYTES);
        if price.bytes > record.len() + OVERHEAD_BYTES {
            // A COMPOUND can both write and read, and has yet to pay for its reply.
            price.class = Class::BulkQuery;
        }
        if price.class != unread.class {
            // Nothing waits for the pool of bulk changes while it holds another, so this cannot deadlock.
            charge = self.load.charge(price).await;
        }
        Ok((record, charge))
    }

    /// Reads [`PROGRESS_BYTES`] more, or to the end of the record.
    async fn make_progress(&self, intake: &mut Intake<'_, S>, reader: &mut RecordReader) -> io::Result<Option<Bytes>> {
        let goal = reader.filled() + PROGRESS_BYTES;
        while reader.filled() < goal {
            let before = reader.filled();
            let record = intake.extend(reader).await?;
            self.pace(record.as_ref().map_or(reader.filled(), Bytes::len) - before).await;
            if record.is_some() {
                return Ok(record);
            }
        }
        Ok(None)
    }

    fn dispatch(&self, mut record: Bytes, charge: Charge, arrived: Instant) -> io::Result<()> {
        let (address, hall) = (&self.caller.address, self.caller.entrance.hall());
        let destination = match hall.front.route(*address, &record) {
            Route::Close if self.outbox.callbacks.get() > 0 && rpc::is_reply(&record) => {
                self.outbox.callbacks.update(|count| count - 1);
                self.tell_first_box(record, charge);
                return Ok(());
            }
            Route::Close => {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "it sent something other than a call"));
            }
            Route::Reply(reply) => {
                self.outbox.deliver(Ok(reply), charge);
                return Ok(());
            }
            Route::ToBoxNamed(position) => Destination::Index(hall.boxes[position]),
            Route::ToEveryBox => Destination::Every(hall.clone()),
            Route::ToBox(id) => match self.agent.find(&hall, id) {
                Some(index) => Destination::Index(index),
                None => Destination::Unknown(self.caller.entrance.clone(), id),
            },
        };
        if let Destination::Index(index) = destination {
            self.streak.set(self.agent.boxes.other_core(index).map(|core| match self.streak.get() {
                Some((previous, calls)) if previous == core => (core, calls.saturating_add(1)),
                _ => (core, 1),
            }));
        }
        if v4::is_compound(&record) {
            self.has_sessions.set(true);
            if hall.front.is_read_only(*address) {
                record = v4::made_read_only(&record);
            }
        }
        let unseen = self.agent.pauses.total(self.agent.host.now()) - self.pauses_excused.get();
        let stub = Stub::of(&record, charge.is_for_change());
        let call = Call { caller: *address, record, age: unseen + self.longest_wait.get() };
        let (agent, outbox) = (self.agent.clone(), Rc::downgrade(&self.outbox));
        self.agent.host.begin(async move {
            let outcome = agent.run(destination, call, stub, arrived).await;
            if let Some(outbox) = outbox.upgrade() {
                outbox.deliver(outcome, charge);
            }
        });
        Ok(())
    }

    /// Passes on a record that gets no answer.
    fn tell_first_box(&self, record: Bytes, charge: Charge) {
        let (agent, index) = (self.agent.clone(), self.caller.entrance.hall().boxes[0]);
        let call = Call { caller: self.caller.address, record, age: Duration::ZERO };
        self.agent.host.detach(async move {
            let _nothing = agent.boxes.call(index, call).await;
            drop(charge);
        });
    }

    /// Waits for `work`, which depends on the client, for as long as that hurts nobody else.
    async fn unless_hoarding<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        work.or(async {
            loop {
                self.agent.host.sleep(PATIENCE).await;
                if self.load.is_contended() {
                    return Err(io::Error::other("it has stalled, and holds memory that others wait for"));
                }
            }
        })
        .await
    }

    async fn pace(&self, bytes: usize) {
        self.work.update(|work| work + bytes + WORK_PER_STEP);
        if self.work.get() >= WORK_BETWEEN_YIELDS {
            self.work.set(0);
            self.agent.host.yield_now().await;
        }
    }
}

enum Destination {
    Index(usize),
    Every(Arc<Hall>),
    /// No box of the hall is known to have this id.
    Unknown(Arc<Entrance>, u64),
}

impl<B: Boxes> Agent<B> {
    fn find(&self, hall: &Hall, id: u64) -> Option<usize> {
        hall.boxes.iter().copied().find(|&index| self.boxes.id(index) == Some(id))
    }

    async fn run(
        &self,
        destination: Destination,
        mut call: Call,
        stub: Stub,
        arrived: Instant,
    ) -> Result<Payload, Reset> {
        let index = match destination {
            Destination::Index(index) => index,
            Destination::Every(hall) => {
                let (last, others) = hall.boxes.split_last().expect("a hall has a box");
                for &index in others {
                    let age = call.age + (self.host.now() - arrived);
                    // Boxed, to keep it out of the size of every other call's task.
                    Box::pin(self.boxes.call(index, Call { age, ..call.clone() })).await?;
                }
                *last
            }
            Destination::Unknown(entrance, id) => match self.await_box(&entrance, id).await? {
                Some(index) => index,
                None => return Ok(nfs::no_such_box(&call.record)),
            },
        };
        call.age += self.host.now() - arrived;
        let outcome = self.boxes.call(index, call).await;
        if let Some(meter) = self.boxes.meter(index) {
            meter.count(stub, &outcome, self.host.now() - arrived);
        }
        outcome
    }

    /// A handle is not called stale while it could belong to a box that this member has yet to get, or to learn the id of.
    async fn await_box(&self, entrance: &Entrance, id: u64) -> Result<Option<usize>, Reset> {
        for _ in 0..UNKNOWN_BOX_RETRIES {
            // In this order, because another core may learn an id in between.
            let (may_come, hall) = (self.boxes.may_come(id), entrance.hall());
            let all_known = !may_come && hall.boxes.iter().all(|&index| self.boxes.id(index).is_some());
            match self.find(&hall, id) {
                None if !all_known => self.host.sleep(UNKNOWN_BOX_RETRY).await,
                found => return Ok(found),
            }
        }
        Err(Reset)
    }
}
