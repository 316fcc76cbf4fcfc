//! The five phases of the Andrew benchmark, on a generated C program of about the original's size. Each worker has a
//! tree of its own and no cache, so every phase goes to the server.

pub mod mounted;
mod program;

use std::path::Path;

use bytes::Bytes;
use echo::nfs::client::{Handle, Stability};

use crate::error::{Error, Result, expect};
use crate::report::Phase;
use crate::rig::{Rig, Seat};

pub use program::Compiler;
use program::{DIRECTORIES, EXECUTABLE, FILES_PER_DIRECTORY, Source, directory_name};

struct Tree {
    seat: Seat,
    directories: Vec<Handle>,
    sources: Vec<Source>,
}

pub async fn run(rig: &Rig<'_>, compiler: Option<Compiler>) -> Result<Vec<Phase>> {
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
        let sources = program::generate(seat.pattern);
        Tree { seat, directories: Vec::new(), sources }
    }

    async fn make_directories(mut self) -> Result<Tree> {
        let Seat { index, session, directory, .. } = &self.seat;
        let top = session.mkdir(*directory, &format!("andrew-{index}")).await?;
        for number in 0..DIRECTORIES {
            self.directories.push(session.mkdir(top, &directory_name(number)).await?);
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
        source.verify(&text).map(|()| text)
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

    /// The compiler works in a local directory, to and from which each file is copied.
    async fn make(self, compiler: &Compiler) -> Result<()> {
        let scratch = tempfile::tempdir().map_err(|error| Error::File(std::env::temp_dir(), error))?;
        let (local, session) = (scratch.path(), &self.seat.session);
        let mut sizes = Vec::new();
        for source in &self.sources {
            write_local(&local.join(&source.name), &self.load(source).await?)?;
            compiler.compile(local, source)?;
            let object = read_local(&local.join(source.object_name()))?;
            sizes.push(object.len() as u64);
            self.store(source.directory, &source.object_name(), object).await?;
        }
        for (source, size) in self.sources.iter().zip(sizes) {
            let object = session.find(self.directories[source.directory], &source.object_name()).await?;
            write_local(&local.join(source.object_name()), &session.read(object, 0, size).await?)?;
        }
        compiler.link(local, self.sources.iter().map(Source::object_name))?;
        self.store(0, EXECUTABLE, read_local(&local.join(EXECUTABLE))?).await
    }
}

fn write_local(path: &Path, contents: &[u8]) -> Result<()> {
    std::fs::write(path, contents).map_err(|error| Error::File(path.into(), error))
}

fn read_local(path: &Path) -> Result<Bytes> {
    std::fs::read(path).map(Bytes::from).map_err(|error| Error::File(path.into(), error))
}
