//! What is remembered of each open file.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use parking_lot::Mutex;

#[derive(Default)]
pub struct Handles<T> {
    last: AtomicU64,
    open: Mutex<HashMap<u64, T>>,
}

impl<T: Default> Handles<T> {
    pub fn open(&self) -> FileHandle {
        FileHandle(self.last.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// The kernel releases a handle only after its last request, so first use can create it.
    pub fn with<R>(&self, handle: FileHandle, work: impl FnOnce(&mut T) -> R) -> R {
        work(self.open.lock().entry(handle.0).or_default())
    }

    pub fn release(&self, handle: FileHandle) {
        let _dropped_unlocked = self.open.lock().remove(&handle.0);
    }
}
