//! What is known to be wrong with the shards that are in reach. Only memory holds this:
//! inventories, reads and scrubs find it again.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Store;
use crate::ids::{BackendId, StripeId};
use crate::layout::{Role, Shard, ShardId};
use crate::worklist::take_some;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flaw {
    Absent,
    /// Some of its blocks cannot be read, or fail their checksums.
    Rotten,
}

#[derive(Default)]
pub(super) struct Damage {
    flaws: BTreeMap<Shard, Flaw>,
    /// Stripes that a read has had to repair. They heal first.
    pub requested: BTreeSet<StripeId>,
    /// Ranges of stripes' stored bytes that could not be rebuilt.
    unreadable: BTreeMap<StripeId, Vec<Range<usize>>>,
    /// Stripes with a new flaw, which the healer has yet to put in its order.
    unranked: BTreeSet<StripeId>,
    /// Stripes whose damage has changed since it was last added up.
    unassessed: BTreeSet<StripeId>,
}

impl Damage {
    pub fn flaw(&self, shard: Shard) -> Option<Flaw> {
        self.flaws.get(&shard).copied()
    }

    pub fn is_flawed(&self, stripe: StripeId) -> bool {
        self.next_flawed(stripe) == Some(stripe)
    }

    /// The first stripe with a flaw, from this one on.
    fn next_flawed(&self, stripe: StripeId) -> Option<StripeId> {
        let first =
            Shard { id: ShardId { stripe, role: Role::Precoded(0) }, backend: BackendId(0) };
        self.flaws.range(first..).next().map(|(shard, _)| shard.id.stripe)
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
        ranges.retain(|known| {
            let is_apart = known.end < range.start || range.end < known.start;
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
}

impl Store {
    pub fn flaw(&self, shard: Shard) -> Option<Flaw> {
        self.damage.lock().flaw(shard)
    }

    pub fn flaw_count(&self) -> usize {
        self.damage.lock().flaws.len()
    }

    pub fn is_flawed(&self, stripe: StripeId) -> bool {
        self.damage.lock().is_flawed(stripe)
    }

    /// The stripes with a flaw, from this one on.
    pub fn flawed_from(&self, first: StripeId) -> impl Iterator<Item = StripeId> {
        let from = |id| self.damage.lock().next_flawed(id);
        std::iter::successors(from(first), move |id| from(id.following()?))
    }

    pub fn note_flaw(&self, shard: Shard, flaw: Flaw) {
        self.damage.lock().note(shard, flaw);
    }

    pub fn clear_flaw(&self, shard: Shard) {
        self.damage.lock().clear(shard);
    }

    /// A listing has shown that a shard is there, though not that it is sound.
    pub fn note_listed(&self, shard: Shard) {
        let mut damage = self.damage.lock();
        if damage.flaw(shard) == Some(Flaw::Absent) {
            damage.clear(shard);
        }
    }

    /// The ranges of a stripe's stored bytes that could not be rebuilt.
    pub fn unreadable(&self, stripe: StripeId) -> Vec<Range<usize>> {
        self.damage.lock().unreadable.get(&stripe).cloned().unwrap_or_default()
    }

    /// A backend is back, so what could not be rebuilt deserves another try.
    pub fn forget_all_unreadable(&self) {
        let damage = &mut *self.damage.lock();
        damage.unassessed.extend(std::mem::take(&mut damage.unreadable).into_keys());
    }

    pub fn request_healing(&self, stripes: BTreeSet<StripeId>) {
        self.damage.lock().requested.extend(stripes);
    }

    pub fn take_requested(&self) -> Option<StripeId> {
        self.damage.lock().requested.pop_first()
    }

    pub fn take_unranked(&self, most: usize) -> Vec<StripeId> {
        take_some(&mut self.damage.lock().unranked, most)
    }

    pub fn take_unassessed(&self, most: usize) -> Vec<StripeId> {
        take_some(&mut self.damage.lock().unassessed, most)
    }
}
