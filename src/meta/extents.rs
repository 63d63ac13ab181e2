//! Where each byte of a file is. What no extent covers is a hole.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::ids::StripeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Place {
    /// In memory, and in the journal once committed. Each byte ever written has its own address.
    Buffer(u64),
    Stripe(StripeId, u32),
}

impl Place {
    pub fn advanced(self, bytes: u64) -> Self {
        match self {
            Self::Buffer(address) => Self::Buffer(address.wrapping_add(bytes)),
            Self::Stripe(id, offset) => Self::Stripe(id, offset.wrapping_add(bytes as u32)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    /// In the file.
    pub offset: u64,
    pub length: u64,
    pub place: Place,
}

impl Extent {
    pub fn range(self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    /// The part within `range`, which must overlap it.
    pub fn clipped(self, range: &Range<u64>) -> Self {
        let offset = self.offset.max(range.start);
        let length = self.range().end.min(range.end) - offset;
        Self { offset, length, place: self.place.advanced(offset - self.offset) }
    }

    /// Whether `next` starts where this ends, both in the file and in its place.
    pub fn runs_into(self, next: Self) -> bool {
        self.range().end == next.offset && self.place.advanced(self.length) == next.place
    }

    /// Whether the bytes that `part` covers are in the place where this has them.
    pub fn agrees_with(self, part: Self) -> bool {
        self.place.advanced(part.offset - self.offset) == part.place
    }
}

/// Disjoint extents. Most files have one, and a map costs hundreds of bytes.
#[derive(Clone, Debug, Default)]
pub enum Extents {
    #[default]
    Empty,
    One(Extent),
    Many {
        by_offset: BTreeMap<u64, Extent>,
        mapped_bytes: u64,
    },
}

impl Extents {
    pub fn mapped_bytes(&self) -> u64 {
        match self {
            Self::Empty => 0,
            Self::One(extent) => extent.length,
            Self::Many { mapped_bytes, .. } => *mapped_bytes,
        }
    }

    pub fn count(&self) -> u64 {
        match self {
            Self::Empty => 0,
            Self::One(_) => 1,
            Self::Many { by_offset, .. } => by_offset.len() as u64,
        }
    }

    /// The parts of extents that lie within `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        self.overlapping(range.clone()).map(move |extent| extent.clipped(&range))
    }

    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = Extent> + '_ {
        let Range { start, end } = range;
        let (first, rest) = match self {
            Self::One(extent) if start < end => (Some(extent), None),
            Self::Many { by_offset, .. } if start < end => {
                let before = by_offset.range(..start).next_back().map(|(_, extent)| extent);
                (before, Some(by_offset.range(start..end).map(|(_, extent)| extent)))
            }
            _ => (None, None),
        };
        let all = first.into_iter().chain(rest.into_iter().flatten()).copied();
        all.filter(move |extent| extent.offset < end && extent.range().end > start)
    }

    /// Makes `range` a hole, and tells `released` of each part that it held.
    pub fn punch(&mut self, range: Range<u64>, mut released: impl FnMut(Extent)) {
        for extent in self.overlapping(range.clone()).collect::<Vec<_>>() {
            self.remove(extent);
            released(extent.clipped(&range));
            if extent.offset < range.start {
                self.add(extent.clipped(&(0..range.start)));
            }
            if extent.range().end > range.end {
                self.add(extent.clipped(&(range.end..u64::MAX)));
            }
        }
    }

    /// Puts an extent into a hole, joined with the neighbours that it continues.
    pub fn fill(&mut self, mut extent: Extent) {
        let around = extent.offset.saturating_sub(1)..extent.range().end + 1;
        for neighbour in self.overlapping(around).collect::<smallvec::SmallVec<[_; 2]>>() {
            let length = extent.length + neighbour.length;
            if neighbour.runs_into(extent) {
                extent = Extent { length, ..neighbour };
            } else if extent.runs_into(neighbour) {
                extent.length = length;
            } else {
                continue;
            }
            self.remove(neighbour);
        }
        self.add(extent);
    }

    fn add(&mut self, extent: Extent) {
        match self {
            Self::Empty => *self = Self::One(extent),
            Self::One(only) => {
                let by_offset = [(only.offset, *only), (extent.offset, extent)].into();
                *self = Self::Many { by_offset, mapped_bytes: only.length + extent.length };
            }
            Self::Many { by_offset, mapped_bytes } => {
                by_offset.insert(extent.offset, extent);
                *mapped_bytes += extent.length;
            }
        }
    }

    fn remove(&mut self, extent: Extent) {
        let Self::Many { by_offset, mapped_bytes } = self else { return *self = Self::Empty };
        by_offset.remove(&extent.offset);
        *mapped_bytes -= extent.length;
        if let (1, Some((_, &only))) = (by_offset.len(), by_offset.first_key_value()) {
            *self = Self::One(only);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_agree_with_a_place_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(8);
        let (mut extents, mut model) = (Extents::default(), [None; 64]);
        for _ in 0..5000 {
            let offset = random.u64(0..64);
            let length = random.u64(1..=64 - offset);
            let extent = Extent { offset, length, place: Place::Buffer(offset + random.u64(0..2)) };
            let mut released = 0;
            extents.punch(extent.range(), |part| released += part.length);
            let bytes = &mut model[offset as usize..][..length as usize];
            assert_eq!(released, bytes.iter_mut().filter_map(Option::take).count() as u64);
            if random.u8(0..4) > 0 {
                extents.fill(extent);
                (0..).zip(bytes).for_each(|(at, byte)| *byte = Some(extent.place.advanced(at)));
            }
            let all: Vec<_> = extents.within(0..64).collect();
            let mut actual = [None; 64];
            for (extent, at) in all.iter().flat_map(|e| (0..e.length).map(move |at| (e, at))) {
                actual[(extent.offset + at) as usize] = Some(extent.place.advanced(at));
            }
            assert_eq!(actual, model);
            assert_eq!(extents.mapped_bytes(), model.iter().flatten().count() as u64);
            assert!(all.windows(2).all(|pair| !pair[0].runs_into(pair[1])));
        }
    }
}
