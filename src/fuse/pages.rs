//! Keeps the kernel's pages of a file and the pool's bytes of it in agreement.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use parking_lot::Mutex;

use super::busy_poll::BusyPoll;
use super::flusher::{Cache, Flushers};
use super::notifier::Notifier;
use super::write_back::{Write, WriteBackQueue};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::mounts::Mount;
use crate::pool::{PageCache, Pool, Sequence};

/// For the pages of one file.
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);
/// An `rm` may hold the root's lock while it waits for the very request that is being served.
const OPENING_PATIENCE: Duration = Duration::from_secs(5);
const LOOK_PAUSE: Duration = Duration::from_millis(10);

pub struct Pages {
    pool: Arc<Pool>,
    busy_poll: Arc<BusyPoll>,
    pub queue: WriteBackQueue,
    pub flushers: Flushers,
    /// The writes that are being settled. The kernel sends one at a time for each file.
    refused: Mutex<HashMap<Ino, Write>>,
    /// From before the first request.
    kernel: OnceLock<(Mount, Notifier)>,
}

impl Pages {
    pub fn new(pool: Arc<Pool>, busy_poll: Arc<BusyPoll>) -> io::Result<Arc<Self>> {
        let queue = WriteBackQueue::start(Arc::clone(&pool))?;
        let (flushers, refused, kernel) = Default::default();
        let pages = Arc::new(Self { pool, busy_poll, queue, flushers, refused, kernel });
        let _ = pages.pool.page_cache.set(Arc::<Self>::downgrade(&pages));
        Ok(pages)
    }

    pub fn attach(&self, mount: &Mount, notifier: fuser::Notifier) {
        let _ = self.kernel.set((mount.clone(), Notifier::new(notifier)));
    }

    /// Before the process ends.
    pub fn retire(&self) {
        self.kernel.get().inspect(|(_, notifier)| notifier.retire());
    }

    fn kernel(&self) -> io::Result<&(Mount, Notifier)> {
        self.kernel.get().ok_or(io::ErrorKind::NotConnected.into())
    }

    /// For a handle that can be mapped for writing.
    pub fn open(&self, ino: Ino) {
        if self.pool.open_mappable(ino) {
            self.kernel.get().inspect(|(_, notifier)| notifier.drop_attributes(ino));
        }
    }

    pub fn take_back(&self, mut pages: Write, answer: impl FnOnce(Result<()>) + Send + 'static) {
        let refused = self.refused.lock();
        self.pool.note_write_back(pages.ino, pages.sent);
        // That write will be taken now, and these pages may have been read again without it.
        if let Some(write) = refused.get(&pages.ino).filter(|it| it.sent < pages.sent) {
            pages.bytes = overlaid(&pages, write).into();
        }
        self.queue.push(pages, answer);
    }

    /// Pages that were changed before a program sets the time must arrive before it does.
    pub fn before_setting_time(&self, ino: Ino, at: Sequence) {
        if self.pool.note_setting_time(ino, at) && !self.pool.is_backed_up(ino) {
            let _ = self.drop_pages(ino, false);
        }
    }

    /// Returns how much of a write that the pool has refused had to be taken all the same.
    ///
    /// The kernel fills its pages before it asks, and goes on showing them, so they are dropped. But
    /// where a mapping has changed a page, nothing can tell the two changes apart. So if any page is
    /// written back meanwhile, the write is taken as that is.
    pub fn settle_refusal(&self, mut write: Write) -> usize {
        let ino = write.ino;
        self.refused.lock().insert(ino, write.clone());
        let _ = self.drop_pages(ino, true);
        let mut refused = self.refused.lock();
        let mut taken =
            self.pool.length_mixed_with_pages(ino, write.offset, write.bytes.len(), write.sent);
        if taken > 0 {
            let (answer, answered) = bounded(1);
            write.bytes.truncate(taken);
            self.queue.push(write, move |outcome| drop(answer.send(outcome)));
            drop(refused);
            taken = if matches!(answered.recv(), Ok(Ok(()))) { taken } else { 0 };
            // A reader may have fetched the old bytes meanwhile.
            let _ = self.drop_pages(ino, true);
            refused = self.refused.lock();
        }
        refused.remove(&ino);
        taken
    }

    /// Writes back and drops a file's pages, on behalf of a request that holds the file's lock.
    ///
    /// A write may also hold its last page locked until it is answered, if the kernel shows that page to
    /// nobody. With `may_hold_page` it is enough to have come as far as a locked page.
    fn drop_pages(&self, ino: Ino, may_hold_page: bool) -> Result<()> {
        self.busy_poll.vacate();
        let (started, (mount, notifier)) = (Instant::now(), self.kernel()?);
        let (flush, mut last_sleep) = (self.flushers.start(mount, vec![ino], Cache::Drop)?, None);
        let is_blocked = || {
            if !self.flushers.has_opened(&flush) {
                return started.elapsed() > OPENING_PATIENCE;
            }
            let sleep = flush.thread.deep_sleep().filter(|_| may_hold_page);
            sleep.is_some() && std::mem::replace(&mut last_sleep, sleep) == sleep
        };
        if let Some((_, false)) = self.await_next(&flush.reports, is_blocked)? {
            let deadline = Instant::now() + 20 * LOOK_PAUSE;
            self.await_next(&notifier.drop_pages(ino)?, || {
                may_hold_page && Instant::now() > deadline
            })?;
        }
        Ok(())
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
        let (mount, notifier) = self.kernel()?;
        let flush = self.flushers.start(mount, files, Cache::Keep)?;
        while let Some((ino, is_reached)) = self.await_next(&flush.reports, || false)? {
            if !is_reached {
                self.await_next(&notifier.drop_pages(ino)?, || false)?;
            }
        }
        Ok(())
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
