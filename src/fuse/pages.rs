//! Keeps the kernel's pages of a file and the pool's bytes of it in agreement.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use parking_lot::Mutex;

use super::busy_poll::BusyPoll;
use super::flusher::Flushers;
use super::kernel;
use super::notifier::Notifier;
use super::write_back::{Write, WriteBackQueue};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::mounts::Mount;
use crate::pool::{PageCache, Pool, Sequence};
use crate::processes::Process;
use crate::workers;

/// For the pages of one file.
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);
/// A thread that is in one sleep at two looks is taken to wait for a lock.
const LOOK_PAUSE: Duration = Duration::from_millis(25);
const WHOLE_FILE: Range<u64> = 0..u64::MAX;

pub struct Pages {
    pool: Arc<Pool>,
    busy_poll: Arc<BusyPoll>,
    pub queue: WriteBackQueue,
    pub flushers: Flushers,
    /// The writes that are being settled. The kernel sends one at a time for each file.
    settling: Mutex<HashMap<Ino, Write>>,
    /// Files whose pages were dropped while a write may have been on its way. Whoever is still dropping
    /// them shares the token.
    disturbed: Mutex<HashMap<Ino, Arc<()>>>,
    /// From before the first request.
    kernel: OnceLock<(Mount, Arc<Notifier>)>,
}

impl Pages {
    pub fn new(pool: Arc<Pool>, busy_poll: Arc<BusyPoll>) -> io::Result<Arc<Self>> {
        let queue = WriteBackQueue::start(Arc::clone(&pool))?;
        let (flushers, settling, disturbed, kernel) = Default::default();
        let pages =
            Arc::new(Self { pool, busy_poll, queue, flushers, settling, disturbed, kernel });
        let _ = pages.pool.page_cache.set(Arc::<Self>::downgrade(&pages));
        Ok(pages)
    }

    pub fn attach(&self, mount: &Mount, session: BorrowedFd<'_>) -> io::Result<()> {
        let _ = self.kernel.set((mount.clone(), Notifier::beside(session)?));
        Ok(())
    }

    /// Before the process ends.
    pub fn retire(&self) {
        self.kernel.get().inspect(|(_, notifier)| notifier.retire());
    }

    fn kernel(&self) -> io::Result<&(Mount, Arc<Notifier>)> {
        self.kernel.get().ok_or(io::ErrorKind::NotConnected.into())
    }

    /// For a handle that can be mapped for writing.
    pub fn open(&self, ino: Ino) {
        if self.pool.open_mappable(ino) {
            self.kernel.get().inspect(|(_, notifier)| notifier.drop_attributes(ino));
        }
    }

    /// The kernel has nothing of the file any more.
    pub fn forget(&self, ino: Ino) {
        self.disturbed.lock().remove(&ino);
    }

    pub fn take_back(&self, mut pages: Write, answer: impl FnOnce(Result<()>) + Send + 'static) {
        let settling = self.settling.lock();
        self.pool.note_write_back(pages.ino, pages.sent);
        // That write will be taken now, and these pages may have been read again without it.
        if let Some(write) = settling.get(&pages.ino).filter(|it| it.sent < pages.sent) {
            pages.bytes = overlaid(&pages, write).into();
        }
        self.queue.push(pages, answer);
    }

    /// For a write that the kernel has copied into its pages already. Returns how much of it is stored.
    pub fn write_through(&self, write: Write) -> Result<usize> {
        let length = write.bytes.len();
        if let Err(error) = self.pool.write(write.ino, write.offset, write.bytes.clone()) {
            return Some(self.settle(write)).filter(|taken| *taken > 0).ok_or(error);
        }
        // Its pages may have been dropped, and read again before the pool had it.
        let mut disturbed = self.disturbed.lock();
        if let Some(token) = disturbed.remove(&write.ino) {
            disturbed.extend((Arc::strong_count(&token) > 1).then_some((write.ino, token)));
            drop(disturbed);
            self.settle(write);
        }
        Ok(length)
    }

    /// Has the kernel drop a write's pages, which may differ from the pool's bytes.
    ///
    /// Where a mapping has changed one of them, nothing can tell the two changes apart. So if a page is
    /// written back meanwhile, the write is taken as that is. Returns how much of it was.
    fn settle(&self, mut write: Write) -> usize {
        let (ino, range) = (write.ino, write.offset..write.offset + write.bytes.len() as u64);
        self.busy_poll.vacate();
        self.settling.lock().insert(ino, write.clone());
        let _ = self.drop_written(ino, range.clone());
        // A page can also have left between the kernel's filling it and its sending the write, or a
        // copy of it be on its way.
        let has_left_early = self.pool.last_write_back(ino).is_some()
            && (kernel::writes_back_copies()
                || self.pool.has_any_block(ino, write.offset, &write.bytes));
        let mut settling = self.settling.lock();
        let is_mixed = has_left_early || self.pool.last_write_back(ino) > Some(write.sent);
        let size = self.pool.state().stat(ino).map_or(0, |stat| stat.size);
        let mut taken =
            if is_mixed { range.end.min(size).saturating_sub(range.start) as usize } else { 0 };
        if taken > 0 {
            let (answer, answered) = bounded(1);
            write.bytes.truncate(taken);
            self.queue.push(write, move |outcome| drop(answer.send(outcome)));
            drop(settling);
            taken = if matches!(answered.recv(), Ok(Ok(()))) { taken } else { 0 };
            // A reader may have fetched the old bytes meanwhile.
            let _ = self.drop_written(ino, range);
            settling = self.settling.lock();
        }
        settling.remove(&ino);
        taken
    }

    /// If a write fills its last page only in part, it may hold that page locked until it is answered.
    /// Nothing tells whether it does, but the kernel then shows the page to nobody.
    fn drop_written(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let page_bytes = rustix::param::page_size() as u64;
        let last_start = (range.end - 1) / page_bytes * page_bytes;
        let is_last_whole = range.start <= last_start && range.end == last_start + page_bytes;
        let split = if is_last_whole { range.end } else { last_start.max(range.start) };
        for (part, may_be_locked) in [(range.start..split, false), (split..range.end, true)] {
            if !part.is_empty() {
                let dropping = self.kernel()?.1.drop_pages(ino, part, Arc::default())?;
                let mut is_stuck = watch_for_lock(dropping.thread);
                self.await_next(&dropping.outcome, || may_be_locked && is_stuck())?;
            }
        }
        Ok(())
    }

    /// The slow way to have a file written back, for one that cannot be opened.
    fn drop_all(&self, ino: Ino) -> Result<()> {
        let token = Arc::clone(self.disturbed.lock().entry(ino).or_default());
        let dropping = self.kernel()?.1.drop_pages(ino, WHOLE_FILE, token)?;
        self.await_next(&dropping.outcome, || false).map(drop)
    }

    /// Pages that were changed before a program sets the time must not move it, and later ones must.
    pub fn before_setting_time(&self, ino: Ino, at: Sequence) {
        if !self.pool.keep_time_until(ino, Sequence::NEVER) {
            return;
        }
        self.busy_poll.vacate();
        let (report, reports) = bounded(1);
        let started = self.kernel().and_then(|(mount, _)| {
            self.flushers.flush_locked(mount, ino, move |end| _ = report.send(end))
        });
        // An `rm` may hold the root's lock while it waits for this very request.
        let awaited = started.map(|thread| {
            let mut is_stuck = watch_for_lock(thread);
            self.await_next(&reports, || !self.flushers.has_entered(thread) && is_stuck())
        });
        let pool = Arc::clone(&self.pool);
        let finish = move |end: Option<Sequence>| _ = pool.keep_time_until(ino, end.unwrap_or(at));
        match awaited {
            Ok(Ok(Some(Some(end)))) => finish(Some(end)),
            Ok(Ok(Some(None))) | Err(_) => {
                let _ = self.drop_all(ino);
                finish(None);
            }
            Ok(Ok(None) | Err(_)) => {
                drop(workers::spawn(move || finish(reports.recv().ok().flatten())))
            }
        }
    }

    /// `None` once the sender has gone, or waiting `is_futile`.
    fn await_next<T>(
        &self,
        reports: &Receiver<T>,
        mut is_futile: impl FnMut() -> bool,
    ) -> Result<Option<T>> {
        let deadline = Instant::now() + WRITE_BACK_PATIENCE;
        while Instant::now() < deadline {
            match reports.recv_timeout(LOOK_PAUSE) {
                Err(RecvTimeoutError::Timeout) if !is_futile() => self.check_not_held_up()?,
                report => return Ok(report.ok()),
            }
        }
        Err(Error::Failed(
            "the kernel has not handed over a file's mapped pages within a minute; try again"
                .into(),
        ))
    }

    /// Answers may be withheld for a long time, and the daemon must not wait for its own.
    fn check_not_held_up(&self) -> Result<()> {
        if self.queue.withholds_answers() { self.pool.store_waiting_pages() } else { Ok(()) }
    }
}

impl PageCache for Pages {
    fn write_back(&self) -> Result<()> {
        let files = self.pool.mappable_files();
        if files.is_empty() {
            return Ok(());
        }
        self.check_not_held_up()?;
        let reports = self.flushers.flush(&self.kernel()?.0, files)?;
        while let Some((ino, is_reached)) = self.await_next(&reports, || false)? {
            if !is_reached {
                self.drop_all(ino)?;
            }
        }
        Ok(())
    }
}

/// Returns what says whether a thread is in the same deep sleep as when it was last asked.
fn watch_for_lock(thread: Process) -> impl FnMut() -> bool {
    let mut last = None;
    move || {
        let sleep = thread.deep_sleep();
        std::mem::replace(&mut last, sleep) == sleep && sleep.is_some()
    }
}

/// The bytes of `below`, with those of `above` where the two overlap.
fn overlaid(below: &Write, above: &Write) -> Vec<u8> {
    let (mut bytes, start) = (below.bytes.to_vec(), below.offset.max(above.offset));
    let newer = above.bytes.iter().skip((start - above.offset) as usize);
    bytes
        .iter_mut()
        .skip((start - below.offset) as usize)
        .zip(newer)
        .for_each(|(old, new)| *old = *new);
    bytes
}
