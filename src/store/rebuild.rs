//! Computes lost blocks from the other shards of their stripe, reading as little as it can.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::Store;
use super::blocks::Blocks;
use super::copies::Sources;
use super::fetch::{Fetch, SLOW_READ};
use crate::code::{Code, Plan};
use crate::error::Result;
use crate::layout::{BLOCK_BYTES, Shard, Stripe};
use crate::members::Caching;

/// What it costs to read from the cache, a directory, a bucket and a slow backend. Each outweighs even
/// the widest row of the one before, but for the last.
const COPY_COST: usize = 1;
const LOCAL_COST: usize = 100;
const REMOTE_COST: usize = 1_000_000;
const SLOW_COST: usize = 10_000_000;

#[derive(Clone, Copy, Default)]
pub struct RepairCost {
    pub read_bytes: usize,
    /// What that code would have read: the same range of `k` shards, once for all that are lost.
    pub reed_solomon_bytes: usize,
}

/// Where some rebuilding may read, and what it has read and achieved.
pub(super) struct Effort {
    sources: Sources,
    pub cost: RepairCost,
    pub read_blocks: usize,
    pub reed_solomon_blocks: usize,
    pub local_blocks: usize,
    pub global_blocks: usize,
}

impl Effort {
    pub fn using(sources: Sources) -> Self {
        Self {
            sources,
            cost: RepairCost::default(),
            read_blocks: 0,
            reed_solomon_blocks: 0,
            local_blocks: 0,
            global_blocks: 0,
        }
    }
}

impl Store {
    /// Rebuilds a range of whole blocks of the `wanted` shards. Blocks that nothing determines
    /// come back as lost. Shards that are `at_hand`, by number, are not read again.
    pub(super) fn rebuild(
        &self,
        stripe: &Stripe,
        wanted: &[usize],
        range: &Range<usize>,
        at_hand: &[(usize, &Blocks)],
        effort: &mut Effort,
    ) -> Result<Vec<Blocks>> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        effort.cost.reed_solomon_bytes += stripe.shape.k * range.len();
        effort.reed_solomon_blocks += stripe.shape.k * range.len().div_ceil(BLOCK_BYTES);
        let code = stripe.code()?;
        let rows = stripe.geometry.widen(range, code.planes() * stripe.geometry.plane_bytes);
        let (shards, fetched, range) = (stripe.shards().collect(), BTreeMap::new(), range.clone());
        let mut job =
            Rebuild { store: self, stripe, code, shards, range, rows, at_hand, fetched, effort };
        match job.by_plan(wanted)? {
            Some(rebuilt) => Ok(rebuilt),
            None => {
                job.fetch_all()?;
                wanted.iter().map(|&number| job.salvage(number)).collect()
            }
        }
    }
}

struct Rebuild<'a> {
    store: &'a Store,
    stripe: &'a Stripe,
    code: Code,
    shards: Vec<Shard>,
    /// What is wanted, and all that a local repair reads.
    range: Range<usize>,
    /// The whole rows around `range`, which any other repair reads.
    rows: Range<usize>,
    at_hand: &'a [(usize, &'a Blocks)],
    fetched: BTreeMap<usize, Cow<'a, Blocks>>,
    effort: &'a mut Effort,
}

impl<'a> Rebuild<'a> {
    /// Tries the cheapest plan, then the cheapest without the shards that let it down, and so on.
    fn by_plan(&mut self, wanted: &[usize]) -> Result<Option<Vec<Blocks>>> {
        let is_trusted = |&n: &usize| {
            let shard = self.shards[n];
            let is_in_reach = self.store.is_present(shard) && !self.store.is_late(shard);
            !wanted.contains(&n)
                && (is_in_reach || self.store.has_copy(shard.id, self.effort.sources))
        };
        let mut trusted: Vec<usize> = (0..self.shards.len()).filter(is_trusted).collect();
        while let Some(plan) = self.cheapest_plan(&trusted, wanted) {
            let window = self.window(&plan);
            self.fetch(plan.sources(), &window, Store::finish_unless_late)?;
            let trusted_before = trusted.len();
            let is_good =
                |blocks: &Cow<'_, Blocks>| blocks.covers(&window) && blocks.is_good_in(&window);
            trusted.retain(|n| {
                !plan.sources().contains(n) || self.fetched.get(n).is_some_and(is_good)
            });
            if trusted.len() == trusted_before {
                let rebuilt = self.run(&plan, &window)?;
                self.count_repairs(&plan, wanted.len() * self.range.len().div_ceil(BLOCK_BYTES));
                let clip = |mut bytes: Vec<u8>| {
                    bytes.truncate(self.range.end - window.start);
                    bytes.drain(..self.range.start - window.start);
                    Blocks::good(self.range.start, bytes)
                };
                return Ok(Some(rebuilt.into_iter().map(clip).collect()));
            }
        }
        Ok(None)
    }

    /// Plans with all trusted shards, and without the dearer ones, and takes the least cost.
    fn cheapest_plan(&self, trusted: &[usize], wanted: &[usize]) -> Option<Arc<Plan>> {
        let cost = |shard: &Shard| match self.store.read_time(*shard) {
            _ if self.store.has_copy(shard.id, self.effort.sources) => COPY_COST,
            time if time > SLOW_READ && !self.store.is_remote(*shard) => SLOW_COST,
            _ if self.store.is_remote(*shard) => REMOTE_COST,
            _ => LOCAL_COST,
        };
        let costs: Vec<usize> = self.shards.iter().map(cost).collect();
        let limits: BTreeSet<usize> = trusted.iter().map(|&number| costs[number]).collect();
        let plans = limits.into_iter().flat_map(|limit| {
            let usable: Vec<_> =
                trusted.iter().copied().filter(|&number| costs[number] <= limit).collect();
            let fewest_shards = self.store.plan(&self.code, &usable, wanted);
            // A local plan may read more shards than another, and still fewer bytes.
            let reads_rows = fewest_shards.as_ref().is_some_and(|plan| !plan.is_bytewise());
            let local = reads_rows.then(|| self.code.local_plan(&usable, wanted)).flatten();
            [local.map(Arc::new), fewest_shards]
        });
        let total = |plan: &Arc<Plan>| {
            plan.sources().iter().map(|&n| costs[n]).sum::<usize>() * self.window(plan).len()
        };
        plans.flatten().min_by_key(total)
    }

    fn window(&self, plan: &Plan) -> Range<usize> {
        if plan.is_bytewise() { self.range.clone() } else { self.rows.clone() }
    }

    /// A shard that `finish` gives up on stays unread.
    fn fetch(
        &mut self,
        numbers: &[usize],
        window: &Range<usize>,
        finish: impl Fn(&'a Store, Fetch<'a>) -> Result<Option<Blocks>>,
    ) -> Result<()> {
        let is_needed =
            |n: &usize| !self.fetched.get(n).is_some_and(|blocks| blocks.covers(window));
        let window = self.stripe.geometry.widen(window, BLOCK_BYTES);
        let (mut found, mut unread) = (Vec::new(), Vec::new());
        for number in numbers.iter().copied().filter(is_needed) {
            match self.at_hand.iter().find(|(own, it)| *own == number && it.covers(&window)) {
                Some(&(_, blocks)) => found.push((number, Cow::Borrowed(blocks))),
                None => unread.push(number),
            }
        }
        let places = unread.iter().map(|&number| (self.stripe, number, &window));
        let copies = self.store.read_copies(places, Caching::Own, self.effort.sources);
        for (number, copy) in std::mem::take(&mut unread).into_iter().zip(copies) {
            match copy {
                Some(blocks) => found.push((number, Cow::Owned(blocks))),
                None => unread.push(number),
            }
        }
        let shards: Vec<_> = unread.iter().map(|&number| self.shards[number]).collect();
        let read = self.store.fetch(self.stripe, &shards, &window, finish)?;
        found.extend(unread.into_iter().zip(read).filter_map(|(n, it)| Some((n, Cow::Owned(it?)))));
        for (_, blocks) in &found {
            let good_blocks = blocks.goodness_in(&window).iter().filter(|good| **good).count();
            self.effort.read_blocks += good_blocks;
            self.effort.cost.read_bytes += (good_blocks * BLOCK_BYTES).min(window.len());
        }
        self.fetched.extend(found);
        Ok(())
    }

    fn run(&self, plan: &Plan, window: &Range<usize>) -> Result<Vec<Vec<u8>>> {
        let sources: Vec<_> =
            plan.sources().iter().map(|n| self.fetched[n].slice(window)).collect();
        let mut targets: Vec<_> = plan.targets().iter().map(|_| vec![0; window.len()]).collect();
        plan.run(self.stripe.geometry.plane_bytes, &sources, &mut targets)?;
        Ok(targets)
    }

    fn count_repairs(&mut self, plan: &Plan, blocks: usize) {
        let stays_local = self.code.groups().iter().all(|group| {
            group.shards().any(|shard| plan.targets().contains(&shard))
                || !group.shards().any(|shard| plan.sources().contains(&shard))
        });
        *if stays_local {
            &mut self.effort.local_blocks
        } else {
            &mut self.effort.global_blocks
        } += blocks;
    }

    /// The last resort waits for every backend, even those that are late or thought gone.
    fn fetch_all(&mut self) -> Result<()> {
        let (rows, all) = (self.rows.clone(), Vec::from_iter(0..self.shards.len()));
        self.fetch(&all, &rows, |store, fetch| store.finish_fetch(fetch).map(Some))?;
        for (&number, blocks) in
            self.fetched.iter_mut().filter(|(_, it)| !it.is_good.contains(&true))
        {
            let (shard, range) = (self.shards[number], blocks.range());
            *blocks = Cow::Owned(self.store.fetch_around_errors(self.stripe, shard, &range)?);
        }
        if self.effort.sources == Sources::CacheFirst {
            for (&number, blocks) in self.fetched.iter_mut().filter(|(_, it)| !it.is_whole()) {
                self.store.patch_from_copy(self.stripe, number, blocks.to_mut());
            }
        }
        Ok(())
    }

    /// Goes row by row with whichever planes are intact.
    fn salvage(&mut self, target: usize) -> Result<Blocks> {
        let rows = self.rows.clone();
        let (planes, plane_bytes) = (self.code.planes(), self.stripe.geometry.plane_bytes);
        let mut plans = HashMap::new();
        let mut rebuilt = Blocks::good(self.range.start, vec![0; self.range.len()]);
        for row_start in rows.step_by(planes * plane_bytes) {
            let plane_range =
                |p: usize| row_start + p * plane_bytes..row_start + (p + 1) * plane_bytes;
            let intact: Vec<Vec<bool>> = (self.fetched.values())
                .map(|blocks| (0..planes).map(|p| blocks.is_good_in(&plane_range(p))).collect())
                .collect();
            let (solved, plan) =
                &*plans.entry(intact).or_insert_with_key(|i| self.row_plan(i, target));
            let row = row_start..row_start + planes * plane_bytes;
            let bytes = match plan {
                Some(plan) => self.run(plan, &row)?.concat(),
                None => self.fetched[&target].slice(&row).to_vec(),
            };
            for (plane, bytes) in bytes.chunks(plane_bytes).enumerate() {
                if self.range.contains(&plane_range(plane).start) {
                    let at = plane_range(plane).start - self.range.start;
                    rebuilt.bytes[at..at + plane_bytes].copy_from_slice(bytes);
                    rebuilt.is_good[at / BLOCK_BYTES] &= solved.contains(&plane);
                }
            }
        }
        if !self.fetched[&target].is_good_in(&self.range) {
            self.effort.global_blocks += rebuilt.is_good.iter().filter(|good| **good).count();
        }
        Ok(rebuilt)
    }

    /// The planes of `target` that can be had in a row, and the plan for them unless they are its own.
    fn row_plan(&self, intact: &[Vec<bool>], target: usize) -> (Vec<usize>, Option<Arc<Plan>>) {
        let all_planes = (0..self.code.planes()).collect();
        let whole: Vec<_> = (0..intact.len()).filter(|&n| !intact[n].contains(&false)).collect();
        if whole.contains(&target) {
            (all_planes, None)
        } else if let Some(plan) = self.store.plan(&self.code, &whole, &[target]) {
            (all_planes, Some(plan))
        } else if intact.iter().filter(|planes| planes.contains(&true)).count() == whole.len() {
            (Vec::new(), None)
        } else {
            let (solved, plan) =
                self.code.salvage_plan(|shard, plane| intact[shard][plane], target);
            (solved, Some(Arc::new(plan)))
        }
    }
}
