//! Where each byte of each file is. What no extent covers is a hole.
//!
//! The extents of a file that have the same last snapshot are a *layer*. They were all in that
//! snapshot, so they are disjoint. The live ones are a layer too.

use std::ops::Range;

use itertools::{Either, Itertools};
use smallvec::SmallVec;

use super::table::{Row, Table};
use super::versions::{Version, Versioned, Versions};
use super::{Extent, Place, estimate};
use crate::ids::{Ino, SnapshotId, StripeId};

/// In place of an offset in a stripe.
const BUFFERED: u32 = u32::MAX;

/// An extent and its version, without the padding of either.
#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub version: Version,
    stripe_offset: u32,
    /// In the buffer, or else the stripe's id.
    address: u64,
    offset: u64,
    end: u64,
}

impl Mapping {
    pub fn new(version: Version, extent: Extent) -> Self {
        let (address, stripe_offset) = match extent.place {
            Place::Buffer(address) => (address, BUFFERED),
            Place::Stripe(id, offset) => (id.0, offset),
        };
        Self { version, stripe_offset, address, offset: extent.offset, end: extent.range().end }
    }

    pub fn extent(self) -> Extent {
        let place = match self.stripe_offset {
            BUFFERED => Place::Buffer(self.address),
            offset => Place::Stripe(StripeId(self.address), offset),
        };
        Extent { offset: self.offset, length: self.end - self.offset, place }
    }

    /// The file, within its last snapshot.
    pub fn layer(self) -> Ino {
        self.version.ino().within(self.version.last)
    }

    fn clipped(self, range: &Range<u64>) -> Self {
        Self::new(self.version, self.extent().clipped(range))
    }

    fn user(self) -> Option<User> {
        let stripe = StripeId(self.address);
        (self.stripe_offset != BUFFERED).then(|| User(stripe, self.layer(), self.end))
    }
}

impl Row for Mapping {
    /// By its end, so that the first to overlap a range is the first after the range's start.
    type Key = (Ino, SnapshotId, u64);

    fn key(&self) -> Self::Key {
        (self.version.ino(), self.version.last, self.end)
    }
}

impl Versioned for Mapping {
    fn version(&self) -> Version {
        self.version
    }

    fn is_live((_, last, _): Self::Key) -> bool {
        last == SnapshotId::LIVE
    }

    fn record_bytes(&self) -> u64 {
        estimate::EXTENT_BYTES + estimate::version(self.version)
    }
}

/// Leads from a stripe to an extent in it, by its layer and its end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct User(StripeId, Ino, u64);

impl Row for User {
    type Key = Self;

    fn key(&self) -> Self {
        *self
    }
}

#[derive(Clone, Default)]
pub struct Extents {
    rows: Versions<Mapping>,
    users: Table<User>,
    /// How many are in the buffer, and only in snapshots.
    ended_in_buffer: usize,
}

impl Extents {
    pub fn rows(&self) -> &Versions<Mapping> {
        &self.rows
    }

    /// The parts of a file's extents that lie within `range`, in order. It may be in a snapshot.
    pub fn within(&self, file: Ino, range: Range<u64>) -> impl Iterator<Item = Mapping> {
        let snapshot = file.snapshot();
        if snapshot == SnapshotId::LIVE {
            Either::Left(self.in_layer(file, range))
        } else {
            let seen_in = |layer| {
                self.in_layer(layer, range.clone()).filter(move |it| it.version.is_in(snapshot))
            };
            let layers = self.layers(file.live(), snapshot).map(seen_in);
            Either::Right(layers.kmerge_by(|one: &Mapping, other| one.offset < other.offset))
        }
    }

    /// The parts of `extent` that a layer still has in that place. Buffered bytes have one user, which
    /// is found in any layer: a later write may have left them to a snapshot.
    pub fn still_at(&self, layer: Ino, extent: Extent) -> impl Iterator<Item = Mapping> {
        let layers = match extent.place {
            Place::Buffer(_) if self.ended_in_buffer > 0 => {
                Either::Left(self.layers(layer.live(), SnapshotId::FIRST))
            }
            _ => Either::Right(std::iter::once(layer)),
        };
        let parts = layers.flat_map(move |layer| self.in_layer(layer, extent.range()));
        parts.filter(move |part| extent.agrees_with(part.extent()))
    }

    /// Those that point into a stripe: the live ones first, by file and offset.
    pub fn users_of(&self, id: StripeId) -> impl Iterator<Item = Mapping> {
        self.users_between(id, Ino(0), Ino(u64::MAX))
    }

    /// Those of one file, which may be in a snapshot.
    pub fn users_in(&self, file: Ino, id: StripeId) -> impl Iterator<Item = Mapping> {
        let layers = self.layers(file.live(), file.snapshot());
        let users = layers.flat_map(move |layer| self.users_between(id, layer, layer));
        users.filter(move |mapping| mapping.version.is_in(file.snapshot()))
    }

    fn users_between(&self, id: StripeId, first: Ino, last: Ino) -> impl Iterator<Item = Mapping> {
        let users = self.users.from(User(id, first, 0));
        users.take_while(move |it| (it.0, it.1) <= (id, last)).filter_map(|&User(_, layer, end)| {
            self.rows.get((layer.live(), layer.snapshot(), end)).copied()
        })
    }

    /// The parts of a layer's extents that lie within `range`, in order.
    pub fn in_layer(&self, layer: Ino, range: Range<u64>) -> impl Iterator<Item = Mapping> {
        self.overlapping(layer, range.clone()).map(move |mapping| mapping.clipped(&range))
    }

    fn overlapping(&self, layer: Ino, range: Range<u64>) -> impl Iterator<Item = Mapping> {
        let rows = self.rows.from((layer.live(), layer.snapshot(), range.start.saturating_add(1)));
        rows.copied()
            .take_while(move |it| it.layer() == layer && it.offset.max(range.start) < range.end)
    }

    /// A file's layers that end at this snapshot or later. The live one may be empty.
    fn layers(&self, ino: Ino, snapshot: SnapshotId) -> impl Iterator<Item = Ino> {
        let first_after = move |last, end| {
            let next = self.rows.ended().from((ino, last, end)).next();
            next.filter(|it| it.version.ino() == ino).map(|it| it.layer())
        };
        let following = move |layer: &Ino| first_after(layer.snapshot(), u64::MAX);
        std::iter::successors(first_after(snapshot, 0), following).chain([ino])
    }

    /// Makes `range` a hole in a layer, and returns the parts that it held.
    pub fn punch(&mut self, layer: Ino, range: Range<u64>) -> SmallVec<[Mapping; 2]> {
        let mut taken: SmallVec<[_; 2]> = self.overlapping(layer, range.clone()).collect();
        for mapping in &mut taken {
            self.remove(*mapping);
            if mapping.offset < range.start {
                self.add(mapping.clipped(&(0..range.start)));
            }
            if mapping.end > range.end {
                self.add(mapping.clipped(&(range.end..u64::MAX)));
            }
            *mapping = mapping.clipped(&range);
        }
        taken
    }

    /// Puts an extent into a hole, joined with the neighbours that it continues.
    pub fn fill(&mut self, mut mapping: Mapping) {
        let around = mapping.offset.saturating_sub(1)..mapping.end + 1;
        for neighbour in self.overlapping(mapping.layer(), around).collect::<SmallVec<[_; 2]>>() {
            if neighbour.version != mapping.version {
                continue;
            } else if neighbour.extent().runs_into(mapping.extent()) {
                mapping = Mapping { end: mapping.end, ..neighbour };
            } else if mapping.extent().runs_into(neighbour.extent()) {
                mapping.end = neighbour.end;
            } else {
                continue;
            }
            self.remove(neighbour);
        }
        self.add(mapping);
    }

    /// Takes out up to so many that are in no snapshot outside `span`.
    pub fn expire(&mut self, span: Range<SnapshotId>, most: usize) -> Vec<Mapping> {
        let some: Vec<_> = self.rows.confined_to(span).take(most).copied().collect();
        some.iter().for_each(|mapping| self.remove(*mapping));
        some
    }

    fn add(&mut self, mapping: Mapping) {
        match mapping.user() {
            Some(user) => self.users.insert(user),
            None => self.ended_in_buffer += usize::from(!mapping.version.is_live()),
        }
        self.rows.insert(mapping);
    }

    fn remove(&mut self, mapping: Mapping) {
        match mapping.user() {
            Some(user) => drop(self.users.remove(user, |_| true)),
            None => self.ended_in_buffer -= usize::from(!mapping.version.is_live()),
        }
        self.rows.remove(mapping.key(), |_| true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_agree_with_a_place_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(8);
        let (mut extents, mut model, file) = (Extents::default(), [None; 64], Ino(2));
        for _ in 0..5000 {
            let offset = random.u64(0..64);
            let length = random.u64(1..=64 - offset);
            let place = Place::Stripe(StripeId(7), offset as u32 + random.u32(0..2));
            let extent = Extent { offset, length, place };
            let released = extents.punch(file, extent.range());
            let bytes = &mut model[offset as usize..][..length as usize];
            assert_eq!(
                released.iter().map(|part| part.extent().length).sum::<u64>(),
                bytes.iter_mut().filter_map(Option::take).count() as u64
            );
            if random.u8(0..4) > 0 {
                extents.fill(Mapping::new(Version::live(file, SnapshotId::FIRST), extent));
                (0..).zip(bytes).for_each(|(at, byte)| *byte = Some(extent.place.advanced(at)));
            }
            let all: Vec<_> = extents.within(file, 0..64).map(Mapping::extent).collect();
            let mut actual = [None; 64];
            for (extent, at) in all.iter().flat_map(|e| (0..e.length).map(move |at| (e, at))) {
                actual[(extent.offset + at) as usize] = Some(extent.place.advanced(at));
            }
            assert_eq!(actual, model);
            assert!(all.windows(2).all(|pair| !pair[0].runs_into(pair[1])));
            assert!(extents.users_of(StripeId(7)).map(Mapping::extent).eq(all));
        }
    }
}
