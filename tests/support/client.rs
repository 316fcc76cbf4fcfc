//! A blocking NFS client that never reconnects or resends by itself, so a test sees every reset.

use std::collections::BTreeMap;
use std::io::{self, Read as _, Write as _};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use bytes::Bytes;
use echo::nfs::client::*;
use socket2::{Domain, Socket, Type};

use super::DEADLINE;

const TRANSFER_BYTES: usize = 1 << 20;

pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Connection {
    pub stream: TcpStream,
    pub client: Client,
}

impl Connection {
    pub fn new(server: SocketAddr) -> Connection {
        Connection::over(TcpStream::connect(server).unwrap())
    }

    /// From an address of this host other than the usual one.
    pub fn from_address(client: Ipv4Addr, server: SocketAddr, patience: Duration) -> io::Result<Connection> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&SocketAddr::from((client, 0)).into())?;
        socket.connect_timeout(&server.into(), patience)?;
        Ok(Connection::over(socket.into()))
    }

    pub fn over(stream: TcpStream) -> Connection {
        static NEXT_XIDS: AtomicU32 = AtomicU32::new(0);
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_write_timeout(Some(DEADLINE)).unwrap();
        Connection {
            stream,
            client: Client::new(Auth::sys(0, 0, &[]), NEXT_XIDS.fetch_add(1 << 18, Ordering::Relaxed)),
        }
    }

    pub fn send<P: Procedure>(&mut self, arguments: &P) -> Call<P> {
        let call = self.client.call(arguments);
        self.stream.write_all(&call.framed()).unwrap();
        call
    }

    pub fn receive(&mut self) -> io::Result<Bytes> {
        let mut mark = [0; 4];
        self.stream.read_exact(&mut mark)?;
        let mut record = vec![0; (u32::from_be_bytes(mark) - (1 << 31)) as usize];
        self.stream.read_exact(&mut record)?;
        Ok(record.into())
    }

    pub fn call<P: Procedure>(&mut self, arguments: &P) -> P::Reply {
        self.send(arguments).reply(&self.receive().unwrap()).unwrap()
    }

    /// Sends all the calls before it has any reply, and gives the replies in the order of the calls.
    pub fn pipeline<P: Procedure>(&mut self, calls: impl IntoIterator<Item = P>) -> Vec<P::Reply> {
        let calls: Vec<Call<P>> = calls.into_iter().map(|arguments| self.client.call(&arguments)).collect();
        let (mut stream, bytes) =
            (self.stream.try_clone().unwrap(), calls.iter().map(Call::framed).collect::<Vec<_>>());
        let sender = std::thread::spawn(move || stream.write_all(&bytes.concat()).unwrap());
        let records = calls.iter().map(|_| self.receive().unwrap());
        let replies: BTreeMap<u32, Bytes> = records.map(|record| (xid_of(&record).unwrap(), record)).collect();
        sender.join().unwrap();
        calls.iter().map(|call| call.reply(&replies[&call.xid]).unwrap()).collect()
    }

    pub fn mount(&mut self, path: &'static str) -> Handle {
        self.call(&Mnt { path: path.into() }).unwrap().handle
    }

    /// Fails if the name exists, so it also fails if it runs twice.
    pub fn creation(directory: Handle, name: &str) -> Create {
        Create { place: Place::new(directory, name), how: CreateHow::Guarded(SetAttributes::with_mode(0o644)) }
    }

    pub fn write_file(&mut self, directory: Handle, name: &str, contents: &[u8]) -> Handle {
        let file = self.call(&Connection::creation(directory, name)).unwrap().handle.unwrap();
        let pieces = (0..).step_by(TRANSFER_BYTES).zip(contents.chunks(TRANSFER_BYTES));
        let writes = self.pipeline(pieces.map(|(offset, piece)| Write::stable(file, offset, piece.to_vec())));
        assert_eq!(writes.into_iter().map(|written| written.unwrap().count as usize).sum::<usize>(), contents.len());
        file
    }

    pub fn read_file(&mut self, directory: Handle, name: &str) -> Vec<u8> {
        let found = self.call(&Lookup { place: Place::new(directory, name) }).unwrap();
        let offsets = (0..found.attributes.unwrap().size).step_by(TRANSFER_BYTES);
        let reads =
            self.pipeline(offsets.map(|offset| Read { file: found.handle, offset, count: TRANSFER_BYTES as u32 }));
        reads.into_iter().map(|read| read.unwrap().data).collect::<Vec<_>>().concat()
    }
}

/// Files of many sizes in one directory, whose contents follow from their numbers.
pub struct Files {
    pub directory: Handle,
    pub count: usize,
}

impl Files {
    pub fn new(directory: Handle) -> Files {
        Files { directory, count: 0 }
    }

    fn contents(number: usize) -> Vec<u8> {
        pattern(number as u64, [100, 0, 4096, 9000, 70_000, 1, 1_200_000, 3000][number % 8])
    }

    pub fn add(&mut self, connection: &mut Connection, count: usize) {
        for number in self.count..self.count + count {
            connection.write_file(self.directory, &number.to_string(), &Files::contents(number));
        }
        self.count += count;
    }

    pub fn verify(&self, connection: &mut Connection) {
        for number in 0..self.count {
            assert!(
                connection.read_file(self.directory, &number.to_string()) == Files::contents(number),
                "file {number}"
            );
        }
    }
}
