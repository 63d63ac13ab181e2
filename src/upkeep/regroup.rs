//! Brings the groups of stripes in line with the classes of their files.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tally;
use super::pace::Pace;
use super::retry::SetAside;
use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::{ClassName, Stripe};
use crate::meta::{Place, Record};
use crate::pool::Pool;

/// Inodes or stripes looked at in one unit of work.
const LOOKS_PER_STEP: usize = 256;
/// A stripe that is overwritten all the time is looked at no more often than this.
const REVIEW_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Regrouper {
    queue: BTreeSet<StripeId>,
    refilled: Option<Instant>,
    deferred: SetAside,
}

impl Regrouper {
    pub fn retry(&mut self) {
        self.deferred.make_due();
    }

    pub fn hurry(&mut self) {
        self.refilled = None;
    }

    pub fn step(&mut self, pool: &Pool, pace: Pace, tally: &Mutex<Tally>) -> bool {
        if walk_reclassed(pool) {
            return true;
        }
        if self.queue.is_empty() {
            self.queue = self.deferred.take_due();
            let has_paused = self.refilled.is_none_or(|at| at.elapsed() >= REVIEW_PAUSE);
            if has_paused || pace != Pace::Background {
                self.refilled = Some(Instant::now());
                self.queue.append(&mut pool.state().tree.stripes.unreviewed);
            }
        }
        let has_work = !self.queue.is_empty();
        for _ in 0..LOOKS_PER_STEP {
            let Some(id) = self.queue.pop_first() else { break };
            let Some((stripe, _pin)) = pool.live_stripe(id) else { continue };
            let wanted = pool.state().wanted_classes(&pool.store.layout().classes, &stripe);
            if wanted == stripe.classes {
                continue;
            }
            // Its old parities may be all that keeps a damaged stripe readable.
            let is_intact = stripe.backends.iter().all(|&backend| pool.members.can_write(backend))
                && !pool.store.is_flawed(id);
            if !is_intact {
                self.deferred.insert(id);
            } else if let Err(error) = regroup(pool, &stripe, wanted) {
                tracing::warn!(stripe = id.0, %error, "cannot regroup yet");
                self.deferred.insert(id);
            } else {
                tally.lock().regrouped += 1;
                break;
            }
        }
        tally.lock().to_regroup = (self.queue.len() + self.deferred.len()) as u64;
        has_work
    }
}

/// Queues the stripes of some files whose class may have changed.
fn walk_reclassed(pool: &Pool) -> bool {
    let layout = pool.store.layout();
    let mut state = pool.state();
    let has_work = !state.reclassed.is_empty();
    let mut looks_left = LOOKS_PER_STEP;
    while looks_left > 0
        && let Some((ino, offset)) = state.reclassed.pop_last()
    {
        let Ok(inode) = state.tree.get(ino) else { continue };
        let extents = inode.extents().within(offset..u64::MAX);
        let entries = inode.entries().into_iter().flat_map(|entries| entries.from(offset));
        let mut parts = (extents.map(|extent| (extent.offset, Some(extent.place), None)))
            .chain(entries.map(|(position, _, child)| (position, None, Some(child))));
        let taken: Vec<_> = parts.by_ref().take(LOOKS_PER_STEP).collect();
        let rest = parts.next().map(|(offset, ..)| (ino, offset));
        drop(parts);
        state.reclassed.extend(rest);
        looks_left = looks_left.saturating_sub(1 + taken.len());
        for (_, place, child) in taken {
            if let Some(Place::Stripe(id, _)) = place {
                state.tree.stripes.unreviewed.insert(id);
            }
            if let Some(heir) = child.filter(|&it| !state.has_own_tag(&layout.classes, it)) {
                state.note_reclassed(heir);
            }
        }
    }
    has_work
}

/// New parities first, then the record, and the old parities only once that is durable.
fn regroup(pool: &Pool, old: &Arc<Stripe>, classes: Vec<ClassName>) -> Result<()> {
    pool.seal_before_taking(old.geometry.data_bytes);
    let _placing = pool.begin_placing();
    let new = pool.store.regroup(old, classes)?;
    replace_description(pool, old, new)
}

/// Swaps a stripe's description for one whose shards are durable, and discards the shards that
/// only the loser had. The new one loses if the stripe has been freed meanwhile.
pub(super) fn replace_description(pool: &Pool, old: &Arc<Stripe>, new: Stripe) -> Result<()> {
    let new = Arc::new(new);
    let mut state = pool.state();
    let is_current =
        state.tree.stripes.get(old.id).is_some_and(|now| Arc::ptr_eq(&now.stripe, old));
    let (winner, loser) = if is_current { (&new, old) } else { (old, &new) };
    if is_current {
        state.emit(Record::Stripe(Arc::clone(&new)))?;
    }
    let kept: BTreeSet<_> = winner.shards().collect();
    state.discard(loser.shards().filter(|shard| !kept.contains(shard)).collect());
    Ok(())
}
