//! Record marking: however a stream is cut into reads, the reader finds what a plain parser finds in the whole of it.

use echo::rpc::{RECORD_BYTES_MAX, RecordReader};

use super::Verdict;
use super::input::Input;

const LAST_FRAGMENT: u32 = 1 << 31;

pub fn records(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    let read_sizes: [usize; 4] = std::array::from_fn(|_| 1 << input.below(18));
    let mut stream = Vec::new();
    while !input.is_empty() && stream.len() < 3 * RECORD_BYTES_MAX {
        let length = match input.below(64) {
            0 => input.number() as u32,
            1 => (RECORD_BYTES_MAX + 1 - input.below(3)) as u32 >> input.below(8),
            _ => input.below(40_000) as u32 >> input.below(16),
        };
        stream.extend((length | if input.one_in(3) { 0 } else { LAST_FRAGMENT }).to_be_bytes());
        let (pattern, sent) = (input.bytes(7), (length as usize).min(RECORD_BYTES_MAX));
        stream.extend_from_slice(&pattern.repeat(sent / 7 + 1)[..sent]);
    }
    let expected = parse(&stream);
    assert!(read(&stream, read_sizes) == expected);
    Verdict::of(expected.1)
}

/// The whole records, and whether none was too large.
fn parse(mut stream: &[u8]) -> (Vec<Vec<u8>>, bool) {
    let (mut records, mut record) = (Vec::new(), Vec::new());
    while let Some((mark, rest)) = stream.split_first_chunk() {
        let mark = u32::from_be_bytes(*mark);
        let length = (mark & !LAST_FRAGMENT) as usize;
        if record.len() + length > RECORD_BYTES_MAX {
            return (records, false);
        }
        let Some((fragment, rest)) = rest.split_at_checked(length) else { break };
        record.extend_from_slice(fragment);
        records.extend((mark & LAST_FRAGMENT != 0).then(|| std::mem::take(&mut record)));
        stream = rest;
    }
    (records, true)
}

fn read(mut stream: &[u8], read_sizes: [usize; 4]) -> (Vec<Vec<u8>>, bool) {
    let (mut reader, mut records, mut reads) = (RecordReader::default(), Vec::new(), 0);
    loop {
        match reader.next_record() {
            Ok(Some(record)) => records.push(record.to_vec()),
            Err(_) => return (records, false),
            Ok(None) if stream.is_empty() => return (records, true),
            Ok(None) => {
                let footprint = reader.footprint();
                let spare = reader.spare();
                assert!((1..=footprint).contains(&spare.len()) && footprint <= 2 * RECORD_BYTES_MAX);
                // Reads grow as they go, or a long stream would take too many.
                let count = (read_sizes[reads % 4] + reads / 64).min(spare.len()).min(stream.len());
                spare[..count].copy_from_slice(stream.split_off(..count).expect("no more than is left"));
                reader.advance(count);
                reads += 1;
            }
        }
    }
}
