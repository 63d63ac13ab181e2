//! Chooses which damaged stripe to heal next: what reads ask for, then by risk, then by heat.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Tally;
use super::retry::SetAside;
use crate::config::Heal;
use crate::ids::StripeId;
use crate::layout::{Classes, Stripe};
use crate::pool::Pool;

/// Sorting all the damage again is worth it only so often.
const RESORT_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Healer {
    /// The most urgent last.
    queue: Vec<StripeId>,
    /// When the queue was sorted, and how many flaws had been found by then.
    sorted: Option<(Instant, u64)>,
    failed: SetAside,
    /// Asked for by reads, but on backends that cannot take them yet.
    waiting: BTreeSet<StripeId>,
}

impl Healer {
    /// Something has changed that may let any stripe heal.
    pub fn retry(&mut self, pool: &Pool) {
        self.failed.make_due();
        self.sorted = None;
        pool.store.damage.lock().requested.append(&mut self.waiting);
    }

    pub fn step(&mut self, pool: &Pool, heal: Heal, tally: &Mutex<Tally>) -> bool {
        if heal == Heal::Off {
            return false;
        }
        let mut retried = self.failed.take_due();
        pool.store.damage.lock().requested.append(&mut retried);
        if heal == Heal::Auto {
            self.sort_if_due(pool);
        }
        let requested = pool.store.damage.lock().requested.pop_first();
        let next = requested.or_else(|| self.queue.pop());
        tally.lock().to_heal = self.queue.len() as u64;
        let Some(id) = next else { return false };
        let Some((stripe, _pin)) = pool.live_stripe(id).filter(|_| !self.failed.contains(id))
        else {
            return true;
        };
        if !pool.store.healable(&stripe).is_empty() {
            match heal_stripe(pool, &stripe, tally) {
                Ok(()) => tally.lock().healed += 1,
                Err(error) => {
                    tracing::warn!(stripe = id.0, %error, "cannot heal");
                    self.failed.insert(id);
                }
            }
        }
        let is_ready = |backend| {
            pool.members.get(backend).is_some_and(|m| m.is_writable() && !m.needs_inventory())
        };
        if requested.is_some() && !stripe.shards().all(|shard| is_ready(shard.backend)) {
            self.waiting.insert(id);
        }
        true
    }

    fn sort_if_due(&mut self, pool: &Pool) {
        let damage = pool.store.damage.lock();
        let is_due = self.sorted.is_none_or(|(at, found_count)| {
            found_count != damage.found_count
                && (self.queue.is_empty() || at.elapsed() > RESORT_PAUSE)
        });
        if !is_due {
            return;
        }
        self.sorted = Some((Instant::now(), damage.found_count));
        let ids: BTreeSet<_> = damage.flaws().map(|(shard, _)| shard.id.stripe).collect();
        drop(damage);
        let layout = pool.store.layout();
        let stripes = ids.into_iter().filter_map(|id| pool.live_stripe(id));
        let mut ranked: Vec<_> = stripes
            .map(|(stripe, _)| (Reverse(urgency(pool, &layout.classes, &stripe)), stripe.id))
            .collect();
        ranked.sort_unstable();
        self.queue = ranked.into_iter().map(|(_, id)| id).collect();
    }
}

/// The backends that the stripe can still afford to lose, and the rank of its hottest class.
fn urgency(pool: &Pool, classes: &Classes, stripe: &Stripe) -> (isize, Option<usize>, StripeId) {
    let lost = stripe.shards().filter(|&shard| !pool.store.is_present(shard));
    let lost_backends = lost.map(|shard| shard.backend).collect::<BTreeSet<_>>().len();
    let hottest = stripe.classes.iter().map(|class| classes.rank(class)).min();
    (stripe.shape.tolerance() as isize - lost_backends as isize, hottest, stripe.id)
}

pub(super) fn heal_stripe(
    pool: &Pool,
    stripe: &Arc<Stripe>,
    tally: &Mutex<Tally>,
) -> crate::error::Result<()> {
    let healed = pool.store.heal(stripe)?;
    let mut tally = tally.lock();
    for &number in &healed.shards {
        let class = stripe.group_of(number).map_or("", |group| &group.class);
        let rebuilt = tally.rebuilds.entry(class.to_owned()).or_default();
        rebuilt.rebuilt_bytes += stripe.geometry.shard_bytes as u64;
        rebuilt.read_bytes += (healed.read_bytes / healed.shards.len()) as u64;
    }
    Ok(())
}
