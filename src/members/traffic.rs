//! Counts of I/O since the pool was opened. Probes do not count.

use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

/// Bytes of shards, journals and checkpoints, over all members.
#[derive(Default)]
pub struct Traffic {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    /// Of shards only.
    pub reads: AtomicU64,
}

/// The field names are those of `status --json`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct MemberCounters {
    /// Requests that failed, other than for an absent object or a lack of room.
    pub io_errors: u64,
    /// In blocks.
    pub checksum_errors: u64,
    /// Of shards. A short read that polling has served is left out.
    pub timed_reads: u64,
    pub read_seconds: f64,
    /// Each until it was durable.
    pub timed_writes: u64,
    pub write_seconds: f64,
}
