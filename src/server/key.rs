//! The group's key as a file: 64 hex digits, however an editor or a shell chose to save them.
//!
//! No message ever quotes the file's contents.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

pub type Key = [u8; 32];

const FILE_BYTES_MAX: u64 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("{0}. Check the path and its permissions")]
    Unreadable(#[from] io::Error),
    #[error(
        "line {0} holds something other than hex digits. Copy the group's key again, or make one with `echo-ctl keygen`"
    )]
    NotHex(usize),
    #[error("it holds {0} hex digits, not 64. Copy the group's key again, or make one with `echo-ctl keygen`")]
    Length(usize),
}

/// The text of a new key file.
pub fn generate() -> String {
    let mut key = Key::default();
    crate::io::uring::fill_random(&mut key);
    hex::encode(key) + "\n"
}

pub fn read(path: &Path) -> Result<Key, KeyError> {
    let file = File::open(path)?;
    if file.metadata()?.permissions().mode() & 0o004 != 0 {
        tracing::warn!("every user can read the key, and so join the group. Run `chmod 600 {}`", path.display());
    }
    let mut bytes = Vec::new();
    file.take(FILE_BYTES_MAX).read_to_end(&mut bytes)?;
    parse(&bytes)
}

fn parse(bytes: &[u8]) -> Result<Key, KeyError> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let is_blank = |character: char| character.is_whitespace() || character == '\u{feff}';
    if let Some(index) = text.lines().position(|line| !line.chars().all(|c| is_blank(c) || c.is_ascii_hexdigit())) {
        return Err(KeyError::NotHex(index + 1));
    }
    let digits = text.replace(is_blank, "");
    hex::FromHex::from_hex(&digits).map_err(|_| KeyError::Length(digits.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_editors_and_shells() {
        let text = generate();
        let key = parse(text.as_bytes()).unwrap();
        let windows = format!("\u{feff}{}\r\n \t{}\r\n\r\n", text[..32].to_uppercase(), &text[32..64]);
        let wide = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for saved in [windows.clone().into_bytes(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            assert_eq!(parse(&saved).unwrap(), key);
        }
    }

    #[test]
    fn anything_else_is_refused() {
        assert!(matches!(parse(b""), Err(KeyError::Length(0))));
        assert!(matches!(parse(&[b'a'; 63]), Err(KeyError::Length(63))));
        assert!(matches!(parse(&[b'a'; 66]), Err(KeyError::Length(66))));
        assert!(matches!(parse(b"abcd\nkey: 12"), Err(KeyError::NotHex(2))));
    }
}
