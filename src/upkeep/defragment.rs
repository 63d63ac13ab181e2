//! Rewrites in order what was read in order and found in many pieces.

use std::ops::Range;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Tally, rewrite};
use crate::ids::Ino;
use crate::meta::{Place, Tree, Use};
use crate::pool::{FRAGMENT_BYTES, Pool};
use crate::store::Origin;

const FEWEST_SEEKS: usize = 16;
/// Each may cost a seek, and a step must end within seconds.
const MOST_EXTENTS: usize = 1024;
/// In stripes. The copies are made before compaction frees the old bytes.
const ROOM_NEEDED: u64 = 8;

#[derive(Default)]
pub struct Defragmenter {
    /// The file in hand, and what is left of it.
    job: Option<(Ino, Range<u64>)>,
}

impl Defragmenter {
    pub fn is_under_way(&self) -> bool {
        self.job.is_some()
    }

    /// Looks at a stripe's worth of a file that has been left alone for `rest`. False if there is none.
    pub fn step(&mut self, pool: &Pool, rest: Duration, tally: &Mutex<Tally>) -> bool {
        let next = || pool.take_fragmented(rest);
        let Some((ino, range)) = self.job.take().or_else(next) else { return false };
        let (capacity, state) = (pool.store.capacity(), pool.state());
        if !state.is_unchanged_for(ino, rest)
            || capacity.available_bytes < ROOM_NEEDED * capacity.stripe_bytes as u64
        {
            return true;
        }
        let uses = first_uses(&state.tree, ino, &range, capacity.stripe_bytes as u64);
        let Some(end) = uses.last().map(|used| used.extent.range().end) else { return true };
        self.job = Some((ino, end..range.end));
        if is_fragmented(&uses) {
            let reading = rewrite::Reading::of(pool, &state, uses);
            drop(state);
            match reading
                .finish(pool)
                .and_then(|pieces| rewrite::store_again(pool, pieces, Origin::Stripes))
            {
                Ok(()) => tally.lock().defragmented += 1,
                Err(error) => {
                    tracing::warn!(inode = ino.0, %error, "cannot defragment");
                    self.job = None;
                }
            }
        }
        true
    }
}

/// The start of a range of a file, as far as it is in stripes and fits in one.
fn first_uses(tree: &Tree, ino: Ino, range: &Range<u64>, mut room_bytes: u64) -> Vec<Use> {
    let extents = tree.extents(ino, range.clone());
    let stored = extents.filter_map(|extent| match extent.place {
        Place::Stripe(_, offset) => Some(Use { ino, extent, stripe_offset: offset as usize }),
        Place::Buffer(_) => None,
    });
    let fitting = stored.take(MOST_EXTENTS).map_while(|mut used| {
        used.extent.length = used.extent.length.min(room_bytes);
        room_bytes -= used.extent.length;
        (used.extent.length > 0).then_some(used)
    });
    fitting.collect()
}

/// Holes cost no seek, so a sparse file that was written in order is not fragmented.
fn is_fragmented(uses: &[Use]) -> bool {
    let follows =
        |one: &Use, next: &Use| one.extent.place.advanced(one.extent.length) == next.extent.place;
    let seeks = uses.chunk_by(follows).count();
    let bytes: u64 = uses.iter().map(|used| used.extent.length).sum();
    seeks >= FEWEST_SEEKS && bytes < seeks as u64 * FRAGMENT_BYTES
}
