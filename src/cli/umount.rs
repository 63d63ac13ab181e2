//! `umount`: returns once everything is durable and the backends are released.

use std::path::Path;

use super::{Exit, output};
use crate::control::{Daemon, Request};
use crate::error::{Error, Result};
use crate::{fuse, mounts};

pub fn umount(directory: &Path, is_forced: bool) -> Result<Exit> {
    let point = mounts::resolve(directory)?;
    let daemon = Daemon::at(&point).ok_or_else(|| {
        Error::Config(format!(
            "{directory:?} is not a udlrcfs mount point; `findmnt -t fuse.udlrcfs` lists them"
        ))
    })?;
    if daemon.is_dead() {
        fuse::unmount(&point, true)?;
        output::note("cleared a mount whose daemon had died; the next mount recovers the pool");
        return Ok(Exit::Done);
    }
    let quietly = &mut |_| true;
    fuse::write_back(&point);
    // While it is mounted, what cannot be saved is at least still there.
    if !is_forced && let Err(error) = daemon.ask(&Request::Sync, quietly) {
        return Err(Error::Failed(format!(
            "still mounted, as the latest changes cannot be saved: {error}. \
             `udlrcfs status` says what would help. To give them up, add --force"
        )));
    }
    let mut exit = daemon.send(&Request::AwaitExit)?;
    exit.next(quietly)?;
    fuse::unmount(&point, is_forced)?;
    // Bind mounts and open files would keep it going. If it has ended already, this fails.
    let _ = daemon.ask(&Request::Stop, quietly);
    exit.finish(quietly).map(|_| Exit::Done)
}
