//! The five phases of the Andrew benchmark, on a generated C program of about the original's size. Each worker has a
//! tree of its own and no cache, so every phase goes to the server.

use std::fmt::Write as _;
use std::io;
use std::path::Path;
use std::process::Command;

use bytes::Bytes;
use echo::nfs::client::{Handle, Stability};

use crate::error::{Error, Result, expect};
use crate::report::Phase;
use crate::rig::{Rig, Seat};

const DIRECTORIES: usize = 5;
const FILES_PER_DIRECTORY: usize = 14;
const FUNCTIONS_PER_FILE: usize = 24;

struct Tree {
    seat: Seat,
    directories: Vec<Handle>,
    sources: Vec<Source>,
}

struct Source {
    directory: usize,
    name: String,
    text: Bytes,
}

pub async fn run(rig: &Rig<'_>, compiler: Option<String>) -> Result<Vec<Phase>> {
    let trees = rig.seats.iter().cloned().map(Tree::generate).collect();
    let (trees, make_dir) = rig.complete("MakeDir", trees, Tree::make_directories).await?;
    let (trees, copy) = rig.complete("Copy", trees, Tree::copy).await?;
    let (trees, scan_dir) = rig.complete("ScanDir", trees, Tree::scan).await?;
    let (trees, read_all) = rig.complete("ReadAll", trees, Tree::read_all).await?;
    let mut phases = vec![make_dir, copy, scan_dir, read_all];
    if let Some(compiler) = compiler {
        phases.push(rig.complete("Make", trees, async move |tree| tree.make(&compiler).await).await?.1);
    }
    Ok(phases)
}

impl Tree {
    fn generate(seat: Seat) -> Tree {
        let mut random = seat.pattern.random();
        let source = |file| {
            let mut text = String::new();
            for function in 0..FUNCTIONS_PER_FILE {
                let (start, factor) = (random.u32(..), random.u32(..));
                let body = format!("unsigned sum = {start}u; while (*s) sum = sum * {factor}u + *s++; return sum;");
                writeln!(text, "unsigned hash_{file}_{function}(const char *s) {{ {body} }}").expect("a string grows");
            }
            Source { directory: file / FILES_PER_DIRECTORY, name: format!("unit{file}.c"), text: text.into() }
        };
        let sources = (0..DIRECTORIES * FILES_PER_DIRECTORY).map(source).collect();
        Tree { seat, directories: Vec::new(), sources }
    }

    async fn make_directories(mut self) -> Result<Tree> {
        let Seat { index, session, directory, .. } = &self.seat;
        let top = session.mkdir(*directory, &format!("andrew-{index}")).await?;
        for number in 0..DIRECTORIES {
            self.directories.push(session.mkdir(top, &format!("part{number}")).await?);
        }
        Ok(self)
    }

    async fn store(&self, directory: usize, name: &str, contents: Bytes) -> Result<()> {
        let (session, directory) = (&self.seat.session, self.directories[directory]);
        expect(session.lookup(directory, name).await?.is_none(), "LOOKUP does not find a name never made")?;
        session.write(session.create(directory, name).await?, 0, contents, Stability::FileSync).await.map(drop)
    }

    /// Finds a file and checks its attributes, as a client does on open.
    async fn open(&self, source: &Source) -> Result<Handle> {
        let file = self.seat.session.find(self.directories[source.directory], &source.name).await?;
        self.seat.session.check_size(file, source.text.len() as u64).await?;
        Ok(file)
    }

    async fn load(&self, source: &Source) -> Result<Bytes> {
        let text = self.seat.session.read(self.open(source).await?, 0, source.text.len() as u64).await?;
        match text.iter().zip(&source.text).position(|(found, expected)| found != expected) {
            Some(offset) => Err(Error::WrongData { name: source.name.clone(), offset: offset as u64 }),
            None => Ok(text),
        }
    }

    async fn copy(self) -> Result<Tree> {
        for source in &self.sources {
            self.store(source.directory, &source.name, source.text.clone()).await?;
        }
        Ok(self)
    }

    async fn scan(self) -> Result<Tree> {
        for (directory, sources) in self.directories.iter().zip(self.sources.chunks(FILES_PER_DIRECTORY)) {
            expect(self.seat.session.list(*directory).await?.len() == sources.len(), "READDIR lists each name once")?;
            for source in sources {
                self.open(source).await?;
            }
        }
        Ok(self)
    }

    async fn read_all(self) -> Result<Tree> {
        for source in &self.sources {
            self.load(source).await?;
        }
        Ok(self)
    }

    async fn make(self, compiler: &str) -> Result<()> {
        for source in &self.sources {
            let object = compile(compiler, &self.load(source).await?);
            let object = object.map_err(|error| Error::Compiler(compiler.into(), error))?;
            self.store(source.directory, &source.name.replace(".c", ".o"), object.into()).await?;
        }
        Ok(())
    }
}

/// Blocks the core, so workers compile one at a time.
fn compile(compiler: &str, text: &[u8]) -> io::Result<Vec<u8>> {
    let scratch = tempfile::tempdir()?;
    let (source, object) = (Path::new("unit.c"), Path::new("unit.o"));
    std::fs::write(scratch.path().join(source), text)?;
    let status = Command::new(compiler).arg("-c").arg(source).current_dir(&scratch).status()?;
    if status.success() {
        std::fs::read(scratch.path().join(object))
    } else {
        Err(io::Error::other(status.to_string()))
    }
}
