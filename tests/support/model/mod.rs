//! An abstract file system, as the oracle for tests. It shares no code with the real one, and has no pages, times or
//! limit on space.
//!
//! Operations name files by path, so any of them makes sense in any state, and a history can be replayed in whatever
//! order the server chose. Every user is alone in a group of the same number.

mod ranges;
pub mod real;
pub mod workload;

use std::collections::BTreeMap;

use echo::fs::{Error, Kind, Seek, XattrMode};

pub type Name = Vec<u8>;
pub type Path = Vec<Name>;
type NodeNo = usize;

const ROOT: NodeNo = 0;
const BLOCK: u64 = 4096;
const READ: u32 = 4;
const WRITE: u32 = 2;
const EXECUTE: u32 = 1;

#[derive(Clone, Debug)]
pub struct Operation {
    pub user: u32,
    /// Not empty, for an action on a name.
    pub path: Path,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    /// A file, directory or FIFO.
    Make {
        kind: Kind,
        mode: u32,
    },
    Symlink {
        target: Noise,
    },
    Link {
        existing: Path,
    },
    Remove,
    Rmdir,
    Rename {
        to: Path,
    },
    Write {
        offset: u64,
        data: Noise,
    },
    Truncate {
        size: u64,
    },
    Chmod {
        mode: u32,
    },
    Read {
        offset: u64,
        count: usize,
    },
    List,
    Allocate {
        offset: u64,
        length: u64,
    },
    Deallocate {
        offset: u64,
        length: u64,
    },
    Copy {
        from: Path,
        from_offset: u64,
        offset: u64,
        length: u64,
    },
    Seek {
        offset: u64,
        wanted: Seek,
    },
    SetXattr {
        name: Name,
        value: Noise,
        mode: XattrMode,
    },
    RemoveXattr {
        name: Name,
    },
    GetXattr {
        name: Name,
    },
    ListXattrs,
}

/// Stands for bytes that would make a history bulky. There is at least one.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    pub seed: u64,
    pub length: usize,
}

impl Noise {
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![0; self.length];
        fastrand::Rng::with_seed(self.seed).fill(&mut bytes);
        bytes
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Bytes(Vec<u8>),
    /// Sorted, without the dots.
    Names(Vec<Name>),
    /// How much of a range was done, or where a search ended.
    Number(Option<u64>),
}

#[derive(Clone)]
pub struct Node {
    pub kind: Kind,
    pub mode: u32,
    pub owner: u32,
    pub names: u32,
    pub size: u64,
    /// The parts of the contents that were written, by their offset.
    pub blocks: BTreeMap<u64, Vec<u8>>,
    pub children: BTreeMap<Name, NodeNo>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
}

impl Node {
    fn new(kind: Kind, mode: u32, owner: u32) -> Node {
        let (blocks, children, xattrs) = Default::default();
        Node { kind, mode, owner, names: 0, size: 0, blocks, children, xattrs }
    }

    pub fn read(&self, offset: u64, count: usize) -> Vec<u8> {
        let end = (offset + count as u64).min(self.size).max(offset);
        let mut bytes = vec![0; (end - offset) as usize];
        for (&start, block) in self.blocks.range(offset - offset % BLOCK..end) {
            let (from, to) = (start.max(offset), (start + BLOCK).min(end));
            let source = &block[(from - start) as usize..(to - start) as usize];
            bytes[(from - offset) as usize..][..source.len()].copy_from_slice(source);
        }
        bytes
    }

    fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let block = self.blocks.entry(offset - offset % BLOCK).or_insert_with(|| vec![0; BLOCK as usize]);
            let written = std::io::Write::write(&mut &mut block[(offset % BLOCK) as usize..], bytes).unwrap();
            (offset, bytes) = (offset + written as u64, &bytes[written..]);
        }
        self.size = self.size.max(offset);
    }

    fn truncate(&mut self, size: u64) {
        self.blocks.split_off(&size);
        if let Some(block) = self.blocks.get_mut(&(size - size % BLOCK)) {
            block[(size % BLOCK) as usize..].fill(0);
        }
        self.size = size;
    }

    fn is_controlled_by(&self, user: u32) -> bool {
        user == 0 || user == self.owner
    }

    /// Fails unless the user has one of the `rights`.
    fn grant(&self, user: u32, rights: u32) -> Result<(), Error> {
        let bits = if user == self.owner { self.mode >> 6 } else { self.mode };
        require(user == 0 || bits & rights != 0, Error::AccessDenied)
    }

    fn open(&mut self, user: u32, rights: u32) -> Result<&mut Node, Error> {
        require(self.kind != Kind::Directory, Error::IsDirectory)?;
        require(self.kind == Kind::File, Error::Invalid)?;
        if !self.is_controlled_by(user) {
            self.grant(user, rights)?;
        }
        Ok(self)
    }

    fn xattrs_to_read(&self, user: u32) -> Result<&BTreeMap<Name, Vec<u8>>, Error> {
        self.grant(user, READ).map(|()| &self.xattrs)
    }

    fn xattrs_to_change(&mut self, user: u32) -> Result<&mut BTreeMap<Name, Vec<u8>>, Error> {
        let is_protected = self.mode & 0o1000 != 0 && !self.is_controlled_by(user);
        require(self.kind == Kind::File || self.kind == Kind::Directory && !is_protected, Error::NotPermitted)?;
        self.grant(user, WRITE).map(|()| &mut self.xattrs)
    }
}

fn require(condition: bool, error: Error) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(error) }
}

/// A name in a directory, and what it names.
struct Place<'a> {
    parent: NodeNo,
    name: &'a Name,
    node: Option<NodeNo>,
}

#[derive(Clone)]
pub struct Model {
    pub nodes: Vec<Node>,
}

impl Default for Model {
    fn default() -> Model {
        Model { nodes: vec![Node::new(Kind::Directory, 0o1777, 0)] }
    }
}

impl Model {
    /// Every path, the root's included, with parents before their children.
    pub fn paths(&self) -> Vec<(Path, NodeNo)> {
        let (mut paths, mut next) = (vec![(Path::new(), ROOT)], 0);
        while let Some((path, node)) = paths.get(next).cloned() {
            let children = self.nodes[node].children.iter();
            paths.extend(children.map(|(name, &child)| ([&path[..], std::slice::from_ref(name)].concat(), child)));
            next += 1;
        }
        paths
    }

    /// Applies the operation, and says whether the answer is one that it may have.
    pub fn agrees(&mut self, operation: &Operation, answer: &Result<Reply, Error>) -> bool {
        *answer == self.apply(operation, if let Ok(Reply::Number(chosen)) = answer { *chosen } else { None })
    }

    /// An operation that fails changes nothing. `chosen` is the server's answer, where it has a choice.
    fn apply(&mut self, operation: &Operation, chosen: Option<u64>) -> Result<Reply, Error> {
        let Operation { user, ref path, ref action } = *operation;
        match *action {
            Action::Make { kind, mode } => self.make(user, path, Node::new(kind, mode, user))?,
            Action::Symlink { target } => {
                let mut link = Node::new(Kind::Symlink, 0o777, user);
                link.write(0, &target.bytes());
                self.make(user, path, link)?;
            }
            Action::Link { ref existing } => {
                let node = self.resolve(user, existing)?;
                let place = self.vacancy(user, path)?;
                require(self.nodes[node].kind != Kind::Directory, Error::NotPermitted)?;
                self.bind(&place, Some(node));
            }
            Action::Remove | Action::Rmdir => {
                let place = self.place(user, path)?;
                self.may_unlink(user, &place, matches!(action, Action::Rmdir))?;
                self.bind(&place, None);
            }
            Action::Rename { ref to } => self.rename(user, path, to)?,
            Action::Write { offset, data } => self.node(user, path)?.open(user, WRITE)?.write(offset, &data.bytes()),
            Action::Truncate { size } => self.node(user, path)?.open(user, WRITE)?.truncate(size),
            Action::Chmod { mode } => {
                let node = self.node(user, path)?;
                require(node.is_controlled_by(user), Error::NotPermitted)?;
                node.mode = mode;
            }
            Action::Read { offset, count } => {
                return Ok(Reply::Bytes(self.node(user, path)?.open(user, READ | EXECUTE)?.read(offset, count)));
            }
            Action::List => {
                let node = self.node(user, path)?;
                require(node.kind == Kind::Directory, Error::NotDirectory)?;
                node.grant(user, READ)?;
                return Ok(Reply::Names(node.children.keys().cloned().collect()));
            }
            Action::Allocate { offset, length } | Action::Deallocate { offset, length } => {
                let (node, length) = (self.node(user, path)?.open(user, WRITE)?, ranges::step(length, chosen));
                match action {
                    Action::Allocate { .. } => node.allocate(offset, length),
                    _ => node.deallocate(offset..offset + length),
                }
                return Ok(Reply::Number(Some(length)));
            }
            Action::Copy { ref from, from_offset, offset, length } => {
                let (source, target) = (self.resolve(user, from)?, self.resolve(user, path)?);
                let length =
                    length.min(self.nodes[source].open(user, READ | EXECUTE)?.size.saturating_sub(from_offset));
                self.nodes[target].open(user, WRITE)?;
                require(source != target || from_offset.abs_diff(offset) >= length, Error::Invalid)?;
                let length = ranges::step(length, chosen);
                if length > 0 {
                    let data = self.nodes[source].data_in(from_offset..from_offset + length);
                    self.nodes[target].paste(offset..offset + length, data);
                }
                return Ok(Reply::Number(Some(length)));
            }
            Action::Seek { offset, wanted } => {
                return Ok(Reply::Number(
                    self.node(user, path)?.open(user, READ | EXECUTE)?.seek(offset, wanted, chosen),
                ));
            }
            Action::SetXattr { ref name, value, mode } => {
                let xattrs = self.node(user, path)?.xattrs_to_change(user)?;
                require(mode != XattrMode::Create || !xattrs.contains_key(name), Error::Exists)?;
                require(mode != XattrMode::Replace || xattrs.contains_key(name), Error::NotFound)?;
                xattrs.insert(name.clone(), value.bytes());
            }
            Action::RemoveXattr { ref name } => {
                self.node(user, path)?.xattrs_to_change(user)?.remove(name).ok_or(Error::NotFound)?;
            }
            Action::GetXattr { ref name } => {
                let value = self.node(user, path)?.xattrs_to_read(user)?.get(name);
                return value.cloned().map(Reply::Bytes).ok_or(Error::NotFound);
            }
            Action::ListXattrs => {
                return Ok(Reply::Names(self.node(user, path)?.xattrs_to_read(user)?.keys().cloned().collect()));
            }
        }
        Ok(Reply::Done)
    }

    fn search<'a>(&self, user: u32, parent: NodeNo, name: &'a Name) -> Result<Place<'a>, Error> {
        require(self.nodes[parent].kind == Kind::Directory, Error::NotDirectory)?;
        self.nodes[parent].grant(user, EXECUTE)?;
        Ok(Place { parent, name, node: self.nodes[parent].children.get(name).copied() })
    }

    fn resolve(&self, user: u32, path: &[Name]) -> Result<NodeNo, Error> {
        path.iter().try_fold(ROOT, |parent, name| self.search(user, parent, name)?.node.ok_or(Error::NotFound))
    }

    fn node(&mut self, user: u32, path: &Path) -> Result<&mut Node, Error> {
        self.resolve(user, path).map(|node| &mut self.nodes[node])
    }

    fn place<'a>(&self, user: u32, path: &'a Path) -> Result<Place<'a>, Error> {
        let (name, parent) = path.split_last().unwrap();
        self.search(user, self.resolve(user, parent)?, name)
    }

    fn vacancy<'a>(&self, user: u32, path: &'a Path) -> Result<Place<'a>, Error> {
        let place = self.place(user, path)?;
        require(place.node.is_none(), Error::Exists)?;
        self.nodes[place.parent].grant(user, WRITE)?;
        Ok(place)
    }

    fn make(&mut self, user: u32, path: &Path, node: Node) -> Result<(), Error> {
        let place = self.vacancy(user, path)?;
        self.nodes.push(node);
        self.bind(&place, Some(self.nodes.len() - 1));
        Ok(())
    }

    fn may_take(&self, user: u32, place: &Place<'_>) -> Result<&Node, Error> {
        let (parent, node) = (&self.nodes[place.parent], &self.nodes[place.node.ok_or(Error::NotFound)?]);
        parent.grant(user, WRITE)?;
        let protected = parent.mode & 0o1000 != 0 && !parent.is_controlled_by(user) && !node.is_controlled_by(user);
        require(!protected, Error::NotPermitted).map(|()| node)
    }

    fn may_unlink(&self, user: u32, place: &Place<'_>, directory: bool) -> Result<(), Error> {
        let node = self.may_take(user, place)?;
        let mismatch = if directory { Error::NotDirectory } else { Error::IsDirectory };
        require((node.kind == Kind::Directory) == directory, mismatch)?;
        require(node.children.is_empty(), Error::NotEmpty)
    }

    fn rename(&mut self, user: u32, from: &Path, to: &Path) -> Result<(), Error> {
        // A client looks up both directories before it asks.
        self.resolve(user, &from[..from.len() - 1])?;
        self.resolve(user, &to[..to.len() - 1])?;
        let (source, target) = (self.place(user, from)?, self.place(user, to)?);
        if source.node.is_some() && source.node == target.node {
            return Ok(());
        }
        let moved = self.may_take(user, &source)?;
        let directory = moved.kind == Kind::Directory;
        if directory && source.parent != target.parent {
            require(!to.starts_with(from), Error::Invalid)?;
            moved.grant(user, WRITE)?;
        }
        match target.node {
            Some(_) => self.may_unlink(user, &target, directory)?,
            None => self.nodes[target.parent].grant(user, WRITE)?,
        }
        self.bind(&target, source.node);
        self.bind(&source, None);
        Ok(())
    }

    fn bind(&mut self, place: &Place<'_>, node: Option<NodeNo>) {
        if let Some(old) = self.nodes[place.parent].children.remove(place.name) {
            self.nodes[old].names -= 1;
            if self.nodes[old].names == 0 {
                self.nodes[old].truncate(0);
            }
        }
        if let Some(node) = node {
            self.nodes[place.parent].children.insert(place.name.clone(), node);
            self.nodes[node].names += 1;
        }
    }
}
