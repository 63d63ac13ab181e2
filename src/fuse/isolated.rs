//! Threads that may wait for the daemon's own mount.
//!
//! The kernel fails a mount's requests once the last descriptor of its device is closed, and threads
//! share their descriptors until the last of them has ended. If one of them waited for the mount, a
//! daemon that was killed could never end. So these have a table of descriptors to themselves.

use std::io;

use crossbeam_channel::{Receiver, bounded};

/// Runs `work` on a new thread in which no descriptor is open.
///
/// # Safety
///
/// `work` must use and drop no descriptor of the process, and so must not log. Those that it
/// opens must not leave its thread.
#[allow(unsafe_code)]
pub unsafe fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<Receiver<T>> {
    let (answer, answered) = bounded(1);
    std::thread::Builder::new().name("isolated".into()).spawn(move || {
        // SAFETY: the call takes no pointer. It closes nothing until the table is this thread's own,
        // and the caller has promised that nothing here uses those descriptors. Before Linux 5.9 it
        // fails, and all stay open.
        unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
        let _ = answer.send(work());
    })?;
    Ok(answered)
}
