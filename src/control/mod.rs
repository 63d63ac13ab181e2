//! Administration: what can be asked of a pool, the answers, and the socket that carries both.

mod client;
mod health;
mod inspect;
mod protocol;
mod server;
mod service;
mod status;

pub use client::Daemon;
pub use health::Health;
pub use inspect::{Inspection, ShardReport};
pub use protocol::Request;
pub use server::Server;
pub use service::execute;
pub use status::{BackendState, Status};
