//! Administration: what can be asked of a pool, the answers, and the socket that carries both.

mod advice;
mod advice_text;
mod alerts;
mod client;
mod health;
mod inspect;
mod metrics;
mod protocol;
mod server;
mod service;
mod status;

#[cfg(test)]
pub use advice::{Advice, Remedy};
pub use alerts::watch as watch_health;
pub use client::Daemon;
pub use health::{Health, UnreadableFile, join_ranges};
pub use inspect::{Inspection, ShardReport};
pub use metrics::Metrics;
pub use protocol::Request;
pub use server::Server;
pub use service::{ScrubReport, execute};
pub use status::{BackendState, Status};

/// An enum's variant as JSON spells it.
pub fn word(variant: &impl serde::Serialize) -> String {
    serde_json::to_string(variant).unwrap_or_default().replace('"', "")
}
