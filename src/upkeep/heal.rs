//! Chooses which damaged stripe to heal next: what reads ask for, then by risk, then by heat.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::burst::{Burst, WRITTEN_STRIPES};
use super::retry::SetAside;
use super::stuck::Stuck;
use super::{STRIPES_PER_STEP, Tally, losses, relocate};
use crate::config::Heal;
use crate::error::{Error, Result};
use crate::ids::{BackendId, StripeId};
use crate::layout::{Classes, Stripe};
use crate::members::Member;
use crate::planted::Fault;
use crate::pool::Pool;
use crate::ranking::Ranking;

/// The backends that a stripe can still afford to lose, and the rank of its hottest class.
pub(super) type Urgency = (i8, u8);

#[derive(Default)]
pub struct Healer {
    queue: Ranking<StripeId, Urgency>,
    /// The attached backends that it was ranked for, and whether each could be written.
    backends: Vec<(BackendId, bool)>,
    /// Where ranking all the damage anew goes on.
    reranking: Option<StripeId>,
    failed: SetAside,
    stuck: Stuck,
    /// Asked for by reads, but on backends that cannot take them yet.
    waiting: BTreeSet<StripeId>,
}

impl Healer {
    /// Something has changed that may let any stripe heal.
    pub fn retry(&mut self, pool: &Pool) {
        self.failed.make_due();
        pool.store.request_healing(self.stuck.take_all());
        self.reranking = Some(StripeId::FIRST);
        pool.store.request_healing(std::mem::take(&mut self.waiting));
    }

    pub fn is_stuck(&self) -> bool {
        !self.stuck.is_empty()
    }

    pub fn step(
        &mut self,
        pool: &Pool,
        heal: Heal,
        burst: Burst<'_>,
        tally: &Mutex<Tally>,
    ) -> bool {
        if heal == Heal::Off {
            return false;
        }
        pool.store.request_healing(self.failed.take_due());
        let has_ranked =
            (heal == Heal::Auto && self.rank_some(pool)) | self.stuck.review_some(pool);
        tally.lock().to_heal = self.queue.len() as u64;
        let Some(id) = pool.store.take_requested() else {
            // What is still to be ranked may be more urgent.
            return self.heal_most_urgent(pool, burst.unless(has_ranked), tally) || has_ranked;
        };
        let Some(stripe) = unless_set_aside(pool, id, &self.failed, &self.stuck) else {
            return true;
        };
        if pool.store.needs_healing(&stripe) {
            self.note(pool, &stripe, heal_stripe(pool, id, tally), tally);
        }
        let is_ready = |backend| {
            pool.members.get(backend).is_some_and(|m| m.can_write() && !m.needs_inventory())
        };
        if !stripe.shards().all(|shard| is_ready(shard.backend)) {
            self.waiting.insert(id);
        }
        true
    }

    /// Only healing in place runs in parallel. False if the queue was empty.
    fn heal_most_urgent(&mut self, pool: &Pool, burst: Burst<'_>, tally: &Mutex<Tally>) -> bool {
        let (queue, failed, stuck) = (&mut self.queue, &self.failed, &self.stuck);
        let urgency = queue.iter().next().map(|(urgency, _)| urgency);
        let ids = std::iter::from_fn(|| {
            // The less urgent would only slow them down.
            queue.iter().next().filter(|(own, _)| Some(*own) == urgency)?;
            queue.pop_least().inspect(|_| tally.lock().to_heal = queue.len() as u64)
        });
        let heal = |id| {
            let stripe = unless_set_aside(pool, id, failed, stuck)?;
            let heal = || relocate::with_room(pool, id, |it| heal_in_place(pool, it, tally));
            pool.store.needs_healing(&stripe).then(heal).map(|outcome| (stripe, outcome))
        };
        let is_well = |it: &Option<(_, Result<()>)>| !matches!(it, Some((_, Err(_))));
        let outcomes = burst.run(WRITTEN_STRIPES, ids, heal, is_well);
        let has_worked = !outcomes.is_empty();
        for (stripe, outcome) in outcomes.into_iter().filter_map(|(_, it)| it) {
            self.note(pool, &stripe, heal_elsewhere(pool, stripe.id, outcome), tally);
        }
        has_worked
    }

    fn note(&mut self, pool: &Pool, stripe: &Stripe, outcome: Result<()>, tally: &Mutex<Tally>) {
        match outcome {
            Ok(()) => tally.lock().healed += 1,
            Err(error) if cure_for(pool, stripe).is_stuck() => self.stuck.insert(stripe.id, &error),
            Err(error) => {
                tracing::warn!(stripe = stripe.id.0, %error, "cannot heal");
                self.failed.insert(stripe.id);
            }
        }
    }

    /// Healing starts with the most urgent so far, since ranking a whole disk takes seconds. False if
    /// there was nothing to rank.
    fn rank_some(&mut self, pool: &Pool) -> bool {
        let attached = pool.members.those(Member::is_attached);
        let backends = attached.iter().map(|member| (member.id, member.can_write())).collect();
        if self.backends != backends {
            (self.backends, self.reranking) = (backends, Some(StripeId::FIRST));
        }
        let mut ids = pool.store.take_unranked(STRIPES_PER_STEP);
        let mut flawed = self.reranking.into_iter().flat_map(|id| pool.store.flawed_from(id));
        ids.extend(flawed.by_ref().take(STRIPES_PER_STEP));
        self.reranking = flawed.next();
        let layout = pool.store.layout();
        for &id in &ids {
            match pool.live_stripe(id).filter(|(it, _)| pool.store.needs_healing(it)) {
                Some((stripe, _pin)) => self.queue.set(id, urgency(pool, &layout.classes, &stripe)),
                None => self.queue.remove(id),
            }
        }
        !ids.is_empty()
    }
}

fn unless_set_aside(
    pool: &Pool,
    id: StripeId,
    failed: &SetAside,
    stuck: &Stuck,
) -> Option<Arc<Stripe>> {
    let (stripe, _) = pool.live_stripe(id)?;
    (!failed.contains(id) && !stuck.contains(id)).then_some(stripe)
}

pub(super) fn urgency(pool: &Pool, classes: &Classes, stripe: &Stripe) -> Urgency {
    let lost = stripe.shards().filter(|&shard| !pool.store.is_present(shard));
    let lost_backends = lost.map(|shard| shard.backend).collect::<BTreeSet<_>>().len();
    let hottest = stripe.classes.iter().map(|class| classes.rank(class)).min().unwrap_or(0);
    (stripe.shape.tolerance() as i8 - lost_backends as i8, hottest as u8)
}

/// What it takes to make a flawed stripe whole.
pub(super) enum Cure {
    InPlace,
    /// Another backend takes the place of this one, which is too full.
    MoveOff(BackendId),
    /// No backend can, or blocks that no file uses are past rebuilding.
    EncodeAgain,
    NeedsRoom(Vec<BackendId>),
    /// Files have lost bytes in it. It stays as it is, in case a backend turns up.
    None,
}

impl Cure {
    pub fn is_stuck(&self) -> bool {
        matches!(self, Self::NeedsRoom(_) | Self::None)
    }
}

/// It does no I/O.
pub(super) fn cure_for(pool: &Pool, stripe: &Stripe) -> Cure {
    let too_full = pool.store.too_full_to_heal(stripe);
    let live_bytes = pool.state().tree.stripes.get(stripe.id).map_or(0, |it| it.live_bytes());
    let (capacity, buffered_bytes) =
        (pool.store.capacity(), pool.state().tree.buffer.footprint_bytes());
    let batch_bytes = capacity.stripe_bytes.min(live_bytes as usize);
    // Like a write, it leaves room for the bytes that have been accepted, and for compaction.
    let is_affordable = capacity.repair_bytes >= (batch_bytes + 2 * buffered_bytes) as u64;
    let can_be_rebuilt = pool.store.unreadable(stripe.id).is_empty();
    let has_successor = |&&from: &&BackendId| {
        let to = relocate::Loads::of(pool).successor(pool, stripe, from);
        to.is_some_and(|to| pool.store.has_room_to_relocate(stripe, &stripe.moved(from, to)))
    };
    if too_full.is_empty() && can_be_rebuilt {
        Cure::InPlace
    } else if !losses::damaged_files(pool, stripe).is_empty() {
        Cure::None
    } else if let Some(&from) = too_full.iter().filter(|_| can_be_rebuilt).find(has_successor) {
        Cure::MoveOff(from)
    } else if is_affordable && pool.store.shape_that_fits(batch_bytes).is_some() {
        Cure::EncodeAgain
    } else if too_full.is_empty() {
        Cure::NeedsRoom(pool.store.nearly_full(batch_bytes as u64))
    } else {
        Cure::NeedsRoom(too_full)
    }
}

/// Heals in place what it can, and then moves the rest.
pub(super) fn heal_stripe(pool: &Pool, id: StripeId, tally: &Mutex<Tally>) -> Result<()> {
    heal_elsewhere(pool, id, relocate::with_room(pool, id, |it| heal_in_place(pool, it, tally)))
}

/// Moves what could not be healed in place, if the `outcome` of that allows.
fn heal_elsewhere(pool: &Pool, id: StripeId, outcome: Result<()>) -> Result<()> {
    let lacks_room = matches!(outcome, Err(Error::NoSpace));
    if !lacks_room && !matches!(outcome, Err(Error::Unreadable(_))) {
        return outcome;
    }
    pool.keep_up_with_dead_bytes();
    relocate::with_room(pool, id, |stripe| match cure_for(pool, stripe) {
        Cure::MoveOff(from) => {
            if !relocate::Loads::of(pool).shift_off(pool, stripe, from)? {
                relocate::encode_again(pool, id)?;
            }
            // It may have been on other full backends too.
            pool.store.request_healing([id].into());
            Ok(())
        }
        Cure::EncodeAgain if !Fault::KeepDeadBlocks.is_planted() => {
            relocate::encode_again(pool, id)
        }
        _ if lacks_room => Err(Error::NoSpace),
        _ => Err(Error::Unreadable(id.0)),
    })
}

fn heal_in_place(pool: &Pool, stripe: &Stripe, tally: &Mutex<Tally>) -> Result<()> {
    tally.lock().rebuilding.note(0);
    let healed = pool.store.heal(stripe)?;
    let mut tally = tally.lock();
    tally.rebuilding.note((healed.shards.len() * stripe.geometry.shard_bytes) as u64);
    // Shards that are rebuilt together share their reads, by what each would have needed alone.
    let k = stripe.shape.k;
    let reads_alone =
        |&number: &usize| stripe.group_of(number).map_or(k, |it| it.members.len().min(k));
    let all_alone: usize = healed.shards.iter().map(reads_alone).sum();
    for &number in &healed.shards {
        let class = stripe.group_of(number).map_or("", |group| &group.class);
        let rebuilt = tally.rebuilds.entry(class.to_owned()).or_default();
        rebuilt.rebuilt_bytes += stripe.geometry.shard_bytes as u64;
        rebuilt.read_bytes +=
            (healed.cost.read_bytes * reads_alone(&number) / all_alone.max(1)) as u64;
        rebuilt.reed_solomon_bytes += (healed.cost.reed_solomon_bytes / healed.shards.len()) as u64;
    }
    Ok(())
}
