//! Moves data for the administrator: off a backend, evenly over all, or into the current layout.
//! Each stripe is one step, so all of it can be interrupted and run again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::burst::WRITTEN_STRIPES;
use super::relocate::{self, Loads};
use super::threads::Throttle;
use super::{Progress, Tasks, Upkeep, Watcher, heal, report};
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Shape, Stripe};
use crate::pool::{Goal, Pool, Reclaim};
use crate::workers::{Permit, Permits};

/// Each takes up to three times a stripe's bytes in memory.
const PARALLEL_ENCODINGS: usize = 4;

/// Those that are `wanted`, with all that has been written so far.
fn stripes_that(pool: &Pool, wanted: impl Fn(&Stripe) -> bool) -> Result<Vec<Arc<Stripe>>> {
    pool.flush(Goal::Seal)?;
    let all = pool.stripes_from(StripeId::FIRST).map(|(stripe, _)| stripe);
    Ok(all.filter(|stripe| wanted(stripe)).collect())
}

fn is_stuck(outcome: &Result<()>) -> bool {
    matches!(outcome, Err(Error::Unreadable(_) | Error::NoSpace))
}

fn width_that_fits(pool: &Pool) -> usize {
    pool.store.shape_that_fits(pool.store.capacity().stripe_bytes).map_or(0, Shape::width)
}

/// Whether a stripe's dead bytes, if they moved too, might take the room of the shards that are left.
fn must_shrink(pool: &Pool, stripe: &Stripe, left_bytes: u64) -> bool {
    let rooms = pool.store.room_bytes();
    let outside = rooms.iter().filter(|(id, _)| !stripe.backends.contains(id));
    let needed_bytes = left_bytes + pool.store.capacity().stripe_bytes as u64;
    outside.fold(needed_bytes, |rest, (_, room)| rest.saturating_sub(*room)) > 0
        && pool.is_wasteful(stripe.id)
        && width_that_fits(pool) >= pool.store.layout().shape.width()
}

/// One at a time if room is short, since the copies would otherwise get narrower.
fn await_turn_to_encode<'a>(pool: &Pool, encodings: &'a Permits) -> Permit<'a> {
    let capacity = pool.store.capacity();
    let has_room =
        capacity.available_bytes >= (4 * PARALLEL_ENCODINGS * capacity.stripe_bytes) as u64;
    encodings.take(if has_room { 1 } else { PARALLEL_ENCODINGS })
}

impl Upkeep {
    /// Visits the stripes in this order, several at a time.
    fn migrate(
        &self,
        task: &str,
        stripes: &[Arc<Stripe>],
        visit: impl Fn(&Arc<Stripe>) -> Result<()> + Sync,
        watcher: Watcher<'_>,
    ) -> Result<()> {
        let pool = &*self.pool;
        let data_bytes = |stripe: &Arc<Stripe>| stripe.geometry.data_bytes as u64;
        let (done, total) = (AtomicU64::new(0), stripes.iter().map(data_bytes).sum());
        let (mut outcome, mut throttle) = (Ok(()), Throttle::new(self));
        let mut left = stripes.iter();
        let visit = |id| relocate::with_room(pool, id, &visit);
        let progress = || Progress {
            task: task.into(),
            done: done.load(Ordering::Relaxed),
            total,
            is_bytes: true,
        };
        // A wide pool takes a shard on each of many disks at once.
        let width = (3 * pool.members.all().len()).clamp(WRITTEN_STRIPES, 3 * WRITTEN_STRIPES);
        while left.len() > 0 {
            let mut tasks = self.work()?;
            pool.members.require_quorum()?;
            let Tasks { idleness, healer, .. } = &mut *tasks;
            let mut reported = Ok(());
            let is_well = |visited: &Result<()>| {
                if reported.is_ok() {
                    reported = report(watcher, progress());
                }
                (visited.is_ok() || is_stuck(visited)) && reported.is_ok()
            };
            let ids = left
                .by_ref()
                .inspect(|it| _ = done.fetch_add(data_bytes(it), Ordering::Relaxed))
                .map(|it| it.id);
            let burst = idleness.burst(pool, &self.rivals);
            let visits = burst.run(width, ids, visit, is_well);
            let count = visits.len();
            for (id, visited) in visits {
                // The others may have held the room for a while.
                let may_fit_alone = count > 1 && matches!(visited, Err(Error::NoSpace));
                match if may_fit_alone { visit(id) } else { visited } {
                    // What can be moved is moved all the same.
                    stuck if is_stuck(&stuck) => outcome = stuck,
                    other => other?,
                }
            }
            // While this waits for its turn, the thread that heals gets no burst.
            if self.tally.lock().to_heal > 0 && self.is_mounted() && pool.members.can_commit() {
                healer.step(pool, pool.config.heal, burst, &self.tally);
            }
            drop(tasks);
            if pool.is_commit_due() {
                pool.flush(Goal::Commit)?;
            }
            (0..count).all(|_| pool.collect_garbage());
            reported.and_then(|()| report(watcher, progress()))?;
            throttle.pause();
        }
        pool.free_deleted().and(outcome)
    }

    /// Compacts all that is worth it, for a move that has found no room. False if nothing was.
    fn reclaim_all(&self, watcher: Watcher<'_>) -> Result<bool> {
        let dead_bytes = || self.pool.state().tree.stripes.dead_bytes();
        // Writers make more without end.
        let (before, mut steps_left) = (dead_bytes(), self.pool.stripe_count());
        while steps_left > 0 && self.work().map(|_tasks| self.reclaim())? {
            steps_left -= 1;
            report(watcher, Progress::default())?;
        }
        self.pool.free_deleted().map(|()| dead_bytes() < before)
    }

    /// Leaves no stripe on a backend that is leaving: those at most risk first, then the hottest. A stripe
    /// that must be encoded again is not, if it would get fewer backends than `least_width`.
    pub(super) fn evacuate(
        &self,
        from: BackendId,
        least_width: usize,
        watcher: Watcher<'_>,
    ) -> Result<()> {
        let (pool, encodings) = (&*self.pool, Permits::new(PARALLEL_ENCODINGS));
        let bytes_left = || pool.shard_bytes().get(&from).copied().unwrap_or(0);
        let may_encode = || width_that_fits(pool) >= least_width;
        loop {
            // A seal that is under way may be placing one more.
            pool.await_placing();
            let mut stripes = stripes_that(pool, |stripe| stripe.backends.contains(&from))?;
            if stripes.is_empty() {
                return pool.free_deleted();
            }
            let layout = pool.store.layout();
            stripes.sort_by_cached_key(|stripe| heal::urgency(pool, &layout.classes, stripe));
            let (loads, bytes_before) = (Loads::of(pool), bytes_left());
            let visit = |stripe: &Arc<Stripe>| {
                self.tally.lock().rebuilding.note(0);
                if may_encode() {
                    pool.keep_up_with_dead_bytes();
                }
                if must_shrink(pool, stripe, bytes_left())
                    || !loads.shift_off(pool, stripe, from)?
                {
                    let _turn = await_turn_to_encode(pool, &encodings);
                    match may_encode() {
                        true => relocate::encode_again(pool, stripe.id)?,
                        false => loads.shift_to_any_domain(pool, stripe, from)?,
                    }
                }
                self.tally.lock().rebuilding.note(relocate::bytes_on(stripe, from) as u64);
                Ok(())
            };
            match self.migrate("evacuate", &stripes, visit, watcher) {
                // What has moved since may have freed the room. A narrow copy can free it on a full parity backend.
                Err(Error::NoSpace)
                    if bytes_left() < bytes_before || self.reclaim_all(watcher)? => {}
                Err(Error::Unreadable(_)) => return Err(self.held_up_by_losses()),
                outcome => outcome?,
            }
        }
    }

    fn held_up_by_losses(&self) -> Error {
        Error::Failed(format!(
            "some files cannot be read, and so cannot be moved. First bring back any backend that is gone, \
             or restore or delete the files that `udlrcfs scrub {}` names",
            self.spelling()
        ))
    }

    /// Moves shards from fuller backends to emptier ones, in proportion to their sizes.
    pub(super) fn rebalance(&self, watcher: Watcher<'_>) -> Result<()> {
        let (pool, stripes) = (&*self.pool, stripes_that(&self.pool, |_| true)?);
        let loads = Loads::of(pool);
        self.migrate("rebalance", &stripes, |it| loads.even_out(pool, it), watcher)
    }

    /// Whether `restripe` would get anywhere.
    pub fn would_restripe(&self) -> bool {
        let pool = &*self.pool;
        let shapes =
            Vec::from_iter(pool.state().tree.stripes.census().shapes.iter().map(|it| *it.0));
        shapes.into_iter().any(|shape| would_gain(pool, shape))
    }

    /// Encodes again the stripes that do not have the current layout.
    pub fn restripe(&self, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        let pool = &*self.pool;
        if let Some(absent) = pool.members.those(|member| !member.can_write()).first() {
            return Err(Error::Failed(format!(
                "backend {} cannot be written, so new stripes would be narrow too; bring it back or replace it first",
                absent.location()
            )));
        }
        let (shape, encodings) = (pool.store.layout().shape, Permits::new(PARALLEL_ENCODINGS));
        let visit = |stripe: &Arc<Stripe>| {
            pool.keep_up_with_dead_bytes();
            let _turn = await_turn_to_encode(pool, &encodings);
            match would_gain(pool, stripe.shape) {
                true => relocate::encode_again(pool, stripe.id),
                false => Err(Error::NoSpace),
            }
        };
        let outcome = loop {
            let stripes = stripes_that(pool, |stripe| stripe.shape != shape)?;
            match self.migrate("restripe", &stripes, visit, watcher) {
                Err(Error::NoSpace) if self.reclaim_all(watcher)? => {}
                outcome => break outcome,
            }
        };
        let current = pool.state().tree.stripes.census().shapes.get(&shape);
        let left = pool.stripe_count().saturating_sub(current);
        match outcome {
            Err(Error::Unreadable(_)) => Err(self.held_up_by_losses()),
            Ok(()) | Err(Error::NoSpace) if left > 0 => Err(too_full_to_restripe(pool, left)),
            outcome => outcome,
        }
    }
}

/// Whether a stripe of this shape would get the current one now, or at least more tolerance.
fn would_gain(pool: &Pool, old: Shape) -> bool {
    let current = pool.store.layout().shape;
    let is_better = |new: Shape| new == current || new.tolerance() > old.tolerance();
    old != current
        && pool.store.shape_that_fits(pool.store.capacity().stripe_bytes).is_some_and(is_better)
}

fn too_full_to_restripe(pool: &Pool, left: u64) -> Error {
    let full = pool.store.nearly_full(0);
    let full = pool.members.those(|member| full.contains(&member.id));
    let full: String =
        full.iter().map(|member| format!("\n  {} is full", member.location())).collect();
    Error::Failed(format!(
        "not all stripes fit in the current layout, and {left} keep an older or narrower one. Delete \
         files, or replace the smallest backends, and run this again{full}"
    ))
}
