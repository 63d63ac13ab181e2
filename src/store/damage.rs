//! What is known to be wrong with the shards on attached backends. Only memory holds this:
//! inventories, reads and scrubs find it again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::ids::{BackendId, StripeId};
use crate::layout::{Role, Shard, ShardId};

/// Beyond this many, a stripe's unreadable ranges are joined.
const MAX_UNREADABLE_RANGES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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
    /// Stripes with a new flaw, which the healer has yet to put in its order.
    pub unranked: BTreeSet<StripeId>,
    /// Stripes whose damage has changed since it was last added up.
    pub unassessed: BTreeSet<StripeId>,
}

impl Damage {
    pub fn flaw(&self, shard: Shard) -> Option<Flaw> {
        self.flaws.get(&shard).copied()
    }

    pub fn flaws(&self) -> impl Iterator<Item = (Shard, Flaw)> {
        self.flaws.iter().map(|(&shard, &flaw)| (shard, flaw))
    }

    pub fn is_flawed(&self, stripe: StripeId) -> bool {
        self.next_flawed(stripe) == Some(stripe)
    }

    /// The first stripe with a flaw, from this one on.
    pub fn next_flawed(&self, stripe: StripeId) -> Option<StripeId> {
        let first =
            Shard { id: ShardId { stripe, role: Role::Precoded(0) }, backend: BackendId(0) };
        self.flaws.range(first..).next().map(|(shard, _)| shard.id.stripe)
    }

    pub fn unreadable(&self) -> &BTreeMap<StripeId, Vec<Range<usize>>> {
        &self.unreadable
    }

    pub fn note(&mut self, shard: Shard, flaw: Flaw) {
        if self.flaws.insert(shard, flaw) != Some(flaw) {
            self.unranked.insert(shard.id.stripe);
            self.unassessed.insert(shard.id.stripe);
        }
    }

    /// The shard has been rewritten, found again, or deleted.
    pub fn clear(&mut self, shard: Shard) {
        self.unassessed.extend(self.flaws.remove(&shard).map(|_| shard.id.stripe));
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
        self.unassessed.insert(stripe);
    }

    /// The stripe is whole again, or gone.
    pub fn forget_unreadable(&mut self, stripe: StripeId) {
        self.unassessed.extend(self.unreadable.remove(&stripe).map(|_| stripe));
    }

    /// A backend is back, so what could not be rebuilt deserves another try.
    pub fn forget_all_unreadable(&mut self) {
        self.unassessed.extend(std::mem::take(&mut self.unreadable).into_keys());
    }
}
