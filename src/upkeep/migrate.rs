//! Moves data for the administrator: off a backend, evenly over all, or into the current layout.
//! Each stripe is one step, so all of it can be interrupted and run again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::regroup::replace_description;
use super::threads::Throttle;
use super::{Progress, Upkeep, Watcher, report, rewrite};
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Stripe, domains};
use crate::pool::{Goal, Pool};

/// The bytes of shards on each backend that takes new ones, and the most that it could hold.
struct Loads(BTreeMap<BackendId, (f64, f64)>);

fn bytes_on(stripe: &Stripe, backend: BackendId) -> f64 {
    (stripe.shards().filter(|shard| shard.backend == backend).count() * stripe.geometry.shard_bytes)
        as f64
}

impl Loads {
    fn of(pool: &Pool) -> Self {
        let held = pool.shard_bytes();
        let load = |(backend, room): (BackendId, u64)| {
            let held = held.get(&backend).copied().unwrap_or(0) as f64;
            (backend, (held, (held + room as f64).max(1.0)))
        };
        Self(pool.store.room_bytes().into_iter().map(load).collect())
    }

    fn fill(&self, backend: BackendId, added: f64) -> f64 {
        self.0.get(&backend).map_or(f64::INFINITY, |(held, most)| (held + added) / most)
    }

    /// The emptiest backend that could take the place of `from` in a stripe, and leave it as well
    /// spread over domains.
    fn successor(&self, pool: &Pool, stripe: &Stripe, from: BackendId) -> Option<BackendId> {
        let before = pool.members.domain_counts(&stripe.backends);
        let keeps_spread = |to: &BackendId| {
            let after = pool.members.domain_counts(&stripe.moved(from, *to).backends);
            domains::is_no_worse(&after, &before, stripe.shape.tolerance())
        };
        let outside =
            self.0.keys().copied().filter(|to| !stripe.backends.contains(to)).filter(keeps_spread);
        let bytes = bytes_on(stripe, from);
        let fitting = outside.filter(|&to| self.fill(to, bytes) < 1.0);
        fitting.min_by(|&one, &other| self.fill(one, bytes).total_cmp(&self.fill(other, bytes)))
    }

    fn shift(
        &mut self,
        pool: &Pool,
        stripe: &Arc<Stripe>,
        from: BackendId,
        to: BackendId,
    ) -> Result<()> {
        let new = stripe.moved(from, to);
        // A deletion that is still queued for the new place would take the new shards with it.
        if pool.is_discarded(new.shards()) {
            free_what_has_moved(pool)?;
            if pool.is_discarded(new.shards()) {
                return Ok(());
            }
        }
        pool.store.relocate(stripe, &new)?;
        replace_description(pool, stripe, new)?;
        for (backend, sign) in [(from, -1.0), (to, 1.0)] {
            self.0.entry(backend).and_modify(|(held, _)| *held += sign * bytes_on(stripe, from));
        }
        Ok(())
    }
}

fn free_what_has_moved(pool: &Pool) -> Result<()> {
    pool.flush(Goal::Commit)?;
    while pool.collect_garbage() {}
    Ok(())
}

fn rewrite_stripe(pool: &Pool, id: StripeId) -> Result<()> {
    rewrite::store_again(pool, rewrite::read_live(pool, id)?)
}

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
            let mut attempt =
                || pool.live_stripe(listed.id).map_or(Ok(()), |(stripe, _pin)| visit(&stripe));
            let attempted = match attempt() {
                Err(Error::NoSpace) => free_what_has_moved(pool).and_then(|()| attempt()),
                other => other,
            };
            match attempted {
                // What can be moved is moved all the same.
                unreadable @ Err(Error::Unreadable(_)) => outcome = unreadable,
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

    /// Leaves no stripe on a backend that is leaving. One too wide for the rest is encoded again.
    pub(super) fn evacuate(&self, from: BackendId, watcher: Watcher<'_>) -> Result<()> {
        let (pool, mut loads) = (&*self.pool, Loads::of(&self.pool));
        let mut visit = |stripe: &Arc<Stripe>| match loads.successor(pool, stripe, from) {
            Some(to) => loads.shift(pool, stripe, from, to),
            None => rewrite_stripe(pool, stripe.id),
        };
        loop {
            // A seal that is under way may be placing one more.
            drop(pool.placing.write());
            if self.migrate(
                "evacuate",
                |stripe| stripe.backends.contains(&from),
                &mut visit,
                watcher,
            )? == 0
            {
                return Ok(());
            }
        }
    }

    /// Moves shards from fuller backends to emptier ones, in proportion to their sizes.
    pub(super) fn rebalance(&self, watcher: Watcher<'_>) -> Result<()> {
        let (pool, mut loads) = (&*self.pool, Loads::of(&self.pool));
        let visit = |listed: &Arc<Stripe>| {
            let mut sources: Vec<_> =
                listed.backends.iter().copied().filter(|it| loads.0.contains_key(it)).collect();
            sources.sort_by(|&one, &other| loads.fill(other, 0.0).total_cmp(&loads.fill(one, 0.0)));
            for from in sources {
                let Some((stripe, _pin)) = pool.live_stripe(listed.id) else { break };
                let bytes = bytes_on(&stripe, from);
                let is_fairer = |&to: &BackendId| {
                    bytes > 0.0 && loads.fill(to, bytes) <= loads.fill(from, -bytes)
                };
                if let Some(to) = loads.successor(pool, &stripe, from).filter(is_fairer) {
                    loads.shift(pool, &stripe, from, to)?;
                }
            }
            Ok(())
        };
        self.migrate("rebalance", |_| true, visit, watcher).map(drop)
    }

    /// Encodes again the stripes that do not have the current layout.
    pub fn restripe(&self, watcher: Watcher<'_>) -> Result<()> {
        let _alone = self.administer(watcher)?;
        let pool = &*self.pool;
        if let Some(absent) = pool.members.those(|member| !member.is_writable()).first() {
            return Err(Error::Failed(format!(
                "backend {} cannot be written, so new stripes would be narrow too; bring it back or replace it first",
                absent.location()
            )));
        }
        let shape = pool.store.layout().shape;
        let visit = |stripe: &Arc<Stripe>| rewrite_stripe(pool, stripe.id);
        self.migrate("restripe", |stripe| stripe.shape != shape, visit, watcher).map(drop)
    }
}
