//! Where each box is served: `--listen` and `--floating-address`.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::{Listen, first_repeat};
use crate::server::Error;
use crate::server::flags::{Flags, FloatingFlag};

/// Each box's floating addresses.
pub(super) fn floating(flags: &Flags) -> Result<Vec<Vec<IpNet>>, Error> {
    if let Some(address) = first_repeat(flags.floating.iter().map(|flag| flag.address.addr())) {
        return Err(Error::Flags(format!("--floating-address {address} is given twice. Give each box its own")));
    }
    let mut floating = vec![Vec::new(); flags.boxes.len()];
    for FloatingFlag { only_box, address } in &flags.floating {
        require!(
            only_box.is_some() || flags.boxes.len() == 1,
            "each box has its own primary, so say whose address {address} is: --floating-address BOX={address}"
        );
        let name = only_box.as_ref().unwrap_or(&flags.boxes[0].name);
        let index = flags.boxes.iter().position(|flag| flag.name == *name);
        require!(index.is_some(), "--floating-address names the box {name}, which no --box does. Check the spelling");
        let is_members = flags.members.iter().chain(&flags.witnesses).any(|peer| peer.address.ip() == address.addr());
        require!(!is_members, "the floating address {address} is a member's own. Choose one that no host has");
        floating[index.unwrap_or_default()].push(*address);
    }
    Ok(floating)
}

/// Whether a socket bound to `wide` gets what is sent to the address of `narrow`, ports apart.
pub fn covers(wide: IpAddr, narrow: IpAddr) -> bool {
    wide == narrow || (wide.is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()))
}

/// A floating address is listened on at each of its box's ports.
pub(super) fn listen(flags: &Flags, floating: &[Vec<IpNet>]) -> Result<Vec<Listen>, Error> {
    let mut listeners: Vec<Listen> = Vec::new();
    for flag in &flags.listen {
        let wanted = |index: &usize| flag.only_box.as_ref().is_none_or(|name| *name == flags.boxes[*index].name);
        let boxes: Vec<usize> = (0..flags.boxes.len()).filter(wanted).collect();
        let takes_others = flag.only_box.is_none() || flags.listen.iter().all(|flag| flag.only_box.is_some());
        let name = flag.only_box.as_deref().unwrap_or_default();
        require!(!boxes.is_empty(), "--listen names the box {name}, which no --box does. Check the spelling");
        match listeners.iter_mut().find(|other| other.address == flag.address && flag.address.port() != 0) {
            Some(shared) => {
                shared.takes_others |= takes_others;
                shared.boxes = BTreeSet::from_iter(shared.boxes.drain(..).chain(boxes)).into_iter().collect()
            }
            None => listeners.push(Listen { address: flag.address, boxes, takes_others }),
        }
    }
    for (index, flag) in flags.boxes.iter().enumerate() {
        let served = listeners.iter().any(|listener| listener.boxes.contains(&index));
        require!(served, "no --listen serves the box {0}. Add --listen {0}=ADDR:PORT", flag.name);
        let serving = listeners.iter().filter(|listener| listener.boxes.contains(&index));
        let ports: BTreeSet<u16> = serving.map(|listener| listener.address.port()).collect();
        for (port, address) in
            ports.into_iter().flat_map(|port| floating[index].iter().map(move |net| (port, net.addr())))
        {
            if !listeners.iter().any(|other| other.address.port() == port && covers(other.address.ip(), address)) {
                listeners.push(Listen {
                    address: SocketAddr::new(address, port),
                    boxes: vec![index],
                    takes_others: false,
                });
            }
        }
    }
    Ok(listeners)
}
