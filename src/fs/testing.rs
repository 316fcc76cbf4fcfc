//! A file system on a simulated disk, for tests of this layer and of those above it.

use std::rc::Rc;

use super::{Error, Report};
use crate::disk::testing::{Rig, Sizes};
use crate::disk::{Store, Txn};
use crate::io::sim::World;

/// Runs `test` on a newly formatted box.
pub fn simulate<T: 'static>(seed: u64, sizes: Sizes, test: impl AsyncFnOnce(&Rig, Rc<Store>) -> T + 'static) -> T {
    let world = World::new(seed);
    let rig = Rig::new(&world.fate(), sizes);
    world.run(async move {
        let store = rig.boot().await.expect("a new disk boots");
        call(&store, super::format).await.expect("a new box formats");
        test(&rig, store).await
    })
}

/// One transaction, as a protocol would run it.
pub async fn call<T>(store: &Store, mut body: impl FnMut(&mut Txn<'_>) -> Result<T, Error>) -> Result<T, Error> {
    let outcome = store.transact(|txn| {
        let result = body(txn);
        Error::settle(txn, result)
    });
    outcome.await.expect("the store serves")
}

/// Returns how many transactions it took.
pub async fn reap_all(store: &Store) -> usize {
    let mut steps = 0;
    while call(store, |txn| Ok(super::has_orphans(txn)?)).await == Ok(true) {
        call(store, super::reap).await.expect("orphans can be reaped");
        steps += 1;
    }
    steps
}

pub async fn expect_sound(store: &Store) -> Report {
    let report = super::check(store).await.expect("the store serves");
    assert!(report.is_sound(), "{:#?}", report.problems);
    report
}
