//! Attributes as they travel: a bitmap, and the values of its bits in order.

use bytes::Bytes;

use crate::rpc::xdr::{Decoder, Malformed, Xdr, encode_length, xdr_structs};

/// The numbers of the attributes that Echo supports.
pub mod attribute {
    pub const SUPPORTED_ATTRS: u32 = 0;
    pub const TYPE: u32 = 1;
    pub const FH_EXPIRE_TYPE: u32 = 2;
    pub const CHANGE: u32 = 3;
    pub const SIZE: u32 = 4;
    pub const LINK_SUPPORT: u32 = 5;
    pub const SYMLINK_SUPPORT: u32 = 6;
    pub const NAMED_ATTR: u32 = 7;
    pub const FSID: u32 = 8;
    pub const UNIQUE_HANDLES: u32 = 9;
    pub const LEASE_TIME: u32 = 10;
    pub const RDATTR_ERROR: u32 = 11;
    pub const CANSETTIME: u32 = 15;
    pub const CASE_INSENSITIVE: u32 = 16;
    pub const CASE_PRESERVING: u32 = 17;
    pub const CHOWN_RESTRICTED: u32 = 18;
    pub const FILEHANDLE: u32 = 19;
    pub const FILEID: u32 = 20;
    pub const FILES_AVAIL: u32 = 21;
    pub const FILES_FREE: u32 = 22;
    pub const FILES_TOTAL: u32 = 23;
    pub const HOMOGENEOUS: u32 = 26;
    pub const MAXFILESIZE: u32 = 27;
    pub const MAXLINK: u32 = 28;
    pub const MAXNAME: u32 = 29;
    pub const MAXREAD: u32 = 30;
    pub const MAXWRITE: u32 = 31;
    pub const MODE: u32 = 33;
    pub const NO_TRUNC: u32 = 34;
    pub const NUMLINKS: u32 = 35;
    pub const OWNER: u32 = 36;
    pub const OWNER_GROUP: u32 = 37;
    pub const RAWDEV: u32 = 41;
    pub const SPACE_AVAIL: u32 = 42;
    pub const SPACE_FREE: u32 = 43;
    pub const SPACE_TOTAL: u32 = 44;
    pub const SPACE_USED: u32 = 45;
    pub const TIME_ACCESS: u32 = 47;
    pub const TIME_ACCESS_SET: u32 = 48;
    pub const TIME_CREATE: u32 = 50;
    pub const TIME_DELTA: u32 = 51;
    pub const TIME_METADATA: u32 = 52;
    pub const TIME_MODIFY: u32 = 53;
    pub const TIME_MODIFY_SET: u32 = 54;
    pub const MOUNTED_ON_FILEID: u32 = 55;
    pub const SUPPATTR_EXCLCREAT: u32 = 75;
    pub const CHANGE_ATTR_TYPE: u32 = 79;
    pub const XATTR_SUPPORT: u32 = 82;
}

/// A set of small numbers. On the wire it may have any length: 127 stands for all the numbers beyond it too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bitmap(u128);

impl Bitmap {
    pub const EMPTY: Bitmap = Bitmap(0);

    pub const fn of(mut numbers: &[u32]) -> Bitmap {
        let mut bits = 0;
        while let [number, rest @ ..] = numbers {
            bits |= 1 << *number;
            numbers = rest;
        }
        Bitmap(bits)
    }

    pub const fn and(self, other: Bitmap) -> Bitmap {
        Bitmap(self.0 & other.0)
    }

    pub const fn or(self, other: Bitmap) -> Bitmap {
        Bitmap(self.0 | other.0)
    }

    pub const fn without(self, other: Bitmap) -> Bitmap {
        Bitmap(self.0 & !other.0)
    }

    pub fn has(self, number: u32) -> bool {
        self.0 >> number & 1 != 0
    }

    pub fn meets(self, other: Bitmap) -> bool {
        self.0 & other.0 != 0
    }

    pub fn is_within(self, other: Bitmap) -> bool {
        self.0 & !other.0 == 0
    }

    /// In ascending order.
    pub fn numbers(mut self) -> impl Iterator<Item = u32> {
        std::iter::from_fn(move || {
            let number = self.0.trailing_zeros();
            self.0 &= self.0.checked_sub(1)?;
            Some(number)
        })
    }
}

impl Xdr for Bitmap {
    fn encode(&self, out: &mut Vec<u8>) {
        let words = (u128::BITS - self.0.leading_zeros()).div_ceil(32);
        encode_length(words as usize, out);
        (0..words).for_each(|index| ((self.0 >> (32 * index)) as u32).encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Bitmap, Malformed> {
        let mut bits = 0;
        for index in 0..input.get::<u32>()? {
            let word: u32 = input.get()?;
            bits |= if index < 4 { u128::from(word) << (32 * index) } else { u128::from(word != 0) << 127 };
        }
        Ok(Bitmap(bits))
    }
}

xdr_structs! {
    #[derive(Default)]
    struct Fattr { mask: Bitmap, values: Bytes }
}

/// For clients.
impl Fattr {
    /// Adds an attribute whose number is above those so far.
    pub fn with(self, number: u32, value: impl Xdr) -> Fattr {
        assert!(self.mask.numbers().all(|earlier| earlier < number), "attributes go in order");
        Fattr { mask: self.mask.or(Bitmap::of(&[number])), values: [&self.values[..], &value.to_xdr()].concat().into() }
    }

    /// `None` if it is absent or malformed. Those before it must be among those that Echo supports.
    pub fn get<T: Xdr>(&self, wanted: u32) -> Option<T> {
        use attribute::*;
        let mut input = Decoder::new(&self.values);
        for number in self.mask.numbers().take_while(|number| *number < wanted) {
            let skipped = match number {
                SUPPORTED_ATTRS | SUPPATTR_EXCLCREAT => input.get::<Bitmap>().map(drop),
                FILEHANDLE | OWNER | OWNER_GROUP => input.get::<Bytes>().map(drop),
                FSID => input.get::<[u8; 16]>().map(drop),
                TIME_ACCESS | TIME_CREATE..=TIME_MODIFY => input.get::<[u8; 12]>().map(drop),
                CHANGE | SIZE | FILEID..=FILES_TOTAL | MAXFILESIZE | MAXREAD | MAXWRITE => input.get::<u64>().map(drop),
                RAWDEV..=SPACE_USED | MOUNTED_ON_FILEID => input.get::<u64>().map(drop),
                _ => input.get::<u32>().map(drop),
            };
            skipped.ok()?;
        }
        input.get().ok().filter(|_| self.mask.has(wanted))
    }
}
