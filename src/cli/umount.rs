//! `umount`: returns once everything is durable and the backends are released.

use std::path::Path;

use super::arguments::PoolName;
use super::usage::Usage;
use super::{Exit, output};
use crate::config::Config;
use crate::control::{self, Daemon, Request};
use crate::error::{Error, Result};
use crate::mounts::{self, Mount, POOL_TYPES};
use crate::{fuse, shell};

pub fn umount(pool: &PoolName, is_forced: bool) -> Result<Exit> {
    let (daemon, mount) = match &pool.backends {
        Some(file) => by_backends(file)?,
        None => {
            let mount = mount_at(pool.mount_point.as_deref().unwrap_or(Path::new("")))?;
            match Daemon::of(&mount) {
                Ok(daemon) => (daemon, Some(mount)),
                Err(_) if control::is_dead(&mount) => return clear(&mount),
                Err(error) if is_forced => {
                    fuse::cut_off(&mount)?;
                    output::warn(&format!("detached the mount, but {error}"));
                    return Ok(Exit::Done);
                }
                Err(error) => return Err(error),
            }
        }
    };
    let quietly = &mut |_| true;
    // Whoever may not administer the pool hears that first.
    daemon.ask(&Request::Backends, quietly)?;
    let usage = Usage::new(&daemon, mount.as_ref())?;
    if !is_forced && let Some(user) = usage.user() {
        return Err(Error::Failed(format!(
            "still mounted, as the pool is busy: {user}. End that, or cut it off with --force"
        )));
    }
    // While it is mounted, what cannot be saved is at least still there.
    save(&daemon, "--force").or_else(|error| if is_forced { Ok(()) } else { Err(error) })?;
    let mut exit = daemon.send(&Request::AwaitExit)?;
    exit.next(quietly)?;
    if let Some(mount) = &mount {
        let unmount = if is_forced { fuse::unmount_lazily } else { fuse::unmount };
        unmount(&mount.point)?;
    }
    if !is_forced && let Some(user) = usage.release_copies() {
        return Err(Error::Failed(format!(
            "no longer mounted here, but the pool is still busy: {user}. It closes once that ends, \
             or with `udlrcfs umount --force {}`",
            shell::pool_arguments(
                None,
                pool.backends.as_deref().unwrap_or(Path::new(&mount.unwrap_or_default().source))
            )
        )));
    }
    // Whatever is left would keep it going. If it has ended already, this fails.
    let _ = daemon.ask(&Request::Stop, quietly);
    exit.finish(quietly).map(|_| Exit::Done)
}

/// `force` is the option that goes on regardless.
pub fn save(daemon: &Daemon, force: &str) -> Result<()> {
    daemon.ask(&Request::Sync, &mut |_| true).map(drop).map_err(|error| {
        Error::Failed(format!(
            "still mounted, as the latest changes cannot be saved: {error}. \
             `udlrcfs status` says what would help. To give them up, add {force}"
        ))
    })
}

pub fn mount_at(directory: &Path) -> Result<Mount> {
    control::mount_at(&mounts::resolve(directory)?).ok_or_else(|| {
        Error::Config(format!(
            "{directory:?} is not a udlrcfs mount point; `findmnt -t {}` lists them",
            POOL_TYPES.join(",")
        ))
    })
}

/// With its mount in this namespace, if it has one that nothing covers.
fn by_backends(file: &Path) -> Result<(Daemon, Option<Mount>)> {
    let daemon = Daemon::holding(&Config::load(file)?).ok_or_else(|| {
        Error::Config(format!(
            "no daemon serves the pool of {file:?}; `findmnt -t {}` lists the mounts",
            POOL_TYPES.join(",")
        ))
    })?;
    let is_on_top = |it: &Mount| mounts::device_of(&it.point).is_some_and(|it| it == daemon.device);
    let mount = control::mount_at(&daemon.mount_point).filter(is_on_top);
    Ok((daemon, mount))
}

fn clear(mount: &Mount) -> Result<Exit> {
    fuse::unmount_lazily(&mount.point)?;
    output::note("cleared a mount whose daemon had died; the next mount recovers the pool");
    Ok(Exit::Done)
}
