//! Pages that the kernel has written back while the pool had no room or no quorum for them.
//!
//! They stay out of the tree. A commit must cover all that is in the tree, so there they would hold
//! up the very deletion that makes room for them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;

use crate::ids::Ino;
use crate::meta::Record;

/// Each part is a copy of its own, so that replacing it frees its memory.
const PART_BYTES: usize = 4096;
/// Even a small pool admits this much at once, if it admits anything.
const MOST_RUN_BYTES: usize = 64 << 10;

/// A file, and an offset in it.
pub(super) type Position = (Ino, u64);

#[derive(Default)]
pub(super) struct WaitingPages {
    parts: BTreeMap<Position, Bytes>,
    bytes: usize,
    /// The files whose modification time moves when their pages are stored.
    modified: BTreeSet<Ino>,
}

impl WaitingPages {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.within(ino, 0..u64::MAX).next().is_some()
    }

    pub fn is_modified(&self, ino: Ino) -> bool {
        self.modified.contains(&ino)
    }

    /// A program has set the time since it changed these pages.
    pub fn keep_time(&mut self, ino: Ino) {
        self.modified.remove(&ino);
    }

    pub fn add(&mut self, ino: Ino, offset: u64, bytes: &[u8], moves_time: bool) {
        self.remove(ino, offset..offset + bytes.len() as u64);
        for (start, part) in (offset..).step_by(PART_BYTES).zip(bytes.chunks(PART_BYTES)) {
            self.insert((ino, start), Bytes::copy_from_slice(part));
        }
        self.modified.extend(moves_time.then_some(ino));
    }

    /// Drops the bytes that a change to the tree has replaced.
    pub fn follow(&mut self, record: &Record) {
        let (ino, range) = match *record {
            _ if self.parts.is_empty() => return,
            Record::Map { ino, extent } => (ino, extent.range()),
            Record::Punch { ino, offset, length } => (ino, offset..offset + length),
            Record::Resize { ino, size } => (ino, size..u64::MAX),
            Record::Evict(ino) => (ino, 0..u64::MAX),
            _ => return,
        };
        self.remove(ino, range);
        if !self.has(ino) {
            self.modified.remove(&ino);
        }
    }

    /// The bytes that wait within a range of a file, in order, each part with its offset.
    pub fn within(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        self.overlapping(ino, range.clone()).map(move |(start, part)| {
            let (from, to) = (start.max(range.start), range.end.min(start + part.len() as u64));
            (from, part.slice((from - start) as usize..(to - start) as usize))
        })
    }

    pub fn last(&self) -> Option<Position> {
        self.parts.keys().next_back().copied()
    }

    /// The first bytes in a row that wait at or after a position.
    pub fn run_from(&self, position: Position) -> Option<(Position, Bytes)> {
        let (&(ino, offset), _) = self.parts.range(position..).next()?;
        let mut run = Vec::new();
        for (start, part) in self.within(ino, offset..offset + MOST_RUN_BYTES as u64) {
            if start != offset + run.len() as u64 {
                break;
            }
            run.extend_from_slice(&part);
        }
        Some(((ino, offset), run.into()))
    }

    fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = (u64, &Bytes)> {
        let parts = self.parts.range((ino, range.start.saturating_sub(PART_BYTES as u64))..);
        (parts.take_while(move |(at, _)| **at < (ino, range.end)))
            .map(|(&(_, start), part)| (start, part))
            .filter(move |(start, part)| range.start < range.end.min(start + part.len() as u64))
    }

    fn remove(&mut self, ino: Ino, range: Range<u64>) {
        for start in Vec::from_iter(self.overlapping(ino, range.clone()).map(|(start, _)| start)) {
            let Some(part) = self.parts.remove(&(ino, start)) else { continue };
            self.bytes -= part.len();
            let index = |at: u64| at.saturating_sub(start).min(part.len() as u64) as usize;
            self.insert((ino, start), part.slice(..index(range.start)));
            self.insert((ino, range.end), part.slice(index(range.end)..));
        }
    }

    fn insert(&mut self, position: Position, part: Bytes) {
        if !part.is_empty() {
            self.bytes += part.len();
            self.parts.insert(position, part);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_agree_with_a_value_for_each_byte() {
        const SIZE: usize = 5 * PART_BYTES;
        let mut random = fastrand::Rng::with_seed(11);
        let (mut pages, mut model, ino) = (WaitingPages::default(), vec![None; SIZE], Ino(3));
        [Ino(2), Ino(4)].into_iter().for_each(|other| pages.add(other, 0, b"other", true));
        for value in (0..=255).cycle().take(600) {
            let start = random.usize(0..SIZE);
            let (end, adds) = (random.usize(start..=SIZE), random.bool());
            let (offset, length) = (start as u64, (end - start) as u64);
            match adds {
                true => pages.add(ino, offset, &vec![value; end - start], true),
                false => pages.follow(&Record::Punch { ino, offset, length }),
            }
            model[start..end].fill(adds.then_some(value));

            let (mut found, mut next) = (vec![None; SIZE], (ino, 0));
            while let Some(((_, at), run)) = pages.run_from(next).filter(|(at, _)| at.0 == ino) {
                found[at as usize..].iter_mut().zip(&run).for_each(|(to, it)| *to = Some(*it));
                next = (ino, at + run.len() as u64);
            }
            assert!(found == model);
            assert_eq!(pages.bytes(), model.iter().flatten().count() + 10);
            let seen = pages.within(ino, 4000..9000).flat_map(|(_, part)| part);
            assert!(seen.eq(model[4000..9000].iter().flatten().copied()));
        }
    }
}
