//! A run of COMPOUNDs from two clients: each gets a reply that decodes, within its price, and the box stays sound.
//! They follow the protocol's grammar with extreme values in every field, and now and then break it. When the clients
//! have gone, no file is left held.

use std::rc::Rc;

use bytes::Bytes;
use echo::disk::Store;
use echo::disk::testing::Rig;
use echo::nfs::v4::client::*;
use echo::nfs::{Allow, Server, v4};
use echo::replica::Service;
use echo::rpc::CallHeader;
use echo::rpc::xdr::{Xdr, encode_opaque};

use super::Verdict;
use super::input::Input;
use super::workload::{SIZES, call, fill, serve, simulate};

const CALLS_MAX: usize = 30;
/// What load control allows every call.
const OVERHEAD_BYTES: usize = 8 << 10;

/// The number and the arguments of each operation, the more telling ones twice. [`Writer::field`] gives the letters.
#[rustfmt::skip]
const OPERATIONS: &[(u32, &str)] = &[
    (3, "w"), (4, "ws"), (4, "ws"), (5, "qw"), (6, "kna"), (8, "s"), (9, "m"), (10, ""), (11, "n"), (12, "34qqL"),
    (12, "34qqL"), (13, "3qqqn"), (14, "3wsqq"), (15, "n"), (16, ""), (17, "a"), (18, "w32qnHC"), (18, "w34qnHC"),
    (18, "w34qnHC"), (21, "sw32"), (22, "h"), (22, "h"), (24, ""), (25, "sqw"), (26, "qqwwm"), (27, ""), (28, "n"),
    (29, "nn"), (31, ""), (32, ""), (33, "n"), (34, "sa"), (37, "a"), (38, "sq2d"), (38, "sq2d"), (40, "w4"),
    (42, "qn444"), (43, "qww"), (45, "s"), (52, "2"), (55, "S"), (57, "q"), (58, "2"), (59, "sqq"), (60, "ssqqq224"),
    (62, "sqq"), (69, "sq2"), (72, "n"), (73, "2nd"), (74, "qw"), (75, "n"), (50, ""), (99, ""),
];

async fn send(server: &Server, store: &Store, record: &Bytes) -> Option<Bytes> {
    Some(server.call(store, &call(record.clone())).await.ok()?.to_vec().into())
}

async fn join(server: &Server, store: &Store, name: &'static str) -> Session {
    let ask = async |call: Call| call.reply(&send(server, store, &call.record).await.unwrap()).unwrap();
    let mut client = Client::new(Auth::sys(0, 0, &[]), 1, 2);
    let exchanged = ask(client.call(&[ExchangeId::new(name, 1).into()])).await.get::<ExchangeId>().unwrap();
    let created = ask(client.call(&[CreateSession::new(&exchanged, 1, true).into()])).await.get::<CreateSession>();
    let mut session = Session::new(client, &created.unwrap());
    ask(session.call(0, &[ReclaimComplete { one_file_system: false }.into()])).await.status.unwrap();
    session
}

pub fn compounds(bytes: &[u8]) -> Verdict {
    let input = Input::new(bytes);
    simulate(async move |fate| {
        let (rig, server) = (Rig::new(&fate, SIZES), Rc::new(Server::new(Allow::default())));
        let store = rig.boot().await.unwrap();
        let handles = fill("a", async |record| serve(&store, record).await).await.unwrap().into();
        let mut sessions = [join(&server, &store, "one").await, join(&server, &store, "two").await];
        let (keeper, kept) = (server.clone(), store.clone());
        store.host().detach(async move { keeper.background(&kept).await });
        let mut writer =
            Writer { input, handles, stateids: vec![StateId::ANONYMOUS, StateId::CURRENT], out: Vec::new() };
        let mut all_sequenced = true;
        for _ in 0..CALLS_MAX {
            if writer.input.is_empty() {
                break;
            }
            let session = &mut sessions[writer.input.below(2)];
            let (call, is_intact) = writer.compound(session);
            let Some(reply) = send(&server, &store, &call.record).await else { continue };
            let asked = CallHeader::decode(&call.record).map_or(0, |(_, arguments)| v4::Demand::of(arguments).bytes);
            assert!(reply.len() <= call.record.len() + asked + OVERHEAD_BYTES);
            let results = call.reply(&reply);
            assert!(!is_intact || results.is_ok(), "{results:?}");
            let Some(results) = results.ok().filter(|results| results.get::<Sequence>().is_ok()) else {
                session.sequences[0] -= 1;
                all_sequenced = false;
                continue;
            };
            assert!(![Err(Status::Io), Err(Status::ServerFault)].contains(&results.status));
            writer.handles.extend(results.each::<GetFh>());
            writer.stateids.extend(results.each::<Lock>().map(latest));
            for opened in results.each::<Open>() {
                writer.stateids.extend([opened.stateid].into_iter().chain(opened.delegation.stateid()).map(latest));
            }
        }
        for client in store.transact(|txn| v4::clients(txn, None, usize::MAX)).await.unwrap() {
            server.expel(&store, client.id).await.unwrap();
        }
        assert_eq!(store.transact(|txn| echo::nfs::locks::list(txn, None, 1)).await, Ok(Vec::new()));
        for file in writer.handles.iter().filter_map(Handle::target) {
            let found = store.transact(|txn| Ok(echo::fs::getattr(txn, file.file).ok())).await.unwrap();
            assert!(found.is_none_or(|found| found.links > 0));
        }
        rig.cut_power();
        assert_eq!(echo::fs::check(&rig.open_read_only().await.unwrap()).await.unwrap().problems, [""; 0]);
        Verdict::of(all_sequenced)
    })
}

fn latest(stateid: StateId) -> StateId {
    StateId { seqid: 0, ..stateid }
}

struct Writer {
    input: Input,
    handles: Vec<Handle>,
    stateids: Vec<StateId>,
    out: Vec<u8>,
}

impl Writer {
    /// Also says whether its header is intact.
    fn compound(&mut self, session: &mut Session) -> (Call, bool) {
        session.client.auth = Auth::sys(self.input.pick(&[0, 0, 0, 1]), 0, &[]);
        let (file, count) = (self.input.pick(&self.handles), 1 + self.input.below(4));
        // The operations that stand in for those to be written have no arguments, and so take a word each.
        let stand_ins = vec![Op::from(GetFh {}); 2 * count];
        let call = session.call(0, &[&[PutFh { file }.into(), SaveFh {}.into()], &stand_ins[..]].concat());
        self.out = call.record[..call.record.len() - 4 * stand_ins.len()].to_vec();
        for _ in 0..count {
            let (number, arguments) = self.input.pick(OPERATIONS);
            number.encode(&mut self.out);
            self.fields(arguments);
            GetFh::NUMBER.encode(&mut self.out);
        }
        let (mut record, harm) = (std::mem::take(&mut self.out), self.input.below(16));
        match harm {
            14 => record.truncate(self.input.below(record.len())),
            15 => self.input.damage(&mut record),
            _ => {}
        }
        (Call { record: record.into(), ..call }, harm < 14)
    }

    fn fields(&mut self, letters: &str) {
        letters.chars().for_each(|letter| self.field(letter));
    }

    fn union(&mut self, arms: &[&str]) {
        let arm = self.input.below(arms.len());
        (arm as u32).encode(&mut self.out);
        self.fields(arms[arm]);
    }

    fn field(&mut self, letter: char) {
        let Writer { input, handles, stateids, out } = self;
        match letter {
            'w' => (input.number() as u32).encode(out),
            'q' => input.number().encode(out),
            // Zero to two, one to three, and zero.
            '2' => (input.below(3) as u32).encode(out),
            '3' => (1 + input.below(3) as u32).encode(out),
            '4' => 0u32.encode(out),
            'h' => input.pick(handles).encode(out),
            's' => input.pick(stateids).encode(out),
            'n' if input.one_in(8) => encode_opaque(&input.some_bytes().repeat(1 << input.below(4)), out),
            'n' => encode_opaque(input.pick(&["a", "a", "b", "c", "echo", "..", ""]).as_bytes(), out),
            'd' => encode_opaque(&vec![input.byte(); input.number() as usize % (96 << 10)], out),
            // Any attributes to get, and some to set.
            'm' => vec![input.number() as u32, input.number() as u32, input.number() as u32].encode(out),
            'a' => {
                let (number, none) = (input.number(), Fattr::default());
                let time = SetTime::Client(Time { seconds: number as i64, nanoseconds: input.number() as u32 });
                let attributes = match input.below(6) {
                    0 => none.with(attribute::SIZE, number),
                    1 => none.with(attribute::MODE, number as u32),
                    2 => none.with(attribute::OWNER, Bytes::from(number.to_string())),
                    3 => none.with(attribute::TIME_MODIFY_SET, time),
                    4 => none.with(input.below(128) as u32, number),
                    _ => none,
                };
                attributes.encode(out);
            }
            // The kind of an object; how to open, and to create; a claim; a locker; and stateids.
            'k' => self.union(&["", "", "", "ww", "ww", "n", "", ""]),
            'H' => self.union(&["", "c"]),
            'c' => self.union(&["a", "a", "q", "qa"]),
            'C' if input.one_in(3) => self.union(&["n", "w", "sn", "n", "", "s"]),
            'C' => self.union(&["n"]),
            'L' => self.union(&["sw", "wswqn"]),
            'S' => self.union(&["", "s", "ss"]),
            _ => unreachable!("no field is called {letter}"),
        }
    }
}
