//! Who uses a mounted pool. The kernel refuses an unmount only for users of that very mount.
//!
//! A new mount namespace starts with a *copy* of every mount, which nobody there has asked for. An idle
//! copy is no use of the pool. A bind mount, a container's volume and an overlay are.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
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
    /// The mount that is to go.
    target: Option<Mount>,
    /// What that covers, and what the daemon's first mount did, each with its path.
    places: Vec<(Place, PathBuf)>,
    own_root: Option<(String, PathBuf)>,
}

/// A device, and a directory on it.
type Place = (String, String);

/// The mounts of one namespace, and a process in it unless that is this one's.
type View = (Option<Process>, Vec<Mount>);

impl<'a> Usage<'a> {
    pub fn new(daemon: &'a Daemon, mount: Option<&Mount>) -> Result<Self> {
        let table = mounts::table()?;
        let own = mount.and_then(|it| Some((it.covered(&table)?, it.point.clone())));
        let first = describe(daemon).and_then(|it| Some((it.covered?, daemon.mount_point.clone())));
        let places = own.into_iter().chain(first).collect();
        Ok(Self { daemon, target: mount.cloned(), places, own_root: root_of(&table) })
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
            // The kernel would pass the unmount on to whatever a follower has put in that place.
            let taken = Vec::from_iter(views().flat_map(|(_, table)| {
                Vec::from_iter(table.iter().filter(|it| !is_own(it)).map(|it| it.covered(&table)))
            }));
            for (process, table) in processes::other_mount_tables() {
                let is_harmless = |copy: &&Mount| {
                    let parent = table.iter().find(|it| it.id == copy.parent_id);
                    parent.is_some_and(|it| it.groups.is_empty())
                        || !taken.contains(&copy.covered(&table))
                };
                let copies =
                    table.iter().filter(is_own).filter(|it| self.is_copy(it, &table, true));
                for copy in copies.filter(is_harmless) {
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

    /// A recursive bind of a folder above covers the same directory too. But it shows it at another
    /// path or under another root, and unless it follows this mount, an unmount is meant not to reach it.
    fn is_copy(&self, mount: &Mount, table: &[Mount], is_elsewhere: bool) -> bool {
        let (covered, target) = (mount.covered(table), self.target.as_ref());
        let is_at_place = |(place, _): &&(Place, PathBuf)| Some(place) == covered.as_ref();
        let follows = |target: &Mount| {
            target.groups.iter().any(|group| mount.groups.contains(group))
                && self.places.first().is_some_and(|it| is_at_place(&it))
        };
        // In this namespace, the first mount is no copy of a later one.
        let is_inherited = (is_elsewhere || target.is_none())
            && root_of(table) == self.own_root
            && self.places.iter().filter(is_at_place).any(|(_, point)| *point == mount.point);
        is_inherited || target.is_some_and(|it| it.id == mount.id || follows(it))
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
        // A container that has changed its root still names the layers as they were outside.
        let points = own.iter().map(|it| &it.point).chain(self.places.iter().map(|it| &it.1));
        let is_on_pool = |layer: &Path| points.clone().any(|point| layer.starts_with(point));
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

/// The device and the directory that a view starts at.
fn root_of(table: &[Mount]) -> Option<(String, PathBuf)> {
    let root = table.iter().rfind(|it| it.point == Path::new("/"))?;
    Some((root.device.clone(), root.root.clone()))
}

fn has_layer(mount: &Mount, is_wanted: impl Fn(&Path) -> bool) -> bool {
    let options = mount.options.split(',').filter_map(|it| it.split_once('='));
    let names = ["upperdir", "lowerdir", "lowerdir+", "datadir+"];
    let lists = options.filter_map(|(name, list)| names.contains(&name).then_some(list));
    let mut layers = lists
        .flat_map(|list| list.split(':'))
        .filter(|it| !it.is_empty())
        .map(|it| mounts::unescape(it.as_bytes()));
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
