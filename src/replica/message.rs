//! The messages on the transport's reliable channels. Each is a fixed header and a body.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::Call;
use crate::disk::{Batch, Copied, PageNo, Position};
use crate::io::address::Endpoint;
use crate::io::{Instant, PAGE_SIZE, Page, Payload};

/// `0` kind, `8` id, `16..40` three words whose meaning depends on the kind.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    kind: u64,
    /// The session, fetch or call that the message belongs to.
    id: u64,
    words: [u64; 3],
}

fn encode(kind: u64, id: u64, words: [u64; 3], body: &[u8]) -> Payload {
    [Header { kind, id, words }.as_bytes(), body].concat().into()
}

fn split(message: &Bytes) -> Option<(Header, Bytes)> {
    let (header, _) = Header::read_from_prefix(message).ok()?;
    Some((header, message.slice(size_of::<Header>()..)))
}

fn with_pages<'a>(mut payload: Payload, pages: impl IntoIterator<Item = &'a Page>) -> Payload {
    pages.into_iter().for_each(|page| payload.push_page(page.clone(), 0..PAGE_SIZE));
    payload
}

fn pages(bytes: &[u8]) -> Option<Vec<Page>> {
    bytes.len().is_multiple_of(PAGE_SIZE).then(|| bytes.chunks(PAGE_SIZE).map(Page::from_slice).collect())
}

fn array<T: FromBytes>(bytes: &[u8]) -> Option<Vec<T>> {
    bytes.chunks(size_of::<T>()).map(|item| T::read_from_bytes(item).ok()).collect()
}

/// How far a follower has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub stable: u64,
    pub checkpoint: u64,
    /// The last batch that it acknowledges: `stable`, or with `--commit memory` the last that it has.
    pub held: u64,
}

/// On the channel for small messages.
#[derive(Debug)]
pub enum Note {
    /// Asks for the log after the last of `positions` that the source has too: for the whole of a reign, or if that is
    /// zero, as far as it goes now. `closing` says that the asker has just read a witness's journal to its end.
    Follow {
        reign: u64,
        closing: bool,
        positions: Vec<Position>,
    },
    /// Asks the primary for the pages that this copy lacks, and then for its log.
    Copy {
        reign: u64,
        copied: Copied,
    },
    /// A copy that the primary is outrunning has taken this much of a witness's journal. Asks it to make no more than half.
    Pace {
        pages: u64,
    },
    Progress(Progress),
    Fetch {
        page: PageNo,
        checksum: u64,
    },
    /// Asks for the batches of the peer's log from this one on.
    FetchBatches {
        sequence: u64,
    },
    /// A page or nothing; or batches, each after its length.
    Fetched(Bytes),
    /// Asks the primary to log these pages whole.
    Relog(Vec<PageNo>),
    /// JSON.
    Errand(Bytes),
    /// Empty when the errand has been taken, and JSON when it has been run.
    ErrandNews(Bytes),
    /// From protocol 3 on, as is the next. Asks the primary for the map pages that [`Note::Copy`] would get, and a mark.
    Compare {
        reign: u64,
        copied: Copied,
    },
    /// JSON: what the sender finds wrong with itself.
    Report(Bytes),
}

impl Note {
    pub fn encode(&self, id: u64) -> Payload {
        match self {
            Note::Follow { reign, closing, positions } => {
                encode(1, id, [*reign, (*closing).into(), 0], positions.as_bytes())
            }
            Note::Copy { reign, copied } => encode(2, id, [*reign, 0, 0], copied.as_bytes()),
            Note::Pace { pages } => encode(8, id, [*pages, 0, 0], &[]),
            Note::Progress(Progress { stable, checkpoint, held }) => encode(3, id, [*stable, *checkpoint, *held], &[]),
            Note::Fetch { page, checksum } => encode(4, id, [page.0, *checksum, 0], &[]),
            Note::Fetched(bytes) => encode(5, id, [0; 3], bytes),
            Note::Relog(pages) => encode(6, id, [0; 3], pages.as_bytes()),
            Note::FetchBatches { sequence } => encode(7, id, [*sequence, 0, 0], &[]),
            Note::Errand(bytes) => encode(9, id, [0; 3], bytes),
            Note::ErrandNews(bytes) => encode(10, id, [0; 3], bytes),
            Note::Compare { reign, copied } => encode(11, id, [*reign, 0, 0], copied.as_bytes()),
            Note::Report(bytes) => encode(12, id, [0; 3], bytes),
        }
    }

    pub fn decode(message: &Bytes) -> Option<(u64, Note)> {
        let (Header { kind, id, words: [first, second, third] }, body) = split(message)?;
        let note = match kind {
            1 => Note::Follow { reign: first, closing: second != 0, positions: array(&body)? },
            2 => Note::Copy { reign: first, copied: Copied::read_from_bytes(&body).ok()? },
            3 => Note::Progress(Progress { stable: first, checkpoint: second, held: third.max(first) }),
            4 => Note::Fetch { page: PageNo(first), checksum: second },
            5 => Note::Fetched(body),
            6 => Note::Relog(array(&body)?),
            7 => Note::FetchBatches { sequence: first },
            8 => Note::Pace { pages: first },
            9 => Note::Errand(body),
            10 => Note::ErrandNews(body),
            11 => Note::Compare { reign: first, copied: Copied::read_from_bytes(&body).ok()? },
            12 => Note::Report(body),
            _ => return None,
        };
        Some((id, note))
    }
}

pub fn join_batches(batches: &[Batch]) -> Bytes {
    let framed = |batch: &Batch| [(batch.bytes().len() as u64).as_bytes(), batch.bytes()].concat();
    batches.iter().map(framed).collect::<Vec<_>>().concat().into()
}

/// As many as are sound.
pub fn split_batches(bytes: &Bytes) -> Vec<Batch> {
    let mut rest = &bytes[..];
    let next = || {
        let length = u64::read_from_bytes(rest.split_off(..size_of::<u64>())?).ok()?;
        Batch::parse(bytes.slice_ref(rest.split_off(..length as usize)?))
    };
    std::iter::from_fn(next).collect()
}

/// From the source of a log to its follower.
#[derive(Debug)]
pub enum Feed {
    /// The batches after `matched` follow.
    Start {
        matched: u64,
        committed: u64,
        prospective: u64,
    },
    /// The source has none of the positions. Its log reaches back to `oldest`, and `settled` is committed.
    NoMatch {
        oldest: u64,
        settled: Position,
    },
    Batch(std::rc::Rc<Batch>),
    /// Nothing more comes in this session.
    End,
    /// Comes again if the box grows.
    CopyBegin {
        pages: u64,
    },
    /// In ascending order.
    Pages(Vec<(PageNo, Page)>),
    /// What has been sent so far.
    Mark(Copied),
    /// What was sent is the box at this position, but for the pages that the source has lost. The batches after it follow.
    CopyEnd {
        position: Position,
        lost: Vec<PageNo>,
    },
}

impl Feed {
    pub fn encode(&self, session: u64) -> Payload {
        match self {
            Feed::Start { matched, committed, prospective } => {
                encode(1, session, [*matched, *committed, *prospective], &[])
            }
            Feed::NoMatch { oldest, settled } => encode(2, session, [*oldest, 0, 0], settled.as_bytes()),
            Feed::Batch(batch) => {
                let mut payload = encode(3, session, [batch.bytes().len() as u64, 0, 0], &[]);
                payload.push(batch.bytes().clone());
                with_pages(payload, batch.data())
            }
            Feed::End => encode(4, session, [0; 3], &[]),
            Feed::CopyBegin { pages } => encode(5, session, [*pages, 0, 0], &[]),
            Feed::Pages(images) => {
                let numbers: Vec<_> = images.iter().map(|(page, _)| *page).collect();
                let payload = encode(6, session, [numbers.as_bytes().len() as u64, 0, 0], numbers.as_bytes());
                with_pages(payload, images.iter().map(|(_, contents)| contents))
            }
            Feed::Mark(copied) => encode(7, session, [0; 3], copied.as_bytes()),
            Feed::CopyEnd { position, lost } => {
                encode(8, session, [0; 3], &[position.as_bytes(), lost.as_bytes()].concat())
            }
        }
    }

    pub fn session(message: &Bytes) -> Option<u64> {
        split(message).map(|(header, _)| header.id)
    }

    pub fn decode(message: &Bytes) -> Option<Feed> {
        let (Header { kind, words: [first, second, third], .. }, body) = split(message)?;
        let position = || Position::read_from_bytes(&body).ok();
        let parts = || body.split_at_checked(first as usize);
        Some(match kind {
            1 => Feed::Start { matched: first, committed: second, prospective: third },
            2 => Feed::NoMatch { oldest: first, settled: position()? },
            // The records are copied so that keeping the batch does not keep a second copy of its data.
            3 => Feed::Batch(Batch::parse(Bytes::copy_from_slice(parts()?.0))?.with_data(pages(parts()?.1)?)?.into()),
            4 => Feed::End,
            5 => Feed::CopyBegin { pages: first },
            6 => Feed::Pages(array(parts()?.0)?.into_iter().zip(pages(parts()?.1)?).collect()),
            7 => Feed::Mark(Copied::read_from_bytes(&body).ok()?),
            8 => {
                let (position, lost) = Position::read_from_prefix(&body).ok()?;
                Feed::CopyEnd { position, lost: array(lost)? }
            }
            _ => return None,
        })
    }
}

/// A client's call on its way to the primary. The body is the caller's address as IPv6 (16), its port (2), the record.
#[derive(Debug)]
pub struct Forwarded {
    pub epoch: u64,
    /// A time on the primary's clock before the call was sent, from which the primary bounds its time in transit.
    pub sent_after: Instant,
    pub call: Call,
}

impl Forwarded {
    pub fn encode(&self, id: u64) -> Payload {
        let Call { caller, record, age } = &self.call;
        let words = [self.epoch, self.sent_after.0, u64::try_from(age.as_nanos()).unwrap_or(u64::MAX)];
        encode_addressed(1, id, words, *caller, record)
    }

    pub fn decode(message: &Bytes) -> Option<(u64, Forwarded)> {
        let (Header { kind: 1, id, words: [epoch, sent_after, age] }, body) = split(message)? else { return None };
        let (caller, record) = decode_addressed(&body)?;
        let call = Call { caller, record, age: Duration::from_nanos(age) };
        Some((id, Forwarded { epoch, sent_after: Instant(sent_after), call }))
    }
}

fn encode_addressed(kind: u64, id: u64, words: [u64; 3], client: SocketAddr, record: &Bytes) -> Payload {
    let mut payload = encode(kind, id, words, Endpoint::from(client).as_bytes());
    payload.push(record.clone());
    payload
}

fn decode_addressed(body: &Bytes) -> Option<(SocketAddr, Bytes)> {
    let (client, record) = Endpoint::read_from_prefix(body).ok()?;
    Some((client.address(), body.slice_ref(record)))
}

/// Among the answers: a record from the primary to a client. The body is as that of a [`Forwarded`] call.
pub fn encode_callback(client: SocketAddr, record: &Bytes) -> Payload {
    encode_addressed(4, 0, [0; 3], client, record)
}

pub fn decode_callback(message: &Bytes) -> Option<(SocketAddr, Bytes)> {
    decode_addressed(&split(message).filter(|(header, _)| header.kind == 4)?.1)
}

pub type Answer = Result<Payload, super::Refusal>;

pub fn encode_answer(id: u64, answer: Answer) -> Payload {
    let kind = match answer {
        Ok(_) => 1,
        Err(super::Refusal::NotPrimary) => 2,
        Err(super::Refusal::Reset) => 3,
    };
    let mut payload = encode(kind, id, [0; 3], &[]);
    payload.append(answer.unwrap_or_default());
    payload
}

pub fn decode_answer(message: &Bytes) -> Option<(u64, Answer)> {
    let (header, body) = split(message)?;
    let answer = match header.kind {
        1 => Ok(body.into()),
        2 => Err(super::Refusal::NotPrimary),
        3 => Err(super::Refusal::Reset),
        _ => return None,
    };
    Some((header.id, answer))
}
