//! All that decides which losses a stripe survives. Many stripes have the same.

use super::{Shape, Stripe};
use crate::ids::BackendId;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Footprint {
    pub shape: Shape,
    /// In order of id, each with whether it holds a shard. A parity backend may hold none.
    backends: Box<[(BackendId, bool)]>,
}

impl Footprint {
    pub fn of(stripe: &Stripe) -> Self {
        let holds = |(role, backend): (usize, &BackendId)| {
            let has_parity = || stripe.groups.iter().any(|group| group.parities.contains(backend));
            (*backend, role < stripe.shape.precoded() || has_parity())
        };
        let mut backends: Box<[_]> = stripe.backends.iter().enumerate().map(holds).collect();
        backends.sort_unstable();
        Self { shape: stripe.shape, backends }
    }

    /// How many backends it has lost, if these are the bad ones.
    pub fn losses(&self, is_bad: impl Fn(BackendId) -> bool) -> usize {
        self.backends.len() - self.survivors(is_bad).count()
    }

    pub fn survivors(&self, is_bad: impl Fn(BackendId) -> bool) -> impl Iterator<Item = BackendId> {
        let left = self.backends.iter().filter(move |&&(id, holds)| !(holds && is_bad(id)));
        left.map(|&(id, _)| id)
    }
}
