//! Takes one stripe off a backend: by moving its shards to another, or by encoding it again.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::rewrite;
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Stripe, domains};
use crate::planted::Fault;
use crate::pool::Pool;
use crate::store::Origin;

/// The bytes of shards on each backend that takes new ones, and the most that it could hold. Those that
/// are on their way count, so moves that run at once spread out.
pub struct Loads(Mutex<BTreeMap<BackendId, (f64, f64)>>);

pub fn bytes_on(stripe: &Stripe, backend: BackendId) -> usize {
    stripe.shards().filter(|shard| shard.backend == backend).count() * stripe.geometry.shard_bytes
}

impl Loads {
    pub fn of(pool: &Pool) -> Self {
        let held = pool.shard_bytes();
        let load = |(backend, room): (BackendId, u64)| {
            let held = held.get(&backend).copied().unwrap_or(0) as f64;
            (backend, (held, (held + room as f64).max(1.0)))
        };
        Self(Mutex::new(pool.store.room_bytes().into_iter().map(load).collect()))
    }

    fn fill(&self, backend: BackendId, added: f64) -> f64 {
        self.0.lock().get(&backend).map_or(f64::INFINITY, |(held, most)| (held + added) / most)
    }

    /// These backends and their fills with `added` bytes, emptiest first.
    fn by_fill(&self, added: f64, is_meant: impl Fn(&BackendId) -> bool) -> Vec<(BackendId, f64)> {
        let ids = Vec::from_iter(self.0.lock().keys().copied().filter(is_meant));
        let mut fills = Vec::from_iter(ids.into_iter().map(|id| (id, self.fill(id, added))));
        fills.sort_by(|one, other| one.1.total_cmp(&other.1));
        fills
    }

    fn book(&self, from: BackendId, to: BackendId, bytes: f64) {
        for (backend, change) in [(from, -bytes), (to, bytes)] {
            self.0.lock().entry(backend).and_modify(|(held, _)| *held += change);
        }
    }

    /// The emptiest backend that could take the place of `from` in a stripe, and leave it as well
    /// spread over domains.
    pub fn successor(&self, pool: &Pool, stripe: &Stripe, from: BackendId) -> Option<BackendId> {
        let before = pool.members.domain_counts(&stripe.backends);
        let keeps_spread = |to: &BackendId| {
            let after = pool.members.domain_counts(&stripe.moved(from, *to).backends);
            domains::is_no_worse(&after, &before, stripe.shape.tolerance())
        };
        self.outsiders(stripe, from).find(keeps_spread)
    }

    /// Those outside a stripe that have room for the shards of `from`, emptiest first.
    fn outsiders(&self, stripe: &Stripe, from: BackendId) -> impl Iterator<Item = BackendId> {
        let all = self.by_fill(bytes_on(stripe, from) as f64, |to| !stripe.backends.contains(to));
        all.into_iter().filter(|(_, fill)| *fill < 1.0).map(|(to, _)| to)
    }

    /// A shard in a crowded domain is better than none.
    pub fn shift_to_any_domain(
        &self,
        pool: &Pool,
        stripe: &Arc<Stripe>,
        from: BackendId,
    ) -> Result<()> {
        self.shift(pool, stripe, from, self.outsiders(stripe, from).next().ok_or(Error::NoSpace)?)
    }

    /// False if the stripe must be encoded again instead. That takes only its live bytes, so dead
    /// blocks that cannot be rebuilt hold up nothing.
    pub fn shift_off(&self, pool: &Pool, stripe: &Arc<Stripe>, from: BackendId) -> Result<bool> {
        match self.successor(pool, stripe, from).map(|to| self.shift(pool, stripe, from, to)) {
            Some(Err(lost @ Error::Unreadable(_))) if Fault::KeepDeadBlocks.is_planted() => {
                Err(lost)
            }
            None | Some(Err(Error::NoSpace | Error::Unreadable(_))) => Ok(false),
            Some(outcome) => outcome.map(|()| true),
        }
    }

    /// Moves a stripe's shards from the fuller of its backends to emptier ones.
    pub fn even_out(&self, pool: &Pool, listed: &Stripe) -> Result<()> {
        for (from, _) in self.by_fill(0.0, |it| listed.backends.contains(it)).into_iter().rev() {
            let Some((stripe, _pin)) = pool.live_stripe(listed.id) else { break };
            let bytes = bytes_on(&stripe, from) as f64;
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
        &self,
        pool: &Pool,
        stripe: &Arc<Stripe>,
        from: BackendId,
        to: BackendId,
    ) -> Result<()> {
        let (new, bytes) = (stripe.moved(from, to), bytes_on(stripe, from) as f64);
        // A deletion that is still queued for the new place would take the new shards with it.
        let arriving = || new.shards().filter(|shard| shard.backend == to);
        if pool.is_discarded(arriving()) {
            pool.free_deleted()?;
            if pool.is_discarded(arriving()) {
                return Ok(());
            }
        }
        self.book(from, to, bytes);
        pool.store.relocate(stripe, &new).inspect_err(|_| self.book(to, from, bytes))?;
        pool.replace_description(stripe, new)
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
            pool.free_deleted().and_then(|()| attempt())
        }
        outcome => outcome,
    }
}

pub fn encode_again(pool: &Pool, id: StripeId) -> Result<()> {
    rewrite::store_again(pool, rewrite::read_live(pool, id)?, Origin::Stripes)
}
