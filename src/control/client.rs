//! Finds the daemon behind a mount, and talks to it.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;

use super::protocol::{self, FILESYSTEM_TYPE, Reply, Request};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::mounts::{self, Mount};
use crate::upkeep::Watcher;

/// The daemon of some other pool may be stopped, and must not hold up this one.
const ROLL_CALL_PATIENCE: Duration = Duration::from_secs(2);

pub struct Daemon {
    pub mount_point: PathBuf,
    source: String,
    owner: Option<u32>,
}

/// A request that has been sent.
pub struct Conversation<'a> {
    daemon: &'a Daemon,
    replies: BufReader<UnixStream>,
}

impl Daemon {
    fn of(mount: Mount) -> Option<Self> {
        let owner =
            mount.options.split(',').find_map(|it| it.strip_prefix("user_id=")?.parse().ok());
        let Mount { point: mount_point, source, filesystem, .. } = mount;
        (filesystem == FILESYSTEM_TYPE).then_some(Self { mount_point, source, owner })
    }

    /// The daemon of the mount that holds `path`. It asks nothing of that mount.
    pub fn serving(path: &Path) -> Result<Self> {
        Self::of(mounts::holder_of(path)?).ok_or_else(|| {
            Error::Config(format!(
                "{path:?} is not on a udlrcfs mount; give a mount point, or --backends for a pool \
                 that is not mounted"
            ))
        })
    }

    /// The daemon of the mount at exactly this resolved path.
    pub fn at(point: &Path) -> Option<Self> {
        Self::serving(point).ok().filter(|daemon| daemon.mount_point == point)
    }

    /// The daemon that has any of these backends.
    pub fn holding(config: &Config) -> Option<Self> {
        let is_listed = |found: &String| config.backends.iter().any(|it| it.identity() == *found);
        mounts::table().ok()?.into_iter().filter_map(Self::of).find(|daemon| {
            let answer = daemon.send(&Request::Backends).and_then(|conversation| {
                conversation.replies.get_ref().set_read_timeout(Some(ROLL_CALL_PATIENCE))?;
                conversation.finish(&mut |_| true)
            });
            let backends =
                answer.ok().and_then(|it| serde_json::from_value::<Vec<String>>(it).ok());
            backends.is_some_and(|backends| backends.iter().any(is_listed))
        })
    }

    /// Whether the mount has outlived its daemon.
    pub fn is_dead(&self) -> bool {
        let is_cut_off =
            || rustix::fs::statvfs(&self.mount_point).err() == Some(rustix::io::Errno::NOTCONN);
        self.connect().is_err() && is_cut_off()
    }

    pub fn ask(&self, request: &Request, watcher: Watcher<'_>) -> Result<Value> {
        self.send(request)?.finish(watcher)
    }

    pub fn send(&self, request: &Request) -> Result<Conversation<'_>> {
        let stream = self.connect().map_err(|error| self.unreachable(&error))?;
        // If it has refused the connection, its reply says why.
        let _ = protocol::send(&stream, request);
        Ok(Conversation { daemon: self, replies: BufReader::new(stream) })
    }

    fn connect(&self) -> io::Result<UnixStream> {
        let stream = UnixStream::connect_addr(&protocol::address(&self.source)?)?;
        // Once a daemon has died, anyone can bind its name.
        if Some(rustix::net::sockopt::socket_peercred(&stream)?.uid.as_raw()) != self.owner {
            return Err(io::Error::other("another user has taken its socket"));
        }
        Ok(stream)
    }

    fn unreachable(&self, error: &io::Error) -> Error {
        Error::Failed(format!(
            "cannot reach the daemon of {}: {error}; if it has died, mount the pool again",
            self.mount_point.display()
        ))
    }
}

impl Conversation<'_> {
    /// Waits for one reply. `None` if it only told of progress.
    pub fn next(&mut self, watcher: Watcher<'_>) -> Result<Option<Value>> {
        match protocol::receive(&mut self.replies)
            .map_err(|error| self.daemon.unreachable(&error))?
        {
            Reply::Progress(progress) => crate::upkeep::report(watcher, progress).map(|()| None),
            Reply::Done(value) => Ok(Some(value)),
            Reply::Failed(message) => Err(Error::Failed(message)),
            Reply::Refused(message) => Err(Error::Config(message)),
        }
    }

    pub fn finish(mut self, watcher: Watcher<'_>) -> Result<Value> {
        loop {
            if let Some(value) = self.next(watcher)? {
                return Ok(value);
            }
        }
    }
}
