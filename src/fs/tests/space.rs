use super::*;
use crate::fs::state::{self, INSERT_PAGES_MAX, Slot};
use crate::fs::testing::reap_all;

const SLOT: Slot = Slot::new(5);

pub(super) fn small() -> Sizes {
    Sizes { size: 24 << 20, ..Sizes::default() }
}

/// Appends to the file until not one page is left.
pub(super) async fn fill(client: &Client, file: FileId) {
    for length in [MIB, 100 << 10, PAGE as usize] {
        loop {
            let end = client.getattr(file).await.size;
            if let Err(error) = client.write(file, end, &noise(end, length)).await {
                assert_eq!((error, client.getattr(file).await.size), (Error::NoSpace, end));
                break;
            }
        }
    }
    assert_eq!(client.free_pages().await, 0);
}

#[test]
fn a_full_box_overwrites_truncates_removes_and_gets_all_its_space_back() {
    with_box(small(), async |_, client| {
        let start = client.call(fs::fsstat).await.unwrap();
        let mut files = Vec::new();
        for name in ["tiny", "sparse", "big"] {
            files.push(client.create(ROOT, name).await.unwrap());
        }
        let [tiny, sparse, big] = files[..] else { unreachable!() };
        let empty = client.mkdir(ROOT, "empty").await.unwrap();
        client.write(tiny, 0, &[1; 500]).await.unwrap();
        client.scatter(sparse, 1000).await;
        fill(client, big).await;

        assert_eq!(client.create(empty, "f").await, Err(Error::NoSpace));
        assert_eq!(client.write(sparse, PAGE, b"in a hole").await, Err(Error::NoSpace));
        for (file, offset, length) in [(tiny, 0, 500), (sparse, 0, 4096), (big, 0, MIB), (big, 12_345, MIB)] {
            client.write(file, offset, &noise(9, length)).await.unwrap();
            assert_eq!(client.read(file, offset, length).await.unwrap().0, noise(9, length));
        }
        client.setattr(tiny, size(1 << 40)).await.unwrap();

        client.setattr(sparse, size(999 * PAGE)).await.unwrap();
        fill(client, big).await;
        client.remove(ROOT, "sparse").await.unwrap();
        fill(client, big).await;
        assert!(reap_all(&client.store).await > 0);
        fill(client, big).await;
        client.rename(ROOT, "big", ROOT, "tiny").await.unwrap();
        client.remove(ROOT, "tiny").await.unwrap();
        client.call(|txn| fs::rmdir(txn, &ADMIN, ROOT, b"empty")).await.unwrap();
        reap_all(&client.store).await;
        assert_eq!(client.call(fs::fsstat).await, Ok(start));
    });
}

#[test]
fn a_box_full_of_small_files_can_be_emptied() {
    with_box(Sizes { size: 9 << 20, ..Sizes::default() }, async |_, client| {
        let (start, mut names) = (client.call(fs::fsstat).await.unwrap(), Vec::new());
        let error = loop {
            let name = format!("{:0width$}", names.len(), width = names.len() % 255);
            match client.create(ROOT, &name).await {
                Ok(_) => names.push(name),
                Err(error) => break error,
            }
        };
        assert_eq!(error, Error::NoSpace);
        assert!(client.free_pages().await < 4);
        assert_eq!(client.call(fs::fsstat).await.unwrap().files_used, 1 + names.len() as u64);
        fastrand::Rng::with_seed(1).shuffle(&mut names);
        for name in names {
            client.remove(ROOT, &name).await.unwrap();
        }
        assert_eq!(client.call(fs::fsstat).await, Ok(start));
    });
}

#[test]
fn protocol_state_has_a_budget_of_its_own() {
    with_box(small(), async |_, client| {
        let file = client.create(ROOT, "f").await.unwrap();
        fill(client, file).await;
        let (full, digest) = (client.call(fs::fsstat).await.unwrap(), expect_sound(&client.store).await.digest);
        let pages_free = async || client.call(|txn| Ok(state::pages_free(txn)?)).await.unwrap();
        let insert = async |key: u32, byte| {
            client.call(|txn| Ok(state::insert(txn, SLOT, &key.to_le_bytes(), &[byte; 300])?)).await
        };
        assert_eq!(pages_free().await, 64);

        let mut count = 0;
        while insert(count, 1).await.is_ok() {
            count += 1;
        }
        assert!(pages_free().await < INSERT_PAGES_MAX);
        assert_eq!(insert(0, 2).await, Ok(()));
        let get = async |slot| {
            let entry = client.call(|txn| Ok(state::tree(txn, slot)?.get(txn, &[0; 4])?)).await.unwrap();
            entry.map(|entry| entry.value().to_vec())
        };
        assert_eq!((get(SLOT).await, get(Slot::new(6)).await), (Some(vec![2; 300]), None));
        assert_eq!(client.call(fs::fsstat).await, Ok(full));
        assert_eq!(expect_sound(&client.store).await.digest, digest);

        for key in 0..count {
            assert_eq!(client.call(|txn| Ok(state::remove(txn, SLOT, &key.to_le_bytes())?)).await, Ok(true));
        }
        assert_eq!(pages_free().await, 64);
    });
}
