//! Finds the daemon behind a mount, or the one that has a pool's backends.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::sockets::{self, Peer, Socket};
use super::{Daemon, Request};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::mounts::{self, Mount};
use crate::processes::{self, Process};
use crate::workers;

const PATIENCE: Duration = Duration::from_secs(10);
/// The daemon of some other pool may be stopped, or a disk hung, and must not hold up this pool.
const BYSTANDER_PATIENCE: Duration = Duration::from_secs(2);
const DISK_PATIENCE: Duration = Duration::from_millis(500);

/// The mount of a pool that holds `path`. It asks nothing of that mount.
pub fn mount_holding(path: &Path) -> Result<Mount> {
    let mount = mounts::holder_of(path)?;
    mount.is_pool().then_some(mount).ok_or_else(|| {
        Error::Config(format!(
            "{path:?} is not on a udlrcfs mount; give a mount point, or --backends for a pool \
             that is not mounted"
        ))
    })
}

/// The mount of a pool at exactly this resolved path.
pub fn mount_at(point: &Path) -> Option<Mount> {
    mount_holding(point).ok().filter(|mount| mount.point == point)
}

/// Whether a mount has outlived its daemon.
pub fn is_dead(mount: &Mount) -> bool {
    // A daemon that is only stopped never answers.
    let failure = |point| rustix::fs::statvfs(point).err();
    workers::each_within([mount.point.clone()], BYSTANDER_PATIENCE, failure)
        == [Some(Errno::NOTCONN)]
}

impl Daemon {
    /// Only the user who made the mount may answer for it.
    pub fn of(mount: &Mount) -> Result<Self> {
        let mut problem = "its socket is gone; if it has died, mount the pool again".into();
        let deadline = Instant::now() + BYSTANDER_PATIENCE;
        for network in networks(processes::others()) {
            let claiming = sockets::listed(network).into_iter().filter(|it| it.claims(mount));
            for (socket, peer) in sockets::answering(claiming.collect(), deadline) {
                if Some(peer.uid) != owner(mount) {
                    continue;
                }
                let daemon = Self::behind(mount, socket, peer);
                match daemon.describe(PATIENCE) {
                    // An earlier mount had this device, and its daemon is still saving.
                    Ok(Some(it)) if !it.is_connected => {}
                    Ok(_) => return Ok(daemon),
                    Err(error) => {
                        problem = format!(
                            "{peer} does not answer: {error}; if it is stopped, let it continue"
                        )
                    }
                }
            }
        }
        Err(Error::Failed(format!(
            "cannot reach the daemon of {}: {problem}",
            mount.point.display()
        )))
    }

    /// The daemon that serves any of these backends, wherever its mounts are. Only root, this user,
    /// and those who could change the pool anyway may answer.
    pub fn holding(config: &Config) -> Option<Self> {
        let (owners, lock_holders) = owners_and_lock_holders(config);
        let is_trusted = |peer: &Peer| peer.is_root_or_this_user() || owners.contains(&peer.uid);
        let all = networks(lock_holders.iter().copied()).flat_map(sockets::listed).collect();
        let trusted = sockets::answering(all, Instant::now() + BYSTANDER_PATIENCE)
            .filter(|(_, peer)| is_trusted(peer));
        let mut serving = trusted.filter_map(|(socket, peer)| Self::if_serving(socket, peer));
        serving.find(|daemon| {
            daemon.peer.process.is_some_and(|it| lock_holders.contains(&it))
                || daemon.lists_any(config)
        })
    }

    fn behind(mount: &Mount, socket: Socket, peer: Peer) -> Self {
        Self { mount_point: mount.point.clone(), device: mount.device.clone(), peer, socket }
    }

    fn if_serving(socket: Socket, peer: Peer) -> Option<Self> {
        let find = |table: Vec<Mount>| {
            table.into_iter().find(|it| socket.claims(it) && owner(it) == Some(peer.uid))
        };
        let mount = mounts::table().ok().and_then(find);
        let mount = mount.or_else(|| processes::other_mount_tables().find_map(|it| find(it.1)));
        let device = socket.device().unwrap_or_default().into();
        let unseen = Mount { device, ..Mount::default() };
        let mut daemon = Self::behind(mount.as_ref().unwrap_or(&unseen), socket, peer);
        match daemon.describe(BYSTANDER_PATIENCE).ok()? {
            Some(it) if !it.is_serving => return None,
            Some(it) => daemon.mount_point = mount.map_or(it.mount_point.into(), |it| it.point),
            // Of release 1, or closed to this user. Its mount shows that it is serving.
            None if mount.is_some() => {}
            None => return None,
        }
        Some(daemon)
    }

    /// In a container the same path can be another directory, so there only a lock counts.
    fn lists_any(&self, config: &Config) -> bool {
        let shares_paths = self.peer.process.is_some_and(|it| it.shares_namespace("mnt"))
            || mounts::table().is_ok_and(|all| all.iter().any(|it| it.device == self.device));
        let own = self.ask_briefly::<Vec<String>>(&Request::Backends, BYSTANDER_PATIENCE);
        let own = own.ok().flatten().unwrap_or_default();
        let mut comparable =
            config.backends.iter().filter(|it| shares_paths || it.path().is_none());
        comparable.any(|it| own.contains(&it.identity()))
    }
}

fn owner(mount: &Mount) -> Option<u32> {
    mount.option("user_id=").filter(|_| mount.is_pool())?.parse().ok()
}

/// This network namespace, and then each other that one of `processes` is in.
fn networks(processes: impl Iterator<Item = Process>) -> impl Iterator<Item = Option<Process>> {
    std::iter::once(None).chain(processes::one_in_each_other("net", processes).map(Some))
}

/// The owners of the configuration and the directories, and the processes that have locked those.
fn owners_and_lock_holders(config: &Config) -> (Vec<u32>, Vec<Process>) {
    let directories = config.backends.iter().filter_map(|it| it.path());
    let look = |path: PathBuf| {
        let found = path.metadata().ok()?;
        Some((found.uid(), processes::lock_key(&path).filter(|_| found.is_dir())))
    };
    let paths = directories.chain([&*config.file]).map(Path::to_owned);
    let answers = workers::each_within(paths, DISK_PATIENCE, look);
    let (owners, keys): (_, Vec<_>) = answers.into_iter().flatten().unzip();
    (owners, processes::lock_holders(&Vec::from_iter(keys.into_iter().flatten())))
}
