//! How full the pool is, and how many dead bytes it puts up with.
//!
//! Compaction trades writes for space, so it follows the space that is left.

use std::time::{Duration, Instant};

use super::Pool;
use crate::ids::StripeId;
use crate::meta::Stripes;
use crate::store::Capacity;

/// However full the pool is, one byte may be dead for this many that live.
const LIVE_PER_DEAD: u64 = 16;
/// Even at that fill, so many free a stripe's worth.
const MOST_COMPACTIONS: u64 = LIVE_PER_DEAD;

/// A pool is nearly full once more bytes than this are used for each that is free.
const USED_PER_FREE: u64 = 9;
const EXPLANATION_PAUSE: Duration = Duration::from_secs(60);

/// In bytes of file data, after any compression.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// With the overwritten and deleted bytes that a full pool would keep, and the room that is kept
    /// for preallocated ones.
    pub used_bytes: u64,
    /// If all of it were cold.
    pub free_bytes: u64,
    /// Those of the used bytes that only snapshots hold.
    pub snapshot_bytes: u64,
    pub inodes: u64,
    /// An estimate: each costs its records on every backend.
    pub free_inodes: u64,
}

impl Usage {
    /// Whether the pool is nearly full, and deleting its snapshots would at least double the room.
    pub fn is_filled_by_snapshots(&self) -> bool {
        self.free_bytes < self.used_bytes / USED_PER_FREE && self.snapshot_bytes > self.free_bytes
    }
}

/// As many may be dead as are free, so a pool that is half full has two live bytes for each.
fn tolerated(stripes: &Stripes, free_bytes: u64) -> u64 {
    free_bytes.max(stripes.live_bytes() / LIVE_PER_DEAD)
}

/// Beyond so many dead bytes, compaction in the background is too slow, and the writers do it.
pub(super) fn most_dead_bytes(stripes: &Stripes, capacity: &Capacity) -> u64 {
    let tolerated = tolerated(stripes, capacity.available_bytes);
    tolerated.saturating_add(tolerated / 3 + capacity.stripe_bytes as u64)
}

impl Pool {
    /// Free room may be on other backends than the ones that work is waiting for.
    pub fn tolerated_dead_bytes(&self, is_room_needed: bool) -> u64 {
        let free_bytes = if is_room_needed { 0 } else { self.store.capacity().available_bytes };
        tolerated(&self.state.lock().tree.stripes, free_bytes)
    }

    /// Whether a stripe has a larger share of dead bytes than a full pool would keep, and a copy
    /// without them would have shorter shards.
    pub fn is_wasteful(&self, id: StripeId) -> bool {
        let new_k = self.copying().shape.k;
        self.state.lock().tree.stripes.get(id).is_some_and(|it| {
            let (old_k, data_bytes) = (it.shape().k, it.geometry().data_bytes);
            let kept_bytes = it.live_bytes() + it.live_bytes() / LIVE_PER_DEAD;
            (data_bytes * new_k.min(old_k) / old_k) as u64 > kept_bytes
        })
    }

    /// For work that takes room as writers do. Compaction could not start once that is gone.
    pub fn keep_up_with_dead_bytes(&self) {
        let is_behind = || {
            self.store.refresh_capacity();
            let stripes = &self.state.lock().tree.stripes;
            stripes.dead_bytes() > most_dead_bytes(stripes, &self.store.capacity())
        };
        (0..MOST_COMPACTIONS).all(|_| is_behind() && self.ask_upkeep(|it| it.reclaim()));
    }

    /// `ENOSPC` cannot say that deleting files would not help, so the log does.
    pub(super) fn explain_no_space(&self) {
        let mut state = self.state.lock();
        let is_due = state.explained_at.is_none_or(|at| at.elapsed() >= EXPLANATION_PAUSE);
        if is_due && !state.tree.snapshots.is_empty() {
            state.explained_at = Some(Instant::now());
            let snapshot_bytes = state.tree.stripes.snapshot_bytes();
            drop(state);
            tracing::warn!(
                snapshot_bytes,
                "the pool is full, and deleting a file frees nothing while a snapshot has it; see \
                 `udlrcfs snapshot list`"
            );
        }
    }

    pub fn usage(&self) -> Usage {
        let (copying, is_whole) = (self.copying(), self.homeless_bytes() == 0);
        let (state, capacity) = (self.state.lock(), self.store.capacity());
        let (stripes, buffered_bytes) =
            (&state.tree.stripes, state.tree.buffer.footprint_bytes() as u64);
        // Compaction needs room, which other programs may have taken.
        let reclaimable_bytes =
            (stripes.separable_dead_bytes().saturating_sub(tolerated(stripes, 0)))
                .min(capacity.available_bytes.saturating_mul(2));
        let are_copies_as_cheap =
            stripes.census().shapes.iter().all(|(it, _)| copying.most_room_freed(*it) == 1.0);
        let gain_bytes = if is_whole && are_copies_as_cheap { reclaimable_bytes } else { 0 };
        let free_bytes =
            capacity.available_bytes.saturating_add(gain_bytes).saturating_sub(buffered_bytes);
        let kept_bytes = stripes.live_bytes() + stripes.dead_bytes() - reclaimable_bytes;
        Usage {
            used_bytes: capacity.preallocated_bytes.saturating_add(kept_bytes + buffered_bytes),
            free_bytes,
            snapshot_bytes: stripes.snapshot_bytes(),
            inodes: state.tree.inode_count() as u64,
            free_inodes: free_bytes / 512 / self.members.all().len() as u64,
        }
    }
}
