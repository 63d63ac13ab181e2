//! What can be wrong with the cache, and the remedy for each.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use bytesize::ByteSize;

use crate::backend;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error(
        "files in it have been deleted, or its disk has gone. It is used again once it is at rest"
    )]
    Missing,
    #[error(
        "nothing is mounted at {anchor}, where its disk was. Mount that; or if the cache is to be on \
         the disk that is there now, delete {}", file.display()
    )]
    Unmounted { anchor: String, file: PathBuf },
    #[error("{0}, and is left alone. Give the cache another `path`, which is absent or empty")]
    Foreign(String),
    #[error(
        "it is not created until its mount point is on record, or it could fill the wrong disk. {} \
         cannot be used: {error}. Mount its disk, and then mend that, or give the file this line: {line}",
        file.display()
    )]
    Unrecorded { file: PathBuf, error: String, line: String },
    #[error(
        "it cannot be kept up: {0}. Check its disk and permissions; `udlrcfs wait` tries again"
    )]
    Failing(String),
    #[error("it is slow or does not answer, so reads go to the backends. Check its disk")]
    Slow,
    #[error("its disk has room for only {} of it. Free space or inodes there and run `udlrcfs wait`, or lower `size`", ByteSize(*.0))]
    Full(u64),
    #[error(
        "{0} of its copies could not be read, and have been given up. If more follow, check its disk"
    )]
    Rotten(u64),
}

impl Problem {
    /// As `status --json` has it.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Unmounted { .. } => "unmounted",
            Self::Foreign(_) => "foreign",
            Self::Unrecorded { .. } | Self::Failing(_) => "failing",
            Self::Slow => "slow",
            Self::Full(_) => "full",
            Self::Rotten(_) => "rotten",
        }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound => Self::Missing,
            ErrorKind::TimedOut => Self::Slow,
            ErrorKind::WouldBlock => {
                Self::Failing(format!("it is in use by {}", backend::holder(&error)))
            }
            _ if backend::is_full(&error) => Self::Full(0),
            _ => Self::Failing(error.to_string()),
        }
    }
}
