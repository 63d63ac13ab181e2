//! One request and its replies, each a line of JSON. The daemon may be of an earlier release.

use std::io::{self, BufRead, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::crypto::Secret;
use crate::error::{Error, Result};
use crate::upkeep::Progress;

pub const MAX_REQUEST_BYTES: u64 = 1 << 20;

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
    CreateSnapshot {
        name: Option<String>,
    },
    ListSnapshots,
    DeleteSnapshots {
        names: Vec<String>,
    },
    ListKeys,
    AddKey {
        key: Secret,
    },
    RemoveKey {
        slot: u32,
        kept: Secret,
    },
    /// The identities of the backends.
    Backends,
    /// Makes all changes durable.
    Sync,
    /// Reports progress once at the start, and its outcome when the backends are released.
    AwaitExit,
    Stop,
    Describe,
    /// The daemon's part of new mount options. The client sees to the kernel's.
    Remount {
        is_read_only: bool,
        is_degraded: bool,
        syncs_directories: bool,
    },
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Description {
    pub mount_point: String,
    /// What its first mount covered: a device, and a directory on that.
    pub covered: Option<(String, String)>,
    /// The kernel still has a mount of it, in some namespace, or an open file.
    pub is_connected: bool,
    /// It is connected, and has not been told to stop.
    pub is_serving: bool,
    pub open_files: u64,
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

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

pub fn receive<T: DeserializeOwned>(from: impl BufRead, most_bytes: u64) -> io::Result<T> {
    let mut line = String::new();
    match from.take(most_bytes).read_line(&mut line)? as u64 {
        0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it has ended")),
        length if length == most_bytes => {
            Err(io::Error::other(format!("the message is longer than {} MiB", most_bytes >> 20)))
        }
        _ => Ok(serde_json::from_str(&line)?),
    }
}
