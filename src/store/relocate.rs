//! Copies a stripe's shards from one backend to another that it does not use yet.

use super::Store;
use super::fetch::Outgoing;
use super::seal::write_failure;
use crate::error::{Error, Result};
use crate::layout::Stripe;

impl Store {
    /// Writes the shards that `new` has elsewhere than `old`, rebuilding any that cannot be read.
    pub fn relocate(&self, old: &Stripe, new: &Stripe) -> Result<()> {
        let moved = old.shards().zip(new.shards()).enumerate().filter(|(_, (from, to))| from != to);
        let (numbers, shards): (Vec<_>, Vec<_>) =
            moved.map(|(number, (_, to))| (number, to)).unzip();
        if !self.has_room_for(&shards, old.geometry.shard_bytes) {
            return Err(Error::NoSpace);
        }
        let read = self.read_shards(old, &numbers, &(0..old.geometry.shard_bytes))?;
        if !read.shards.iter().all(|blocks| blocks.is_whole()) {
            return Err(Error::Unreadable(old.id.0));
        }
        let outgoing = (shards.iter().zip(read.shards)).map(|(&shard, blocks)| Outgoing {
            shard,
            bytes: blocks.bytes.into(),
            lost: Vec::new(),
        });
        self.put_all_or_none(new, outgoing.collect()).map_err(write_failure)?;
        self.refresh_capacity();
        Ok(())
    }
}
