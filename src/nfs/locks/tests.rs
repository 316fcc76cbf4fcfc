//! The table against a model that keeps a mode for each byte, and its limits.

use std::collections::BTreeMap;

use futures_lite::future::poll_once;

use super::*;
use crate::disk::Store;
use crate::disk::testing::Sizes;
use crate::fs::state;
use crate::fs::testing::{expect_sound, simulate};

const FILE: InodeNo = InodeNo(7);
/// The model's last byte stands for all from there to the end.
const BYTES: u64 = 24;

fn owner(client: Client, name: impl ToString) -> Owner {
    Owner { client, name: name.to_string().into_bytes() }
}

fn byte(offset: u64) -> Range {
    Range { first: offset, last: offset }
}

async fn run<T>(store: &Store, body: impl FnMut(&mut Txn<'_>) -> Result<T, Abort>) -> T {
    store.transact(body).await.unwrap()
}

async fn everything(store: &Store) -> Vec<Lock> {
    let mut locks: Vec<Lock> = Vec::new();
    loop {
        let more = run(store, |txn| list(txn, locks.last(), 5)).await;
        if more.is_empty() {
            return locks;
        }
        locks.extend(more);
    }
}

async fn release(store: &Store, table: &Table, client: Client) -> usize {
    let mut steps = 1;
    while !run(store, |txn| table.release_client(txn, client)).await {
        steps += 1;
    }
    steps
}

/// Nothing is left but the page that counts itself.
async fn expect_empty(store: &Store) {
    let used = run(store, |txn| Ok((account::pages(txn)?, state::pages_total(txn) - state::pages_free(txn)?))).await;
    assert_eq!(used, (1, 1));
    let second = run(store, |txn| Ok(state::tree(txn, records::SLOT)?.ceiling(txn, &[1])?.is_some())).await;
    assert!(!second);
    expect_sound(store).await;
}

#[derive(Default)]
struct Model(BTreeMap<(InodeNo, Owner, u64), Mode>);

impl Model {
    fn set(&mut self, file: InodeNo, owner: &Owner, range: Range, mode: Option<Mode>) {
        for offset in range.first..=range.last.min(BYTES) {
            match mode {
                Some(mode) => self.0.insert((file, owner.clone(), offset), mode),
                None => self.0.remove(&(file, owner.clone(), offset)),
            };
        }
    }

    fn locks(&self) -> Vec<Lock> {
        let mut locks: Vec<Lock> = Vec::new();
        for ((file, owner, offset), &mode) in &self.0 {
            let last = if *offset == BYTES { u64::MAX } else { *offset };
            match locks.last_mut().filter(|lock| (lock.file, &lock.owner, lock.mode) == (*file, owner, mode)) {
                Some(lock) if lock.range.last + 1 == *offset => lock.range.last = last,
                _ => {
                    locks.push(Lock { file: *file, owner: owner.clone(), range: Range { first: *offset, last }, mode })
                }
            }
        }
        locks
    }
}

#[test]
fn random_calls_agree_with_a_model() {
    for seed in 0..4 {
        simulate(seed, Sizes::default(), async move |rig, mut store| {
            let (mut random, mut model, table) = (fastrand::Rng::with_seed(seed), Model::default(), Table::default());
            let clients = [Client::V4(1), Client::V4(2), Client::Nlm(1)];
            for step in 1..=600 {
                let (file, who) = (InodeNo(random.u64(1..3)), owner(clients[random.usize(..3)], random.u8(..2)));
                let first = random.u64(..=BYTES);
                let last = Some(first + random.u64(..8)).filter(|last| *last < BYTES).unwrap_or(u64::MAX);
                let (range, mode) = (Range { first, last }, [Mode::Shared, Mode::Exclusive][random.usize(..2)]);
                match random.u8(..40) {
                    0 => {
                        release(&store, &table, who.client).await;
                        model.0.retain(|(_, owner, _), _| owner.client != who.client);
                    }
                    1 => {
                        assert!(run(&store, |txn| table.release_owner(txn, &who)).await);
                        model.0.retain(|(_, owner, _), _| *owner != who);
                    }
                    2..14 => {
                        assert_eq!(run(&store, |txn| table.unlock(txn, file, &who, range)).await, Outcome::Done);
                        model.set(file, &who, range, None);
                    }
                    _ => {
                        let mut rivals = model.locks();
                        rivals.retain(|held| held.file == file && held.owner != who && held.range.overlaps(range));
                        rivals.retain(|held| held.mode == Mode::Exclusive || mode == Mode::Exclusive);
                        let tested = run(&store, |txn| test(txn, file, &who, range, mode)).await;
                        assert!(tested.as_ref().map_or(rivals.is_empty(), |held| rivals.contains(held)));
                        let outcome = run(&store, |txn| table.lock(txn, file, &who, range, mode)).await;
                        assert_eq!(outcome, tested.map_or(Outcome::Done, Outcome::Conflict));
                        if outcome == Outcome::Done {
                            model.set(file, &who, range, Some(mode));
                        }
                    }
                }
                if step % 200 == 0 {
                    rig.cut_power();
                    store = rig.boot().await.unwrap();
                }
                let (mut found, expected) = (everything(&store).await, model.locks());
                found.sort_by_key(|lock| (lock.file, lock.owner.clone(), lock.range.first));
                assert_eq!(found, expected, "seed {seed}, step {step}");
                let facts = |txn: &mut Txn<'_>| {
                    Ok((count(txn, who.client)?, holds_any(txn, file, &who)?, held_by_others(txn, file, who.client)?))
                };
                let here = || expected.iter().filter(|lock| lock.file == file);
                let own = expected.iter().filter(|lock| lock.owner.client == who.client).count() as u64;
                let others = here().any(|lock| lock.owner.client != who.client);
                assert_eq!(run(&store, facts).await, (own, here().any(|lock| lock.owner == who), others));
            }
            for client in clients {
                release(&store, &table, client).await;
            }
            expect_empty(&store).await;
        });
    }
}

#[test]
fn no_client_fills_the_table_and_the_table_keeps_to_its_quarter() {
    for name_length in [1, OWNER_NAME_MAX] {
        simulate(1, Sizes::default(), async move |_, store| {
            let (table, mut taken) = (Table::default(), Vec::new());
            while taken.last() != Some(&0) {
                let (client, mut count) = (Client::V4(taken.len() as u64), 0);
                loop {
                    let who = owner(client, format!("{count:name_length$}"));
                    match run(&store, |txn| table.lock(txn, InodeNo(count), &who, Range::WHOLE, Mode::Shared)).await {
                        Outcome::Done => count += 1,
                        outcome => break assert_eq!(outcome, Outcome::OverLimit),
                    }
                }
                taken.push(count);
            }
            assert!(taken[0] >= 16 && taken[1] > 0, "{taken:?}");
            let (total, free) = run(&store, |txn| Ok((state::pages_total(txn), state::pages_free(txn)?))).await;
            assert!((total / 8..=total / 4).contains(&(total - free)), "{free} of {total} pages are free");

            // A full table still lets a lock be changed or given up, but not cut in two.
            let who = owner(Client::V4(0), format!("{:name_length$}", 0));
            assert_eq!(run(&store, |txn| table.unlock(txn, InodeNo(0), &who, byte(9))).await, Outcome::OverLimit);
            assert_eq!(run(&store, |txn| table.unlock(txn, InodeNo(0), &who, byte(0))).await, Outcome::Done);
            for client in 0..taken.len() as u64 {
                release(&store, &table, Client::V4(client)).await;
            }
            expect_empty(&store).await;
        });
    }
}

#[test]
fn a_client_has_only_its_part_of_a_file_and_is_released_in_bounded_steps() {
    simulate(1, Sizes { size: 2 << 30, ..Sizes::default() }, async |_, store| {
        let (table, who) = (Table::default(), owner(Client::V4(1), "a"));
        for part in 0..16 {
            run(&store, |txn| {
                let mut account = Account::open(txn, FILE, who.key())?;
                for index in (part..CLIENT_FILE_LOCKS_MAX as u64).step_by(16) {
                    account.put(txn, Class::Lock, byte(2 * index), Mode::Shared, &[])?;
                }
                account.close(txn, &who.name)?;
                (0..20).try_for_each(|n| {
                    table.lock(txn, InodeNo(100 + 20 * part + n), &who, byte(0), Mode::Shared).map(drop)
                })
            })
            .await;
        }
        let far = byte(1 << 40);
        for (who, outcome) in [(owner(who.client, "b"), Outcome::OverLimit), (owner(Client::V4(2), "b"), Outcome::Done)]
        {
            assert_eq!(run(&store, |txn| table.lock(txn, FILE, &who, far, Mode::Shared)).await, outcome);
        }
        assert!(release(&store, &table, who.client).await > 320 / STEP_FILES);
        assert_eq!(everything(&store).await.len(), 1);
        release(&store, &table, Client::V4(2)).await;
        expect_empty(&store).await;
    });
}

#[test]
fn watchers_hear_of_whatever_could_let_a_waiter_in() {
    simulate(1, Sizes::default(), async |_, store| {
        let (table, who) = (Table::default(), owner(Client::V4(1), "a"));
        let watchers = [table.watch(), table.watch()];
        let steps = [(Some(Mode::Shared), false), (Some(Mode::Exclusive), false), (Some(Mode::Shared), true)];
        for (mode, heard) in steps.into_iter().chain([(None, true), (None, false)]) {
            let outcome = run(&store, |txn| table.set(txn, FILE, &who, byte(3), mode, false)).await;
            assert_eq!(outcome, Outcome::Done);
            for watcher in &watchers {
                assert_eq!(poll_once(watcher.next()).await, heard.then(|| Changed::Files([FILE].into())), "{mode:?}");
            }
        }
        (0..5000).for_each(|file| table.announce(InodeNo(file)));
        assert_eq!(watchers[0].next().await, Changed::All);
    });
}
