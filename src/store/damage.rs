//! What is known to be wrong with the shards on attached backends. Only memory holds this:
//! inventories, reads and scrubs find it again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::ids::{BackendId, StripeId};
use crate::layout::{Role, Shard, ShardId};

/// Beyond this many, a stripe's unreadable ranges are joined.
const MAX_UNREADABLE_RANGES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    Absent,
    /// Some of its blocks cannot be read, or fail their checksums.
    Rotten,
}

#[derive(Default)]
pub struct Damage {
    flaws: BTreeMap<Shard, Flaw>,
    /// Stripes that a read has had to repair. They heal first.
    pub requested: BTreeSet<StripeId>,
    /// Ranges of stripes' data that could not be rebuilt.
    unreadable: BTreeMap<StripeId, Vec<Range<usize>>>,
    /// Counts the flaws ever found, so that the healer can tell when there is news.
    pub found_count: u64,
}

impl Damage {
    pub fn flaw(&self, shard: Shard) -> Option<Flaw> {
        self.flaws.get(&shard).copied()
    }

    pub fn flaws(&self) -> impl Iterator<Item = (Shard, Flaw)> {
        self.flaws.iter().map(|(&shard, &flaw)| (shard, flaw))
    }

    pub fn is_flawed(&self, stripe: StripeId) -> bool {
        let first =
            Shard { id: ShardId { stripe, role: Role::Precoded(0) }, backend: BackendId(0) };
        let next = self.flaws.range(first..).next();
        next.is_some_and(|(shard, _)| shard.id.stripe == stripe)
    }

    pub fn unreadable(&self) -> &BTreeMap<StripeId, Vec<Range<usize>>> {
        &self.unreadable
    }

    pub fn note(&mut self, shard: Shard, flaw: Flaw) {
        self.found_count += u64::from(self.flaws.insert(shard, flaw) != Some(flaw));
    }

    /// The shard has been rewritten, found again, or deleted.
    pub fn clear(&mut self, shard: Shard) {
        self.flaws.remove(&shard);
    }

    pub fn note_unreadable(&mut self, stripe: StripeId, mut range: Range<usize>) {
        let ranges = self.unreadable.entry(stripe).or_default();
        let is_crowded = ranges.len() >= MAX_UNREADABLE_RANGES;
        ranges.retain(|known| {
            let is_apart = !is_crowded && (known.end < range.start || range.end < known.start);
            if !is_apart {
                range = known.start.min(range.start)..known.end.max(range.end);
            }
            is_apart
        });
        ranges.push(range);
    }

    /// The stripe is whole again, or gone.
    pub fn forget_unreadable(&mut self, stripe: StripeId) {
        self.unreadable.remove(&stripe);
    }

    /// A backend is back, so what could not be rebuilt deserves another try.
    pub fn forget_all_unreadable(&mut self) {
        self.unreadable.clear();
    }
}
