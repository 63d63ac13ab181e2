//! Keeps the cache holding the shards that are worth most. `selection` says which.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::selection::Selection;
use super::{Progress, Upkeep, Watcher, report};
use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::ShardId;
use crate::pool::{Pool, Worth};
use crate::store::{Cache, Folder, Problem, Purpose, Tended};
use crate::workers;
use crate::worklist::take_some;

/// Stripes that are weighed, or copies that are deleted.
const LOOKS_PER_STEP: usize = 256;
const PARALLEL_COPIES: usize = 8;
/// A stripe that is overwritten all the time is weighed no more often than this.
const WEIGHING_PAUSE: Duration = Duration::from_secs(1);
/// Programs must have left the backends alone for this long before they are read at full speed.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// Until then it rests this many times as long as it reads.
const REST_PER_READ: u32 = 31;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    /// For a command on a pool that is not mounted.
    Look,
    Background,
    /// Healing needs the backends more.
    GiveWay,
    Awaited,
}

#[derive(Default)]
pub struct Filler {
    unlisted: Vec<Folder>,
    selection: Selection,
    /// Where the search of all stripes goes on.
    search: Option<StripeId>,
    /// Wanted shards whose bytes have all been gathered.
    at_hand: BTreeSet<ShardId>,
    weighed_at: Option<Instant>,
    /// The pool's count of uses of the backends, and when that last changed.
    last_use: Option<(Option<u64>, Instant)>,
    rests_until: Option<Instant>,
    copied_bytes: u64,
}

impl Filler {
    /// False if there is no more to do for now.
    pub fn step(&mut self, pool: &Pool, duty: Duty) -> bool {
        // A failure ends the work, or opening the cache again could go on for ever.
        pool.store.cache.as_ref().is_some_and(|it| self.work(pool, it, duty) && !it.is_closed())
    }

    fn work(&mut self, pool: &Pool, cache: &Cache, duty: Duty) -> bool {
        match cache.tend(if duty == Duty::Look { Purpose::Look } else { Purpose::Fill }) {
            Tended::Closed => return false,
            Tended::Opened => {
                let (unlisted, search) = (Folder::all().collect(), Some(StripeId::FIRST));
                *self =
                    Self { unlisted, search, copied_bytes: self.copied_bytes, ..Self::default() };
            }
            Tended::Open => {}
        }
        if let Some(folder) = self.unlisted.pop() {
            self.selection.adopt(pool, cache, &cache.list(folder));
            if self.unlisted.is_empty() {
                cache.end_listing();
            }
            return true;
        }
        // Without a quorum this may not be the newest tree, and any copy may be the last.
        let is_only_read = duty == Duty::Look && pool.access().is_read_only();
        if is_only_read || !pool.members.can_recover() {
            return false;
        } else if duty == Duty::Look {
            return cache.exists() && self.selection.delete_some(pool, cache, LOOKS_PER_STEP);
        }
        // What is at hand would not stay so, and the rest can wait until more is known.
        let has_backlog = self.weigh_some(pool, cache, duty);
        let has_deleted = self.selection.delete_some(pool, cache, LOOKS_PER_STEP);
        self.copy_at_hand(pool, cache)
            || has_backlog
            || has_deleted
            || self.fetch_some(pool, cache, duty)
    }

    /// True if there is more.
    fn weigh_some(&mut self, pool: &Pool, cache: &Cache, duty: Duty) -> bool {
        let arrivals = cache.take_arrivals(LOOKS_PER_STEP);
        for own in arrivals.chunk_by(|one, other| one.stripe == other.stripe) {
            self.selection.weigh(pool, own[0].stripe, own);
        }
        for &shard in &arrivals {
            if !self.selection.may_get_room(cache, shard) {
                cache.take_pieces(shard);
            } else if Lack::of(pool, cache, shard).is_some_and(|it| it.bytes == 0) {
                self.at_hand.insert(shard);
            }
        }
        let has_walked = pool.walk_reclassed(LOOKS_PER_STEP);
        let is_paced = duty != Duty::Awaited && pool.members.may_block();
        let is_due = !is_paced || self.weighed_at.is_none_or(|at| at.elapsed() >= WEIGHING_PAUSE);
        let mut ids = if is_due { pool.take_unweighed(LOOKS_PER_STEP) } else { Vec::new() };
        let has_more = has_walked || [arrivals.len(), ids.len()].contains(&LOOKS_PER_STEP);
        if is_due && !has_more {
            self.weighed_at = Some(Instant::now());
        }
        if let Some(first) = self.search {
            let state = pool.state();
            let mut all = state.tree.stripes.from(first).map(|entry| entry.id());
            ids.extend(all.by_ref().take(LOOKS_PER_STEP));
            self.search = all.next();
        }
        ids.into_iter().for_each(|id| self.selection.weigh(pool, id, &[]));
        has_more || self.search.is_some()
    }

    fn copy_at_hand(&mut self, pool: &Pool, cache: &Cache) -> bool {
        let some = take_some(&mut self.at_hand, PARALLEL_COPIES);
        let mut admitted = Vec::new();
        for &shard in &some {
            let is_still_there = Lack::of(pool, cache, shard).is_some_and(|it| it.bytes == 0);
            if is_still_there && !self.selection.admit(pool, cache, shard, &mut admitted) {
                cache.take_pieces(shard);
            }
        }
        self.copy(pool, cache, admitted);
        !some.is_empty()
    }

    fn fetch_some(&mut self, pool: &Pool, cache: &Cache, duty: Duty) -> bool {
        let (started, count) = (Instant::now(), pool.backend_use_count());
        let (_, used_at) =
            self.last_use.filter(|(seen, _)| *seen == count).unwrap_or((count, started));
        self.last_use = Some((count, used_at));
        let is_paced = pool.members.may_block()
            && (duty == Duty::GiveWay
                || (duty == Duty::Background && started - used_at < IDLE_TIME));
        if is_paced && self.rests_until.is_some_and(|end| started < end) {
            return false;
        }
        let (most, mut admitted) = (if is_paced { 1 } else { PARALLEL_COPIES }, Vec::new());
        let mut looks = 0;
        while admitted.len() < most && looks < LOOKS_PER_STEP {
            let best = self.selection.best_waiting();
            // One without a claim can wait for a quiet moment, and more of it may be read meanwhile.
            let best = best.filter(|(it, _)| !is_paced || it.claim > Worth::NOTHING);
            let Some((weight, shard)) =
                best.filter(|(_, it)| self.selection.may_get_room(cache, *it))
            else {
                break;
            };
            let is_worth_reading = Lack::of(pool, cache, shard).is_some_and(|lack| {
                let is_cheap = !lack.is_remote || lack.bytes <= lack.of_bytes / 2;
                lack.bytes == 0
                    || weight.claim > Worth::NOTHING
                    || (weight.worth > Worth::NOTHING && is_cheap)
            });
            if !is_worth_reading {
                self.selection.give_up(shard);
            } else if !self.selection.admit(pool, cache, shard, &mut admitted)
                && self.selection.best_waiting().is_some_and(|(_, it)| it == shard)
            {
                break;
            }
            looks += 1;
        }
        if looks == 0 && self.selection.take_need_to_search() {
            self.search = Some(StripeId::FIRST);
            return true;
        } else if !admitted.is_empty() {
            self.copy(pool, cache, admitted);
            self.rests_until = is_paced.then(|| Instant::now() + started.elapsed() * REST_PER_READ);
        }
        looks > 0
    }

    fn copy(&mut self, pool: &Pool, cache: &Cache, shards: Vec<(ShardId, u64)>) {
        // `None` if it cannot be read.
        let copy = |shard: ShardId| {
            let (stripe, pin) = pool.live_stripe(shard.stripe)?;
            let bytes = pool.store.read_to_copy(&stripe, shard.data_number()?)?;
            // A slow cache must not keep the backends from freeing space.
            drop(pin);
            Some(cache.add(&stripe, shard, bytes))
        };
        self.copied_bytes += shards.iter().map(|(_, bytes)| bytes).sum::<u64>();
        let threads = if pool.members.may_block() { shards.len() } else { 0 };
        let mut added = Vec::new();
        let finish = |(shard, outcome): (_, Option<bool>)| match outcome {
            Some(is_added) => added.extend(is_added.then_some(shard)),
            None => self.selection.note_unreadable(shard),
        };
        workers::for_each(shards.into_iter(), threads, |(it, _)| (it, copy(it)), finish);
        added.sort_unstable();
        self.selection.adopt(pool, cache, &added);
    }
}

/// What a copy of a shard would have to read.
struct Lack {
    bytes: usize,
    of_bytes: usize,
    is_remote: bool,
}

impl Lack {
    fn of(pool: &Pool, cache: &Cache, shard: ShardId) -> Option<Self> {
        let ((stripe, _), number) = (pool.live_stripe(shard.stripe)?, shard.data_number()?);
        let of_bytes = stripe.geometry.data_bytes_in(number);
        let is_remote = pool.store.is_remote(stripe.shards().nth(number)?);
        Some(Self { bytes: cache.lacking_bytes(shard, of_bytes), of_bytes, is_remote })
    }
}

impl Upkeep {
    /// Does one unit of work on the cache. False if none is due.
    pub fn fill_some(&self) -> bool {
        let duty = if self.tally.lock().to_heal > 0 { Duty::GiveWay } else { Duty::Background };
        !self.is_closed() && self.filler.lock().step(&self.pool, duty)
    }

    pub(super) fn look_at_cache(&self) {
        match &self.pool.store.cache {
            Some(cache) if self.is_mounted() => cache.probe(),
            _ => while self.filler.lock().step(&self.pool, Duty::Look) {},
        }
    }

    /// Returns once the cache holds what it should, or cannot be filled.
    pub(super) fn await_cache(&self, watcher: Watcher<'_>) -> Result<()> {
        let Some(cache) = &self.pool.store.cache else { return Ok(()) };
        cache.retry();
        let copied_before = {
            let mut filler = self.filler.lock();
            filler.search = Some(StripeId::FIRST);
            filler.selection.retry();
            filler.copied_bytes
        };
        let deadline = self.pool.settling_deadline();
        loop {
            drop(self.work()?);
            let mut filler = self.filler.lock();
            let has_worked = filler.step(&self.pool, Duty::Awaited);
            let done = filler.copied_bytes - copied_before;
            let left = filler.selection.waiting_count() as u64
                * self.pool.store.capacity().shard_bytes as u64;
            drop(filler);
            let is_returning =
                cache.condition().problem == Some(Problem::Missing) && Instant::now() < deadline;
            // Programs can make new work without end.
            if !(has_worked || is_returning) || done / 2 > cache.config.size_bytes {
                return Ok(());
            } else if !has_worked {
                std::thread::sleep(self.pool.config.quiet_period / 20);
            }
            let total = (done + left).min(cache.config.size_bytes).max(done);
            report(watcher, Progress { task: "cache".into(), done, total, is_bytes: true })?;
        }
    }
}
