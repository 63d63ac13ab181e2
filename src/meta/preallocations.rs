//! The holes of live files that `fallocate` has promised room for.

use std::collections::BTreeMap;
use std::ops::Range;

use smallvec::SmallVec;

use super::table::{Row, Table};
use crate::ids::Ino;

/// It overlaps no extent of its file, and touches no other run.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub ino: Ino,
    pub start: u64,
    pub end: u64,
}

impl Row for Run {
    /// By its end, so that the first to overlap a range is the first after the range's start.
    type Key = (Ino, u64);

    fn key(&self) -> Self::Key {
        (self.ino, self.end)
    }
}

#[derive(Default)]
pub struct Preallocations {
    runs: Table<Run>,
    run_count: u64,
    file_bytes: BTreeMap<Ino, u64>,
    /// Wide, since records from a disk may name many files of the largest size.
    total_bytes: u128,
}

impl Preallocations {
    pub fn total_bytes(&self) -> u64 {
        self.total_bytes.try_into().unwrap_or(u64::MAX)
    }

    pub fn bytes_of(&self, ino: Ino) -> u64 {
        self.file_bytes.get(&ino).copied().unwrap_or(0)
    }

    pub fn bytes_within(&self, ino: Ino, range: Range<u64>) -> u64 {
        let shared = |run: Run| run.end.min(range.end) - run.start.max(range.start);
        self.overlapping(ino, range.clone()).map(shared).sum()
    }

    pub(super) fn runs(&self) -> &Table<Run> {
        &self.runs
    }

    pub(super) fn run_count(&self) -> u64 {
        self.run_count
    }

    /// Adds a hole, joined with the runs that it overlaps or touches.
    pub(super) fn add(&mut self, ino: Ino, hole: Range<u64>) {
        let mut joined = Run { ino, start: hole.start, end: hole.end };
        for run in self.take(ino, hole.start.saturating_sub(1)..hole.end + 1) {
            (joined.start, joined.end) = (joined.start.min(run.start), joined.end.max(run.end));
        }
        self.insert(joined);
    }

    pub(super) fn release(&mut self, ino: Ino, range: Range<u64>) {
        for run in self.take(ino, range.clone()) {
            self.insert(Run { end: range.start, ..run });
            self.insert(Run { start: range.end, ..run });
        }
    }

    fn overlapping(&self, ino: Ino, range: Range<u64>) -> impl Iterator<Item = Run> {
        let runs = self.runs.from((ino, range.start.saturating_add(1))).copied();
        runs.take_while(move |run| run.ino == ino && run.start.max(range.start) < range.end)
    }

    /// Takes out the whole of each run that overlaps `range`.
    fn take(&mut self, ino: Ino, range: Range<u64>) -> SmallVec<[Run; 2]> {
        let taken: SmallVec<[Run; 2]> = self.overlapping(ino, range).collect();
        for run in &taken {
            let bytes = run.end - run.start;
            self.runs.remove(run.key(), |_| true);
            self.run_count -= 1;
            self.total_bytes -= u128::from(bytes);
            let left = self.file_bytes.remove(&ino).unwrap_or(bytes) - bytes;
            self.file_bytes.extend((left > 0).then_some((ino, left)));
        }
        taken
    }

    fn insert(&mut self, run: Run) {
        let bytes @ 1.. = run.end.saturating_sub(run.start) else { return };
        self.runs.insert(run);
        self.run_count += 1;
        self.total_bytes += u128::from(bytes);
        *self.file_bytes.entry(run.ino).or_default() += bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_agree_with_a_flag_for_each_byte() {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut all, mut model) = (Preallocations::default(), [[false; 48]; 2]);
        let count = |flags: &[bool]| flags.iter().filter(|it| **it).count() as u64;
        for _ in 0..5000 {
            let (file, start, adds) = (random.usize(0..2), random.usize(0..48), random.bool());
            let end = random.usize(start..=48.min(start + 9));
            let (ino, range) = (Ino(file as u64 + 2), start as u64..end as u64);
            assert_eq!(all.bytes_within(ino, range.clone()), count(&model[file][start..end]));
            if adds {
                all.add(ino, range)
            } else {
                all.release(ino, range)
            }
            model[file][start..end].fill(adds);

            let runs = model.iter().flat_map(|it| it.chunk_by(|one, next| one == next));
            assert_eq!(all.run_count(), runs.filter(|run| run[0]).count() as u64);
            assert_eq!(all.bytes_of(ino), count(&model[file]));
            assert_eq!(all.total_bytes(), count(model.as_flattened()));
        }
    }
}
