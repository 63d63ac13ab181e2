//! Mounts a pool, and serves it.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use fuser::{MountOption, Session, SessionUnmounter};
use rustix::mount::{MountFlags, UnmountFlags};

use super::block_mount::BlockMount;
use super::connection::SyncRoute;
use super::filesystem::Filesystem;
use super::pages::Pages;
use super::waiting::THREADS;
use super::{Connection, Options, cut_off, isolated, remount};
use crate::error::{Error, Result};
use crate::mounts::{self, Mount};
use crate::pool::Pool;

const READ_AHEAD_KIB: usize = 2048;

pub struct Mounted {
    pub attached: Attached,
    session: Session<Filesystem>,
}

/// The mount, from the daemon's side. Dropping it removes a mount that is still in place.
pub struct Attached {
    pub mount: Mount,
    pub connection: Arc<Connection>,
    pages: Arc<Pages>,
    way: Way,
}

enum Way {
    Block(BlockMount),
    /// For whoever may not have a loop device.
    Plain(SessionUnmounter),
}

impl Way {
    fn sync_route(&self) -> Option<SyncRoute> {
        let Self::Block(block) = self else { return None };
        Some(if block.trap.is_some() { SyncRoute::Trap } else { SyncRoute::Request })
    }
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
        let source = crate::config::tidy(&pool.config.file);
        let mut config = fuser::Config::default();
        (config.acl, config.n_threads) = (options.acl, Some(THREADS));
        config.mount_options = vec![
            MountOption::FSName(source.to_string_lossy().into()),
            MountOption::CUSTOM("subtype=udlrcfs".into()),
            MountOption::DefaultPermissions,
        ];
        config.mount_options.extend(options.for_fuser());
        let filesystem = Filesystem::new(Arc::clone(&pool))?;
        let busy_poll = Arc::clone(&filesystem.busy_poll);
        let connection = Arc::clone(&filesystem.connection);
        let privileges = Arc::clone(&filesystem.privileges);
        let pages = Arc::clone(&filesystem.pages);
        connection.set_syncs_directories(options.syncs_directories());

        let is_root = rustix::process::geteuid().is_root();
        let block = is_root.then(|| BlockMount::new(&pool, &source, point, options));
        let (session, way) = match block.and_then(|it| it.inspect_err(warn_of_no_sync).ok()) {
            Some((block, device)) => {
                (Session::from_fd(filesystem, device, options.acl, config)?, Way::Block(block))
            }
            None => {
                let mut session = mount_plainly(filesystem, point, options, &config)?;
                let unmounter = session.unmount_callable();
                (session, Way::Plain(unmounter))
            }
        };
        busy_poll.watch(session.as_fd().try_clone_to_owned()?);
        connection.watch(session.as_fd().try_clone_to_owned()?, way.sync_route());
        let attached = Attached { mount: mounts::holder_of(point)?, connection, pages, way };
        if let Way::Block(BlockMount { trap: Some(trap), .. }) = &attached.way {
            trap.arm(&attached.mount)?;
        }
        attached.pages.attach(&attached.mount, session.as_fd())?;
        attached.widen_read_ahead();
        let _ = privileges.device.set(attached.mount.device.clone());
        Ok(Self { attached, session })
    }

    /// Serves requests on other threads, and calls `ended` once the kernel has let go.
    pub fn serve(self, ended: impl FnOnce() + Send + 'static) -> io::Result<Attached> {
        std::thread::Builder::new().name("fuse".into()).spawn(move || {
            if let Err(error) = self.session.run() {
                tracing::error!(%error, "the FUSE session failed");
            }
            ended();
        })?;
        Ok(self.attached)
    }
}

fn warn_of_no_sync(error: &io::Error) {
    tracing::warn!(
        %error,
        "cannot mount on a loop device, so `sync` and `sync -f` will not wait for this pool; load the \
         loop module, or give the container loop devices"
    );
}

fn mount_plainly(
    filesystem: Filesystem,
    point: &Path,
    options: &Options,
    config: &fuser::Config,
) -> Result<Session<Filesystem>> {
    let session = Session::new(filesystem, point, config).map_err(|error| {
        Error::Failed(format!(
            "cannot mount on {}: {}; an ordinary user needs fuse3 installed and a mount point of \
             their own",
            point.display(),
            error.to_string().trim_end()
        ))
    })?;
    // fuser has no way to ask for it.
    if options.flags.contains(MountFlags::NOSYMFOLLOW) {
        remount(point, options)?;
    }
    Ok(session)
}

impl Attached {
    /// Even while it is in use, unless its path has come to lead elsewhere.
    pub fn detach(&mut self) {
        if !self.is_in_place() {
            return;
        }
        let point = self.mount.point.clone();
        let outcome = match &mut self.way {
            Way::Plain(unmounter) => unmounter.unmount(),
            Way::Block(_) => {
                let flags = UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
                #[allow(unsafe_code)]
                // SAFETY: it uses no descriptor.
                let ended =
                    unsafe { isolated::spawn(None, move || rustix::mount::unmount(point, flags)) };
                ended.and_then(|it| Ok(it.outcome.recv().map_err(io::Error::other)??))
            }
        };
        if let Err(error) = outcome {
            tracing::warn!(point = ?self.mount.point, %error, "cannot unmount");
        }
    }

    fn is_in_place(&self) -> bool {
        // The device of a mount that has gone may be another's by now.
        mounts::holder_of(&self.mount.point).is_ok_and(|it| it.device == self.mount.device)
            && self.connection.is_alive()
    }

    /// FUSE starts with 128 KiB. More makes for fewer requests, and only root may allow that. With much
    /// more, pages leave the processor's cache before the program reads them.
    fn widen_read_ahead(&self) {
        let suffix = if matches!(self.way, Way::Block(_)) { "-fuseblk" } else { "" };
        let setting = format!("/sys/class/bdi/{}{suffix}/read_ahead_kb", self.mount.device);
        let _ = std::fs::write(setting, READ_AHEAD_KIB.to_string());
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        self.pages.retire();
        if matches!(self.way, Way::Block(_)) && self.is_in_place() {
            let _ = cut_off(&self.mount);
        }
    }
}
