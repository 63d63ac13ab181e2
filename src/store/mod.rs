//! Stripes on the backends: place, seal, read, repair, regroup.

mod blocks;
mod cache;
mod compress;
mod contents;
mod copies;
mod damage;
mod fetch;
mod heal;
mod listing;
mod place;
mod read;
mod rebuild;
mod regroup;
mod relocate;
mod reserve;
mod scrub;
mod seal;
mod shard;
mod space;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::Mutex;

pub use cache::{Cache, Problem, Purpose, Tended};
pub use contents::{Handling, Prepared, Wanted};
pub use damage::Flaw;
pub use listing::Listing;
pub use place::Origin;
pub use reserve::Reserve;
pub use scrub::{Mending, Verdict};
pub use shard::Folder;
pub use space::Capacity;

use crate::code::{Code, Plan};
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::layout::Layout;
use crate::members::Members;
use crate::workers::Permits;

const CACHED_PLANS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const PARALLEL_ENCODINGS: usize = 2;
/// What is being read in order to heal, move and regroup stripes.
const UPKEEP_READ_BYTES: usize = 192 << 20;

pub struct Store {
    pub members: Arc<Members>,
    pub cache: Option<Cache>,
    pub counters: Counters,
    format: shard::Format,
    decompressors: compress::Decompressors,
    damage: Mutex<damage::Damage>,
    layout: Mutex<Arc<Layout>>,
    /// The next id for a stripe or a group. 0 until an epoch has begun.
    next_id: AtomicU64,
    /// The length of a checkpoint as of the last commit, for which each backend keeps room.
    pub checkpoint_bytes: AtomicU64,
    /// The room that is promised to files, in bytes of cold data.
    preallocated_bytes: AtomicU64,
    arrivals: Mutex<HashMap<BackendId, Weak<listing::Arrivals>>>,
    capacity: Mutex<Capacity>,
    plans: Mutex<LruCache<PlanKey, Option<Arc<Plan>>>>,
    /// These two are held from a check for room until the writes have started, and so have taken it.
    encodings: Permits,
    additions: Permits,
    upkeep_reads: Permits,
}

/// A code, its available shards, and the wanted ones.
type PlanKey = (Code, Vec<usize>, Vec<usize>);

/// All count blocks, since the process started.
#[derive(Default)]
pub struct Counters {
    /// Rebuilt from their own local group.
    pub local_repairs: AtomicU64,
    /// Rebuilt from the rest of the stripe.
    pub global_repairs: AtomicU64,
    /// Read in order to rebuild others.
    pub repair_reads: AtomicU64,
    /// What Reed-Solomon would have read instead.
    pub reed_solomon_reads: AtomicU64,
    pub checksum_errors: AtomicU64,
    /// Rebuilt only because their backend was slow.
    pub slow_bypasses: AtomicU64,
}

fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Ordering::Relaxed);
}

impl Store {
    pub fn new(
        members: Arc<Members>,
        cache: Option<Cache>,
        layout: Layout,
        checkpoint_bytes: u64,
    ) -> Self {
        let store = Self {
            format: shard::Format::of(&members),
            decompressors: Default::default(),
            members,
            cache,
            counters: Counters::default(),
            damage: Mutex::default(),
            layout: Mutex::new(Arc::new(layout)),
            next_id: AtomicU64::new(0),
            checkpoint_bytes: AtomicU64::new(checkpoint_bytes),
            preallocated_bytes: AtomicU64::new(0),
            arrivals: Mutex::default(),
            capacity: Mutex::default(),
            plans: Mutex::new(LruCache::new(CACHED_PLANS)),
            encodings: Permits::new(PARALLEL_ENCODINGS),
            additions: Permits::new(1),
            upkeep_reads: Permits::new(UPKEEP_READ_BYTES),
        };
        store.refresh_capacity();
        store
    }

    /// The layout of new stripes.
    pub fn layout(&self) -> Arc<Layout> {
        Arc::clone(&self.layout.lock())
    }

    pub fn set_layout(&self, layout: Layout) {
        *self.layout.lock() = Arc::new(layout);
        self.refresh_capacity();
    }

    /// Takes ids from the range of this epoch from now on.
    pub fn begin_epoch(&self, number: u32) {
        self.next_id.fetch_max(u64::from(number) << 32, Ordering::SeqCst);
    }

    /// No id from this one on has been given out.
    pub fn unused_id(&self) -> u64 {
        self.next_id.load(Ordering::SeqCst)
    }

    /// The first of `count` ids that were never used.
    fn take_ids(&self, count: u32) -> Result<u64> {
        let advance = |id: u64| (id as u32).checked_add(count).map(|_| id + u64::from(count));
        (self.next_id.fetch_update(Ordering::SeqCst, Ordering::SeqCst, advance))
            .map_err(|_| Error::Failed("this mount has used up its stripe ids; mount again".into()))
    }

    fn plan(&self, code: &Code, available: &[usize], wanted: &[usize]) -> Option<Arc<Plan>> {
        let key = (code.clone(), available.to_vec(), wanted.to_vec());
        if let Some(plan) = self.plans.lock().get(&key) {
            return plan.clone();
        }
        let plan = code.plan(available, wanted).ok().map(Arc::new);
        self.plans.lock().put(key, plan.clone());
        plan
    }
}
