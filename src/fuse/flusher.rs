//! Has the kernel write files back, by opening and closing them.
//!
//! `syncfs` does not wait for a FUSE mount's pages, but `close` does. Files can be renamed at any
//! time, so a flushing thread opens one name in the root, which for it alone leads to each in turn.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use crossbeam_channel::{Receiver, bounded, unbounded};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::isolated;
use crate::ids::{self, Ino};
use crate::mounts::Mount;
use crate::processes::Process;

/// What becomes of the pages once they are written back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cache {
    Keep,
    /// The kernel does that as the file is opened, and needs no lock on the file for it.
    Drop,
}

#[derive(Clone, Copy)]
struct Visit {
    file: Option<Ino>,
    cache: Cache,
    is_open: bool,
}

/// What each flushing thread is doing, by its id.
#[derive(Clone, Default)]
pub struct Flushers(Arc<Mutex<HashMap<u32, Visit>>>);

pub struct Flush {
    pub thread: Process,
    /// Each file when it is done, and whether it could be opened. It cannot if the mount is no longer
    /// at its path, or the daemon's user may not read it.
    pub reports: Receiver<(Ino, bool)>,
}

impl Flushers {
    /// What the name leads to. `None` for any other caller.
    pub fn target_of(&self, caller: u32) -> Option<Option<Ino>> {
        self.0.lock().get(&caller).map(|visit| visit.file)
    }

    /// `None` for any other caller.
    pub fn note_open(&self, caller: u32) -> Option<Cache> {
        let mut visits = self.0.lock();
        let visit = visits.get_mut(&caller)?;
        visit.is_open = true;
        Some(visit.cache)
    }

    pub fn has_opened(&self, flush: &Flush) -> bool {
        self.0.lock().get(&flush.thread.0).is_some_and(|visit| visit.is_open)
    }

    pub fn start(&self, mount: &Mount, files: Vec<Ino>, cache: Cache) -> io::Result<Flush> {
        let (flushers, mount) = (self.clone(), mount.clone());
        let ((report, reports), (start, started)) = (unbounded(), bounded(1));
        let name = format!(".udlrcfs-{:016x}", ids::nonce()?);
        let flush = move || {
            let own = rustix::thread::gettid().as_raw_pid() as u32;
            let _ = start.send(Process(own));
            let root = open_root(&mount, OFlags::PATH);
            let open = |file: Option<Ino>| {
                flushers.0.lock().insert(own, Visit { file, cache, is_open: false });
                let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let opened =
                    rustix::fs::openat(root.as_ref()?, &name, flags, Mode::empty()).ok()?;
                (Some(identity(&opened)?.1) == file).then_some(opened)
            };
            for ino in files {
                let mut file = open(Some(ino));
                let is_reached = file.is_some();
                // Otherwise the close may wait for the request that has asked for this.
                file.take_if(|_| cache == Cache::Keep);
                if report.send((ino, is_reached)).is_err() {
                    break;
                }
            }
            // The kernel's entry for the name would keep the last file from being freed.
            open(None);
            flushers.0.lock().remove(&own);
            // Closing the root may be what ends the mount, which waits for whoever has asked for this.
            drop(report);
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptors that it opens, and closes them itself.
        unsafe { isolated::spawn(flush) }?;
        Ok(Flush { thread: started.recv().map_err(io::Error::other)?, reports })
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
