//! Adds up the risk to all stripes as they and their damage change, so that a report visits none.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::STRIPES_PER_STEP;
use super::losses::Losses;
use crate::ids::{BackendId, SnapshotId, StripeId};
use crate::layout::{Footprint, domains};
use crate::members::Member;
use crate::pool::Pool;
use crate::store::Flaw;
use crate::totals::Totals;

#[derive(Default)]
pub struct Assessor {
    pub risk: Risk,
    pub losses: Losses,
    /// What `risk` is made of again when a backend comes or goes.
    footprints: Totals<Footprint>,
    conditions: Totals<Arc<Condition>>,
    /// With the length of their shards.
    flawed: BTreeMap<StripeId, (Arc<Condition>, usize)>,
    pub flawed_bytes: Totals<BackendId>,
    readable: Vec<BackendId>,
    /// Where the search goes on for what such a backend has made unreadable, or readable again.
    search: Option<StripeId>,
    snapshots: Option<(SnapshotId, usize)>,
    has_backlog: bool,
}

/// What flawed stripes have in common.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Condition {
    footprint: Footprint,
    /// One for each flawed shard, in order.
    flaws: Vec<(BackendId, Flaw)>,
}

/// Sums over all stripes, for one state of the backends.
#[derive(Default)]
pub struct Risk {
    /// Whether each is attached, and its domain.
    backends: BTreeMap<BackendId, (bool, Option<String>)>,
    /// By how many more backends, and whole domains, they can lose. A flawed stripe counts here both
    /// with its flaws and without, which leaves the least the same.
    margins: Totals<(isize, usize)>,
    damaged_stripes: i64,
    pub flawed_shards: Totals<(BackendId, Flaw)>,
}

impl Assessor {
    /// Takes in some of what has changed.
    pub(super) fn step(&mut self, pool: &Pool) {
        let changes = pool.take_footprint_changes();
        let has_backends_changed = self.follow_backends(pool);
        for (footprint, count) in changes.into_signed() {
            self.risk.add(&footprint, &[], count);
            self.footprints.add(footprint, count);
        }
        let readable = Vec::from_iter(pool.members.those(Member::can_read).iter().map(|it| it.id));
        if has_backends_changed || readable != self.readable {
            self.readable = readable;
            let is_past_tolerance =
                self.risk.margins.iter().any(|((backends, _), _)| *backends < 0);
            self.search =
                (is_past_tolerance || self.losses.file_count() > 0).then_some(StripeId::FIRST);
        }
        let snapshots = pool.state().tree.snapshots.stamp();
        // Damaged files are named in the newest snapshot that has them.
        if self.snapshots.replace(snapshots) != Some(snapshots) && self.losses.file_count() > 0 {
            self.search = Some(StripeId::FIRST);
        }
        let mut ids = pool.store.take_unassessed(STRIPES_PER_STEP);
        ids.extend(pool.take_unassessed(STRIPES_PER_STEP));
        self.has_backlog = ids.len() >= STRIPES_PER_STEP;
        if let Some(from) = self.search {
            let mut searched = pool.stripes_from(from).map(|(stripe, _)| stripe.id);
            ids.extend(searched.by_ref().take(STRIPES_PER_STEP));
            self.search = searched.next();
            self.has_backlog |= self.search.is_some();
        }
        ids.into_iter().for_each(|id| self.assess(pool, id));
    }

    /// Whether the last step may have left some of that for the next.
    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// True if one has come or gone.
    fn follow_backends(&mut self, pool: &Pool) -> bool {
        let all = pool.members.all();
        let backends =
            all.iter().map(|it| (it.id, (it.is_attached(), pool.members.domain(it.id)))).collect();
        if self.risk.backends == backends {
            return false;
        }
        self.risk = Risk { backends, ..Risk::default() };
        self.footprints.iter().for_each(|(it, count)| self.risk.add(it, &[], count as i64));
        self.conditions
            .iter()
            .for_each(|(it, count)| self.risk.add(&it.footprint, &it.flaws, count as i64));
        true
    }

    fn assess(&mut self, pool: &Pool, id: StripeId) {
        self.flawed.remove(&id).into_iter().for_each(|old| self.count(old, -1));
        self.losses.forget(id);
        let Some((stripe, _pin)) = pool.live_stripe(id) else { return };
        let flaws = stripe.shards().filter_map(|it| Some((it.backend, pool.store.flaw(it)?)));
        let mut flaws: Vec<_> = flaws.collect();
        if !flaws.is_empty() {
            flaws.sort_unstable();
            let own = Arc::new(Condition { footprint: Footprint::of(&stripe), flaws });
            let shared = Arc::clone(self.conditions.stored(&own).unwrap_or(&own));
            self.flawed.insert(id, (Arc::clone(&shared), stripe.geometry.shard_bytes));
            self.count((shared, stripe.geometry.shard_bytes), 1);
        }
        self.losses.examine(pool, &stripe);
    }

    fn count(&mut self, (condition, shard_bytes): (Arc<Condition>, usize), count: i64) {
        for (backend, _) in &condition.flaws {
            self.flawed_bytes.add(*backend, count * shard_bytes as i64);
        }
        self.risk.add(&condition.footprint, &condition.flaws, count);
        self.conditions.add(condition, count);
    }
}

impl Risk {
    /// For each kind of stripe, how many more backends and whole domains it is sure to survive.
    pub fn margins(&self) -> impl Iterator<Item = (usize, usize)> {
        self.margins.iter().map(|(&(backends, domains), _)| (backends.max(0) as usize, domains))
    }

    pub fn damaged_stripes(&self) -> u64 {
        self.damaged_stripes.max(0) as u64
    }

    /// Each stripe is added without `flaws`, and once more with them if it has any.
    fn add(&mut self, footprint: &Footprint, flaws: &[(BackendId, Flaw)], count: i64) {
        let is_gone = |id| !self.backends.get(&id).is_some_and(|(is_attached, _)| *is_attached);
        let is_bad = |id| is_gone(id) || flaws.iter().any(|(own, _)| *own == id);
        let margin = footprint.shape.tolerance() as isize - footprint.losses(is_bad) as isize;
        let domain = |id| self.backends.get(&id).and_then(|(_, domain)| domain.clone());
        let counts = domains::counts(footprint.survivors(is_bad).map(domain));
        let is_first_damage = flaws.is_empty() == (footprint.losses(is_gone) > 0);
        self.margins.add((margin, domains::tolerated(&counts, margin.max(0) as usize)), count);
        self.damaged_stripes += if is_first_damage { count } else { 0 };
        flaws.iter().for_each(|&flaw| self.flawed_shards.add(flaw, count));
    }
}
