//! Work on many stripes at once, for as long as nobody else wants the disks.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::ids::StripeId;
use crate::pool::Pool;
use crate::workers;

/// Files must have been left alone for this long.
const IDLE_TIME: Duration = Duration::from_millis(300);
/// Other upkeep waits meanwhile. The disks are half idle at each start and end.
const LONGEST_BURST: Duration = Duration::from_secs(15);
/// So many are under way however slow the disks are, and no more on a network, where requests share a link.
const FEWEST_STRIPES: usize = 2;
/// Two batches for a disk: one is synced while the next is rebuilt.
pub const WRITTEN_STRIPES: usize = 16;

/// Since when no file has been read or written.
#[derive(Default)]
pub struct Idleness {
    foreground_count: u64,
    since: Option<Instant>,
}

#[derive(Clone, Copy)]
pub struct Burst<'a> {
    pool: &'a Pool,
    /// How many threads are waiting for it to end.
    rivals: &'a AtomicUsize,
    /// `None` if it is to take a single stripe.
    idle_count: Option<u64>,
}

/// Keeps the stripes that are under way to what the disks get through in the backlog's time, since
/// whoever wants them next waits for that.
#[derive(Default)]
struct Backlog {
    bytes: usize,
    affordable_bytes: usize,
}

impl Idleness {
    pub fn burst<'a>(&mut self, pool: &'a Pool, rivals: &'a AtomicUsize) -> Burst<'a> {
        let count = pool.state().foreground_count;
        if std::mem::replace(&mut self.foreground_count, count) != count {
            self.since = Some(Instant::now());
        }
        // Time and threads would make a simulation unrepeatable.
        let is_idle =
            pool.members.may_block() && self.since.is_none_or(|it| it.elapsed() >= IDLE_TIME);
        Burst { pool, rivals, idle_count: is_idle.then_some(count) }
    }
}

impl Burst<'_> {
    /// Takes a single stripe if other upkeep is waiting for its turn.
    pub fn unless(self, is_awaited: bool) -> Self {
        Self { idle_count: self.idle_count.filter(|_| !is_awaited), ..self }
    }

    /// Does `work` on the first stripe, and on more, up to `width` at a time, while `is_well` says so of
    /// each outcome. That hears of all. It takes no stripe without working on it. Outcomes come in any order.
    pub fn run<O: Send>(
        self,
        width: usize,
        mut stripes: impl Iterator<Item = StripeId> + Send,
        work: impl Fn(StripeId) -> O + Sync,
        mut is_well: impl FnMut(&O) -> bool,
    ) -> Vec<(StripeId, O)> {
        let Some(first) = stripes.next() else { return Vec::new() };
        let Some(idle_count) = self.idle_count else {
            let outcome = work(first);
            is_well(&outcome);
            return vec![(first, outcome)];
        };
        let (pool, began, has_trouble) = (self.pool, Instant::now(), AtomicBool::new(false));
        let (backlog, shrank) = (Mutex::new(Backlog::default()), Condvar::new());
        let least_bytes = FEWEST_STRIPES * pool.store.capacity().stripe_bytes;
        let may_take_more = || {
            let is_long =
                |it: &mut Backlog| it.bytes > 0 && it.bytes >= it.affordable_bytes.max(least_bytes);
            shrank.wait_while(&mut backlog.lock(), is_long);
            !has_trouble.load(Ordering::SeqCst)
                && self.rivals.load(Ordering::SeqCst) == 0
                && began.elapsed() < LONGEST_BURST
                && pool.state().foreground_count == idle_count
        };
        let more = std::iter::from_fn(|| may_take_more().then(|| stripes.next()).flatten());
        let counted = std::iter::once(first).chain(more).map(|id| {
            let bytes = pool.live_stripe(id).map_or(0, |(it, _)| it.geometry.data_bytes);
            let mut backlog = backlog.lock();
            backlog.bytes += bytes;
            (id, bytes, backlog.bytes)
        });
        let timed = |(id, bytes, backlog_bytes): (_, usize, usize)| {
            let (started, outcome) = (Instant::now(), work(id));
            let share = started.elapsed().div_duration_f64(pool.config.backlog_time());
            let mut backlog = backlog.lock();
            backlog.bytes -= bytes;
            // One that needed no work says nothing of the disks, so it grows by steps.
            let most_bytes = backlog.affordable_bytes.max(least_bytes) + 2 * bytes;
            backlog.affordable_bytes = ((backlog_bytes as f64 / share) as usize).min(most_bytes);
            shrank.notify_all();
            (id, outcome)
        };
        let threads = if pool.members.has_network() { FEWEST_STRIPES } else { width };
        let mut outcomes = Vec::new();
        workers::for_each(counted, threads, timed, |(id, outcome)| {
            has_trouble.fetch_or(!is_well(&outcome), Ordering::SeqCst);
            outcomes.push((id, outcome));
        });
        outcomes
    }
}
