//! A run of calls through the front door and the server: each is answered or closes its connection, and the box stays
//! sound. The calls follow the protocol's grammar with extreme values in every field, and now and then break it.

use bytes::Bytes;
use echo::disk::testing::{BOX_ID, Rig};
use echo::nfs::client::{Create, Handle, Procedure, xid_of};
use echo::nfs::{self, Allow, Front, Route, mount, v3};
use echo::rpc::xdr::encode_opaque;
use echo::rpc::{self, portmap};

use super::Verdict;
use super::input::Input;
use super::workload::{CALLER, SIZES, fill, serve, simulate};

const CALLS_MAX: u32 = 40;

/// The arguments of each NFSv3 procedure. [`Writer::field`] gives the letters' meanings.
const ARGUMENTS: [&str; 22] = [
    "", "h", "hat", "hn", "hw", "h", "hqw", "hqd", "hnc", "hna", "hnan", "hnk", "hn", "hn", "hnhn", "hhn", "hqqw",
    "hqqww", "h", "h", "h", "hqw",
];

pub fn calls(bytes: &[u8]) -> Verdict {
    let input = Input::new(bytes);
    simulate(async move |fate| {
        let rig = Rig::new(&fate, SIZES);
        let store = rig.boot().await.unwrap();
        let front = Front::new(vec!["echo".into()], Allow::default(), 2049);
        let handles = fill("a", async |record| serve(&store, record).await).await.unwrap().into();
        let (mut writer, mut all_answered) = (Writer { input, handles, out: Vec::new() }, true);
        for xid in 0..CALLS_MAX {
            if writer.input.is_empty() {
                break;
            }
            let record = writer.record(xid);
            let reply = match front.route(CALLER, &record) {
                Route::Reply(reply) => Some(reply.to_vec().into()),
                Route::ToBox(BOX_ID) | Route::ToBoxNamed(0) | Route::ToEveryBox => {
                    Some(serve(&store, record.clone()).await.unwrap())
                }
                Route::ToBox(_) | Route::ToBoxNamed(_) => Some(nfs::no_such_box(&record).to_vec().into()),
                Route::Close => None,
            };
            assert_eq!(front.portmap(CALLER, CALLER.ip(), &record).is_some(), reply.is_some());
            all_answered &= reply.is_some();
            let Some(reply) = reply else { continue };
            assert!(xid_of(&reply) == xid_of(&record) && reply.len().is_multiple_of(4));
            // MKDIR, SYMLINK and MKNOD are answered as CREATE is.
            if let Ok(Ok(created)) = rpc::decode_reply::<<Create as Procedure>::Reply>(xid, &reply) {
                writer.handles.extend(created.handle);
            }
        }
        assert_eq!(echo::fs::check(&rig.open_read_only().await.unwrap()).await.unwrap().problems, [""; 0]);
        Verdict::of(all_answered)
    })
}

struct Writer {
    input: Input,
    handles: Vec<Handle>,
    out: Vec<u8>,
}

impl Writer {
    fn record(&mut self, xid: u32) -> Bytes {
        let procedure = self.input.below(ARGUMENTS.len());
        let (program, version, procedure, arguments) = match self.input.below(16) {
            14 => (mount::PROGRAM, mount::VERSION, procedure % 7, "n"),
            15 => (portmap::PROGRAM, 2 + self.input.below(3) as u32, procedure % 7, "wwnnn"),
            _ => (v3::PROGRAM, v3::VERSION, procedure, ARGUMENTS[procedure]),
        };
        let user = self.input.pick(&[0, 0, 0, 1, u32::MAX]);
        // A call, RPC version 2, AUTH_SYS with no machine name and no groups, and an empty verifier.
        self.words(&[xid, 0, 2, program, version, procedure as u32, 1, 20, 0, 0, user, user, 0, 0, 0]);
        self.fields(arguments);
        let mut record = std::mem::take(&mut self.out);
        match self.input.below(32) {
            28 => record = self.input.some_bytes(),
            29 => record.truncate(self.input.below(record.len())),
            30 | 31 => self.input.damage(&mut record),
            _ => {}
        }
        record.into()
    }

    fn words(&mut self, words: &[u32]) {
        self.out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
    }

    fn fields(&mut self, letters: &str) {
        letters.chars().for_each(|letter| self.field(letter));
    }

    fn union(&mut self, arms: &[&str]) {
        let arm = self.input.below(arms.len());
        self.words(&[arm as u32]);
        self.fields(arms[arm]);
    }

    fn field(&mut self, letter: char) {
        let Writer { input, handles, out } = self;
        match letter {
            'w' => out.extend((input.number() as u32).to_be_bytes()),
            'q' => out.extend(input.number().to_be_bytes()),
            // A handle.
            'h' => {
                let mut handle = input.pick(handles).as_bytes().to_vec();
                if input.one_in(16) {
                    input.damage(&mut handle);
                }
                encode_opaque(&handle, out);
            }
            // A name or a path.
            'n' if input.one_in(8) => encode_opaque(&input.some_bytes().repeat(1 << input.below(6)), out),
            'n' => encode_opaque(input.pick(&["a", "b", "c", "d", ".", "..", "", "/echo/b"]).as_bytes(), out),
            // The count, stability and data of a write.
            'd' => {
                let length = input.number() as u32 % (96 << 10);
                out.extend([length, input.below(3) as u32].map(u32::to_be_bytes).as_flattened());
                encode_opaque(&vec![input.byte(); length as usize], out);
            }
            // Attributes to set; an optional word, size and time; and a time to set.
            'a' => self.fields("ooosuu"),
            'o' => self.union(&["", "w"]),
            's' => self.union(&["", "q"]),
            't' => self.union(&["", "ww"]),
            'u' => self.union(&["", "", "ww"]),
            // How to create, and the kind of a node.
            'c' => self.union(&["a", "a", "q"]),
            'k' => self.union(&["", "", "", "aww", "aww", "", "a", "a"]),
            _ => unreachable!("no field is called {letter}"),
        }
    }
}
