//! Fetches a remote shard in one request for all the reads that stream through it.
//!
//! Shards never change and their ids are never used again, so what is kept cannot go stale.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;

use super::Store;
use crate::layout::{Shard, Stripe};

/// Enough for a few programs, each with two or three shards in the kernel's read-ahead.
const KEPT_SHARDS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// Filled by the first read that needs it, while the others wait. `None` if any block was bad.
pub(super) type WholeShard = Arc<OnceLock<Option<Bytes>>>;

pub(super) struct ReadAhead {
    shards: LruCache<Shard, WholeShard>,
    /// Whether the last long read found its shard here.
    is_paying_off: bool,
}

impl ReadAhead {
    pub fn new() -> Self {
        Self { shards: LruCache::new(KEPT_SHARDS), is_paying_off: false }
    }

    pub fn for_short_read(&mut self, shard: Shard) -> Option<WholeShard> {
        self.shards.get(&shard).cloned()
    }

    /// A stream `enters` each shard at its start. But the kernel's requests overtake each other, so
    /// once a stream shows, whichever comes first starts the next shard.
    pub fn for_long_read(&mut self, shard: Shard, enters: bool) -> Option<WholeShard> {
        let is_kept = self.shards.contains(&shard);
        let was_paying_off = std::mem::replace(&mut self.is_paying_off, is_kept);
        (is_kept || enters || was_paying_off)
            .then(|| Arc::clone(self.shards.get_or_insert(shard, WholeShard::default)))
    }
}

impl Store {
    /// A failure is left for an ordinary read to repair or report.
    pub(super) fn fill(&self, whole: &WholeShard, stripe: &Stripe, shard: Shard) -> Option<Bytes> {
        let fetch = || {
            let blocks =
                self.fetch(stripe, &[shard], &(0..stripe.geometry.shard_bytes)).ok()?.pop()?;
            blocks.is_whole().then(|| blocks.bytes.into())
        };
        whole.get_or_init(fetch).clone()
    }
}
