//! Files whose pages in the kernel's cache may hold bytes that were refused.
//!
//! The kernel fills its pages before it sends a write, and some versions keep them after an error. Only an
//! `open` can safely have them dropped. A notification waits for the locks of pages that are being read, so
//! a daemon that was killed meanwhile could never exit.

use std::collections::HashSet;

use fuser::{FopenFlags, INodeNo};
use parking_lot::Mutex;

#[derive(Default)]
pub struct StaleFiles(Mutex<HashSet<u64>>);

impl StaleFiles {
    pub fn insert(&self, node: INodeNo) {
        self.0.lock().insert(node.0);
    }

    pub fn remove(&self, node: INodeNo) -> bool {
        self.0.lock().remove(&node.0)
    }

    /// The flags for the reply to an `open`.
    pub fn open(&self, node: INodeNo) -> FopenFlags {
        if self.remove(node) { FopenFlags::empty() } else { FopenFlags::FOPEN_KEEP_CACHE }
    }
}
