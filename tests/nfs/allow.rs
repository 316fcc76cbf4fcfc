//! `--allow`: who gets in, and as whom.

use std::time::Duration;

use echo::nfs::client::*;
use echo::nfs::{Allow, Rule, RuleError};
use echo::rpc::xdr::List;

use crate::bench::*;

fn run_allowing(rules: &[&str], test: impl AsyncFnOnce(User) + 'static) {
    run_with(1, SMALL, allow(&[&["127.0.0.1(rw,no_root_squash)"], rules].concat()), test);
}

#[test]
fn equal_rules_can_be_written_in_many_ways() {
    for (one, other) in [
        ("10.0.0.0/8", "10.0.0.0/8(ro,secure,root_squash,no_all_squash,anonuid=65534,anongid=65534)"),
        ("10.0.0.0/8()", " 10.1.2.3/255.0.0.0(sync, no_subtree_check,sec=sys) "),
        ("10.0.0.1(rw)", "10.0.0.1/32(ro,rw)"),
        ("10.0.0.0/8", "::ffff:10.0.0.0/104"),
        ("fd00::/64", "[fd00::]/64"),
    ] {
        assert_eq!(one.parse::<Rule>().unwrap(), other.parse().unwrap());
    }
}

#[test]
fn a_bad_rule_says_what_is_wrong() {
    for network in ["", "server.example", "10.0.0.0/33", "10.0.0.0/255.0.255.0", "10.0.0.*", "::ffff:0.0.0.0/64"] {
        assert_eq!(format!("{network}(rw)").parse::<Rule>(), Err(RuleError::Network(network.into())));
    }
    for text in ["10.0.0.1 (rw)", "10.0.0.1(rw", "10.0.0.1(rw)x", "10.0.0.1(rw) 10.0.0.2(rw)"] {
        assert_eq!(text.parse::<Rule>(), Err(RuleError::Syntax(text.into())));
    }
    for option in ["anonuid=nobody", "anongid=-1", "anonuid=4294967295"] {
        assert_eq!(format!("*({option})").parse::<Rule>(), Err(RuleError::Id(option.into())));
    }
    for option in ["wr", "sec=krb5"] {
        assert_eq!(format!("*({option})").parse::<Rule>(), Err(RuleError::Option(option.into())));
    }
}

#[test]
fn without_rules_only_loopback_is_known() {
    let knows = |address: &str| Allow::new(Vec::new()).knows(address.parse().unwrap());
    assert!(["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"].into_iter().all(knows));
    assert!(!["10.0.0.1", "::2", "0.0.0.0", "::127.0.0.1"].into_iter().any(knows));
}

#[test]
fn a_stranger_gets_nothing_even_with_a_handle_or_through_another_member() {
    run_allowing(&["10.0.0.0/8(rw)"], async |root| {
        for stranger in [root.at("192.0.2.1:700"), root.at("10.0.0.1:1024")] {
            let mount = stranger.prepare(Mnt { path: "/echo".into() });
            let create = stranger.prepare(guarded(root.place("file"), 0o644));
            for (record, refusal) in [(&mount.record, &[13][..]), (&create.record, &[13, 0, 0])] {
                let reply = root.bench.send(stranger.address, record).await.unwrap();
                assert_eq!(reply.slice(24..), words(refusal));
                assert_eq!(root.bench.forward(stranger.address, record, Duration::ZERO).await, Ok(reply));
            }
            assert_eq!(stranger.error(Mnt { path: "/missing".into() }).await, Status::Access);
        }
        assert_eq!(root.at("192.0.2.1:700").call(Export {}).await, List(Vec::new()));
        root.at("10.0.0.1:1023").create(root.place("file"), 0o644).await;
    });
}

#[test]
fn the_portmapper_tells_a_stranger_less_than_it_was_sent() {
    let dump = words(&[1, 0, 2, 100_000, 2, 4, 0, 0, 0, 0]);
    let reply = front(Allow::default()).portmap(address("192.0.2.1:700"), [10, 0, 0, 1].into(), &dump);
    assert_eq!(reply.unwrap(), words(&[1, 1, 1, 1, 5]));
}

#[test]
fn the_most_specific_rule_says_who_the_caller_is() {
    let rules = [
        "*(rw,all_squash,anonuid=7,anongid=8)",
        "10.0.0.0/8(rw)",
        "10.1.0.0/16(rw,no_root_squash)",
        "10.1.0.0/16(ro)",
        "fd00::/8(rw,anonuid=9)",
    ];
    run_allowing(&rules, async |root| {
        let cases = [
            ("192.0.2.1:1", Auth::sys(5, 6, &[]), (7, 8)),
            ("10.0.0.1:1", Auth::sys(5, 6, &[]), (5, 6)),
            ("10.0.0.1:1", Auth::sys(5, 0, &[]), (5, 65_534)),
            ("10.0.0.1:1", Auth::sys(0, 0, &[]), (65_534, 65_534)),
            ("[::ffff:10.1.0.1]:1", Auth::sys(0, 0, &[]), (0, 0)),
            ("10.1.0.1:1", Auth::None, (65_534, 65_534)),
            ("10.1.0.1:1", Auth::sys(u32::MAX, u32::MAX, &[]), (65_534, 65_534)),
            ("[fd00::1]:1", Auth::sys(0, 6, &[]), (9, 6)),
        ];
        for (index, (address, auth, owner)) in cases.into_iter().enumerate() {
            let mut user = root.at(address);
            user.auth = auth;
            let file = user.ok(guarded(root.place(index.to_string()), 0o644)).await.attributes.unwrap();
            assert_eq!((file.uid, file.gid), owner, "{auth:?} at {address}");
        }

        let file = root.create(root.place("for the group root"), 0o040).await;
        let read = Read { file, offset: 0, count: 1 };
        root.at("10.1.0.1:1").being(5, 5, &[0]).ok(read.clone()).await;
        assert_eq!(root.at("10.0.0.1:1").being(5, 5, &[0]).error(read.clone()).await, Status::Access);
        assert_eq!(root.at("192.0.2.1:1").being(5, 5, &[0]).error(read).await, Status::Access);
    });
}

#[test]
fn a_read_only_client_reads_and_is_told_that_it_cannot_write() {
    run_allowing(&["10.0.0.1(no_root_squash)"], async |root| {
        let file = root.create(root.place("file"), 0o777).await;
        root.ok(Write::stable(file, 0, "text")).await;
        let (reader, writes) = (root.at("10.0.0.1:1"), root.bench.store().log().committed());
        assert_eq!(reader.read(file, 0, 9).await.data, "text");
        assert_eq!(reader.ok(Access { file, access: !0 }).await.access, access::READ | access::EXECUTE);
        assert_eq!(reader.ok(Access { file: root.root, access: !0 }).await.access, access::READ | access::LOOKUP);

        let (place, attributes) = (|| root.place("new"), SetAttributes::default());
        let errors = [
            reader.error(set(file, |new| new.mode = Some(0))).await,
            reader.error(Write::stable(file, 0, "x")).await,
            reader.error(guarded(place(), 0)).await,
            reader.error(MkDir { place: place(), attributes }).await,
            reader.error(Symlink { place: place(), attributes, target: "x".into() }).await,
            reader.error(MkNod { place: place(), node: Node::Fifo(attributes) }).await,
            reader.error(Remove { place: root.place("file") }).await,
            reader.error(RmDir { place: place() }).await,
            reader.error(Rename { from: root.place("file"), to: place() }).await,
            reader.error(Link { file, place: place() }).await,
        ];
        assert_eq!(errors, [Status::RoFs; 10]);
        assert_eq!(root.bench.store().log().committed(), writes);
    });
}
