//! Bytes of shards that have been read or written anyway, kept for a moment so that a copy needs no
//! read of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;

use super::{Cache, Phase, Purpose};
use crate::layout::ShardId;
use crate::worklist::take_some;

const MOST_BYTES: usize = 96 << 20;
const LONGEST_STAY: Duration = Duration::from_secs(30);
const MOST_ARRIVALS: usize = 1 << 16;
const BYTES_PER_PIECE: usize = 128;

/// Of one shard, by their start. They may overlap.
#[derive(Default)]
pub struct Pieces(BTreeMap<usize, Bytes>);

pub(super) struct Gathered {
    by_shard: LruCache<ShardId, Pieces>,
    bytes: usize,
    added_at: Instant,
    /// The shards that have been read from the backends, or written, since they were last taken.
    arrivals: BTreeSet<ShardId>,
}

impl Pieces {
    /// From the first byte that is lacking to the last, among the first `length`.
    fn gap(&self, length: usize) -> Range<usize> {
        let (mut gap, mut end) = (None::<Range<usize>>, 0);
        let runs = self.0.range(..length).map(|(&start, bytes)| start..start + bytes.len());
        for run in runs.chain(std::iter::once(length..length)) {
            if end < run.start {
                gap = Some(gap.map_or(end, |it| it.start)..run.start);
            }
            end = end.max(run.end);
        }
        gap.unwrap_or_default()
    }

    fn bytes(&self) -> usize {
        self.0.values().map(|bytes| bytes.len() + BYTES_PER_PIECE).sum()
    }

    /// The whole shard, of which the first `length` bytes are data. `read` may give more than the gap.
    pub fn complete(
        self,
        (length, shard_bytes): (usize, usize),
        read: impl FnOnce(Range<usize>) -> Option<(usize, Bytes)>,
    ) -> Option<Bytes> {
        let gap = self.gap(length);
        let rest = if gap.is_empty() { None } else { Some(read(gap)?) };
        let mut pieces = Vec::from_iter(self.0.into_iter().chain(rest));
        if let Some((_, whole)) = pieces.pop_if(|(_, bytes)| bytes.len() == shard_bytes) {
            return Some(whole);
        }
        let mut shard = vec![0; shard_bytes];
        for (start, bytes) in pieces {
            shard.get_mut(start..start + bytes.len())?.copy_from_slice(&bytes);
        }
        Some(shard.into())
    }
}

impl Default for Gathered {
    fn default() -> Self {
        Self {
            by_shard: LruCache::unbounded(),
            bytes: 0,
            added_at: Instant::now(),
            arrivals: BTreeSet::new(),
        }
    }
}

impl Gathered {
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    fn add(&mut self, shard: ShardId, start: usize, bytes: Bytes) {
        self.added_at = Instant::now();
        if self.arrivals.len() < MOST_ARRIVALS {
            self.arrivals.insert(shard);
        }
        let pieces = &mut self.by_shard.get_or_insert_mut(shard, Pieces::default).0;
        if pieces.get(&start).is_none_or(|known| known.len() < bytes.len()) {
            self.bytes += bytes.len() + BYTES_PER_PIECE;
            self.bytes -= pieces.insert(start, bytes).map_or(0, |old| old.len() + BYTES_PER_PIECE);
        }
        while self.bytes > MOST_BYTES
            && let Some((_, oldest)) = self.by_shard.pop_lru()
        {
            self.bytes -= oldest.bytes();
        }
    }
}

impl Cache {
    pub(in crate::store) fn gather(&self, shard: ShardId, start: usize, bytes: Bytes) {
        let state = self.state.lock();
        if state.purpose == Purpose::Fill && !matches!(state.phase, Phase::Closed(_)) {
            self.gathered.lock().add(shard, start, bytes);
        }
    }

    /// Also gives the memory back, if nothing has been gathered for a while.
    pub fn take_arrivals(&self, most: usize) -> Vec<ShardId> {
        let mut gathered = self.gathered.lock();
        if gathered.arrivals.is_empty() && gathered.added_at.elapsed() > LONGEST_STAY {
            gathered.clear();
        }
        take_some(&mut gathered.arrivals, most)
    }

    /// How much would have to be read for the first `length` bytes of a shard.
    pub fn lacking_bytes(&self, shard: ShardId, length: usize) -> usize {
        self.gathered.lock().by_shard.peek(&shard).map_or(length, |it| it.gap(length).len())
    }

    pub fn take_pieces(&self, shard: ShardId) -> Pieces {
        let mut gathered = self.gathered.lock();
        let pieces = gathered.by_shard.pop(&shard).unwrap_or_default();
        gathered.bytes -= pieces.bytes();
        pieces
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ids::StripeId;
    use crate::layout::Role;

    #[test]
    fn any_pieces_and_the_gap_between_them_make_the_shard() {
        let mut random = fastrand::Rng::with_seed(3);
        let shard = ShardId { stripe: StripeId(1), role: Role::Precoded(0) };
        for _ in 0..2000 {
            let length = random.usize(0..=32);
            let whole =
                Bytes::from_iter((0..32).map(|at| if at < length { at as u8 + 1 } else { 0 }));
            let (mut gathered, mut is_there) = (Gathered::default(), [false; 32]);
            for _ in 0..random.usize(1..8) {
                let start = random.usize(0..32);
                let range = start..random.usize(start + 1..=32);
                gathered.add(shard, start, whole.slice(range.clone()));
                is_there[range].fill(true);
            }
            let pieces = gathered.by_shard.pop(&shard).unwrap();
            assert_eq!(gathered.bytes, pieces.bytes());
            let read = |gap: Range<usize>| {
                assert!(!is_there[gap.start] && !is_there[gap.end - 1] && gap.end <= length);
                Some((gap.start, whole.slice(gap)))
            };
            assert_eq!(pieces.complete((length, 32), read), Some(whole.clone()));
        }
    }
}
