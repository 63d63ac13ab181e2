//! Takes one stripe off a backend: by moving its shards to another, or by encoding it again.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::rewrite;
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Stripe, domains};
use crate::planted::Fault;
use crate::pool::{Goal, Pool};

/// The bytes of shards on each backend that takes new ones, and the most that it could hold.
pub struct Loads(BTreeMap<BackendId, (f64, f64)>);

fn bytes_on(stripe: &Stripe, backend: BackendId) -> f64 {
    (stripe.shards().filter(|shard| shard.backend == backend).count() * stripe.geometry.shard_bytes)
        as f64
}

impl Loads {
    pub fn of(pool: &Pool) -> Self {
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
    pub fn successor(&self, pool: &Pool, stripe: &Stripe, from: BackendId) -> Option<BackendId> {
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

    /// Only the live bytes are encoded again, so dead blocks that cannot be rebuilt hold up nothing.
    pub fn move_off(&mut self, pool: &Pool, stripe: &Arc<Stripe>, from: BackendId) -> Result<()> {
        match self.successor(pool, stripe, from).map(|to| self.shift(pool, stripe, from, to)) {
            Some(unreadable @ Err(Error::Unreadable(_))) if Fault::KeepDeadBlocks.is_planted() => {
                unreadable
            }
            None | Some(Err(Error::NoSpace | Error::Unreadable(_))) => {
                encode_again(pool, stripe.id)
            }
            Some(outcome) => outcome,
        }
    }

    /// Moves a stripe's shards from the fuller of its backends to emptier ones.
    pub fn even_out(&mut self, pool: &Pool, listed: &Stripe) -> Result<()> {
        let mut sources: Vec<_> =
            listed.backends.iter().copied().filter(|it| self.0.contains_key(it)).collect();
        sources.sort_by(|&one, &other| self.fill(other, 0.0).total_cmp(&self.fill(one, 0.0)));
        for from in sources {
            let Some((stripe, _pin)) = pool.live_stripe(listed.id) else { break };
            let bytes = bytes_on(&stripe, from);
            let is_fairer =
                |&to: &BackendId| bytes > 0.0 && self.fill(to, bytes) <= self.fill(from, -bytes);
            if let Some(to) = self.successor(pool, &stripe, from).filter(is_fairer) {
                match self.shift(pool, &stripe, from, to) {
                    // It is as safe where it is.
                    Err(Error::NoSpace | Error::Unreadable(_)) => break,
                    outcome => outcome?,
                }
            }
        }
        Ok(())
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
        pool.replace_description(stripe, new)?;
        for (backend, sign) in [(from, -1.0), (to, 1.0)] {
            self.0.entry(backend).and_modify(|(held, _)| *held += sign * bytes_on(stripe, from));
        }
        Ok(())
    }
}

/// Works on a stripe if it is still in use, and tries again if earlier moves hold the room.
pub fn with_room(
    pool: &Pool,
    id: StripeId,
    mut work: impl FnMut(&Arc<Stripe>) -> Result<()>,
) -> Result<()> {
    pool.seal_before_taking(pool.live_stripe(id).map_or(0, |(it, _)| it.geometry.data_bytes));
    let mut attempt = || pool.live_stripe(id).map_or(Ok(()), |(stripe, _pin)| work(&stripe));
    match attempt() {
        Err(Error::NoSpace) if pool.has_room_to_free() => {
            free_what_has_moved(pool).and_then(|()| attempt())
        }
        outcome => outcome,
    }
}

pub fn free_what_has_moved(pool: &Pool) -> Result<()> {
    pool.flush(Goal::Commit)?;
    while pool.collect_garbage() {}
    Ok(())
}

pub fn encode_again(pool: &Pool, id: StripeId) -> Result<()> {
    rewrite::store_again(pool, rewrite::read_live(pool, id)?)
}
