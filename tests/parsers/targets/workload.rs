//! What the targets share: a simulated world, a small box, and valid calls to fill it with.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use bytes::Bytes;
use echo::disk::Store;
use echo::disk::testing::Sizes;
use echo::io::sim::{Fate, World};
use echo::nfs::client::*;
use echo::nfs::{Allow, Server};
use echo::replica::{self, Service};

pub const SIZES: Sizes = Sizes { size: 12 << 20, log_size: 512 << 10, cache_size: 4 << 20 };
pub const CALLER: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 700));

pub fn simulate<T: 'static>(work: impl AsyncFnOnce(Fate) -> T + 'static) -> T {
    let world = World::new(1);
    world.run(work(world.fate()))
}

pub fn call(record: Bytes) -> replica::Call {
    replica::Call { caller: CALLER, record, age: Duration::ZERO }
}

/// `None` if the connection would be reset.
pub async fn serve(store: &Store, record: Bytes) -> Option<Bytes> {
    Some(Server::new(Allow::default()).call(store, &call(record)).await.ok()?.to_vec().into())
}

/// Makes a file with a logged write and one that skips the log, and removes another. Gives the root and that file, or
/// `None` if a call fails.
pub async fn fill(name: &str, send: impl AsyncFn(Bytes) -> Option<Bytes>) -> Option<[Handle; 2]> {
    let mut client = Client::new(Auth::sys(0, 0, &[]), u32::from(name.as_bytes()[0]) << 8);
    macro_rules! ask {
        ($arguments:expr) => {{
            let call = client.call(&$arguments);
            call.reply(&send(call.record.clone()).await?).ok()?.ok()?
        }};
    }
    let root = ask!(Mnt { path: "/echo".into() }).handle;
    let create = |name| Create { place: Place::new(root, name), how: CreateHow::Unchecked(SetAttributes::default()) };
    let (file, other) = (ask!(create(name)).handle?, ask!(create("other")).handle?);
    ask!(Write::stable(other, 0, vec![1; 5000]));
    ask!(Remove { place: Place::new(root, "other") });
    ask!(Write::stable(file, 0, vec![2; 64 << 10]));
    ask!(Write::stable(file, 100, vec![3; 100]));
    Some([root, file])
}
