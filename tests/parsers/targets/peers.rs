//! Malformed datagrams from a peer that has the key: none may stop a member.
//!
//! A real group forms, loses a copy, takes it back and fails over, with calls forwarded by the witness all along. On
//! the way, chosen hellos, beacons, segments, acknowledgements and probes are opened, damaged and sealed again. A segment
//! starts with a message's header, so this reaches every kind of message in the state where it is expected. Damage can
//! make a well-formed lie, against which the group has no defence, so the calls' answers are not judged.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use echo::disk::{Kind, testing};
use echo::io::sim::{Disk, Fate, Network, Process};
use echo::io::{Datagrams, Received};
use echo::nfs::{Allow, Server};
use echo::replica::{Config, Member, Replica, Sockets, tags};
use ring::{aead, hmac};

use super::Verdict;
use super::input::{Input, word_at};
use super::workload::{SIZES, call, fill, simulate};

const KEY: [u8; 32] = [7; 32];
const NAMES: [&str; 3] = ["a", "b", "w"];
const HEADER_SIZE: usize = 40;
const BODY_MAX: usize = 1396;
const SEGMENT: u8 = 3;
/// A segment's header, a message's, and a position.
const SEGMENT_FRONT: usize = 16 + 40 + 40;
const LEASE: Duration = Duration::from_millis(300);

/// `Accepted` if every call succeeded in spite of the damage.
pub fn peers(bytes: &[u8]) -> Verdict {
    let mut input = Input::new(bytes);
    let countdowns = [8, 256, 256, 256, 1, 16, 16].map(|range| input.below(range));
    let saboteur = Rc::new(RefCell::new(Saboteur { input, countdowns }));
    simulate(async move |fate| {
        let group = Group { network: Network::new(&fate), disks: [(); 3].map(|()| Disk::new(&fate)), fate, saboteur };
        let [(a, _), (b, _), (host, witness)] = [group.start(0).await, group.start(1).await, group.start(2).await];
        let send = async |record| Some(witness.call(call(record)).await.ok()?.to_vec().into());
        let work = async |name| host.host().timeout(LEASE * 5, fill(name, &send)).await.flatten().is_some();
        let mut served = work("a").await;
        b.kill();
        served &= work("b").await;
        // After a restart the primary has little of its log in memory, so the copy must turn to the witness.
        a.kill();
        let (a, _) = group.start(0).await;
        served &= work("c").await;
        let _b = group.start(1).await;
        group.fate.sleep(LEASE).await;
        a.kill();
        Verdict::of(work("d").await && served)
    })
}

struct Group {
    fate: Fate,
    network: Network,
    disks: [Disk; 3],
    saboteur: Rc<RefCell<Saboteur>>,
}

impl Group {
    async fn start(&self, seat: usize) -> (Rc<Process>, Rc<Replica>) {
        let member = |seat: usize| Member {
            name: NAMES[seat].into(),
            address: ([127, 0, 0, 1], seat as u16).into(),
            kind: if seat == 2 { Kind::Witness } else { Kind::Copy },
        };
        let (process, device) = (self.fate.process(NAMES[seat]), self.disks[seat].open());
        if device.blocks() == 0 {
            testing::format(&process.host(), &*device, member(seat).kind, SIZES).await.unwrap();
        }
        let tamper = |socket| Rc::new(Tampered { socket, seat, saboteur: self.saboteur.clone() }) as Rc<dyn Datagrams>;
        let [control, data] = self.network.bind(member(seat).address, tags("echo")).map(tamper);
        let config = Config {
            box_name: "echo".into(),
            members: (0..3).map(member).collect(),
            name: NAMES[seat].into(),
            key: Some(KEY),
            policy: Default::default(),
            lease: LEASE,
            disk_timeout: LEASE * 2,
            min_copies: 2,
            commit: Default::default(),
            witness_size: None,
            cache_size: SIZES.cache_size,
        };
        let (sockets, server) = (Some(Sockets { control, data }), Rc::new(Server::new(Allow::default())));
        let replica = Replica::start(process.host(), device, sockets, config, server).await.unwrap();
        (process, replica)
    }
}

struct Saboteur {
    input: Input,
    /// By kind of datagram: how many pass before the next is damaged.
    countdowns: [usize; 7],
}

impl Saboteur {
    fn handle(&mut self, names: [&str; 2], datagram: &[u8]) -> Vec<u8> {
        let (header, sealed) = datagram.split_at(HEADER_SIZE);
        let (kind, input) = (header[5], &mut self.input);
        let Some(countdown) = self.countdowns.get_mut(usize::from(kind) - 1) else { return datagram.to_vec() };
        if input.is_empty() || std::mem::replace(countdown, countdown.saturating_sub(1)) > 0 {
            return datagram.to_vec();
        }
        *countdown = input.below(64);
        let key = key(names, word_at(header, 16));
        let nonce = || {
            let nonce = [&header[32..], &[kind, 0, 0, 0]].concat();
            aead::Nonce::try_assume_unique_for_key(&nonce).unwrap()
        };
        let mut body = key.open_in_place(nonce(), aead::Aad::from(header), &mut sealed.to_vec()).unwrap().to_vec();
        let front = if kind == SEGMENT { body.len().min(SEGMENT_FRONT) } else { body.len() };
        match input.below(8) {
            0 => body.resize(input.below(BODY_MAX), 0),
            // A message that is shorter than its kind needs, in a sound segment.
            1 if kind == SEGMENT => {
                body.truncate(16 + input.below(front - 15));
                let length = body.len() as u32 - 16;
                body[8..12].copy_from_slice(&length.to_le_bytes());
            }
            _ => input.damage(&mut body[..front]),
        }
        key.seal_in_place_append_tag(nonce(), aead::Aad::from(header), &mut body).unwrap();
        [header, &body].concat()
    }
}

/// As `replica/transport/seal.rs` derives it.
fn key([from, to]: [&str; 2], boot: u64) -> aead::LessSafeKey {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, &KEY));
    for part in ["echo datagram", "echo", from, to] {
        context.update(&(part.len() as u64).to_le_bytes());
        context.update(part.as_bytes());
    }
    context.update(&boot.to_le_bytes());
    aead::LessSafeKey::new(aead::UnboundKey::new(&aead::AES_256_GCM, context.sign().as_ref()).unwrap())
}

struct Tampered {
    socket: Rc<dyn Datagrams>,
    seat: usize,
    saboteur: Rc<RefCell<Saboteur>>,
}

impl Datagrams for Tampered {
    fn send(&self, to: SocketAddr, bytes: &[u8], stride: usize) {
        for datagram in bytes.chunks(stride) {
            let datagram =
                self.saboteur.borrow_mut().handle([NAMES[self.seat], NAMES[usize::from(to.port())]], datagram);
            self.socket.send(to, &datagram, stride);
        }
    }

    fn poll_receive(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<Received> {
        self.socket.poll_receive(context, buffer)
    }
}
