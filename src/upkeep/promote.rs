//! Turns heat into classes. A file that has earned more gets it at once, if the budget has room.
//! Only a review, which is rare, looks at all the promoted files: to demote some, or to let others
//! displace them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Tally;
use super::budget::{self, Candidate, Ledger};
use crate::ids::Ino;
use crate::layout::Stripe;
use crate::meta::{Place, Timestamp};
use crate::pool::{Pool, State};

const REVIEWS_PER_HALF_LIFE: f64 = 16.0;
/// Heat only falls slowly, but it can rise at any time.
const LONGEST_PAUSE_SECONDS: f64 = 5.0;
/// A file that finds the budget spent gets an early review, within this share of the time.
const EARLY_REVIEW_SHARE: f64 = 0.01;
const FILES_PER_STEP: usize = 1024;

#[derive(Default)]
pub struct Promoter {
    looked: Timestamp,
    reviewed: Timestamp,
    pruned: Timestamp,
    /// How long the last review took.
    review_seconds: f64,
    /// A file has since got less than it has earned.
    has_refused: bool,
    /// The review that is under way: where it goes on, and the files so far.
    review: Option<(Ino, Vec<Candidate>)>,
    /// Where forgetting the files that have cooled goes on.
    pruning: Option<Ino>,
    /// What the last review granted, and what has been granted since.
    ledger: Option<Ledger>,
    /// The pool's count of uses of the backends at the last look, if there is a cache.
    backend_use_count: Option<u64>,
}

impl Promoter {
    pub fn hurry(&mut self) {
        (self.reviewed, self.review, self.backend_use_count) = Default::default();
    }

    /// True if a file has changed its level, or more is to be done.
    pub fn step(&mut self, pool: &Pool, now: Timestamp, tally: &Mutex<Tally>) -> bool {
        let half_life = pool.config.heat.half_life.as_secs_f64();
        let review_pause = half_life / REVIEWS_PER_HALF_LIFE;
        let take_turn = |last: &mut Timestamp, seconds| {
            let is_due = now.seconds_since(*last).abs() >= seconds;
            *last = if is_due { now } else { *last };
            is_due
        };
        if self.pruning.is_none() && take_turn(&mut self.pruned, half_life) {
            self.pruning = Some(Ino(0));
        }
        self.pruning = self.pruning.and_then(|first| pool.prune_heat(first, now));
        // A change of class would wake disks that the cache has let sleep.
        let use_count = pool.backend_use_count();
        if self.review.is_none() && use_count.is_some() && use_count == self.backend_use_count {
            return self.pruning.is_some();
        }
        let early_pause = (self.review_seconds / EARLY_REVIEW_SHARE).max(LONGEST_PAUSE_SECONDS);
        let pause = if self.has_refused { early_pause.min(review_pause) } else { review_pause };
        if self.review.is_none() && take_turn(&mut self.reviewed, pause) {
            self.has_refused = false;
            self.backend_use_count = use_count;
            pool.forget_risen();
            self.review = Some((Ino(0), Vec::new()));
        }
        let has_worked = match self.review.take() {
            Some((first, so_far)) => self.review_some(pool, first, so_far, now),
            None => {
                take_turn(&mut self.looked, LONGEST_PAUSE_SECONDS.min(review_pause))
                    && self.admit_risen(pool, now)
            }
        };
        let (budget_bytes, mut tally) = (budget::budget_bytes(pool) as u64, tally.lock());
        tally.promotion_bytes = self.ledger.as_ref().map_or(0, |ledger| ledger.bytes as u64);
        tally.promotion_budget_bytes = budget_bytes;
        has_worked || self.pruning.is_some()
    }

    fn review_some(
        &mut self,
        pool: &Pool,
        first: Ino,
        mut all: Vec<Candidate>,
        now: Timestamp,
    ) -> bool {
        let mut some = pool.contenders_from(first, FILES_PER_STEP + 1);
        let next = some.split_off(some.len().min(FILES_PER_STEP)).pop();
        all.extend(some.into_iter().filter_map(|ino| candidate(pool, ino, now)));
        if let Some(next) = next {
            self.review = Some((next, all));
            return true;
        }
        let (ledger, levels) = Ledger::allot(pool, &all);
        self.review_seconds = pool.heat_time().seconds_since(self.reviewed);
        // From its end, or a long one would be followed by the next at once.
        (self.ledger, self.reviewed) = (Some(ledger), pool.heat_time());
        set_levels(pool, &all, levels, now)
    }

    fn admit_risen(&mut self, pool: &Pool, now: Timestamp) -> bool {
        let Some(ledger) = &mut self.ledger else { return false };
        let use_count = pool.backend_use_count();
        let risen = pool.take_risen(FILES_PER_STEP);
        let has_more = risen.len() == FILES_PER_STEP;
        if has_more {
            self.looked = Timestamp::default();
        } else {
            self.backend_use_count = use_count;
        }
        let some: Vec<_> = risen.into_iter().filter_map(|ino| candidate(pool, ino, now)).collect();
        let levels = ledger.admit(pool, &some);
        self.has_refused |= some.iter().zip(&levels).any(|(it, level)| *level < it.earned);
        set_levels(pool, &some, levels, now) || has_more
    }
}

/// `None` for a file that has no level and has earned none. A tagged file earns none.
fn candidate(pool: &Pool, ino: Ino, now: Timestamp) -> Option<Candidate> {
    let (uses, earned) = pool.heat_of_contender(ino, now)?;
    let (layout, state) = (pool.store.layout(), pool.state());
    let level = state.level_of(ino);
    let earned = if state.tag_of(&layout.classes, ino).is_some() { 0 } else { earned };
    Some(Candidate { ino, uses, level, earned, shards: shards_of(&state, ino) })
}

fn shards_of(state: &State, ino: Ino) -> Vec<(Arc<Stripe>, Vec<usize>)> {
    let mut stripes = BTreeMap::new();
    for extent in state.tree.extents(ino, 0..u64::MAX) {
        let Place::Stripe(id, offset) = extent.place else { continue };
        let Some(entry) = state.tree.stripes.get(id) else { continue };
        let (stripe, shards) = stripes.entry(id).or_insert_with(|| (entry.stripe(), Vec::new()));
        let range = offset as usize..offset as usize + extent.length as usize;
        for (shard, _) in stripe.locate(range) {
            shards.extend((!shards.contains(&shard)).then_some(shard));
        }
    }
    stripes.into_values().collect()
}

/// True if any has changed.
fn set_levels(pool: &Pool, files: &[Candidate], levels: Vec<usize>, now: Timestamp) -> bool {
    let changes = files.iter().zip(levels).filter(|(it, level)| it.level != *level);
    changes.filter(|(it, level)| pool.set_level(it.ino, *level, it.uses, now).is_ok()).count() > 0
}
