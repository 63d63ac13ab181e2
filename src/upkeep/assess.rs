//! Adds up the known damage as it changes, so that a report need not visit the damaged stripes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::{STRIPES_PER_STEP, take_some};
use crate::code::Group;
use crate::ids::{BackendId, Ino, StripeId};
use crate::layout::{Footprint, Stripe};
use crate::members::Member;
use crate::pool::Pool;
use crate::store::Flaw;

/// What flawed stripes have in common. Even a whole lost disk makes few of these.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Condition {
    pub footprint: Footprint,
    /// One for each flawed shard, in order.
    pub flaws: Vec<(BackendId, Flaw)>,
}

#[derive(Default)]
pub struct Assessor {
    /// The backends that were attached at the last step.
    attached: BTreeSet<BackendId>,
    flawed: BTreeMap<StripeId, Arc<Condition>>,
    counts: BTreeMap<Arc<Condition>, u64>,
    losses: Losses,
    /// Where the search goes on for stripes that the backends which are gone have made unreadable.
    search: Option<StripeId>,
    has_backlog: bool,
}

/// Which files have unreadable bytes in which stripes.
#[derive(Default)]
struct Losses {
    by_stripe: BTreeSet<(StripeId, Ino)>,
    by_file: BTreeSet<(Ino, StripeId)>,
    file_count: u64,
}

impl Condition {
    pub fn is_flawed_on(&self, backend: BackendId) -> bool {
        self.flaws.iter().any(|(own, _)| *own == backend)
    }
}

impl Assessor {
    /// Takes in some of what has changed.
    pub(super) fn step(&mut self, pool: &Pool) {
        let attached = pool.members.those(Member::is_attached).iter().map(|it| it.id).collect();
        if self.attached != attached {
            self.attached = attached;
            self.start_search(pool);
        }
        let mut ids = take_some(&mut pool.store.damage.lock().unassessed);
        ids.extend(take_some(&mut pool.state().tree.stripes.unassessed));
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

    pub fn is_gone(&self, backend: BackendId) -> bool {
        !self.attached.contains(&backend)
    }

    /// Each with the number of stripes that are in it.
    pub fn conditions(&self) -> impl Iterator<Item = (&Condition, u64)> {
        self.counts.iter().map(|(condition, &count)| (&**condition, count))
    }

    pub fn unreadable_file_count(&self) -> u64 {
        self.losses.file_count
    }

    /// The first files that cannot be read in full, each with those parts as `(offset, length)`.
    pub fn unreadable_files(&self, pool: &Pool, most: usize) -> Vec<(Ino, Vec<(u64, u64)>)> {
        let mut losses = self.losses.by_file.iter().peekable();
        let next_file = || {
            let (ino, mut parts) = (losses.peek()?.0, Vec::new());
            while let Some(&(_, id)) = losses.next_if(|(own, _)| *own == ino) {
                let all = pool.live_stripe(id).map(|(stripe, _pin)| lost_parts(pool, &stripe));
                parts.extend(all.into_iter().flatten().filter(|it| it.0 == ino).map(|it| it.1));
            }
            Some((ino, parts))
        };
        std::iter::from_fn(next_file).take(most).collect()
    }

    fn start_search(&mut self, pool: &Pool) {
        self.losses = Losses::default();
        let is_past = |it: &Footprint, losses| losses > it.shape.tolerance();
        let has_lost_too_many = |it: &Footprint| is_past(it, it.losses(|id| self.is_gone(id)));
        let has_too_many_flaws = |it: &Condition| {
            is_past(
                &it.footprint,
                it.footprint.losses(|id| self.is_gone(id) || it.is_flawed_on(id)),
            )
        };
        let is_needed = self.conditions().any(|(it, _)| has_too_many_flaws(it))
            || pool
                .state()
                .tree
                .stripes
                .census()
                .footprints
                .iter()
                .any(|(it, _)| has_lost_too_many(it));
        self.search = is_needed.then_some(StripeId::FIRST);
        let damage = &mut *pool.store.damage.lock();
        let known: Vec<_> = damage.unreadable().keys().copied().collect();
        damage.unassessed.extend(known);
    }

    fn assess(&mut self, pool: &Pool, id: StripeId) {
        if let Some(old) = self.flawed.remove(&id)
            && let Some(count @ 2..) = self.counts.remove(&old)
        {
            self.counts.insert(old, count - 1);
        }
        self.losses.forget(id);
        let Some((stripe, _pin)) = pool.live_stripe(id) else { return };
        let mut flaws: Vec<_> = {
            let damage = pool.store.damage.lock();
            stripe.shards().filter_map(|it| Some((it.backend, damage.flaw(it)?))).collect()
        };
        if !flaws.is_empty() {
            flaws.sort_unstable();
            let entry =
                self.counts.entry(Arc::new(Condition { footprint: Footprint::of(&stripe), flaws }));
            self.flawed.insert(id, Arc::clone(entry.key()));
            *entry.or_default() += 1;
        }
        lost_parts(pool, &stripe).into_iter().for_each(|(ino, _)| self.losses.note(id, ino));
    }
}

impl Losses {
    fn has_file(&self, ino: Ino) -> bool {
        self.by_file.range((ino, StripeId::FIRST)..).next().is_some_and(|(own, _)| *own == ino)
    }

    fn note(&mut self, id: StripeId, ino: Ino) {
        self.file_count += u64::from(!self.has_file(ino));
        self.by_file.insert((ino, id));
        self.by_stripe.insert((id, ino));
    }

    fn forget(&mut self, id: StripeId) {
        let own = (id, Ino(0))..=(id, Ino(u64::MAX));
        for (_, ino) in Vec::from_iter(self.by_stripe.extract_if(own, |_| true)) {
            self.by_file.remove(&(ino, id));
            self.file_count -= u64::from(!self.has_file(ino));
        }
    }
}

/// What files cannot read of a stripe, as `(offset, length)` in each.
fn lost_parts(pool: &Pool, stripe: &Stripe) -> Vec<(Ino, (u64, u64))> {
    let mut lost = undecodable_ranges(pool, stripe);
    lost.extend(
        pool.store.damage.lock().unreadable().get(&stripe.id).into_iter().flatten().cloned(),
    );
    if lost.is_empty() {
        return Vec::new();
    }
    let (uses, mut parts) = (pool.state().tree.uses_of(stripe.id), Vec::new());
    for used in uses {
        let own = used.stripe_range();
        let shared = lost.iter().map(|range| range.start.max(own.start)..range.end.min(own.end));
        parts.extend(shared.filter(|both| !both.is_empty()).map(|both| {
            (used.ino, (used.extent.offset + (both.start - own.start) as u64, both.len() as u64))
        }));
    }
    parts
}

/// The data shards that neither their group nor the whole stripe can give, as ranges of its bytes.
fn undecodable_ranges(pool: &Pool, stripe: &Stripe) -> Vec<Range<usize>> {
    let (present, absent): (Vec<_>, Vec<_>) =
        stripe.shards().enumerate().partition(|(_, shard)| pool.store.is_present(*shard));
    if BTreeSet::from_iter(absent.iter().map(|(_, it)| it.backend)).len()
        <= stripe.shape.tolerance()
    {
        return Vec::new();
    }
    let present: Vec<usize> = present.into_iter().map(|(number, _)| number).collect();
    let Some(code) = stripe.code().ok().filter(|code| !code.is_decodable(&present)) else {
        return Vec::new();
    };
    let is_short =
        |group: &&Group| group.shards().filter(|n| present.contains(n)).count() < group.r();
    let lost = code.groups().iter().filter(is_short).flat_map(|group| group.shards());
    let shard_bytes = stripe.geometry.shard_bytes;
    let lost_data = lost.filter(|number| *number < code.k() && !present.contains(number));
    lost_data.map(|number| number * shard_bytes..(number + 1) * shard_bytes).collect()
}
