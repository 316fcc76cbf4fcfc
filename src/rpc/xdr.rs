//! XDR (RFC 4506). One declaration of a type gives both its encoder and its decoder, so the two cannot disagree.
//!
//! Variable-length opaque data is decoded as a slice of the message, without a copy.

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("the message ends in the middle of a value")]
    Truncated,
    #[error("a length is over its limit")]
    TooLong,
    #[error("{0} is not a value of its enumeration")]
    Discriminant(u32),
}

pub trait Xdr: Sized {
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed>;

    fn to_xdr(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.encode(&mut out);
        out
    }
}

/// A position in a message.
#[derive(Clone, Debug)]
pub struct Decoder<'a> {
    message: &'a Bytes,
    rest: &'a [u8],
}

impl<'a> Decoder<'a> {
    pub fn new(message: &'a Bytes) -> Decoder<'a> {
        Decoder { message, rest: message }
    }

    pub fn get<T: Xdr>(&mut self) -> Result<T, Malformed> {
        T::decode(self)
    }

    /// What has not been decoded yet.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// The bytes that `skip` steps over.
    pub fn span(&mut self, skip: impl FnOnce(&mut Self) -> Result<(), Malformed>) -> Result<Bytes, Malformed> {
        let before = self.rest;
        skip(self)?;
        Ok(self.message.slice_ref(&before[..before.len() - self.rest.len()]))
    }

    /// Variable-length opaque data, or a string, of at most `limit` bytes.
    pub fn opaque(&mut self, limit: usize) -> Result<&'a [u8], Malformed> {
        let length = self.get::<u32>()? as usize;
        if length > limit {
            return Err(Malformed::TooLong);
        }
        let (data, rest) = self.rest.split_at_checked(length).ok_or(Malformed::Truncated)?;
        self.rest = rest.get(padding(length)..).ok_or(Malformed::Truncated)?;
        Ok(data)
    }

    /// A decoder for the contents of the opaque data that comes next.
    pub fn nested(&mut self, limit: usize) -> Result<Decoder<'a>, Malformed> {
        Ok(Decoder { message: self.message, rest: self.opaque(limit)? })
    }
}

/// How many zeros follow `length` bytes of opaque data.
pub const fn padding(length: usize) -> usize {
    length.wrapping_neg() % 4
}

/// How many bytes [`encode_opaque`] makes of `length` bytes.
pub const fn opaque_size(length: usize) -> usize {
    4 + length + padding(length)
}

pub fn encode_length(length: usize, out: &mut Vec<u8>) {
    u32::try_from(length).expect("nothing in a message has 2^32 elements").encode(out);
}

pub fn encode_opaque(data: &[u8], out: &mut Vec<u8>) {
    encode_length(data.len(), out);
    out.extend_from_slice(data);
    out.extend_from_slice(&[0; 3][..padding(data.len())]);
}

/// Fixed-length opaque data.
impl<const N: usize> Xdr for [u8; N] {
    fn encode(&self, out: &mut Vec<u8>) {
        const { assert!(padding(N) == 0) };
        out.extend_from_slice(self);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let (value, rest) = input.rest.split_first_chunk().ok_or(Malformed::Truncated)?;
        input.rest = rest;
        Ok(*value)
    }
}

/// Implements [`Xdr`] for a type by converting it to and from another.
macro_rules! xdr_via {
    ($name:ty, $to:expr, $from:expr) => {
        impl Xdr for $name {
            #[inline]
            fn encode(&self, out: &mut Vec<u8>) {
                $to(*self).encode(out);
            }

            #[inline]
            fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
                input.get().map($from)
            }
        }
    };
}

xdr_via!(u32, u32::to_be_bytes, u32::from_be_bytes);
xdr_via!(i64, i64::to_be_bytes, i64::from_be_bytes);
xdr_via!(u64, u64::to_be_bytes, u64::from_be_bytes);
// As in C implementations, any value but zero is true.
xdr_via!(bool, u32::from, |word: u32| word != 0);

impl Xdr for () {
    fn encode(&self, _: &mut Vec<u8>) {}

    fn decode(_: &mut Decoder<'_>) -> Result<(), Malformed> {
        Ok(())
    }
}

impl Xdr for Bytes {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_opaque(self, out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Bytes, Malformed> {
        input.opaque(usize::MAX).map(|data| input.message.slice_ref(data))
    }
}

impl<T: Xdr> Xdr for Option<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.is_some().encode(out);
        self.iter().for_each(|value| value.encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        input.get::<bool>()?.then(|| input.get()).transpose()
    }
}

/// A counted array of integers.
impl Xdr for Vec<u32> {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_length(self.len(), out);
        self.iter().for_each(|value| value.encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        (0..input.get::<u32>()?).map(|_| input.get()).collect()
    }
}

/// A counted array of at most `MOST` elements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Array<T, const MOST: u32 = { u32::MAX }>(pub Vec<T>);

impl<T: Xdr, const MOST: u32> Xdr for Array<T, MOST> {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_length(self.0.len(), out);
        self.0.iter().for_each(|element| element.encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let count = Some(input.get::<u32>()?).filter(|count| *count <= MOST).ok_or(Malformed::TooLong)?;
        (0..count).map(|_| input.get()).collect::<Result<_, _>>().map(Array)
    }
}

/// A linked list: each element follows a true, and a false ends it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct List<T>(pub Vec<T>);

impl<T: Xdr> Xdr for List<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        for element in &self.0 {
            true.encode(out);
            element.encode(out);
        }
        false.encode(out);
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        std::iter::from_fn(|| input.get::<Option<T>>().transpose()).collect::<Result<_, _>>().map(List)
    }
}

impl<T> FromIterator<T> for List<T> {
    fn from_iter<I: IntoIterator<Item = T>>(elements: I) -> List<T> {
        List(Vec::from_iter(elements))
    }
}

/// Declares structs whose fields are public and encoded in order.
macro_rules! xdr_structs {
    ($($(#[$meta:meta])* struct $name:ident { $($(#[$field_meta:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name { $($(#[$field_meta])* pub $field: $type),* }

        impl $crate::rpc::xdr::Xdr for $name {
            fn encode(&self, _out: &mut Vec<u8>) {
                $($crate::rpc::xdr::Xdr::encode(&self.$field, _out);)*
            }

            fn decode(_input: &mut $crate::rpc::xdr::Decoder<'_>) -> Result<Self, $crate::rpc::xdr::Malformed> {
                Ok($name { $($field: _input.get()?),* })
            }
        }
    )*};
}

/// Declares enumerations and discriminated unions. An arm with a body is written `Arm(name: Type) = 1`.
macro_rules! xdr_choices {
    ($($(#[$meta:meta])* enum $name:ident {
        $($(#[$arm_meta:meta])* $arm:ident $(($body:ident: $type:ty))? = $value:literal),* $(,)?
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$arm_meta])* $arm $(($type))?),* }

        impl $crate::rpc::xdr::Xdr for $name {
            fn encode(&self, out: &mut Vec<u8>) {
                match self {$(
                    $name::$arm $(($body))? => {
                        <u32 as $crate::rpc::xdr::Xdr>::encode(&$value, out);
                        $($crate::rpc::xdr::Xdr::encode($body, out);)?
                    }
                )*}
            }

            fn decode(input: &mut $crate::rpc::xdr::Decoder<'_>) -> Result<Self, $crate::rpc::xdr::Malformed> {
                match input.get::<u32>()? {
                    $($value => Ok($name::$arm $((input.get::<$type>()?))?),)*
                    other => Err($crate::rpc::xdr::Malformed::Discriminant(other)),
                }
            }
        }
    )*};
}

/// The same, for those that are `Copy`.
macro_rules! xdr_unions {
    ($($(#[$meta:meta])* enum $name:ident $arms:tt)*) => {
        $crate::rpc::xdr::xdr_choices! { $($(#[$meta])* #[derive(Copy)] enum $name $arms)* }
    };
}

pub(crate) use {xdr_choices, xdr_structs, xdr_unions};
