//! Telling the operator, at the start, how to mount each box.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::config::covers;
use super::shelf::Slot;
use super::summary::{mount_command, mount_command_v4};
use crate::io::link;

/// `boxes` are those served at `listen`, in order.
pub(super) fn log<'a>(listen: SocketAddr, boxes: impl Iterator<Item = &'a Slot>) {
    let own = if listen.ip().is_unspecified() { link::own_addresses() } else { Vec::new() };
    for (place, slot) in boxes.enumerate() {
        let (name, floating) = (slot.name(), Vec::from_iter(slot.config.floating.iter().map(|net| net.addr())));
        let Some(host) = host_to_mount(listen.ip(), &floating, &own, |client| slot.allow.knows(client)) else {
            tracing::info!("serving /{name} on {listen}, which only this host can reach, and --allow refuses that");
            continue;
        };
        let address = SocketAddr::new(host, listen.port());
        if place == 0 || floating.contains(&host) {
            tracing::info!("serving /{name} on {listen}. To mount it: {}", mount_command_v4(address, &name));
        }
        tracing::info!("serving /{name} on {listen} over NFSv3: {}", mount_command(address, &name));
    }
}

/// A client on this host calls from the address that it mounts, and others most likely from the same subnet.
fn host_to_mount(
    listen: IpAddr,
    floating: &[IpAddr],
    own: &[IpAddr],
    is_allowed: impl Fn(IpAddr) -> bool,
) -> Option<IpAddr> {
    if !listen.is_unspecified() {
        return (!listen.is_loopback() || is_allowed(listen)).then_some(listen);
    }
    let mut outward = own.iter().copied().filter(|own| covers(listen, *own) && !own.is_loopback());
    let floating = floating.iter().copied().find(|floating| covers(listen, *floating));
    let allowed = outward.clone().chain([Ipv4Addr::LOCALHOST.into()]).find(|own| is_allowed(*own));
    floating.or(allowed).or(outward.next())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hint_is_an_address_that_an_allowed_client_can_mount() {
        let ip = |text: &str| text.parse::<IpAddr>().unwrap();
        let own = ["127.0.0.1", "172.17.0.1", "10.0.0.1"].map(ip);
        let hint = |listen, floating: &[IpAddr], allowed: &str| {
            let allowed: ipnet::IpNet = allowed.parse().unwrap();
            host_to_mount(ip(listen), floating, &own, |client| allowed.contains(&client))
        };
        assert_eq!(hint("0.0.0.0", &[ip("fd00::9"), ip("10.0.0.9")], "10.0.0.0/24"), Some(ip("10.0.0.9")));
        assert_eq!(hint("::", &[], "10.0.0.0/24"), Some(ip("10.0.0.1")));
        assert_eq!(hint("0.0.0.0", &[], "127.0.0.0/8"), Some(ip("127.0.0.1")));
        assert_eq!(hint("0.0.0.0", &[], "192.0.2.0/24"), Some(ip("172.17.0.1")));
        assert_eq!(hint("127.0.0.1", &[], "10.0.0.0/24"), None);
    }
}
