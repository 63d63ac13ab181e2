//! One place that stores named objects. All I/O of a pool passes this trait.

mod bucket;
#[cfg(test)]
mod contract;
mod directory;
mod lease;
mod medium;
pub mod progress;
#[cfg(test)]
pub mod simulated;

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use bucket::Bucket;
pub use directory::{Directory, LOST_AND_FOUND, STAGING};
pub use lease::{Lease, is_unrenewed};
pub use medium::Medium;

use crate::error::Holder;

/// The object that says which pool and which of its backends this is.
pub const LABEL: &str = "label";
/// The folder of journals and checkpoints, within a pool's.
pub const METADATA: &str = "meta";
pub const MAX_LABEL_BYTES: usize = 2 * crate::wire::MAX_VALUE_BYTES;

/// Names that are fetched as they are asked for. After an error, the rest mean nothing.
pub type Names = Box<dyn Iterator<Item = io::Result<String>> + Send>;

/// Names are relative, with `/` between folders. Calls may block for ever; `members` times them.
/// One that takes longer as the pool grows must note its [`progress`].
///
/// Writes need a claim, and succeed only if their bytes are durable *at the backend's location*:
/// a file in a directory that was deleted or moved meanwhile is no copy.
pub trait Backend: Send + Sync {
    /// What is at the location now.
    fn survey(&self) -> io::Result<Survey>;

    /// Changes while anyone adds or deletes objects.
    fn fingerprint(&self) -> io::Result<u64>;

    /// Takes the backend for this process. `WouldBlock` if another has it, which `holder` names.
    fn claim(&self, claim: Claim) -> io::Result<()>;

    fn release(&self);

    /// The free space. `NotFound` if anything was deleted or moved by others since the claim.
    fn check(&self) -> io::Result<Space>;

    /// Returns fewer bytes only at the end of the object.
    fn read(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>>;

    /// The objects and folders directly in `folder`. None if it does not exist.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// The objects directly in `folder`, however many. It may leave out folders, and objects that
    /// come or go meanwhile.
    fn scan(&self, folder: &str) -> io::Result<Names>;

    /// Creates or replaces an object. After a crash it is wholly old or wholly new.
    fn put(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()>;

    /// Like `put`, for a name that nothing refers to yet. A crash may leave any part of it.
    fn create(&self, name: &str, parts: &[IoSlice<'_>]) -> io::Result<()> {
        self.put(name, parts)
    }

    /// Extends a *log* of `offset` bytes, or creates it at offset 0. A crash may keep any part of
    /// the new bytes, and does not harm the old. Reads may find zeros after its end.
    fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Deletes an object or an empty folder. Succeeds if it is absent. A crash may bring it back.
    fn remove(&self, name: &str) -> io::Result<()>;

    fn remove_all(&self, names: &[String]) -> io::Result<()> {
        names.iter().try_for_each(|name| self.remove(name).inspect(|()| progress::note()))
    }

    /// Like `read`, for many bytes that are not worth caching. They start at the returned index.
    fn read_once(&self, name: &str, offset: u64, length: usize) -> io::Result<(Vec<u8>, usize)> {
        Ok((self.read(name, offset, length)?, 0))
    }

    /// Fills `buffer` if that needs no waiting. Unlike all else, it may run on the caller's thread.
    fn read_now(&self, _name: &str, _offset: u64, _buffer: &mut [u8]) -> Attempt {
        Attempt::Declined
    }

    fn read_log(&self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        self.read(name, offset, length)
    }

    fn remove_log(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }

    /// Has what is created from now on belong to this user, if the process may give files away.
    fn set_owner(&self, _owner: Option<Owner>) {}

    /// What it was stored on when it was claimed, if that is on this machine. It does no I/O.
    fn medium(&self) -> Option<Medium> {
        None
    }

    /// If other machines can reach it, and it is claimed. It does no I/O.
    fn lease(&self) -> Option<Arc<Lease>> {
        None
    }

    /// What a bucket's server has been found to do. It does no I/O.
    fn store_traits(&self) -> Option<StoreTraits> {
        None
    }

    /// Tells one that counts its own room of bytes that no `scan` has shown it yet.
    fn expect_unlisted(&self, _bytes: u64) {}

    /// Lets the next write find out again whether a quota holds that was met at least `age` ago.
    /// True if there was one.
    fn forget_quota(&self, _age: Duration) -> bool {
        false
    }

    /// Whether it is a bucket: each call costs a round trip, and perhaps money.
    fn is_remote(&self) -> bool {
        false
    }

    /// Starts to bring bytes into a cache, if there is one and the object has just been read.
    fn prefetch(&self, _name: &str, _offset: u64, _length: u64) {}

    /// Makes the next read of an object come from the medium, not from a cache.
    fn evict(&self, _name: &str) {}

    /// False if calls return at once, so that they need no thread of their own.
    fn may_block(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Make sure that nobody is writing, and change nothing at all.
    Read,
    /// Lock what is there.
    Existing,
    /// Create the location first if it is absent.
    Create,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    Done,
    /// The bytes are on their way, and another attempt may find them.
    Started,
    Declined,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Survey {
    /// The mount point that holds the location. It changes when a disk is not mounted.
    pub anchor: String,
    /// Absent, or empty but for `lost+found`.
    pub is_vacant: bool,
    /// Why this process could not write there, as far as can be told without trying.
    pub write_error: Option<String>,
    /// Of the label.
    pub owner: Option<Owner>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub free_objects: u64,
    /// Equal for backends that draw on the same free space.
    pub device: u64,
    pub is_read_only: bool,
}

/// The field names are those of `status --json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoreTraits {
    /// `None` until a writer has tried them.
    pub conditional_writes: Option<Conditions>,
    pub batch_deletes: bool,
    pub keeps_versions: bool,
    pub throttles_writes: bool,
    /// What the store said, if it has been full.
    pub quota: Option<String>,
}

/// What a store makes of `If-Match` and `If-None-Match` on a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Conditions {
    Honoured,
    /// If the ETag has no quotes.
    HonouredUnquoted,
    Ignored,
    #[serde(other)]
    Refused,
}

/// Whether an error is a limit of this process or machine, and so says nothing about a backend.
pub fn is_local_limit(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::OutOfMemory
        || matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS))
}

/// A backend's answer, `None` if it has failed, or the error if the fault is this machine's.
pub fn answer<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if is_local_limit(&error) => Err(error),
        outcome => Ok(outcome.ok()),
    }
}

/// Who has refused a claim.
pub fn holder(refusal: &io::Error) -> Holder {
    let named = refusal.get_ref().and_then(|it| it.downcast_ref::<Holder>());
    named.cloned().unwrap_or_else(|| Holder::named("another udlrcfs process"))
}

pub fn is_unreachable(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::NotConnected)
}

/// By a file's owner or mode. A bucket's refusal has other remedies.
pub fn is_denied(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EACCES)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
