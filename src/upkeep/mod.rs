//! Background work, done one small unit at a time and most urgent first.

mod assess;
mod budget;
mod burst;
mod compact;
mod defragment;
mod entries;
mod evict;
mod fill;
mod heal;
mod inventory;
mod losses;
mod membership;
mod merge;
mod meter;
mod migrate;
mod naming;
mod outlook;
mod pace;
mod promote;
mod regroup;
mod relocate;
mod replace;
mod retry;
mod rewrite;
mod schedule;
mod scrub;
mod selection;
mod stuck;
mod threads;

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Once, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};

pub use assess::Assessor;
pub use meter::Meter;
pub use outlook::Outlook;
pub use replace::Replacement;
pub use scrub::Scrubbed;
pub use threads::Threads;

use self::pace::Pace;
use crate::config::Heal;
use crate::error::{Error, Result};
use crate::ids::StripeId;
use crate::members::Member;
use crate::pool::{Access, Goal, Pool, Reclaim};
use crate::store::Cache;

/// For work that needs no I/O. It bounds how long a step takes, and holds a lock.
const STRIPES_PER_STEP: usize = 8192;

/// A stripe may need healing, regrouping, compacting and deleting.
const STEPS_PER_STRIPE: u64 = 4;
const INODES_PER_STEP: u64 = 64;
const SPARE_STEPS: u64 = 256;
/// A backend that fails whenever it has been caught up makes new work for every round.
const MOST_ROUNDS: u32 = 32;

pub struct Upkeep {
    pub pool: Arc<Pool>,
    // docs/contributing.md has the order of the locks.
    inventories: Mutex<Vec<inventory::Pass>>,
    /// Stripes that an earlier mount found past mending. Status must know of them again.
    suspects: Mutex<Vec<StripeId>>,
    /// Apart from the others, because reports borrow it.
    assessor: Mutex<Assessor>,
    /// Held for one unit of work, so that no two touch a stripe's description at once.
    tasks: Mutex<Tasks>,
    /// How many threads want `tasks` for other work than a step's.
    rivals: AtomicUsize,
    /// Apart from the others, because writers borrow it.
    compactor: Mutex<compact::Compactor>,
    /// Apart from the others, because the cache may be slow.
    filler: Mutex<fill::Filler>,
    tally: Mutex<Tally>,
    /// Held by a command that moves data between backends.
    administration: Mutex<()>,
    /// Held by such a command too, or else by a replacement that gives way to one.
    migration: Mutex<()>,
    replacements: Mutex<replace::Replacements>,
    schedule: Mutex<schedule::Schedule>,
    /// Set while background threads are at work.
    pub mount_point: OnceLock<PathBuf>,
    is_closed: AtomicBool,
}

struct Tasks {
    scrubber: scrub::Scrubber,
    healer: heal::Healer,
    regrouper: regroup::Regrouper,
    promoter: promote::Promoter,
    idleness: burst::Idleness,
}

/// What upkeep has done since the process started, and what it has left. In stripes, or in bytes
/// where the name says so.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    pub to_heal: u64,
    pub to_regroup: u64,
    /// Those of them whose new parities have not fitted.
    #[serde(default)]
    pub no_room_to_regroup: u64,
    pub healed: u64,
    pub regrouped: u64,
    pub compacted: u64,
    #[serde(default)]
    pub defragmented: u64,
    /// By the class of the shard's group.
    pub rebuilds: std::collections::BTreeMap<String, Rebuilt>,
    /// The extra parity that heat has been granted, and the most that it may be.
    pub promotion_bytes: u64,
    pub promotion_budget_bytes: u64,
    /// Of shards that are healed, or moved off a backend that is leaving.
    #[serde(skip)]
    pub rebuilding: Meter,
    #[serde(skip)]
    pub scrubbing: Meter,
    /// Of the shards that a pass has yet to check, while it is being worked on.
    #[serde(skip)]
    pub scrub_left_bytes: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rebuilt {
    pub rebuilt_bytes: u64,
    pub read_bytes: u64,
    /// What that code would have read instead.
    #[serde(default)]
    pub reed_solomon_bytes: u64,
}

/// How far a long command has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub task: String,
    pub done: u64,
    pub total: u64,
    pub is_bytes: bool,
}

/// Hears of progress. Returning false stops the command; its work so far is kept.
pub type Watcher<'a> = &'a mut dyn FnMut(Progress) -> bool;

pub fn report(watcher: Watcher<'_>, progress: Progress) -> Result<()> {
    let stopped = || Error::Failed("interrupted; run the command again to resume".into());
    watcher(progress).then_some(()).ok_or_else(stopped)
}

impl Upkeep {
    pub fn new(pool: Pool) -> Arc<Self> {
        let (healer, regrouper, promoter, compactor, tally, is_closed) = Default::default();
        let tasks = Mutex::new(Tasks {
            scrubber: scrub::Scrubber::restored(&pool),
            healer,
            regrouper,
            promoter,
            idleness: Default::default(),
        });
        let suspects = Mutex::new(pool.state().tree.scrub.suspects.clone());
        let upkeep = Arc::new(Self {
            pool: Arc::new(pool),
            inventories: Mutex::default(),
            suspects,
            assessor: Mutex::default(),
            tasks,
            rivals: AtomicUsize::default(),
            compactor,
            filler: Mutex::default(),
            tally,
            is_closed,
            administration: Mutex::default(),
            migration: Mutex::default(),
            replacements: Mutex::default(),
            schedule: Mutex::default(),
            mount_point: OnceLock::new(),
        });
        let _ = upkeep.pool.reclaimer.set(Arc::downgrade(&upkeep) as Weak<dyn Reclaim>);
        upkeep
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    pub fn is_mounted(&self) -> bool {
        self.mount_point.get().is_some()
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    /// Ends the commands that are running, and closes the pool.
    pub fn close(&self) -> Result<()> {
        self.pool.store_last_pages();
        self.is_closed.store(true, Ordering::SeqCst);
        self.pool.store.cache.iter().for_each(Cache::release);
        // An open folder would keep its disk from being unmounted.
        self.inventories.lock().clear();
        let (mut tasks, _no_compaction) = (self.claim_tasks(), self.compactor.lock());
        self.pool.close(|| tasks.scrubber.save(&self.pool))
    }

    /// Starts or stops writing, under a mount.
    pub fn change_access(&self, access: Access) -> Result<()> {
        // `--degraded` may be given again, for another outage.
        if access == self.pool.access() && access != Access::Forced {
            return Ok(());
        }
        let _alone = self.exclude_others()?;
        if !access.is_read_only() {
            return self.pool.start_writing(access);
        }
        self.pool.store_waiting_pages()?;
        let (mut tasks, _no_compaction) = (self.work()?, self.compactor.lock());
        self.pool.stop_writing(|| tasks.scrubber.save(&self.pool))
    }

    /// Ends any burst that has them.
    fn claim_tasks(&self) -> MutexGuard<'_, Tasks> {
        self.rivals.fetch_add(1, Ordering::SeqCst);
        let tasks = self.tasks.lock();
        self.rivals.fetch_sub(1, Ordering::SeqCst);
        tasks
    }

    #[cfg(test)]
    pub fn is_at_work(&self) -> bool {
        self.tasks.is_locked()
    }

    /// The right to do one unit of a command's work.
    fn work(&self) -> Result<MutexGuard<'_, Tasks>> {
        let tasks = self.claim_tasks();
        let closed = || Error::Failed("the pool was unmounted meanwhile".into());
        (!self.is_closed()).then_some(tasks).ok_or_else(closed)
    }

    /// Brings what is known of the backends up to date, for a report.
    pub fn look_around(&self) {
        self.pool.members.probe();
        self.pool.members.probe_spares();
        self.pool.store.refresh_capacity();
        if self.is_mounted() {
            self.await_short_inventories();
        } else {
            while self.verify_some() {}
        }
        self.look_at_cache();
    }

    /// The damage that is known. It does no I/O, and takes in no more than a step's worth.
    pub fn assessment(&self) -> impl Deref<Target = Assessor> {
        let mut assessor = self.assessor.lock();
        assessor.step(&self.pool);
        assessor
    }

    /// Whether every readable backend's shards have been compared with the tree, a checkpoint that
    /// this epoch goes on from has been read back, and what earlier scrubs found has been checked again.
    pub fn has_taken_stock(&self) -> bool {
        self.pool.members.those(Member::is_unverified).is_empty()
            && !self.pool.has_unread_copies()
            && self.suspects.lock().is_empty()
    }

    /// Learns a little more of the pool's health. False if all is known.
    fn verify_some(&self) -> bool {
        let has_looked =
            self.pool.read_back_some() | (self.take_inventory() || self.confirm_suspect());
        let mut assessor = self.assessor.lock();
        assessor.step(&self.pool);
        has_looked || assessor.has_backlog()
    }

    /// Does one unit of work. False if none is due.
    pub fn step(&self, heal: Heal) -> bool {
        self.step_at(Pace::Background, heal)
    }

    fn step_at(&self, pace: Pace, heal: Heal) -> bool {
        let pool = &*self.pool;
        if self.is_closed() {
            return false;
        }
        // These take turns with the rest, since they can last for hours.
        let has_tidied = pool.expire_some() | pool.collect_garbage() | self.verify_some();
        let Tasks { scrubber, healer, regrouper, promoter, idleness } = &mut *self.tasks.lock();
        if pool.access().is_read_only() || !pool.members.can_commit() {
            return has_tidied;
        }
        let burst = idleness.burst(pool, &self.rivals).unless(has_tidied);
        let has_healed = healer.step(pool, heal, burst, &self.tally);
        if has_healed {
            regrouper.retry();
        }
        let is_room_needed = healer.is_stuck() || self.tally.lock().no_room_to_regroup > 0;
        let has_worked = has_healed
            || regrouper.step(pool, pace, burst, &self.tally)
            || promoter.step(pool, pool.heat_time(), &self.tally)
            || self.compactor.lock().step(pool, pace, is_room_needed, &self.tally)
            || scrubber.step(pool, heal, burst, &self.tally);
        has_tidied || has_worked
    }

    /// Checks every backend, and does all the work that is due and that `heal` allows.
    pub fn settle(&self, heal: Heal, watcher: Watcher<'_>) -> Result<()> {
        self.settle_at(Pace::Settling, heal, watcher)
    }

    /// Like `settle`, and also finishes the work that only makes the pool faster.
    pub fn wait(&self, watcher: Watcher<'_>) -> Result<()> {
        self.await_replacements(watcher)?;
        let settle = |watcher: Watcher<'_>| {
            self.settle_at(Pace::Awaited(Instant::now()), self.pool.config.heal, watcher)
        };
        let collected = self.pool.collect_pages();
        settle(watcher)?;
        if collected.is_err() {
            // Settling may have brought back the room or the quorum.
            self.pool.collect_pages().and_then(|()| settle(watcher))?;
        }
        self.await_cache(watcher)
    }

    fn settle_at(&self, pace: Pace, heal: Heal, watcher: Watcher<'_>) -> Result<()> {
        let pool = &*self.pool;
        pool.members.reset_backoff();
        pool.members.all().iter().for_each(|member| member.ensure_inventory());
        self.compactor.lock().retry();
        let (done_before, first_round) = (self.work_progress(0).done, Once::new());
        let mut rounds_left = MOST_ROUNDS;
        loop {
            drop(self.work()?);
            let foreground_before = pool.state().foreground_count;
            let is_waiting = pool.tend_backends(heal);
            while pool.expire_some() {}
            let flushed = pool.flush(Goal::Seal);
            let mut has_worked = false;
            // A review of heat is work too, so one in each round would never end.
            first_round.call_once(|| self.hurry());
            // Writers make new work without end, so only urgent work may outlast what is due now.
            let inodes = pool.state().tree.inode_count() as u64;
            let mut steps_left =
                SPARE_STEPS + STEPS_PER_STRIPE * pool.stripe_count() + inodes / INODES_PER_STEP;
            while (steps_left > 0 || self.has_urgent_work()) && self.step_at(pace, heal) {
                (has_worked, steps_left) = (true, steps_left.saturating_sub(1));
                report(watcher, self.progress(done_before))?;
            }
            // Backends may have gone meanwhile. But a pool in use always has more work.
            let is_idle = pool.state().foreground_count == foreground_before;
            if has_worked && is_idle && rounds_left > 0 {
                rounds_left -= 1;
                continue;
            } else if !is_waiting && flushed.is_err() {
                return flushed;
            } else if !is_waiting {
                pool.free_deleted()?;
                return pool.trim_journal_beyond(0);
            }
            report(watcher, self.progress(done_before))?;
            std::thread::sleep(pool.config.quiet_period / 20);
        }
    }

    fn has_urgent_work(&self) -> bool {
        self.inventory_progress().is_some() || self.tally.lock().to_heal > 0
    }

    /// Rebuilds all that can be, whatever `heal` says and even without a quorum.
    pub fn repair(&self, watcher: Watcher<'_>) -> Result<()> {
        if self.pool.access().is_read_only() {
            return Err(Error::ReadOnly(
                "it is mounted with -o ro; remount it with rw to repair it",
            ));
        }
        self.pool.members.forget_quotas(Duration::ZERO);
        // Backends that are on their way back may make force needless.
        self.await_backends(Heal::Auto, watcher)?;
        self.pool.force()?;
        self.settle(Heal::Auto, watcher)
    }

    fn await_backends(&self, heal: Heal, watcher: Watcher<'_>) -> Result<()> {
        let mut outcome = Ok(());
        self.pool.await_backends(heal, || {
            outcome = report(watcher, Progress::default());
            outcome.is_ok()
        });
        outcome
    }

    /// Makes work that waits for a timer due now.
    pub fn hurry(&self) {
        let mut tasks = self.claim_tasks();
        tasks.promoter.hurry();
        tasks.regrouper.hurry();
    }

    fn progress(&self, done_before: u64) -> Progress {
        self.inventory_progress().unwrap_or_else(|| self.work_progress(done_before))
    }

    fn work_progress(&self, done_before: u64) -> Progress {
        let tally = self.tally.lock();
        let done =
            tally.healed + tally.regrouped + tally.compacted + tally.defragmented - done_before;
        let total = done + tally.to_heal + tally.to_regroup;
        Progress { task: "stripes".into(), done, total, is_bytes: false }
    }
}

impl Reclaim for Upkeep {
    fn reclaim(&self) -> bool {
        self.compactor.lock().reclaim(&self.pool, &self.tally)
    }

    fn find_orphans(&self) -> bool {
        self.pool.may_sweep() && !self.has_taken_stock() && self.take_inventory()
    }
}
