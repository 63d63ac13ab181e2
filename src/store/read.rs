//! Reads a stripe's data, rebuilding whatever is missing or rotten on the way.

use std::ops::Range;

use super::Store;
use super::blocks::Blocks;
use crate::error::{Error, Result};
use crate::layout::{BLOCK_BYTES, Shard, Stripe};

/// The same blocks of several shards.
pub(super) struct ShardsRead {
    /// As complete as the code can make them.
    pub shards: Vec<Blocks>,
    /// What was read to rebuild them. `None` if nothing had to be.
    pub repair_bytes: Option<usize>,
}

impl Store {
    /// Fills `out` with the stripe's bytes from `offset` on, or fails. It never writes back: it
    /// only asks for the stripe to be healed.
    pub fn read(&self, stripe: &Stripe, offset: usize, mut out: &mut [u8]) -> Result<()> {
        for (number, range) in stripe.geometry.split(offset..offset + out.len()) {
            let blocks = stripe.geometry.widen(&range, BLOCK_BYTES);
            let ShardsRead { mut shards, repair_bytes } =
                self.read_shards(stripe, &[number], &blocks)?;
            if repair_bytes.is_some() {
                self.damage.lock().requested.insert(stripe.id);
            }
            let blocks =
                shards.pop().filter(Blocks::is_whole).ok_or(Error::Unreadable(stripe.id.0))?;
            let (front, rest) = out.split_at_mut(range.len());
            front.copy_from_slice(blocks.slice(&range));
            out = rest;
        }
        Ok(())
    }

    /// Reads a range of whole blocks of the `wanted` shards.
    pub(super) fn read_shards(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        range: &Range<usize>,
    ) -> Result<ShardsRead> {
        let shards: Vec<Shard> = stripe.shards().collect();
        let present: Vec<_> =
            wanted.iter().map(|&n| shards[n]).filter(|&s| self.is_present(s)).collect();
        let mut fetched = present.iter().zip(self.fetch(stripe, &present, range)?).peekable();
        let mut results: Vec<Blocks> = (wanted.iter())
            .map(|&number| fetched.next_if(|(shard, _)| **shard == shards[number]))
            .map(|found| found.map_or_else(|| Blocks::lost(range), |(_, blocks)| blocks))
            .collect();
        if results.iter().all(Blocks::is_whole) {
            return Ok(ShardsRead { shards: results, repair_bytes: None });
        }
        let mut read_bytes = 0;

        // Shards that are wholly lost share one plan, and so their reads.
        let (lost, rotten): (Vec<_>, Vec<_>) = (wanted.iter().copied().zip(&mut results))
            .partition(|(_, blocks)| !blocks.is_good.contains(&true));
        let (numbers, lost): (Vec<_>, Vec<_>) = lost.into_iter().unzip();
        for (blocks, rebuilt) in
            lost.into_iter().zip(self.rebuild(stripe, &numbers, range, &mut read_bytes)?)
        {
            blocks.patch(rebuilt);
        }
        for (number, blocks) in rotten {
            for run in blocks.lost_ranges() {
                self.rebuild(stripe, &[number], &run, &mut read_bytes)?
                    .into_iter()
                    .for_each(|run| blocks.patch(run));
            }
        }
        for (&number, blocks) in wanted.iter().zip(&results).filter(|(n, _)| **n < stripe.shape.k) {
            let base = number * stripe.geometry.shard_bytes;
            for run in blocks.lost_ranges() {
                self.damage.lock().note_unreadable(stripe.id, base + run.start..base + run.end);
            }
        }
        Ok(ShardsRead { shards: results, repair_bytes: Some(read_bytes) })
    }
}
