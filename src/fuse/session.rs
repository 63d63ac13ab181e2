//! Mounting and unmounting.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use fuser::{MountOption, Session};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::filesystem::Filesystem;
use super::waiting::THREADS;
use super::{Connection, Options};
use crate::error::{Error, Result};
use crate::mounts::Mount;
use crate::pool::Pool;
use crate::{mounts, processes, workers};

const READ_AHEAD_KIB: usize = 2048;
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(60);

pub struct Mounted {
    pub mount: Mount,
    pub connection: Arc<Connection>,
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
    pub fn new(pool: Arc<Pool>, point: &Path, options: &Options) -> Result<Self> {
        let mut config = fuser::Config::default();
        (config.acl, config.n_threads) = (options.acl, Some(THREADS));
        config.mount_options = vec![
            MountOption::FSName(crate::config::tidy(&pool.config.file).to_string_lossy().into()),
            MountOption::CUSTOM("subtype=udlrcfs".into()),
            MountOption::DefaultPermissions,
        ];
        config.mount_options.extend(options.for_fuser());
        let filesystem = Filesystem::new(pool);
        let busy_poll = Arc::clone(&filesystem.busy_poll);
        let connection = Arc::clone(&filesystem.connection);
        let privileges = Arc::clone(&filesystem.privileges);
        connection.set_syncs_directories(options.syncs_directories());
        let session = Session::new(filesystem, point, &config).map_err(|error| {
            Error::Failed(format!(
                "cannot mount on {}: {}; an ordinary user needs fuse3 installed and a mount point \
                 of their own",
                point.display(),
                error.to_string().trim_end()
            ))
        })?;
        busy_poll.watch(session.as_fd().try_clone_to_owned()?);
        connection.watch(session.as_fd().try_clone_to_owned()?);
        // The first mount has no way to ask for it.
        if options.flags.contains(MountFlags::NOSYMFOLLOW) {
            remount(point, options)?;
        }
        let mount = mounts::holder_of(point)?;
        widen_read_ahead(&mount.device);
        let _ = privileges.device.set(mount.device.clone());
        Ok(Self { mount, connection, session })
    }

    /// Serves requests on other threads, and calls `ended` once the kernel has let go. Returns
    /// what detaches the mount, even while it is in use, unless its path has come to lead elsewhere.
    pub fn serve(mut self, ended: impl FnOnce() + Send + 'static) -> io::Result<impl FnOnce()> {
        let mut unmounter = self.session.unmount_callable();
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = self.session.run() {
                tracing::error!(%error, "the FUSE session failed");
            }
            ended();
        })?;
        Ok(move || {
            let Mount { point, device, .. } = &self.mount;
            // The device of a mount that has gone may be another's by now.
            if !mounts::holder_of(point).is_ok_and(|it| it.device == *device)
                || !self.connection.is_alive()
            {
                return;
            }
            write_back(point);
            if let Err(error) = unmounter.unmount() {
                tracing::warn!(?point, %error, "cannot unmount");
            }
        })
    }
}

/// FUSE starts with 128 KiB. More makes for fewer requests, and only root may allow that. With much
/// more, pages leave the processor's cache before the program reads them.
fn widen_read_ahead(device: &str) {
    let setting = format!("/sys/class/bdi/{device}/read_ahead_kb");
    let _ = std::fs::write(setting, READ_AHEAD_KIB.to_string());
}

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

/// Has the kernel send the daemon what programs have written through mappings.
pub fn write_back(point: &Path) {
    let point = point.to_owned();
    let sync = move || std::fs::File::open(point).and_then(|root| Ok(rustix::fs::syncfs(root)?));
    let _ = workers::spawn(sync).map(|done| done.recv_timeout(WRITE_BACK_PATIENCE));
}

/// Unmounts from outside the daemon. A mount that is in use is refused.
pub fn unmount(point: &Path) -> Result<()> {
    unmount_with(point, UnmountFlags::empty(), "-u")
}

/// Like `unmount`, even while it is in use.
pub fn unmount_lazily(point: &Path) -> Result<()> {
    unmount_with(point, UnmountFlags::DETACH, "-uz")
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
