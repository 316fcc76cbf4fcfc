//! A group of servers on this host. The copies come first, named a, b and c, then the witnesses w and x.

use super::{Server, check, ctl, succeeds, wait_for, wait_until};

pub struct Group {
    pub members: Vec<Server>,
    copies: usize,
}

impl Group {
    /// Not started yet.
    pub fn new(copies: usize, witnesses: usize, flags: &str) -> Group {
        Group::placed(copies, witnesses, flags, |_, _| {})
    }

    /// `place` may give each member, by its index, another address before the others are told of it.
    pub fn placed(copies: usize, witnesses: usize, flags: &str, place: impl Fn(usize, &mut Server)) -> Group {
        let names = ["a", "b", "c"].into_iter().take(copies).chain(["w", "x"].into_iter().take(witnesses));
        let mut members: Vec<Server> =
            names.clone().map(|name| Server::new(&format!("--name={name} --key-file=key {flags}"))).collect();
        members.iter_mut().enumerate().for_each(|(index, member)| place(index, member));
        let flag = |(index, name)| {
            let server: &Server = &members[index];
            format!("--{}={name}={}", if index < copies { "member" } else { "witness" }, server.udp())
        };
        let list: Vec<String> = names.enumerate().map(flag).collect();
        let key = members[0].directory.path().join("key");
        succeeds(ctl().arg("keygen").arg(&key));
        for member in &members[1..] {
            std::fs::copy(&key, member.directory.path().join("key")).unwrap();
        }
        members.iter_mut().for_each(|member| member.flags.extend(list.clone()));
        Group { members, copies }
    }

    pub fn healthy(copies: usize, witnesses: usize, flags: &str) -> Group {
        let mut group = Group::new(copies, witnesses, flags);
        group.members.iter_mut().for_each(Server::start);
        group.wait_healthy();
        group
    }

    /// Every member says so, of every box.
    pub fn wait_healthy(&mut self) {
        self.members.iter_mut().for_each(Server::wait_in_service);
        let is_healthy = |member: &Server| {
            member.status()["boxes"]
                .as_array()
                .is_some_and(|boxes| boxes.iter().all(|status| status["healthy"] == true))
        };
        wait_until("the group to be healthy", || self.members.iter().all(is_healthy));
    }

    /// The index of the first box's primary, once there is one outside `excluded`.
    pub fn primary_besides(&self, excluded: &[usize]) -> usize {
        let is_primary =
            |index: &usize| !excluded.contains(index) && self.members[*index].box_status()["role"] == "primary";
        wait_for("a primary", || (0..self.copies).find(is_primary))
    }

    pub fn primary(&self) -> usize {
        self.primary_besides(&[])
    }

    /// Stops the healthy group, and checks that every file is sound and that the copies hold the same `files` files.
    pub fn stop_and_compare(mut self, files: usize) {
        self.wait_healthy();
        self.members.iter_mut().rev().for_each(Server::stop);
        let reports: Vec<_> = self.members.iter().map(|member| check(&member.box_file())).collect();
        let (copies, witnesses) = reports.split_at(self.copies);
        assert!(
            copies.iter().all(|copy| copy["files"] == files && copy["digest"] == copies[0]["digest"]),
            "{copies:?}"
        );
        assert!(witnesses.iter().all(|witness| witness["kind"] == "witness"), "{witnesses:?}");
    }
}
