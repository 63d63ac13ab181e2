//! The answer to `status`. Its field names are those of the JSON that scripts rely on.

use serde::{Deserialize, Serialize};

use super::advice::Advice;
use super::backends::{BackendReport, backends};
use super::counters::Counters;
use super::health::{self, Assessment, Health, UnreadableFile};
use super::{CacheReport, Remaining, Warning};
use crate::layout::Class;
use crate::pool::Pool;
use crate::upkeep::{Progress, Tally, Upkeep};

const LISTED_FILES: usize = 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub health: Health,
    /// Until it is, `health` and `can_lose` go by what has been found so far. A daemon of release 1
    /// calls the pool degraded instead.
    #[serde(default = "always")]
    pub is_verified: bool,
    /// While one is under way.
    pub inventory: Option<Inventory>,
    /// While shards are waiting to be healed, or moved off a backend that is leaving.
    pub rebuild: Option<Remaining>,
    /// While a pass is under way.
    pub scrubbing: Option<Remaining>,
    /// The daemon's, if the pool is mounted.
    pub pid: Option<u32>,
    pub pool: String,
    pub config: String,
    pub tolerate: usize,
    /// How many more backends can be lost now without losing data.
    pub can_lose: usize,
    /// How many whole domains, if any backend has one.
    pub can_lose_domains: Option<usize>,
    pub has_quorum: bool,
    /// Whether it is mounted with `-o ro`.
    #[serde(default)]
    pub is_read_only: bool,
    pub backends: Vec<BackendReport>,
    pub used_bytes: u64,
    pub free_bytes: u64,
    /// How many more bytes would be used without compression.
    #[serde(default)]
    pub compression_saved_bytes: u64,
    #[serde(default)]
    pub is_encrypted: bool,
    #[serde(default)]
    pub snapshots: u64,
    /// When the newest was taken, in seconds since 1970.
    pub last_snapshot: Option<i64>,
    /// Those of the used bytes that only snapshots hold.
    #[serde(default)]
    pub snapshot_bytes: u64,
    /// In memory or the journal, and not yet in stripes.
    pub buffered_bytes: u64,
    pub inodes: u64,
    pub stripes: u64,
    pub damaged_stripes: u64,
    /// Stripes that `restripe` would encode again.
    pub old_layout_stripes: u64,
    /// When the last whole scrub ended, in seconds since 1970.
    pub last_scrub: Option<i64>,
    /// If one is configured.
    pub cache: Option<CacheReport>,
    pub classes: Vec<ClassReport>,
    pub hottest: Vec<HotFile>,
    pub unreadable_files: u64,
    /// The first few of them.
    pub unreadable: Vec<UnreadableFile>,
    pub background: Tally,
    pub counters: Counters,
    /// They do not count against `health`.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    /// What to do next, if anything.
    pub next: Option<Advice>,
    /// The same in words.
    pub advice: Option<String>,
}

fn always() -> bool {
    true
}

/// In folders of shards, over all backends.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Inventory {
    pub done: u64,
    pub total: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ClassReport {
    pub name: String,
    pub r: usize,
    pub delta: usize,
    /// In data shards of this class.
    pub data_bytes: u64,
    /// Their share of the global and local parity.
    pub parity_bytes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HotFile {
    pub path: String,
    pub heat: f64,
    pub class: String,
}

impl Status {
    /// Looks at the backends first, so that a loss of a moment ago is not missed.
    pub fn of(upkeep: &Upkeep) -> Self {
        upkeep.look_around();
        Self::naming(upkeep, LISTED_FILES)
    }

    /// Does no I/O, names no file, and has no advice.
    pub fn as_known(upkeep: &Upkeep) -> Self {
        Self::from(upkeep, Assessment::of(upkeep, 0))
    }

    /// Names the hottest files, and up to `most_unreadable` of those that cannot be read.
    pub fn naming(upkeep: &Upkeep, most_unreadable: usize) -> Self {
        let status = Self::from(upkeep, Assessment::of(upkeep, most_unreadable));
        Self { hottest: hottest(&upkeep.pool), ..status.with_advice(upkeep) }
    }

    /// And with warnings. It does no I/O.
    pub fn with_advice(self, upkeep: &Upkeep) -> Self {
        let next = Advice::of(upkeep, &self);
        let advice = next.as_ref().and_then(|next| next.text(&upkeep.spelling()));
        let mut warnings = Warning::all(&upkeep.pool);
        let rotten = self.backends.iter().filter(|it| it.store.is_some() && it.rotten_shards > 0);
        warnings.extend(Warning::withheld(rotten.map(|it| it.path.clone()).collect()));
        warnings.extend(upkeep.schedule_failure().as_deref().map(Warning::of_schedule));
        warnings.extend(Warning::of_cache(&upkeep.pool, &self));
        Self { warnings, next, advice, ..self }
    }

    fn from(upkeep: &Upkeep, assessment: Assessment) -> Self {
        let pool = &*upkeep.pool;
        let (shape, usage) = (pool.store.layout().shape, pool.usage());
        let waiting_bytes = pool.waiting_page_bytes();
        let state = pool.state();
        let census = state.tree.stripes.census();
        let (stripes, current_stripes) = (census.stripe_count(), census.shapes.get(&shape));
        let buffered_bytes = (state.tree.buffer.footprint_bytes() + waiting_bytes) as u64;
        let last_scrub = state.tree.scrub.finished.map(|time| time.seconds);
        let snapshots = state.tree.snapshots.len() as u64;
        let compression_saved_bytes = state.tree.stripes.saved_bytes();
        let last_snapshot = state.tree.snapshots.iter().next_back().map(|it| it.created.seconds);
        drop(state);
        let background = upkeep.tally();
        let (backends, are_members_online) = backends(upkeep, &assessment);
        let health = match (assessment.unreadable_files, assessment.damaged_stripes) {
            (0, 0) if are_members_online => Health::Healthy,
            (0, _) => Health::Degraded,
            _ => Health::DataUnreadable,
        };
        Self {
            health,
            is_verified: assessment.is_verified,
            inventory: (upkeep.inventory_progress())
                .map(|Progress { done, total, .. }| Inventory { done, total }),
            rebuild: Remaining::of_rebuild(upkeep, assessment.is_verified),
            scrubbing: Remaining::of_scrub(&background),
            pid: upkeep.is_mounted().then(std::process::id),
            pool: pool.members.pool.to_string(),
            config: pool.config.file.to_string_lossy().into(),
            tolerate: pool.store.layout().tolerate,
            can_lose: assessment.margin.backends,
            can_lose_domains: assessment.margin.domains,
            old_layout_stripes: stripes - current_stripes,
            last_scrub,
            is_read_only: upkeep.is_mounted() && pool.access().is_read_only(),
            has_quorum: pool.members.can_recover(),
            backends,
            used_bytes: usage.used_bytes,
            free_bytes: usage.free_bytes,
            compression_saved_bytes,
            is_encrypted: pool.members.key.is_some(),
            snapshots,
            last_snapshot,
            snapshot_bytes: usage.snapshot_bytes,
            buffered_bytes,
            inodes: usage.inodes,
            stripes,
            damaged_stripes: assessment.damaged_stripes,
            cache: pool.store.cache.as_ref().map(CacheReport::of),
            classes: classes(pool),
            hottest: Vec::new(),
            unreadable_files: assessment.unreadable_files,
            unreadable: assessment.unreadable,
            background,
            counters: Counters::of(pool),
            warnings: Vec::new(),
            next: None,
            advice: None,
        }
    }
}

fn classes(pool: &Pool) -> Vec<ClassReport> {
    let classes = &pool.store.layout().classes;
    let blank = |it: &Class| ClassReport {
        name: it.name.to_string(),
        r: it.r,
        delta: it.delta,
        ..ClassReport::default()
    };
    let mut reports: Vec<_> = classes.all().iter().map(blank).collect();
    let state = pool.state();
    let census = state.tree.stripes.census();
    census.data_bytes.iter().for_each(|(it, bytes)| reports[classes.rank(it)].data_bytes += bytes);
    census.parity_bytes().for_each(|(it, bytes)| reports[classes.rank(it)].parity_bytes += bytes);
    reports
}

fn hottest(pool: &Pool) -> Vec<HotFile> {
    let layout = pool.store.layout();
    let (inos, heats): (Vec<_>, Vec<_>) = pool.hottest(LISTED_FILES).into_iter().unzip();
    let paths = health::path_texts(pool, &inos);
    let reports = inos.into_iter().zip(heats).zip(paths).map(|((ino, heat), path)| {
        let class = pool.state().class_of(&layout.classes, ino).0.to_string();
        HotFile { path, heat, class }
    });
    reports.collect()
}
