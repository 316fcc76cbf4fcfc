//! Bounds the changes that this member has under way in one box. The rest wait here, in order.
//!
//! On the primary the bound keeps down the work that each commit wakes. On any other member it keeps waiting changes
//! here, where their age is counted, and out of the channel to the primary.

use std::net::Ipv6Addr;
use std::rc::Rc;

use super::budget::{Account, Pool};
use super::load::Price;
use crate::io::Host;
use crate::replica::{Call, Reset};

/// With the last change that fits, this is still below the 8 MiB that a primary takes from a member.
const BYTES_MAX: usize = 7 << 20;
/// The least that a change counts for, which makes it 448 of the 512 calls that a primary takes.
const CHANGE_BYTES_MIN: usize = 16 << 10;

pub struct Gate {
    host: Host,
    room: Rc<Account>,
}

impl Gate {
    pub fn new(host: Host) -> Gate {
        // A pool's only account gets half of it.
        Gate { host, room: Pool::new(2 * BYTES_MAX).account(Ipv6Addr::UNSPECIFIED.into()) }
    }

    /// Hands the call to `run`: a query at once, a change when there is room.
    pub async fn pass<T>(&self, mut call: Call, run: impl AsyncFnOnce(Call) -> Result<T, Reset>) -> Result<T, Reset> {
        let mut _ticket = None;
        if Price::of(&call.record).is_change() {
            let arrived = self.host.now();
            _ticket = Some(self.room.take(call.record.len().max(CHANGE_BYTES_MIN)).await);
            call.age += self.host.now() - arrived;
        }
        run(call).await
    }
}
