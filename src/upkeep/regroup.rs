//! Brings the groups of stripes in line with the classes of their files.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tally;
use super::burst::{Burst, WRITTEN_STRIPES};
use super::pace::Pace;
use super::relocate::with_room;
use super::retry::SetAside;
use crate::error::{Error, Result};
use crate::id_set::IdSet;
use crate::ids::StripeId;
use crate::layout::{ClassName, Stripe};
use crate::pool::Pool;

/// Inodes or stripes looked at in one unit of work.
const LOOKS_PER_STEP: usize = 256;
/// A stripe that is overwritten all the time is looked at no more often than this.
const REVIEW_PAUSE: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Regrouper {
    queue: IdSet<StripeId>,
    refilled: Option<Instant>,
    deferred: SetAside,
    /// Those of the queue and the deferred whose last try found no room for the new parities.
    without_room: BTreeSet<StripeId>,
}

impl Regrouper {
    pub fn retry(&mut self) {
        self.deferred.make_due();
    }

    pub fn hurry(&mut self) {
        self.refilled = None;
    }

    pub fn step(
        &mut self,
        pool: &Pool,
        pace: Pace,
        burst: Burst<'_>,
        tally: &Mutex<Tally>,
    ) -> bool {
        if pool.walk_reclassed(LOOKS_PER_STEP) {
            return true;
        }
        if self.queue.is_empty() {
            let has_paused = self.refilled.is_none_or(|at| at.elapsed() >= REVIEW_PAUSE);
            if has_paused || pace != Pace::Background {
                self.refilled = Some(Instant::now());
                self.queue = pool.take_unreviewed();
            }
            self.queue.extend(self.deferred.take_due());
        }
        let has_work = !self.queue.is_empty();
        let is_stuck_already = !self.without_room.is_empty();
        let work = |id| {
            pool.keep_up_with_dead_bytes();
            with_room(pool, id, |old| regroup(pool, old))
        };
        let due = std::iter::from_fn(|| self.take_due(pool));
        for (id, outcome) in burst.run(WRITTEN_STRIPES, due, work, Result::is_ok) {
            let Err(error) = outcome else {
                if !self.without_room.is_empty() {
                    // It may have freed some.
                    self.retry();
                }
                tally.lock().regrouped += 1;
                continue;
            };
            self.deferred.insert(id);
            let lacks_room = matches!(error, Error::NoSpace);
            self.without_room.extend(lacks_room.then_some(id));
            // A full pool would log each of its stripes every minute.
            if !(lacks_room && is_stuck_already) {
                tracing::warn!(stripe = id.0, %error, "cannot regroup yet");
            }
        }
        let mut tally = tally.lock();
        tally.to_regroup = (self.queue.len() + self.deferred.len()) as u64;
        tally.no_room_to_regroup = self.without_room.len() as u64;
        has_work
    }

    /// The next stripe that can be regrouped now, if a few looks find one.
    fn take_due(&mut self, pool: &Pool) -> Option<StripeId> {
        for _ in 0..LOOKS_PER_STEP {
            let id = self.queue.pop_first()?;
            self.without_room.remove(&id);
            let Some((stripe, _)) = pool.live_stripe(id) else { continue };
            if wanted_classes(pool, &stripe) == stripe.classes {
                continue;
            }
            // Its old parities may be all that keeps a damaged stripe readable.
            if stripe.backends.iter().all(|&it| pool.members.can_write(it))
                && !pool.store.is_flawed(id)
            {
                return Some(id);
            }
            self.deferred.insert(id);
        }
        None
    }
}

fn wanted_classes(pool: &Pool, stripe: &Stripe) -> Vec<ClassName> {
    pool.state().wanted_classes(&pool.store.layout().classes, stripe)
}

/// New parities first, then the record, and the old parities only once that is durable.
fn regroup(pool: &Pool, old: &Arc<Stripe>) -> Result<()> {
    let _placing = pool.begin_placing();
    let new = pool.store.regroup(old, wanted_classes(pool, old), pool.homeless_bytes())?;
    pool.replace_description(old, new)
}
