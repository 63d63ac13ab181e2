//! Remembers the label of a local directory, so that probing it wakes no disk even after the kernel
//! has dropped its caches.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};

use super::readers;
use crate::backend::MAX_LABEL_BYTES;

/// Two changes this close may get the same time. It is two seconds where times have no fractions.
const TICKS: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(2)];

#[derive(Default)]
pub struct KnownLabel(Mutex<Option<Known>>);

struct Known {
    stamp: Stamp,
    bytes: Vec<u8>,
    /// Keeps its name and inode in memory. To a FUSE filesystem it is no open file.
    _pin: OwnedFd,
}

/// It differs after any change to the file.
#[derive(PartialEq)]
struct Stamp {
    ino: u64,
    size: u64,
    /// Of the last change, and of the last write.
    times: [(i64, u32); 2],
}

impl Stamp {
    fn of(file: &File) -> io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        let found = rustix::fs::statx(file, "", flags, StatxFlags::BASIC_STATS)?;
        let times = [found.stx_ctime, found.stx_mtime].map(|it| (it.tv_sec, it.tv_nsec));
        Ok(Self { ino: found.stx_ino, size: found.stx_size, times })
    }

    fn is_settled(&self) -> bool {
        let (seconds, nanoseconds) = self.times[0];
        let changed =
            Duration::from_secs(seconds.max(0) as u64) + Duration::from_nanos(nanoseconds.into());
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        now.abs_diff(changed) > TICKS[usize::from(nanoseconds == 0)]
    }
}

impl KnownLabel {
    /// `file` is what is at the label's path now.
    pub fn read(&self, file: &File) -> io::Result<Vec<u8>> {
        let stamp = Stamp::of(file)?;
        if let Some(known) = self.0.lock().as_ref().filter(|it| it.stamp == stamp) {
            return Ok(known.bytes.clone());
        }
        let (is_settled, length) = (stamp.is_settled(), stamp.size.min(MAX_LABEL_BYTES as u64));
        let bytes = readers::read(file, 0, length as usize)?;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let pin = is_settled
            .then(|| rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok());
        let known = pin.flatten().map(|_pin| Known { stamp, bytes: bytes.clone(), _pin });
        let _closed_unlocked = std::mem::replace(&mut *self.0.lock(), known);
        Ok(bytes)
    }

    pub fn forget(&self) {
        let _closed_unlocked = self.0.lock().take();
    }
}
