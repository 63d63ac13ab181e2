//! Copies live bytes into new stripes of the current layout.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::Stripe;
use crate::meta::{Piece, Place, Use};
use crate::pool::{self, Batch, Goal, Pin, Pool, State};
use crate::store::{Origin, Wanted};

/// Emptied stripes hold their space until a commit, so one is made when this many are waiting.
const EMPTY_STRIPES_PER_COMMIT: usize = 2;

/// Extents that are about to be read, and a pin that keeps their stripes.
pub struct Reading {
    uses: Vec<(Use, Arc<Stripe>)>,
    _pin: Pin,
}

impl Reading {
    pub fn of(state: &State, uses: Vec<Use>) -> Self {
        let with_stripe = |used: Use| match used.extent.place {
            Place::Stripe(id, _) => Some((used, Arc::clone(&state.tree.stripes.get(id)?.stripe))),
            Place::Buffer(_) => None,
        };
        Self { uses: uses.into_iter().filter_map(with_stripe).collect(), _pin: state.pin() }
    }

    pub fn finish(self, pool: &Pool) -> Result<Batch> {
        // Keeps the uses apart, so that each part can be traced to its own.
        let stride = self.uses.iter().map(|(_, it)| it.geometry.data_bytes).max().unwrap_or(1);
        let want = |(index, (used, stripe)): (usize, &(Use, Arc<Stripe>))| Wanted {
            stripe: Arc::clone(stripe),
            range: used.stripe_range(),
            destination: index * stride,
        };
        let (wanted, mut pieces) =
            (Vec::from_iter(self.uses.iter().enumerate().map(want)), Vec::new());
        pool.store.read(&wanted, |destination, bytes| {
            let Use { ino, extent, .. } = self.uses[destination / stride].0;
            let skipped = (destination % stride) as u64;
            let (offset, place) = (extent.offset + skipped, extent.place.advanced(skipped));
            // A copy, so that the dead bytes of many sparse stripes are not all held in memory.
            pieces.push(Piece { ino, offset, place, bytes: Bytes::copy_from_slice(&bytes) });
        })?;
        let (layout, state) = (pool.store.layout(), pool.state());
        let class_of = |piece: &Piece| state.class_of(&layout.classes, piece.ino).0;
        Ok(pieces.into_iter().map(|piece| (piece.clone(), class_of(&piece))).collect())
    }
}

/// The live bytes of a stripe.
pub fn read_live(pool: &Pool, id: StripeId) -> Result<Batch> {
    let state = pool.state();
    let reading = Reading::of(&state, state.tree.uses_of(id));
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
