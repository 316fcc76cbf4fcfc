//! A message made of pieces, so that cached pages reach a socket without being copied.

use std::ops::Range;

use bytes::Bytes;

use super::{PAGE_SIZE, Page};

static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];

#[derive(Clone, Debug)]
enum Piece {
    Bytes(Bytes),
    Page(Page, Range<usize>),
}

#[derive(Clone, Debug, Default)]
pub struct Payload {
    pieces: Vec<Piece>,
    length: usize,
}

impl Payload {
    pub fn push(&mut self, bytes: impl Into<Bytes>) {
        let bytes = bytes.into();
        if !bytes.is_empty() {
            self.length += bytes.len();
            self.pieces.push(Piece::Bytes(bytes));
        }
    }

    pub fn push_page(&mut self, page: Page, range: Range<usize>) {
        if !page[range.clone()].is_empty() {
            self.length += range.len();
            self.pieces.push(Piece::Page(page, range));
        }
    }

    pub fn push_zeros(&mut self, count: usize) {
        for start in (0..count).step_by(PAGE_SIZE) {
            self.push(&ZEROS[..PAGE_SIZE.min(count - start)]);
        }
    }

    pub fn append(&mut self, mut other: Payload) {
        self.length += other.length;
        self.pieces.append(&mut other.pieces);
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    /// The pieces in order. None is empty.
    pub fn slices(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.pieces.len()).map(|index| self.slice(index))
    }

    pub fn slice(&self, index: usize) -> &[u8] {
        match &self.pieces[index] {
            Piece::Bytes(bytes) => bytes,
            Piece::Page(page, range) => &page[range.clone()],
        }
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.length);
        self.slices().for_each(|slice| bytes.extend_from_slice(slice));
        bytes
    }
}

impl From<Bytes> for Payload {
    fn from(bytes: Bytes) -> Payload {
        let mut payload = Payload::default();
        payload.push(bytes);
        payload
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Payload {
        Bytes::from(bytes).into()
    }
}
