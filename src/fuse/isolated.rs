//! Threads that may wait for the daemon's own mount.
//!
//! The kernel fails a mount's requests once the last descriptor of its device is closed, and threads
//! share their descriptors until the last of them has ended. If one of them waited for the mount, a
//! daemon that was killed could never end. So these have a table of descriptors to themselves.

use std::io;
use std::os::fd::RawFd;

use crossbeam_channel::{Receiver, bounded};

use crate::processes::Process;

pub struct Isolated<T> {
    pub thread: Process,
    pub outcome: Receiver<T>,
}

/// Runs `work` on a new thread in which only the `kept` descriptor is open.
///
/// # Safety
///
/// `work` must use and drop no other descriptor of the process, and so must not log. Those that it
/// opens must not leave its thread.
#[allow(unsafe_code)]
pub unsafe fn spawn<T: Send + 'static>(
    kept: Option<RawFd>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Isolated<T>> {
    let ((start, started), (answer, outcome)) = (bounded(1), bounded(1));
    let close = |first: RawFd, last: RawFd| {
        // SAFETY: the call takes no pointer. It closes nothing until the table is this thread's own,
        // and the caller has promised that nothing here uses those descriptors. Before Linux 5.9 it
        // fails, and all stay open.
        unsafe { libc::syscall(libc::SYS_close_range, first, last, libc::CLOSE_RANGE_UNSHARE) };
    };
    std::thread::Builder::new().name("isolated".into()).spawn(move || {
        close(kept.map_or(0, |it| it + 1), RawFd::MAX);
        kept.filter(|it| *it > 0).inspect(|it| close(0, it - 1));
        let _ = start.send(Process::this_thread());
        let _ = answer.send(work());
    })?;
    Ok(Isolated { thread: started.recv().map_err(io::Error::other)?, outcome })
}
