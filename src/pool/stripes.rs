//! What upkeep may do with stripes: go through them, learn which have changed, and replace them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLockReadGuard;

use super::{Pin, Pool, StripePieces, pack};
use crate::error::Result;
use crate::id_set::IdSet;
use crate::ids::StripeId;
use crate::layout::{Footprint, Stripe};
use crate::meta::{Place, Record, ScrubMark, Use};
use crate::store::Origin;
use crate::totals::Totals;

const STRIPES_PER_LOOK: usize = 256;

/// `copies` are disjoint ranges of the stripe that is used, in order, each with its new place.
fn moves_of(used: Use, copies: &[(Range<usize>, Place)]) -> impl Iterator<Item = Record> {
    let own = used.stripe_range();
    let first = copies.partition_point(|(range, _)| range.end <= own.start);
    copies[first..].iter().take_while(move |(range, _)| range.start < own.end).map(
        move |(range, to)| {
            let Use { ino, extent, stripe_offset } = used.clipped(range);
            Record::Move {
                ino,
                from: extent,
                to: to.advanced((stripe_offset - range.start) as u64),
            }
        },
    )
}

impl Pool {
    /// To be held from a shard's creation until the tree names it, so that it is no orphan.
    pub fn begin_placing(&self) -> RwLockReadGuard<'_, ()> {
        self.placing.read()
    }

    /// Waits for the shards that are being placed. Each id below the one returned is then in the
    /// tree, or will never be.
    pub fn await_placing(&self) -> u64 {
        let _none_half_made = self.placing.write();
        self.store.unused_id()
    }

    /// A stripe that files point into, and a pin that keeps its shards from being deleted.
    pub fn live_stripe(&self, id: StripeId) -> Option<(Arc<Stripe>, Pin)> {
        let state = self.state.lock();
        let entry = state.tree.stripes.get(id).filter(|entry| entry.is_used())?;
        Some((entry.stripe(), state.pin()))
    }

    pub fn stripe_count(&self) -> u64 {
        self.state.lock().tree.stripes.census().stripe_count()
    }

    /// Each stripe with the bytes that a copy may need, from this id on. It holds the tree for a few at a time, so it
    /// meets those that are added meanwhile too.
    pub fn stripes_from(&self, id: StripeId) -> impl Iterator<Item = (Arc<Stripe>, u64)> {
        let some_from = |id| {
            let state = self.state.lock();
            let entries = state.tree.stripes.from(id).take(STRIPES_PER_LOOK);
            Vec::from_iter(entries.map(|entry| (entry.stripe(), entry.most_live_bytes())))
        };
        let mut next = Some(id);
        let looks = std::iter::from_fn(move || {
            let some = some_from(next?);
            next = some.last().and_then(|(stripe, _)| stripe.id.following());
            Some(some)
        });
        looks.flatten()
    }

    /// How the stripes in use have changed since the last call, by the backends that they are on.
    pub fn take_footprint_changes(&self) -> Totals<Footprint> {
        self.state.lock().tree.stripes.take_footprint_changes()
    }

    /// Stripes whose description or users have changed.
    pub fn take_unassessed(&self, most: usize) -> Vec<StripeId> {
        self.state.lock().tree.stripes.unassessed.take_some(most)
    }

    /// Stripes that are new, gone, or have lost bytes.
    pub fn take_resized(&self, most: usize) -> Vec<StripeId> {
        self.state.lock().tree.stripes.resized.take_some(most)
    }

    /// Stripes whose classes may be out of date.
    pub fn take_unreviewed(&self) -> IdSet<StripeId> {
        std::mem::take(&mut self.state.lock().tree.stripes.unreviewed)
    }

    /// Stores bytes of other stripes in a new one, and repoints all that points at them by then. So
    /// what is shared stays shared, even with a clone that was made meanwhile.
    pub fn seal_again(&self, mut batch: StripePieces, origin: Origin) -> Result<()> {
        let (prepared, _placing) = (self.prepare(&mut batch)?, self.begin_placing());
        let stripe = Arc::new(self.store.seal(&prepared, origin)?);
        let mut copies = BTreeMap::<_, Vec<_>>::new();
        for (_, from, to) in pack::moves(&batch, stripe.id) {
            if let Place::Stripe(id, start) = from.place {
                copies
                    .entry(id)
                    .or_default()
                    .push((start as usize..start as usize + from.length as usize, to));
            }
        }
        let mut state = self.state.lock();
        state.emit(Record::of_stripe(Arc::clone(&stripe)))?;
        self.store.note_written(&stripe, &prepared.stored);
        for (id, mut copies) in copies {
            copies.sort_by_key(|(range, _)| range.start);
            for used in state.tree.uses_of(id) {
                moves_of(used, &copies).try_for_each(|record| state.emit(record))?;
            }
        }
        Ok(())
    }

    /// Swaps a stripe's description for one whose shards are durable, and discards the shards that
    /// only the loser had. The new one loses if the stripe has been freed meanwhile.
    pub fn replace_description(&self, old: &Arc<Stripe>, new: Stripe) -> Result<()> {
        let new = Arc::new(new);
        let mut state = self.state.lock();
        let is_current = state.tree.stripes.get(old.id).is_some_and(|now| now.stripe() == *old);
        let (winner, loser) = if is_current { (&new, old) } else { (old, &new) };
        if is_current {
            state.emit(Record::of_stripe(Arc::clone(&new)))?;
        }
        let kept: BTreeSet<_> = winner.shards().collect();
        state.discard(loser.shards().filter(|shard| !kept.contains(shard)).collect());
        Ok(())
    }

    /// Records how far scrubbing has come, if anything can be committed.
    pub fn save_scrub_mark(&self, mark: &ScrubMark) -> Result<()> {
        let mut state = self.state.lock();
        if !self.members.can_commit() || state.tree.scrub == *mark {
            return Ok(());
        }
        state.emit(Record::Scrub(mark.clone()))
    }
}
