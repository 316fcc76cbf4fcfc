//! The process: its flags, threads and sockets, from start to stop.
//!
//! Each core's thread (`worker`) owns some boxes and the connections that use them (`agent`). The main thread does
//! the rest: it accepts connections, answers for status and the portmapper, watches the boxes, and waits for a signal.
//!
//! Every port is bound before any box is opened, so that a start that must fail makes no box first.

pub mod admin;
pub mod agent;
mod aside;
mod boxes;
mod catalogue;
pub mod checkup;
mod config;
mod crashes;
mod datagrams;
mod desk;
mod door;
pub mod environment;
mod error;
pub mod flags;
mod floating;
mod http;
mod inquiry;
pub mod key;
mod known_boxes;
mod mount_hints;
mod names;
mod portmap;
mod power;
mod promise;
pub mod proxy;
mod registrar;
mod scrub;
mod shelf;
mod shell;
mod site;
mod status;
pub mod storage;
mod summary;
mod watch;
mod worker;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io::Read;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use futures_lite::FutureExt;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub use error::Error;
pub use floating::guard;
pub use summary::{load, mount_command, mount_command_v4, summary, table, text};
pub use watch::events::start_log;
pub use watch::stderr::Stderr;

use crate::io::Task;
use crate::io::uring::{self, Core, Watched};
use admin::DataDirectory;
use config::Config;
use door::{Door, Listener, Seats};
use flags::Flags;
use floating::Float;
use portmap::Portmap;
use promise::Promises;
use registrar::Registrar;
use status::{Monitor, Phase};
use watch::{Watch, systemd};
use worker::{Cores, Request};

/// A stop that takes longer has met a hung disk.
const STOP_TIME_MAX: Duration = Duration::from_secs(20);
/// How long a stop waits for calls in flight, if it has given up a floating address. Nobody has that address until the
/// handover, and a call may be waiting for a client that can no longer reach this host.
const UNADDRESSED_TIME_MAX: Duration = Duration::from_millis(100);
/// While a box has not formed.
const ID_LOOK_INTERVAL: Duration = Duration::from_millis(50);
const NEW_BOX_LOOK_INTERVAL: Duration = Duration::from_secs(5);

/// Serves until a signal says to stop, or until no box is left to serve. The caller must then exit.
pub fn run(flags: Flags) -> Result<(), Error> {
    let config = Config::new(flags)?;
    known_boxes::expect_present(&config)?;
    uring::run(async |core| {
        let signals = Signals::catch(&core, &[SIGTERM, SIGINT])?;
        let warnings = Signals::catch(&core, &[libc::SIGPWR])?;
        let hangups = Signals::catch(&core, &[SIGHUP])?;
        let _hangups = core.host().start(async move {
            loop {
                hangups.next().await;
                tracing::info!("SIGHUP is ignored. To change the flags, restart the server");
            }
        });
        let (server, doors) = Server::bind(&core, config).await?;
        let serving = async {
            server.monitor.watch.systemd.starting();
            let _crashes = core.host().start(crashes::report(server.monitor.clone()));
            server.start_cores().await?;
            server.monitor.update_signposts();
            let _registrar = core.host().start(server.monitor.clone().keep_catalogue(core.clone()));
            let _identities = core.host().start(pass_on_identities(server.monitor.clone()));
            let _doors = server.open(&core, doors);
            let _schedule = core.host().start(scrub::keep_schedule(server.monitor.clone()));
            server.monitor.watch.systemd.ready();
            let _watch = core.host().start(server.monitor.clone().keep_watch());
            let _watchdog = core.host().start(systemd::feed_watchdog(server.monitor.clone()));
            let heed_warnings = async {
                loop {
                    warnings.next().await;
                    server.monitor.prepare_for_power_loss().await;
                }
            };
            Err(server.all_boxes_failed().or(heed_warnings).or(server.unguarded(&core)).await)
        };
        let signalled = async {
            signals.next().await;
            tracing::info!("stopping, on a signal");
            Ok(())
        };
        let outcome = serving.or(signalled).await;
        server.monitor.watch.systemd.stopping();
        let stopped = core.host().timeout(STOP_TIME_MAX, server.stop()).await;
        if let Err(error) = &outcome {
            server.monitor.announce_failure(error).await;
        }
        server.monitor.finish_alerts().await;
        outcome.and(stopped.ok_or(Error::StopTimedOut)).inspect(|()| tracing::info!("stopped"))
    })?
}

/// Tells its guard and `--known-boxes` of each box, once it has formed.
async fn pass_on_identities(monitor: Rc<Monitor>) {
    let (config, mut passed_on) = (&monitor.cores.config, BTreeSet::new());
    loop {
        for (index, slot) in config.boxes.open() {
            let Some(id) = slot.id.get().filter(|_| passed_on.insert(index)) else { continue };
            slot.config.float.iter().for_each(|float| float.identify(*id));
            if let Some(directory) = &config.known_boxes {
                known_boxes::note(directory, slot.wire_name(), &slot.config.path);
            }
        }
        let is_forming = config.boxes.open().any(|(index, _)| !passed_on.contains(&index));
        monitor.host.sleep(if is_forming { ID_LOOK_INTERVAL } else { NEW_BOX_LOOK_INTERVAL }).await;
    }
}

struct Server {
    monitor: Rc<Monitor>,
    /// The cores whose boxes are open.
    started: RefCell<Vec<usize>>,
    _services: Vec<Task>,
    _portmap: Option<Portmap>,
    _data: DataDirectory,
}

impl Server {
    async fn bind(core: &Core, mut config: Config) -> Result<(Server, Vec<Door>), Error> {
        let seats = Seats::new(config.boxes.all().count());
        let (data, admin) = DataDirectory::claim(core, &config.data).await?;
        for config in config.boxes.configs_mut().filter(|config| !config.floating.is_empty()) {
            config.float = Some(Float::start(config.floating.clone(), &config.replica)?);
        }
        let mut doors = Vec::new();
        for listen in &config.listen {
            doors.push(Door::bind(core, &config, listen).await?);
        }
        let (http, http_address) = match config.http {
            Some(address) => Some(Listener::bind(core, "--http", address, false).await?),
            None => None,
        }
        .unzip();
        let portmap = if config.portmap { Some(Portmap::start(core, &config, &doors).await?) } else { None };

        let no_resources = |cause| Error::Resources("connect the cores", cause);
        let signposts = doors.iter().flat_map(|door| door.signposts.clone()).collect();
        let (watch, registrar) = (Watch::new(&config)?, Registrar::new(config.catalogue.clone(), signposts));
        let cores = Cores::new(config).map_err(no_resources)?;
        if let Some(address) = cores.config.group_address {
            cores.port(core, address, cores.config.boxes[0].wire_name()).await?;
        }
        let monitor = Rc::new(Monitor {
            host: core.host(),
            watch,
            registrar,
            cores,
            seats,
            promises: Promises::new(core).map_err(no_resources)?,
            listen: doors.iter().map(|door| door.address).collect(),
            http: http_address,
            phase: Cell::new(Phase::Starting),
        });
        let (for_admin, for_http) = (monitor.clone(), monitor.clone());
        let mut services = vec![desk::open(core, admin, async move |peer| admin::converse(&for_admin, peer).await)];
        services
            .extend(http.map(|http| desk::open(core, http, async move |peer| http::converse(&for_http, peer).await)));
        Ok((
            Server { monitor, started: RefCell::default(), _services: services, _portmap: portmap, _data: data },
            doors,
        ))
    }

    /// Waits for every core, even after one has failed, so that the boxes of the others can be stopped cleanly.
    async fn start_cores(&self) -> Result<(), Error> {
        let Monitor { cores, promises, .. } = &*self.monitor;
        let mut reports = Vec::new();
        for number in 0..cores.config.cores {
            let (started, report) = promises.make();
            cores.spawn(number, started).map_err(|cause| Error::Resources("start a thread", cause))?;
            reports.push(report);
        }
        let mut outcome = Ok(());
        for (number, report) in reports.into_iter().enumerate() {
            let report = report.await.expect("a core that panics stops the process");
            outcome = outcome.and(report.map(|()| self.started.borrow_mut().push(number)));
        }
        outcome.and_then(|()| cores.expect_distinct_boxes())
    }

    /// Lets clients in, until the tasks are dropped.
    fn open(&self, core: &Core, doors: Vec<Door>) -> Vec<Task> {
        let Monitor { host, cores, seats, listen, http, phase, .. } = &*self.monitor;
        phase.set(Phase::Running);
        for (door, address) in doors.iter().zip(listen) {
            let hall = door.entrance.hall();
            mount_hints::log(*address, hall.boxes.iter().map(|index| &cores.config.boxes[*index]));
            if !address.ip().is_loopback() && cores.config.allows_only_loopback {
                tracing::warn!(
                    "{address} can be reached by other hosts, but all are refused. Let them in with --allow"
                );
            }
        }
        if let Some(address) = http {
            tracing::info!("status is at http://{address}/");
        }
        let mut tasks = Vec::new();
        for mut door in doors {
            if let Some(socket) = door.datagrams.take() {
                tasks.push(host.start(datagrams::serve(socket, door.entrance.clone(), self.monitor.clone())));
            }
            tasks.push(host.start(door.admit(core.clone(), seats.clone(), cores.clone())));
        }
        tasks
    }

    async fn all_boxes_failed(&self) -> Error {
        let Monitor { host, cores, promises, .. } = &*self.monitor;
        loop {
            let (mut reasons, mut working) = (Vec::new(), None);
            for (index, failure) in cores.on_each_box(promises, async |replica| replica.failure()) {
                match failure.await.flatten() {
                    Some(reason) => reasons.push(cores.config.box_error(index, reason)),
                    None => working = Some(index),
                }
            }
            // All cannot have failed before this one has, or has been deleted.
            let ended = match working {
                Some(index) => cores.on_box(promises, index, async |replica| replica.ended().await).await,
                None if reasons.is_empty() => None,
                None => return Error::AllFailed(reasons),
            };
            if ended.is_none() {
                host.sleep(ID_LOOK_INTERVAL).await;
            }
        }
    }

    fn floats(&self) -> impl Iterator<Item = &Float> {
        self.monitor.cores.config.boxes.all().filter_map(|(_, slot)| slot.config.float.as_deref())
    }

    async fn unguarded(&self, core: &Core) -> Error {
        let mut guards: Vec<_> = self.floats().map(|float| Box::pin(float.unguarded(core))).collect();
        poll_fn(|context| {
            guards.iter_mut().map(|guard| guard.poll(context)).find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    /// Clients first, on all cores, because their last calls may be for any box.
    async fn stop(&self) {
        let Monitor { host, cores, promises, phase, .. } = &*self.monitor;
        if phase.get() == Phase::Running {
            phase.set(Phase::Stopping);
        }
        self.floats().for_each(Float::leave);
        let started = self.started.take();
        let closings: Vec<_> = started.iter().map(|&core| cores.ask(promises, core, Request::Close)).collect();
        let closed = async {
            for closing in closings {
                closing.await;
            }
        };
        let patience = if self.floats().next().is_some() { UNADDRESSED_TIME_MAX } else { STOP_TIME_MAX };
        host.timeout(patience, closed).await;
        let open = cores
            .config
            .boxes
            .open()
            .map(|(index, _)| index)
            .filter(|index| started.contains(&cores.config.core_of(*index)));
        let stop = |index| cores.on_box(promises, index, async |replica| replica.stop().await);
        for stopping in open.map(stop).collect::<Vec<_>>() {
            stopping.await;
        }
    }
}

/// Some signals, each as a byte to read.
struct Signals(Watched<UnixStream>);

impl Signals {
    fn catch(core: &Core, signals: &[i32]) -> Result<Signals, Error> {
        let register = || {
            let (reader, writer) = UnixStream::pair()?;
            reader.set_nonblocking(true)?;
            for signal in signals {
                signal_hook::low_level::pipe::register(*signal, writer.try_clone()?)?;
            }
            Ok(Signals(Watched::for_reading(core, reader)))
        };
        register().map_err(|cause| Error::Resources("catch signals", cause))
    }

    async fn next(&self) {
        let read = poll_fn(|context| self.0.poll_read_with(context, |mut reader| reader.read(&mut [0]))).await;
        read.expect("both ends are ours");
    }
}
