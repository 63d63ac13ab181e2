//! What it costs now to copy a stripe. A copy takes more room than it frees while backends are gone,
//! and once the layout has become costlier.

use super::Pool;
use crate::ids::BackendId;
use crate::layout::{Shape, Stripe};

#[derive(Clone, PartialEq, Eq)]
pub struct Copying {
    /// That of a copy.
    pub(super) shape: Shape,
    homes: Vec<BackendId>,
}

impl Pool {
    pub fn copying(&self) -> Copying {
        let homes = self.members.homes();
        Copying { shape: self.store.layout().shape.narrowed(homes.len()), homes }
    }
}

impl Copying {
    /// The room that a stripe frees, of what a copy of all its bytes would take; at most 1.
    pub fn room_freed(&self, old: &Stripe) -> f64 {
        self.share(old.shape, old.backends.iter().filter(|it| self.homes.contains(it)).count())
    }

    /// The most that this is for any stripe of a shape.
    pub(super) fn most_room_freed(&self, old: Shape) -> f64 {
        self.share(old, self.reach(old))
    }

    fn share(&self, old: Shape, backends: usize) -> f64 {
        ((backends * self.shape.k) as f64 / (self.reach(self.shape) * old.k) as f64).min(1.0)
    }

    fn reach(&self, shape: Shape) -> usize {
        shape.width().min(self.homes.len())
    }

    /// The bytes of a stripe's shards that would become room.
    pub fn freed_bytes(&self, old: &Stripe) -> usize {
        old.shards().filter(|it| self.homes.contains(&it.backend)).count()
            * old.geometry.shard_bytes
    }

    /// The share of a full stripe's backends that a copy can use.
    pub fn share_of_width(&self, full: Shape) -> f64 {
        self.reach(full) as f64 / full.width() as f64
    }
}
