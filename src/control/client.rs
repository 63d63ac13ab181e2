//! Talks to a daemon.

use std::io::{self, BufReader, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::protocol::{self, Description, Reply, Request};
use super::sockets::{Peer, Socket};
use crate::error::{Error, Result};
use crate::upkeep::Watcher;

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// Room for a scrub that names some millions of files.
const MAX_REPLY_BYTES: u64 = 1 << 30;
/// Another user's daemon could be any program.
const MAX_UNTRUSTED_REPLY_BYTES: u64 = 16 << 20;

pub struct Daemon {
    pub mount_point: PathBuf,
    /// Of its mounts.
    pub device: String,
    pub peer: Peer,
    pub(super) socket: Socket,
}

/// A request that has been sent.
pub struct Conversation<'a> {
    daemon: &'a Daemon,
    replies: BufReader<UnixStream>,
}

impl Daemon {
    pub fn ask(&self, request: &Request, watcher: Watcher<'_>) -> Result<Value> {
        self.send(request)?.finish(watcher)
    }

    pub fn is_release_1(&self) -> bool {
        self.socket.device().is_none()
    }

    /// `None` from a daemon of release 1, and from one that does not serve this user.
    pub fn describe(&self, patience: Duration) -> io::Result<Option<Description>> {
        self.ask_briefly(&Request::Describe, patience)
    }

    /// For a request that is answered from memory. `None` if it is refused.
    pub(super) fn ask_briefly<T: DeserializeOwned>(
        &self,
        request: &Request,
        patience: Duration,
    ) -> io::Result<Option<T>> {
        let mut conversation = self.begin(request, patience)?;
        conversation.replies.get_ref().set_read_timeout(Some(patience))?;
        Ok(match conversation.receive()? {
            Reply::Done(value) => Some(serde_json::from_value(value)?),
            _ => None,
        })
    }

    pub fn send(&self, request: &Request) -> Result<Conversation<'_>> {
        self.begin(request, CONNECT_PATIENCE).map_err(|error| self.unreachable(&error))
    }

    fn begin(&self, request: &Request, patience: Duration) -> io::Result<Conversation<'_>> {
        let (stream, peer) = self.socket.connect(Some(patience))?;
        // Once a daemon has ended, anyone can bind its name.
        if peer != self.peer {
            return Err(io::Error::other("another process has taken its socket"));
        }
        // If it has refused the connection, its reply says why.
        let _ = protocol::send(&stream, request);
        Ok(Conversation { daemon: self, replies: BufReader::new(stream) })
    }

    fn unreachable(&self, error: &io::Error) -> Error {
        Error::Failed(format!(
            "cannot reach the daemon of {}: {error}; if it has died, mount the pool again",
            self.mount_point.display()
        ))
    }
}

impl Conversation<'_> {
    fn receive(&mut self) -> io::Result<Reply> {
        let is_untrusted = !self.daemon.peer.is_root_or_this_user();
        let most_bytes = if is_untrusted { MAX_UNTRUSTED_REPLY_BYTES } else { MAX_REPLY_BYTES };
        protocol::receive(self.replies.by_ref(), most_bytes)
    }

    /// Waits for one reply. `None` if it only told of progress.
    pub fn next(&mut self, watcher: Watcher<'_>) -> Result<Option<Value>> {
        match self.receive().map_err(|error| self.daemon.unreachable(&error))? {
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
