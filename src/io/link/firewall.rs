//! Keeping a port silent when every process that had it is killed at once.
//!
//! The kernel would reset its connections and then refuse new ones, and a client that is refused backs off for seconds.
//! Only the firewall outlasts the processes, so each floating address and port has this table in nftables:
//!
//! ```text
//! input:   ip daddr ADDRESS tcp dport PORT socket transparent <= 1 accept     (any socket)
//!          ip daddr ADDRESS tcp dport PORT drop
//! output:  ip saddr ADDRESS tcp sport PORT meta priority SILENT tcp flags rst drop
//! ```
//!
//! A table that is left behind changes nothing for whatever listens there next.

use std::io;
use std::net::{IpAddr, SocketAddr};

use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST};
use socket2::Socket;

use super::netlink::{HEADER_BYTES, Netlink};

/// A socket's priority. Queueing disciplines treat it as they treat zero.
const SILENT: u32 = 0xec40_0000;
const TCP_FLAGS_OFFSET: i32 = 13;
const TCP_RESET: u8 = 4;

/// While a connection is silent, its end sends its peer nothing.
pub fn set_silent(connection: &Socket, is_silent: bool) {
    let _unprivileged = connection.set_priority(if is_silent { SILENT } else { 0 });
}

/// Does nothing if the table is there.
pub fn install(port: SocketAddr) -> io::Result<()> {
    let (table, netlink) = (Table::of(port), Netlink::open_for(libc::NETLINK_NETFILTER)?);
    if netlink.exchange(&table.message(libc::NFT_MSG_GETTABLE, NLM_F_ACK, &[])).is_ok() {
        return Ok(());
    }
    let (address, source, destination) = match port.ip() {
        IpAddr::V4(address) => (address.octets().to_vec(), 12, 16),
        IpAddr::V6(address) => (address.octets().to_vec(), 8, 24),
    };
    let end = |address_offset, port_offset| {
        [
            load(libc::NFT_PAYLOAD_NETWORK_HEADER, address_offset, address.len()),
            compare(libc::NFT_CMP_EQ, &address),
            load_meta(libc::NFT_META_L4PROTO),
            compare(libc::NFT_CMP_EQ, &[libc::IPPROTO_TCP as u8]),
            load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, port_offset, 2),
            compare(libc::NFT_CMP_EQ, &port.port().to_be_bytes()),
        ]
        .concat()
    };
    let has_socket = [load_transparency(), compare(libc::NFT_CMP_LTE, &[1])].concat();
    let is_silent_reset = [
        load_meta(libc::NFT_META_PRIORITY),
        compare(libc::NFT_CMP_EQ, &SILENT.to_ne_bytes()),
        load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, TCP_FLAGS_OFFSET, 1),
        mask(TCP_RESET),
        compare(libc::NFT_CMP_NEQ, &[0]),
    ];
    let changes = [
        table.message(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE | NLM_F_EXCL, &[]),
        table.chain("input", libc::NF_INET_LOCAL_IN),
        table.chain("output", libc::NF_INET_LOCAL_OUT),
        table.rule("input", 0, &[end(destination, 2), has_socket, verdict(libc::NF_ACCEPT)]),
        table.rule("input", 0, &[end(destination, 2), verdict(libc::NF_DROP)]),
        table.rule("output", NLM_F_ACK, &[end(source, 0), is_silent_reset.concat(), verdict(libc::NF_DROP)]),
    ];
    netlink.exchange(&batch(changes.concat())).map(drop)
}

pub fn remove(port: SocketAddr) -> io::Result<()> {
    let change = Table::of(port).message(libc::NFT_MSG_DELTABLE, NLM_F_ACK, &[]);
    Netlink::open_for(libc::NETLINK_NETFILTER)?.exchange(&batch(change)).map(drop)
}

// What follows writes the messages of linux/netfilter/nf_tables.h, whose attributes are known by their numbers.

struct Table {
    family: i32,
    name: String,
}

impl Table {
    fn of(port: SocketAddr) -> Table {
        let family = if port.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        Table { family, name: format!("echo-{}-{}", port.ip(), port.port()).replace(':', "_") }
    }

    fn message(&self, kind: i32, flags: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
        let attributes = [text(1, &self.name), attributes.concat()].concat();
        message(libc::NFNL_SUBSYS_NFTABLES << 8 | kind, flags, [self.family as u8, 0, 0, 0], &attributes)
    }

    fn chain(&self, name: &str, hook: i32) -> Vec<u8> {
        let hook = nest(4, &[number(1, hook), number(2, libc::NF_IP_PRI_FILTER)]);
        self.message(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, &[text(3, name), hook, text(7, "filter")])
    }

    fn rule(&self, chain: &str, flags: u16, expressions: &[Vec<u8>]) -> Vec<u8> {
        self.message(
            libc::NFT_MSG_NEWRULE,
            flags | NLM_F_CREATE | NLM_F_APPEND,
            &[text(2, chain), nest(4, expressions)],
        )
    }
}

/// All of its changes are made, or none.
fn batch(changes: Vec<u8>) -> Vec<u8> {
    let edge = |kind| message(kind, 0, [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8], &[]);
    [edge(libc::NFNL_MSG_BATCH_BEGIN), changes, edge(libc::NFNL_MSG_BATCH_END)].concat()
}

fn message(kind: i32, flags: u16, subject: [u8; 4], attributes: &[u8]) -> Vec<u8> {
    let length = ((HEADER_BYTES + subject.len() + attributes.len()) as u32).to_ne_bytes();
    let [kind, flags] = [kind as u16, NLM_F_REQUEST | flags].map(u16::to_ne_bytes);
    [&length[..], &kind, &flags, &[0; 8], &subject, attributes].concat()
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [&(4 + value.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn nest(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NLA_F_NESTED, &attributes.concat())
}

fn number(kind: u16, value: i32) -> Vec<u8> {
    attribute(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    attribute(kind, &[value.as_bytes(), &[0]].concat())
}

fn data(kind: u16, value: &[u8]) -> Vec<u8> {
    nest(kind, &[attribute(1, value)])
}

fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    nest(1, &[text(1, name), nest(2, attributes)])
}

fn load(header: i32, offset: i32, length: usize) -> Vec<u8> {
    expression("payload", &[number(1, libc::NFT_REG_1), number(2, header), number(3, offset), number(4, length as i32)])
}

fn load_meta(key: i32) -> Vec<u8> {
    expression("meta", &[number(1, libc::NFT_REG_1), number(2, key)])
}

/// It ends the rule if no socket would get the packet.
fn load_transparency() -> Vec<u8> {
    expression("socket", &[number(1, 0), number(2, libc::NFT_REG_1)])
}

fn mask(bits: u8) -> Vec<u8> {
    let registers = [number(1, libc::NFT_REG_1), number(2, libc::NFT_REG_1)].concat();
    expression("bitwise", &[registers, number(3, 1), data(4, &[bits]), data(5, &[0])])
}

fn compare(operator: i32, value: &[u8]) -> Vec<u8> {
    expression("cmp", &[number(1, libc::NFT_REG_1), number(2, operator), data(3, value)])
}

fn verdict(code: i32) -> Vec<u8> {
    expression("immediate", &[number(1, libc::NFT_REG_VERDICT), nest(2, &[nest(2, &[number(1, code)])])])
}
