//! File contents that can be checked without being kept. They differ by file, by block and by each overwrite, so a
//! misplaced or lost write shows as well as a flipped bit.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Odd, so that no word repeats. One addition a word keeps the generator cheaper than any server.
const STRIDE: u64 = 0x9e37_79b9_7f4a_7c15;

#[derive(Clone, Copy)]
pub struct Pattern(u64);

impl Pattern {
    pub fn new(seed: u64) -> Pattern {
        Pattern(seed)
    }

    /// A pattern unrelated to this one, and to those of other keys.
    pub fn derive(self, key: u64) -> Pattern {
        Pattern(xxh3_64_with_seed(&key.to_le_bytes(), self.0))
    }

    pub fn random(self) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.0)
    }

    fn words(self) -> impl Iterator<Item = [u8; 8]> {
        let mut word = self.0;
        std::iter::repeat_with(move || {
            word = word.wrapping_add(STRIDE);
            word.to_le_bytes()
        })
    }

    pub fn fill(self, data: &mut [u8]) {
        let (whole, rest) = data.as_chunks_mut();
        whole.iter_mut().zip(self.words()).for_each(|(place, word)| *place = word);
        rest.copy_from_slice(&self.word(whole.len())[..rest.len()]);
    }

    fn word(self, index: usize) -> [u8; 8] {
        self.0.wrapping_add(STRIDE.wrapping_mul(index as u64 + 1)).to_le_bytes()
    }

    pub fn bytes(self, length: u64) -> Bytes {
        let mut data = vec![0; length as usize];
        self.fill(&mut data);
        data.into()
    }

    /// The position of the first byte that is not this pattern's.
    pub fn mismatch(self, data: &[u8]) -> Option<usize> {
        let (whole, rest) = data.as_chunks();
        let differences = whole.iter().zip(self.words()).map(|(a, b)| u64::from_le_bytes(*a) ^ u64::from_le_bytes(b));
        if differences.fold(0, |all, one| all | one) == 0 && self.word(whole.len()).starts_with(rest) {
            return None;
        }
        data.iter().zip(self.words().flatten()).position(|(found, expected)| *found != expected)
    }
}

#[test]
fn every_wrong_byte_is_found() {
    let pattern = Pattern::new(1).derive(2);
    for length in 0..40 {
        let data = pattern.bytes(length);
        assert_eq!(pattern.mismatch(&data), None);
        for position in 0..data.len() {
            let mut damaged = data.to_vec();
            damaged[position] ^= 1;
            assert_eq!(pattern.mismatch(&damaged), Some(position));
        }
    }
}
