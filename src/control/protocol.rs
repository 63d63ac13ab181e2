//! One request and its replies, each a line of JSON. Both ends are the same program.

use std::io::{self, BufRead, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::SocketAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::upkeep::Progress;

pub const FILESYSTEM_TYPE: &str = "fuse.udlrcfs";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Status,
    Inspect {
        ino: u64,
    },
    Wait,
    Repair,
    Scrub,
    Restripe,
    AddBackend {
        path: String,
    },
    RemoveBackend {
        path: String,
    },
    ReplaceBackend {
        old: String,
        new: String,
    },
    /// The identities of the backends.
    Backends,
    /// Makes all changes durable.
    Sync,
    /// Reports progress once at the start, and its outcome when the backends are released.
    AwaitExit,
    Stop,
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Progress(Progress),
    Done(serde_json::Value),
    Failed(String),
    Refused(String),
}

impl From<Result<serde_json::Value>> for Reply {
    fn from(outcome: Result<serde_json::Value>) -> Self {
        match outcome {
            Ok(value) => Self::Done(value),
            Err(Error::Config(message)) => Self::Refused(message),
            Err(error) => Self::Failed(error.to_string()),
        }
    }
}

/// The socket is abstract and named after the mount's source, so the mount table is all that a
/// client needs, and a crash leaves no file behind.
pub fn address(source: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(source)
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(mut from: impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    if from.read_line(&mut line)? == 0 {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it has ended"));
    }
    Ok(serde_json::from_str(&line)?)
}
