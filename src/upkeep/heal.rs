//! Chooses which damaged stripe to heal next: what reads ask for, then by risk, then by heat.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::retry::SetAside;
use super::{STRIPES_PER_STEP, Tally, take_some};
use crate::config::Heal;
use crate::ids::{BackendId, StripeId};
use crate::layout::{Classes, Stripe};
use crate::members::Member;
use crate::pool::Pool;
use crate::ranking::Ranking;

/// The backends that a stripe can still afford to lose, and the rank of its hottest class.
type Urgency = (i8, u8);

#[derive(Default)]
pub struct Healer {
    queue: Ranking<StripeId, Urgency>,
    /// The attached backends that it was ranked for, and whether each could be written.
    backends: Vec<(BackendId, bool)>,
    /// Where ranking all the damage anew goes on.
    reranking: Option<StripeId>,
    failed: SetAside,
    /// Asked for by reads, but on backends that cannot take them yet.
    waiting: BTreeSet<StripeId>,
}

impl Healer {
    /// Something has changed that may let any stripe heal.
    pub fn retry(&mut self, pool: &Pool) {
        self.failed.make_due();
        self.reranking = Some(StripeId::FIRST);
        pool.store.damage.lock().requested.append(&mut self.waiting);
    }

    pub fn step(&mut self, pool: &Pool, heal: Heal, tally: &Mutex<Tally>) -> bool {
        if heal == Heal::Off {
            return false;
        }
        let mut retried = self.failed.take_due();
        pool.store.damage.lock().requested.append(&mut retried);
        let has_ranked = heal == Heal::Auto && self.rank_some(pool);
        let requested = pool.store.damage.lock().requested.pop_first();
        let next = requested.or_else(|| self.queue.pop_least());
        tally.lock().to_heal = self.queue.len() as u64;
        let Some(id) = next else { return has_ranked };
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

    /// Healing starts with the most urgent so far, since ranking a whole disk takes seconds. False if
    /// there was nothing to rank.
    fn rank_some(&mut self, pool: &Pool) -> bool {
        let attached = pool.members.those(Member::is_attached);
        let backends = attached.iter().map(|member| (member.id, member.is_writable())).collect();
        if self.backends != backends {
            (self.backends, self.reranking) = (backends, Some(StripeId::FIRST));
        }
        let mut damage = pool.store.damage.lock();
        let mut ids = take_some(&mut damage.unranked);
        let first = self.reranking.and_then(|id| damage.next_flawed(id));
        let mut flawed = std::iter::successors(first, |id| damage.next_flawed(id.following()?));
        ids.extend(flawed.by_ref().take(STRIPES_PER_STEP));
        self.reranking = flawed.next();
        drop(damage);
        let layout = pool.store.layout();
        for &id in &ids {
            match pool.live_stripe(id).filter(|(it, _)| !pool.store.healable(it).is_empty()) {
                Some((stripe, _pin)) => self.queue.set(id, urgency(pool, &layout.classes, &stripe)),
                None => self.queue.remove(id),
            }
        }
        !ids.is_empty()
    }
}

fn urgency(pool: &Pool, classes: &Classes, stripe: &Stripe) -> Urgency {
    let lost = stripe.shards().filter(|&shard| !pool.store.is_present(shard));
    let lost_backends = lost.map(|shard| shard.backend).collect::<BTreeSet<_>>().len();
    let hottest = stripe.classes.iter().map(|class| classes.rank(class)).min().unwrap_or(0);
    (stripe.shape.tolerance() as i8 - lost_backends as i8, hottest as u8)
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
