//! The kept box of format 1. Its file lists the stretches that are not zeros: an offset (8), a length (4), the bytes.
//! The last is empty, and marks the end of the box.

pub const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1.sparse");

/// The whole box.
pub fn format_1() -> Vec<u8> {
    let (kept, mut image) = (std::fs::read(FORMAT_1).unwrap(), Vec::new());
    let mut rest = &kept[..];
    while let Some(offset) = rest.split_off(..8) {
        let length = u32::from_le_bytes(rest.split_off(..4).unwrap().try_into().unwrap());
        image.extend(vec![0; usize::from_le_bytes(offset.try_into().unwrap()) - image.len()]);
        image.extend_from_slice(rest.split_off(..length as usize).unwrap());
    }
    image
}
