//! Record marking, and messages spelled out word by word from the RFCs, since a codec that is shared by the server
//! and its test client would hide its own mistakes.

use bytes::Bytes;
use echo::fs::{FileId, InodeNo};
use echo::nfs::client::*;
use echo::nfs::{Allow, Route, Target};
use echo::rpc::xdr::Xdr;
use echo::rpc::{RECORD_BYTES_MAX, RecordReader, RecordTooLarge, record_mark};

use crate::bench::*;

/// Feeds `stream` to the reader in reads of random sizes.
pub fn read_records(
    reader: &mut RecordReader,
    mut stream: &[u8],
    random: &mut fastrand::Rng,
) -> Result<Vec<Bytes>, RecordTooLarge> {
    let mut records = Vec::new();
    while !stream.is_empty() {
        let footprint = reader.footprint();
        let spare = reader.spare();
        assert!(!spare.is_empty() && spare.len() <= footprint && footprint <= RECORD_BYTES_MAX);
        let count = (1usize << random.u32(..18)).min(spare.len()).min(stream.len());
        spare[..count].copy_from_slice(stream.split_off(..count).unwrap());
        reader.advance(count);
        while let Some(record) = reader.next_record()? {
            records.push(record);
        }
    }
    Ok(records)
}

fn fragment(data: &[u8], last: bool) -> Vec<u8> {
    [&(data.len() as u32 | u32::from(last) << 31).to_be_bytes()[..], data].concat()
}

#[test]
fn records_survive_any_fragments_and_any_reads() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut records, mut stream) = (Vec::new(), Vec::new());
        for _ in 0..20 {
            let most = random.choice([0, 200, 200, 9000, 64 << 10, RECORD_BYTES_MAX]).unwrap();
            let mut record = vec![0; if random.bool() { most } else { random.usize(..=most) }];
            random.fill(&mut record);
            let mut rest = &record[..];
            while random.bool() {
                stream.extend(fragment(rest.split_off(..random.usize(..=rest.len())).unwrap(), false));
            }
            stream.extend(fragment(rest, true));
            records.push(record);
        }
        let mut reader = RecordReader::default();
        assert!(read_records(&mut reader, &stream, &mut random).unwrap() == records, "seed {seed}");
        assert_eq!((reader.filled(), reader.footprint()), (0, RecordReader::default().footprint()));
    }
}

#[test]
fn a_record_over_the_limit_is_refused_from_its_mark() {
    let read = |stream: &[u8]| read_records(&mut RecordReader::default(), stream, &mut fastrand::Rng::with_seed(1));
    assert_eq!(read(&record_mark(RECORD_BYTES_MAX + 1)), Err(RecordTooLarge(RECORD_BYTES_MAX + 1)));
    let two_fragments = [&fragment(&[0; 8], false)[..], &record_mark(RECORD_BYTES_MAX - 4)].concat();
    assert_eq!(read(&two_fragments), Err(RecordTooLarge(RECORD_BYTES_MAX + 4)));
}

#[test]
fn a_large_record_is_announced_and_then_read_in_place() {
    let mut reader = RecordReader::default();
    reader.spare()[..4].copy_from_slice(&record_mark(1 << 20));
    reader.advance(4);
    assert_eq!(reader.next_record(), Ok(None));
    assert_eq!(reader.footprint(), 1 << 20);
    let buffer = reader.spare().as_ptr_range();
    reader.advance(1 << 20);
    assert_eq!(reader.next_record().unwrap().unwrap().as_ptr_range(), buffer);
}

#[test]
fn bad_headers_get_the_error_that_rfc_5531_has_for_them() {
    let front = front(Allow::default());
    let check = |call: &[u32], reply: &[u32]| {
        let call = words(&[&[9, 0], call].concat());
        assert_eq!(at_the_door(&front, "127.0.0.1:1", &call), words(&[&[9, 1], reply].concat()), "{call:x?}");
    };
    check(&[2, 100_003, 3, 0, 0, 0, 0, 0], &[0, 0, 0, 0]);
    check(&[3, 100_003, 3, 0, 0, 0, 0, 0], &[1, 0, 2, 2]);
    // NFSACL, which Linux probes.
    check(&[2, 100_227, 3, 0, 0, 0, 0, 0], &[0, 0, 0, 1]);
    check(&[2, 100_003, 2, 0, 0, 0, 0, 0], &[0, 0, 0, 2, 3, 4]);
    check(&[2, 100_003, 5, 1, 0, 0, 0, 0], &[0, 0, 0, 2, 3, 4]);
    check(&[2, 100_003, 4, 0, 0, 0, 0, 0], &[0, 0, 0, 0]);
    check(&[2, 100_003, 4, 2, 0, 0, 0, 0], &[0, 0, 0, 3]);
    // The number under which members pass on a COMPOUND that may only read.
    check(&[2, 100_003, 4, 0x8000_0001, 0, 0, 0, 0], &[0, 0, 0, 3]);
    check(&[2, 100_005, 4, 0, 0, 0, 0, 0], &[0, 0, 0, 2, 1, 3]);
    check(&[2, 100_003, 3, 22, 0, 0, 0, 0], &[0, 0, 0, 3]);
    check(&[2, 100_005, 3, 6, 0, 0, 0, 0], &[0, 0, 0, 3]);
    // A handle that is missing, then one that is too long.
    check(&[2, 100_003, 3, 1, 0, 0, 0, 0], &[0, 0, 0, 4]);
    check(&[&[2, 100_003, 3, 1, 0, 0, 0, 0, 68][..], &[0; 17]].concat(), &[0, 0, 0, 4]);
    // RPCSEC_GSS, AUTH_SYS cut short, AUTH_SYS with 17 groups, and no verifier.
    check(&[2, 100_003, 3, 0, 6, 0, 0, 0], &[1, 1, 1]);
    check(&[2, 100_003, 3, 0, 1, 8, 0, 0, 0, 0], &[1, 1, 1]);
    check(&[&[2, 100_003, 3, 0, 1, 88, 0, 0, 0, 0, 17][..], &[0; 19]].concat(), &[1, 1, 1]);
    check(&[2, 100_003, 3, 0, 0, 0], &[1, 1, 3]);

    for record in [&[][..], &[9], &[9, 1, 0, 0, 0, 0], &[9, 0, 2, 100_003]] {
        assert!(matches!(front.route(address("127.0.0.1:1"), &words(record)), Route::Close));
    }
}

#[test]
fn each_procedure_fails_in_its_own_shape() {
    let front = front(Allow::default());
    let absent_attributes = [0, 2, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 4, 3, 1, 1, 1, 1, 1, 2];
    for (procedure, absent) in (1..).zip(absent_attributes) {
        let call = words(&[9, 0, 2, 100_003, 3, procedure, 0, 0, 0, 0, 4, 0xbad]);
        let expected = [&[9, 1, 0, 0, 0, 0, 10_001], &[0; 4][..absent]].concat();
        assert_eq!(at_the_door(&front, "127.0.0.1:1", &call), words(&expected), "procedure {procedure}");
    }
}

#[test]
fn the_layout_of_a_handle_is_fixed() {
    let target = Target { box_id: 0x1_0000_0002, file: FileId { inode: InodeNo(0x3_0000_0004), generation: 5 } };
    let handle = Handle::from(target);
    assert_eq!(handle.to_xdr(), words(&[24, 1, 1, 2, 3, 4, 5]));
    assert_eq!(handle.target(), Some(target));
    assert_eq!(Handle::from_bytes(&words(&[2, 1, 2, 3, 4, 5])).unwrap().target(), None);
    assert_eq!(Handle::from_bytes(&words(&[1, 1, 2, 3, 4, 5, 0])).unwrap().target(), None);
}

#[test]
fn a_call_is_laid_out_as_rfc_1813_says() {
    let attributes = SetAttributes {
        gid: Some(5),
        size: Some(6),
        atime: SetTime::Server,
        mtime: SetTime::Client(Time { seconds: 7, nanoseconds: 8 }),
        ..SetAttributes::with_mode(0o644)
    };
    let place = Place::new(Handle::from_bytes(&[1, 2, 3]).unwrap(), "hello");
    let call = Client::new(Auth::sys(10, 20, &[30]), 9).call(&Create { place, how: CreateHow::Guarded(attributes) });
    let expected = [
        &[0x8000_0000 | 136, 9, 0, 2, 100_003, 3, 8][..],
        &[1, 24, 0, 0, 10, 20, 1, 30, 0, 0],
        &[3, 0x0102_0300, 5, 0x6865_6c6c, 0x6f00_0000],
        &[1, 1, 0o644, 0, 1, 5, 1, 0, 6, 1, 2, 7, 8],
    ];
    assert_eq!(call.framed(), words(&expected.concat()));
}
