//! The counters in `status`. The field names are those of the JSON that scripts rely on.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};

use crate::pool::Pool;

/// Since the pool was opened. Repairs, their reads and checksum errors count 4 KiB blocks.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counters {
    pub local_repairs: u64,
    pub global_repairs: u64,
    pub repair_reads: u64,
    /// What that code would have read for the same repairs.
    #[serde(default)]
    pub reed_solomon_reads: u64,
    pub checksum_errors: u64,
    pub slow_bypasses: u64,
    /// Requests for ranges of shards.
    pub backend_reads: u64,
    pub backend_read_bytes: u64,
    pub backend_written_bytes: u64,
    /// What has passed the mount, and so not what the kernel's cache has served.
    #[serde(default)]
    pub file_read_bytes: u64,
    #[serde(default)]
    pub file_written_bytes: u64,
}

impl Counters {
    /// It takes no lock.
    pub fn of(pool: &Pool) -> Self {
        let (store, traffic) = (&pool.store.counters, &pool.members.traffic);
        let load = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        Self {
            local_repairs: load(&store.local_repairs),
            global_repairs: load(&store.global_repairs),
            repair_reads: load(&store.repair_reads),
            reed_solomon_reads: load(&store.reed_solomon_reads),
            checksum_errors: load(&store.checksum_errors),
            slow_bypasses: load(&store.slow_bypasses),
            backend_reads: load(&traffic.reads),
            backend_read_bytes: load(&traffic.read_bytes),
            backend_written_bytes: load(&traffic.written_bytes),
            file_read_bytes: load(&pool.file_traffic.read_bytes),
            file_written_bytes: load(&pool.file_traffic.written_bytes),
        }
    }
}
