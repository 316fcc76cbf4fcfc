//! The power is cut at every write of a mixed workload, and what was not flushed is lost, reordered or torn. Each
//! time, the recovered box must be sound, and equal the model at a point no earlier than the last acknowledgement.
//!
//! Several clients run at once, so the store chooses the order. Each operation's transaction also advances a counter
//! in the protocol state. That gives its place in the history, and tells how much of the history a box holds.

#[path = "support/model/mod.rs"]
mod model;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use echo::disk::testing::{Rig, Sizes};
use echo::disk::{Abort, Counters, Reshape, Store, Txn};
use echo::fs::state::{self, Slot};
use echo::fs::testing::call;
use echo::fs::{self, Error};
use echo::io::sim::World;
use model::workload::{self, Shape};
use model::{Action, Model, Noise, Operation, Reply, real};

const CLIENTS: usize = 5;
const COUNTER: Slot = Slot::new(0);

#[derive(Default)]
struct History {
    /// How many operations the clients have taken.
    taken: usize,
    /// In the order in which they took effect: which operation, and its answer.
    performed: Vec<(usize, Result<Reply, Error>)>,
    /// How long a prefix of `performed` was promised to be stable.
    acknowledged: usize,
    orphans_reaped: usize,
    clients_done: usize,
    reshapes_done: usize,
}

impl History {
    fn acknowledge(&mut self, place: usize) {
        self.acknowledged = self.acknowledged.max(place + 1);
    }
}

fn read_counter(txn: &mut Txn<'_>) -> Result<usize, Abort> {
    let entry = state::tree(txn, COUNTER)?.get(txn, b"")?;
    Ok(entry.map_or(0, |entry| usize::from_le_bytes(entry.value().try_into().unwrap())))
}

async fn client(store: Rc<Store>, operations: Rc<[Operation]>, history: Rc<RefCell<History>>) {
    call(&store, fs::format).await.unwrap();
    let take = || {
        let taken = &mut history.borrow_mut().taken;
        std::mem::replace(taken, *taken + 1)
    };
    for index in std::iter::repeat_with(take).take_while(|&index| index < operations.len()) {
        let outcome = store.transact(|txn| {
            let result = real::execute(txn, &operations[index]);
            let answer = Error::settle(txn, result)?;
            let place = read_counter(txn)?;
            state::insert(txn, COUNTER, b"", &(place + 1).to_le_bytes())?;
            // If this run of the body comes to nothing, the next to see this count takes its place.
            let performed = &mut history.borrow_mut().performed;
            performed.truncate(place);
            performed.push((index, answer));
            Ok((place, fs::has_orphans(txn)?))
        });
        let (place, has_orphans) = outcome.await.unwrap();
        history.borrow_mut().acknowledge(place);
        if has_orphans {
            while call(&store, fs::reap).await.unwrap() {}
            history.borrow_mut().orphans_reaped += 1;
        }
    }
    history.borrow_mut().clients_done += 1;
}

/// Spreads the changes over the workload, as an operator's commands would make them.
async fn operator(store: Rc<Store>, reshapes: &[Reshape], operations: usize, history: Rc<RefCell<History>>) {
    for (index, &reshape) in reshapes.iter().enumerate() {
        while history.borrow().acknowledged < operations * (index + 1) / (reshapes.len() + 2) {
            store.host().sleep(Duration::from_millis(1)).await;
        }
        let mut reserved = (0, 1);
        while reserved.0 < reserved.1 {
            reserved = store.volume().reserve(reshape, reserved.0).await.unwrap();
        }
        match reshape {
            Reshape::Pages(pages) => store.grow(pages, Duration::from_secs(1)).await.unwrap(),
            Reshape::Log(blocks) => store.resize_log(blocks, Duration::from_secs(1)).await.unwrap(),
        }
        history.borrow_mut().reshapes_done += 1;
    }
}

/// The size of the box and of its log.
fn shape_of(store: &Store) -> (u64, u64) {
    (store.pages(), store.volume().layout().log_blocks)
}

fn reshaped((pages, log_blocks): (u64, u64), reshape: &Reshape) -> (u64, u64) {
    match *reshape {
        Reshape::Pages(pages) => (pages, log_blocks),
        Reshape::Log(log_blocks) => (pages, log_blocks),
    }
}

/// What a run did, if it ended before the write at which the power was to be cut.
struct Uncut {
    counters: Counters,
    orphans_reaped: usize,
}

/// A seed gives the same run up to the cut, wherever that is.
fn run(seed: u64, sizes: Sizes, operations: Rc<[Operation]>, reshapes: &'static [Reshape], cut: u64) -> Option<Uncut> {
    let world = World::new(seed);
    let rig = Rig::new(&world.fate(), sizes);
    world.run(async move {
        let store = rig.boot().await.unwrap();
        rig.disk.cut_power_at_write(rig.disk.writes() + cut);
        let history = Rc::new(RefCell::new(History::default()));
        for _ in 0..CLIENTS {
            store.host().detach(client(store.clone(), operations.clone(), history.clone()));
        }
        let first_shape = shape_of(&store);
        if !reshapes.is_empty() {
            store.host().detach(operator(store.clone(), reshapes, operations.len(), history.clone()));
        }
        let is_done = |history: &History| (history.clients_done, history.reshapes_done) == (CLIENTS, reshapes.len());
        while rig.disk.is_powered() && !is_done(&history.borrow()) {
            rig.fate.sleep(Duration::from_millis(1)).await;
        }
        if rig.disk.is_powered() {
            return Some(Uncut { counters: store.counters(), orphans_reaped: history.borrow().orphans_reaped });
        }

        let store = rig.boot().await.unwrap_or_else(|error| panic!("seed {seed}, cut {cut}: {error}"));
        let History { performed, acknowledged, reshapes_done, .. } = history.take();
        let shapes =
            [reshapes_done, reshapes_done + 1].map(|done| reshapes.iter().take(done).fold(first_shape, reshaped));
        assert!(shapes.contains(&shape_of(&store)), "seed {seed}, cut {cut}: {:?}", shape_of(&store));
        call(&store, fs::format).await.unwrap();
        let survived = store.transact(read_counter).await.unwrap();
        assert!(survived >= acknowledged, "seed {seed}, cut {cut}: {acknowledged} were acknowledged, {survived} kept");
        let mut model = Model::default();
        for (index, answer) in &performed[..survived] {
            assert!(model.agrees(&operations[*index], answer), "seed {seed}: {:?}", operations[*index]);
        }
        real::expect_equal(&store, &model).await;
        None
    })
}

fn cut_at_every_write(seed: u64, sizes: Sizes, operations: Rc<[Operation]>, reshapes: &'static [Reshape]) -> Uncut {
    let attempt = |cut| {
        println!("seed {seed}: cutting the power at write {cut}");
        run(seed, sizes, operations.clone(), reshapes, cut)
    };
    (0..).find_map(attempt).unwrap()
}

fn mixed_workload(seed: u64) {
    let sizes = Sizes { size: 8 << 20, log_size: 384 << 10, cache_size: 512 << 10 };
    let shape = Shape { operations: 420, length_max: 160 << 10, burst_interval: 120 };
    let Uncut { counters, orphans_reaped } =
        cut_at_every_write(seed, sizes, workload::generate(seed, shape).into(), &[]);
    assert!(counters.transactions > counters.batches * 3 / 2, "calls were to share batches");
    assert!(counters.bytes_streamed > 0, "some writes were to bypass the log");
    assert!(counters.bytes_logged > 3 * sizes.log_size && counters.checkpoints > 3, "the log was to wrap");
    assert!(orphans_reaped > 0, "the workload was to leave orphans");
}

#[test]
fn during_a_mixed_workload() {
    mixed_workload(1);
}

#[test]
fn during_another_mixed_workload() {
    mixed_workload(2);
}

/// With few checkpoints, the log still has old values for pages that large writes would like to take.
#[test]
fn while_pages_pass_between_logged_and_unlogged_writes() {
    let mut rng = fastrand::Rng::with_seed(3);
    let operations = (0..200).map(|step| {
        let data = Noise { seed: step, length: [40 << 10, 96 << 10][rng.usize(..2)] };
        let action = match step {
            0..3 => Action::Make { kind: fs::Kind::File, mode: 0o644 },
            _ if rng.u32(..3) == 0 => Action::Truncate { size: 0 },
            _ => Action::Write { offset: 0, data },
        };
        Operation { user: 0, path: vec![vec![b'a' + (step % 3) as u8]], action }
    });
    let sizes = Sizes { size: 10 << 20, log_size: 4 << 20, cache_size: 8 << 20 };
    let Uncut { counters, .. } = cut_at_every_write(3, sizes, operations.collect(), &[]);
    assert!(counters.bytes_streamed > 2 << 20 && counters.bytes_logged > 1 << 20, "{counters:?}");
}

/// Each of these frees, zeroes or takes pages in a way that no write does.
#[test]
fn while_ranges_are_allocated_punched_and_copied_and_extended_attributes_change() {
    let mut rng = fastrand::Rng::with_seed(5);
    let path = |number: u64| vec![vec![b'a' + (number % 2) as u8]];
    let operations = (0..150).map(|step| {
        let (offset, length, name) = (rng.u64(..200 << 10), rng.u64(1..100 << 10), vec![b'x'; rng.usize(1..3)]);
        let noise = |length| Noise { seed: step, length: length as usize };
        let action = match rng.u32(..7) {
            _ if step < 2 => Action::Make { kind: fs::Kind::File, mode: 0o644 },
            0 => Action::Write { offset, data: noise(length) },
            1 => Action::Allocate { offset, length },
            2 => Action::Deallocate { offset, length },
            3 | 4 => Action::Copy { from: path(step + 1), from_offset: rng.u64(..100 << 10), offset, length },
            5 => Action::SetXattr { name, value: noise(length / 4 + 1), mode: fs::XattrMode::Either },
            _ => Action::RemoveXattr { name },
        };
        Operation { user: 0, path: path(step), action }
    });
    let sizes = Sizes { size: 8 << 20, log_size: 512 << 10, cache_size: 512 << 10 };
    let Uncut { counters, .. } = cut_at_every_write(5, sizes, operations.collect(), &[]);
    assert!(counters.bytes_streamed > 0 && counters.checkpoints > 1, "{counters:?}");
}

/// The log outgrows its place, is moved by less and by more than its length, and shrinks back and further.
#[test]
fn while_the_box_grows_and_its_log_is_resized() {
    use Reshape::{Log, Pages};
    let sizes = Sizes { size: 8 << 20, log_size: 256 << 10, cache_size: 512 << 10 };
    let shape = Shape { operations: 200, length_max: 100 << 10, burst_interval: 1000 };
    let reshapes = &[Pages(1800), Log(100), Pages(1820), Pages(2400), Log(76), Log(60), Pages(2500)];
    let Uncut { counters, .. } = cut_at_every_write(4, sizes, workload::generate(4, shape).into(), reshapes);
    assert!(counters.bytes_logged > 2 * sizes.log_size, "the log was to wrap: {counters:?}");
}
