//! NLM and NSM over UDP, on the NFS port's number. A rebooted Linux client says so in no other way.
//!
//! Few calls come like this, so the main thread passes them to their boxes. One that finds no room is dropped, and
//! its client sends it again.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::{SocketAddr, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::agent::{Entrance, Hall};
use super::status::Monitor;
use crate::io::uring::Watched;
use crate::nfs::{self, Route};
use crate::replica::Call;

/// Three objects of the longest kind, and the rest of a call.
const DATAGRAM_BYTES_MAX: usize = 4096;
const CALLS_MAX: usize = 64;

pub(super) async fn serve(socket: Watched<UdpSocket>, entrance: Arc<Entrance>, monitor: Rc<Monitor>) {
    let (socket, calls, mut buffer) = (Rc::new(socket), Rc::new(Cell::new(0)), [0; DATAGRAM_BYTES_MAX]);
    loop {
        monitor.host.yield_now().await;
        let received = poll_fn(|context| socket.poll_read_with(context, |socket| socket.recv_from(&mut buffer))).await;
        let Some((length, peer)) = received.ok().filter(|_| calls.get() < CALLS_MAX) else { continue };
        let caller = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        let call = Call { caller, record: Bytes::copy_from_slice(&buffer[..length]), age: Duration::ZERO };
        let (socket, calls, entrance, shared) = (socket.clone(), calls.clone(), entrance.clone(), monitor.clone());
        calls.update(|calls| calls + 1);
        monitor.host.detach(async move {
            if let Some(reply) = answer(&shared, &entrance.hall(), call).await {
                let _caller_will_resend = socket.get().send_to(&reply, peer);
            }
            calls.update(|calls| calls - 1);
        });
    }
}

async fn answer(monitor: &Monitor, hall: &Hall, call: Call) -> Option<Vec<u8>> {
    // A datagram has no PROXY header, so a balancer's would pass for its own.
    if monitor.cores.config.proxy_from.iter().any(|balancers| balancers.contains(&call.caller.ip())) {
        return None;
    }
    match hall.front.route_datagram(call.caller, &call.record)? {
        Route::Reply(reply) => Some(reply.to_vec()),
        Route::ToBox(id) => match hall.boxes.iter().find(|index| monitor.cores.box_id(**index) == Some(id)) {
            Some(&index) => monitor.call(index, call).await,
            // It may be one that this member has yet to learn of.
            None if hall.boxes.iter().any(|index| monitor.cores.box_id(*index).is_none()) => None,
            None => Some(nfs::no_such_box(&call.record).to_vec()),
        },
        Route::ToEveryBox => {
            let mut reply = None;
            for &index in &hall.boxes {
                reply = Some(monitor.call(index, call.clone()).await?);
            }
            reply
        }
        Route::ToBoxNamed(place) => monitor.call(hall.boxes[place], call).await,
        _ => None,
    }
}
