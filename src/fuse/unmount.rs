//! Unmounts and remounts, and says who is in the way.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::Options;
use crate::error::{Error, Result};
use crate::mounts::{self, Mount};
use crate::processes;

const SETTLING_TIME: Duration = Duration::from_millis(500);
const LOOK_PAUSE: Duration = Duration::from_millis(10);

/// Gives a mount other flags. The kernel refuses `ro` while a file is open for writing.
pub fn remount(point: &Path, options: &Options) -> Result<()> {
    rustix::mount::mount_remount(point, options.flags, "").map_err(|error| {
        let problem = match error {
            Errno::BUSY => {
                format!(
                    "{}; close the files that are open for writing, or deleted",
                    who_uses(point)
                )
            }
            other => other.to_string(),
        };
        Error::Failed(format!("cannot change the options of {}: {problem}", point.display()))
    })
}

/// Why the kernel has refused an unmount.
pub fn busy(point: &Path) -> Error {
    let (shown, users) = (point.display(), who_uses(point));
    Error::Failed(format!(
        "cannot unmount {shown}: {users}; end its users, and unmount what is mounted in it"
    ))
}

fn who_uses(point: &Path) -> String {
    let users = mounts::holder_of(point).map(|mount| processes::suspects(&mount.device));
    match users.unwrap_or_default() {
        users if users.is_empty() => "it is busy".into(),
        users => format!("it is busy, in use by {}", processes::listed(&users)),
    }
}

/// Unmounts from outside the daemon. A mount that is in use is refused.
pub fn unmount(point: &Path) -> Result<()> {
    unmount_with(point, UnmountFlags::empty(), "-u")
}

/// Like `unmount`, even while it is in use.
pub fn unmount_lazily(point: &Path) -> Result<()> {
    unmount_with(point, UnmountFlags::DETACH, "-uz")
}

/// Like `unmount_lazily`, for a daemon that does not answer. It also fails the requests that wait.
pub fn cut_off(mount: &Mount) -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        // The kernel lets whoever has mounted it do that.
        let minor = mount.device.strip_prefix("0:").unwrap_or_default();
        let _ = std::fs::write(format!("/sys/fs/fuse/connections/{minor}/abort"), "1");
        return unmount_lazily(&mount.point);
    }
    // Held, so that this only fails the requests. A thread of this process that has asked the daemon
    // must have let go of the mount before that is detached.
    let held = rustix::fs::open(&mount.point, OFlags::PATH | OFlags::CLOEXEC, Mode::empty());
    let _ = held.map(|_held| rustix::mount::unmount(&mount.point, UnmountFlags::FORCE));
    std::thread::sleep(SETTLING_TIME);
    // The last user may still wait for the daemon's loop device once the mount has gone, so that is a child.
    let mut command = Command::new("umount");
    command.args(["-i", "-c", "-f", "-l", "--"]).arg(&mount.point).current_dir("/");
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    loop {
        let has_ended = child.try_wait()?.is_some();
        if mounts::table()?.iter().all(|it| it.id != mount.id || it.point != mount.point) {
            return Ok(());
        } else if has_ended {
            return unmount_lazily(&mount.point);
        }
        std::thread::sleep(LOOK_PAUSE);
    }
}

fn unmount_with(point: &Path, flags: UnmountFlags, helper_flags: &str) -> Result<()> {
    let problem = match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => return Ok(()),
        Err(Errno::PERM) => {
            let mut helper = Command::new("fusermount3");
            helper.arg(helper_flags).arg("--").arg(point).stdin(Stdio::null());
            match helper.output() {
                Ok(output) if output.status.success() => return Ok(()),
                Ok(output) => String::from_utf8_lossy(&output.stderr).trim_end().to_owned(),
                Err(error) => format!("cannot run fusermount3: {error}"),
            }
        }
        Err(Errno::BUSY) => return Err(busy(point)),
        Err(error) => error.to_string(),
    };
    Err(Error::Failed(format!("cannot unmount {}: {problem}", point.display())))
}
