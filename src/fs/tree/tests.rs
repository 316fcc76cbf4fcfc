use std::collections::BTreeMap;
use std::ops::ControlFlow;

use fastrand::Rng;

use super::{Entry, KEY_MAX, Tree, VALUE_MAX, Walk};
use crate::disk::testing::Sizes;
use crate::disk::{Abort, Store, Txn};
use crate::fs::testing::{call, simulate};

type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;

async fn edit<T>(
    store: &Store,
    tree: &mut Tree,
    change: impl Fn(&mut Txn<'_>, &mut Tree) -> Result<T, Abort>,
) -> Result<T, crate::fs::Error> {
    let before = *tree;
    call(store, |txn| {
        *tree = before;
        Ok(change(txn, tree)?)
    })
    .await
}

async fn used(store: &Store) -> u64 {
    call(store, |txn| Ok(txn.space().used)).await.unwrap()
}

fn pair(entry: Entry) -> (Vec<u8>, Vec<u8>) {
    (entry.key().to_vec(), entry.value().to_vec())
}

/// Verifies the tree's shape, and returns its entries and how many pages it has.
async fn contents(store: &Store, tree: Tree) -> (Pairs, u64) {
    let (mut walk, mut pairs, mut pages) = (Walk::new(tree), Pairs::new(), 0);
    while let Some(visit) = walk.next_visit() {
        let page = call(store, |txn| Ok(txn.read(visit.page)?)).await.unwrap();
        pairs.extend(walk.enter(visit, page).unwrap().into_iter().map(pair));
        pages += 1;
    }
    (pairs, pages)
}

/// Long keys make a deep tree of few entries.
fn random_key(rng: &mut Rng) -> Vec<u8> {
    let number = rng.u16(..3000);
    let mut key = number.to_be_bytes().to_vec();
    key.resize([2, 8, 200, KEY_MAX][usize::from(number % 4)], 7);
    key
}

fn random_value(rng: &mut Rng) -> Vec<u8> {
    vec![rng.u8(..); [0, 20, rng.usize(..=VALUE_MAX), VALUE_MAX][rng.usize(..4)]]
}

async fn expect_same_answers(store: &Store, tree: Tree, model: &Pairs, key: Vec<u8>) {
    let answers = call(store, |txn| {
        let mut scanned = Vec::new();
        let _ = tree.scan(txn, &key, |_, item| {
            scanned.push(item.key.to_vec());
            Ok::<_, Abort>(if scanned.len() == 9 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        Ok(([tree.get(txn, &key)?, tree.floor(txn, &key)?, tree.ceiling(txn, &key)?].map(|e| e.map(pair)), scanned))
    });
    let (entries, scanned) = answers.await.unwrap();
    let expected =
        [model.get_key_value(&key), model.range(..=key.clone()).next_back(), model.range(key.clone()..).next()];
    assert_eq!(entries, expected.map(|found| found.map(|(key, value)| (key.clone(), value.clone()))));
    assert!(scanned.iter().eq(model.range(key..).take(9).map(|(key, _)| key)));
}

#[test]
fn behaves_as_an_ordered_map_and_gives_every_page_back() {
    for seed in 0..4 {
        simulate(seed, Sizes::default(), async move |_, store| {
            let (mut rng, mut tree, mut model) = (Rng::with_seed(seed), Tree::EMPTY, Pairs::new());
            let baseline = used(&store).await;
            for step in 0..8000 {
                let key = random_key(&mut rng);
                if rng.u32(..8000) > step {
                    let value = random_value(&mut rng);
                    edit(&store, &mut tree, |txn, tree| tree.insert(txn, &key, &value)).await.unwrap();
                    model.insert(key, value);
                } else {
                    let removed = edit(&store, &mut tree, |txn, tree| tree.remove(txn, &key)).await.unwrap();
                    assert_eq!(removed, model.remove(&key).is_some());
                }
                expect_same_answers(&store, tree, &model, random_key(&mut rng)).await;
                if step % 500 == 0 {
                    assert_eq!(contents(&store, tree).await, (model.clone(), tree.growth() as u64));
                }
            }

            let mut keys: Vec<_> = model.into_keys().collect();
            rng.shuffle(&mut keys);
            for key in keys {
                let (root, pages) = (tree.root(), tree.growth());
                assert!(edit(&store, &mut tree, |txn, tree| tree.remove(txn, &key)).await.unwrap());
                assert!(tree.growth() <= pages && (tree.is_empty() || tree.root() == root));
            }
            assert!(tree.is_empty());
            assert_eq!(used(&store).await, baseline);
        });
    }
}

#[test]
fn splits_off_at_any_key() {
    simulate(1, Sizes::default(), async |_, store| {
        let (mut rng, mut tree, mut model) = (Rng::with_seed(1), Tree::EMPTY, Pairs::new());
        let mut others = used(&store).await;
        for round in 0..40 {
            for _ in 0..rng.usize(..600) {
                let (key, value) = (random_key(&mut rng), random_value(&mut rng));
                edit(&store, &mut tree, |txn, tree| tree.insert(txn, &key, &value)).await.unwrap();
                model.insert(key, value);
            }
            let key = match round % 10 {
                3 => vec![0xff],
                9 => Vec::new(),
                _ => random_key(&mut rng),
            };
            let upper = edit(&store, &mut tree, |txn, tree| tree.split_off(txn, &key)).await.unwrap();
            let (upper, lower) = (contents(&store, upper).await, contents(&store, tree).await);
            assert_eq!(upper.0, model.split_off(&key));
            assert_eq!(lower.0, model);
            others += upper.1;
            assert_eq!(used(&store).await, others + lower.1);
        }
    });
}

#[test]
fn appending_fills_nodes_and_thinning_merges_them() {
    simulate(2, Sizes::default(), async |_, store| {
        let mut tree = Tree::EMPTY;
        // Forty of these fill a leaf.
        for number in 0..4000u64 {
            edit(&store, &mut tree, |txn, tree| tree.insert(txn, &number.to_be_bytes(), &[0; 88])).await.unwrap();
        }
        assert_eq!(tree.growth(), 101);
        for number in (0..4000u64).filter(|number| number % 20 != 0) {
            edit(&store, &mut tree, |txn, tree| tree.remove(txn, &number.to_be_bytes())).await.unwrap();
        }
        assert!(tree.growth() <= 21, "200 entries in {} pages", tree.growth());
    });
}

#[test]
fn a_damaged_leaf_fails_only_the_removals_from_it() {
    simulate(4, Sizes::default(), async |_, store| {
        let mut tree = Tree::EMPTY;
        for number in 0..120u64 {
            edit(&store, &mut tree, |txn, tree| tree.insert(txn, &number.to_be_bytes(), &[0; 88])).await.unwrap();
        }
        let lost = 60u64.to_be_bytes();
        let middle = call(&store, |txn| Ok(tree.get(txn, &lost)?.unwrap().item().page)).await.unwrap();
        let image = call(&store, |txn| Ok(txn.read(middle)?)).await.unwrap();
        call(&store, |txn| Ok(txn.write(middle).map(|page| page.fill(0xff))?)).await.unwrap();

        for number in (0..40u64).chain(80..120) {
            assert!(edit(&store, &mut tree, |txn, tree| tree.remove(txn, &number.to_be_bytes())).await.unwrap());
        }
        let failure = store.transact(|txn| { tree }.remove(txn, &lost)).await;
        assert!(matches!(failure, Err(crate::disk::Failure::Damaged(page)) if page == middle));

        call(&store, |txn| Ok(txn.overwrite(middle, image.clone())?)).await.unwrap();
        assert_eq!(contents(&store, tree).await.0.len(), 40);
        for number in 40..80u64 {
            assert!(edit(&store, &mut tree, |txn, tree| tree.remove(txn, &number.to_be_bytes())).await.unwrap());
        }
        assert!(tree.is_empty() && tree.growth() == 0);
    });
}

#[test]
fn a_scrambled_node_gives_errors_and_never_a_panic() {
    simulate(3, Sizes::default(), async |_, store| {
        let (mut rng, mut tree) = (Rng::with_seed(3), Tree::EMPTY);
        let first = used(&store).await + crate::disk::FIRST_PAGE.0;
        for _ in 0..60 {
            let (key, value) = (random_key(&mut rng), random_value(&mut rng));
            edit(&store, &mut tree, |txn, tree| tree.insert(txn, &key, &value)).await.unwrap();
        }
        let mut refusals = 0;
        for seed in 0..3000 {
            let outcome = store.transact(|txn| {
                let (mut rng, mut tree) = (Rng::with_seed(seed), tree);
                let page = txn.write(crate::disk::PageNo(first + rng.u64(..tree.growth() as u64)))?;
                for _ in 0..rng.usize(1..4) {
                    page[if rng.bool() { rng.usize(4..40) } else { rng.usize(..4096) }] = rng.u8(..);
                }
                for _ in 0..30 {
                    let key = tree.ceiling(txn, &random_key(&mut rng))?.map(|entry| entry.key().to_vec());
                    tree.remove(txn, &key.unwrap_or_default())?;
                    tree.insert(txn, &random_key(&mut rng), &random_value(&mut rng))?;
                }
                tree.split_off(txn, &random_key(&mut rng))?;
                txn.rollback();
                Ok(())
            });
            refusals += usize::from(outcome.await.is_err());
        }
        assert!(refusals > 500, "only {refusals} were noticed");
    });
}
