//! Random operations give the same answers, errors included, on a box as on the model.

#[path = "support/model/mod.rs"]
mod model;

use echo::disk::testing::Sizes;
use echo::fs::testing::{call, reap_all, simulate};
use echo::fs::{self, Kind};
use model::workload::{self, Shape};
use model::{Action, Model, Operation, real};

fn agrees_with_the_model(seed: u64, sizes: Sizes, shape: Shape) {
    simulate(seed, sizes, async move |rig, mut store| {
        let empty = call(&store, fs::fsstat).await;
        let (mut model, mut successes) = (Model::default(), 0);
        let operations = workload::generate(seed, shape);
        for (step, operation) in operations.iter().enumerate() {
            let answer = call(&store, |txn| real::execute(txn, operation)).await;
            successes += usize::from(answer.is_ok());
            assert!(
                model.agrees(operation, &answer),
                "seed {seed}, step {step}: {:?} from {operation:?}",
                answer.err()
            );
            if step % 40 == 0 {
                call(&store, fs::reap).await.unwrap();
            }
            if step % 700 == 699 {
                rig.cut_power();
                store = rig.boot().await.unwrap();
            }
        }
        assert!(successes > operations.len() / 2, "only {successes} operations succeeded");
        real::expect_equal(&store, &model).await;

        for (path, node) in model.paths().into_iter().skip(1).rev() {
            let action = if model.nodes[node].kind == Kind::Directory { Action::Rmdir } else { Action::Remove };
            let operation = Operation { user: 0, path, action };
            call(&store, |txn| real::execute(txn, &operation)).await.unwrap();
        }
        reap_all(&store).await;
        assert_eq!(call(&store, fs::fsstat).await, empty, "seed {seed}");
    });
}

#[test]
fn with_writes_up_to_the_largest() {
    let sizes = Sizes { size: 256 << 20, log_size: 8 << 20, cache_size: 16 << 20 };
    for seed in 0..4 {
        agrees_with_the_model(seed, sizes, Shape { operations: 1500, length_max: 1 << 20, burst_interval: 100 });
    }
}

#[test]
fn with_a_cache_so_small_that_operations_keep_missing() {
    let sizes = Sizes { size: 64 << 20, log_size: 1 << 20, cache_size: 128 << 10 };
    for seed in 100..106 {
        agrees_with_the_model(seed, sizes, Shape { operations: 2000, length_max: 128 << 10, burst_interval: 200 });
    }
}
