//! Sets of things that wait for background work, which takes a bounded number in each step.

use std::collections::BTreeSet;

use roaring::RoaringTreemap;

use crate::ids::StripeId;

/// Takes out the first few.
pub fn take_some<T: Ord>(set: &mut BTreeSet<T>, most: usize) -> Vec<T> {
    std::iter::from_fn(|| set.pop_first()).take(most).collect()
}

/// After a mount it may hold all of a pool's millions, at about a bit for each.
#[derive(Clone, Default)]
pub struct StripeSet(RoaringTreemap);

impl StripeSet {
    pub fn len(&self) -> usize {
        self.0.len() as usize
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = StripeId> {
        self.0.iter().map(StripeId)
    }

    pub fn insert(&mut self, id: StripeId) {
        self.0.insert(id.0);
    }

    pub fn remove(&mut self, id: StripeId) {
        self.0.remove(id.0);
    }

    pub fn pop_first(&mut self) -> Option<StripeId> {
        self.0.min().map(StripeId).inspect(|&id| self.remove(id))
    }

    pub fn take_some(&mut self, most: usize) -> Vec<StripeId> {
        let some: Vec<_> = self.iter().take(most).collect();
        some.last().inspect(|last| _ = self.0.remove_range(..=last.0));
        some
    }
}

impl Extend<StripeId> for StripeSet {
    fn extend<I: IntoIterator<Item = StripeId>>(&mut self, ids: I) {
        self.0.extend(ids.into_iter().map(|id| id.0));
    }
}
