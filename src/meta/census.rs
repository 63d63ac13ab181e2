//! Totals over the stripes that files use. They follow each change, so no report visits a stripe.

use crate::ids::BackendId;
use crate::layout::{ClassName, Footprint, Shape, Stripe};
use crate::totals::Totals;

/// Shares of parity are counted in whole parts of a byte, so that they subtract exactly.
const PARTS_PER_BYTE: u64 = 720;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Census {
    /// How many stripes have each shape.
    pub shapes: Totals<Shape>,
    /// How many more have each footprint than when these were last taken.
    pub(super) footprint_changes: Totals<Footprint>,
    /// Of the shards that belong on each backend.
    pub shard_bytes: Totals<BackendId>,
    /// In data shards of each class.
    pub data_bytes: Totals<ClassName>,
    parity_parts: Totals<ClassName>,
}

impl Census {
    pub fn stripe_count(&self) -> u64 {
        self.shapes.iter().map(|(_, count)| count).sum()
    }

    /// Each class's share of the global and local parity.
    pub fn parity_bytes(&self) -> impl Iterator<Item = (&ClassName, u64)> {
        self.parity_parts.iter().map(|(class, parts)| (class, parts / PARTS_PER_BYTE))
    }

    /// Counts a stripe in with a `sign` of 1, and out with -1.
    pub(super) fn count(&mut self, stripe: &Stripe, sign: i64) {
        let (k, geometry) = (stripe.shape.k, stripe.geometry);
        self.shapes.add(stripe.shape, sign);
        self.footprint_changes.add(Footprint::of(stripe), sign);
        for shard in stripe.shards() {
            self.shard_bytes.add(shard.backend, sign * geometry.shard_bytes as i64);
        }
        let data_in = |members: &[u8]| members.iter().filter(|&&n| usize::from(n) < k).count();
        let share = |parities: usize, sharers: usize| {
            (parities * geometry.shard_bytes) as u64 * PARTS_PER_BYTE / sharers as u64
        };
        // Parity that protects no data shard in particular is shared by all of them.
        let unowned = stripe.groups.iter().filter(|group| data_in(&group.members) == 0);
        let common = stripe.shape.globals + unowned.map(|it| it.parities.len()).sum::<usize>();
        let mut numbers = 0..;
        // Shards of one class mostly lie side by side, and each look-up takes its time.
        for run in stripe.classes.chunk_by(ClassName::eq) {
            let (mut data_bytes, mut parity_parts) = (0, 0);
            for number in numbers.by_ref().take(run.len()) {
                let group = stripe.groups.iter().find(|group| group.members.contains(&number));
                let local = group.map_or(0, |it| share(it.parities.len(), data_in(&it.members)));
                let rest =
                    geometry.data_bytes.saturating_sub(usize::from(number) * geometry.shard_bytes);
                data_bytes += rest.min(geometry.shard_bytes) as i64;
                parity_parts += (local + share(common, k)) as i64;
            }
            self.data_bytes.add(run[0], sign * data_bytes);
            self.parity_parts.add(run[0], sign * parity_parts);
        }
    }
}
