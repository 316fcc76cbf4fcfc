//! Hosts in network namespaces of their own, joined by a bridge with a 1500-byte MTU, and the faults of their links.
//!
//! The bridge and the clients are in one more namespace, which the calling thread moves into. No namespace has a name
//! or a link to the outside, so they all vanish with this process, however it ends.
//!
//! Packets are dropped on the way or as they arrive, so that their sender sees no error, as on a real network.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::process::{Command, Stdio};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::support::succeeds;

pub const SUBNET: &str = "192.0.2.0/24";

/// `oversize` counts what segmentation offload has left in one piece, which loss would hit as a whole.
const TABLE: &str = "table ip faults {
    counter full_size {}
    counter oversize {}
    counter lost {}
    chain census {
        type filter hook prerouting priority -10
        meta l4proto udp meta length 1400-1500 counter name full_size
        meta l4proto udp meta length > 1500 counter name oversize
    }
    chain arriving {
        type filter hook prerouting priority 0
    }
}";

pub fn host_address(host: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, 1 + host as u8)
}

pub fn client_address(client: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, 100 + client as u8)
}

struct Namespace(File);

impl Namespace {
    fn new() -> Namespace {
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "echo && exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut maker = command.spawn().unwrap();
        maker.stdout.take().unwrap().read_exact(&mut [0]).expect("making a network namespace needs root");
        let namespace = Namespace(File::open(format!("/proc/{}/ns/net", maker.id())).unwrap());
        maker.wait().unwrap();
        namespace
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).args(words.split(' '));
        command
    }

    fn feed(&self, words: &str, input: &str) {
        let mut child = self.command(words).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        assert!(child.wait().unwrap().success(), "`{words}` refused:\n{input}");
    }

    fn ip(&self, commands: &str) {
        self.feed("ip -batch -", commands);
    }

    fn nft(&self, commands: &str) {
        self.feed("nft -f -", commands);
    }
}

pub struct Network {
    hub: Namespace,
    hosts: Vec<Namespace>,
}

impl Network {
    /// This thread, and those that it starts from now on, can reach the hosts and nothing else.
    pub fn enter(hosts: usize, clients: usize) -> Network {
        let network = Network { hub: Namespace::new(), hosts: (0..hosts).map(|_| Namespace::new()).collect() };
        let hub = &network.hub;
        hub.ip("link set lo up\nlink add switch address 02:00:00:00:00:01 mtu 1500 up type bridge\n");
        for client in 0..clients {
            hub.ip(&format!("address add {}/24 dev switch\n", client_address(client)));
        }
        hub.nft(TABLE);
        hub.nft("table bridge faults { chain crossing { type filter hook forward priority 0; }; }");
        for (index, host) in network.hosts.iter().enumerate() {
            let far_end = format!("name wire mtu 1500 netns {}", host.path());
            hub.ip(&format!("link add port{index} mtu 1500 master switch up type veth peer {far_end}\n"));
            // With one segment at most, the kernel cuts up a large send before the link, as a network card would.
            host.ip(&format!("link set wire gso_max_segs 1 up\naddress add {}/24 dev wire\n", host_address(index)));
            host.nft(TABLE);
        }
        move_into_link_name_space(hub.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        network
    }

    /// A second bridge, `front`, for clients alone. This thread is at .200 and ::200 on it.
    pub fn add_front(&self) {
        self.hub.ip("link add front address 02:00:00:00:00:02 up type bridge mcast_snooping 0\n");
        self.hub.ip("address add 198.51.100.200/24 dev front\naddress add 2001:db8::200/64 dev front nodad\n");
        self.hub.nft("add chain bridge faults delivering { type filter hook input priority 0; }");
    }

    /// Joins the host's interface `front` to that bridge's port `frontHOST`.
    pub fn plug_in(&self, host: usize) {
        let (namespace, number) = (&self.hosts[host], host + 1);
        self.at_hub(&format!("link add front{host} master front up type veth peer front netns {}", namespace.path()));
        namespace.ip(&format!(
            "link set lo up\nlink set front up\naddress add 198.51.100.{number}/24 dev front\n\
             address add 2001:db8::{number}/64 dev front nodad\n"
        ));
    }

    /// Whether the clients on `front` hear nothing.
    pub fn deafen_front(&self, is_deaf: bool) {
        self.hub.nft(match is_deaf {
            true => "add rule bridge faults delivering iifname \"front*\" drop",
            false => "flush chain bridge faults delivering",
        });
    }

    /// Runs lines of `ip`'s.
    pub fn at_hub(&self, commands: &str) {
        self.hub.ip(&format!("{commands}\n"));
    }

    /// Gives what the command prints.
    pub fn on(&self, host: usize, words: &str) -> String {
        succeeds(&mut self.hosts[host].command(words))
    }

    /// Runs a program on the host, for no longer than the thread that starts it lives.
    pub fn launcher(&self, host: usize) -> Vec<String> {
        let namespace = format!("--net={}", self.hosts[host].path());
        ["nsenter", &namespace, "setpriv", "--pdeathsig", "KILL"].map(String::from).into()
    }

    /// In one direction only.
    pub fn block(&self, from: usize, to: usize) {
        self.hosts[to].nft(&format!("add rule ip faults arriving ip saddr {} drop", host_address(from)));
    }

    /// From all other hosts, both ways, in one step.
    pub fn isolate(&self, host: usize) {
        let hosts = format!("{}-{}", host_address(0), host_address(self.hosts.len() - 1));
        let rules = ["saddr", "daddr"].map(|end| {
            let between_hosts = format!("ip saddr {hosts} ip daddr {hosts}");
            format!("add rule bridge faults crossing {between_hosts} ip {end} {} drop\n", host_address(host))
        });
        self.hub.nft(&rules.concat());
    }

    /// Calls still reach the host, and are run.
    pub fn block_replies(&self, from: usize) {
        self.hub.nft(&format!("add rule ip faults arriving ip saddr {} drop", host_address(from)));
    }

    /// Of the datagrams that come to the host.
    pub fn lose(&self, to: usize, percent: u32) {
        let chance = format!("numgen random mod 100 < {percent}");
        self.hosts[to].nft(&format!("add rule ip faults arriving meta l4proto udp {chance} counter name lost drop"));
    }

    pub fn heal(&self) {
        self.hosts.iter().chain([&self.hub]).for_each(|namespace| namespace.nft("flush chain ip faults arriving"));
        self.hub.nft("flush chain bridge faults crossing");
    }

    /// Datagrams, at all hosts together: `full_size`, `oversize` or `lost`.
    pub fn count(&self, counter: &str) -> u64 {
        let at = |host: &Namespace| {
            let listing = succeeds(&mut host.command(&format!("nft list counter ip faults {counter}")));
            listing.split_once("packets ").unwrap().1.split(' ').next().unwrap().parse::<u64>().unwrap()
        };
        self.hosts.iter().map(at).sum()
    }
}
