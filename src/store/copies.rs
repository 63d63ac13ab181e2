//! Where reads, repairs and scrubs meet the cache.

use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::blocks::Blocks;
use super::cache::Need;
use super::{Store, Wanted};
use crate::layout::{BLOCK_BYTES, ShardId, Stripe};
use crate::members::Caching;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sources {
    CacheFirst,
    /// For work that must learn what the backends hold.
    BackendsOnly,
}

impl Store {
    /// Whether a shard is known to have a copy that can be read at once.
    pub(super) fn has_copy(&self, shard: ShardId, sources: Sources) -> bool {
        let cache = self.cache.as_ref().filter(|_| sources == Sources::CacheFirst);
        cache.is_some_and(|it| it.holds(shard) && it.is_worth_asking(shard, Need::Optional))
    }

    pub fn is_cached(&self, Wanted { stripe, range, .. }: Wanted) -> bool {
        self.cache.as_ref().is_some_and(|cache| {
            stripe.locate(range).all(|(number, _)| cache.holds(stripe.data_shard(number)))
        })
    }

    /// For each range of whole blocks, by the number of its shard, those blocks if a copy has them all.
    pub(super) fn read_copies<'a>(
        &self,
        wanted: impl Iterator<Item = (&'a Stripe, usize, &'a Range<usize>)>,
        caching: Caching,
        sources: Sources,
    ) -> Vec<Option<Blocks>> {
        let start = |(stripe, number, range)| match sources {
            Sources::CacheFirst => {
                self.start_copy((stripe, number), range, caching, Need::Optional)
            }
            Sources::BackendsOnly => None,
        };
        let fetches: Vec<_> = wanted.map(start).collect();
        fetches.into_iter().map(|fetch| self.finish_copy(fetch?).filter(Blocks::is_whole)).collect()
    }

    /// Takes the lost blocks from whatever is left of a copy, however slow the cache is.
    pub(super) fn patch_from_copy(&self, stripe: &Stripe, number: usize, blocks: &mut Blocks) {
        for run in blocks.lost_ranges() {
            let fetch = self.start_copy((stripe, number), &run, Caching::Own, Need::LastResort);
            fetch
                .and_then(|it| self.finish_copy(it))
                .into_iter()
                .for_each(|copy| blocks.patch(copy));
        }
    }

    /// Gives up the copies that differ from the shards of a stripe which has been verified. One that was
    /// made of a shard before a scrub corrected it has checksums that hold.
    pub(super) fn check_copies(&self, stripe: &Stripe, shards: &[&[u8]]) {
        let Some(cache) = &self.cache else { return };
        let whole = 0..stripe.geometry.shard_bytes;
        let wanted = (0..stripe.shape.k).map(|number| (stripe, number, &whole));
        let copies = self.read_copies(wanted, Caching::Nothing, Sources::CacheFirst);
        for (number, (copy, shard)) in copies.into_iter().zip(shards).enumerate() {
            if copy.is_some_and(|it| it.bytes != *shard) {
                cache.spoil(stripe.data_shard(number));
            }
        }
    }

    pub(super) fn note_hit(&self, bytes: usize) {
        self.cache
            .iter()
            .for_each(|it| _ = it.hit_bytes.fetch_add(bytes as u64, Ordering::Relaxed));
    }

    /// `blocks` begin at `start`, and `wanted_bytes` of them were asked for.
    pub(super) fn note_miss(
        &self,
        shard: ShardId,
        start: usize,
        blocks: Option<&Bytes>,
        wanted_bytes: usize,
    ) {
        let Some(cache) = &self.cache else { return };
        cache.miss_bytes.fetch_add(wanted_bytes as u64, Ordering::Relaxed);
        cache.gather(shard, start, blocks.cloned().unwrap_or_default());
    }

    /// For a stripe that the tree has, with the bytes that it stores.
    pub fn note_written(&self, stripe: &Stripe, data: &Bytes) {
        let Some(cache) = &self.cache else { return };
        for (number, part) in stripe.geometry.split(0..data.len()) {
            let start = number * stripe.geometry.shard_bytes;
            cache.gather(stripe.data_shard(number), 0, data.slice(start..start + part.end));
        }
    }

    /// A data shard for the cache. It reads only what has not been gathered.
    pub fn read_to_copy(&self, stripe: &Stripe, number: usize) -> Option<Bytes> {
        let pieces = self.cache.as_ref()?.take_pieces(stripe.data_shard(number));
        let lengths = (stripe.geometry.data_bytes_in(number), stripe.geometry.shard_bytes);
        pieces.complete(lengths, |gap| {
            let range = stripe.geometry.widen(&gap, BLOCK_BYTES);
            let mut read = self.read_shards(stripe, &[number], &range, Sources::CacheFirst).ok()?;
            read.shards.pop().filter(Blocks::is_whole).map(|it| (it.start, it.bytes.into()))
        })
    }

    /// Whether its copies may be all that can save it.
    pub fn is_past_tolerance(&self, stripe: &Stripe) -> bool {
        let bad = stripe.shards().filter(|&it| !self.is_present(it) || self.flaw(it).is_some());
        let backends = std::collections::BTreeSet::from_iter(bad.map(|shard| shard.backend));
        backends.len() > stripe.shape.tolerance()
    }
}
