//! Administration: what can be asked of a pool, the answers, and the socket that carries both.

mod advice;
mod advice_text;
mod alerts;
mod backends;
mod cache;
mod client;
mod counters;
mod health;
mod http;
mod inspect;
mod keys;
mod metrics;
mod page;
mod protocol;
mod remaining;
mod roll_call;
mod server;
mod service;
mod snapshots;
mod sockets;
mod status;
mod warnings;

pub use advice::Advice;
#[cfg(test)]
pub use advice::Remedy;
pub use alerts::watch as watch_health;
pub use backends::BackendState;
pub use cache::CacheReport;
pub use client::Daemon;
pub use health::{Health, UnreadableFile, join_ranges};
pub use http::Metrics;
pub use inspect::{Inspection, ShardReport};
pub use keys::KeyList;
pub use protocol::{Description, Request};
pub use remaining::Remaining;
pub use roll_call::{is_dead, mount_at, mount_holding};
pub use server::Server;
pub use service::{ScrubReport, execute};
pub use snapshots::{CreatedSnapshot, DeletedSnapshots, SnapshotList};
pub use status::Status;
pub use warnings::{Placement, Warning};

/// An enum's variant as JSON spells it.
pub fn word(variant: &impl serde::Serialize) -> String {
    serde_json::to_string(variant).unwrap_or_default().replace('"', "")
}
