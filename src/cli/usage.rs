//! Who uses a mounted pool. The kernel refuses an unmount only for users of that very mount.
//!
//! A new mount namespace starts with a *copy* of every mount, which nobody there has asked for. An idle
//! copy is no use of the pool. A bind mount, a container's volume and an overlay are.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::control::{Daemon, Description};
use crate::error::Result;
use crate::mounts::{self, Mount};
use crate::processes::{self, Process};

const ANSWER_PATIENCE: Duration = Duration::from_secs(10);
/// The kernel tells of a closed file or an ended namespace a moment later.
const SETTLING_TIME: Duration = Duration::from_secs(1);

pub struct Usage<'a> {
    daemon: &'a Daemon,
    /// What the mount that is to go covers.
    place: Option<Place>,
    /// What the daemon's first mount did.
    first_place: Option<Place>,
}

/// A device, and a directory on it.
type Place = (String, String);

/// The mounts of one namespace, and a process in it unless that is this one's.
type View = (Option<Process>, Vec<Mount>);

impl<'a> Usage<'a> {
    pub fn new(daemon: &'a Daemon, mount: Option<&Mount>) -> Result<Self> {
        let table = mounts::table()?;
        let first_place = describe(daemon).and_then(|it| it.covered);
        Ok(Self { daemon, place: mount.and_then(|it| it.covered(&table)), first_place })
    }

    /// What an unmount would cut off, in words.
    pub fn user(&self) -> Option<String> {
        settled(|| self.open_file()).or_else(|| views().find_map(|view| self.other_mount(&view)))
    }

    /// Unmounts the copies, once the mount has gone. What still holds the pool then is a user that no
    /// table shows.
    pub fn release_copies(&self) -> Option<String> {
        let is_own = |mount: &&Mount| mount.device == self.daemon.device;
        settled(|| {
            describe(self.daemon).filter(|it| it.is_connected)?;
            for (process, table) in processes::other_mount_tables() {
                for copy in table.iter().filter(is_own).filter(|it| self.is_copy(it, &table, true))
                {
                    if process.unmount(copy).is_err_and(|it| it.kind() == ErrorKind::ResourceBusy) {
                        return Some(format!("it is in use in the namespace of {process}"));
                    }
                }
            }
            describe(self.daemon).filter(|it| it.is_connected)?;
            // Only root can unmount a copy, and not one in a user namespace. Those are cut off.
            let mounts = Vec::from_iter(views().flat_map(|view| view.1));
            let is_explained = mounts.iter().any(|it| is_own(&it))
                && !mounts.iter().any(|it| has_layer(it, Path::is_relative));
            let unseen =
                "an overlay, or a mount that is detached or in a namespace out of sight, holds it";
            self.open_file().or_else(|| (!is_explained).then(|| unseen.into()))
        })
    }

    /// In this namespace, the first mount is no copy of a later one.
    fn is_copy(&self, mount: &Mount, table: &[Mount], is_elsewhere: bool) -> bool {
        let first = self.first_place.as_ref().filter(|_| is_elsewhere || self.place.is_none());
        mount.covered(table).is_some_and(|it| [self.place.as_ref(), first].contains(&Some(&it)))
    }

    fn open_file(&self) -> Option<String> {
        let open_files = describe(self.daemon).map_or(0, |it| it.open_files);
        let find = if open_files > 0 { processes::suspects } else { processes::users_of };
        match &find(&self.daemon.device)[..] {
            [] => (open_files > 0).then(|| {
                "a file is open in a loop device, in an NFS server, or in a process that this \
                 user cannot see"
                    .into()
            }),
            users => Some(format!("it is in use by {}", processes::listed(users))),
        }
    }

    fn other_mount(&self, (process, table): &View) -> Option<String> {
        let own = Vec::from_iter(table.iter().filter(|it| it.device == self.daemon.device));
        let is_on_pool = |layer: &Path| own.iter().any(|it| layer.starts_with(&it.point));
        let bound =
            own.iter().copied().find(|mount| !self.is_copy(mount, table, process.is_some()));
        let (what, mount) = match bound {
            Some(mount) => ("it is also mounted", mount),
            None => (
                "it holds a layer of the overlay",
                table.iter().find(|it| has_layer(it, is_on_pool))?,
            ),
        };
        let place = process.map(|it| format!(" in the namespace of {it}")).unwrap_or_default();
        Some(format!("{what} at {:?}{place}", mount.point))
    }
}

pub fn describe(daemon: &Daemon) -> Option<Description> {
    daemon.describe(ANSWER_PATIENCE).ok().flatten()
}

fn views() -> impl Iterator<Item = View> {
    let others = processes::other_mount_tables().map(|(process, table)| (Some(process), table));
    std::iter::once((None, mounts::table().unwrap_or_default())).chain(others)
}

fn has_layer(mount: &Mount, is_wanted: impl Fn(&Path) -> bool) -> bool {
    let lists = ["upperdir=", "lowerdir="].into_iter().filter_map(|name| mount.option(name));
    let mut layers =
        lists.flat_map(|list| list.split(':')).map(|it| mounts::unescape(it.as_bytes()));
    mount.filesystem == "overlay" && layers.any(|it| is_wanted(Path::new(OsStr::from_bytes(&it))))
}

/// What `find` still finds after a moment.
fn settled(find: impl Fn() -> Option<String>) -> Option<String> {
    let deadline = Instant::now() + SETTLING_TIME;
    loop {
        match find() {
            Some(_) if Instant::now() < deadline => std::thread::sleep(SETTLING_TIME / 50),
            found => return found,
        }
    }
}
