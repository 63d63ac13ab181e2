//! Tells the kernel to forget what it has cached of a file.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;

use crossbeam_channel::{Receiver, bounded};
use linux_raw_sys::ioctl::FUSE_DEV_IOC_CLONE;

use super::isolated;
use crate::ids::Ino;

const NOTIFY_INVAL_INODE: u32 = 2;
const NO_PAGES: i64 = -1;

/// It has a device of its own. So closing the session's fails the requests that were being served,
/// even while a notification waits for one of their pages.
#[derive(Clone)]
pub struct Notifier(Arc<File>);

impl Notifier {
    pub fn beside(session: BorrowedFd<'_>) -> io::Result<Self> {
        let device = File::options().read(true).write(true).open("/dev/fuse")?;
        let session = session.as_raw_fd() as u32;
        #[allow(unsafe_code)]
        // SAFETY: this request only reads one `u32`, which outlives the call.
        let outcome = unsafe { libc::ioctl(device.as_raw_fd(), FUSE_DEV_IOC_CLONE as _, &session) };
        nix::Error::result(outcome)?;
        Ok(Self(device.into()))
    }

    /// It never waits.
    pub fn drop_attributes(&self, ino: Ino) {
        self.invalidate(ino, NO_PAGES, 0);
    }

    /// The kernel first writes back those that have been changed, and waits for those that are locked.
    /// Returns once that is about to begin, with what tells of its end.
    pub fn drop_pages(&self, ino: Ino, range: Range<u64>) -> io::Result<Receiver<()>> {
        let (notifier, (start, started)) = (self.clone(), bounded(1));
        let length = range.end.min(i64::MAX as u64).saturating_sub(range.start);
        let invalidate = move || {
            let _ = start.send(());
            notifier.invalidate(ino, range.start as i64, length as i64);
        };
        #[allow(unsafe_code)]
        // SAFETY: it uses only the descriptor that is kept.
        let ended = unsafe { isolated::spawn(Some(self.0.as_raw_fd()), invalidate) }?;
        let _ = started.recv();
        Ok(ended)
    }

    /// It fails only if the kernel has nothing of the file.
    fn invalidate(&self, ino: Ino, offset: i64, length: i64) {
        let body = [ino.0.to_ne_bytes(), offset.to_ne_bytes(), length.to_ne_bytes()];
        // The message's length, its kind, and in two halves the 0 that marks a notification.
        let header =
            [16 + size_of_val(&body) as u32, NOTIFY_INVAL_INODE, 0, 0].map(u32::to_ne_bytes);
        let _ = (&*self.0).write(&[header.as_flattened(), body.as_flattened()].concat());
    }
}
