//! Sealing and opening datagrams: AES-256-GCM under keys derived from the group's, and the handshake that stops replays.
//!
//! Each end of a link has a random *boot* number, and each direction between two members has a key for each boot of
//! the sender, so a counter is never used twice under one key. A boot is believed only once it has echoed a random
//! invitation, which is then replaced. After that a datagram counts only if it names both current boots and its
//! counter is new. A machine that is put back to a snapshot of its memory would use counters twice. Its peer says so in
//! answer to the first such datagram, and it then chooses a new boot.

use ring::{aead, hmac};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::path::DATAGRAM_MAX;

/// The versions of the protocol that this release speaks. A link uses the newest that both ends do.
///
/// 2 adds charters, errands and more fields of the beacon. 3 adds the last fields of the beacon, reports, proofs of a
/// common history, and the kinds of datagram from [`Kind::Probe`] on.
pub const PROTOCOLS: std::ops::RangeInclusive<u8> = 1..=3;
const HEADER_SIZE: usize = size_of::<Header>();
const MAC_SIZE: usize = 16;
/// What a datagram has beside its body.
pub const ENVELOPE_SIZE: usize = HEADER_SIZE + MAC_SIZE;
const REPLAY_WORDS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Hello = 1,
    Beacon,
    Segment,
    Ack,
    /// It belongs to no link, so it reaches members that do not know the sender. A replay of it does no harm.
    Charter,
    /// These two measure a path.
    Probe,
    ProbeAnswer,
    /// Part of a segment that was cut before its path shrank.
    SegmentPart,
    /// The two halves of a charter, each of which fits any path.
    CharterFront,
    CharterBack,
    /// The highest counter that has been seen on each lane, in answer to one that was used again.
    Seen,
}

impl Kind {
    /// 0 for the control socket, 1 for the data socket. Each has its own counter, as they are read independently.
    pub fn lane(self) -> usize {
        usize::from(matches!(self, Kind::Segment | Kind::Ack | Kind::Probe | Kind::ProbeAnswer | Kind::SegmentPart))
    }
}

/// `0..4` tag, `4` oldest, `5` kind, `6` newest, `7` reserved, `8` from, `16` sender's boot, `24` receiver's boot, `32` counter.
/// The body follows, encrypted, and then the MAC.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    /// Names the box and the lane, so that the kernel can steer by it. Big-endian.
    pub tag: [u8; 4],
    /// The versions that the sender speaks. These two bytes mean the same in every version. Zero stands for `oldest`.
    pub oldest: u8,
    pub kind: u8,
    pub newest: u8,
    pub reserved: u8,
    /// A digest of the sender's name.
    pub from: u64,
    pub sender: u64,
    pub receiver: u64,
    pub counter: u64,
}

impl Header {
    pub fn kind(&self, protocol: u8) -> Option<Kind> {
        use Kind::*;
        let kinds =
            [Hello, Beacon, Segment, Ack, Charter, Probe, ProbeAnswer, SegmentPart, CharterFront, CharterBack, Seen];
        kinds.into_iter().find(|kind| *kind as u8 == self.kind && (protocol >= 3 || self.kind <= Charter as u8))
    }

    /// The newest version that both ends speak.
    pub fn agree(&self, ours: &std::ops::RangeInclusive<u8>) -> Option<u8> {
        let version = self.newest.max(self.oldest).min(*ours.end());
        (version >= self.oldest.max(*ours.start())).then_some(version)
    }

    fn nonce(&self) -> aead::Nonce {
        let mut nonce = [0; aead::NONCE_LEN];
        nonce[..8].copy_from_slice(&self.counter.to_le_bytes());
        nonce[8] = self.kind;
        aead::Nonce::assume_unique_for_key(nonce)
    }
}

/// `0` the sender's invitation, `8` the receiver's, echoed.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Hello {
    pub invitation: u64,
    pub echo: u64,
}

pub struct Key(aead::LessSafeKey);

impl Key {
    /// For what `from` sends to `to` about one box, during one boot.
    pub fn derive(group_key: &hmac::Key, [box_name, from, to]: [&str; 3], boot: u64) -> Key {
        let mut context = hmac::Context::with_key(group_key);
        for part in ["echo datagram", box_name, from, to] {
            context.update(&(part.len() as u64).to_le_bytes());
            context.update(part.as_bytes());
        }
        context.update(&boot.to_le_bytes());
        let key = aead::UnboundKey::new(&aead::AES_256_GCM, context.sign().as_ref()).expect("SHA-256 gives 32 bytes");
        Key(aead::LessSafeKey::new(key))
    }

    /// Appends a datagram whose body is what `fill` appends.
    pub fn seal(&self, header: &Header, output: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
        output.extend_from_slice(header.as_bytes());
        let start = output.len();
        fill(output);
        assert!(output.len() - start + ENVELOPE_SIZE <= DATAGRAM_MAX, "datagram too large");
        let sealed =
            self.0.seal_in_place_separate_tag(header.nonce(), aead::Aad::from(header.as_bytes()), &mut output[start..]);
        output.extend_from_slice(sealed.expect("a datagram is short").as_ref());
    }

    /// The body, if the datagram is authentic under one of the keys.
    pub fn open<'a>(keys: &[Key], header: &Header, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let (body, (last, others)) = (datagram.get_mut(HEADER_SIZE..)?, keys.split_last()?);
        let opens = |key: &Key, body: &mut [u8]| {
            key.0.open_in_place(header.nonce(), aead::Aad::from(header.as_bytes()), body).is_ok()
        };
        // A failed attempt destroys the body. There are several keys only while the group's is changing.
        let key = others.iter().find(|key| opens(key, &mut body.to_vec())).unwrap_or(last);
        opens(key, body).then(|| &body[..body.len() - MAC_SIZE])
    }
}

/// Remembers which of the last 4,032 counters or more have been seen, and refuses all older ones.
pub struct ReplayWindow {
    highest: u64,
    seen: [u64; REPLAY_WORDS],
}

impl Default for ReplayWindow {
    fn default() -> ReplayWindow {
        ReplayWindow { highest: 0, seen: [0; REPLAY_WORDS] }
    }
}

impl ReplayWindow {
    pub fn highest(&self) -> u64 {
        self.highest
    }

    pub fn admit(&mut self, counter: u64) -> bool {
        let (word, top) = (counter / 64, self.highest / 64);
        if word + REPLAY_WORDS as u64 <= top {
            return false;
        }
        (top + 1..=word).take(REPLAY_WORDS).for_each(|fresh| self.seen[fresh as usize % REPLAY_WORDS] = 0);
        self.highest = self.highest.max(counter);
        let (slot, bit) = (&mut self.seen[word as usize % REPLAY_WORDS], 1 << (counter % 64));
        std::mem::replace(slot, *slot | bit) & bit == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_admits_each_recent_counter_once_and_no_counter_twice() {
        let (mut window, mut admitted) = (ReplayWindow::default(), std::collections::BTreeSet::new());
        let mut random = fastrand::Rng::with_seed(3);
        for step in 0..200_000_u64 {
            let counter = (step + step / 50_000 * 100_000).saturating_sub(random.u64(..6000));
            let recent = counter + 4032 > window.highest();
            if window.admit(counter) {
                assert!(admitted.insert(counter));
            } else {
                assert!(!recent || admitted.contains(&counter));
            }
        }
    }
}
