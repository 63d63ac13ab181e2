//! File operations on a pool, and making them durable. Usable without a mount.
//!
//! docs/contributing.md has the order of the locks.

mod acl;
mod admit;
mod attributes;
mod checkpoint;
mod classes;
mod clone;
mod close;
mod commit;
mod compression;
mod copying;
mod data;
mod features;
mod force;
mod garbage;
mod heat;
mod keys;
mod listing;
mod mappable;
mod namespace;
mod open;
mod overdraft;
mod pack;
mod preallocate;
mod read_back;
mod remount;
mod roster;
mod seal_queue;
mod sealing;
mod siblings;
mod snapshots;
mod state;
mod stream;
mod stripes;
mod tend;
mod unlock;
mod usage;
mod vet;
mod waiting_pages;
mod window;
mod worth;
mod write_back;
mod xattrs;

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex, RwLock};

pub use attributes::{AttributeChanges, Stat};
pub use classes::{CLASS_XATTR, ClassSource, LEVELS};
pub use clone::CopyRange;
pub use compression::COMPRESSION_XATTR;
pub use copying::Copying;
pub use data::Seek;
pub use garbage::Pin;
pub use heat::Reading;
pub use mappable::Sequence;
pub use namespace::{MAX_NAME_BYTES, NewNode, Rename};
pub use open::{Access, Creation};
pub use pack::{Goal, StripePieces, pack_together};
pub use preallocate::Allocate;
pub use snapshots::{SnapshotReport, utc_text};
pub use state::State;
pub use stream::FRAGMENT_BYTES;
pub use worth::{Weight, Worth};
pub use write_back::PageCache;
pub use xattrs::{EFFECTIVE_CLASS_XATTR, XattrMode};

use crate::config::{BackendConfig, Config};
use crate::error::Result;
use crate::ids::BackendId;
use crate::members::{Members, Site};
use crate::meta::Journal;
use crate::store::Store;

pub struct Pool {
    pub config: Config,
    pub members: Arc<Members>,
    pub store: Store,
    pub file_traffic: FileTraffic,
    heat: Mutex<heat::HeatMap>,
    heat_clock: heat::Clock,
    access: Mutex<Access>,
    /// It was opened for salvage, and its latest commits cannot be read.
    pub has_lost_tail: bool,
    /// Why its history may be that of a copy. It is not written then.
    doubt: Mutex<Option<String>>,
    /// It has been written without a quorum since it was opened.
    was_forced: AtomicBool,
    connect: Connect,
    /// Members with this id or a later one have joined since it was opened.
    first_new_id: BackendId,
    state: Mutex<State>,
    /// Held from a commit's cut until it is durable.
    journal: Mutex<Journal>,
    /// Held while backends are attached or a checkpoint is written.
    membership: Mutex<()>,
    reading_back: Mutex<()>,
    placing: RwLock<()>,
    collecting: Mutex<()>,
    streams: Mutex<stream::Streams>,
    read_ahead_bytes: Arc<AtomicU64>,
    /// Wakes those who wait for memory, for their turn to seal, or for the seals of a cut.
    seal_ended: Condvar,
    /// Wakes writers that make way for `fsync`.
    sync_advanced: Condvar,
    /// Rings when the buffer has gained a stripe's worth.
    pub stripe_ready: Wakeup,
    /// Rings when a written file has been closed, on a mount that `sync` does not reach.
    pub file_closed: Wakeup,
    pub reclaimer: OnceLock<Weak<dyn Reclaim>>,
    pub page_cache: OnceLock<Weak<dyn PageCache>>,
}

/// What programs have asked of the pool since it was opened.
#[derive(Default)]
pub struct FileTraffic {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

/// Gives the backend that an entry of the configuration names.
pub type Connect = Arc<dyn Fn(&BackendConfig, &Config) -> Result<Arc<Site>> + Send + Sync>;

/// Lets a writer that has outrun upkeep do some of it.
pub trait Reclaim: Send + Sync {
    /// Turns some dead bytes into garbage. False if there are none to be had.
    fn reclaim(&self) -> bool;

    /// Searches a little further for shards that an earlier mount did not delete. False at the end.
    fn find_orphans(&self) -> bool;
}

/// Wakes one sleeper. Rings that nobody has heard yet count as one.
pub struct Wakeup(Sender<()>, Receiver<()>);

impl Default for Wakeup {
    fn default() -> Self {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        Self(sender, receiver)
    }
}

impl Wakeup {
    pub fn ring(&self) {
        let _ = self.0.try_send(());
    }

    /// Whether it rang within `limit`.
    pub fn wait(&self, limit: std::time::Duration) -> bool {
        self.1.recv_timeout(limit).is_ok()
    }
}

impl Pool {
    /// For looking. Every change is an operation of the pool.
    pub fn state(&self) -> impl Deref<Target = State> {
        self.state.lock()
    }

    pub fn access(&self) -> Access {
        *self.access.lock()
    }

    /// For tests that need a tree which operations would take too long to make.
    #[cfg(test)]
    pub fn emit(&self, record: crate::meta::Record) -> Result<()> {
        self.state.lock().emit(record)
    }

    pub fn site(&self, entry: &BackendConfig) -> Result<Arc<Site>> {
        (self.connect)(entry, &self.config)
    }
}
