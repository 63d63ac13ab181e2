//! Has the kernel write files back, and keep their pages, by opening and closing them.
//!
//! `syncfs` does not wait for a FUSE mount's pages, but `close` does. Files can be renamed at any
//! time, so a flushing thread opens one name in the root, which for it alone leads to each in turn.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use crossbeam_channel::{Receiver, unbounded};
use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::isolated;
use crate::ids::{self, Ino};
use crate::mounts::Mount;

/// What the name leads to for each flushing thread, by the thread's id.
#[derive(Clone, Default)]
pub struct Flushers(Arc<Mutex<HashMap<u32, Option<Ino>>>>);

impl Flushers {
    /// `None` for any other caller.
    pub fn target_of(&self, caller: u32) -> Option<Option<Ino>> {
        self.0.lock().get(&caller).copied()
    }

    /// Reports each file when it is done, and whether it could be opened. It cannot if the mount is no
    /// longer at its path, or the daemon's user may not read it.
    pub fn flush(&self, mount: &Mount, files: Vec<Ino>) -> io::Result<Receiver<(Ino, bool)>> {
        let (flushers, mount, (report, reports)) = (self.clone(), mount.clone(), unbounded());
        let name = format!(".udlrcfs-{:016x}", ids::nonce()?);
        let flush = move || {
            let own = rustix::thread::gettid().as_raw_pid() as u32;
            let root = open_root(&mount.point, &mount.device);
            let visit = |target: Option<Ino>| {
                flushers.0.lock().insert(own, target);
                let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
                let file = rustix::fs::openat(root.as_ref()?, &name, flags, Mode::empty()).ok()?;
                Some(identity(&file)?.1)
            };
            files.into_iter().all(|ino| report.send((ino, visit(Some(ino)) == Some(ino))).is_ok());
            // The kernel's entry for the name would keep the last file from being freed.
            visit(None);
            flushers.0.lock().remove(&own);
            // Closing the root may be what ends the mount, which waits for whoever has asked for this.
            drop(report);
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptors that it opens, and closes them itself.
        unsafe { isolated::spawn(None, flush) }?;
        Ok(reports)
    }
}

fn open_root(point: &Path, device: &str) -> Option<OwnedFd> {
    let root = rustix::fs::open(point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    (identity(&root)? == (device.into(), Ino::ROOT)).then_some(root)
}

/// Its device and its inode, without asking any filesystem.
fn identity(file: &OwnedFd) -> Option<(String, Ino)> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let found = rustix::fs::statx(file, "", flags, StatxFlags::INO).ok()?;
    Some((format!("{}:{}", found.stx_dev_major, found.stx_dev_minor), Ino(found.stx_ino)))
}
