//! Clients, each on a thread and an address of its own, and the history that they leave.
//!
//! Client `n` is loyal to member `n`, as a mount of one address is. The rest roam, as behind a load balancer.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_lite::future::block_on;

use crate::history::{self, Action, Answer, CELL_SIZES, Event, OBJECTS, Objects};
use crate::mount::Mount;
use crate::network::client_address;
use crate::support::{Connection, wait_until};

pub const CLIENTS: usize = 8;
/// A call that took this long has probably met a failover, so the changes before it are sent again.
const SLOW: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Progress {
    /// When the latest change that has been answered was first sent.
    change_start: AtomicU64,
    longest_call: Mutex<Duration>,
}

struct Shared {
    origin: Instant,
    objects: Objects,
    stopping: AtomicBool,
    progress: [Progress; CLIENTS],
}

impl Shared {
    fn now(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    fn perform(&self, client: usize, mount: &mut Mount, object: usize, action: Action) -> Event {
        let start = self.now();
        let answer = block_on(self.objects.perform(mount, object, action));
        Event { client, object, action, answer, start, end: self.now() }
    }

    fn run(&self, client: usize, mut mount: Mount, mut random: Rng) -> (Mount, Vec<Event>) {
        let (progress, mut events) = (&self.progress[client], Vec::new());
        while !self.stopping.load(SeqCst) {
            let ((object, action), changes_made) = (history::random_action(&mut random), mount.changes_made);
            let event = self.perform(client, &mut mount, object, action);
            if Duration::from_nanos(event.end - event.start) >= SLOW {
                mount.replay(usize::MAX);
            }
            if random.u8(..100) == 0 {
                mount.disconnect();
                mount.replay(2);
            }
            let mut longest = progress.longest_call.lock().unwrap();
            *longest = std::mem::take(&mut mount.longest_call).max(*longest);
            if mount.changes_made > changes_made {
                progress.change_start.store(event.start, SeqCst);
            }
            events.push(event);
        }
        (mount, events)
    }
}

pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<(Mount, Vec<Event>)>>,
}

impl Load {
    pub fn start(servers: &[SocketAddr], random: &mut Rng) -> Load {
        let mount = |client: usize| {
            let choice = servers.get(client).map_or(servers.to_vec(), |home| vec![*home]);
            Mount::new(client_address(client), choice, random.fork())
        };
        let mut mounts: Vec<Mount> = (0..CLIENTS).map(mount).collect();
        let objects = block_on(Objects::create(&mut mounts[0], Connection::new(servers[0]).mount("/echo")));
        let (stopping, progress) = Default::default();
        let shared = Arc::new(Shared { origin: Instant::now(), objects, stopping, progress });
        let spawn = |(client, mount)| {
            let (shared, random) = (shared.clone(), random.fork());
            std::thread::spawn(move || shared.run(client, mount, random))
        };
        Load { threads: mounts.into_iter().enumerate().map(spawn).collect(), shared }
    }

    /// Waits until each of the clients has made a change that it began after this call.
    pub fn wait_for_changes(&self, clients: impl IntoIterator<Item = usize>) {
        let since = self.shared.now();
        for client in clients {
            wait_until(&format!("a change by client {client}"), || {
                assert!(!self.threads.iter().any(JoinHandle::is_finished), "a client has failed");
                self.shared.progress[client].change_start.load(SeqCst) > since
            });
        }
    }

    /// The longest call that any of the clients has finished since it was last asked.
    pub fn take_stall(&self, clients: impl IntoIterator<Item = usize>) -> Duration {
        let take = |client: usize| std::mem::take(&mut *self.shared.progress[client].longest_call.lock().unwrap());
        clients.into_iter().map(take).max().unwrap()
    }

    /// Stops the clients, reads every object once more, and checks the history. Returns how many files there are.
    pub fn finish(mut self) -> usize {
        self.shared.stopping.store(true, SeqCst);
        let (mut mounts, histories): (Vec<_>, Vec<_>) =
            self.threads.drain(..).map(|thread| thread.join().unwrap()).unzip();
        let (mut events, mut files) = (histories.concat(), CELL_SIZES.len());
        for object in 0..OBJECTS {
            let event = self.shared.perform(0, &mut mounts[0], object, history::inspection(object));
            if let (Action::List, Answer::Contents(ids)) = (event.action, &event.answer) {
                files += ids.iter().filter(|id| **id != 0).count();
            }
            events.push(event);
        }
        history::check(&events).unwrap_or_else(|violation| panic!("{violation}"));
        let total = |count: fn(&Mount) -> u64| mounts.iter().map(count).sum::<u64>();
        let (resent, replayed) = (total(|mount| mount.calls_resent), total(|mount| mount.changes_replayed));
        assert!(resent > 0 && replayed > 0, "the faults never touched a client");
        println!(
            "{} calls in {:.0?} are linearizable; {} were changes, {resent} were resent for want of an answer, and \
             {replayed} answered changes got the same answer again",
            events.len(),
            self.shared.origin.elapsed(),
            total(|mount| mount.changes_made),
        );
        files
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
    }
}
