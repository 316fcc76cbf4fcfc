//! `echo-ctl backup`.
//!
//! The first round goes straight to the output, at whatever pace that takes it, and holds nothing back on the server.
//! What changes meanwhile is fetched in further rounds, which may have to slow clients down. So those go to a local
//! spool, never to the output, and the spool is written out once the server has been left alone again.
//!
//! A stopped copy's file does not change, so one round is all of it.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;
use std::time::{SystemTime, UNIX_EPOCH};

use echo::disk::backup::{LAST_ROUND_PAGES, Piece, Request, is_free, leaf_of};
use echo::disk::{Failure, PageNo, Store};
use echo::io::uring::Access;
use echo::io::{Page, uring};
use echo::server::admin::{self, Command};
use echo::server::storage::{self, sync_parent};
use indicatif::{HumanBytes, ProgressBar};
use rustix::fs::{Advice, AtFlags, CWD, Mode, OFlags};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::archive::{End, RECORD_SIZE, Record, Writer};
use super::image::{Image, ReadOnly};
use super::{Target, progress_bar, stage};
use crate::{Outcome, print, print_json};

const ROUNDS_MAX: usize = 64;
/// At the least, clients may change one page for this many fetched.
const BRAKE_MAX: u32 = 16;
/// The spool keeps only the newest record of this many pages, which takes some tens of mebibytes of memory.
const INDEXED_PAGES_MAX: usize = 1 << 20;

/// The end of a backup, and its length.
type Taken = Outcome<(End, u64)>;

pub fn run(data: &Path, path: &Path, from: Option<&Path>, target: Target) -> Outcome {
    let name = from.map_or_else(|| target.name(data), |from| Ok(from.display().to_string()))?;
    let (bar, to_stdout, mut braked) = (progress_bar("copying"), path == Path::new("-"), false);
    let write = |output: &File, spool_directory: &Path| match from {
        Some(from) => take_stopped(from, output, &bar),
        None => {
            let mut source = Source::begin(data, &name)?;
            take(&mut source, output, spool_directory, &bar).inspect(|_| braked = source.braked)
        }
    };
    let (end, bytes) = if to_stdout { to_output(write, data) } else { to_file(write, path, &bar) }?;
    bar.finish_and_clear();

    let (file, batch, time) = (path.to_string_lossy(), end.position.sequence, end.time());
    let report = serde_json::json!({
        "box": name, "file": file, "bytes": bytes, "last_batch": batch, "time": time, "slowed_clients": braked,
    });
    let line = format!("backed up box {name} as of {time} (batch {batch}): {}", HumanBytes(bytes));
    match (to_stdout, target.json) {
        (true, true) => eprintln!("{report:#}"),
        (true, false) => eprintln!("{line}"),
        (false, true) => print_json(&report)?,
        (false, false) => print(&format!("{line} in {file}, read back and verified\n"))?,
    }
    Ok(())
}

fn to_output(write: impl FnOnce(&File, &Path) -> Taken, data: &Path) -> Taken {
    if io::stdout().is_terminal() {
        return Err("a backup is not text. Give a file, or send the output to one or to a pipe".into());
    }
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    // In a container, only the data directory may be writable.
    let temporary = std::env::temp_dir();
    let taken = write(&output, if tempfile::tempfile_in(&temporary).is_ok() { &temporary } else { data })?;
    if output.metadata()?.is_file() {
        output.sync_all().map_err(unwritten)?;
    }
    Ok(taken)
}

fn to_file(write: impl FnOnce(&File, &Path) -> Taken, path: &Path, bar: &ProgressBar) -> Taken {
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            format!("{} exists, and was left untouched. Choose another name", path.display())
        }
        _ => format!("cannot write {}: {error}. Check the path and its permissions", path.display()),
    };
    if path.symlink_metadata().is_ok() {
        return Err(failed(io::ErrorKind::AlreadyExists.into()).into());
    }
    let directory = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    let (file, temporary) = nameless_file(directory).map_err(failed)?;
    let taken = write(&file, directory)?;
    file.sync_all().map_err(unwritten)?;
    stage(bar, "verifying", 0);
    verify(file.try_clone()?, bar).map_err(|error| format!("the backup was discarded, being unsound: {error}"))?;
    match temporary {
        Some(temporary) => temporary.persist_noclobber(path).map_err(|error| error.error),
        None => {
            let open = format!("/proc/self/fd/{}", file.as_raw_fd());
            rustix::fs::linkat(CWD, open, CWD, path, AtFlags::SYMLINK_FOLLOW).map_err(io::Error::from)
        }
    }
    .and_then(|()| file.sync_all())
    .and_then(|()| sync_parent(path))
    .map_err(failed)?;
    Ok(taken)
}

/// It goes with the process, however that ends. On a file system that cannot do that, it has a temporary name.
fn nameless_file(directory: &Path) -> io::Result<(File, Option<tempfile::TempPath>)> {
    match rustix::fs::open(directory, OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR | Mode::WUSR) {
        Ok(file) => Ok((file.into(), None)),
        Err(error) if error != rustix::io::Errno::OPNOTSUPP => Err(error.into()),
        Err(_) => {
            let (file, path) = tempfile::NamedTempFile::with_prefix_in(".unfinished-backup-", directory)?.into_parts();
            Ok((file, Some(path)))
        }
    }
}

/// Reads the file back from its disk, and checks every page against the box's own root.
fn verify(file: File, bar: &ProgressBar) -> Outcome {
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?;
    uring::run(async |core| {
        let store = Store::open_read_only(core.host(), Rc::new(ReadOnly(Image::open(file, bar.clone())?))).await?;
        store.verify().await.problems.into_iter().next().map_or(Ok(()), |problem| Err(problem.into()))
    })?
}

fn unwritten(error: io::Error) -> String {
    format!("cannot write the backup: {error}. The box is unharmed")
}

/// The backup's time is when the file was last written, or for a device, now.
fn take_stopped(from: &Path, output: impl Write, bar: &ProgressBar) -> Taken {
    let written = from.metadata().ok().filter(|file| file.is_file()).and_then(|file| file.modified().ok());
    let time = written.unwrap_or_else(SystemTime::now).duration_since(UNIX_EPOCH)?.as_nanos() as u64;
    let taken = uring::run(async |core| {
        let store =
            Store::open_read_only(core.host(), Rc::new(storage::open(&core, from, Access::Read).await?)).await?;
        let ask = async |request| {
            store.back_up(request).await.map_err(|failure| match failure {
                Failure::NotPrimary => "this copy has never held the box. Use another".into(),
                _ => format!("{failure}, so the backup would not be whole. Use another copy, or `echo-ctl salvage`"),
            })
        };
        let (mut piece, _) = ask(Request::Begin).await?;
        let mut writer = Writer::new(output, piece.pages, piece.log_blocks).map_err(unwritten)?;
        bar.set_length(piece.used * RECORD_SIZE as u64);
        while let Some(from) = piece.next {
            let images;
            (piece, images) = ask(Request::Unchanged { until: u64::MAX, from }).await?;
            images
                .iter()
                .try_for_each(|(page, contents)| writer.add(&Record::new(*page, contents)))
                .map_err(unwritten)?;
            bar.inc((images.len() * RECORD_SIZE) as u64);
        }
        let end = End { position: store.log().head(), time };
        Taken::Ok((end, writer.finish(end).map_err(unwritten)?))
    });
    Ok(taken?.map_err(|error| format!("{}: {error}", from.display()))?)
}

fn take(source: &mut Source, output: impl Write, spool_directory: &Path, bar: &ProgressBar) -> Taken {
    let mut spool = Spool::new(spool_directory)?;
    let Piece { committed: until, pages, log_blocks, used, .. } = source.last;
    let mut writer = Writer::new(output, pages, log_blocks).map_err(unwritten)?;
    bar.set_length(used * RECORD_SIZE as u64);
    let write = |record: &Record| {
        bar.inc(RECORD_SIZE as u64);
        Ok(writer.add(record).map_err(unwritten)?)
    };
    source.round(|from| Request::Unchanged { until, from }, write)?;

    let end = catch_up(source, until, &mut spool, bar)?;
    writer.pages = end.position.pages;
    stage(bar, "writing the changes", spool.length);
    for offset in (0..spool.length).step_by(RECORD_SIZE) {
        let record = spool.read(offset)?;
        if !spool.was_freed(record.page())? {
            writer.add(&record).map_err(unwritten)?;
        }
        bar.inc(RECORD_SIZE as u64);
    }
    Ok((end, writer.finish(end).map_err(unwritten)?))
}

/// Fetches what has changed after the batch `since`. Clients are slowed down only if the rounds do not shrink.
fn catch_up(source: &mut Source, mut since: u64, spool: &mut Spool, bar: &ProgressBar) -> Outcome<End> {
    let (mut brake, mut before) = (None, usize::MAX);
    for _ in 0..ROUNDS_MAX {
        stage(bar, "catching up", before.min(source.last.used as usize) as u64 * RECORD_SIZE as u64);
        let keep = |record: &Record| {
            bar.inc(RECORD_SIZE as u64);
            spool.add(record)
        };
        let (began, count) = source.round(|from| Request::Changed { since, from, brake }, keep)?;
        since = began;
        if count <= LAST_ROUND_PAGES {
            source.fetch(Request::Last { since }, |record| spool.add(record))?;
            if let Some((position, time)) = source.last.end {
                return Ok(End { position, time });
            }
        }
        if count > std::mem::replace(&mut before, count) / 4 * 3 {
            brake = Some(brake.map_or(2, |brake| BRAKE_MAX.min(brake * 2)));
        }
    }
    Err("the box changes faster than this member can fetch the changes. Run this on the primary".into())
}

/// A box's primary, by way of any member.
struct Source<'a> {
    data: &'a Path,
    name: &'a str,
    last: Piece,
    braked: bool,
}

impl<'a> Source<'a> {
    fn ask(data: &Path, name: &str, request: Request) -> Outcome<(Piece, Vec<u8>)> {
        let (piece, bytes) = admin::ask_at_length(data, &Command::Backup { name: name.into(), request }, |_, _| {})?;
        Ok((serde_json::from_value(piece)?, bytes))
    }

    fn begin(data: &'a Path, name: &'a str) -> Outcome<Source<'a>> {
        let (last, _) = Source::ask(data, name, Request::Begin).map_err(|error| {
            let status = admin::ask(data, &Command::Status).unwrap_or_default();
            let mut boxes = status["boxes"].as_array().into_iter().flatten();
            match boxes.any(|status| status["name"] == name && status["in_service"] == false) {
                true => format!(
                    "box {name} is not in service here. If no member can serve it, stop the copy that was current last, \
                     and give its file to `echo-ctl backup --from`. `echo-ctl box list` shows the file"
                )
                .into(),
                false => error,
            }
        })?;
        Ok(Source { data, name, last, braked: false })
    }

    /// Gives how many pages came.
    fn fetch(&mut self, request: Request, take: impl FnMut(&Record) -> Outcome) -> Outcome<usize> {
        let (piece, bytes) = Source::ask(self.data, self.name, request)?;
        if piece.box_id != self.last.box_id || piece.committed < self.last.committed {
            return Err(format!("box {} was replaced or set back during the backup. Run this again", self.name).into());
        }
        self.last = piece;
        self.braked |= matches!(request, Request::Changed { brake: Some(_), .. });
        let records = <[Record]>::ref_from_bytes(&bytes).or(Err("the server's answer is malformed"))?;
        records.iter().try_for_each(take).map(|()| records.len())
    }

    /// Gives a batch from before the round, and how many pages came.
    fn round(
        &mut self,
        request: impl Fn(u64) -> Request,
        mut take: impl FnMut(&Record) -> Outcome,
    ) -> Outcome<(u64, usize)> {
        let mut count = self.fetch(request(0), &mut take)?;
        let began = self.last.committed;
        while let Some(from) = self.last.next {
            count += self.fetch(request(from), &mut take)?;
        }
        Ok((began, count))
    }
}

/// The pages that changed during the backup.
struct Spool<'a> {
    directory: &'a Path,
    file: File,
    length: u64,
    offsets: HashMap<PageNo, u64>,
}

impl<'a> Spool<'a> {
    fn new(directory: &'a Path) -> Outcome<Spool<'a>> {
        let file = tempfile::tempfile_in(directory).map_err(|error| spool_error(directory, error))?;
        Ok(Spool { directory, file, length: 0, offsets: HashMap::new() })
    }

    fn add(&mut self, record: &Record) -> Outcome {
        let offset = self.offsets.get(&record.page()).copied().unwrap_or(self.length);
        if self.offsets.len() < INDEXED_PAGES_MAX {
            self.offsets.insert(record.page(), offset);
        }
        self.length = self.length.max(offset + RECORD_SIZE as u64);
        Ok(self.file.write_all_at(record.as_bytes(), offset).map_err(|error| self.failed(error))?)
    }

    fn read(&self, offset: u64) -> Outcome<Record> {
        let mut record = Record::new_zeroed();
        self.file.read_exact_at(record.as_mut_bytes(), offset).map_err(|error| self.failed(error))?;
        Ok(record)
    }

    /// Whether the newest map is known to have no use for the page. Large writes leave many such.
    fn was_freed(&self, page: PageNo) -> Outcome<bool> {
        let Some(offset) = leaf_of(page).and_then(|leaf| self.offsets.get(&leaf)) else { return Ok(false) };
        Ok(is_free(page, &Page::from_slice(&self.read(*offset)?.contents)))
    }

    fn failed(&self, error: io::Error) -> String {
        spool_error(self.directory, error)
    }
}

fn spool_error(directory: &Path, error: io::Error) -> String {
    format!(
        "cannot keep what changes during the backup in {}: {error}. Free some space there, or with `-` set TMPDIR",
        directory.display()
    )
}
