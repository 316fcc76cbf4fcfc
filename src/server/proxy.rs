//! `--proxy-from`: learning the real client from the PROXY header, version 1 or 2, that a balancer sends first.

use std::future::poll_fn;
use std::io::{self, ErrorKind, Read};
use std::net::SocketAddr;
use std::time::Duration;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use rustix::net::RecvFlags;

use crate::io::uring::{Core, Watched};

/// Room for the extensions that balancers add.
const HEADER_BYTES_MAX: usize = 4096;
const HEADER_TIME_MAX: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Header {
    Incomplete,
    Invalid,
    /// There is no client if the balancer calls on its own behalf.
    Whole {
        length: usize,
        client: Option<SocketAddr>,
    },
}

/// Of the first bytes of a connection.
pub fn parse(bytes: &[u8]) -> Header {
    match ProxyHeader::parse(bytes, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
        Ok((header, length)) => {
            let client = header.proxied_address().map(|ends| ends.source);
            Header::Whole { length, client: client.map(|client| (client.ip().to_canonical(), client.port()).into()) }
        }
        Err(Error::BufferTooShort) if bytes.len() < HEADER_BYTES_MAX => Header::Incomplete,
        Err(_) => Header::Invalid,
    }
}

/// Takes the header off the connection, and not a byte more. `InvalidData` means that there is none.
pub(super) async fn greet(core: &Core, socket: socket2::Socket) -> io::Result<(socket2::Socket, Option<SocketAddr>)> {
    let socket = Watched::for_reading(core, socket);
    let mut taken = Vec::new();
    let mut take = |mut socket: &socket2::Socket| loop {
        let mut buffer = [0; HEADER_BYTES_MAX];
        let (count, _) = rustix::net::recv(socket, &mut buffer[taken.len()..], RecvFlags::PEEK)?;
        let before = taken.len();
        taken.extend_from_slice(&buffer[before..before + count]);
        match parse(&taken) {
            _ if count == 0 => return Err(ErrorKind::UnexpectedEof.into()),
            Header::Invalid => return Err(ErrorKind::InvalidData.into()),
            Header::Incomplete => socket.read_exact(&mut buffer[..count])?,
            Header::Whole { length, client } => {
                return socket.read_exact(&mut buffer[..length.saturating_sub(before)]).map(|()| client);
            }
        }
    };
    let client =
        core.host().timeout(HEADER_TIME_MAX, poll_fn(|context| socket.poll_read_with(context, &mut take))).await;
    Ok((socket.into_inner(), client.ok_or(ErrorKind::TimedOut)??))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version_2(command: u8, family: u8, body: &[u8]) -> Vec<u8> {
        [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command, family], &(body.len() as u16).to_be_bytes(), body].concat()
    }

    fn samples() -> Vec<(Vec<u8>, Option<&'static str>)> {
        vec![
            (b"PROXY TCP4 10.0.0.7 10.0.0.1 700 2049\r\n".to_vec(), Some("10.0.0.7:700")),
            (b"PROXY TCP6 fd00::7 fd00::1 700 2049\r\n".to_vec(), Some("[fd00::7]:700")),
            (b"PROXY TCP6 ::ffff:10.0.0.7 ::1 700 2049\r\n".to_vec(), Some("10.0.0.7:700")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (version_2(0x21, 0x11, &[10, 0, 0, 7, 10, 0, 0, 1, 2, 188, 8, 1, 4, 0, 1, 9]), Some("10.0.0.7:700")),
            (version_2(0x20, 0x00, &[]), None),
        ]
    }

    #[test]
    fn a_header_is_whole_at_its_last_byte_and_no_sooner() {
        for (header, client) in samples() {
            let whole = Header::Whole { length: header.len(), client: client.map(|client| client.parse().unwrap()) };
            assert_eq!((parse(&header), parse(&[&header[..], b"\x80\0\0\x28"].concat())), (whole, whole));
            assert!((0..header.len()).all(|length| parse(&header[..length]) == Header::Incomplete), "{header:?}");
        }
        assert_eq!(parse(&[0x80, 0, 0, 0x28].repeat(11)), Header::Invalid);
        assert_eq!(parse(&version_2(0x21, 0x11, &[0; 9000])[..HEADER_BYTES_MAX]), Header::Invalid);
    }

    #[test]
    fn no_mutation_claims_more_bytes_than_there_are() {
        let (mut random, samples) = (fastrand::Rng::with_seed(1), samples());
        for _ in 0..50_000 {
            let mut bytes = samples[random.usize(..samples.len())].0.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                bytes[at] = if random.bool() { random.u8(..) } else { bytes[random.usize(..bytes.len())] };
            }
            bytes.truncate(random.usize(..2 * bytes.len()));
            assert!(!matches!(parse(&bytes), Header::Whole { length, .. } if length > bytes.len()), "{bytes:?}");
        }
    }
}
