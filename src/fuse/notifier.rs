//! Tells the kernel to forget what it has cached of a file.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Receiver;
use fuser::INodeNo;
use parking_lot::RwLock;

use crate::ids::Ino;
use crate::workers;

const NO_PAGES: i64 = -1;
const ENDING_PATIENCE: Duration = Duration::from_secs(60);

pub struct Notifier {
    kernel: fuser::Notifier,
    /// Read while pages are being dropped. True once no more may be.
    is_retired: Arc<RwLock<bool>>,
}

impl Notifier {
    pub fn new(kernel: fuser::Notifier) -> Self {
        Self { kernel, is_retired: Arc::default() }
    }

    /// It never waits.
    pub fn drop_attributes(&self, ino: Ino) {
        let _ = self.kernel.inval_inode(INodeNo(ino.0), NO_PAGES, 0);
    }

    /// Returns what tells of its end. The kernel first writes back those that have been changed.
    ///
    /// This is the last resort. It waits for the daemon while it holds the FUSE device, so a daemon
    /// that is killed meanwhile does not end until the mount is cut off.
    pub fn drop_pages(&self, ino: Ino) -> io::Result<Receiver<()>> {
        let (kernel, is_retired) = (self.kernel.clone(), Arc::clone(&self.is_retired));
        workers::spawn(move || {
            let is_retired = is_retired.read();
            if !*is_retired {
                let _ = kernel.inval_inode(INodeNo(ino.0), 0, 0);
            }
        })
    }

    /// Before the process ends, while requests are still being served.
    pub fn retire(&self) {
        if let Some(mut is_retired) = self.is_retired.try_write_for(ENDING_PATIENCE) {
            *is_retired = true;
        }
    }
}
