//! Reading a fuzzer's bytes as choices, so that random bytes too make inputs that are nearly right.

/// Gives zeros once it has run out.
pub struct Input(std::vec::IntoIter<u8>);

impl Input {
    pub fn new(bytes: &[u8]) -> Input {
        Input(Vec::from(bytes).into_iter())
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == 0
    }

    pub fn byte(&mut self) -> u8 {
        self.0.next().unwrap_or(0)
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        (0..count).map(|_| self.byte()).collect()
    }

    /// Up to 255 bytes.
    pub fn some_bytes(&mut self) -> Vec<u8> {
        let count = self.byte().into();
        self.bytes(count)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        let high = if limit > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % limit
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == odds - 1
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Mostly small, or next to a power of two.
    pub fn number(&mut self) -> u64 {
        match self.below(8) {
            0..3 => self.below(8) as u64,
            3 => self.byte().into(),
            4 | 5 => (1_u64 << self.below(64)).wrapping_add(self.below(3) as u64).wrapping_sub(1),
            6 => u64::MAX - self.below(4) as u64,
            _ => u64::from_le_bytes(std::array::from_fn(|_| self.byte())),
        }
    }

    /// Changes one aligned little-endian field.
    pub fn damage(&mut self, bytes: &mut [u8]) {
        let width = self.pick(&[8, 8, 8, 4, 2, 1]);
        let index = self.below(bytes.len().div_ceil(width).max(1));
        let Some(field) = bytes.chunks_mut(width).nth(index) else { return };
        let old = field.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
        let new = match self.below(4) {
            0 => old.wrapping_add(1),
            1 => old.wrapping_sub(1),
            _ => self.number(),
        };
        field.copy_from_slice(&new.to_le_bytes()[..field.len()]);
    }
}

pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(*bytes[offset..].first_chunk().expect("a whole word"))
}

pub fn set_word_at(bytes: &mut [u8], offset: usize, word: u64) {
    bytes[offset..][..8].copy_from_slice(&word.to_le_bytes());
}
