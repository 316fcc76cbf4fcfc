//! Random operations, aimed mostly at files that exist and at the sizes where the implementation changes course.

use echo::fs::{Kind, Seek, XattrMode};
use fastrand::Rng;

use super::{Action, BLOCK, Model, Noise, Operation, Path};

/// More extents than one transaction frees, so that truncating the file leaves an orphan.
const SCATTERED_WRITES: u64 = 72;

#[derive(Clone, Copy)]
pub struct Shape {
    pub operations: usize,
    /// The longest write.
    pub length_max: usize,
    /// How many operations there are from one burst of scattered writes to the next.
    pub burst_interval: usize,
}

pub fn generate(seed: u64, shape: Shape) -> Vec<Operation> {
    let mut generator = Generator { rng: Rng::with_seed(seed), shape, model: Model::default(), history: Vec::new() };
    for step in 1..=shape.operations {
        if step % shape.burst_interval == 0 {
            generator.burst(step / shape.burst_interval);
        }
        let (path, action) = generator.choose();
        let user = [0, 0, 0, 1000, 1000, 1001][generator.rng.usize(..6)];
        generator.emit(Operation { user, path, action });
    }
    generator.history
}

struct Generator {
    rng: Rng,
    shape: Shape,
    /// As it would be if the operations ran in order.
    model: Model,
    history: Vec<Operation>,
}

impl Generator {
    fn emit(&mut self, operation: Operation) {
        let _ = self.model.apply(&operation, None);
        self.history.push(operation);
    }

    fn choose(&mut self) -> (Path, Action) {
        let (file, mode) = (self.existing(Some(Kind::File)), self.mode());
        match self.rng.u32(..125) {
            0..12 => (self.fresh(), Action::Make { kind: Kind::File, mode }),
            12..17 => (self.fresh(), Action::Make { kind: Kind::Directory, mode }),
            17..18 => (self.fresh(), Action::Make { kind: Kind::Fifo, mode }),
            18..20 => (self.fresh(), Action::Symlink { target: self.noise(2000) }),
            20..24 => (self.fresh(), Action::Link { existing: file }),
            24..34 => (self.existing(None), Action::Remove),
            34..38 => (self.existing(Some(Kind::Directory)), Action::Rmdir),
            38..43 => (self.existing(None), Action::Rename { to: self.fresh() }),
            43..47 => (self.existing(None), Action::Rename { to: self.existing(None) }),
            47..77 => (file.clone(), Action::Write { offset: self.offset(&file), data: self.data() }),
            77..84 => (file.clone(), Action::Truncate { size: self.offset(&file) }),
            84..87 => (self.existing(None), Action::Chmod { mode }),
            87..97 => (file.clone(), Action::Read { offset: self.offset(&file), count: self.data().length }),
            97..100 => (self.existing(Some(Kind::Directory)), Action::List),
            100..116 => (file.clone(), self.on_range(&file)),
            _ => (self.existing(None), self.on_xattrs()),
        }
    }

    fn on_range(&mut self, file: &Path) -> Action {
        let (offset, length) = (self.offset(file), self.data().length as u64);
        match self.rng.u32(..16) {
            0..3 => Action::Allocate { offset, length },
            3..6 => Action::Deallocate { offset, length },
            6 => Action::Deallocate { offset, length: 1 << 62 },
            7..12 => {
                let from = self.existing(Some(Kind::File));
                Action::Copy { from_offset: self.offset(&from) / 2, from, offset, length: length + length / 2 }
            }
            choice => Action::Seek { offset: offset / 2, wanted: [Seek::Data, Seek::Hole][choice as usize % 2] },
        }
    }

    fn on_xattrs(&mut self) -> Action {
        let name = vec![b'x'; [1, 255][self.rng.usize(..2)]];
        let (mode, length_max) = ([XattrMode::Either, XattrMode::Create], [100, 3000, 20_000][self.rng.usize(..3)]);
        match self.rng.usize(..9) {
            choice @ 0..4 => Action::SetXattr { name, value: self.noise(length_max), mode: mode[choice % 2] },
            4 => Action::SetXattr { name, value: self.noise(length_max), mode: XattrMode::Replace },
            5..7 => Action::RemoveXattr { name },
            7 => Action::GetXattr { name },
            _ => Action::ListXattrs,
        }
    }

    fn burst(&mut self, number: usize) {
        let path = self.existing(Some(Kind::File));
        let first = self.rng.u64(..40) * BLOCK;
        for index in 0..SCATTERED_WRITES * self.rng.u64(1..=1 + (self.shape.length_max >> 18) as u64) {
            let action = Action::Write { offset: first + 2 * index * BLOCK, data: self.noise(100) };
            self.emit(Operation { user: 0, path: path.clone(), action });
        }
        let action = match number % 4 {
            2 => Action::Remove,
            3 => Action::Deallocate { offset: first + self.rng.u64(..BLOCK), length: 1 << 30 },
            1 => Action::Truncate { size: first + self.rng.u64(..4 * BLOCK) },
            _ => Action::Write { offset: first, data: self.data() },
        };
        self.emit(Operation { user: 0, path, action });
    }

    /// Of that kind, nearly always; never the root.
    fn existing(&mut self, kind: Option<Kind>) -> Path {
        let kind = kind.filter(|_| self.rng.u32(..20) > 0);
        let mut paths = self.model.paths();
        paths.retain(|(path, node)| !path.is_empty() && kind.is_none_or(|kind| self.model.nodes[*node].kind == kind));
        self.rng.choice(paths).map_or_else(|| vec![self.name()], |(path, _)| path)
    }

    fn fresh(&mut self) -> Path {
        let mut path = if self.rng.u32(..3) == 0 { Path::new() } else { self.existing(Some(Kind::Directory)) };
        if self.model.resolve(0, &path).is_err() {
            path.clear();
        }
        path.push(self.name());
        path
    }

    fn name(&mut self) -> Vec<u8> {
        let byte = self.rng.u8(b'a'..=b'z');
        vec![byte; [1, 12, 255][self.rng.usize(..3)]]
    }

    fn mode(&mut self) -> u32 {
        [0o777, 0o777, 0o755, 0o1777, self.rng.u32(..0o2000)][self.rng.usize(..5)]
    }

    fn offset(&mut self, file: &Path) -> u64 {
        let size = self.model.resolve(0, file).map_or(0, |node| self.model.nodes[node].size);
        match self.rng.u32(..20) {
            0..4 => 0,
            4..9 => size,
            9..12 => self.rng.u64(..=size),
            12..15 => self.rng.u64(..=size.min(1 << 20) / BLOCK + 20) * BLOCK,
            15..17 => self.rng.u64(..1000),
            17..19 => self.rng.u64(..1 << 20),
            _ => self.rng.u64(..1 << 62),
        }
    }

    fn data(&mut self) -> Noise {
        let longest = self.shape.length_max;
        let length_max = [100, 1000, 10_000, 10_000, longest / 2, longest][self.rng.usize(..6)];
        let noise = self.noise(length_max);
        let whole_blocks = noise.length.next_multiple_of(BLOCK as usize);
        if length_max > 1000 && self.rng.bool() { Noise { length: whole_blocks, ..noise } } else { noise }
    }

    fn noise(&mut self, length_max: usize) -> Noise {
        Noise { seed: self.rng.u64(..), length: self.rng.usize(1..=length_max) }
    }
}
