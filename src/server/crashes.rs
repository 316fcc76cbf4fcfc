//! Calls that have crashed a member. A client sends its call again, so one would otherwise stop each primary in turn.
//!
//! A core that panics while it runs a call first has the main thread tell the other members, and write a note in the data
//! directory. Each of them writes one too. A call that a note describes is refused for as long as the note exists.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, mpsc};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::status::Monitor;
use super::storage::sync_parent;
use crate::io::{LocalFuture, Payload};
use crate::nfs;
use crate::replica::{Call, Refusal};

const NOTE_PREFIX: &str = "crashed-call-";
/// How long a core that has panicked waits for the main thread.
const TELLING_TIME_MAX: Duration = Duration::from_secs(1);

thread_local! {
    /// The call that this thread is running, and the index of its box.
    static RUNNING: Cell<Option<(usize, Call)>> = const { Cell::new(None) };
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Crash {
    wire_name: String,
    /// From [`nfs::digest_of_call`].
    digest: u64,
    caller: IpAddr,
    member: String,
    time: String,
}

struct Noted {
    crash: Crash,
    /// `None` if it could not be written.
    note: Option<PathBuf>,
}

/// By their digests. All threads read it.
#[derive(Default)]
pub(super) struct Crashes {
    noted: Mutex<BTreeMap<u64, Noted>>,
    /// Spares every call the lock and the digest.
    is_any: AtomicBool,
}

impl Crashes {
    pub(super) fn load(data: &Path) -> Crashes {
        let crashes = Crashes::default();
        let entries = std::fs::read_dir(data).into_iter().flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(NOTE_PREFIX)) {
            match std::fs::read(entry.path()).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)) {
                Ok(crash) => crashes.insert(crash, Some(entry.path())),
                Err(error) => tracing::warn!("cannot read {}, which is ignored: {error}", entry.path().display()),
            }
        }
        crashes
    }

    fn noted(&self) -> MutexGuard<'_, BTreeMap<u64, Noted>> {
        self.noted.lock().expect("nothing panics under this lock")
    }

    fn insert(&self, crash: Crash, note: Option<PathBuf>) {
        self.noted().insert(crash.digest, Noted { crash, note });
        self.is_any.store(true, Ordering::Release);
    }

    /// Blocks.
    pub(super) fn add(&self, data: &Path, crash: Crash) {
        if self.noted().contains_key(&crash.digest) {
            return;
        }
        self.insert(crash.clone(), None);
        let note = data.join(format!("{NOTE_PREFIX}{:016x}.json", crash.digest));
        match write_note(&note, &crash) {
            Ok(()) => self.insert(crash, Some(note)),
            Err(error) => tracing::error!("cannot write {}: {error}. A restart forgets that call", note.display()),
        }
    }

    /// Blocks. Lets in again the calls whose notes have been removed.
    pub(super) fn follow_notes(&self) {
        let notes = Vec::from_iter(self.noted().iter().filter_map(|(key, noted)| Some((*key, noted.note.clone()?))));
        for (digest, _) in notes.into_iter().filter(|(_, note)| note.try_exists().is_ok_and(|exists| !exists)) {
            self.noted().remove(&digest);
        }
        self.is_any.store(!self.noted().is_empty(), Ordering::Release);
    }

    pub(super) fn problems(&self, wire_name: &str) -> Vec<String> {
        let problem = |Noted { crash: Crash { caller, member, time, .. }, note }: &Noted| {
            let cure = note.as_ref().map_or("restart".into(), |note| format!("remove {}", note.display()));
            format!(
                "a call from {caller} crashed member {member} at {time}, and now gets SERVERFAULT. Report that with \
                 {member}'s log. To allow the call again, {cure} on each member"
            )
        };
        self.noted().values().filter(|noted| noted.crash.wire_name == wire_name).map(problem).collect()
    }

    /// Runs a call of the box with this index and wire name, unless it is refused.
    pub(super) async fn guard<'a>(
        &self,
        (index, wire_name): (usize, &str),
        call: &Call,
        run: impl FnOnce() -> LocalFuture<'a, Result<Payload, Refusal>>,
    ) -> Result<Payload, Refusal> {
        if self.is_any.load(Ordering::Acquire)
            && nfs::digest_of_call(wire_name, &call.record).is_some_and(|digest| self.noted().contains_key(&digest))
        {
            return Ok(nfs::server_fault(&call.record));
        }
        let mut mark = Some((index, call.clone()));
        let mut work = marked(&mut mark, || {
            #[cfg(debug_assertions)]
            panic_if_asked(call);
            run()
        });
        poll_fn(|context| marked(&mut mark, || work.as_mut().poll(context))).await
    }
}

fn marked<T>(mark: &mut Option<(usize, Call)>, work: impl FnOnce() -> T) -> T {
    let outer = RUNNING.replace(mark.take());
    let outcome = work();
    *mark = RUNNING.replace(outer);
    outcome
}

/// The tests know of no call that crashes a server, so they name one. A release build has no such means.
#[cfg(debug_assertions)]
fn panic_if_asked(call: &Call) {
    static WORD: std::sync::LazyLock<String> =
        std::sync::LazyLock::new(|| std::env::var("PANIC_ON_CALLS_WITH").unwrap_or_default());
    assert!(WORD.is_empty() || !call.record.windows(WORD.len()).any(|bytes| bytes == WORD.as_bytes()), "as asked");
}

fn write_note(note: &Path, crash: &Crash) -> io::Result<()> {
    let mut file = std::fs::File::create(note)?;
    file.write_all(&serde_json::to_vec_pretty(crash)?)?;
    file.sync_all().and_then(|()| sync_parent(note))
}

/// Adds to the panic hook. The future is for the main thread, and ends after the first crash.
pub(super) fn report(monitor: Rc<Monitor>) -> impl Future<Output = ()> {
    let (promise, crashed) = monitor.promises.make();
    let (promise, earlier) = (Mutex::new(Some(promise)), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        if let Ok(Some(running)) = RUNNING.try_with(Cell::take)
            && let Some(promise) = promise.lock().ok().and_then(|mut promise| promise.take())
        {
            let (told, telling) = mpsc::channel::<()>();
            promise.keep((running, told));
            let _dropped_or_late = telling.recv_timeout(TELLING_TIME_MAX);
        }
        earlier(panic);
    }));
    async move {
        let Some(((index, call), _told)) = crashed.await else { return };
        let (config, time) = (&monitor.cores.config, humantime::format_rfc3339_seconds(SystemTime::now()).to_string());
        let wire_name = config.boxes[index].wire_name().to_owned();
        if let Some(digest) = nfs::digest_of_call(&wire_name, &call.record) {
            let crash = Crash { wire_name, digest, caller: call.caller.ip(), member: config.name.clone(), time };
            monitor.tell_of_crash(&crash);
            monitor.cores.crashes.add(&config.data, crash);
        }
    }
}
