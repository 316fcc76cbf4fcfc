//! Messages spelled out word by word from the RFCs, since a shared codec would hide its own mistakes.

use echo::disk::testing::BOX_ID;

use super::*;
use crate::bench::{run, words};

/// The header of a call with AUTH_NONE, and the tag "tag".
const CALL: [u32; 12] = [9, 0, 2, 100_003, 4, 1, 0, 0, 0, 0, 3, 0x7461_6700];

fn words_of(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect()
}

/// From the minor version on. Gives the status, and what follows the tag.
async fn exchange(user: &User, call: &[u32]) -> (u32, Vec<u32>) {
    let reply = words_of(&user.bench.send(user.address, &words(&[&CALL, call].concat())).await.unwrap());
    assert_eq!((&reply[..6], &reply[7..9]), (&[9, 1, 0, 0, 0, 0][..], &CALL[10..]));
    (reply[6], reply[9..].to_vec())
}

#[test]
fn a_compound_that_cannot_start_says_why() {
    run(async |root| {
        // SETCLIENTID of version 4.0, and a version to come.
        assert_eq!(exchange(&root, &[0, 1, 35]).await, (10_021, vec![0]));
        assert_eq!(exchange(&root, &[3, 1, 24]).await, (10_021, vec![0]));
        assert_eq!(exchange(&root, &[1, 0]).await, (0, vec![0]));
        assert_eq!(exchange(&root, &[1, 1, 24]).await, (10_071, vec![1, 24, 10_071]));
        assert_eq!(exchange(&root, &[1, 1, 2]).await, (10_044, vec![1, 10_044, 10_044]));
        assert_eq!(exchange(&root, &[1, 1, 53, 0]).await, (10_036, vec![1, 53, 10_036]));
        assert_eq!(exchange(&root, &[1, u32::MAX, 53, 0, 0, 0, 0, 1, 0, 0, 0]).await, (10_052, vec![1, 53, 10_052]));
    });
}

#[test]
fn a_session_is_made_and_used_as_rfc_5661_says() {
    run(async |root| {
        let (status, exchanged) = exchange(&root, &[1, 1, 42, 7, 7, 1, 0x6100_0000, 0, 0, 0]).await;
        let name = words_of(format!("echo-{BOX_ID:016x}\0\0\0").as_bytes());
        let expected = [&[1, 42, 0], &exchanged[3..5], &[1, 0x1_0000, 0, 0, 0, 21], &name, &[21], &name, &[0]].concat();
        assert_eq!((status, &exchanged), (0, &expected));

        let channel = [0, 8192, 8192, 512, 8, 2, 0];
        let call = [&[1, 1, 43], &exchanged[3..5], &[1, 3], &channel, &channel, &[0x4000_0000, 1, 0]].concat();
        let (_, created) = exchange(&root, &call).await;
        let session = &created[3..7];
        assert_eq!(created, [&[1, 43, 0], session, &[1, 3], &channel, &[0, 8192, 8192, 512, 8, 1, 0]].concat());

        // The bitmap of type, size and owner is padded. LAYOUTGET is defined, but not supported.
        let operations = [24, 15, 4, 0x6563_686f, 9, 5, 0x12, 0x10, 0, 0, 0, 50];
        let (status, results) = exchange(&root, &[&[1, 5, 53], session, &[1, 1, 1, 0], &operations].concat()).await;
        let expected = [24, 0, 15, 0, 9, 0, 2, 0x12, 0x10, 20, 2, 0, 4096, 1, 0x3000_0000, 50, 10_004];
        assert_eq!((status, results), (10_004, [&[5, 53, 0], session, &[1, 1, 1, 1, 0], &expected].concat()));

        // SETATTR has a bitmap even when it fails.
        let (_, results) = exchange(&root, &[&[1, 2, 53], session, &[2, 1, 1, 0, 34, 0, 0, 0, 0, 0, 0]].concat()).await;
        assert_eq!(results[12..], [34, 10_020, 0]);
    });
}

#[test]
fn a_call_that_must_be_refused_is_known_again_in_any_slot_and_session() {
    let record = |xid, session, slot, operations: &[Op]| {
        let first = Sequence { session: [session; 16], sequence: xid, slot, highest_slot: slot, cache_this: false };
        Client::new(Auth::None, xid, 2).call(&[ops![first], operations].concat()).record
    };
    let digest = |record: Bytes| echo::nfs::digest_of_call("echo", &record).unwrap();
    let [one, other] = ["one", "other"].map(|name| [Op::from(Lookup { name: name.into() })]);
    assert_eq!(digest(record(1, 1, 0, &one)), digest(record(2, 2, 1, &one)));
    assert_ne!(digest(record(1, 1, 0, &one)), digest(record(1, 1, 0, &other)));
    // One client's renewal does not stand for all.
    assert_eq!(digest(record(1, 1, 0, &[])), digest(record(2, 1, 1, &[])));
    assert_ne!(digest(record(1, 1, 0, &[])), digest(record(1, 2, 0, &[])));
    let reply = echo::nfs::server_fault(&record(1, 1, 0, &one)).to_vec();
    assert_eq!(words_of(&reply)[6], 10_006);
}
