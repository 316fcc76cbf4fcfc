//! Paths between members that become narrow or slow, and say nothing.

use serde_json::json;

use crate::network::{Network, SUBNET, host_address};
use crate::support::{Files, Group, Server, pattern, wait_until};

fn group_on(network: &Network) -> Group {
    let flags = format!("--allow={SUBNET}(rw,no_root_squash,insecure) --lease=1s");
    let mut group = Group::placed(2, 1, &flags, |index, server| {
        (server.host, server.launcher) = (host_address(index), network.launcher(index));
    });
    group.members.iter_mut().for_each(Server::start);
    group.wait_healthy();
    group
}

#[test]
#[ignore = "needs root"]
fn writes_go_on_while_a_path_shrinks_in_silence() {
    let network = Network::enter(3, 1);
    let group = group_on(&network);
    let (primary, mut connection) = (group.primary(), group.members[2].connect());
    let mut files = Files::new(connection.mount("/echo"));
    for mtu in [1460, 1400, 1280] {
        network.on(1 - primary, &format!("nft add rule ip faults arriving meta l4proto udp meta length > {mtu} drop"));
        files.add(&mut connection, 8);
        let towards = |from: usize| group.members[from].box_status()["members"][1 - from]["mtu"].clone();
        wait_until("each direction's MTU", || [towards(primary), towards(1 - primary)] == [json!(mtu), json!(1500)]);
    }
    files.verify(&mut connection);
    group.stop_and_compare(files.count);
}

/// The link takes 2.5 MB a second, and can queue more than a lease's worth.
#[test]
#[ignore = "needs root"]
fn a_copy_over_a_slow_link_does_not_starve_the_heartbeats_behind_it() {
    let network = Network::enter(3, 1);
    let mut group = group_on(&network);
    let (primary, mut connection) = (group.primary(), group.members[2].connect());
    let root = connection.mount("/echo");
    connection.write_file(root, "file", &pattern(1, 16 << 20));
    group.members[1 - primary].kill();
    std::fs::remove_file(group.members[1 - primary].box_file()).unwrap();
    network.on(primary, "tc qdisc add dev wire root tbf rate 20mbit burst 32kb limit 8mb");
    group.members[1 - primary].start();
    group.wait_healthy();
    let log = group.members[primary].log();
    assert!(!log.contains("stepping down") && log.matches("sending member").count() == 1, "{log}");
    group.stop_and_compare(1);
}
