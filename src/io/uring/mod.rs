//! The real implementation of the seam: a glommio executor per core, with one io_uring of our own beside it.
//!
//! glommio schedules the tasks. Our ring carries all disk I/O, reports which sockets are ready, and is where an idle
//! core sleeps. There is no other path to the disk: where io_uring or direct I/O is missing, Echo does not start.

mod datagrams;
mod device;
mod dial;
mod idle;
mod mailbox;
mod reactor;
mod ring;
mod space;
mod stream;
#[cfg(test)]
mod tests;
mod timers;
mod watched;

use std::io;
use std::rc::Rc;

use rustix::process::{Resource, getrlimit, setrlimit};

pub use datagrams::Port;
pub use device::{Access, Disk, OpenError};
pub use mailbox::{Mailbox, Receiver};
pub use stream::{Socket, accept, bind_in_advance, listen, listen_in_advance};
pub use timers::now;
pub use watched::Watched;

use super::Host;
use reactor::{Noticed, Reactor};

/// More than one core's rings lock. glommio insists on twice this, which is what a server with one core needs.
const MEMLOCK_PER_CORE: u64 = 256 << 10;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "io_uring is blocked for this process ({0}). In a container, use a seccomp profile that allows \
         io_uring_setup, io_uring_enter and io_uring_register (Docker: --security-opt seccomp=unconfined). On a \
         host, set the sysctl kernel.io_uring_disabled to 0"
    )]
    Blocked(io::Error),
    #[error("this kernel's io_uring cannot watch sockets as Echo needs. Use Linux 5.13 or newer")]
    KernelTooOld,
    #[error(
        "the memlock limit of {} KiB is too low for io_uring: Echo needs {} KiB for each core in use and once more \
         for itself, and all of a user's processes share the limit. Raise it with `ulimit -l 8192`, LimitMEMLOCK= \
         in a systemd unit, or --ulimit memlock=8388608 in Docker",
        .0 >> 10, MEMLOCK_PER_CORE >> 10
    )]
    Memlock(u64),
    #[error("cannot set up io_uring: {0}. Check the limits on open files and memory (`ulimit -a`)")]
    Other(io::Error),
}

impl StartError {
    fn from_setup(error: io::Error) -> StartError {
        match (error.raw_os_error(), getrlimit(Resource::Memlock).current) {
            (Some(libc::EPERM | libc::EACCES | libc::ENOSYS), _) => StartError::Blocked(error),
            (Some(libc::ENOMEM), Some(limit)) => StartError::Memlock(limit),
            _ => StartError::Other(error),
        }
    }
}

/// A handle on the calling thread's reactor, which files and sockets attach to.
#[derive(Clone)]
pub struct Core(Rc<Reactor>);

impl Core {
    pub fn host(&self) -> Host {
        Host::new(Rc::new(self.clone()))
    }

    /// For how long a busy core looks for more work before it sleeps. Zero at first.
    pub fn set_poll_time(&self, time: std::time::Duration) {
        self.0.idler.poll_time.set(time);
    }
}

/// Makes the calling thread a core until `main` ends. Tasks that are still running then are abandoned.
pub fn run<T>(main: impl AsyncFnOnce(Core) -> T) -> Result<T, StartError> {
    if let Some(limit) = raise_limit(Resource::Memlock).filter(|limit| *limit < 2 * MEMLOCK_PER_CORE) {
        return Err(StartError::Memlock(limit));
    }
    super::memory::keep_freed_buffers();
    let core = Core(Rc::new(Reactor::new()?));
    // Threads are not pinned: servers that share a host know nothing of each other, and would all pick one CPU.
    let executor = glommio::LocalExecutorBuilder::new(glommio::Placement::Unbound)
        .io_memory(0)
        .ring_depth(32)
        .make()
        .map_err(|error| StartError::from_setup(error.into()))?;
    Ok(executor.run(async {
        let _driver = glommio::spawn_local(core.clone().drive());
        let result = Noticed(Box::pin(main(core.clone()))).await;
        // The tasks that `main` has just cancelled drop their sockets in this turn. A socket that the ring still
        // watched would stay open for a while after the process has gone.
        Noticed(Box::pin(core.host().yield_now())).await;
        core.0.ring.submit();
        result
    }))
}

/// Raises a soft limit as far as it goes, and returns it. `None` is no limit.
pub fn raise_limit(resource: Resource) -> Option<u64> {
    let mut limit = getrlimit(resource);
    limit.current = limit.maximum;
    // If this is refused, the limit that stands is the answer.
    let _ = setrlimit(resource, limit);
    getrlimit(resource).current
}

/// Fills `bytes` from the kernel's generator.
pub fn fill_random(bytes: &mut [u8]) {
    use ::ring::rand::{SecureRandom, SystemRandom};
    SystemRandom::new().fill(bytes).expect("every kernel with io_uring has getrandom");
}
