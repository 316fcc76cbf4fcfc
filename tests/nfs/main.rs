//! The protocols, from the bytes of a call to the bytes of its reply, against a lone box on a simulated disk.

mod allow;
mod bench;
mod damage;
mod files;
mod listing;
mod mounting;
mod mutation;
mod permissions;
mod reply_cache;
mod v4;
mod wire;
