//! Copies a stripe's shards from one backend to another that it does not use yet.

use super::Store;
use super::copies::Sources;
use super::fetch::Outgoing;
use super::seal::write_failure;
use crate::error::{Error, Result};
use crate::layout::{Shard, Stripe};
use crate::members::Naming;

/// Their numbers, and where they are in `new`.
fn moved_shards(old: &Stripe, new: &Stripe) -> (Vec<usize>, Vec<Shard>) {
    let moved = old.shards().zip(new.shards()).enumerate().filter(|(_, (from, to))| from != to);
    moved.map(|(number, (_, to))| (number, to)).unzip()
}

impl Store {
    pub fn has_room_to_relocate(&self, old: &Stripe, new: &Stripe) -> bool {
        self.has_room_for(&moved_shards(old, new).1, old.geometry.shard_bytes, 0)
    }

    /// Writes the shards that `new` has elsewhere than `old`, rebuilding any that cannot be read.
    pub fn relocate(&self, old: &Stripe, new: &Stripe) -> Result<()> {
        let (numbers, shards) = moved_shards(old, new);
        drop(self.claim_room(&shards, old.geometry.shard_bytes, 0)?);
        let read = self.read_for_upkeep(old, &numbers, Sources::CacheFirst)?;
        if !read.shards.iter().all(|blocks| blocks.is_whole()) {
            return Err(Error::Unreadable(old.id.0));
        }
        let outgoing = (shards.iter().zip(read.shards)).map(|(&shard, blocks)| Outgoing {
            shard,
            bytes: blocks.bytes.into(),
            lost: Vec::new(),
        });
        let permit = self.claim_room(&shards, old.geometry.shard_bytes, 0)?;
        // They may be moving back to where the last commit has them.
        self.put_all_or_none(new, outgoing.collect(), Naming::Known, permit)
            .map_err(write_failure)?;
        self.refresh_capacity();
        Ok(())
    }
}
