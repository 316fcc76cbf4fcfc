//! A floating address on a link of the clients' own, while the members talk over another.

use std::io::{ErrorKind, Write as _};
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use echo::nfs::client::{GetAttr, Handle};
use rustix::process::{Pid, Signal, kill_process};
use socket2::{Domain, Socket, Type};

use crate::network::{Network, host_address};
use crate::support::{Connection, DEADLINE, Group, Server, ctl, succeeds, wait_for, wait_until};

const FLOATING: &str = "198.51.100.100";
const FLOATING_V6: &str = "2001:db8::100";
const FLAGS: &str = "--allow=*(rw,no_root_squash,insecure) --floating-address=198.51.100.100/24,2001:db8::100/64";
const NAMES: [&str; 2] = ["a", "b"];

fn served_at(address: &str) -> SocketAddr {
    SocketAddr::new(address.parse().unwrap(), 20490)
}

fn socket_at(port: u16, server: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None).unwrap();
    let anywhere = if server.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0; 16]) };
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::new(anywhere, port).into()).unwrap();
    socket
}

/// A busy machine can make any one try slow, so one in three must be within the limit.
fn within(limit: Duration, what: &str, mut attempt: impl FnMut() -> Duration) {
    let is_quick = (0..3).map(|_| attempt()).inspect(|time| println!("{what}: {time:.0?}")).any(|time| time < limit);
    assert!(is_quick, "{what} takes over {limit:?}");
}

#[derive(Default)]
struct Progress {
    stopping: AtomicBool,
    calls: AtomicU64,
    longest: Mutex<Duration>,
}

/// Calls as Linux does: it waits for as long as its connection lasts, and connects again from a reserved port.
struct Caller(Arc<Progress>, Option<JoinHandle<()>>);

impl Caller {
    /// NFSv3 comes back from the same port, and NFSv4.2 from another.
    fn start(address: &str, ports: impl Iterator<Item = u16> + Send + 'static) -> Caller {
        let (server, progress) = (served_at(address), Arc::<Progress>::default());
        let (root, shared) = (Connection::new(server).mount("/echo"), progress.clone());
        Caller(progress, Some(std::thread::spawn(move || Caller::run(server, root, ports, &shared))))
    }

    fn run(server: SocketAddr, file: Handle, ports: impl Iterator<Item = u16>, progress: &Progress) {
        let mut began = Instant::now();
        for port in ports {
            let socket = socket_at(port, server);
            if let Err(error) = socket.connect_timeout(&server.into(), DEADLINE) {
                assert!(progress.stopping.load(SeqCst) || error.kind() != ErrorKind::ConnectionRefused, "refused");
                continue;
            }
            let mut connection = Connection::over(socket.into());
            while !progress.stopping.load(SeqCst) {
                let call = connection.client.call(&GetAttr { file });
                match connection.stream.write_all(&call.framed()).and_then(|()| connection.receive()) {
                    Ok(reply) => drop(call.reply(&reply).unwrap().unwrap()),
                    Err(_) => break,
                }
                let mut longest = progress.longest.lock().unwrap();
                *longest = began.elapsed().max(*longest);
                drop(longest);
                progress.calls.fetch_add(1, SeqCst);
                sleep(Duration::from_millis(5));
                began = Instant::now();
            }
            if progress.stopping.load(SeqCst) {
                return;
            }
        }
    }

    /// Waits for a new call to be answered, and gives the longest since it was last asked.
    fn stall(&self) -> Duration {
        let calls = self.0.calls.load(SeqCst);
        wait_until("a call to be answered", || {
            assert!(!self.1.as_ref().unwrap().is_finished(), "the client has failed");
            self.0.calls.load(SeqCst) > calls + 1
        });
        std::mem::take(&mut self.0.longest.lock().unwrap())
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        self.0.stopping.store(true, SeqCst);
        if !std::thread::panicking() {
            self.1.take().unwrap().join().unwrap();
        }
    }
}

struct Site {
    callers: Vec<Caller>,
    group: Group,
    network: Network,
}

fn network() -> Network {
    let network = Network::enter(3, 1);
    network.add_front();
    (0..3).for_each(|host| network.plug_in(host));
    network
}

fn place(network: &Network, host: usize, server: &mut Server) {
    (server.host, server.launcher) = (host_address(host), network.launcher(host));
    server.environment.retain(|(name, _)| *name != "ECHO_LOG_LEVEL");
}

fn has_floating(network: &Network, host: usize) -> bool {
    let listed = network.on(host, "ip -o address");
    [FLOATING, FLOATING_V6].iter().all(|address| listed.contains(&format!(" {address}/")))
}

fn problems(server: &Server) -> String {
    server.box_status()["problems"].to_string()
}

impl Site {
    fn on(network: Network, flags: &str) -> Site {
        let flags = format!("{FLAGS} --failback=0 {flags}");
        let mut group = Group::placed(2, 1, &flags, |host, server| place(&network, host, server));
        group.members.iter_mut().for_each(Server::start);
        group.wait_healthy();
        Site { callers: Vec::new(), group, network }
    }

    fn with_callers(flags: &str) -> Site {
        let mut site = Site::on(network(), flags);
        site.settle();
        site.callers = vec![
            Caller::start(FLOATING, std::iter::repeat(700)),
            Caller::start(FLOATING, (701..800).cycle()),
            Caller::start(FLOATING_V6, std::iter::repeat(800)),
        ];
        site
    }

    /// Gives the primary, once it alone has the addresses and nothing is wrong.
    fn settle(&mut self) -> usize {
        self.group.wait_healthy();
        let primary = wait_for("the group to settle", || {
            let primary = self.group.primary();
            let is_right = |host| has_floating(&self.network, host) == (host == primary);
            (0..2).all(|host| is_right(host) && problems(&self.group.members[host]) == "[]").then_some(primary)
        });
        self.stall();
        primary
    }

    fn stall(&self) -> Duration {
        self.callers.iter().map(Caller::stall).max().unwrap_or_default()
    }

    fn wait_for_addresses_on(&self, host: usize) {
        wait_until("the addresses to move", || has_floating(&self.network, host));
    }

    fn switch_over(&self, to: usize) {
        succeeds(ctl().arg("--data").arg(&self.group.members[2].data).args(["switchover", NAMES[to]]));
    }
}

#[test]
#[ignore = "needs root"]
fn an_address_that_comes_back_soon_strands_no_client() {
    let mut site = Site::with_callers("");
    for pause in [0, 20, 300] {
        within(Duration::from_secs(1), &format!("a move back after {pause} ms"), || {
            let (first, second) = (site.settle(), 1 - site.group.primary());
            let mut command = ctl();
            command.arg("--data").arg(&site.group.members[2].data).args(["switchover", NAMES[second]]);
            // It may or may not see the move before that is undone.
            let mut switchover = command.spawn().unwrap();
            site.wait_for_addresses_on(second);
            sleep(Duration::from_millis(pause));
            site.group.members[second].freeze();
            site.network.at_hub(&format!("link set front{second} nomaster"));
            switchover.kill().and_then(|()| switchover.wait()).unwrap();
            site.wait_for_addresses_on(first);
            let stall = site.stall();
            site.network.at_hub(&format!("link set front{second} master front"));
            site.group.members[second].signal(Signal::CONT);
            stall
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_connection_that_the_primary_between_two_moves_never_listed_is_reset() {
    let mut site = Site::with_callers("--lease=2s");
    let (first, second) = (site.settle(), 1 - site.group.primary());
    site.switch_over(second);
    site.wait_for_addresses_on(second);
    site.stall();
    site.group.members[second].freeze();
    let socket = socket_at(900, served_at(FLOATING));
    socket.connect(&served_at(FLOATING).into()).unwrap();
    site.network.at_hub(&format!("link set front{second} nomaster"));
    site.wait_for_addresses_on(first);
    assert_eq!(Connection::over(socket.into()).receive().unwrap_err().kind(), ErrorKind::ConnectionReset);
    site.stall();
}

#[test]
#[ignore = "needs root"]
fn switchovers_within_one_lease_strand_no_client() {
    let mut site = Site::with_callers("--lease=5s");
    let (first, second) = (site.settle(), 1 - site.group.primary());
    for (from, to) in [(first, second), (second, first)] {
        site.switch_over(to);
        site.wait_for_addresses_on(to);
        let began = Instant::now();
        wait_until("the old primary to let go", || !has_floating(&site.network, from));
        site.stall();
        assert!(began.elapsed() < Duration::from_secs(2), "the clients waited for the old primary's lease to end");
    }
}

#[test]
#[ignore = "needs root"]
fn a_server_that_is_killed_with_its_guard_refuses_no_client() {
    let mut site = Site::with_callers("");
    within(Duration::from_secs(1), "a kill of both", || {
        let primary = site.settle();
        let id = site.group.members[primary].process_id();
        let guard = std::fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        site.group.members[primary].freeze();
        kill_process(Pid::from_raw(guard.trim().parse().unwrap()).unwrap(), Signal::KILL).unwrap();
        site.group.members[primary].kill();
        site.wait_for_addresses_on(1 - primary);
        let stall = site.stall();
        site.group.members[primary].start();
        stall
    });
    let backup = 1 - site.settle();
    let tables = || site.network.on(backup, "nft list tables").matches(" echo-").count();
    assert_eq!(tables(), 2);
    assert!(site.network.on(backup, "nft list ruleset").contains("tcp dport 20490 socket transparent <= 1 accept"));
    site.network.on(backup, "nft flush ruleset");
    wait_until("the tables to be made again", || tables() == 2);
    site.group.members[backup].stop();
    wait_until("the tables to go", || tables() == 0);
}

#[test]
#[ignore = "needs root"]
fn a_host_keeps_its_own_address_and_route_and_sends_from_it() {
    let mut site = Site::with_callers("");
    let primary = site.settle();
    let own = format!("198.51.100.{}", primary + 1);
    site.network
        .on(primary, "sysctl -w net.ipv4.conf.all.promote_secondaries=0 net.ipv4.conf.front.promote_secondaries=0");
    site.network.on(primary, "ip -4 address flush dev front");
    // Long enough for a renewal of the floating address.
    sleep(Duration::from_millis(600));
    site.network.on(primary, &format!("ip address add {own}/24 dev front"));
    site.network.on(primary, "ip route add default via 198.51.100.200");
    if site.settle() != primary {
        site.switch_over(primary);
        site.settle();
    }
    for (client, source) in [("198.51.100.200", own.clone()), ("2001:db8::101", format!("2001:db8::{}", primary + 1))] {
        let route = site.network.on(primary, &format!("ip route get {client}"));
        assert!(route.contains(&format!("src {source} ")), "{route}");
    }
    assert!(site.network.on(primary, "ip -o address").contains(&format!("{FLOATING}/32")));
    site.switch_over(1 - primary);
    assert_eq!(site.settle(), 1 - primary);
    assert!(site.network.on(primary, "ip -o address").contains(&format!(" {own}/24 ")));
    assert!(site.network.on(primary, "ip route").contains("default via"));

    // As from DHCP, this one has a lifetime.
    site.group.members[primary].stop();
    site.network.on(primary, &format!("ip address add {FLOATING}/24 dev front valid_lft 99 preferred_lft 99"));
    site.group.members[primary].fails_to_start("as a fixed address");
    assert!(site.network.on(primary, "ip -o address").contains(&format!(" {FLOATING}/24 ")));
}

#[test]
#[ignore = "needs root"]
fn the_box_leaves_a_primary_that_clients_cannot_reach() {
    let mut site = Site::with_callers("");
    type Change = fn(&Network, usize);
    let losses: [(&str, u64, Change, Change); 3] = [
        (
            "no carrier",
            2,
            |network, host| network.at_hub(&format!("link set front{host} down")),
            |network, host| network.at_hub(&format!("link set front{host} up")),
        ),
        (
            "no other host on front answers",
            5,
            |network, host| network.at_hub(&format!("link set front{host} nomaster")),
            |network, host| network.at_hub(&format!("link set front{host} master front")),
        ),
        (
            "the firewall lets pings through",
            5,
            |network, host| drop(network.on(host, "nft add rule ip faults arriving iifname front drop")),
            |network, _| network.heal(),
        ),
    ];
    for (cause, seconds, harm, cure) in losses {
        within(Duration::from_secs(seconds), cause, || {
            let (primary, began) = (site.settle(), Instant::now());
            harm(&site.network, primary);
            site.wait_for_addresses_on(1 - primary);
            let time = began.elapsed();
            site.stall();
            wait_until("the witness to name it", || problems(&site.group.members[2]).contains(cause));
            cure(&site.network, primary);
            time
        });
    }
}

#[test]
#[ignore = "needs root"]
fn a_primary_s_other_floating_address_is_no_neighbour() {
    let mut site = Site::with_callers("--floating-address=198.51.100.101/24");
    let first = site.settle();
    // The backup has to have had answers from the second address, as it does every second.
    sleep(Duration::from_secs(2));
    succeeds(ctl().arg("--data").arg(&site.group.members[2].data).args(["switchover", NAMES[1 - first]]));
    site.wait_for_addresses_on(1 - first);
    site.network.at_hub(&format!("link set front{} nomaster", 1 - first));
    site.wait_for_addresses_on(first);
    site.stall();
}

#[test]
#[ignore = "needs root"]
fn a_client_that_the_kernel_knew_before_the_start_counts_as_a_neighbour() {
    let network = network();
    network.at_hub("link set front1 down");
    for client in ["198.51.100.200", "2001:db8::200"] {
        network.on(0, &format!("ip neighbour add {client} lladdr 02:00:00:00:00:02 dev front"));
    }
    let site = Site::on(network, "");
    site.wait_for_addresses_on(0);
    wait_until("b's problem", || problems(&site.group.members[0]).contains("no carrier"));
    // Longer than it takes to give up on the neighbours.
    sleep(Duration::from_secs(4));
    assert!(!problems(&site.group.members[0]).contains("no other host"));
}

#[test]
#[ignore = "needs root"]
fn the_box_stays_when_clients_can_reach_no_copy() {
    let mut site = Site::with_callers("");
    let primary = site.settle();
    let moves = |site: &Site| site.group.members[..2].iter().map(|it| it.log().matches("took the").count()).sum();
    let moves_before: usize = moves(&site);
    site.network.at_hub("link set front0 nomaster\nlink set front1 nomaster");
    for member in &site.group.members[..2] {
        wait_until("both to say so", || problems(member).matches("clients cannot reach").count() == 2);
    }
    site.network.at_hub("link set front0 master front\nlink set front1 master front");
    let end = site.settle();
    // A stalled lease on a busy machine costs one more take of each address.
    assert!(moves(&site) <= moves_before + 2, "the box went from {primary} to {end} by many moves");
}

#[test]
#[ignore = "needs root"]
fn a_copy_runs_without_the_interface_and_uses_it_once_it_is_there() {
    let network = Network::enter(3, 1);
    network.add_front();
    network.plug_in(1);
    let mut site = Site::on(network, "");
    site.wait_for_addresses_on(1);
    wait_until("the problem", || problems(&site.group.members[0]).contains("no interface of this host"));
    site.network.plug_in(0);
    assert_eq!(site.settle(), 1);
    site.callers.push(Caller::start(FLOATING, std::iter::repeat(700)));
    site.network.at_hub("link delete front1");
    site.wait_for_addresses_on(0);
    site.network.plug_in(1);
    site.settle();
    site.switch_over(1);
    assert_eq!(site.settle(), 1);
}

#[test]
#[ignore = "needs root"]
fn clients_that_miss_the_first_announcements_and_tickles_get_later_ones() {
    let mut site = Site::with_callers("");
    let primary = site.settle();
    site.group.members[primary].freeze();
    site.network.at_hub(&format!("link set front{primary} nomaster"));
    site.network.deafen_front(true);
    site.wait_for_addresses_on(1 - primary);
    sleep(Duration::from_millis(2500));
    site.network.deafen_front(false);
    assert!(site.stall() < Duration::from_secs(15));
    site.group.members[primary].signal(Signal::CONT);
}

#[test]
#[ignore = "needs root"]
fn an_address_that_another_box_or_host_answers_for_is_not_taken() {
    let network = network();
    let lone = |host| {
        let mut server = Server::new(FLAGS);
        place(&network, host, &mut server);
        server.start();
        server
    };
    network.on(2, &format!("ip address add {FLOATING}/24 dev front"));
    let mut first = lone(0);
    wait_until("the refusal", || {
        problems(&first).contains(&format!("another host answers for the floating address {FLOATING}, so"))
    });
    assert!(!first.log().contains(&format!("took the floating address {FLOATING}")));
    network.on(2, &format!("ip address delete {FLOATING}/24 dev front"));
    wait_until("the addresses to be taken", || has_floating(&network, 0));

    let second = lone(1);
    wait_until("both refusals", || problems(&second).matches("another box answers").count() == 2);
    // A restart does not lose it the addresses.
    first.stop();
    first.start();
    wait_until("the addresses to be taken again", || has_floating(&network, 0));
    assert!(!second.log().contains("took the floating address"));
}
