//! What a copy of a data shard in the cache is worth.

use std::sync::atomic::Ordering;

use super::Pool;
use super::heat::{FREE_USES, Rank};
use crate::ids::StripeId;
use crate::layout::{HOT, ShardId};

/// A shard displaces only those that it is this much hotter than, so that two do not take turns.
const DISPLACING_FACTOR: f64 = 1.5;
/// A bucket charges for a whole shard, of which a use may have needed one block.
const USES_WORTH_A_DOWNLOAD: f64 = 16.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth {
    is_tagged: bool,
    /// For each byte. `None` if it has none.
    heat: Option<Rank>,
}

impl Worth {
    pub const NOTHING: Self = Self { is_tagged: false, heat: None };
    pub const MOST: Self = Self { is_tagged: true, heat: Some(Rank::MAX) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Weight {
    /// It may displace copies that are worth less than this. A pass over the pool gives it none.
    pub claim: Worth,
    pub worth: Worth,
    /// Whether it is read from its backend even if no program has just needed it.
    pub is_sought: bool,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    is_tagged: bool,
    uses: f64,
    repeated_uses: f64,
}

impl Sum {
    fn add(&mut self, uses: f64, share: f64) {
        self.uses += uses * share;
        self.repeated_uses += (uses - FREE_USES).max(0.0) * share;
    }
}

impl Pool {
    /// The data shards of a stripe that anything points at. A file's heat is spread over its bytes.
    pub fn weigh(&self, id: StripeId) -> Vec<(ShardId, Weight)> {
        let (layout, now) = (self.store.layout(), self.heat_time());
        let (state, heat) = (self.state.lock(), self.heat.lock());
        let Some(entry) = state.tree.stripes.get(id) else { return Vec::new() };
        let (geometry, classes) = (entry.geometry(), &layout.classes);
        let mut sums = vec![None::<Sum>; entry.shape().k];
        for own in state.tree.uses_of(id).chunk_by(|one, other| one.ino == other.ino) {
            let ino = own[0].ino;
            let tag = state.tag_of(classes, ino);
            let is_tagged = tag.is_some_and(|(class, _)| classes.rank(&class) <= classes.rank(HOT));
            let uses = heat.uses(ino, now);
            let file_bytes = state.tree.get(ino).map_or(0, |inode| inode.mapped_bytes()).max(1);
            for used in own {
                let stored = entry.transform().stored_range(used.stripe_range());
                let share_per_byte =
                    used.extent.length as f64 / stored.len() as f64 / file_bytes as f64;
                for (number, part) in geometry.split(stored) {
                    let Some(sum) = sums.get_mut(number).map(Option::get_or_insert_default) else {
                        continue;
                    };
                    sum.is_tagged |= is_tagged;
                    sum.add(uses, part.len() as f64 * share_per_byte);
                }
            }
        }
        let weight = |(number, sum): (usize, Option<Sum>)| {
            let (shard, mut sum) = (ShardId::of_data(id, number), sum?);
            sum.add(heat.random_uses(shard, now), 1.0);
            let worth = |uses: f64| Worth {
                is_tagged: sum.is_tagged,
                heat: (uses > 0.0).then(|| heat.rank_of(uses / geometry.shard_bytes as f64, now)),
            };
            let is_remote =
                || entry.stripe().shards().nth(number).is_some_and(|it| self.store.is_remote(it));
            let is_sought = sum.is_tagged
                || sum.repeated_uses >= USES_WORTH_A_DOWNLOAD
                || (sum.repeated_uses > 0.0 && !is_remote());
            let claim = worth(sum.repeated_uses / DISPLACING_FACTOR);
            Some((shard, Weight { claim, worth: worth(sum.uses), is_sought }))
        };
        sums.into_iter().enumerate().filter_map(weight).collect()
    }

    /// Stripes whose shards may have another worth, or be gone.
    pub fn take_unweighed(&self, most: usize) -> Vec<StripeId> {
        self.state
            .lock()
            .tree
            .stripes
            .unweighed
            .as_mut()
            .map_or(Vec::new(), |it| it.take_some(most))
    }

    /// Changes whenever a program has needed the backends. `None` without a cache, when any read may.
    pub fn backend_use_count(&self) -> Option<u64> {
        let miss_bytes = self.store.cache.as_ref()?.miss_bytes.load(Ordering::Relaxed);
        Some(miss_bytes.wrapping_add(self.state.lock().accepted))
    }
}
