//! Mounting and unmounting.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use fuser::{MountOption, Session};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::Options;
use super::filesystem::Filesystem;
use super::waiting::THREADS;
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::{mounts, workers};

const READ_AHEAD_KIB: usize = 2048;
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);

pub struct Mounted {
    point: PathBuf,
    session: Session<Filesystem>,
}

/// Refuses early, before a pool is created that could not be mounted.
pub fn check_device() -> Result<()> {
    std::fs::File::options().read(true).write(true).open("/dev/fuse").map(drop).map_err(|error| {
        Error::Failed(format!(
            "cannot open /dev/fuse: {error}; install fuse3, load the fuse module, and let this \
             user read and write the device"
        ))
    })
}

impl Mounted {
    /// `source` is what the mount table shows as the device.
    pub fn new(pool: Arc<Pool>, point: &Path, source: String, options: &Options) -> Result<Self> {
        let mut config = fuser::Config::default();
        (config.acl, config.n_threads) = (options.acl, Some(THREADS));
        config.mount_options = vec![
            MountOption::FSName(source),
            MountOption::CUSTOM("subtype=udlrcfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if options.is_read_only { MountOption::RO } else { MountOption::RW },
        ];
        config.mount_options.extend(options.flags.iter().cloned());
        let filesystem = Filesystem::new(pool, options.syncs_directories());
        let busy_poll = Arc::clone(&filesystem.busy_poll);
        let session = Session::new(filesystem, point, &config).map_err(|error| {
            Error::Failed(format!(
                "cannot mount on {}: {}; an ordinary user needs fuse3 installed and a mount point \
                 of their own",
                point.display(),
                error.to_string().trim_end()
            ))
        })?;
        busy_poll.watch(session.as_fd().try_clone_to_owned()?);
        widen_read_ahead(point);
        Ok(Self { point: point.to_owned(), session })
    }

    /// Serves requests on other threads, and calls `ended` once the kernel has let go. Returns
    /// what detaches the mount, even while it is in use.
    pub fn serve(mut self, ended: impl FnOnce() + Send + 'static) -> io::Result<impl FnOnce()> {
        let mut unmounter = self.session.unmount_callable();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = self.session.run() {
                tracing::error!(%error, "the FUSE session failed");
            }
            ended();
        })?;
        Ok(move || {
            if let Err(error) = unmounter.unmount() {
                tracing::warn!(point = ?self.point, %error, "cannot unmount");
            }
        })
    }
}

/// FUSE starts with 128 KiB. More makes for fewer requests, and only root may allow that. With much
/// more, pages leave the processor's cache before the program reads them.
fn widen_read_ahead(point: &Path) {
    if let Ok(mount) = mounts::holder_of(point) {
        let setting = format!("/sys/class/bdi/{}/read_ahead_kb", mount.device);
        let _ = std::fs::write(setting, READ_AHEAD_KIB.to_string());
    }
}

/// Has the kernel send the daemon what programs have written through mappings.
pub fn write_back(point: &Path) {
    let point = point.to_owned();
    let sync = move || std::fs::File::open(point).and_then(|root| Ok(rustix::fs::syncfs(root)?));
    let _ = workers::spawn(sync).map(|done| done.recv_timeout(WRITE_BACK_PATIENCE));
}

/// Unmounts from outside the daemon. Unless `is_lazy`, a mount that is in use is refused.
pub fn unmount(point: &Path, is_lazy: bool) -> Result<()> {
    let flags = if is_lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    let problem = match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Ok(()) => return Ok(()),
        Err(Errno::PERM) => {
            let mut helper = Command::new("fusermount3");
            helper
                .arg(if is_lazy { "-uz" } else { "-u" })
                .arg("--")
                .arg(point)
                .stdin(Stdio::null());
            match helper.output() {
                Ok(output) if output.status.success() => return Ok(()),
                Ok(output) => String::from_utf8_lossy(&output.stderr).trim_end().to_owned(),
                Err(error) => format!("cannot run fusermount3: {error}"),
            }
        }
        Err(error) => error.to_string(),
    };
    let shown = point.display();
    Err(Error::Failed(format!(
        "cannot unmount {shown}: {problem}; if it is busy, `fuser -vm {shown}` shows who uses it"
    )))
}
