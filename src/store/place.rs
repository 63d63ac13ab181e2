//! Chooses the shape of a new stripe and the backend for each role.

use super::space::Room;
use super::{Reserve, Store};
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Geometry, Shape, domains};
use crate::members::Member;
use crate::planted::Fault;

/// Where the bytes of a new stripe are now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// Only in memory, so that any place is safer. This many there need room, its own included.
    Buffer {
        waiting_bytes: usize,
    },
    Stripes,
    /// In stripes that take more of each backend than it will with `least_k` data shards or more. With
    /// those it may borrow from the reserve.
    LargerStripes {
        least_k: usize,
    },
}

impl Origin {
    /// For bytes that compression has shortened to this share.
    pub(super) fn shrunk(self, share: f64) -> Self {
        match self {
            Self::LargerStripes { least_k } => {
                Self::LargerStripes { least_k: (least_k as f64 * share).ceil() as usize }
            }
            other => other,
        }
    }
}

pub(super) struct Placement {
    pub shape: Shape,
    /// In the order of [`Stripe::backends`](crate::layout::Stripe::backends).
    pub backends: Vec<BackendId>,
    /// Backends that get their shards later, from healing. A stripe has these only if too few can
    /// take one for its tolerance, even with a single data shard, or if room is tight.
    pub owed: Vec<BackendId>,
}

impl Store {
    /// The shape that a new stripe would get once all attached backends are caught up, if it fits.
    pub fn shape_that_fits(&self, data_bytes: usize) -> Option<Shape> {
        let mut rooms =
            self.rooms_of(Reserve::whole, |member| member.is_attached() && member.is_staying());
        Some(self.narrow(&mut rooms, 0, data_bytes)).filter(|shape| shape.width() <= rooms.len())
    }

    /// Keeps the rooms that can take a shard, and returns the shape for that many and `extra`.
    fn narrow(&self, rooms: &mut Vec<Room>, extra: usize, data_bytes: usize) -> Shape {
        // A narrower stripe has longer shards, which may rule out more backends.
        loop {
            let (count, shape) = (rooms.len(), self.layout().shape.narrowed(rooms.len() + extra));
            let shard_bytes = Geometry::fit(shape, data_bytes).shard_bytes;
            rooms.retain(|room| room.fits(1, self.format.object_bytes(shard_bytes)));
            if rooms.len() == count {
                return shape;
            }
        }
    }

    /// Absent backends may cost tolerance for a while. Full ones may not, unless the administrator
    /// is adding a backend to save the bytes.
    fn choose_rooms(&self, data_bytes: usize, origin: Origin) -> Result<(Shape, Vec<Room>)> {
        let waiting_bytes = match origin {
            Origin::Buffer { waiting_bytes } if !Fault::NeverOweForRoom.is_planted() => {
                waiting_bytes
            }
            Origin::LargerStripes { least_k } => {
                let among = |part| self.choose_among(self.rooms_down_to(part), data_bytes, 0, 0);
                let borrowing = || among(Reserve::last).ok().filter(|(it, _)| it.k >= least_k);
                return among(Reserve::whole).or_else(|error| borrowing().ok_or(error));
            }
            _ => return self.choose_among(self.rooms(), data_bytes, 0, 0),
        };
        let count = |is_absent: fn(&Member) -> bool| {
            self.members.those(|member| member.is_staying() && is_absent(member)).len()
        };
        let (rooms, most_owed) = (self.rooms(), count(|it| !it.can_write()));
        // Narrow stripes take more room than was kept for bytes that were accepted before a loss.
        let extra = match waiting_bytes as u64 > self.storable_in(&rooms) {
            true => count(|it| !it.is_attached()).min(self.layout().shape.tolerance()),
            false => 0,
        };
        self.choose_among(rooms, data_bytes, extra, most_owed)
            // They come before the names that the reserve would yet admit.
            .or_else(|_| {
                self.choose_among(self.rooms_down_to(Reserve::core), data_bytes, extra, most_owed)
            })
            .or_else(|_| self.choose_with_newcomer(data_bytes))
    }

    fn choose_among(
        &self,
        mut rooms: Vec<Room>,
        data_bytes: usize,
        extra: usize,
        most_owed: usize,
    ) -> Result<(Shape, Vec<Room>)> {
        let writable_count = rooms.len();
        let shape = self.narrow(&mut rooms, extra, data_bytes);
        let needed = shape.width().saturating_sub(most_owed).min(writable_count).max(1);
        (rooms.len() >= needed).then_some((shape, rooms)).ok_or(Error::NoSpace)
    }

    fn choose_with_newcomer(&self, data_bytes: usize) -> Result<(Shape, Vec<Room>)> {
        // While nothing can be committed, no record can name a newcomer before the roster does.
        let mut rooms =
            self.rooms_of(Reserve::whole, |it| it.can_write() && !it.state().trust().is_leaving());
        let shape = self.narrow(&mut rooms, 0, data_bytes);
        let is_new =
            |room: &Room| self.members.get(room.backend).is_some_and(|it| !it.is_staying());
        let is_rescue = !self.members.can_commit() && rooms.iter().any(is_new);
        is_rescue.then_some((shape, rooms)).ok_or(Error::NoSpace)
    }

    pub(super) fn place(
        &self,
        id: StripeId,
        data_bytes: usize,
        origin: Origin,
    ) -> Result<Placement> {
        let (shape, rooms) = self.choose_rooms(data_bytes, origin)?;
        // A draw without replacement, weighted by free space: sort by exponential waiting times.
        let mut random = fastrand::Rng::with_seed(id.0);
        let mut draws: Vec<_> = rooms
            .iter()
            .map(|room| (-random.f64().ln() / room.bytes as f64, room.backend))
            .collect();
        draws.sort_by(|one, other| one.0.total_cmp(&other.0));
        let drawn = draws.into_iter().map(|(_, id)| (id, self.members.domain(id)));
        let mut backends = domains::spread(drawn.collect(), shape.width());
        let mut others = self.members.those(|it| !backends.contains(&it.id) && it.is_staying());
        others.sort_by_key(|member| Member::can_write(member));
        let owed: Vec<_> =
            others.iter().map(|m| m.id).take(shape.width() - backends.len()).collect();
        if owed.is_empty() {
            assign_roles(&mut backends, shape.parity_backends, &rooms, id);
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

/// Puts last the backends for local parities, which hold the most shards. They are chosen by free space
/// too, but in turns, so that even a few stripes in a row keep all disks equally busy.
fn assign_roles(backends: &mut [BackendId], parity_backends: usize, rooms: &[Room], id: StripeId) {
    // Multiples of the golden ratio are the most evenly spread.
    let share = id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) as f64 / u64::MAX as f64;
    let room = |id: &BackendId| {
        rooms.iter().find(|it| it.backend == *id).map_or(0.0, |it| it.bytes as f64)
    };
    for taken in 0..parity_backends.min(backends.len()) {
        let left = backends.len() - taken;
        let left = &mut backends[..left];
        left.sort_unstable();
        let mut rest = share * left.iter().map(room).sum::<f64>();
        let chosen = left.iter().position(|id| {
            rest -= room(id);
            rest < 0.0
        });
        left.rotate_left(chosen.map_or(0, |index| index + 1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn local_parities_follow_free_space_closely_in_any_run_of_stripes() {
        let room = |(id, bytes)| {
            Room::of(
                BackendId(id),
                crate::backend::Space { free_bytes: bytes, ..Default::default() },
                0,
            )
        };
        let rooms = [(0, 100), (1, 100), (2, 100), (3, 300)].map(room);
        for first in (7 << 32..).take(100) {
            let mut counts = [0_u32; 4];
            for id in first..first + 24 {
                let mut backends = [2, 0, 3, 1].map(BackendId);
                assign_roles(&mut backends, 1, &rooms, StripeId(id));
                counts[usize::from(backends[3].0)] += 1;
            }
            assert!(
                counts.iter().zip([4, 4, 4, 12]).all(|(count, due)| count.abs_diff(due) <= 1),
                "{counts:?}"
            );
        }
    }
}
