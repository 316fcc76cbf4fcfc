use super::*;
use crate::disk::TRANSACTION_PAGES_MAX;
use crate::fs::FILE_SIZE_MAX;
use crate::fs::extents::Window;
use crate::fs::inode::Inode;
use crate::fs::testing::reap_all;

async fn count_extents(client: &Client, file: FileId) -> usize {
    let count = client.call(|txn| {
        let inode = Inode::load(txn, file)?;
        Ok(Window::load(txn, &inode, &(0..u64::MAX))?.within(0..u64::MAX).count())
    });
    count.await.unwrap()
}

#[test]
fn a_sparse_file_reaches_the_largest_size_and_no_further() {
    with_box(Sizes::default(), async |_, client| {
        let file = client.create(ROOT, "f").await.unwrap();
        let attributes = client.write(file, FILE_SIZE_MAX - 3, b"end").await.unwrap();
        assert_eq!((attributes.size, attributes.used), (FILE_SIZE_MAX, PAGE));
        assert_eq!(client.read(file, FILE_SIZE_MAX - 5, 5).await, Ok((b"\0\0end".to_vec(), true)));
        assert_eq!(client.read(file, FILE_SIZE_MAX - 5, 4).await, Ok((b"\0\0en".to_vec(), false)));
        assert_eq!(client.read(file, FILE_SIZE_MAX - 1 - MIB as u64, usize::MAX).await.unwrap().0.len(), MIB);
        assert_eq!(client.read(file, u64::MAX, usize::MAX).await, Ok((Vec::new(), true)));
        for offset in [FILE_SIZE_MAX, u64::MAX] {
            assert_eq!(client.write(file, offset, b"x").await, Err(Error::FileTooLarge));
            assert_eq!(client.setattr(file, size(offset | 1 << 63)).await, Err(Error::FileTooLarge));
        }
        assert_eq!(client.write(file, 0, &vec![0; MIB + 1]).await, Err(Error::Invalid));
    });
}

#[test]
fn a_tiny_file_takes_no_page_until_it_grows() {
    with_box(Sizes::default(), async |_, client| {
        let file = client.create(ROOT, "f").await.unwrap();
        let (free, bytes) = (client.free_pages().await, noise(1, 881));
        assert!(client.write(file, 0, &bytes[..880]).await.unwrap().used > 0);
        assert_eq!(client.free_pages().await, free);
        client.write(file, 880, &bytes[880..]).await.unwrap();
        assert_eq!(client.free_pages().await, free - 1);
        assert_eq!(client.read(file, 0, 1000).await, Ok((bytes, true)));
    });
}

#[test]
fn streams_written_together_bypass_the_log_stay_contiguous_and_are_read_ahead() {
    with_box(Sizes { size: 256 << 20, cache_size: 32 << 20, ..Sizes::default() }, async |rig, client| {
        let mut files = Vec::new();
        for name in ["a", "b", "c"] {
            files.push(client.create(ROOT, name).await.unwrap());
        }
        let before = client.store.counters();
        for chunk in [1, 0, 3, 2, 4, 7, 5, 6] {
            for &file in &files {
                client.write(file, chunk * MIB as u64, &noise(chunk, MIB)).await.unwrap();
            }
        }
        let after = client.store.counters();
        assert_eq!(after.bytes_streamed - before.bytes_streamed, 24 << 20);
        assert!(after.bytes_logged - before.bytes_logged <= 24 * (16 << 10));
        for &file in &files {
            assert_eq!(count_extents(client, file).await, 1);
        }

        let client = Client::new(rig.boot().await.unwrap());
        let before = client.store.counters().pages_read;
        assert_eq!(client.read(files[0], 0, MIB).await, Ok((noise(0, MIB), false)));
        rig.fate.sleep(std::time::Duration::from_secs(1)).await;
        assert!(client.store.counters().pages_read - before >= 5 * 256);
    });
}

#[test]
fn the_largest_write_fits_one_transaction_however_scattered_the_old_pages() {
    with_box(Sizes { size: 320 << 20, cache_size: 32 << 20, ..Sizes::default() }, async |_, client| {
        let file = client.create(ROOT, "f").await.unwrap();
        // A page under each of 257 leaves of the page map.
        let scatter = client.call(|txn| {
            let mut inode = Inode::load(txn, file)?;
            let mut window = Window::load(txn, &inode, &(0..257))?;
            for start in 0..257 {
                let first = txn.allocate(crate::disk::PageNo(256 * (start + 10)))?;
                window.assign(fs::extents::Mapping { start, first, count: 1 });
            }
            window.store(txn, &mut inode)?;
            inode.record.size.set(257 * PAGE);
            inode.store(txn)
        });
        scatter.await.unwrap();

        let bytes = noise(1, MIB);
        let changed = client.call(|txn| fs::write(txn, &ADMIN, file, 100, &bytes).map(|_| txn.changed_pages()));
        assert!((256..TRANSACTION_PAGES_MAX / 2).contains(&changed.await.unwrap()));
        assert_eq!(client.read(file, 100, MIB).await, Ok((bytes, false)));
        assert!(count_extents(client, file).await <= 4);
    });
}

#[test]
fn a_truncated_file_can_be_written_again_before_its_old_pages_are_reaped() {
    with_box(Sizes::default(), async |rig, client| {
        let free = client.free_pages().await;
        let file = client.create(ROOT, "f").await.unwrap();
        client.scatter(file, 3000).await;
        let cut = 200 * PAGE + 10;
        client.setattr(file, size(cut)).await.unwrap();
        client.setattr(file, size(6000 * PAGE)).await.unwrap();
        client.write(file, 5000 * PAGE + 1, b"new").await.unwrap();
        assert_eq!(expect_sound(&client.store).await.orphans, 1);

        rig.cut_power();
        let client = Client::new(rig.boot().await.unwrap());
        let digest = expect_sound(&client.store).await.digest;
        assert!(reap_all(&client.store).await > 40);
        assert_eq!(expect_sound(&client.store).await.digest, digest);
        let last = [&noise(100, PAGE as usize)[..10], &[0; 9000]].concat();
        assert_eq!(client.read(file, 200 * PAGE, last.len()).await.unwrap().0, last);
        assert_eq!(client.read(file, 5000 * PAGE, 5).await.unwrap().0, b"\0new\0");
        assert_eq!(client.getattr(file).await.used, 102 * PAGE);

        // One file can leave several orphans, and they can outlive it.
        client.scatter(file, 1000).await;
        client.setattr(file, size(1000 * PAGE)).await.unwrap();
        assert_eq!(client.setattr(file, size(0)).await.unwrap().used, 0);
        client.scatter(file, 100).await;
        client.remove(ROOT, "f").await.unwrap();
        assert_eq!(expect_sound(&client.store).await.orphans, 3);
        reap_all(&client.store).await;
        assert_eq!(client.free_pages().await, free);
    });
}

#[test]
fn reading_one_file_does_not_wait_for_a_change_to_another() {
    with_box(Sizes::default(), async |rig, client| {
        let quiet = client.create(ROOT, "quiet").await.unwrap();
        client.write(quiet, 0, &noise(1, 9000)).await.unwrap();
        let busy = client.mkdir(ROOT, "busy").await.unwrap();
        for number in 0..30 {
            client.create(busy, &number.to_string()).await.unwrap();
        }
        let elsewhere = client.mkdir(busy, "elsewhere").await.unwrap();

        rig.disk.faults(|faults| faults.hung = true);
        let mut change = std::pin::pin!(client.create(elsewhere, "new"));
        assert_eq!(futures_lite::future::poll_once(&mut change).await, None);
        assert_eq!(client.lookup(ROOT, "quiet").await, Ok(quiet));
        assert_eq!(client.read(quiet, 0, 9000).await, Ok((noise(1, 9000), true)));
        rig.disk.faults(|faults| faults.hung = false);
        change.await.unwrap();
    });
}
