//! `echo-ctl restore`: makes a new box from a backup.
//!
//! The box is built under a temporary name, as a copy is resynchronised, and verified. It is then run for a moment as a
//! lone server, which gives it an identity of its own and rids it of the old box's clients. Only then is it named.

use std::fs::{File, TryLockError};
use std::io::{self, IsTerminal, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use echo::disk::{self, Format, Position, Receiver, Store, Volume};
use echo::io::uring::{self, Core};
use echo::io::{Device, Host, LocalFuture, Page, Payload, Signal};
use echo::replica::{Call, Commit, Config, Refusal, Replica, Service};
use echo::server::storage::{Draft, temporary_name};
use echo::server::{admin, flags};
use futures_lite::future::or;
use indicatif::{HumanBytes, ProgressBar};

use super::archive::{End, Frame, Reader};
use super::{Target, hand_to_directory_owner, progress_bar, stage};
use crate::{Outcome, print, print_json};

const CACHE_SIZE: u64 = 128 << 20;
const DEFAULT_BOX_NAME: &str = "echo";
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub fn run(data: &Path, from: &Path, Target { only, json }: Target) -> Outcome {
    let name = only.as_deref().map_or(Ok(DEFAULT_BOX_NAME.into()), flags::name)?;
    let (input, length, source): (Box<dyn Read>, _, _) = if from == Path::new("-") {
        if io::stdin().is_terminal() {
            return Err("a backup cannot be typed. Give its file, or send it in through a pipe".into());
        }
        (Box::new(io::stdin().lock()), 0, "the input".into())
    } else {
        let file = File::open(from).map_err(|error| format!("cannot read {}: {error}", from.display()))?;
        let length = file.metadata()?.len();
        (Box::new(file), length, from.display().to_string())
    };
    let failed = |error: &dyn std::fmt::Display| format!("cannot restore {source}: {error}. Nothing was made");
    let reader = Reader::new(input).map_err(|flaw| failed(&flaw))?;

    let (path, existed, bar) = (data.join(format!("{name}.box")), data.exists(), progress_bar("restoring"));
    bar.set_length(length);
    let _lock = claim(data, &path, only.is_some())?;
    let built = uring::run(async |core| build(&core, &path, &name, reader, &bar).await);
    let end = built.map_err(Into::into).flatten().map_err(|error| {
        let _not_empty = (!existed).then(|| std::fs::remove_dir(data));
        failed(&error)
    })?;
    bar.finish_and_clear();

    let (size, time, file) = (path.metadata()?.len(), end.time(), path.to_string_lossy());
    if json {
        let batch = end.position.sequence;
        return print_json(
            &serde_json::json!({ "box": name, "file": file, "size": size, "last_batch": batch, "time": time }),
        );
    }
    let flag = if name == DEFAULT_BOX_NAME { String::new() } else { format!(" --box {name}") };
    print(&format!(
        "{file} is a new box of {}, with the files as of {time}. To serve it: echo-server --data {}{flag}\n",
        HumanBytes(size),
        data.display()
    ))
}

/// Takes the lock that a server would, on a directory that is empty. If `beside_others`, it may hold other boxes.
fn claim(data: &Path, path: &Path, beside_others: bool) -> Outcome<File> {
    let shown = data.display();
    let failed = |error| format!("the data directory {shown}: {error}. Check its permissions, or give another --data");
    let missing = Vec::from_iter(data.ancestors().take_while(|path| *path != Path::new("") && !path.exists()));
    let directory = admin::make_directory(data).and_then(|()| File::open(data)).map_err(failed)?;
    missing.into_iter().rev().try_for_each(hand_to_directory_owner)?;
    directory.try_lock().map_err(|error| match error {
        TryLockError::Error(error) => failed(error),
        TryLockError::WouldBlock => format!("{shown} is in use by an echo-server, or a restore. Give an empty --data"),
    })?;
    for entry in std::fs::read_dir(data).map_err(failed)? {
        let entry = entry.map_err(failed)?.path();
        let is_others = beside_others && entry != path && entry.extension().is_some_and(|end| end == "box");
        let is_leftover = entry == temporary_name(path)
            || entry.ends_with("lost+found")
            || entry.ends_with("admin.sock")
            || entry.extension().is_some_and(|end| end == "scrubbed");
        if !is_others && !is_leftover {
            let entry = entry.display();
            return Err(
                format!("{shown} is not empty: {entry} exists, and was left untouched. Give an empty --data").into()
            );
        }
    }
    Ok(directory)
}

async fn build(core: &Core, path: &Path, name: &str, mut reader: Reader<impl Read>, bar: &ProgressBar) -> Outcome<End> {
    let ((draft, disk), host) = (Draft::open(core, path).await?, core.host());
    let device: Rc<dyn Device> = Rc::new(disk);
    disk::format(&host, &*device, &Format::holding(reader.pages, reader.log_blocks)).await.map_err(
        |error| match error {
            disk::Error::NoSpace { bytes } => format!("the box needs {}, which its disk lacks", HumanBytes(bytes)),
            other => other.to_string(),
        },
    )?;
    let receiver = Receiver::begin(Volume::open(host.clone(), device.clone()).await?, reader.pages).await?;
    let end = loop {
        bar.set_position(reader.bytes);
        let (frame, pages) = reader.next()?;
        receiver.make_room(pages).await?;
        match frame {
            Frame::Pages(records, _) => {
                let images = records.iter().map(|record| (record.page(), Page::from_slice(&record.contents)));
                receiver.write(images.collect()).await?;
            }
            Frame::End(end) => break end,
        }
    };
    // The start of a history that no other log shares.
    let store = receiver.finish(Position { epoch: 0, checksum: host.random(), ..end.position }, CACHE_SIZE).await?;
    stage(bar, "verifying", reader.bytes);
    let show = async {
        loop {
            bar.set_position(store.counters().pages_read * echo::io::PAGE_SIZE as u64);
            host.sleep(LOOK_INTERVAL).await;
        }
    };
    let problems = or(store.verify(), show).await.problems;
    store.close().await;
    if let Some(problem) = problems.first() {
        return Err(format!("the backup is not one state of a box: {problem}").into());
    }
    renew(host, device, name).await?;
    hand_to_directory_owner(&temporary_name(path))?;
    draft.finish()?;
    Ok(end)
}

async fn renew(host: Host, device: Rc<dyn Device>, name: &str) -> Outcome {
    let config = Config {
        box_name: name.into(),
        members: Vec::new(),
        name: String::new(),
        key: None,
        policy: Default::default(),
        lease: Duration::from_millis(300),
        disk_timeout: Duration::from_secs(600),
        min_copies: 1,
        commit: Commit::Disk,
        witness_size: None,
        cache_size: CACHE_SIZE,
    };
    let service = Rc::new(Renewal::default());
    let replica = Replica::start(host, device, None, config, service.clone()).await?;
    let failed = async { Err(replica.failed().await.into()) };
    let outcome = or(service.done.wait_for(|| service.outcome.take()), failed).await;
    replica.stop().await;
    outcome
}

/// Serves nobody.
#[derive(Default)]
struct Renewal {
    outcome: std::cell::Cell<Option<Outcome>>,
    done: Signal,
}

impl Service for Renewal {
    fn background<'a>(&'a self, store: &'a Store) -> LocalFuture<'a, ()> {
        Box::pin(async move {
            self.outcome.set(Some(echo::fs::forget_clients(store).await));
            self.done.notify();
        })
    }

    fn call<'a>(&'a self, _: &'a Store, _: &'a Call) -> LocalFuture<'a, Result<Payload, Refusal>> {
        Box::pin(async { Err(Refusal::Reset) })
    }

    fn is_change(&self, _: &Bytes) -> bool {
        false
    }

    fn rename(&self, _: &str) {}

    fn take_over(&self, _: &str) {}

    fn next_callback(&self) -> LocalFuture<'_, (SocketAddr, Bytes)> {
        Box::pin(std::future::pending())
    }
}
