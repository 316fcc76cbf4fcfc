//! A load that verifies what it reads and shows which moment a box is from, and ways to run `echo-ctl` beside it.

use std::fs;
use std::io::Write as _;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;

use echo::nfs::client::*;
use echo::rpc::Procedure;
use serde_json::Value;

use crate::support::*;

/// The load writes its numbered changes to these many places in turn. Some go through the log, and some past it.
const PLACES: u64 = 48;
const LENGTHS: [usize; 3] = [4096, 128 << 10, 20_000];

pub fn on(server: &Server, words: &str) -> Command {
    let mut command = ctl();
    command.arg("--data").arg(&server.data).args(words.split(' ')).current_dir(&server.directory);
    command
}

pub fn report(command: &mut Command) -> Value {
    serde_json::from_str(&succeeds(command.arg("--json"))).unwrap()
}

fn change(number: u64) -> (u64, Vec<u8>) {
    let place = number % PLACES;
    (place << 17, number.to_le_bytes().repeat(LENGTHS[place as usize % 3] / 8))
}

/// One change after another, so that any one moment shows the last [`PLACES`] of them.
pub struct Load {
    done: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Load {
    pub fn start(address: SocketAddr) -> Load {
        Load::balanced(vec![address])
    }

    pub fn balanced(mut addresses: Vec<SocketAddr>) -> Load {
        let (done, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (counter, stopped) = (done.clone(), stop.clone());
        let thread = std::thread::spawn(move || {
            let mut connection = Connection::new(addresses[0]);
            let root = connection.mount("/echo");
            let file = connection.write_file(root, "load", b"");
            for number in (0..).take_while(|_| !stopped.load(Ordering::Relaxed)) {
                let (offset, bytes) = change(number);
                insist(&mut connection, &mut addresses, &Write::stable(file, offset, bytes)).unwrap();
                let (offset, bytes) = change(number.saturating_sub(PLACES / 2));
                let read = insist(&mut connection, &mut addresses, &Read { file, offset, count: bytes.len() as u32 });
                assert!(read.unwrap().data == bytes, "a change before number {number} is lost");
                counter.store(number + 1, Ordering::Relaxed);
            }
        });
        let load = Load { done, stop, thread };
        load.goes_on();
        load
    }

    /// Waits for a whole turn of the places, and gives how many changes have been made.
    pub fn goes_on(&self) -> u64 {
        let wanted = self.done.load(Ordering::Relaxed) + PLACES;
        wait_for("the load to go on", || {
            assert!(!self.thread.is_finished(), "the load has failed");
            Some(self.done.load(Ordering::Relaxed)).filter(|done| *done >= wanted)
        })
    }

    pub fn end(self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.join().unwrap();
        self.done.load(Ordering::Relaxed)
    }
}

/// How many of the load's changes a box shows. It must show exactly those.
pub fn moment_of(server: &Server) -> u64 {
    let mut connection = server.connect();
    let root = connection.mount("/echo");
    let contents = connection.read_file(root, "load");
    let numbers = contents.chunks(1 << 17).map(|place| u64::from_le_bytes(*place.first_chunk().unwrap()));
    let count = numbers.max().unwrap() + 1;
    for (offset, bytes) in (count - PLACES..count).map(change) {
        assert!(contents[offset as usize..].starts_with(&bytes), "offset {offset} is not as of change {count}");
    }
    count
}

/// Checked, and in service.
pub fn restored(backup: &Path) -> Server {
    let mut server = Server::new("");
    succeeds(on(&server, "restore -").stdin(fs::File::open(backup).unwrap()));
    assert_eq!(check(&server.box_file())["digest"], check(backup)["digest"]);
    server.start();
    server.wait_in_service();
    server
}

/// As a hard mount behind a balancer does: when its connection breaks, it sends the same call to the next member.
fn insist<P: Procedure>(connection: &mut Connection, addresses: &mut [SocketAddr], arguments: &P) -> P::Reply {
    let call = connection.client.call(arguments);
    wait_for("an answer", || {
        let answer = connection.stream.write_all(&call.framed()).and_then(|()| connection.receive());
        if answer.is_err() {
            addresses.rotate_left(1);
            connection.stream = TcpStream::connect(addresses[0]).ok()?;
            connection.stream.set_read_timeout(Some(DEADLINE)).unwrap();
        }
        Some(call.reply(&answer.ok()?).unwrap())
    })
}
