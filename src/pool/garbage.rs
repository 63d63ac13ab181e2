//! Shards that wait to be deleted: for the commit that frees them, and for their last reader.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::{Pool, State};
use crate::layout::Shard;

/// About a second's work for one hard disk, so that other work and an unmount get their turn.
const SHARDS_PER_COLLECTION: usize = 128;

#[derive(Default)]
pub struct Garbage {
    /// Oldest first, and collected in that order, as a reader's pin guards all later batches too.
    batches: VecDeque<Batch>,
    pin: Pin,
}

/// While this is held, no shard that the tree named when it was taken is deleted.
pub type Pin = Arc<()>;

struct Batch {
    /// The count of records that must be durable first.
    after: u64,
    readers: Weak<()>,
    shards: Vec<Shard>,
}

impl Garbage {
    pub fn pin(&self) -> Pin {
        Arc::clone(&self.pin)
    }

    pub fn add(&mut self, after: u64, shards: Vec<Shard>) {
        if !shards.is_empty() {
            let readers = Arc::downgrade(&std::mem::take(&mut self.pin));
            self.batches.push_back(Batch { after, readers, shards });
        }
    }

    fn take_ripe(&mut self, durable: u64) -> Vec<Shard> {
        let is_ripe = |it: &&mut Batch| it.after <= durable && it.readers.strong_count() == 0;
        let mut taken = Vec::new();
        while taken.len() < SHARDS_PER_COLLECTION
            && let Some(Batch { shards, .. }) = self.batches.front_mut().filter(is_ripe)
        {
            taken.extend(
                shards.drain(shards.len().saturating_sub(SHARDS_PER_COLLECTION - taken.len())..),
            );
            if shards.is_empty() {
                self.batches.pop_front();
            }
        }
        taken
    }
}

impl Pool {
    /// Deletes some of the shards whose time has come. False if there were none.
    pub fn collect_garbage(&self) -> bool {
        let durable = self.state().durable;
        self.collect_garbage_up_to(durable)
    }

    /// Like `collect_garbage`, but waits if only readers are in the way.
    pub(super) fn collect_garbage_after_readers(&self) -> bool {
        let deadline = Instant::now() + self.config.io_timeout;
        let is_pinned = |state: &State| {
            let oldest = state.garbage.batches.front();
            oldest.is_some_and(|it| it.after <= state.durable && it.readers.strong_count() > 0)
        };
        while is_pinned(&self.state()) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.collect_garbage()
    }

    /// Whether any of these shards is waiting to be deleted.
    pub fn is_discarded(&self, mut shards: impl Iterator<Item = Shard>) -> bool {
        let (_collecting, state) = (self.collecting.lock(), self.state());
        shards.any(|shard| state.garbage.batches.iter().any(|batch| batch.shards.contains(&shard)))
    }

    /// Collects as if this many records were durable.
    pub fn collect_garbage_up_to(&self, durable: u64) -> bool {
        if !self.members.can_commit() {
            return false;
        }
        // Whoever waits for space must not take an empty queue for a finished collection.
        let _collecting = self.collecting.lock();
        let shards = self.state().garbage.take_ripe(durable);
        if shards.is_empty() {
            return false;
        }
        self.store.remove(&shards);
        for shard in shards {
            self.store.damage.lock().clear(shard);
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
