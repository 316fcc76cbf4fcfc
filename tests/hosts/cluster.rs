//! A group under load, each member on its own host, and the faults that can befall it.

use fastrand::Rng;
use rustix::process::Signal;

use crate::load::{CLIENTS, Load};
use crate::network::{Network, SUBNET, host_address};
use crate::support::{Group, Server};

/// Members are given by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Kill(usize),
    KillAll,
    Freeze(usize),
    /// From the other members, both ways. Its clients still reach it, so a stale answer would show.
    CutOff(usize),
    /// It hears no other member, but they hear it.
    Deafen(usize),
    Mute(usize),
    /// Both still reach all the others.
    CutLink(usize, usize),
    CutOneWay(usize, usize),
    /// Its clients do not hear it.
    LoseReplies(usize),
    /// This percentage of the datagrams between all members.
    Loss(u32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Running,
    Frozen,
    Dead,
}

pub struct Cluster {
    pub load: Load,
    pub group: Group,
    pub network: Network,
    conditions: Vec<Condition>,
}

impl Cluster {
    pub fn start(copies: usize, witnesses: usize, random: &mut Rng, adjust: impl Fn(&mut Server)) -> Cluster {
        let network = Network::enter(copies + witnesses, CLIENTS);
        let flags = format!("--allow={SUBNET}(rw,no_root_squash,insecure)");
        let mut group = Group::placed(copies, witnesses, &flags, |index, server| {
            (server.host, server.launcher) = (host_address(index), network.launcher(index));
            adjust(server);
        });
        group.members.iter_mut().for_each(Server::start);
        group.wait_healthy();
        let load = Load::start(&group.members.iter().map(Server::nfs).collect::<Vec<_>>(), random);
        Cluster { load, group, network, conditions: vec![Condition::Running; copies + witnesses] }
    }

    pub fn others(&self, member: usize) -> impl Iterator<Item = usize> + use<> {
        (0..self.conditions.len()).filter(move |other| *other != member)
    }

    pub fn inflict(&mut self, fault: Fault) {
        let (network, everyone) = (&self.network, 0..self.conditions.len());
        match fault {
            Fault::Kill(member) | Fault::Freeze(member) if self.conditions[member] == Condition::Dead => {}
            Fault::Kill(member) => {
                self.group.members[member].kill();
                self.conditions[member] = Condition::Dead;
            }
            Fault::KillAll => {
                // At one moment, before waiting for any.
                let alive = everyone.clone().filter(|member| self.conditions[*member] != Condition::Dead);
                alive.for_each(|member| self.group.members[member].signal(Signal::KILL));
                everyone.for_each(|member| self.inflict(Fault::Kill(member)));
            }
            Fault::Freeze(member) => {
                self.group.members[member].freeze();
                self.conditions[member] = Condition::Frozen;
            }
            Fault::CutOff(member) => network.isolate(member),
            Fault::Deafen(member) => self.others(member).for_each(|other| network.block(other, member)),
            Fault::Mute(member) => self.others(member).for_each(|other| network.block(member, other)),
            Fault::CutLink(one, other) => {
                network.block(one, other);
                network.block(other, one);
            }
            Fault::CutOneWay(from, to) => network.block(from, to),
            Fault::LoseReplies(member) => network.block_replies(member),
            Fault::Loss(percent) => everyone.for_each(|member| network.lose(member, percent)),
        }
    }

    /// Ends every fault, and waits for nothing.
    pub fn mend(&mut self) {
        for (member, condition) in self.group.members.iter_mut().zip(&mut self.conditions) {
            match std::mem::replace(condition, Condition::Running) {
                Condition::Running => {}
                Condition::Frozen => member.signal(Signal::CONT),
                Condition::Dead => member.start(),
            }
        }
        self.network.heal();
    }

    /// Checks the history, then the files of all members.
    pub fn finish(mut self) {
        self.group.wait_healthy();
        self.load.wait_for_changes(0..CLIENTS);
        self.group.stop_and_compare(self.load.finish());
        let [full_size, oversize, lost] = ["full_size", "oversize", "lost"].map(|name| self.network.count(name));
        assert!(full_size > 0 && oversize == 0, "{oversize} packets held several datagrams, and {full_size} one");
        println!("the copies are sound and equal; {full_size} datagrams were of full size, and loss took {lost}");
    }
}
