//! Adds and deletes copies.

use bytes::Bytes;

use super::{Cache, Phase, shard};
use crate::backend;
use crate::layout::{ShardId, Stripe};

impl Cache {
    /// Counts a copy that is there.
    pub fn adopt(&self, shard: ShardId, shard_bytes: usize) {
        let (mut state, bytes) = (self.state.lock(), self.cost(shard_bytes));
        if !matches!(state.phase, Phase::Closed(_)) && state.copies.insert(shard, bytes).is_none() {
            state.used_bytes += bytes;
        }
    }

    /// Whether it has succeeded. A crash leaves all of the copy, or nothing.
    pub fn add(&self, stripe: &Stripe, shard: ShardId, bytes: Bytes) -> bool {
        let (key, header) = (self.format.key(stripe, shard), self.format.header(stripe, shard));
        let name = self.pool.qualify(&shard::name(shard));
        match self.call(move |it| key.compose(&header, &bytes, &[], |parts| it.put(&name, parts))) {
            Ok(()) => {
                self.adopt(shard, stripe.geometry.shard_bytes);
                self.state.lock().spoiled.remove(&shard);
                return true;
            }
            Err(error) if backend::is_full(&error) => self.note_refusal(),
            Err(error) => self.close_for_longer(error.into()),
        }
        false
    }

    pub fn remove(&self, shards: &[ShardId]) {
        if shards.is_empty() {
            return;
        }
        // First, so that a read which finds one gone knows why.
        let mut state = self.state.lock();
        for shard in shards {
            state.used_bytes -= state.copies.remove(shard).unwrap_or(0);
        }
        drop(state);
        let names: Vec<_> = shards.iter().map(|&it| self.pool.qualify(&shard::name(it))).collect();
        match self.call(move |it| it.remove_all(&names)) {
            Ok(()) => {
                let mut state = self.state.lock();
                shards.iter().for_each(|shard| _ = state.spoiled.remove(shard));
            }
            Err(error) => self.close_for_longer(error.into()),
        }
    }
}
