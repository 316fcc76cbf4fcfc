//! NFSv4 against real servers: what needs sockets, cores and other members.

#[allow(dead_code, unused_imports, reason = "the rig has more than these tests use")]
#[path = "support/mod.rs"]
mod support;

use std::collections::VecDeque;
use std::io::Write as _;

use bytes::Bytes;
use echo::nfs::client as v3;
use echo::nfs::v4::client::*;
use echo::rpc::record_mark;
use support::*;

/// A blocking client whose connection is also its back channel.
struct Peer {
    connection: Connection,
    session: Session,
    last_callback: u32,
    errands: VecDeque<CallbackOperation>,
}

fn alone<O: Operation>(connection: &mut Connection, operation: O) -> O::Results {
    let call = Client::new(Auth::sys(0, 0, &[]), 1, 2).call(&[operation.into()]);
    connection.stream.write_all(&call.framed()).unwrap();
    call.reply(&connection.receive().unwrap()).unwrap().get::<O>().unwrap()
}

impl Peer {
    fn join(mut connection: Connection, name: &'static str) -> Peer {
        let exchanged = alone(&mut connection, ExchangeId::new(name, 1));
        let created = alone(&mut connection, CreateSession::new(&exchanged, 1, true));
        let session = Session::new(Client::new(Auth::sys(0, 0, &[]), 1, 2), &created);
        let mut peer = Peer { connection, session, last_callback: 0, errands: VecDeque::new() };
        peer.run(&[ReclaimComplete { one_file_system: false }.into()]).status.unwrap();
        peer
    }

    /// Answers the next record if it is a callback, and else gives it.
    fn receive(&mut self) -> Option<Bytes> {
        let record = self.connection.receive().unwrap();
        let Some(callback) = Callback::decode(&record) else { return Some(record) };
        let (reply, is_new) = callback.answer(&mut self.last_callback);
        self.connection.stream.write_all(&[&record_mark(reply.len())[..], &reply].concat()).unwrap();
        self.errands.extend(callback.operation.filter(|_| is_new));
        None
    }

    fn send(&mut self, call: &Call) -> Results {
        self.connection.stream.write_all(&call.framed()).unwrap();
        call.reply(&std::iter::repeat_with(|| self.receive()).flatten().next().unwrap()).unwrap()
    }

    fn run(&mut self, operations: &[Op]) -> Results {
        let call = self.session.call(0, operations);
        self.send(&call)
    }

    fn on<O: Operation>(&mut self, file: Handle, operation: O) -> Result<O::Results, Status> {
        self.run(&[PutFh { file }.into(), operation.into()]).get::<O>()
    }

    fn notices(&mut self) -> u32 {
        self.run(&[]).get::<Sequence>().unwrap().notices
    }

    fn bind(&mut self) {
        let (session, direction) = (self.session.id, AskedDirection::ForeOrBoth);
        alone(&mut self.connection, BindConnToSession { session, direction, rdma: false });
    }

    fn delegation(&mut self, file: Handle) -> StateId {
        // A change of epoch, which a busy host can cause at any time, takes the back channel down.
        wait_for("a delegation", || {
            self.bind();
            self.on(file, Open::current("reader", share::READ)).unwrap().delegation.stateid()
        })
    }

    /// An NFSv3 client's write is answered once this one has been asked for its delegation and has returned it.
    fn yield_to(&mut self, writer: &mut Connection, file: Handle, stateid: StateId) {
        let write = writer.send(&v3::Write::stable(file, 0, "new"));
        while self.errands.is_empty() {
            assert_eq!(self.receive(), None);
        }
        assert_eq!(
            self.errands.pop_front(),
            Some(CallbackOperation::Recall(CbRecall { stateid, truncate: false, file }))
        );
        assert_eq!(self.on(file, Read { stateid, offset: 0, count: 3 }).unwrap().data, "old");
        self.on(file, DelegReturn { stateid }).unwrap();
        if let Err(failed) = write.reply(&writer.receive().unwrap()).unwrap() {
            assert_eq!(failed.status, v3::Status::Jukebox);
            writer.call(&v3::Write::stable(file, 0, "new")).unwrap();
        }
        self.errands.clear();
    }
}

#[test]
fn a_client_of_the_witness_keeps_its_lock_and_is_called_back_by_each_primary() {
    let mut group = Group::healthy(2, 1, "");
    let mut writer = group.members[2].connect();
    let root = writer.mount("/echo");
    let [first, second, locked] = ["first", "second", "locked"].map(|name| writer.write_file(root, name, b"old"));
    let mut holder = Peer::join(group.members[2].connect(), "holder");
    let delegations = [first, second].map(|file| holder.delegation(file));
    holder.yield_to(&mut writer, first, delegations[0]);

    let primary = group.primary();
    let mut rival = Peer::join(group.members[primary].connect(), "rival");
    let [held, wanted] = [&mut holder, &mut rival].map(|peer| {
        let open = peer.on(locked, Open::current("locker", share::BOTH | want::NONE)).unwrap().stateid;
        Lock::new(open, "locker", LockType::Write, 0, 1)
    });
    let lock = holder.on(locked, held).unwrap();
    let removal = rival.session.call(0, &[PutFh { file: root }.into(), Remove { name: "locked".into() }.into()]);
    let removed = rival.send(&removal).get::<Remove>().unwrap();
    group.members[primary].kill();

    assert_ne!(holder.notices() & notice::CB_PATH_DOWN, 0);
    holder.yield_to(&mut writer, second, delegations[1]);
    rival.connection = group.members[1 - primary].connect();
    assert_eq!(rival.send(&removal).get::<Remove>(), Ok(removed));
    assert_eq!(rival.on(locked, wanted.clone()), Err(Status::Denied));
    holder.on(locked, Unlock::new(lock, 0, 1)).unwrap();
    rival.on(locked, wanted).unwrap();
}

#[test]
fn each_address_serves_its_first_box_and_calls_back_on_any_core() {
    let mut server = Server::new("--box one,two --cores 2");
    server.flags.push(format!("--listen={},two={}:0", server.nfs(), server.host));
    server.start();
    server.wait_in_service();
    let narrow = Connection::new(server.status()["listen"][1].as_str().unwrap().parse().unwrap());
    let mut writer = server.connect();
    let [one, two] = ["/one", "/two"].map(|path| writer.mount(path));
    let find = |peer: &mut Peer, name| {
        peer.run(&[PutRootFh {}.into(), Lookup::new(name).into(), GetFh {}.into()]).get::<GetFh>()
    };
    let (mut wide, mut narrow) = (Peer::join(server.connect(), "same"), Peer::join(narrow, "same"));
    assert_eq!(
        (find(&mut wide, "one"), find(&mut wide, "two"), find(&mut narrow, "two")),
        (Ok(one), Err(Status::NoEnt), Ok(two))
    );

    let file = writer.write_file(one, "file", b"old");
    let stateid = wide.delegation(file);
    // These take the connection to the other box's core.
    wait_until("the connection to move", || {
        wide.connection.call(&v3::GetAttr { file: two }).unwrap();
        server.log().contains(&format!("from {} moves", wide.connection.stream.local_addr().unwrap()))
    });
    wide.yield_to(&mut writer, file, stateid);

    wide.connection = server.connect();
    wait_until("the back channel to be down", || wide.notices() & notice::CB_PATH_DOWN != 0);
    wide.bind();
    assert_eq!(wide.notices(), 0);
}
