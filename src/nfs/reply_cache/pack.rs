//! Replies as they are stored. Most words of an XDR reply are zero, small, or the same as an earlier one, so this
//! about halves them.
//!
//! The first byte counts the words. Then each group of four words has a byte of four 2-bit codes, lowest first,
//! followed by what the codes call for:
//!
//! ```text
//! 0  the word is zero            nothing
//! 1  it is below 256             its last byte
//! 2  it repeats an earlier word  one byte, the index of that word
//! 3  anything else               its four bytes
//! ```

const ZERO: u8 = 0;
const SMALL: u8 = 1;
const REPEAT: u8 = 2;
const LITERAL: u8 = 3;
const GROUP_WORDS: usize = 4;

pub(in crate::nfs) fn pack(results: &[u8]) -> Vec<u8> {
    let (words, rest) = results.as_chunks::<4>();
    assert!(rest.is_empty(), "XDR comes in whole words");
    let mut packed = Vec::with_capacity(results.len());
    packed.push(u8::try_from(words.len()).expect("the results of a change are short"));
    let mut codes_at = 0;
    for (index, word) in words.iter().enumerate() {
        if index % GROUP_WORDS == 0 {
            codes_at = packed.len();
            packed.push(0);
        }
        let (code, bytes): (u8, &[u8]) = match word {
            [0, 0, 0, 0] => (ZERO, &[]),
            [0, 0, 0, small] => (SMALL, &[*small]),
            _ => match words[..index].iter().position(|earlier| earlier == word) {
                Some(earlier) => (REPEAT, &[earlier as u8]),
                None => (LITERAL, word),
            },
        };
        packed[codes_at] |= code << (index % GROUP_WORDS * 2);
        packed.extend_from_slice(bytes);
    }
    packed
}

/// `None` if [`pack`] did not make `packed`.
pub(in crate::nfs) fn unpack(packed: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = packed.iter().copied();
    let mut words: Vec<[u8; 4]> = Vec::new();
    let mut codes = 0;
    for index in 0..usize::from(bytes.next()?) {
        codes = if index % GROUP_WORDS == 0 { bytes.next()? } else { codes >> 2 };
        words.push(match codes & 3 {
            ZERO => [0; 4],
            SMALL => [0, 0, 0, bytes.next()?],
            REPEAT => *words.get(usize::from(bytes.next()?))?,
            _ => [bytes.next()?, bytes.next()?, bytes.next()?, bytes.next()?],
        });
    }
    bytes.next().is_none().then(|| words.into_flattened())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let results = [0u32, 7, 0xdead_beef, 0xdead_beef, 256].map(u32::to_be_bytes).concat();
        assert_eq!(pack(&results), [5, 0b10_11_01_00, 7, 0xde, 0xad, 0xbe, 0xef, 2, 0b11, 0, 0, 1, 0]);
    }

    #[test]
    fn any_words_come_back_and_no_other_length_is_accepted() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in 0..=255 {
            let word = |_| (random.u32(..) >> random.choice([0, 22, 24, 31]).unwrap()).to_be_bytes();
            let results: Vec<u8> = (0..count).flat_map(word).collect();
            let packed = pack(&results);
            assert_eq!(unpack(&packed), Some(results));
            assert_eq!(unpack(&packed[..random.usize(..packed.len())]), None);
            assert_eq!(unpack(&[&packed[..], &[0]].concat()), None);
        }
    }

    #[test]
    fn a_reference_to_a_later_word_is_refused() {
        assert_eq!(unpack(&[1, REPEAT, 0]), None);
    }
}
