//! The standing of a daemon that the kernel needs in order to free memory.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

use rustix::fs::{Mode, OFlags};
use rustix::process::configure_io_flusher_behavior;

const OOM_SCORE: &std::ffi::CStr = c"/proc/self/oom_score_adj";
/// After nearly every program, but before a machine is left with nothing that it may kill.
const LATE_OOM_SCORE: i32 = -900;

/// The score that the process had, once it has taken a lower one.
static FIRST_OOM_SCORE: OnceLock<String> = OnceLock::new();

/// Keeps the daemon's allocations from waiting for write-back that only it can finish, and makes it a
/// late choice for the OOM killer. Both need `CAP_SYS_RESOURCE`. Only later threads inherit the first.
pub fn claim() {
    let _ = configure_io_flusher_behavior(true);
    let path = &*OOM_SCORE.to_string_lossy();
    let Ok(first) = std::fs::read_to_string(path) else { return };
    if first.trim().parse().is_ok_and(|score: i32| score > LATE_OOM_SCORE)
        && std::fs::write(path, LATE_OOM_SCORE.to_string()).is_ok()
    {
        let _ = FIRST_OOM_SCORE.set(first);
    }
}

/// Has a program run without what `claim` has taken.
pub fn as_ordinary(command: &mut Command) -> &mut Command {
    let first_score = FIRST_OOM_SCORE.get();
    let give_up = move || {
        let _ = configure_io_flusher_behavior(false);
        if let Some(score) = first_score {
            let file = rustix::fs::open(OOM_SCORE, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty());
            let _ = file.map(|it| File::from(it).write(score.as_bytes()));
        }
        Ok(())
    };
    #[allow(unsafe_code)]
    // SAFETY: between `fork` and `exec` it only makes system calls. It neither allocates nor locks.
    unsafe {
        command.pre_exec(give_up)
    }
}
