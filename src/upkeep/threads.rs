//! The threads of a mounted pool. Each waits on different things, so none holds up another.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Upkeep;
use crate::members::Member;
use crate::meta::Timestamp;
use crate::store::Cache;

const TICK: Duration = Duration::from_millis(100);
const PROBE_PAUSE: Duration = Duration::from_millis(400);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);
const SCHEDULE_PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_NO_SNAPSHOT: Duration = Duration::from_secs(60);
/// While files are in use, upkeep rests this many times as long as it works. A rebuild gets half the time.
pub(super) const REST_PER_WORK: u32 = 3;

/// Dropping it stops the threads and waits for them.
pub struct Threads {
    upkeep: Arc<Upkeep>,
    running: Option<Sender<()>>,
    handles: Vec<JoinHandle<()>>,
}

struct Alarm(Receiver<()>);

impl Alarm {
    /// False if it is time to stop.
    fn sleep(&self, pause: Duration) -> bool {
        self.0.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
    }
}

impl Threads {
    pub fn start(upkeep: &Arc<Upkeep>, mount_point: &Path) -> io::Result<Self> {
        let _ = upkeep.mount_point.set(mount_point.to_owned());
        // This thread has loaded the tree, and will allocate little more.
        give_memory_back();
        let (running, stop) = crossbeam_channel::bounded(0);
        let mut threads =
            Self { upkeep: Arc::clone(upkeep), running: Some(running), handles: Vec::new() };
        let bodies = [
            ("commit", commit as fn(&_, &_)),
            ("seal", seal),
            ("monitor", monitor),
            ("upkeep", work),
            ("cache", fill),
            ("replace", replace),
            ("schedule", schedule),
        ];
        for (name, body) in bodies {
            let (upkeep, alarm) = (Arc::clone(upkeep), Alarm(stop.clone()));
            let thread = std::thread::Builder::new().name(name.into());
            threads.handles.push(thread.spawn(move || body(&upkeep, &alarm))?);
        }
        Ok(threads)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.running = None;
        // Its thread may be waiting for a disk that hangs.
        self.upkeep.pool.store.cache.iter().for_each(Cache::release);
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
    }
}

fn commit(upkeep: &Upkeep, alarm: &Alarm) {
    let pool = &upkeep.pool;
    while alarm.sleep(Duration::ZERO) {
        let is_urgent = pool.file_closed.wait(TICK);
        if let Err(error) = if is_urgent { pool.commit_at_pause() } else { pool.commit_if_due() } {
            tracing::error!(%error, "cannot save changes; keeping them in memory");
            alarm.sleep(PAUSE_AFTER_FAILURE);
        }
    }
}

/// Waits for no seal to end while another could start, so the backends always have work.
fn seal(upkeep: &Upkeep, alarm: &Alarm) {
    let pool = &upkeep.pool;
    std::thread::scope(|scope| {
        while alarm.sleep(Duration::ZERO) {
            if !pool.stripe_ready.wait(TICK) || !pool.members.can_commit() {
                continue;
            }
            pool.await_turn_to_seal();
            let Some(end) = pool.queue_full_stripes() else { continue };
            let seal = move || {
                if let Err(error) = pool.seal_before(end) {
                    tracing::warn!(%error, "cannot seal; the next commit tries again");
                }
            };
            if std::thread::Builder::new().name("seal".into()).spawn_scoped(scope, seal).is_err() {
                seal();
            }
        }
    });
}

fn monitor(upkeep: &Upkeep, alarm: &Alarm) {
    let pool = &upkeep.pool;
    while alarm.sleep(PROBE_PAUSE) {
        pool.end_abandoned_streams();
        give_memory_back();
        pool.tend_backends(pool.config.heal);
        pool.members.probe_spares();
        if let Err(error) = pool.trim_journal() {
            tracing::warn!(%error, "cannot write a checkpoint");
            alarm.sleep(PAUSE_AFTER_FAILURE);
        }
    }
}

fn fill(upkeep: &Upkeep, alarm: &Alarm) {
    while upkeep.pool.store.cache.is_some()
        && alarm.sleep(if upkeep.fill_some() { Duration::ZERO } else { TICK })
    {}
}

fn replace(upkeep: &Upkeep, alarm: &Alarm) {
    while upkeep.pool.config.replace_after.is_some() && alarm.sleep(PROBE_PAUSE) {
        let _ = upkeep.replace_overdue(&mut |_| alarm.sleep(Duration::ZERO));
    }
}

fn schedule(upkeep: &Upkeep, alarm: &Alarm) {
    while !upkeep.pool.config.snapshots.keep.is_empty() && alarm.sleep(SCHEDULE_PAUSE) {
        if let Err(error) = upkeep.follow_schedule(Timestamp::now()) {
            tracing::warn!(%error, "cannot follow the schedule of snapshots");
            alarm.sleep(PAUSE_AFTER_NO_SNAPSHOT);
        }
    }
}

/// The allocator would keep a second's worth of freed buffers, and the last ones for good.
fn give_memory_back() {
    #[allow(unsafe_code)]
    // SAFETY: the call takes no pointer, and any thread may make it at any time.
    unsafe {
        libmimalloc_sys::mi_collect(true)
    };
}

fn work(upkeep: &Upkeep, alarm: &Alarm) {
    let mut throttle = Throttle::new(upkeep);
    while alarm.sleep(if upkeep.step(upkeep.pool.config.heal) { throttle.rest() } else { TICK }) {
        throttle.resume();
    }
}

/// Makes background work give way to reads and writes.
pub(super) struct Throttle<'a> {
    upkeep: &'a Upkeep,
    resumed: Instant,
    foreground_count: u64,
}

impl<'a> Throttle<'a> {
    pub fn new(upkeep: &'a Upkeep) -> Self {
        let foreground_count = upkeep.pool.state().foreground_count;
        Self { upkeep, resumed: Instant::now(), foreground_count }
    }

    pub fn resume(&mut self) {
        self.resumed = Instant::now();
    }

    pub fn pause(&mut self) {
        std::thread::sleep(self.rest());
        self.resume();
    }

    /// How long to rest for the work done since `resume`.
    pub fn rest(&mut self) -> Duration {
        let count = self.upkeep.pool.state().foreground_count;
        if std::mem::replace(&mut self.foreground_count, count) == count {
            return Duration::ZERO;
        }
        let is_gone = |it: &Member| !it.is_attached() && it.state().trust().is_leaving();
        let is_rebuilding = self.upkeep.tally.lock().to_heal > 0
            || !self.upkeep.pool.members.those(is_gone).is_empty();
        let rests = if is_rebuilding { 1 } else { REST_PER_WORK };
        (self.resumed.elapsed() * rests).min(Duration::from_secs(1))
    }
}
