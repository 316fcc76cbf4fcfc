//! The Andrew benchmark in a directory of this host, through whatever client and cache have it mounted.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use echo::io::Host;

use super::program::{self, Compiler, DIRECTORIES, FILES_PER_DIRECTORY, Source, directory_name};
use crate::error::{Error, Result, expect};
use crate::flags::Flags;
use crate::meter::Meter;
use crate::pattern::Pattern;
use crate::report::Phase;

struct Tree<'a> {
    host: &'a Host,
    top: PathBuf,
    sources: Vec<Source>,
    meter: RefCell<Meter>,
}

pub fn run(host: &Host, flags: &Flags, place: &Path, compiler: Option<Compiler>) -> Result<Vec<Phase>> {
    let (top, sources) = (place.join(flags.directory_name(host)), program::generate(Pattern::new(flags.seed)));
    let tree = Tree { host, top, sources, meter: Meter::new(host, flags.interval).into() };
    let phase = |name, work: &dyn Fn() -> Result<()>| {
        tree.meter.replace(Meter::new(host, flags.interval));
        work().map(|()| tree.meter.borrow().phase(name, host.now()))
    };
    let mut phases = vec![
        phase("MakeDir", &|| tree.make_directories())?,
        phase("Copy", &|| tree.copy())?,
        phase("ScanDir", &|| tree.scan())?,
        phase("ReadAll", &|| tree.read_all())?,
    ];
    if let Some(compiler) = compiler {
        phases.push(phase("Make", &|| tree.make(&compiler))?);
    }
    if !flags.keep {
        fs::remove_dir_all(&tree.top).map_err(|error| Error::File(tree.top.clone(), error))?;
    }
    Ok(phases)
}

impl Tree<'_> {
    fn timed<T>(&self, name: &'static str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let began = self.host.now();
        let value = work()?;
        self.meter.borrow_mut().call(name, began, self.host.now());
        Ok(value)
    }

    fn call<T>(&self, name: &'static str, path: PathBuf, work: impl FnOnce(PathBuf) -> io::Result<T>) -> Result<T> {
        self.timed(name, || work(path.clone()).map_err(|error| Error::File(path, error)))
    }

    fn directory(&self, number: usize) -> PathBuf {
        self.top.join(directory_name(number))
    }

    fn path(&self, source: &Source) -> PathBuf {
        self.directory(source.directory).join(&source.name)
    }

    fn make_directories(&self) -> Result<()> {
        let mut paths = [self.top.clone()].into_iter().chain((0..DIRECTORIES).map(|number| self.directory(number)));
        paths.try_for_each(|path| self.call("mkdir", path, fs::create_dir))
    }

    /// Each file is flushed, as it is over NFS.
    fn copy(&self) -> Result<()> {
        for source in &self.sources {
            self.call("write", self.path(source), |path| {
                let mut file = File::create_new(path)?;
                file.write_all(&source.text).and_then(|()| file.sync_all())
            })?;
            self.meter.borrow_mut().bytes += source.text.len() as u64;
        }
        Ok(())
    }

    fn scan(&self) -> Result<()> {
        for (number, sources) in self.sources.chunks(FILES_PER_DIRECTORY).enumerate() {
            let list = |path| fs::read_dir(path)?.collect::<io::Result<Vec<_>>>();
            expect(
                self.call("list", self.directory(number), list)?.len() == sources.len(),
                "each name is listed once",
            )?;
            for source in sources {
                let size = self.call("stat", self.path(source), fs::metadata)?.len();
                expect(size == source.text.len() as u64, "a file has the size that was written")?;
            }
        }
        Ok(())
    }

    fn read_all(&self) -> Result<()> {
        for source in &self.sources {
            source.verify(&self.call("read", self.path(source), fs::read)?)?;
            self.meter.borrow_mut().bytes += source.text.len() as u64;
        }
        Ok(())
    }

    fn make(&self, compiler: &Compiler) -> Result<()> {
        for source in &self.sources {
            self.timed("compile", || compiler.compile(&self.directory(source.directory), source))?;
        }
        let object = |source: &Source| format!("{}/{}", directory_name(source.directory), source.object_name());
        self.timed("link", || compiler.link(&self.top, self.sources.iter().map(object)))
    }
}
