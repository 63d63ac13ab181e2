//! Keeps the kernel's pages of a file and the pool's bytes of it in agreement.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};

use super::flusher::Flushers;
use super::notifier::Notifier;
use super::write_back::{Write, WriteBackQueue};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::mounts::Mount;
use crate::pool::{PageCache, Pool, Sequence};

/// For the pages of one file.
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);
const LOOK_PAUSE: Duration = Duration::from_millis(100);
/// A write that ends within a page may keep that page locked until it is answered, and nothing tells
/// whether it does. Such a page is shown to nobody, and the others are dropped within microseconds.
const LOCKED_PAGE_PATIENCE: Duration = Duration::from_millis(50);
const UNLOCKED_PAGE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Pages {
    pool: Arc<Pool>,
    queue: WriteBackQueue,
    pub flushers: Flushers,
    /// From before the first request.
    kernel: OnceLock<(Mount, Notifier)>,
}

impl Pages {
    pub fn new(pool: Arc<Pool>) -> io::Result<Arc<Self>> {
        let (queue, (flushers, kernel)) =
            (WriteBackQueue::start(Arc::clone(&pool))?, Default::default());
        let pages = Arc::new(Self { pool, queue, flushers, kernel });
        let _ = pages.pool.page_cache.set(Arc::<Self>::downgrade(&pages));
        Ok(pages)
    }

    pub fn attach(&self, mount: &Mount, session: BorrowedFd<'_>) -> io::Result<()> {
        let _ = self.kernel.set((mount.clone(), Notifier::beside(session)?));
        Ok(())
    }

    fn kernel(&self) -> io::Result<&(Mount, Notifier)> {
        self.kernel.get().ok_or(io::ErrorKind::NotConnected.into())
    }

    /// For a handle that can be mapped for writing.
    pub fn open(&self, ino: Ino) {
        if self.pool.open_mappable(ino) {
            let _ = self.kernel().map(|(_, notifier)| notifier.drop_attributes(ino));
        }
    }

    pub fn take_back(&self, write: Write, answer: impl FnOnce(Result<()>) + Send + 'static) {
        self.pool.note_write_back(write.ino);
        self.queue.push(write, answer);
    }

    /// Pages that were changed before a program sets the time must arrive before it does.
    pub fn before_setting_time(&self, ino: Ino, at: Sequence) {
        if self.pool.note_setting_time(ino, at) {
            let _ = self.drop_all(ino);
        }
    }

    /// Returns how much of a write that the pool has refused had to be taken all the same.
    ///
    /// The kernel fills its pages before it asks, and goes on showing them, so they are dropped. But
    /// where a mapping has changed a page, nothing can tell the two changes apart. The write is then
    /// taken as that page is.
    pub fn settle_refusal(&self, mut write: Write) -> usize {
        let (ino, offset, length) = (write.ino, write.offset, write.bytes.len());
        let drop_pages = || {
            let end = offset + length as u64;
            let patience = match end % rustix::param::page_size() as u64 {
                0 => UNLOCKED_PAGE_PATIENCE,
                _ => LOCKED_PAGE_PATIENCE,
            };
            let dropping =
                self.kernel().and_then(|(_, notifier)| notifier.drop_pages(ino, offset..end));
            let _ = dropping.map(|ended| ended.recv_timeout(patience));
        };
        let is_in_doubt = self.pool.mapped_length(ino, offset, length) < length;
        if is_in_doubt {
            drop_pages();
        }
        let taken @ 1.. = self.pool.mapped_length(ino, offset, length) else { return 0 };
        let (answer, answered) = bounded(1);
        write.bytes.truncate(taken);
        self.queue.push(write, move |outcome| drop(answer.send(outcome)));
        let is_taken = matches!(answered.recv(), Ok(Ok(())));
        // A reader may have fetched the old bytes meanwhile.
        if is_in_doubt || !is_taken {
            drop_pages();
        }
        if is_taken { taken } else { 0 }
    }

    fn drop_all(&self, ino: Ino) -> Result<()> {
        self.check_not_held_up()?;
        self.await_next(&self.kernel()?.1.drop_pages(ino, 0..u64::MAX)?).map(drop)
    }

    /// `None` once the sender has gone.
    fn await_next<T>(&self, reports: &Receiver<T>) -> Result<Option<T>> {
        let deadline = Instant::now() + WRITE_BACK_PATIENCE;
        while Instant::now() < deadline {
            match reports.recv_timeout(LOOK_PAUSE) {
                Err(RecvTimeoutError::Timeout) => self.check_not_held_up()?,
                report => return Ok(report.ok()),
            }
        }
        Err(Error::Failed(
            "the kernel has not handed over a file's mapped pages within a minute; try again"
                .into(),
        ))
    }

    /// Write-back gets no answer until the pool can store again, and nobody must wait for that.
    fn check_not_held_up(&self) -> Result<()> {
        if self.pool.has_many_waiting_pages() { self.pool.store_waiting_pages() } else { Ok(()) }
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
        while let Some((ino, is_flushed)) = self.await_next(&reports)? {
            if !is_flushed {
                // That is slower, and costs the file its cache, but needs no path.
                self.drop_all(ino)?;
            }
        }
        Ok(())
    }
}
