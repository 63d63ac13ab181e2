//! Totals over the stripes that files use. They follow each change, so no report visits a stripe.

use std::collections::BTreeMap;

use crate::ids::BackendId;
use crate::layout::{ClassName, Footprint, Shape, Stripe};

/// Shares of parity are counted in whole parts of a byte, so that they subtract exactly.
const PARTS_PER_BYTE: u64 = 720;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// How many stripes have each shape.
    pub shapes: Totals<Shape>,
    /// How many have each footprint. There are few unless stripes are narrower than the pool.
    pub footprints: Totals<Footprint>,
    /// Of the shards that belong on each backend.
    pub shard_bytes: Totals<BackendId>,
    /// In data shards of each class.
    pub data_bytes: Totals<ClassName>,
    parity_parts: Totals<ClassName>,
}

/// Sums by key, without those that are zero.
#[derive(Debug, PartialEq, Eq)]
pub struct Totals<K>(BTreeMap<K, u64>);

impl<K> Default for Totals<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

/// Adds an amount to a sum, or takes it away again.
pub(super) type Change = fn(u64, u64) -> u64;

impl<K: Ord> Totals<K> {
    pub fn get(&self, key: &K) -> u64 {
        self.0.get(key).copied().unwrap_or(0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, u64)> {
        self.0.iter().map(|(key, &sum)| (key, sum))
    }

    fn change(&mut self, key: K, amount: u64, change: Change) {
        match self.0.get_mut(&key) {
            Some(sum) if change(*sum, amount) > 0 => *sum = change(*sum, amount),
            Some(_) => drop(self.0.remove(&key)),
            None => self.0.extend((amount > 0).then_some((key, amount))),
        }
    }
}

impl Census {
    pub fn stripe_count(&self) -> u64 {
        self.shapes.iter().map(|(_, count)| count).sum()
    }

    /// Each class's share of the global and local parity.
    pub fn parity_bytes(&self) -> impl Iterator<Item = (&ClassName, u64)> {
        self.parity_parts.iter().map(|(class, parts)| (class, parts / PARTS_PER_BYTE))
    }

    pub(super) fn count(&mut self, stripe: &Stripe, change: Change) {
        let (k, geometry) = (stripe.shape.k, stripe.geometry);
        self.shapes.change(stripe.shape, 1, change);
        self.footprints.change(Footprint::of(stripe), 1, change);
        for shard in stripe.shards() {
            self.shard_bytes.change(shard.backend, geometry.shard_bytes as u64, change);
        }
        for (number, range) in geometry.split(0..geometry.data_bytes) {
            self.data_bytes.change(stripe.classes[number], range.len() as u64, change);
        }
        let data_in = |members: &[u8]| members.iter().filter(|&&n| usize::from(n) < k).count();
        let share = |parities: usize, sharers: usize| {
            (parities * geometry.shard_bytes) as u64 * PARTS_PER_BYTE / sharers as u64
        };
        // Parity that protects no data shard in particular is shared by all of them.
        let unowned = stripe.groups.iter().filter(|group| data_in(&group.members) == 0);
        let common = stripe.shape.globals + unowned.map(|it| it.parities.len()).sum::<usize>();
        for (number, class) in (0..).zip(&stripe.classes) {
            let group = stripe.groups.iter().find(|group| group.members.contains(&number));
            let local = group.map_or(0, |it| share(it.parities.len(), data_in(&it.members)));
            self.parity_parts.change(*class, local + share(common, k), change);
        }
    }
}
