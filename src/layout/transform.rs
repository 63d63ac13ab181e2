//! How a stripe's *contents*, which extents point into, have become the bytes that it stores.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::crypto::Salt;

/// The contents are cut into pieces of this length, which are compressed or not, each on its own.
pub const PIECE_BYTES: usize = 64 << 10;
/// A compressed piece is padded to a multiple of this, so that one byte holds its length.
pub const UNIT_BYTES: usize = 256;
const MAX_CONTENT_BYTES: u32 = 64 << 20;

/// By default, the contents are stored as they are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transform(Option<Arc<Steps>>);

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Steps {
    pieces: Option<PieceTable>,
    key_salt: Option<Salt>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PieceTable {
    pub content_bytes: u32,
    /// What each piece takes. 0 if it is not compressed.
    #[serde(with = "serde_bytes")]
    pub units: Box<[u8]>,
}

/// Some of a stripe's contents, and the stored bytes that are needed for them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub content: Range<usize>,
    pub stored: Range<usize>,
    /// It is one whole piece then.
    pub is_compressed: bool,
}

impl PieceTable {
    /// From the piece with this number on.
    fn pieces(&self, first: usize) -> impl Iterator<Item = Segment> {
        let stored_bytes =
            |units: u8, whole| if units == 0 { whole } else { usize::from(units) * UNIT_BYTES };
        let mut end = self.units.iter().take(first).map(|&it| stored_bytes(it, PIECE_BYTES)).sum();
        self.units.iter().enumerate().skip(first).map(move |(number, &units)| {
            let content =
                number * PIECE_BYTES..(self.content_bytes as usize).min((number + 1) * PIECE_BYTES);
            let start = end;
            end += stored_bytes(units, content.len());
            Segment { content, stored: start..end, is_compressed: units > 0 }
        })
    }

    fn stored_bytes(&self) -> usize {
        self.pieces(self.units.len().saturating_sub(1)).next().map_or(0, |last| last.stored.end)
    }
}

impl Transform {
    pub fn new(pieces: Option<PieceTable>, key_salt: Option<Salt>) -> Self {
        Self((pieces.is_some() || key_salt.is_some()).then(|| Arc::new(Steps { pieces, key_salt })))
    }

    pub fn is_identity(&self) -> bool {
        self.0.is_none()
    }

    pub fn key_salt(&self) -> Option<&Salt> {
        self.0.as_ref()?.key_salt.as_ref()
    }

    pub fn is_compressed(&self) -> bool {
        self.table().is_some()
    }

    fn table(&self) -> Option<&PieceTable> {
        self.0.as_ref()?.pieces.as_ref()
    }

    pub(super) fn is_valid(&self, stored_bytes: usize) -> bool {
        self.table().is_none_or(|table| {
            (1..=MAX_CONTENT_BYTES).contains(&table.content_bytes)
                && table.units.len() == (table.content_bytes as usize).div_ceil(PIECE_BYTES)
                && table.stored_bytes() == stored_bytes
        })
    }

    pub fn content_bytes(&self, stored_bytes: usize) -> usize {
        self.table().map_or(stored_bytes, |table| table.content_bytes as usize)
    }

    /// What holds a range of the contents, in order. Only a compressed piece goes beyond it.
    pub fn segments(&self, range: Range<usize>) -> impl Iterator<Item = Segment> {
        let Range { start, end } = range;
        let whole = Segment { content: range.clone(), stored: range, is_compressed: false };
        let pieces = self.table().into_iter().flat_map(move |it| it.pieces(start / PIECE_BYTES));
        let clipped = pieces.take_while(move |it| it.content.start < end).map(move |piece| {
            if piece.is_compressed {
                return piece;
            }
            let content = start.max(piece.content.start)..end.min(piece.content.end);
            let first = piece.stored.start + (content.start - piece.content.start);
            Segment { stored: first..first + content.len(), content, is_compressed: false }
        });
        clipped.chain((!self.is_compressed()).then_some(whole))
    }

    /// The stored bytes that are needed for a range of the contents.
    pub fn stored_range(&self, content: Range<usize>) -> Range<usize> {
        let parts = self.segments(content).map(|it| it.stored);
        parts.reduce(|all, next| all.start..next.end).unwrap_or_default()
    }

    /// The contents that need any of these stored bytes.
    pub fn content_range(&self, stored: Range<usize>) -> Range<usize> {
        let Some(table) = self.table() else { return stored };
        let parts = table.pieces(0).filter_map(|piece| {
            let both = stored.start.max(piece.stored.start)..stored.end.min(piece.stored.end);
            let in_content = |at: usize| piece.content.start + (at - piece.stored.start);
            (!both.is_empty()).then(|| match piece.is_compressed {
                true => piece.content.clone(),
                false => in_content(both.start)..in_content(both.end),
            })
        });
        parts.reduce(|all, next| all.start..next.end).unwrap_or_default()
    }

    /// The share of a range that lies in compressed pieces with other bytes. Dropping the range may free
    /// none of that, since it may be the part that compressed well.
    pub fn entangled_share(&self, content: Range<usize>) -> usize {
        let ends = [content.start, content.end - 1]
            .into_iter()
            .dedup_by(|a, b| a / PIECE_BYTES == b / PIECE_BYTES);
        let pieces = ends.flat_map(|at| self.segments(at..at + 1)).filter(|it| it.is_compressed);
        let share = |piece: Range<usize>| {
            let both = piece.start.max(content.start)..piece.end.min(content.end);
            if both == piece { 0 } else { self.stored_share(both) }
        };
        pieces.map(|it| share(it.content)).sum()
    }

    /// A range's share of the stored bytes. Those of adjacent ranges add up exactly.
    pub fn stored_share(&self, content: Range<usize>) -> usize {
        let Some(table) = self.table() else { return content.len() };
        let position = |at: usize| match table.pieces(at / PIECE_BYTES).next() {
            Some(Segment { content, stored, .. }) => {
                let within = (at - content.start).min(content.len()) as u64;
                stored.start + (within * stored.len() as u64 / content.len() as u64) as usize
            }
            None => table.stored_bytes(),
        };
        position(content.end) - position(content.start)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn ranges_map_both_ways_and_shares_add_up(
            units in prop::collection::vec(prop_oneof![Just(0u8), 1..=224u8], 1..6),
            missing in prop_oneof![Just(0), 0..PIECE_BYTES],
            cuts: [prop::sample::Index; 3],
        ) {
            let content_bytes = units.len() * PIECE_BYTES - missing;
            let table = PieceTable { content_bytes: content_bytes as u32, units: units.into() };
            let (stored_bytes, it) = (table.stored_bytes(), Transform::new(Some(table), None));
            prop_assert!(it.is_valid(stored_bytes) && !it.is_valid(stored_bytes + 1));
            let (cut, lost) = (cuts[0].index(content_bytes), cuts[1].index(stored_bytes));
            prop_assert_eq!(it.stored_share(0..cut) + it.stored_share(cut..content_bytes), stored_bytes);
            prop_assert_eq!(it.stored_range(0..content_bytes), 0..stored_bytes);
            prop_assert_eq!(it.content_range(0..usize::MAX), 0..content_bytes);
            // A byte of the contents is lost just if it needs a stored byte that is.
            let lost = lost..lost + 1 + cuts[2].index(PIECE_BYTES);
            let named = it.content_range(lost.clone());
            for at in [cut, named.start, named.start.saturating_sub(1), named.end - 1, named.end] {
                let needed = it.stored_range(at..content_bytes.min(at + 1));
                let is_lost = needed.start.max(lost.start) < needed.end.min(lost.end);
                prop_assert!(at == content_bytes || named.contains(&at) == is_lost);
            }
        }
    }
}
