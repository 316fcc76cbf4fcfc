//! The flags that describe a group.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;

use super::first_repeat;
use crate::disk::Kind;
use crate::replica::{self, AVAILABLE_COPIES_MAX, Commit, Member, NOWHERE, Quorum};
use crate::server::Error;
use crate::server::flags::Flags;
use crate::server::names::MemberFlag;

pub(super) fn check_quorum(flags: &Flags) -> Result<(), Error> {
    let has_fence = flags.fence_command.is_some();
    if flags.quorum == Quorum::Majority {
        require!(
            !has_fence && !flags.assume_no_partitions,
            "a majority needs no fence. Leave out --fence-command and --assume-no-partitions, or give --quorum available-copy"
        );
        return Ok(());
    }
    require!(
        has_fence || flags.assume_no_partitions,
        "--quorum available-copy cannot tell a dead peer from a cut cable or a pause, and two primaries would diverge. \
         Give a --fence-command that powers the peer off, or accept that with --assume-no-partitions"
    );
    require!(!has_fence || !flags.assume_no_partitions, "give --fence-command or --assume-no-partitions, not both");
    require!(
        flags.fence_command.as_ref().is_none_or(|command| !command.trim().is_empty()),
        "--fence-command is empty, and would succeed without fencing anything"
    );
    require!(
        flags.witnesses.is_empty() && flags.members.len() <= AVAILABLE_COPIES_MAX,
        "an available-copy group has up to {AVAILABLE_COPIES_MAX} copies, and no witness"
    );
    require!(flags.commit == Commit::Disk, "a fence would erase what --commit memory holds. Commit to disk");
    Ok(())
}

/// Copies first. Empty for a lone server that has no address.
pub(super) fn members(flags: &Flags) -> Result<Vec<Member>, Error> {
    let member = |kind| move |peer: &MemberFlag| Member { name: peer.name.clone(), address: peer.address, kind };
    let copies = flags.members.iter().map(member(Kind::Copy));
    let members: Vec<Member> = copies.chain(flags.witnesses.iter().map(member(Kind::Witness))).collect();
    let names = members.iter().map(|member| &*member.name).collect::<Vec<_>>().join(", ");
    if let Some(name) = flags.name.as_ref().filter(|_| !members.is_empty()) {
        let listed = members.iter().any(|member| member.name == *name);
        require!(listed, "--name {name} is no --member or --witness. Give one of: {names}");
    }
    check_own_name(flags)?;
    let trouble = match (flags.members.len(), flags.witnesses.len()) {
        (0, 0) if flags.join => {
            return Err(Error::Flags("--join needs this member's own --member or --witness".into()));
        }
        (0, 0) => return Ok(members),
        _ if flags.join || flags.quorum == Quorum::AvailableCopy => None,
        (1, 0) => None,
        (2, 1) | (3, 0) | (3, 2) => None,
        (0 | 1, _) => Some("a witness stands in for one of several copies, so it needs at least two --member flags"),
        (2, 0) => Some(
            "two copies cannot tell a dead peer from a cut cable, so neither could take over. Add a --witness, or see --quorum",
        ),
        _ if members.len().is_multiple_of(2) => {
            Some("an even number of members survives no more failures than one fewer")
        }
        _ => Some("this mix of --member and --witness is not supported"),
    };
    if let Some(trouble) = trouble {
        return Err(Error::Flags(format!(
            "{trouble}. A new group is 2 copies and 1 witness, 3 copies, or 3 copies and 2 witnesses. For one that exists, give --join"
        )));
    }
    require!(
        flags.name.is_some() || members.len() == 1,
        "a group needs --name, to say which member this is. Give one of: {names}"
    );
    if let Some(name) = first_repeat(members.iter().map(|member| &member.name)) {
        return Err(Error::Flags(format!("two members are named {name}. Give each its own name")));
    }
    let placed = Vec::from_iter(members.iter().filter(|member| member.address != NOWHERE));
    if let Some(address) = first_repeat(placed.iter().map(|member| member.address)) {
        return Err(Error::Flags(format!("two members have the address {address}. Give each its own host or port")));
    }
    for Member { name, address, .. } in placed.iter().filter(|_| members.len() > 1 || flags.join) {
        replica::check_address(name, *address).map_err(Error::Flags)?;
        require!(
            address.is_ipv4() == placed[0].address.is_ipv4(),
            "the members mix IPv4 and IPv6. Give all the same kind of address"
        );
    }
    Ok(members)
}

/// A peer's name may come to resolve later. This member cannot bind its socket without its own.
fn check_own_name(flags: &Flags) -> Result<(), Error> {
    let all = || flags.members.iter().chain(&flags.witnesses);
    let own = all().find(|flag| flags.name.as_ref().is_none_or(|name| *name == flag.name));
    let Some(MemberFlag { address, host: Some(host), failure, .. }) = own else { return Ok(()) };
    if let Some(cause) = failure.clone() {
        return Err(Error::OwnName { host: host.clone(), cause });
    }
    let (ip, name) = (address.ip(), host.split(':').next().unwrap_or_default());
    let has_far_peer = all().any(|flag| flag.address != NOWHERE && !flag.address.ip().is_loopback());
    require!(
        !ip.is_loopback() || !has_far_peer || name == "localhost",
        "this member's name {name} stands for {ip} here, which no other host can reach. Take the line `{ip} {name}` \
         out of /etc/hosts, or put this host's address in it"
    );
    Ok(())
}

/// For each member that is given by the name of its host.
pub(super) fn hosts(flags: &Flags) -> BTreeMap<String, String> {
    let all = flags.members.iter().chain(&flags.witnesses);
    all.filter_map(|flag| Some((flag.name.clone(), flag.host.clone()?))).collect()
}

/// The flags that members should agree on, apart from those that are each box's own.
pub(super) fn shared_flags(flags: &Flags) -> BTreeMap<String, String> {
    let time = |time| humantime::format_duration(time).to_string();
    // The longest prefix decides, so their order means nothing.
    let allow = Vec::from_iter(BTreeSet::from_iter(flags.allow.iter().map(ToString::to_string))).join(";");
    let shared = [
        ("allow", allow),
        ("client-retention", time(flags.nfs.client_retention)),
        ("client-timeout", time(flags.nfs.client_timeout)),
        ("delegations", format!("{:?}", flags.nfs.delegations).to_lowercase()),
        ("commit", format!("{:?}", flags.commit).to_lowercase()),
        ("disk-timeout", time(flags.disk_timeout)),
        ("failback", time(flags.failback)),
        ("lease", time(flags.lease)),
    ];
    shared.into_iter().map(|(flag, value)| (flag.into(), value)).collect()
}

pub(super) fn min_copies(flags: &Flags) -> Result<usize, Error> {
    let copies = if flags.join { replica::MEMBERS_MAX } else { flags.members.len().max(1) };
    let default = if flags.quorum == Quorum::Majority { copies.min(2) } else { 1 };
    let wanted = flags.min_copies.map_or(default, NonZeroUsize::get);
    require!(
        wanted <= copies,
        "--min-copies {wanted} needs at least that many --member flags. Lower it, or add copies"
    );
    Ok(wanted)
}
