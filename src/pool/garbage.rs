//! Shards that wait to be deleted: for the commit that frees them, and for their last reader.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::{Goal, Pool, State};
use crate::error::Result;
use crate::ids::BackendId;
use crate::layout::{Shard, Stripe};

/// In one collection: under a second's work, so that other work and an unmount get their turn.
const SHARDS_PER_BACKEND: usize = 32;

#[derive(Default)]
pub struct Garbage {
    /// Oldest first, and collected in that order, as a reader's pin guards all later batches too.
    batches: VecDeque<Freed>,
    /// They go from all backends alike, or new stripes would find room on only a few.
    ripe: BTreeMap<BackendId, Vec<Shard>>,
    pin: Pin,
}

/// While this is held, no shard that the tree named when it was taken is deleted.
pub type Pin = Arc<()>;

struct Freed {
    /// The count of records that must be durable first.
    after: u64,
    readers: Weak<()>,
    shards: Vec<Shard>,
    /// The stripes that they make up, if those were dropped whole and still have all their parity.
    stripes: Vec<Arc<Stripe>>,
}

impl Garbage {
    pub fn pin(&self) -> Pin {
        Arc::clone(&self.pin)
    }

    pub fn add(&mut self, after: u64, shards: Vec<Shard>) {
        self.push(after, shards, Vec::new());
    }

    pub fn add_stripes(&mut self, after: u64, stripes: Vec<Arc<Stripe>>) {
        self.push(after, stripes.iter().flat_map(|stripe| stripe.shards()).collect(), stripes);
    }

    fn push(&mut self, after: u64, shards: Vec<Shard>, stripes: Vec<Arc<Stripe>>) {
        if !shards.is_empty() {
            let readers = Arc::downgrade(&std::mem::take(&mut self.pin));
            self.batches.push_back(Freed { after, readers, shards, stripes });
        }
    }

    /// A stripe whose shards wait to be deleted. None is given out twice.
    pub fn take_dropped_stripe(&mut self) -> Option<Arc<Stripe>> {
        self.batches.iter_mut().find_map(|batch| batch.stripes.pop())
    }

    fn take_ripe(&mut self, durable: u64) -> Vec<Shard> {
        let is_ripe = |batch: &&Freed| batch.after <= durable && batch.readers.strong_count() == 0;
        let count = self.batches.iter().take_while(is_ripe).count();
        for shard in self.batches.drain(..count).flat_map(|batch| batch.shards) {
            self.ripe.entry(shard.backend).or_default().push(shard);
        }
        let some_of =
            |own: &mut Vec<Shard>| own.split_off(own.len().saturating_sub(SHARDS_PER_BACKEND));
        let taken = self.ripe.values_mut().flat_map(some_of).collect();
        self.ripe.retain(|_, own| !own.is_empty());
        taken
    }

    fn contains(&self, shard: &Shard) -> bool {
        let waiting = self.batches.iter().map(|batch| &batch.shards);
        waiting.chain(self.ripe.get(&shard.backend)).any(|shards| shards.contains(shard))
    }
}

impl Pool {
    /// Has shards deleted that the tree does not name.
    pub fn discard(&self, shards: Vec<Shard>) {
        self.state.lock().discard(shards);
    }

    /// Deletes some of the shards whose time has come. False if there were none.
    pub fn collect_garbage(&self) -> bool {
        let durable = self.state.lock().durable;
        self.collect_garbage_up_to(durable)
    }

    /// Like `collect_garbage`, but waits if only readers are in the way.
    pub(super) fn collect_garbage_after_readers(&self) -> bool {
        let deadline = Instant::now() + self.config.io_timeout;
        let is_pinned = |state: &State| {
            let oldest = state.garbage.batches.front();
            oldest.is_some_and(|it| it.after <= state.durable && it.readers.strong_count() > 0)
        };
        while is_pinned(&self.state.lock()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.collect_garbage()
    }

    /// Whether `free_deleted` would find any.
    pub fn has_room_to_free(&self) -> bool {
        let state = self.state.lock();
        let has_garbage = !state.garbage.batches.is_empty() || !state.garbage.ripe.is_empty();
        state.has_leftovers() || state.tree.has_expired_rows() || has_garbage
    }

    /// Frees all that has been deleted or moved.
    pub fn free_deleted(&self) -> Result<()> {
        while self.expire_some() {}
        self.flush(Goal::Commit)?;
        while self.collect_garbage() {}
        Ok(())
    }

    /// Whether any of these shards is waiting to be deleted.
    pub fn is_discarded(&self, mut shards: impl Iterator<Item = Shard>) -> bool {
        let (_collecting, state) = (self.collecting.lock(), self.state.lock());
        shards.any(|shard| state.garbage.contains(&shard))
    }

    /// Collects as if this many records were durable.
    pub fn collect_garbage_up_to(&self, durable: u64) -> bool {
        if !self.members.can_commit() && !self.is_out_of_room() {
            return false;
        }
        // Whoever waits for space must not take an empty queue for a finished collection.
        let _collecting = self.collecting.lock();
        let shards = self.state.lock().garbage.take_ripe(durable);
        if shards.is_empty() {
            return false;
        }
        self.store.remove(&shards);
        for shard in shards {
            self.store.clear_flaw(shard);
        }
        self.measure_space();
        true
    }

    /// Writes are counted as they happen, but only a probe sees what deletions have freed.
    pub(super) fn measure_space(&self) {
        self.members.probe_local();
        self.store.refresh_capacity();
    }
}
