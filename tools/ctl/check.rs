//! `echo-ctl check`: verifies a backup, or a box as a restart would find it, its log replayed in memory. Nothing is
//! written.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::rc::Rc;

use echo::disk::{Journal, Kind, Store, Volume};
use echo::io::uring::{self, Access};
use echo::io::{Device, Host};
use echo::server::storage;

use crate::storage::image::{Image, ReadOnly};
use crate::storage::{archive, progress_bar};
use crate::{Outcome, print, print_json};

/// The JSON of `--json`. What could not be learnt is left out.
#[derive(Default, serde::Serialize)]
struct Report {
    sound: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    kind: Option<Kind>,
    /// Of a backup: the moment that it shows.
    #[serde(skip_serializing_if = "Option::is_none")]
    backup_time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_batch: Option<u64>,
    #[serde(flatten)]
    contents: Option<Contents>,
    problems: Vec<String>,
    /// What a sound box may have, after a power cut for example.
    warnings: Vec<String>,
}

#[derive(serde::Serialize)]
struct Contents {
    files: u64,
    directories: u64,
    orphans: u64,
    pages_used: u64,
    pages_total: u64,
    /// Equal for two boxes that show clients the same tree.
    digest: String,
}

pub fn run(path: &Path, json: bool) -> Outcome {
    let name = path.display();
    let report = uring::run(async |core| {
        let mut report = Report::default();
        let outcome = match open_backup(path) {
            Some(file) => examine_backup(core.host(), file, &mut report).await,
            None => {
                let disk =
                    storage::open(&core, path, Access::Read).await.map_err(|error| format!("{name}: {error}"))?;
                examine(core.host(), Rc::new(disk), &mut report).await
            }
        };
        if let Err(fatal) = outcome {
            report.problems.push(fatal.to_string());
        }
        Outcome::Ok(Report { sound: report.problems.is_empty(), ..report })
    })??;
    if json { print_json(&report) } else { print(&describe(path, &report)) }?;
    if report.sound { Ok(()) } else { Err(format!("{name} is not a sound box").into()) }
}

fn open_backup(path: &Path) -> Option<File> {
    let (file, mut magic) = (path.is_file().then(|| File::open(path))?.ok()?, [0; archive::MAGIC.len()]);
    (file.read_exact_at(&mut magic, 0).is_ok() && magic == archive::MAGIC).then_some(file)
}

async fn examine_backup(host: Host, file: File, report: &mut Report) -> Outcome {
    let image = Image::open(file, progress_bar("checking"))?;
    report.backup_time = Some(image.end.time());
    examine_copy(host, Rc::new(ReadOnly(image)), report).await
}

async fn examine(host: Host, device: Rc<dyn Device>, report: &mut Report) -> Outcome {
    let volume = Volume::open(host.clone(), device.clone()).await?;
    report.kind = Some(volume.kind());
    if let damaged @ 1.. = volume.damaged_superblocks() {
        let warning = format!("{damaged} of the superblock's copies are torn or damaged. The next start rewrites them");
        report.warnings.push(warning);
    }
    if volume.kind() == Kind::Witness {
        let (_base, last) = Journal::verify(volume).await?;
        report.last_batch = Some(last.sequence);
        return Ok(());
    }
    examine_copy(host, device, report).await
}

async fn examine_copy(host: Host, device: Rc<dyn Device>, report: &mut Report) -> Outcome {
    let store = Store::open_read_only(host, device).await?;
    let pages = store.verify().await;
    report.last_batch = Some(pages.sequence);
    report.problems.extend(pages.problems);
    let tree = echo::fs::check(&store).await?;
    report.problems.extend(tree.problems);
    if tree.problems_unlisted > 0 {
        report.problems.push(format!("and {} more", tree.problems_unlisted));
    }
    report.contents = Some(Contents {
        files: tree.files,
        directories: tree.directories,
        orphans: tree.orphans,
        pages_used: pages.pages_used,
        pages_total: pages.pages_total,
        digest: format!("{:032x}", tree.digest),
    });
    Ok(())
}

fn describe(path: &Path, report: &Report) -> String {
    let mut lines = Vec::new();
    if report.kind == Some(Kind::Witness) {
        lines.push("a witness's file, which holds no copy of the box".into());
    }
    lines.extend(report.backup_time.iter().map(|time| format!("backup of    {time}")));
    lines.extend(report.last_batch.map(|batch| format!("last batch   {batch}")));
    if let Some(Contents { files, directories, orphans, pages_used, pages_total, digest }) = &report.contents {
        lines.extend([
            format!("files        {files}"),
            format!("directories  {directories}"),
            format!("orphans      {orphans}"),
            format!("pages        {pages_used} used of {pages_total}"),
            format!("digest       {digest}"),
        ]);
    }
    lines.extend(report.warnings.iter().map(|warning| format!("warning: {warning}")));
    lines.extend(report.problems.iter().map(|problem| format!("problem: {problem}")));
    if report.sound {
        lines.push(format!("{} is sound", path.display()));
    }
    lines.join("\n") + "\n"
}
