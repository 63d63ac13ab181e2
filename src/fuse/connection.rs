//! What can be asked and changed of a mount while it is being served.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use rustix::event::{PollFd, PollFlags, Timespec};

/// How `sync` and `sync -f` reach the daemon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SyncRoute {
    Request,
    Trap,
}

#[derive(Default)]
pub struct Connection {
    device: OnceLock<OwnedFd>,
    open_files: AtomicU64,
    syncs_directories: AtomicBool,
    sync_route: OnceLock<SyncRoute>,
}

impl Connection {
    pub(super) fn watch(&self, device: OwnedFd, sync_route: Option<SyncRoute>) {
        let _ = self.device.set(device);
        let _ = sync_route.map(|it| self.sync_route.set(it));
    }

    pub(super) fn sync_route(&self) -> Option<SyncRoute> {
        self.sync_route.get().copied()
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
