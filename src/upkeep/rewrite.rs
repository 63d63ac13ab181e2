//! Copies live bytes into new stripes of the current layout.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::{ClassName, Classes, Stripe};
use crate::meta::{Piece, Place, Use};
use crate::pool::{self, Batch, Goal, Pin, Pool, State};
use crate::store::{Origin, Wanted};

/// Emptied stripes hold their space until a commit, so one is made when this many are waiting.
const EMPTY_STRIPES_PER_COMMIT: usize = 2;

/// Extents that are about to be read, and a pin that keeps their stripes.
pub struct Reading {
    uses: Vec<(Use, Arc<Stripe>, ClassName)>,
    _pin: Pin,
}

impl Reading {
    /// Bytes with several users are read once, for the first of the hottest.
    pub fn of(state: &State, classes: &Classes, uses: Vec<Use>) -> Self {
        let mut ranked = Vec::with_capacity(uses.len());
        for file in uses.chunk_by(|one, other| one.ino == other.ino) {
            let (class, _) = state.class_of(classes, file[0].ino);
            ranked.extend(file.iter().map(|used| (*used, class)));
        }
        ranked.sort_by_key(|(_, class)| classes.rank(class));
        let (mut stripes, mut parts) = (BTreeMap::new(), Vec::new());
        for (used, class) in ranked {
            let Place::Stripe(id, _) = used.extent.place else { continue };
            let Some(entry) = state.tree.stripes.get(id) else { continue };
            let (stripe, taken) =
                stripes.entry(id).or_insert_with(|| (entry.stripe(), Taken::default()));
            for range in taken.take(used.stripe_range()) {
                parts.push((used.clipped(&range), Arc::clone(stripe), class));
            }
        }
        Self { uses: parts, _pin: state.pin() }
    }

    pub fn finish(self, pool: &Pool) -> Result<Batch> {
        // Keeps the uses apart, so that each part can be traced to its own.
        let stride = self.uses.iter().map(|(_, it, _)| it.geometry.data_bytes).max().unwrap_or(1);
        let want = |(index, (used, stripe, _)): (usize, &(Use, Arc<Stripe>, _))| Wanted {
            stripe: Arc::clone(stripe),
            range: used.stripe_range(),
            destination: index * stride,
        };
        let (wanted, mut pieces) =
            (Vec::from_iter(self.uses.iter().enumerate().map(want)), Vec::new());
        pool.store.read(&wanted, |destination, bytes| {
            let (Use { ino, extent, .. }, _, class) = self.uses[destination / stride];
            let skipped = (destination % stride) as u64;
            let (offset, place) = (extent.offset + skipped, extent.place.advanced(skipped));
            // A copy, so that the dead bytes of many sparse stripes are not all held in memory.
            pieces
                .push((Piece { ino, offset, place, bytes: Bytes::copy_from_slice(&bytes) }, class));
        })?;
        Ok(pieces)
    }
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
pub fn read_live(pool: &Pool, id: StripeId) -> Result<Batch> {
    let (layout, state) = (pool.store.layout(), pool.state());
    let reading = Reading::of(&state, &layout.classes, state.tree.uses_of(id));
    drop(state);
    reading.finish(pool)
}

/// Packs the pieces into new stripes, and frees some of those that this empties.
pub fn store_again(pool: &Pool, pieces: Batch, origin: Origin) -> Result<()> {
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
