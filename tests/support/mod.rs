//! The rig for tests of real processes. It needs no root.
//!
//! Each server gets a loopback address that no other test uses, so fixed ports never collide, and a restarted server
//! comes back where it was. Tests wait for conditions; the one deadline is there to turn a hang into a failure.

mod client;
mod group;
mod server;

use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{Command, Output};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

pub use client::{Connection, Files, pattern};
pub use group::Group;
pub use server::Server;

pub const DEADLINE: Duration = Duration::from_secs(60);

pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(began.elapsed() < DEADLINE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

pub fn own_address() -> Ipv4Addr {
    static NEXT: AtomicU8 = AtomicU8::new(2);
    let [_, _, high, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, high, low, NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Under the build directory, which is on a real disk even where /tmp is not.
pub fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn ctl() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_echo-ctl"));
    command.env_clear();
    command
}

/// The standard output of a command that must succeed.
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let stdout = String::from_utf8(stdout).unwrap();
    assert!(status.success(), "{command:?}: {status}\n{stdout}{}", String::from_utf8_lossy(&stderr));
    stdout
}

/// Runs a command that must fail and say `reason`.
pub fn fails(command: &mut Command, reason: &str) {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let said = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert!(status.code() == Some(1) && said.contains(reason), "{command:?}: {status}\n{said}");
}

/// The report on a box that must be sound.
pub fn check(path: &Path) -> serde_json::Value {
    serde_json::from_str(&succeeds(ctl().args(["check", "--json"]).arg(path))).unwrap()
}
