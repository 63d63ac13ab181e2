//! Chooses the shape of a new stripe and the backend for each role.

use super::Store;
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Geometry, Shape, domains};

pub(super) struct Placement {
    pub shape: Shape,
    /// In the order of [`Stripe::backends`](crate::layout::Stripe::backends).
    pub backends: Vec<BackendId>,
    /// Backends that are gone, and get their shards when they are back. A stripe has these only
    /// if too few are left for its tolerance even with a single data shard.
    pub owed: Vec<BackendId>,
}

impl Store {
    pub(super) fn place(&self, id: StripeId, data_bytes: usize) -> Result<Placement> {
        let full_shape = self.layout().shape;
        let mut rooms = self.rooms();
        let writable_count = rooms.len();
        // A narrower stripe has longer shards, which may rule out more backends.
        let shape = loop {
            let (count, shape) = (rooms.len(), full_shape.narrowed(rooms.len()));
            let shard_bytes = Geometry::fit(shape, data_bytes).shard_bytes;
            rooms.retain(|room| room.fits(1, shard_bytes));
            if rooms.len() == count {
                break shape;
            }
        };
        // Absent backends may cost tolerance for a while. Full ones may not.
        if rooms.is_empty() || rooms.len() < shape.width().min(writable_count) {
            return Err(Error::NoSpace);
        }

        // A draw without replacement, weighted by free space: sort by exponential waiting times.
        let mut random = fastrand::Rng::with_seed(id.0);
        let mut draws: Vec<_> = rooms
            .iter()
            .map(|room| (-random.f64().ln() / room.bytes as f64, room.backend))
            .collect();
        draws.sort_by(|one, other| one.0.total_cmp(&other.0));
        let drawn = draws.into_iter().map(|(_, id)| (id, self.members.domain(id)));
        let mut backends = domains::spread(drawn.collect(), shape.width());
        let gone =
            self.members.those(|member| !backends.contains(&member.id) && member.is_staying());
        let owed: Vec<_> = gone.iter().map(|m| m.id).take(shape.width() - backends.len()).collect();
        if owed.is_empty() {
            // Spares hold the most shards, so they go to those drawn first.
            backends.rotate_left(shape.spares);
        }
        backends.extend(&owed);
        if backends.len() < shape.width() {
            return Err(Error::Config(format!(
                "the layout needs {} backends, and the pool has {}; add one with \
                 `udlrcfs backend add`, or lower `tolerate`",
                shape.width(),
                backends.len()
            )));
        }
        Ok(Placement { shape, backends, owed })
    }
}
