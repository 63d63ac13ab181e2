//! Keeps the cache holding the shards that are worth most. `selection` says which.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::pace::Rest;
use super::selection::{Admitted, Selection};
use super::{Progress, Upkeep, Watcher, report};
use crate::clock;
use crate::error::Result;
use crate::ids::StripeId;
use crate::layout::ShardId;
use crate::pool::{Pool, Weight, Worth};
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
/// Until then it rests this many times as long as it works.
const REST_PER_COPY: u32 = 31;
/// Weighing a stripe of small files holds the tree for milliseconds, and each miss asks for it again.
const REST_PER_SORTING: u32 = 255;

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
    /// The pool's count of uses of the backends, and when that last changed.
    last_use: Option<(Option<u64>, Instant)>,
    sorting_rest: Rest,
    weighing_rest: Rest,
    fetching_rest: Rest,
    /// From copying what is at hand but has no claim, which takes processors from the program that reads it.
    keeping_rest: Rest,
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
        let has_backlog = self.sort_arrivals(pool, cache, duty) | self.weigh_some(pool, duty);
        let has_deleted = self.selection.delete_some(pool, cache, LOOKS_PER_STEP);
        self.copy_at_hand(pool, cache)
            || has_backlog
            || has_deleted
            || self.fetch_some(pool, cache, duty)
    }

    /// Looks at shards that programs have just read or written. True if there are more.
    fn sort_arrivals(&mut self, pool: &Pool, cache: &Cache, duty: Duty) -> bool {
        if duty != Duty::Awaited && self.sorting_rest.is_on(pool) {
            return false;
        }
        let (arrivals, started) = (cache.take_arrivals(LOOKS_PER_STEP), clock::thread_time());
        for own in arrivals.chunk_by(|one, other| one.stripe == other.stripe) {
            self.selection.weigh(pool, own[0].stripe, own);
        }
        let took = clock::thread_time().saturating_sub(started);
        self.sorting_rest.take(WEIGHING_PAUSE.min(took * REST_PER_SORTING));
        let is_resting = self.keeping_rest.is_on(pool);
        for &shard in &arrivals {
            let Some(weight) = self.selection.contender(cache, shard) else {
                cache.take_pieces(shard);
                continue;
            };
            // What a disk gives again for nothing can wait for a quiet moment.
            let is_due = |lack: Lack| {
                lack.bytes == 0 && (weight.claim > Worth::NOTHING || lack.is_remote || !is_resting)
            };
            self.at_hand.extend(Lack::of(pool, cache, shard).is_some_and(is_due).then_some(shard));
        }
        arrivals.len() == LOOKS_PER_STEP
    }

    /// True if there is more.
    fn weigh_some(&mut self, pool: &Pool, duty: Duty) -> bool {
        let has_walked = pool.walk_reclassed(LOOKS_PER_STEP);
        let is_due = duty == Duty::Awaited || !self.weighing_rest.is_on(pool);
        let mut ids = if is_due { pool.take_unweighed(LOOKS_PER_STEP) } else { Vec::new() };
        let has_more = has_walked || ids.len() == LOOKS_PER_STEP;
        if is_due && !has_more {
            self.weighing_rest.take(WEIGHING_PAUSE);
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
        if !admitted.is_empty() {
            let time = self.copy(pool, cache, admitted);
            self.keeping_rest.take(time * REST_PER_COPY);
        }
        !some.is_empty()
    }

    fn fetch_some(&mut self, pool: &Pool, cache: &Cache, duty: Duty) -> bool {
        let is_paced = self.must_give_way(pool, duty);
        if is_paced && self.fetching_rest.is_on(pool) {
            return false;
        }
        let (admitted, has_looked) = self.choose(pool, cache, is_paced);
        if !has_looked && self.selection.take_need_to_search() {
            self.search = Some(StripeId::FIRST);
            return true;
        } else if !admitted.is_empty() {
            let time = self.copy(pool, cache, admitted);
            self.fetching_rest.take(if is_paced { time * REST_PER_COPY } else { Duration::ZERO });
        }
        has_looked
    }

    /// Whether programs or healing need the backends.
    fn must_give_way(&mut self, pool: &Pool, duty: Duty) -> bool {
        let (now, count) = (Instant::now(), pool.backend_use_count());
        let (_, used_at) = self.last_use.filter(|(seen, _)| *seen == count).unwrap_or((count, now));
        self.last_use = Some((count, used_at));
        pool.members.may_block()
            && (duty == Duty::GiveWay || (duty == Duty::Background && now - used_at < IDLE_TIME))
    }

    /// Makes room for the best of the shards that wait. Also says whether any has been dealt with.
    fn choose(&mut self, pool: &Pool, cache: &Cache, is_paced: bool) -> (Admitted, bool) {
        let (most, mut admitted) = (if is_paced { 1 } else { PARALLEL_COPIES }, Vec::new());
        let mut looks = 0;
        while admitted.len() < most
            && looks < LOOKS_PER_STEP
            && let Some(shard) = self.selection.best_waiting()
            && let Some(weight) = self.selection.contender(cache, shard)
            // One without a claim can wait for a quiet moment, and more of it may be read meanwhile.
            && (!is_paced || weight.claim > Worth::NOTHING)
        {
            if !Lack::of(pool, cache, shard).is_some_and(|it| it.is_worth_reading(weight)) {
                self.selection.give_up(shard);
            } else if !self.selection.admit(pool, cache, shard, &mut admitted)
                && self.selection.best_waiting() == Some(shard)
            {
                break;
            }
            looks += 1;
        }
        (admitted, looks > 0)
    }

    /// Returns the sum of the times that the copies have taken.
    fn copy(&mut self, pool: &Pool, cache: &Cache, shards: Admitted) -> Duration {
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
        let (mut added, mut total_time) = (Vec::new(), Duration::ZERO);
        let timed = |(shard, _)| {
            let (started, outcome) = (Instant::now(), copy(shard));
            (shard, outcome, started.elapsed())
        };
        workers::for_each(shards.into_iter(), threads, timed, |(shard, outcome, time)| {
            total_time += time;
            match outcome {
                Some(true) => added.push(shard),
                // It may yet displace another.
                Some(false) => self.selection.weigh(pool, shard.stripe, &[]),
                None => self.selection.note_unreadable(shard),
            }
        });
        self.selection.hold(pool, &added);
        total_time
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

    fn is_worth_reading(&self, weight: Weight) -> bool {
        let is_cheap = !self.is_remote || self.bytes <= self.of_bytes / 2;
        self.bytes == 0 || weight.is_sought || (weight.worth > Worth::NOTHING && is_cheap)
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
