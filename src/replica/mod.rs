//! Replication.

mod service;

pub use service::{Call, Refusal, Reset, Service};
