//! Copies of data shards on a fast disk. Shards never change, so a copy is never stale, and the cache
//! needs no journal. Nothing may rely on it: any copy can be gone or rotten.
//!
//! This knows which copies there are. `upkeep` chooses them, and is their only writer.

mod anchor;
mod claim;
mod gathered;
mod problem;
mod read;
mod write;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use claim::{Purpose, Tended};
pub use problem::Problem;
pub(super) use read::Need;

use super::shard;
use crate::backend::{Backend, Medium};
use crate::config::CacheConfig;
use crate::ids::PoolId;
use crate::layout::{BLOCK_BYTES, ShardId};
use crate::members::{Backoff, Members, Site};

/// Reads go to the backends once the cache has made no progress for this long.
const READ_PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
/// It bounds their memory. With full shards, they make 8 TiB.
const MOST_COPIES: usize = 1 << 21;

pub struct Cache {
    pub config: CacheConfig,
    /// Of reads of files.
    pub hit_bytes: AtomicU64,
    pub miss_bytes: AtomicU64,
    pool: PoolId,
    format: shard::Format,
    quiet_period: Duration,
    site: Arc<Site>,
    /// The same directory, for calls that a program waits for. A slow write does not make it late.
    impatient_site: Arc<Site>,
    state: Mutex<State>,
    gathered: Mutex<gathered::Gathered>,
    speed: Arc<Mutex<read::Speed>>,
    is_released: AtomicBool,
}

#[derive(Default)]
struct State {
    phase: Phase,
    purpose: Purpose,
    /// One that is only looked at need not exist.
    exists: bool,
    /// With the room that each takes.
    copies: BTreeMap<ShardId, u64>,
    used_bytes: u64,
    /// The most that the free space on its disk allows.
    fitting_bytes: u64,
    /// What it held when a write was refused for lack of room, as under a quota.
    quota_bytes: Option<u64>,
    refusals: Backoff,
    /// Copies that are rotten or gone, until they have been deleted.
    spoiled: BTreeSet<ShardId>,
    spoiled_count: u64,
    next_look: Option<Instant>,
    failures: Backoff,
    /// Of a cache that is being deleted, at the last look.
    fingerprint: Option<u64>,
}

#[derive(Clone, Default, PartialEq)]
enum Phase {
    #[default]
    Unopened,
    Listing,
    /// Only now are the copies known. Otherwise any shard is worth asking for.
    Listed,
    Closed(Problem),
}

pub struct Condition {
    pub is_listed: bool,
    pub used_bytes: u64,
    pub spoiled_count: u64,
    pub problem: Option<Problem>,
}

impl Cache {
    /// It does no I/O.
    pub fn new(
        config: CacheConfig,
        site: Arc<Site>,
        members: &Members,
        quiet_period: Duration,
    ) -> Self {
        site.backend.set_owner(members.owner);
        Self {
            config,
            hit_bytes: AtomicU64::default(),
            miss_bytes: AtomicU64::default(),
            pool: members.pool,
            format: shard::Format::of(members),
            quiet_period,
            impatient_site: site.with_timeout(READ_PATIENCE),
            site: site.with_timeout(PATIENCE),
            state: Mutex::default(),
            gathered: Mutex::default(),
            speed: Arc::default(),
            is_released: AtomicBool::default(),
        }
    }

    /// The room that a copy takes, with a block for its inode and name.
    pub fn cost(&self, shard_bytes: usize) -> u64 {
        (self.format.object_bytes(shard_bytes).next_multiple_of(BLOCK_BYTES) + BLOCK_BYTES) as u64
    }

    pub fn holds(&self, shard: ShardId) -> bool {
        let state = self.state.lock();
        state.copies.contains_key(&shard) && !state.spoiled.contains(&shard)
    }

    pub fn bytes_of(&self, shard: ShardId) -> u64 {
        self.state.lock().copies.get(&shard).copied().unwrap_or(0)
    }

    /// Negative if it holds more than it may.
    pub fn room_bytes(&self) -> i128 {
        let state = self.state.lock();
        let room = i128::from(self.limit_bytes(&state)) - i128::from(state.used_bytes);
        if state.copies.len() < MOST_COPIES { room } else { room.min(0) }
    }

    fn limit_bytes(&self, state: &State) -> u64 {
        self.config.size_bytes.min(state.fitting_bytes).min(state.quota_bytes.unwrap_or(u64::MAX))
    }

    pub fn spoiled(&self) -> Vec<ShardId> {
        self.state.lock().spoiled.iter().copied().collect()
    }

    pub fn is_closed(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Closed(_))
    }

    pub fn exists(&self) -> bool {
        self.state.lock().exists
    }

    pub fn medium(&self) -> Option<Medium> {
        self.site.backend.medium()
    }

    /// It does no I/O.
    pub fn condition(&self) -> Condition {
        let is_slow = self.is_slow() || self.site.is_late();
        let state = self.state.lock();
        let limit_bytes = self.limit_bytes(&state);
        let problem = match &state.phase {
            Phase::Closed(problem) => Some(problem.clone()),
            _ if is_slow => Some(Problem::Slow),
            Phase::Listed if limit_bytes < self.config.size_bytes => {
                Some(Problem::Full(limit_bytes))
            }
            _ => (state.spoiled_count > 0).then_some(Problem::Rotten(state.spoiled_count)),
        };
        let State { used_bytes, spoiled_count, .. } = *state;
        Condition { is_listed: state.phase == Phase::Listed, used_bytes, spoiled_count, problem }
    }

    /// An unmount does not wait for it.
    fn call<T: Send + 'static>(
        &self,
        call: impl Fn(&dyn Backend) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let is_released = || self.is_released.load(Ordering::SeqCst);
        if is_released() {
            return Err(io::Error::other("the pool has been closed"));
        }
        self.site.start(call).wait_until(|site| site.is_overdue(1) || is_released())
    }
}
