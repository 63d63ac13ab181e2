//! How much more the backends can take, and how large stripes and journals may be on them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use super::{Reserve, Store};
use crate::backend::Space;
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::layout::{COLD, Geometry, Layout, Shard};
use crate::members::Member;
use crate::workers::Permit;

const MIB: u64 = 1 << 20;
/// Writes stop short of the last room, which sealing, compaction and mapped pages need.
const HEADROOM_SHARDS: u64 = 4;

/// In bytes of cold file data, except where it says otherwise.
#[derive(Clone, Copy, Debug, Default)]
pub struct Capacity {
    /// What writes may still add, outside preallocated ranges.
    pub available_bytes: u64,
    /// What is kept for those ranges.
    pub preallocated_bytes: u64,
    /// What healing may add. It comes before preallocation.
    pub repair_bytes: u64,
    /// All that fits above the reserve: that, and the headroom.
    pub storable_bytes: u64,
    /// The data in a full stripe.
    pub stripe_bytes: usize,
    /// About the length of its shards.
    pub shard_bytes: usize,
    /// The length at which the journal is worth a checkpoint.
    pub journal_limit_bytes: u64,
    /// The size of all backends together, parity included.
    pub raw_bytes: u64,
    /// That of the smallest one, or as it was when the last one went.
    smallest_bytes: u64,
    /// What is free for journals and checkpoints, on each of as many backends as they need.
    pub metadata_bytes: u64,
}

/// What one backend can take in shards.
pub(super) struct Room {
    pub backend: BackendId,
    pub bytes: u64,
    objects: u64,
}

impl Room {
    pub fn of(backend: BackendId, space: Space, kept_bytes: u64) -> Self {
        Self {
            backend,
            bytes: space.free_bytes.saturating_sub(kept_bytes),
            objects: space.free_objects.saturating_sub(Reserve::OBJECTS.whole()),
        }
    }

    pub fn fits(&self, shards: usize, object_bytes: usize) -> bool {
        self.objects >= shards as u64 && self.bytes >= (shards * object_bytes) as u64
    }
}

impl Store {
    pub fn capacity(&self) -> Capacity {
        let (whole, preallocated_bytes) =
            (*self.capacity.lock(), self.preallocated_bytes.load(Ordering::Relaxed));
        let available_bytes = whole.repair_bytes.saturating_sub(preallocated_bytes);
        Capacity { available_bytes, preallocated_bytes, ..whole }
    }

    pub fn keep_room(&self, preallocated_bytes: u64) {
        self.preallocated_bytes.store(preallocated_bytes, Ordering::Relaxed);
    }

    /// Recomputes the capacity from what is known of the backends. It does no I/O.
    pub fn refresh_capacity(&self) {
        let layout = self.layout();
        let spaces = self.shares(|member| member.is_attached() && member.is_staying());
        let totals: Vec<u64> = spaces.iter().map(|(_, space)| space.total_bytes).collect();
        // Bytes may be packed for backends that are only just returning.
        let smallest = totals.iter().copied().min().unwrap_or(self.capacity().smallest_bytes);
        let shape = layout.shape.narrowed(spaces.len());
        // Long shards mean fewer objects. Memory limits the stripe, and a small disk the shard.
        let k = shape.k as u64;
        let shard_bytes =
            (16 * MIB / k).clamp(2 * MIB, 4 * MIB).min(32 * MIB / k).min(smallest / 128);
        let journal_limit_bytes = (smallest / 64).clamp(MIB / 16, 16 * MIB);

        let rooms = spaces.iter().map(|&(backend, space)| {
            Room::of(backend, space, self.reserve(journal_limit_bytes).whole())
        });
        let storable_leaving = |bytes: u64, objects: u64| {
            let usable = |room: Room| {
                let in_objects =
                    room.objects.saturating_sub(objects).saturating_mul(shard_bytes / 4);
                room.bytes.saturating_sub(bytes).min(in_objects)
            };
            storable(&layout, rooms.clone().map(usable).collect())
        };
        *self.capacity.lock() = Capacity {
            metadata_bytes: self.free_for_metadata(layout.tolerate),
            available_bytes: 0,
            repair_bytes: storable_leaving(HEADROOM_SHARDS * shard_bytes, Reserve::OBJECTS.whole()),
            preallocated_bytes: 0,
            storable_bytes: storable_leaving(0, 0),
            stripe_bytes: Geometry::full_data_bytes(shape, shard_bytes as usize),
            shard_bytes: shard_bytes as usize,
            journal_limit_bytes,
            smallest_bytes: smallest,
            raw_bytes: totals.iter().fold(0, |sum, total| sum.saturating_add(*total)),
        };
    }

    /// The room on each backend that takes new stripes.
    pub(super) fn rooms(&self) -> Vec<Room> {
        self.rooms_down_to(Reserve::whole)
    }

    /// The same, if only this `part` of the reserve is left free.
    pub(super) fn rooms_down_to(&self, part: fn(Reserve) -> u64) -> Vec<Room> {
        self.rooms_of(part, |member| member.can_write() && member.is_staying())
    }

    pub(super) fn rooms_of(
        &self,
        part: fn(Reserve) -> u64,
        wanted: fn(&Member) -> bool,
    ) -> Vec<Room> {
        let kept_bytes = part(self.reserve(self.capacity().journal_limit_bytes));
        let spaces = self.shares(wanted).into_iter();
        spaces.map(|(backend, space)| Room::of(backend, space, kept_bytes)).collect()
    }

    pub fn room_bytes(&self) -> Vec<(BackendId, u64)> {
        self.rooms().into_iter().map(|room| (room.backend, room.bytes)).collect()
    }

    /// The cold data that all backends but one could hold in `layout`, given what they `hold` now.
    pub fn storable_without(
        &self,
        leaving: BackendId,
        layout: &Layout,
        held: &BTreeMap<BackendId, u64>,
    ) -> u64 {
        // Data is copied before its old place is freed, and disks do not fill perfectly evenly.
        let headroom_bytes = 2 * self.capacity().stripe_bytes as u64;
        let staying = self.rooms().into_iter().filter(|room| room.backend != leaving);
        let whole = |room: Room| {
            (room.bytes + held.get(&room.backend).unwrap_or(&0)).saturating_sub(headroom_bytes)
        };
        storable(layout, staying.map(whole).collect()) / 20 * 19
    }

    /// The cold data that fits in these rooms, to their last byte.
    pub(super) fn storable_in(&self, rooms: &[Room]) -> u64 {
        storable(&self.layout(), rooms.iter().map(|room| room.bytes).collect())
    }

    /// Whether more than the headroom is left, besides any room that is preallocated.
    pub(super) fn has_unpromised_room(&self) -> bool {
        let Capacity { preallocated_bytes, stripe_bytes, .. } = self.capacity();
        let unpromised_bytes = self.storable_in(&self.rooms()).saturating_sub(preallocated_bytes);
        preallocated_bytes == 0 || unpromised_bytes > (HEADROOM_SHARDS + 1) * stripe_bytes as u64
    }

    /// Whether each backend can take its share of these shards, and keep `kept_bytes` of its room.
    pub(super) fn has_room_for(
        &self,
        shards: &[Shard],
        shard_bytes: usize,
        kept_bytes: u64,
    ) -> bool {
        let count_on = |backend| shards.iter().filter(|shard| shard.backend == backend).count();
        let rest = |room: Room| Room { bytes: room.bytes.saturating_sub(kept_bytes), ..room };
        self.rooms()
            .into_iter()
            .map(rest)
            .all(|it| it.fits(count_on(it.backend), self.format.object_bytes(shard_bytes)))
    }

    /// Fails unless there is room for these shards. No other upkeep takes it while the permit is held.
    pub(super) fn claim_room(
        &self,
        shards: &[Shard],
        shard_bytes: usize,
        kept_bytes: u64,
    ) -> Result<Permit<'_>> {
        let permit = self.additions.take(1);
        self.has_room_for(shards, shard_bytes, kept_bytes).then_some(permit).ok_or(Error::NoSpace)
    }

    /// The attached backends that cannot take `bytes` and keep some `part` of their reserve.
    pub fn short_of(&self, part: fn(Reserve) -> u64, bytes: u64) -> Vec<BackendId> {
        let bytes = bytes + part(self.reserve(self.capacity().journal_limit_bytes));
        let is_short =
            |it: &Space| it.free_bytes < bytes || it.free_objects < part(Reserve::OBJECTS);
        let spaces = self.shares(Member::is_attached).into_iter();
        spaces.filter(|(_, space)| is_short(space)).map(|(backend, _)| backend).collect()
    }

    /// The attached backends that cannot take `bytes` and keep the room that writes stop short of.
    pub fn nearly_full(&self, bytes: u64) -> Vec<BackendId> {
        self.short_of(Reserve::whole, bytes + HEADROOM_SHARDS * self.capacity().shard_bytes as u64)
    }

    /// Whether a checkpoint could be written to it.
    pub fn has_room_for_tree(&self, member: &Member) -> bool {
        // With a margin for its estimate, and for the bytes that it may have to keep.
        let estimate = self.checkpoint_bytes.load(Ordering::Relaxed);
        let bytes = (3 * estimate + self.capacity().journal_limit_bytes) / 2;
        let space = member.state().space;
        // A label in staging, a checkpoint and a journal.
        space.free_bytes >= bytes && space.free_objects >= 3
    }

    /// They need a quorum, and a copy beyond the tolerance: half of a mirror is a quorum too.
    fn free_for_metadata(&self, tolerate: usize) -> u64 {
        let mut attached = self.shares(Member::is_attached);
        attached.sort_unstable_by_key(|(_, space)| Reverse(space.free_bytes));
        let is_too_few = |&count: &usize| {
            !self.members.is_quorum(|id, _| attached[..count].iter().any(|(own, _)| *own == id))
        };
        let counts = Vec::from_iter((tolerate + 1).min(attached.len())..=attached.len());
        let enough = counts.get(counts.partition_point(is_too_few));
        enough.and_then(|&count| attached[..count].last()).map_or(0, |(_, space)| space.free_bytes)
    }

    pub fn reserve(&self, journal_limit_bytes: u64) -> Reserve {
        Reserve::bytes(self.checkpoint_bytes.load(Ordering::Relaxed), journal_limit_bytes)
    }

    /// Each backend's space, with that of a shared filesystem divided among those on it.
    fn shares(&self, wanted: fn(&Member) -> bool) -> Vec<(BackendId, Space)> {
        let spaces: Vec<_> =
            self.members.those(wanted).iter().map(|m| (m.id, m.state().space)).collect();
        let share = |&(backend, space): &(BackendId, Space)| {
            let sharers =
                spaces.iter().filter(|(_, other)| other.device == space.device).count() as u64;
            let (total_bytes, free_bytes) =
                (space.total_bytes / sharers, space.free_bytes / sharers);
            (
                backend,
                Space {
                    total_bytes,
                    free_bytes,
                    free_objects: space.free_objects / sharers,
                    ..space
                },
            )
        };
        spaces.iter().map(share).collect()
    }
}

/// The cold data that fits in these rooms, with stripes narrowing as the smaller ones fill.
fn storable(layout: &Layout, mut rooms: Vec<u64>) -> u64 {
    rooms.sort_unstable();
    let cold = layout.classes.get(COLD).name;
    let (mut level, mut data_bytes) = (0, 0.0);
    for (filled, &room) in rooms.iter().enumerate() {
        let open = rooms.len() - filled;
        let shape = layout.shape.narrowed(open);
        if open < shape.width() && filled > 0 {
            break;
        }
        let raw_bytes = (room - level) as f64 * open.max(shape.width()) as f64;
        data_bytes += raw_bytes / layout.space(shape, cold);
        level = room;
    }
    data_bytes as u64
}
