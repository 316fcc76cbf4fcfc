//! Every parser, fed valid messages with random damage: none panics, and each call gets a well-formed answer.

use bytes::Bytes;
use echo::nfs::client::*;
use echo::nfs::{Allow, Rule, mount};
use echo::rpc::portmap::Mapping;
use echo::rpc::xdr::Xdr;
use echo::rpc::{self, CallHeader, RecordReader};

use crate::bench::*;
use crate::mounting::binding;
use crate::reply_cache::changes;
use crate::wire::read_records;

fn mutate(message: &[u8], random: &mut fastrand::Rng) -> Bytes {
    let mut bytes = message.to_vec();
    for _ in 0..random.usize(1..4) {
        let Some(at) = random.choice(0..bytes.len()) else { break };
        match random.u32(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, random.u8(..)),
            2 | 3 => bytes[at] ^= 1 << random.u32(..8),
            _ => {
                let word = random.choice([0, 1, 2, 3, 7, 21, 65, 256, 1 << 20, i32::MAX as u32, 1 << 31, u32::MAX]);
                bytes.iter_mut().skip(at & !3).zip(word.unwrap().to_be_bytes()).for_each(|(byte, new)| *byte = new);
            }
        }
    }
    bytes.into()
}

/// Decodes `reply` as what `call` asks for.
fn decode(call: &Bytes, reply: &Bytes) -> Result<(), ReplyError> {
    let xid = xid_of(call).unwrap();
    let procedure = CallHeader::decode(call).ok().map(|(header, _)| (header.program, header.procedure));
    macro_rules! as_one_of {
        ($($name:ty),*) => {
            match procedure {
                $(Some((<$name>::PROGRAM, <$name>::NUMBER)) => {
                    rpc::decode_reply::<<$name as Procedure>::Reply>(xid, reply).map(drop)
                })*
                _ => rpc::decode_reply(xid, reply),
            }
        };
    }
    as_one_of! {
        GetAttr, SetAttr, Lookup, Access, ReadLink, Read, Write, Create, MkDir, Symlink, MkNod, Remove, RmDir, Rename,
        Link, ReadDir, ReadDirPlus, FsStat, FsInfo, PathConf, Commit, Mnt, mount::Dump, Export
    }
}

#[test]
fn damaged_calls_are_answered_and_leave_the_box_sound() {
    run_with(1, SMALL, Allow::default(), async |root| {
        let (file, directory) = (root.create(root.place("file"), 0o666).await, root.root);
        let mut valid = changes(&root, file);
        valid.extend([
            root.prepare(Mnt { path: "/echo/directory".into() }).record,
            root.prepare(Export {}).record,
            root.prepare(GetAttr { file }).record,
            root.prepare(Lookup { place: root.place("file") }).record,
            root.prepare(Access { file, access: 1 }).record,
            root.prepare(ReadLink { file }).record,
            root.prepare(Read { file, offset: 0, count: 3 }).record,
            root.prepare(ReadDir { directory, cookie: 0, verifier: 0, count: 999 }).record,
            root.prepare(ReadDirPlus { directory, cookie: 0, verifier: 0, names_count: 999, count: 999 }).record,
            root.prepare(FsStat { file }).record,
            root.prepare(FsInfo { file }).record,
            root.prepare(PathConf { file }).record,
            root.prepare(Commit { file, offset: 0, count: 0 }).record,
        ]);
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ran, mut rejected, mut closed) = (0, 0, 0);
        for _ in 0..30_000 {
            let call = mutate(random.choice(&valid).unwrap(), &mut random);
            let Some(reply) = root.bench.send(root.address, &call).await else {
                assert!(call.len() < 24 || call[4..8] != [0; 4], "no answer to {call:x?}");
                closed += 1;
                continue;
            };
            match decode(&call, &reply) {
                Ok(()) => ran += 1,
                Err(ReplyError::Rejected(_)) => rejected += 1,
                Err(error) => panic!("{error}, after {call:x?}"),
            }
            if let Err(ReplyError::OtherCall(xid)) = decode(&call, &mutate(&reply, &mut random)) {
                assert_ne!(Some(xid), xid_of(&call));
            }
        }
        assert!(ran > 5000 && rejected > 5000 && closed > 500, "{ran} ran, {rejected} rejected, {closed} closed");
    });
}

#[test]
fn damaged_portmapper_calls_are_answered() {
    let (front, mut random) = (front(Allow::default()), fastrand::Rng::with_seed(2));
    let mapping = Mapping { program: 100_003, version: 3, protocol: 6, port: 0 }.to_xdr();
    let binding = binding(100_003, 3, "tcp", "10.0.0.1.0.111").to_xdr();
    for _ in 0..20_000 {
        let version = random.u32(2..=4);
        let header = words(&[1, 0, 2, 100_000, version, random.u32(..13), 0, 0, 0, 0]);
        let call = mutate(&[&header[..], if version == 2 { &mapping } else { &binding }].concat(), &mut random);
        match front.portmap(address("127.0.0.1:1"), [0; 4].into(), &call) {
            Some(reply) => assert_eq!(reply[..8], [&call[..4], &[0, 0, 0, 1]].concat()),
            None => assert!(call.len() < 24 || call[4..8] != [0; 4]),
        }
        let to_stranger = front.portmap(address("192.0.2.1:1"), [0; 4].into(), &call);
        assert!(to_stranger.is_none_or(|reply| reply.len() <= call.len()));
    }
}

#[test]
fn a_damaged_stream_yields_no_more_than_was_sent() {
    let mut random = fastrand::Rng::with_seed(3);
    let stream = words(&[4, 1, 0, 1 << 31 | 8, 2, 3, 1 << 31, 1 << 31 | 4, 4]);
    for _ in 0..5000 {
        let stream = mutate(&stream, &mut random);
        match read_records(&mut RecordReader::default(), &stream, &mut random) {
            Ok(records) => assert!(records.iter().map(|record| 4 + record.len()).sum::<usize>() <= stream.len()),
            Err(too_large) => assert!(too_large.0 > rpc::RECORD_BYTES_MAX),
        }
    }
}

#[test]
fn a_damaged_rule_is_refused_with_advice_or_is_still_a_rule() {
    let mut random = fastrand::Rng::with_seed(4);
    for text in ["10.0.0.0/255.0.0.0(rw,anonuid=5)", "[::ffff:10.0.0.0]/104(insecure)", "*"].repeat(5000) {
        if let Err(error) = String::from_utf8_lossy(&mutate(text.as_bytes(), &mut random)).parse::<Rule>() {
            assert!([": write one", ": use "].iter().any(|advice| error.to_string().contains(advice)));
        }
    }
}
