//! Copies the live bytes of some stripes into new ones of the current layout.

use bytes::Bytes;

use crate::error::Result;
use crate::ids::StripeId;
use crate::meta::Piece;
use crate::pool::{self, Batch, Goal, Pool};

/// Reading over dead bytes is cheaper than another call, up to this many.
const READ_GAP_BYTES: usize = 128 << 10;
/// Emptied stripes hold their space until a commit, so one is made when this many are waiting.
const EMPTY_STRIPES_PER_COMMIT: usize = 3;

/// The live bytes of a stripe.
pub fn read_live(pool: &Pool, id: StripeId) -> Result<Batch> {
    let Some((stripe, _pin)) = pool.live_stripe(id) else { return Ok(Batch::new()) };
    let mut uses = pool.state().tree.uses_of(id);
    uses.sort_by_key(|used| used.stripe_offset);
    let mut pieces = Vec::new();
    for run in
        uses.chunk_by(|one, next| next.stripe_offset <= one.stripe_range().end + READ_GAP_BYTES)
    {
        let start = run[0].stripe_offset;
        let end = run.iter().fold(start, |end, used| end.max(used.stripe_range().end));
        let mut bytes = vec![0; end - start];
        pool.store.read(&stripe, start, &mut bytes)?;
        let bytes = Bytes::from(bytes);
        pieces.extend(run.iter().map(|used| Piece {
            ino: used.ino,
            offset: used.extent.offset,
            place: used.extent.place,
            bytes: bytes.slice(used.stripe_offset - start..used.stripe_range().end - start),
        }));
    }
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
