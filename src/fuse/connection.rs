//! What can be asked and changed of a mount while it is being served.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fuser::{INodeNo, Notifier};
use rustix::event::{PollFd, PollFlags, Timespec};

#[derive(Default)]
pub struct Connection {
    device: OnceLock<OwnedFd>,
    notifier: OnceLock<Notifier>,
    open_files: AtomicU64,
    syncs_directories: AtomicBool,
}

impl Connection {
    pub(super) fn watch(&self, device: OwnedFd, notifier: Notifier) {
        let _ = (self.device.set(device), self.notifier.set(notifier));
    }

    /// It waits for the pages' locks, so no request that holds one may be waiting for this thread.
    pub(super) fn drop_cached(&self, node: INodeNo, offset: u64, length: usize) {
        let notify = |it: &Notifier| it.inval_inode(node, offset as i64, length as i64);
        if let Some(Err(error)) = self.notifier.get().map(notify) {
            tracing::warn!(inode = node.0, %error, "cannot drop refused bytes from the kernel's cache");
        }
    }

    /// False from the moment that its last mount has gone, in any namespace.
    pub fn is_alive(&self) -> bool {
        self.device.get().is_some_and(|device| {
            let mut events = [PollFd::new(device, PollFlags::empty())];
            let _ = rustix::event::poll(&mut events, Some(&Timespec::default()));
            !events[0].revents().contains(PollFlags::ERR)
        })
    }

    /// Through any mount. The kernel reports a close shortly after it.
    pub fn open_files(&self) -> u64 {
        self.open_files.load(Ordering::Relaxed)
    }

    pub(super) fn note_open(&self) {
        self.open_files.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn note_release(&self) {
        self.open_files.fetch_sub(1, Ordering::Relaxed);
    }

    pub(super) fn syncs_directories(&self) -> bool {
        self.syncs_directories.load(Ordering::Relaxed)
    }

    pub fn set_syncs_directories(&self, is_on: bool) {
        self.syncs_directories.store(is_on, Ordering::Relaxed);
    }
}
