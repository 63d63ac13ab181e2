//! Copies live bytes into new stripes of the current layout.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::Stripe;
use crate::meta::{Piece, Place, Use};
use crate::pool::{self, Goal, Pin, Pool, State, StripePieces};
use crate::store::{Handling, Origin, Wanted};

/// Emptied stripes hold their space until a commit, so one is made when this many are waiting.
const EMPTY_STRIPES_PER_COMMIT: usize = 2;

/// Extents that are about to be read, and a pin that keeps their stripes.
pub struct Reading {
    uses: Vec<(Use, Arc<Stripe>, Handling)>,
    _pin: Pin,
}

impl Reading {
    /// Bytes with several users are read once, for the first of the hottest.
    pub fn of(pool: &Pool, state: &State, uses: Vec<Use>) -> Self {
        let (classes, mut ranked) = (&pool.store.layout().classes, Vec::with_capacity(uses.len()));
        for file in uses.chunk_by(|one, other| one.ino == other.ino) {
            let mut handling = pool.handling_of(state, classes, file[0].ino);
            // Or the copy could need many times the room.
            handling.compresses |= file.iter().any(|used| is_compressed(state, used));
            ranked.extend(file.iter().map(|used| (*used, handling)));
        }
        ranked.sort_by_key(|(_, it)| classes.rank(&it.class));
        let (mut stripes, mut parts) = (BTreeMap::new(), Vec::new());
        for (used, handling) in ranked {
            let Place::Stripe(id, _) = used.extent.place else { continue };
            let Some(entry) = state.tree.stripes.get(id) else { continue };
            let (stripe, taken) =
                stripes.entry(id).or_insert_with(|| (entry.stripe(), Taken::default()));
            for range in taken.take(used.stripe_range()) {
                parts.push((used.clipped(&range), Arc::clone(stripe), handling));
            }
        }
        Self { uses: parts, _pin: state.pin() }
    }

    pub fn finish(self, pool: &Pool) -> Result<StripePieces> {
        // Keeps the uses apart, so that each part can be traced to its own.
        let stride = self.uses.iter().map(|(_, it, _)| it.content_bytes()).max().unwrap_or(1);
        let want = |(index, (used, stripe, _)): (usize, &(Use, Arc<Stripe>, _))| Wanted {
            stripe: Arc::clone(stripe),
            range: used.stripe_range(),
            destination: index * stride,
        };
        let (wanted, mut pieces) =
            (Vec::from_iter(self.uses.iter().enumerate().map(want)), Vec::new());
        pool.store.read(&wanted, |destination, bytes| {
            let (Use { ino, extent, .. }, _, handling) = self.uses[destination / stride];
            let skipped = (destination % stride) as u64;
            let (offset, place) = (extent.offset + skipped, extent.place.advanced(skipped));
            // A copy, so that the dead bytes of many sparse stripes are not all held in memory.
            pieces.push((
                Piece { ino, offset, place, bytes: Bytes::copy_from_slice(&bytes) },
                handling,
            ));
        })?;
        Ok(pieces)
    }
}

fn is_compressed(state: &State, used: &Use) -> bool {
    let Place::Stripe(id, _) = used.extent.place else { return false };
    let entry = state.tree.stripes.get(id);
    entry.is_some_and(|it| it.transform().segments(used.stripe_range()).any(|it| it.is_compressed))
}

/// Disjoint ranges: the end of each, by its start.
#[derive(Default)]
struct Taken(BTreeMap<usize, usize>);

impl Taken {
    /// Returns the parts of `range` that nobody had taken.
    fn take(&mut self, range: Range<usize>) -> Vec<Range<usize>> {
        let before =
            self.0.range(..range.start).next_back().filter(|(_, end)| **end >= range.start);
        let first = before.map_or(range.start, |(start, _)| *start);
        let (mut free, mut at) = (Vec::new(), first);
        for (start, end) in self.0.extract_if(first..=range.end, |_, _| true) {
            free.extend((at < start).then_some(at..start));
            at = end;
        }
        free.extend((at < range.end).then_some(at..range.end));
        self.0.insert(first, at.max(range.end));
        free
    }
}

/// The live bytes of a stripe.
pub fn read_live(pool: &Pool, id: StripeId) -> Result<StripePieces> {
    let state = pool.state();
    let reading = Reading::of(pool, &state, state.tree.uses_of(id));
    drop(state);
    reading.finish(pool)
}

/// Packs the pieces into new stripes, and frees some of those that this empties.
pub fn store_again(pool: &Pool, pieces: StripePieces, origin: Origin) -> Result<()> {
    pool.seal_before_taking(pieces.iter().map(|(piece, _)| piece.bytes.len()).sum());
    let (layout, capacity) = (pool.store.layout(), pool.store.capacity());
    for batch in pool::pack_together(pieces, &layout.classes, capacity.stripe_bytes) {
        pool.seal_again(batch, origin)?;
    }
    pool.store.refresh_capacity();
    let is_tight = pool.store.capacity().available_bytes == 0;
    if is_tight || pool.state().tree.stripes.empty().len() >= EMPTY_STRIPES_PER_COMMIT {
        pool.flush(Goal::Commit)?;
        pool.collect_garbage();
    }
    Ok(())
}
