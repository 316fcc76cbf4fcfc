use std::cell::Cell;
use std::future::poll_fn;
use std::io::{ErrorKind, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::{or, zip};

use super::*;
use crate::io::{Datagrams, Device, Page, Signal, Stream, TRANSFER_BLOCKS_MAX};

/// Fails rather than hangs.
fn on_core(test: impl AsyncFnOnce(Core)) {
    let outcome = run(async |core| core.host().timeout(Duration::from_secs(60), test(core.clone())).await);
    outcome.unwrap().expect("timed out");
}

fn any_port() -> SocketAddr {
    "127.0.0.1:0".parse().unwrap()
}

fn numbered(range: std::ops::Range<usize>) -> Vec<Page> {
    range.map(|number| Page::from_slice(&number.to_le_bytes().repeat(512))).collect()
}

async fn connected_pair(core: &Core) -> (Socket, TcpStream) {
    let listener = Watched::for_reading(core, listen(&any_port().into()).unwrap());
    let client = TcpStream::connect(listener.get().local_addr().unwrap().as_socket().unwrap()).unwrap();
    let (socket, peer) = accept(&listener).await.unwrap();
    assert_eq!(peer, client.local_addr().ok());
    assert!(socket.tcp_nodelay().unwrap() && socket.keepalive().unwrap());
    (Socket::new(core, socket), client)
}

async fn receive(socket: &dyn Datagrams, count: usize) -> Vec<Vec<u8>> {
    let (mut buffer, mut datagrams) = (vec![0; 1 << 16], Vec::new());
    while datagrams.len() < count {
        let received = poll_fn(|context| socket.poll_receive(context, &mut buffer)).await;
        datagrams.extend(buffer[..received.length].chunks(received.stride).map(<[u8]>::to_vec));
    }
    datagrams
}

#[test]
fn a_timer_set_after_a_later_one_fires_first_and_never_early() {
    on_core(async |core| {
        let host = core.host();
        let distant = async {
            host.sleep(Duration::from_secs(3600)).await;
            panic!("an hour cannot have passed");
        };
        let near = async {
            for milliseconds in [3, 1, 2] {
                let deadline = host.now() + Duration::from_millis(milliseconds);
                host.sleep_until(deadline).await;
                assert!(host.now() >= deadline);
            }
        };
        or(distant, near).await;
    });
}

#[test]
fn a_spawned_task_waits_for_its_turn_and_a_due_timer_runs_before_a_yield_returns() {
    on_core(async |core| {
        let (host, stage) = (core.host(), Rc::new(Cell::new(0)));
        let deadline = host.now() + Duration::from_millis(20);
        let (sleep, shared) = (host.sleep_until(deadline), stage.clone());
        host.detach(async move {
            shared.set(1);
            sleep.await;
            shared.set(2);
        });
        assert_eq!(stage.get(), 0);
        host.yield_now().await;
        assert!(stage.get() >= 1);
        while host.now() < deadline {}
        host.yield_now().await;
        assert_eq!(stage.get(), 2);
    });
}

#[test]
fn pages_come_back_as_written_and_a_dropped_write_still_lands() {
    let directory = tempfile::tempdir().unwrap();
    on_core(async |core| {
        let disk = Disk::open(&core, &directory.path().join("box"), Access::Create).unwrap();
        disk.resize(1000).await.unwrap();
        let pages = numbered(0..TRANSFER_BLOCKS_MAX);
        disk.write(7, pages.clone()).await.unwrap();
        disk.flush().await.unwrap();
        let read = disk.read(7, TRANSFER_BLOCKS_MAX).await.unwrap();
        assert!(read.iter().zip(&pages).all(|(read, written)| **read == **written));

        // More at once than the submission queue holds.
        (0..1000).for_each(|block| drop(disk.write_stable(block as u64, numbered(block + 1..block + 2))));
        for (block, page) in (0..).zip(numbered(1..1001)) {
            while *disk.read(block, 1).await.unwrap()[0] != *page {}
        }
    });
}

#[test]
fn a_file_changes_size_only_by_resizing() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("box");
    on_core(async |core| {
        let disk = Disk::open(&core, &path, Access::Create).unwrap();
        disk.resize(8).await.unwrap();
        assert_eq!(disk.write(7, numbered(0..2)).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
        assert_eq!(disk.resize(u64::MAX >> 13).await.unwrap_err().kind(), ErrorKind::StorageFull);
        disk.resize(4).await.unwrap();
        assert_eq!((disk.blocks(), path.metadata().unwrap().len()), (4, 4 * 4096));

        disk.file().set_len(2 * 4096).unwrap();
        assert_eq!(disk.read(0, 4).await.unwrap_err().kind(), ErrorKind::UnexpectedEof);
    });
}

#[test]
fn a_writer_excludes_everyone_and_readers_only_writers() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("box");
    on_core(async |core| {
        let open = |access| Disk::open(&core, &path, access);
        let writer = open(Access::Create).unwrap();
        assert!(matches!(open(Access::Read), Err(OpenError::InUse)));
        drop(writer);
        let _readers = [open(Access::Read).unwrap(), open(Access::Read).unwrap()];
        assert!(matches!(open(Access::Write), Err(OpenError::InUse)));
        assert!(matches!(Disk::open(&core, directory.path(), Access::Read), Err(OpenError::WrongType)));
    });
}

#[test]
fn a_stream_carries_more_than_its_buffers_hold_and_sees_the_end() {
    on_core(async |core| {
        let (socket, mut client) = connected_pair(&core).await;
        let mirror = std::thread::spawn(move || {
            std::io::copy(&mut client.try_clone().unwrap().take(16 << 20), &mut client).unwrap();
        });
        let sent: Vec<u8> = (0..16u32 << 20).map(|index| (index % 251) as u8).collect();
        let write = async {
            let mut rest = &sent[..];
            while !rest.is_empty() {
                rest = &rest[poll_fn(|context| socket.poll_write(context, &[IoSlice::new(rest)])).await.unwrap()..];
            }
        };
        let read = async {
            let (mut all, mut buffer) = (Vec::new(), vec![0; 100_000]);
            while let length @ 1.. = poll_fn(|context| socket.poll_read(context, &mut buffer)).await.unwrap() {
                all.extend_from_slice(&buffer[..length]);
            }
            all
        };
        assert!(zip(write, read).await.1 == sent);
        mirror.join().unwrap();
    });
}

#[test]
fn a_reset_stream_resets_its_peer() {
    on_core(async |core| {
        let (socket, mut client) = connected_pair(&core).await;
        client.write_all(b"x").unwrap();
        poll_fn(|context| socket.poll_read(context, &mut [0; 8])).await.unwrap();
        core.host().yield_now().await;
        socket.reset();
        drop(socket);
        let peer = std::thread::spawn(move || client.read(&mut [0]));
        while !peer.is_finished() {
            core.host().sleep(Duration::from_millis(1)).await;
        }
        assert_eq!(peer.join().unwrap().unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn a_mailbox_is_bounded_and_keeps_order_across_threads() {
    on_core(async |core| {
        let mailbox = Mailbox::new(4).unwrap();
        assert_eq!([0, 1, 2, 3, 4].map(|number| mailbox.send(number)), [Ok(()), Ok(()), Ok(()), Ok(()), Err(4)]);
        let receiver = mailbox.receiver(&core);
        let sender = std::thread::spawn(move || {
            for number in 4..2000 {
                while mailbox.send(number).is_err() {
                    std::thread::yield_now();
                }
            }
        });
        let mut received = Vec::new();
        while received.len() < 2000 {
            received.extend(receiver.receive().await);
        }
        assert!(received.into_iter().eq(0..2000));
        sender.join().unwrap();
    });
}

#[test]
fn datagrams_reach_the_owner_of_their_tag_even_from_a_mixed_train() {
    on_core(async |core| {
        let port = Port::bind(any_port(), &[10, 20, 30]).unwrap();
        let address = port.address();
        assert_eq!(Port::bind(address, &[10, 20]).err().map(|error| error.kind()), Some(ErrorKind::AddrInUse));
        let [first, second, third] = [10, 20, 30].map(|tag| port.open(&core, tag));
        let datagram = |tag: u32, fill: u8| [&tag.to_be_bytes()[..], &[fill; 96]].concat();

        // The kernel's steering alone: the first socket, which would pass on a stray, is not being read.
        let sender = UdpSocket::bind(any_port()).unwrap();
        for tag in [99, 30, 20] {
            sender.send_to(&datagram(tag, 0), address).unwrap();
        }
        assert_eq!(receive(&*third, 1).await, [datagram(30, 0)]);
        assert_eq!(receive(&*second, 1).await, [datagram(20, 0)]);
        assert_eq!(receive(&*first, 1).await, [datagram(99, 0)]);

        // Longer than one offloaded send may be.
        let train: Vec<_> = (0..150).map(|index| datagram(if index % 50 == 7 { 30 } else { 20 }, index)).collect();
        first.send(address, &train.concat(), 100);
        let (for_third, for_second): (Vec<_>, Vec<_>) = train.into_iter().partition(|datagram| datagram[3] == 30);
        assert_eq!(receive(&*second, 147).await, for_second);
        assert_eq!(receive(&*third, 3).await, for_third);
    });
}

#[test]
fn the_core_does_not_sleep_while_tasks_keep_waking_each_other() {
    on_core(async |core| {
        let baton = Rc::new((Cell::new(0), Signal::default()));
        for runner in 0..3 {
            let baton = baton.clone();
            core.host().detach(async move {
                for leg in (runner..3000).step_by(3) {
                    baton.1.wait_until(|| baton.0.get() == leg).await;
                    baton.0.set(leg + 1);
                    baton.1.notify();
                }
            });
        }
        baton.1.wait_until(|| baton.0.get() == 3000).await;
        assert_eq!(Rc::strong_count(&baton), 1);
    });
}
