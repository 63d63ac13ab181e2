//! A range of one shard, of which some blocks may be lost.

use std::ops::Range;

use crate::layout::BLOCK_BYTES;

#[derive(Clone, Debug)]
pub struct Blocks {
    /// In the shard, and on a block boundary.
    pub start: usize,
    pub bytes: Vec<u8>,
    /// One for each block.
    pub is_good: Vec<bool>,
}

impl Blocks {
    pub fn lost(range: &Range<usize>) -> Self {
        let is_good = vec![false; range.len().div_ceil(BLOCK_BYTES)];
        Self { start: range.start, bytes: vec![0; range.len()], is_good }
    }

    pub fn good(start: usize, bytes: Vec<u8>) -> Self {
        Self { start, is_good: vec![true; bytes.len().div_ceil(BLOCK_BYTES)], bytes }
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.bytes.len()
    }

    pub fn covers(&self, range: &Range<usize>) -> bool {
        self.start <= range.start && range.end <= self.range().end
    }

    /// `range` is in the shard, and must be covered.
    pub fn slice(&self, range: &Range<usize>) -> &[u8] {
        &self.bytes[range.start - self.start..range.end - self.start]
    }

    /// Whether each block that `range` touches is good.
    pub fn goodness_in(&self, range: &Range<usize>) -> &[bool] {
        let first = (range.start - self.start) / BLOCK_BYTES;
        &self.is_good[first..(range.end - self.start).div_ceil(BLOCK_BYTES)]
    }

    pub fn is_good_in(&self, range: &Range<usize>) -> bool {
        !self.goodness_in(range).contains(&false)
    }

    pub fn is_whole(&self) -> bool {
        !self.is_good.contains(&false)
    }

    /// The longest runs of lost blocks, as ranges of the shard.
    pub fn lost_ranges(&self) -> Vec<Range<usize>> {
        let mut start = self.start;
        let runs = self.is_good.chunk_by(|a, b| a == b).filter_map(|run| {
            let range = start..(start + run.len() * BLOCK_BYTES).min(self.range().end);
            start = range.end;
            (!run[0]).then_some(range)
        });
        runs.collect()
    }

    /// Takes over the good blocks of `other`, which must be covered.
    pub fn patch(&mut self, other: Self) {
        if other.range() == self.range() && !self.is_good.contains(&true) {
            return *self = other;
        }
        let first = (other.start - self.start) / BLOCK_BYTES;
        for (index, block) in other.bytes.chunks(BLOCK_BYTES).enumerate() {
            if other.is_good[index] {
                self.bytes[(first + index) * BLOCK_BYTES..][..block.len()].copy_from_slice(block);
                self.is_good[first + index] = true;
            }
        }
    }
}
