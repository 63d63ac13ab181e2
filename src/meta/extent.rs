//! A run of a file's bytes, and where they are.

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
