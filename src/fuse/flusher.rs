//! Has the kernel write files back, and keep their pages, by opening them.
//!
//! `syncfs` does not wait for a FUSE mount's pages, but `close` does. Files can be renamed at any
//! time, so a flushing thread opens one name in the root, which for it alone leads to each in turn.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use crossbeam_channel::{Receiver, unbounded};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::isolated::{self, Isolated};
use crate::ids::{self, Ino};
use crate::mounts::Mount;
use crate::pool::Sequence;
use crate::processes::Process;

#[derive(Clone, Copy, Default)]
struct Visit {
    /// What the name leads to.
    file: Option<Ino>,
    /// When the thread last looked it up.
    asked_at: Sequence,
}

/// What each flushing thread is doing, by its id.
#[derive(Clone, Default)]
pub struct Flushers(Arc<Mutex<HashMap<u32, Visit>>>);

/// A flushing thread's way to files.
struct Door {
    flushers: Flushers,
    thread: u32,
    name: String,
    root: Option<OwnedFd>,
}

impl Flushers {
    pub fn includes(&self, caller: u32) -> bool {
        self.0.lock().contains_key(&caller)
    }

    /// What the name leads to. `None` for any other caller.
    pub fn look_up(&self, caller: u32, at: Sequence) -> Option<Option<Ino>> {
        let mut visits = self.0.lock();
        let visit = visits.get_mut(&caller)?;
        visit.asked_at = at;
        Some(visit.file)
    }

    /// Whether a thread has got past the root's lock.
    pub fn has_entered(&self, thread: Process) -> bool {
        self.0.lock().get(&thread.0).is_some_and(|visit| visit.asked_at > Sequence::default())
    }

    /// Reports each file when it is done, and whether it could be opened. It cannot if the mount is no
    /// longer at its path, or the daemon's user may not read it.
    pub fn flush(&self, mount: &Mount, files: Vec<Ino>) -> io::Result<Receiver<(Ino, bool)>> {
        let (report, reports) = unbounded();
        self.spawn(mount, move |door| {
            for ino in files {
                let is_reached = door.open(Some(ino)).is_some();
                if report.send((ino, is_reached)).is_err() {
                    break;
                }
            }
            door.shut();
        })?;
        Ok(reports)
    }

    /// For a file whose lock a request holds, so that closing it may have to wait. Tells `done` of a
    /// request that came after all its write-back, if the file could be opened.
    pub fn flush_locked(
        &self,
        mount: &Mount,
        ino: Ino,
        done: impl FnOnce(Option<Sequence>) + Send + 'static,
    ) -> io::Result<Process> {
        let flush = move |door: &Door| {
            let file = door.open(Some(ino));
            let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            #[allow(unsafe_code)]
            // SAFETY: the call takes no pointer, and the descriptor is open.
            let flushed = file
                .as_ref()
                .map(|it| unsafe { libc::sync_file_range(it.as_raw_fd(), 0, 0, flags) });
            let end = door.shut();
            done(flushed.and(Some(end)));
        };
        Ok(self.spawn(mount, flush)?.thread)
    }

    /// `work` must use no descriptor but those of its door, and must not log.
    fn spawn(
        &self,
        mount: &Mount,
        work: impl FnOnce(&Door) + Send + 'static,
    ) -> io::Result<Isolated<()>> {
        let (flushers, mount) = (self.clone(), mount.clone());
        let name = format!(".udlrcfs-{:016x}", ids::nonce()?);
        let run = move || {
            let (thread, root) = (Process::this_thread().0, open_root(&mount, OFlags::PATH));
            let door = Door { flushers, thread, name, root };
            // Closing the root may be what ends the mount, which waits for whoever has asked for this.
            // So that comes only after `work` has reported its end.
            work(&door);
            door.flushers.0.lock().remove(&thread);
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptors that it opens, and closes them itself.
        unsafe {
            isolated::spawn(None, run)
        }
    }
}

impl Door {
    fn open(&self, file: Option<Ino>) -> Option<OwnedFd> {
        self.flushers.0.lock().entry(self.thread).or_default().file = file;
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let opened =
            rustix::fs::openat(self.root.as_ref()?, &self.name, flags, Mode::empty()).ok()?;
        (Some(identity(&opened)?.1) == file).then_some(opened)
    }

    /// The kernel's entry for the name would keep the last file from being freed.
    fn shut(&self) -> Sequence {
        self.open(None);
        self.flushers.0.lock().entry(self.thread).or_default().asked_at
    }
}

/// `None` if the mount's path has come to lead elsewhere. Only an isolated thread may call it.
pub fn open_root(mount: &Mount, flags: OFlags) -> Option<OwnedFd> {
    let flags = flags | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let root = rustix::fs::open(&mount.point, flags, Mode::empty()).ok()?;
    (identity(&root)? == (mount.device.clone(), Ino::ROOT)).then_some(root)
}

/// Its device and its inode, without asking any filesystem.
fn identity(file: &OwnedFd) -> Option<(String, Ino)> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(file, "", flags, StatxFlags::INO).ok()?;
    Some((format!("{}:{}", found.stx_dev_major, found.stx_dev_minor), Ino(found.stx_ino)))
}
