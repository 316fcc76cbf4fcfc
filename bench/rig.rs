//! Sets up the connections and the run's directory, and drives workers through measured phases.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use echo::io::uring::Core;
use echo::io::{Host, Signal, Task};
use echo::nfs::client::{Auth, Client, Handle};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::process::{getgid, getuid};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::connection::{Connection, Route};
use crate::error::{Error, Result};
use crate::flags::{Flags, Version};
use crate::meter::Meter;
use crate::pattern::Pattern;
use crate::report::Phase;
use crate::session::{Caller, Session, Wire, v3, v4};

const PROGRESS_STEP: Duration = Duration::from_millis(250);

/// One worker's share of the rig.
#[derive(Clone)]
pub struct Seat {
    pub index: usize,
    pub session: Session,
    /// The run's directory, which all seats share.
    pub directory: Handle,
    pub pattern: Pattern,
}

/// A loop with one call in flight.
pub trait Worker: 'static {
    /// One operation.
    async fn step(&mut self) -> Result<()>;
}

pub struct Rig<'a> {
    flags: &'a Flags,
    host: Host,
    caller: Rc<Caller>,
    connections: Vec<Rc<Connection>>,
    root: Handle,
    name: String,
    pub seats: Vec<Seat>,
    interrupted: Arc<AtomicBool>,
}

impl<'a> Rig<'a> {
    pub async fn mount(core: &Core, flags: &'a Flags, server: SocketAddr) -> Result<Rig<'a>> {
        let host = core.host();
        let auth = Auth::sys(getuid().as_raw(), getgid().as_raw(), &[]);
        let (client, meter) =
            (Client::new(auth, host.random() as u32).into(), Meter::new(&host, flags.interval).into());
        let caller = Rc::new(Caller { host: host.clone(), auth, client, meter });
        let Flags { resend_after, give_up_after, .. } = *flags;
        let mut sources = flags.source.iter().copied().cycle();
        let mut open = |server| {
            Rc::new(Connection::open(core, Route { server, source: sources.next(), resend_after, give_up_after }))
        };
        let v3_wire = |connection| v3::Wire { caller: caller.clone(), connection };
        let unmounted = |error: Error| Error::Mount(flags.export.clone(), error.into());

        let (mut connections, mut wires, depth) = (Vec::new(), Vec::<Vec<Wire>>::new(), flags.depth);
        let mut root = None;
        if flags.nfs == Version::V3 {
            let mounter = v3_wire(open(SocketAddr::new(server.ip(), flags.mount_port.unwrap_or(server.port()))));
            root = Some(mounter.mount(&flags.export).await.map_err(unmounted)?);
        }
        for connection in (0..flags.connections).map(|_| open(server)) {
            wires.push(match flags.nfs {
                Version::V3 => vec![Wire::V3(v3_wire(connection.clone())); depth.into()],
                Version::V4 => {
                    let slots = v4::Wire::open(&caller, &connection, depth.into()).await?;
                    if root.is_none() {
                        root = Some(slots[0].mount(&flags.export).await.map_err(unmounted)?);
                    }
                    slots.into_iter().map(Wire::V4).collect()
                }
            });
            connections.push(connection);
        }
        let root = root.expect("there is at least one connection");
        let session = |wire: &Wire| Session { caller: caller.clone(), wire: wire.clone() };
        let sessions: Vec<Session> =
            (0..depth.into()).flat_map(|slot: usize| wires.iter().map(move |slots| session(&slots[slot]))).collect();
        let name = flags.directory_name(&host);
        // Only a directory that this run made is ever written to or removed.
        let directory = if flags.workload.reads_earlier_files() {
            sessions[0].find(root, &name).await?
        } else {
            sessions[0].mkdir(root, &name).await?
        };
        let pattern = Pattern::new(flags.seed);
        let seats = sessions
            .into_iter()
            .enumerate()
            .map(|(index, session)| Seat { index, session, directory, pattern })
            .collect();
        Ok(Rig { flags, host, caller, connections, root, name, seats, interrupted: catch_interrupts() })
    }

    /// Runs `work` on all items at once. The first failure cancels the rest.
    async fn together<I: 'static, O: 'static>(
        &self,
        items: Vec<I>,
        work: impl AsyncFn(usize, I) -> Result<O> + 'static,
    ) -> Result<Vec<O>> {
        let shared = Rc::new((work, RefCell::new(Vec::new()), Signal::default()));
        let start = |(index, item)| {
            let shared = shared.clone();
            self.host.start(async move {
                let (work, results, finished) = &*shared;
                let result = work(index, item).await;
                results.borrow_mut().push(result.map(|output| (index, output)));
                finished.notify();
            })
        };
        let tasks: Vec<Task> = items.into_iter().enumerate().map(start).collect();
        let (_, results, finished) = &*shared;
        let mut outputs = Vec::new();
        while outputs.len() < tasks.len() {
            outputs.push(finished.wait_for(|| results.borrow_mut().pop()).await?);
        }
        outputs.sort_by_key(|(index, _)| *index);
        Ok(outputs.into_iter().map(|(_, output)| output).collect())
    }

    /// Runs `work` on all items at once, to its end, as a phase.
    pub async fn complete<I: 'static, O: 'static>(
        &self,
        name: &str,
        items: Vec<I>,
        work: impl AsyncFn(I) -> Result<O> + 'static,
    ) -> Result<(Vec<O>, Phase)> {
        let working = self.measure(name, None, self.together(items, async move |_, item| work(item).await));
        futures_lite::future::or(working, async {
            while !self.interrupted.swap(false, Ordering::Relaxed) {
                self.host.sleep(PROGRESS_STEP).await;
            }
            Err(Error::Interrupted)
        })
        .await
    }

    /// Makes something for each seat, unmeasured.
    pub async fn prepare<O: 'static>(&self, work: impl AsyncFn(Seat) -> Result<O> + 'static) -> Result<Vec<O>> {
        Ok(self.complete("preparing", self.seats.clone(), work).await?.0)
    }

    /// A timed phase. With a `rate`, operations fall due at random times whatever the server does; without one, each
    /// is due when the one before it ends.
    pub async fn timed<W: Worker>(&self, name: &str, workers: Vec<W>, rate: Option<u32>) -> Result<(Vec<W>, Phase)> {
        let Flags { warm_up, duration, .. } = *self.flags;
        let (workers, _) = self.measure("warming up", Some(warm_up), self.drive(workers, warm_up, rate)).await?;
        let (workers, phase) = self.measure(name, Some(duration), self.drive(workers, duration, rate)).await?;
        self.interrupted.store(false, Ordering::Relaxed);
        Ok((workers, Phase { offered_per_second: rate, ..phase }))
    }

    async fn drive<W: Worker>(&self, workers: Vec<W>, duration: Duration, rate: Option<u32>) -> Result<Vec<W>> {
        let (caller, interrupted, began) = (self.caller.clone(), self.interrupted.clone(), self.host.now());
        let (end, schedule) = (began + duration, Pattern::new(!self.flags.seed));
        let mean_gap = rate.map(|rate| workers.len() as f64 / f64::from(rate));
        self.together(workers, async move |index, mut worker| {
            let Caller { host, meter, .. } = &*caller;
            let (mut random, mut due) = (schedule.derive(index as u64).random(), began);
            while !interrupted.load(Ordering::Relaxed) {
                due = match mean_gap {
                    Some(mean) => due + Duration::from_secs_f64(mean * (1.0 - random.f64()).ln().abs()),
                    None => host.now(),
                };
                let now = host.now();
                if due > now {
                    host.sleep_until(due.min(end)).await;
                }
                if due >= end {
                    break;
                } else if now >= end && mean_gap.is_some() {
                    meter.borrow_mut().overdue(now - due);
                } else {
                    worker.step().await?;
                    meter.borrow_mut().operation(host.now() - due);
                }
            }
            Ok(worker)
        })
        .await
    }

    async fn measure<T>(
        &self,
        name: &str,
        duration: Option<Duration>,
        work: impl Future<Output = Result<T>>,
    ) -> Result<(T, Phase)> {
        let _progress = (duration != Some(Duration::ZERO)).then(|| self.show_progress(name, duration));
        let reconnections = || self.connections.iter().map(|connection| connection.reconnections()).sum::<u64>();
        let earlier = reconnections();
        self.caller.meter.replace(Meter::new(&self.host, self.flags.interval));
        let output = work.await?;
        let phase = self.caller.meter.borrow().phase(name, self.host.now());
        Ok((output, Phase { reconnections: reconnections() - earlier, ..phase }))
    }

    /// A bar on a terminal. Elsewhere one line, by which a script can tell that the phase has begun.
    fn show_progress(&self, name: &str, duration: Option<Duration>) -> Task {
        let template = if duration.is_some() { "{prefix} {bar:40} {msg}" } else { "{prefix} {elapsed} {msg}" };
        let bar = ProgressBar::new(duration.unwrap_or_default().as_millis() as u64)
            .with_style(ProgressStyle::with_template(template).expect("both templates are valid"))
            .with_prefix(name.to_string())
            .with_finish(ProgressFinish::AndClear);
        if bar.is_hidden() {
            eprintln!("phase: {name}");
        }
        let caller = self.caller.clone();
        self.host.start(async move {
            let mut earlier = 0;
            loop {
                caller.host.sleep(PROGRESS_STEP).await;
                let calls = caller.meter.borrow().calls();
                bar.set_message(format!("{:.0} calls/s", (calls - earlier) as f64 / PROGRESS_STEP.as_secs_f64()));
                bar.set_position(bar.elapsed().as_millis() as u64);
                earlier = calls;
            }
        })
    }

    /// Leaves the server none of this run's clients to remember.
    pub async fn unmount(&self) -> Result<()> {
        for seat in &self.seats[..self.connections.len()] {
            if let Wire::V4(wire) = &seat.session.wire {
                wire.close().await?;
            }
        }
        Ok(())
    }

    pub async fn remove_files(&self) -> Result<()> {
        if self.flags.workload.reads_earlier_files() {
            return Ok(());
        }
        let Seat { session, directory, .. } = &self.seats[0];
        let (names, seats) = (session.list(*directory).await?, self.seats.len());
        self.complete("removing", self.seats.clone(), async move |seat| {
            for name in names.iter().skip(seat.index).step_by(seats) {
                seat.session.remove_tree(seat.directory, name).await?;
            }
            Ok(())
        })
        .await?;
        session.remove_tree(self.root, self.name.as_bytes()).await
    }
}

/// A signal sets the flag. Another, before the first has been acted on, ends the process.
fn catch_interrupts() -> Arc<AtomicBool> {
    let flag = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_shutdown(signal, 1, flag.clone())
            .and_then(|_| signal_hook::flag::register(signal, flag.clone()))
            .expect("these signals can be caught");
    }
    flag
}
