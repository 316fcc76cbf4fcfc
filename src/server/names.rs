//! Members that are given by the names of their hosts.

use std::net::{SocketAddr, ToSocketAddrs};

use super::flags;
use crate::replica::NOWHERE;

/// A `--member` or a `--witness`.
#[derive(Clone, Debug)]
pub struct MemberFlag {
    pub name: String,
    /// [`NOWHERE`] if the name of its host has no address now.
    pub address: SocketAddr,
    /// `HOST:PORT`, if it was given by name.
    pub host: Option<String>,
    /// Why the name has no address.
    pub failure: Option<String>,
}

/// A name that does not resolve is no error here: the member may have been replaced, or the resolver may be down.
pub fn member_flag(text: &str) -> Result<MemberFlag, String> {
    let (member, place) = text.split_once('=').ok_or("write a name and an address, like a=10.0.0.1:7400")?;
    let (name, place) = (flags::name(member)?, place.trim());
    if !is_host_and_port(place) {
        return Ok(MemberFlag { name, address: flags::address(place)?, host: None, failure: None });
    }
    let found = resolve(place);
    Ok(MemberFlag { name, address: found.clone().unwrap_or(NOWHERE), host: Some(place.into()), failure: found.err() })
}

/// A host's name does not end in a number, so a mistyped address is not taken for one.
fn is_host_and_port(text: &str) -> bool {
    let Some((host, port)) = text.split_once(':') else { return false };
    let last = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    port.parse::<u16>().is_ok()
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        && !last.bytes().all(|byte| byte.is_ascii_digit())
}

/// Takes the lowest address, IPv4 before IPv6, so that all members choose the same; loopback comes last. It may block.
pub(super) fn resolve(host: &str) -> Result<SocketAddr, String> {
    let found = host.to_socket_addrs().map_err(|error| error.to_string())?;
    found.min_by_key(|address| (address.ip().is_loopback(), *address)).ok_or_else(|| "it has no address".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_be_a_name_is_looked_up_again() {
        for text in ["nas:7400", "nas-1.example.:7400", "1nas:1"] {
            assert!(is_host_and_port(text), "{text}");
        }
        for text in ["10.0.0.1:7400", "10.0.0.256:7400", "[::1]:7400", "nas", "nas:", "nas:70000", ":1", "a b:1"] {
            assert!(!is_host_and_port(text), "{text}");
        }
        let flag = member_flag("a=localhost:9").unwrap();
        assert_eq!((flag.address, flag.host.as_deref()), (([127, 0, 0, 1], 9).into(), Some("localhost:9")));
    }
}
