//! Everything that can go wrong above the backends. Programs see its errno, and people its
//! message.

use std::io;
use std::time::Duration;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Bad usage or configuration. The text names the cause and the remedy.
    #[error("{0}")]
    Config(String),
    /// The request was sound but could not be met. The text names the cause and the remedy.
    #[error("{0}")]
    Failed(String),
    #[error("backend {backend} is in use by {holder}; unmount the pool there, or end that process")]
    Busy { backend: String, holder: Holder },
    #[error("the pool is read-only: {0}")]
    ReadOnly(&'static str),
    #[error("the backends are full; delete files or snapshots, or free space on their disks")]
    NoSpace,
    #[error("too few shards of stripe {0} are left; bring back the backends that are gone")]
    Unreadable(u64),
    #[error("no such file or directory")]
    NotFound,
    #[error("its snapshot has been deleted")]
    Stale,
    #[error("a snapshot cannot be changed")]
    InSnapshot,
    #[error("the name exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the file has too many links")]
    TooManyLinks,
    #[error("no such attribute")]
    NoAttribute,
    #[error("the file's extended attributes would be too large")]
    AttributesTooLarge,
    #[error("there is no data or hole at or after that offset")]
    PastEnd,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("invalid argument")]
    Invalid,
    /// A limit of this process or machine, which says nothing about the backends.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Whoever has a backend.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{name}")]
pub struct Holder {
    pub name: String,
    pub lease: Option<ForeignLease>,
}

/// Another's lease, as it was seen.
#[derive(Clone, Debug)]
pub struct ForeignLease {
    /// It changes for as long as its holder lives.
    pub text: String,
    /// Until it runs out, unless it is renewed.
    pub left: Duration,
}

impl Holder {
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), lease: None }
    }
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Config(_) | Self::Failed(_) | Self::Unreadable(_) => libc::EIO,
            Self::Busy { .. } => libc::EBUSY,
            Self::ReadOnly(_) | Self::InSnapshot => libc::EROFS,
            Self::Stale => libc::ESTALE,
            Self::NoSpace | Self::AttributesTooLarge => libc::ENOSPC,
            Self::NotFound => libc::ENOENT,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::FileTooLarge => libc::EFBIG,
            Self::TooManyLinks => libc::EMLINK,
            Self::NoAttribute => libc::ENODATA,
            Self::PastEnd => libc::ENXIO,
            Self::NotPermitted => libc::EPERM,
            Self::Unsupported => libc::EOPNOTSUPP,
            Self::Invalid => libc::EINVAL,
            // The caller's own descriptors are not what ran out.
            Self::Io(error) if error.kind() == io::ErrorKind::OutOfMemory => libc::ENOMEM,
            Self::Io(_) => libc::EIO,
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::Io(error) => return error,
            Error::Config(_) => io::ErrorKind::InvalidInput,
            Error::Failed(_) | Error::Unreadable(_) => io::ErrorKind::Other,
            _ => Self::from_raw_os_error(error.errno()).kind(),
        };
        Self::new(kind, error.to_string())
    }
}

impl From<crate::code::Error> for Error {
    fn from(error: crate::code::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Returns `Error::Config` with the given message unless the condition holds.
macro_rules! ensure_config {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::Error::Config(format!($($message)+)));
        }
    };
}
pub(crate) use ensure_config;
