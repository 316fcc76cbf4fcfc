//! Credentials: AUTH_NONE and AUTH_SYS. Neither proves anything; they say who the client's host believes is calling.

use bytes::Bytes;

use super::xdr::{Decoder, Malformed, Xdr, encode_length, encode_opaque, xdr_structs};

/// The most bytes in the body of a credential or a verifier.
pub(super) const BODY_BYTES_MAX: usize = 400;
const MACHINE_BYTES_MAX: usize = 255;

/// Supplementary groups, as many as AUTH_SYS carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Groups {
    count: usize,
    ids: [u32; Groups::MAX],
}

impl Groups {
    pub const MAX: usize = 16;
}

/// Keeps the first [`Groups::MAX`], as clients do.
impl FromIterator<u32> for Groups {
    fn from_iter<I: IntoIterator<Item = u32>>(ids: I) -> Groups {
        let mut groups = Groups::default();
        for (slot, id) in groups.ids.iter_mut().zip(ids) {
            *slot = id;
            groups.count += 1;
        }
        groups
    }
}

impl std::ops::Deref for Groups {
    type Target = [u32];
    fn deref(&self) -> &[u32] {
        &self.ids[..self.count]
    }
}

impl Xdr for Groups {
    fn encode(&self, out: &mut Vec<u8>) {
        encode_length(self.count, out);
        self.iter().for_each(|id| id.encode(out));
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Groups, Malformed> {
        match input.get::<u32>()? as usize {
            count @ 0..=Groups::MAX => (0..count).map(|_| input.get::<u32>()).collect(),
            _ => Err(Malformed::TooLong),
        }
    }
}

xdr_structs! {
    /// AUTH_SYS without its stamp and machine name, which decide nothing and may differ in a resent call.
    #[derive(Copy)]
    struct AuthSys { uid: u32, gid: u32, groups: Groups }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Auth {
    None,
    Sys(AuthSys),
}

impl Auth {
    pub const FLAVOR_NONE: u32 = 0;
    pub const FLAVOR_SYS: u32 = 1;

    /// The user that it claims to be, or all ones for none.
    pub fn principal(&self) -> u32 {
        if let Auth::Sys(user) = self { user.uid } else { u32::MAX }
    }

    pub fn sys(uid: u32, gid: u32, groups: &[u32]) -> Auth {
        Auth::Sys(AuthSys { uid, gid, groups: groups.iter().copied().collect() })
    }
}

impl Xdr for Auth {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Auth::None => {
                Auth::FLAVOR_NONE.encode(out);
                encode_opaque(&[], out);
            }
            Auth::Sys(user) => {
                Auth::FLAVOR_SYS.encode(out);
                // The stamp, the machine name's length, uid, gid, and the count of groups.
                encode_length(4 * (5 + user.groups.len()), out);
                0u32.encode(out);
                Bytes::new().encode(out);
                user.encode(out);
            }
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Auth, Malformed> {
        let flavor = input.get()?;
        let mut body = input.nested(BODY_BYTES_MAX)?;
        match flavor {
            Auth::FLAVOR_NONE => Ok(Auth::None),
            Auth::FLAVOR_SYS => {
                let _stamp: u32 = body.get()?;
                let _machine = body.opaque(MACHINE_BYTES_MAX)?;
                body.get().map(Auth::Sys)
            }
            other => Err(Malformed::Discriminant(other)),
        }
    }
}
