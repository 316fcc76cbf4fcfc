//! A set of page or inode numbers that takes little more than a bit for each, where they lie close together.

use std::collections::BTreeMap;
use std::ops::Range;

const CHUNK_WORDS: usize = 16;
const CHUNK_BITS: u64 = 64 * CHUNK_WORDS as u64;

#[derive(Default)]
pub struct NumberSet {
    chunks: BTreeMap<u64, [u64; CHUNK_WORDS]>,
}

impl NumberSet {
    /// Returns whether the number is new.
    pub fn insert(&mut self, number: u64) -> bool {
        let (word, bit) = self.locate(number);
        std::mem::replace(word, *word | bit) & bit == 0
    }

    /// Returns whether the number was there.
    pub fn remove(&mut self, number: u64) -> bool {
        let (word, bit) = self.locate(number);
        std::mem::replace(word, *word & !bit) & bit != 0
    }

    pub fn iter(&self) -> impl Iterator<Item = u64> {
        let words = self.chunks.iter().flat_map(|(chunk, words)| {
            words.iter().enumerate().map(move |(index, &word)| (chunk * CHUNK_BITS + index as u64 * 64, word))
        });
        words
            .filter(|&(_, word)| word != 0)
            .flat_map(|(base, word)| (0..64).filter(move |bit| word >> bit & 1 != 0).map(move |bit| base + bit))
    }

    /// The numbers in runs of consecutive ones.
    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        let mut numbers = self.iter().peekable();
        std::iter::from_fn(move || {
            let start = numbers.next()?;
            let mut last = start;
            while let Some(next) = numbers.next_if(|&next| next - 1 == last) {
                last = next;
            }
            Some(start..last.saturating_add(1))
        })
    }

    fn locate(&mut self, number: u64) -> (&mut u64, u64) {
        let words = self.chunks.entry(number / CHUNK_BITS).or_default();
        (&mut words[(number % CHUNK_BITS / 64) as usize], 1 << (number % 64))
    }
}
