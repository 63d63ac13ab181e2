//! Which files have bytes that cannot be read, and in which stripes.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::code::Group;
use crate::ids::{Ino, StripeId};
use crate::layout::Stripe;
use crate::pool::Pool;

#[derive(Default)]
pub struct Losses {
    by_stripe: BTreeSet<(StripeId, Ino)>,
    by_file: BTreeSet<(Ino, StripeId)>,
    file_count: u64,
}

impl Losses {
    pub fn file_count(&self) -> u64 {
        self.file_count
    }

    /// The first files that cannot be read in full, each with those parts as `(offset, length)`.
    pub fn first_files(&self, pool: &Pool, most: usize) -> Vec<(Ino, Vec<(u64, u64)>)> {
        let mut losses = self.by_file.iter().peekable();
        let next_file = || {
            let (ino, mut parts) = (losses.peek()?.0, Vec::new());
            while let Some(&(_, id)) = losses.next_if(|(own, _)| *own == ino) {
                let all = pool.live_stripe(id).map(|(stripe, _pin)| lost_parts(pool, &stripe));
                parts.extend(all.into_iter().flatten().filter(|it| it.0 == ino).map(|it| it.1));
            }
            Some((ino, parts))
        };
        std::iter::from_fn(next_file).take(most).filter(|(_, parts)| !parts.is_empty()).collect()
    }

    pub(super) fn examine(&mut self, pool: &Pool, stripe: &Stripe) {
        for (ino, _) in lost_parts(pool, stripe) {
            self.file_count += u64::from(!self.has_file(ino));
            self.by_file.insert((ino, stripe.id));
            self.by_stripe.insert((stripe.id, ino));
        }
    }

    fn has_file(&self, ino: Ino) -> bool {
        self.by_file.range((ino, StripeId::FIRST)..).next().is_some_and(|(own, _)| *own == ino)
    }

    pub(super) fn forget(&mut self, id: StripeId) {
        let own = (id, Ino(0))..=(id, Ino(u64::MAX));
        for (_, ino) in Vec::from_iter(self.by_stripe.extract_if(own, |_| true)) {
            self.by_file.remove(&(ino, id));
            self.file_count -= u64::from(!self.has_file(ino));
        }
    }
}

/// What files cannot read of a stripe, as `(offset, length)` in each.
pub(super) fn lost_parts(pool: &Pool, stripe: &Stripe) -> Vec<(Ino, (u64, u64))> {
    let mut lost = undecodable_ranges(pool, stripe);
    lost.extend(pool.store.unreadable(stripe.id));
    if lost.is_empty() {
        return Vec::new();
    }
    let (uses, mut parts) = (pool.state().tree.uses_of(stripe.id), Vec::new());
    for used in uses {
        let own = used.stripe_range();
        let shared = lost.iter().map(|range| range.start.max(own.start)..range.end.min(own.end));
        parts.extend(shared.filter(|both| !both.is_empty()).map(|both| {
            (used.ino, (used.extent.offset + (both.start - own.start) as u64, both.len() as u64))
        }));
    }
    parts
}

/// The data shards that neither their group nor the whole stripe can give, as ranges of its bytes.
fn undecodable_ranges(pool: &Pool, stripe: &Stripe) -> Vec<Range<usize>> {
    let (present, absent): (Vec<_>, Vec<_>) =
        stripe.shards().enumerate().partition(|(_, shard)| pool.store.is_present(*shard));
    if BTreeSet::from_iter(absent.iter().map(|(_, it)| it.backend)).len()
        <= stripe.shape.tolerance()
    {
        return Vec::new();
    }
    let present: Vec<usize> = present.into_iter().map(|(number, _)| number).collect();
    let Some(code) = stripe.code().ok().filter(|code| !code.is_decodable(&present)) else {
        return Vec::new();
    };
    let is_short =
        |group: &&Group| group.shards().filter(|n| present.contains(n)).count() < group.r();
    let lost = code.groups().iter().filter(is_short).flat_map(|group| group.shards());
    let shard_bytes = stripe.geometry.shard_bytes;
    let lost_data = lost.filter(|number| *number < code.k() && !present.contains(number));
    lost_data.map(|number| number * shard_bytes..(number + 1) * shard_bytes).collect()
}
