//! Tells the kernel to forget what it has cached of a file.
//!
//! Dropping pages may wait for the daemon, and is a write to a FUSE device, which keeps the mount's
//! requests alive. So it has a device and a thread of its own: a daemon that is killed meanwhile
//! still fails the requests that it was serving, and releases its backends.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use linux_raw_sys::ioctl::FUSE_DEV_IOC_CLONE;
use parking_lot::RwLock;

use super::isolated::{self, Isolated};
use crate::ids::Ino;

const NOTIFY_INVAL_INODE: u32 = 2;
const NO_PAGES: i64 = -1;
const ENDING_PATIENCE: Duration = Duration::from_secs(60);

pub struct Notifier {
    device: File,
    /// Read while pages are being dropped. True once no more may be.
    is_retired: RwLock<bool>,
}

impl Notifier {
    pub fn beside(session: BorrowedFd<'_>) -> io::Result<Arc<Self>> {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let session = session.as_raw_fd() as u32;
        #[allow(unsafe_code)]
        // SAFETY: this request only reads one `u32`, which outlives the call.
        let outcome = unsafe { libc::ioctl(device.as_raw_fd(), FUSE_DEV_IOC_CLONE as _, &session) };
        nix::Error::result(outcome)?;
        Ok(Arc::new(Self { device, is_retired: RwLock::new(false) }))
    }

    /// It never waits.
    pub fn drop_attributes(&self, ino: Ino) {
        self.invalidate(ino, NO_PAGES, 0);
    }

    /// The kernel first writes back those that have been changed, and waits for those that are locked.
    /// `token` is dropped once it has done.
    pub fn drop_pages(
        self: &Arc<Self>,
        ino: Ino,
        range: Range<u64>,
        token: Arc<()>,
    ) -> io::Result<Isolated<()>> {
        let (notifier, length) = (Arc::clone(self), range.end.min(i64::MAX as u64) - range.start);
        let invalidate = move || {
            let (is_retired, _token) = (notifier.is_retired.read(), token);
            if !*is_retired && length > 0 {
                notifier.invalidate(ino, range.start as i64, length as i64);
            }
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptor that is kept.
        unsafe {
            isolated::spawn(Some(self.device.as_raw_fd()), invalidate)
        }
    }

    /// Before the process ends, while requests are still being served.
    pub fn retire(&self) {
        if let Some(mut is_retired) = self.is_retired.try_write_for(ENDING_PATIENCE) {
            *is_retired = true;
        }
    }

    /// It fails only if the kernel has nothing of the file.
    fn invalidate(&self, ino: Ino, offset: i64, length: i64) {
        let body = [ino.0.to_ne_bytes(), offset.to_ne_bytes(), length.to_ne_bytes()];
        // The message's length, its kind, and in two halves the 0 that marks a notification.
        let header =
            [16 + size_of_val(&body) as u32, NOTIFY_INVAL_INODE, 0, 0].map(u32::to_ne_bytes);
        let _ = (&self.device).write(&[header.as_flattened(), body.as_flattened()].concat());
    }
}
