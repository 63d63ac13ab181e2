//! Moves data for the administrator: off a backend, evenly over all, or into the current layout.
//! Each stripe is one step, so all of it can be interrupted and run again.

use std::sync::Arc;

use super::relocate::{self, Loads, free_what_has_moved};
use super::threads::Throttle;
use super::{Progress, Upkeep, Watcher, report};
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Shape, Stripe};
use crate::pool::{Goal, Pool};

impl Upkeep {
    /// Visits the stripes that are `wanted`, and returns how many there were.
    fn migrate(
        &self,
        task: &str,
        wanted: impl Fn(&Stripe) -> bool,
        mut visit: impl FnMut(&Arc<Stripe>) -> Result<()>,
        watcher: Watcher<'_>,
    ) -> Result<usize> {
        let pool = &*self.pool;
        pool.flush(Goal::Seal)?;
        let all = pool.stripes_from(StripeId::FIRST).map(|(stripe, _)| stripe);
        let stripes: Vec<_> = all.filter(|stripe| wanted(stripe)).collect();
        let total = stripes.iter().map(|stripe| stripe.geometry.data_bytes as u64).sum();
        let (mut done, mut outcome, mut throttle) = (0, Ok(()), Throttle::new(self));
        for listed in &stripes {
            let work = self.work()?;
            pool.members.require_quorum()?;
            match relocate::with_room(pool, listed.id, &mut visit) {
                // What can be moved is moved all the same.
                stuck @ Err(Error::Unreadable(_) | Error::NoSpace) => outcome = stuck,
                other => other?,
            }
            drop(work);
            if pool.is_commit_due() {
                pool.flush(Goal::Commit)?;
            }
            pool.collect_garbage();
            done += listed.geometry.data_bytes as u64;
            report(watcher, Progress { task: task.into(), done, total, is_bytes: true })?;
            throttle.pause();
        }
        free_what_has_moved(pool)?;
        outcome.map(|()| stripes.len())
    }

    /// Leaves no stripe on a backend that is leaving.
    pub(super) fn evacuate(&self, from: BackendId, watcher: Watcher<'_>) -> Result<()> {
        let pool = &*self.pool;
        let is_on_it = |stripe: &Stripe| stripe.backends.contains(&from);
        let bytes_left = || pool.shard_bytes().get(&from).copied().unwrap_or(0);
        loop {
            // A seal that is under way may be placing one more.
            pool.await_placing();
            let (mut loads, bytes_before) = (Loads::of(pool), bytes_left());
            let visit = |stripe: &Arc<Stripe>| loads.move_off(pool, stripe, from);
            match self.migrate("evacuate", is_on_it, visit, watcher) {
                Ok(0) => return Ok(()),
                // What has moved since may have freed the room.
                Err(Error::NoSpace) if bytes_left() < bytes_before => {}
                Err(Error::Unreadable(_)) => return Err(self.held_up_by_losses()),
                outcome => drop(outcome?),
            }
        }
    }

    fn held_up_by_losses(&self) -> Error {
        Error::Failed(format!(
            "some files cannot be read, and so cannot be moved. Bring back any backend that is gone, \
             or restore or delete the files that `udlrcfs scrub {}` names; then run this again",
            self.spelling()
        ))
    }

    /// Moves shards from fuller backends to emptier ones, in proportion to their sizes.
    pub(super) fn rebalance(&self, watcher: Watcher<'_>) -> Result<()> {
        let (pool, mut loads) = (&*self.pool, Loads::of(&self.pool));
        self.migrate("rebalance", |_| true, |it| loads.even_out(pool, it), watcher).map(drop)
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
        let shape = pool.store.layout().shape;
        let visit = |stripe: &Arc<Stripe>| match would_gain(pool, stripe.shape) {
            true => relocate::encode_again(pool, stripe.id),
            false => Err(Error::NoSpace),
        };
        let outcome = self.migrate("restripe", |stripe| stripe.shape != shape, visit, watcher);
        let current = pool.state().tree.stripes.census().shapes.get(&shape);
        let left = pool.stripe_count().saturating_sub(current);
        match outcome {
            Err(Error::Unreadable(_)) => Err(self.held_up_by_losses()),
            Ok(_) | Err(Error::NoSpace) if left > 0 => Err(too_full_to_restripe(pool, left)),
            outcome => outcome.map(drop),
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
