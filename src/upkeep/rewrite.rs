//! Copies the live bytes of some stripes into new ones of the current layout.

use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::ids::StripeId;
use crate::meta::{Piece, Use};
use crate::pool::{self, Batch, Goal, Pool};
use crate::store::Wanted;

/// Emptied stripes hold their space until a commit, so one is made when this many are waiting.
const EMPTY_STRIPES_PER_COMMIT: usize = 2;

/// The live bytes of a stripe.
pub fn read_live(pool: &Pool, id: StripeId) -> Result<Batch> {
    let Some((stripe, _pin)) = pool.live_stripe(id) else { return Ok(Batch::new()) };
    let uses = pool.state().tree.uses_of(id);
    let want = |(index, used): (usize, &Use)| Wanted {
        stripe: Arc::clone(&stripe),
        range: used.stripe_range(),
        // Keeps the uses apart, so that each part can be traced to its own.
        destination: index * stripe.geometry.data_bytes,
    };
    let mut pieces = Vec::new();
    pool.store.read(
        &uses.iter().enumerate().map(want).collect::<Vec<_>>(),
        |destination, bytes| {
            let used = uses[destination / stripe.geometry.data_bytes];
            let skipped = (destination % stripe.geometry.data_bytes) as u64;
            let (offset, place) =
                (used.extent.offset + skipped, used.extent.place.advanced(skipped));
            // A copy, so that the dead bytes of many sparse stripes are not all held in memory.
            pieces.push(Piece {
                ino: used.ino,
                offset,
                place,
                bytes: Bytes::copy_from_slice(&bytes),
            });
        },
    )?;
    let (layout, state) = (pool.store.layout(), pool.state());
    let class_of = |piece: &Piece| state.class_of(&layout.classes, piece.ino).0;
    Ok(pieces.into_iter().map(|piece| (piece.clone(), class_of(&piece))).collect())
}

/// Seals the pieces anew. Files are repointed only where they still point at the old place.
pub fn store_again(pool: &Pool, pieces: Batch) -> Result<()> {
    let (layout, capacity) = (pool.store.layout(), pool.store.capacity());
    for batch in pool::pack_together(pieces, &layout.classes, capacity.stripe_bytes) {
        let _placing = pool.placing.read();
        let records = pool.seal(&batch)?;
        let mut state = pool.state();
        records.into_iter().try_for_each(|record| state.emit(record))?;
    }
    pool.store.refresh_capacity();
    if pool.state().tree.stripes.empty().len() >= EMPTY_STRIPES_PER_COMMIT {
        pool.flush(Goal::Commit)?;
        pool.collect_garbage();
    }
    Ok(())
}
