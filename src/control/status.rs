//! The answer to `status`. Its field names are those of the JSON that scripts rely on.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::advice::Advice;
use super::health::{self, Assessment, Health, UnreadableFile};
use super::{CacheReport, Rebuild, Warning};
use crate::backend::StoreTraits;
use crate::config::Heal;
use crate::layout::Class;
use crate::members::{Member, Standing};
use crate::pool::Pool;
use crate::store::Flaw;
use crate::upkeep::{Progress, Replacement, Tally, Upkeep};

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
    pub rebuild: Option<Rebuild>,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum BackendState {
    Online,
    Missing,
    Rebuilding,
    Offline,
    Unassigned,
    Spare,
}

impl BackendState {
    pub const ALL: [Self; 6] = [
        Self::Online,
        Self::Missing,
        Self::Rebuilding,
        Self::Offline,
        Self::Unassigned,
        Self::Spare,
    ];
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BackendReport {
    /// `None` for an entry that is no member.
    pub id: Option<String>,
    pub path: String,
    pub domain: Option<String>,
    pub state: BackendState,
    pub reason: Option<String>,
    /// Whether its shards can be read, which one that is missing or offline may allow too.
    #[serde(default)]
    pub is_readable: bool,
    /// Of the shards that belong on it.
    pub shard_bytes: u64,
    /// On its filesystem.
    pub free_bytes: u64,
    pub absent_shards: u64,
    pub rotten_shards: u64,
    /// How long its lease lasts, if other machines can reach it.
    pub lease_seconds: Option<u64>,
    /// Of a bucket.
    pub store: Option<StoreTraits>,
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

/// Since the pool was opened. Repairs, their reads and checksum errors count 4 KiB blocks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Counters {
    pub local_repairs: u64,
    pub global_repairs: u64,
    pub repair_reads: u64,
    pub checksum_errors: u64,
    pub slow_bypasses: u64,
    /// Requests for ranges of shards.
    pub backend_reads: u64,
    pub backend_read_bytes: u64,
    pub backend_written_bytes: u64,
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
        let unnamed = Self::from(upkeep, Assessment::of(upkeep, most_unreadable));
        let next = Advice::of(upkeep, &unnamed);
        let advice = next.as_ref().and_then(|next| next.text(&upkeep.spelling()));
        let mut warnings = Warning::all(&upkeep.pool);
        let rotten =
            unnamed.backends.iter().filter(|it| it.store.is_some() && it.rotten_shards > 0);
        warnings.extend(Warning::withheld(rotten.map(|it| it.path.clone()).collect()));
        warnings.extend(upkeep.schedule_failure().as_deref().map(Warning::of_schedule));
        warnings.extend(Warning::of_cache(&upkeep.pool, &unnamed));
        Self { hottest: hottest(&upkeep.pool), warnings, next, advice, ..unnamed }
    }

    fn from(upkeep: &Upkeep, assessment: Assessment) -> Self {
        let pool = &*upkeep.pool;
        let (shape, usage) = (pool.store.layout().shape, pool.usage());
        let state = pool.state();
        let census = state.tree.stripes.census();
        let (stripes, current_stripes) = (census.stripe_count(), census.shapes.get(&shape));
        let buffered_bytes = state.tree.buffer.footprint_bytes() as u64;
        let last_scrub = state.tree.scrub.finished.map(|time| time.seconds);
        let snapshots = state.tree.snapshots.len() as u64;
        let compression_saved_bytes = state.tree.stripes.saved_bytes();
        drop(state);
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
            rebuild: Rebuild::of(upkeep, assessment.is_verified),
            pid: upkeep.is_mounted().then(std::process::id),
            pool: pool.members.pool.to_string(),
            config: pool.config.file.to_string_lossy().into(),
            tolerate: pool.store.layout().tolerate,
            can_lose: assessment.margin.backends,
            can_lose_domains: assessment.margin.domains,
            old_layout_stripes: stripes - current_stripes,
            last_scrub,
            has_quorum: pool.members.can_recover(),
            backends,
            used_bytes: usage.used_bytes,
            free_bytes: usage.free_bytes,
            compression_saved_bytes,
            is_encrypted: pool.members.key.is_some(),
            snapshots,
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
            background: upkeep.tally(),
            counters: counters(pool),
            warnings: Vec::new(),
            next: None,
            advice: None,
        }
    }
}

/// All entries in the order of the configuration, and whether every member is online.
fn backends(upkeep: &Upkeep, assessment: &Assessment) -> (Vec<BackendReport>, bool) {
    let pool = &*upkeep.pool;
    let blank = |path, state, reason| BackendReport {
        id: None,
        path,
        state,
        reason,
        is_readable: false,
        domain: None,
        shard_bytes: 0,
        free_bytes: 0,
        absent_shards: 0,
        rotten_shards: 0,
        lease_seconds: None,
        store: None,
    };
    let shard_bytes = pool.shard_bytes();
    let report = |member: &Member| {
        let flawed = |flaw| assessment.flawed_shards.get(&(member.id, flaw)).copied().unwrap_or(0);
        let (state, reason) = state_of(pool, member, flawed(Flaw::Absent));
        let prospect = upkeep.replacement_of(member).map(prospect).unwrap_or_default();
        BackendReport {
            id: Some(pool.members.id_text(member.id)),
            is_readable: member.can_read(),
            path: member.location(),
            domain: pool.members.domain(member.id),
            state,
            reason: reason.map(|reason| reason + &prospect),
            shard_bytes: shard_bytes.get(&member.id).copied().unwrap_or(0),
            free_bytes: if member.is_attached() { member.state().space.free_bytes } else { 0 },
            absent_shards: flawed(Flaw::Absent),
            rotten_shards: flawed(Flaw::Rotten),
            lease_seconds: member.lease().map(|lease| lease.lifetime().as_secs()),
            store: member.site.as_ref().and_then(|site| site.backend.store_traits()),
        }
    };
    let mut reports: Vec<_> = pool.members.all().iter().map(|member| report(member)).collect();
    let are_members_online = reports.iter().all(|report| report.state == BackendState::Online);
    reports.extend(pool.members.outsiders().iter().map(|it| {
        let state = match it.problem {
            Some(_) => BackendState::Offline,
            None if it.site.is_spare() => BackendState::Spare,
            None => BackendState::Unassigned,
        };
        blank(it.site.location.clone(), state, it.problem.clone())
    }));
    let position = |path: &str| pool.config.backends.iter().position(|it| it.location == path);
    reports.sort_by_key(|report| position(&report.path).unwrap_or(usize::MAX));
    (reports, are_members_online)
}

fn prospect(replacement: Replacement) -> String {
    match replacement {
        Replacement::DueIn(time) => {
            let rounded = Duration::from_secs(time.as_secs() + 1);
            format!("; it will be replaced in {}", humantime::format_duration(rounded))
        }
        Replacement::UnderWay => "; it is being replaced".into(),
        Replacement::HeldUp(why) => format!("; it cannot be replaced automatically: {why}"),
    }
}

fn state_of(pool: &Pool, member: &Member, absent_shards: u64) -> (BackendState, Option<String>) {
    let is_writing = !pool.access().is_read_only() && pool.members.can_recover();
    let (is_late, has_room) = (member.is_late(), pool.store.has_room_for_tree(member));
    let lease_problem = member.lease().and_then(|lease| lease.problem());
    let state = member.state();
    let trust = state.trust();
    let because = |state, reason: &str| (state, Some(reason.to_owned()));
    let lacks_files = absent_shards > 0 || !trust.holds_tree();
    match trust.standing() {
        Standing::Missing => (BackendState::Missing, None),
        Standing::Offline(outage) => because(BackendState::Offline, &outage.to_string()),
        _ if lacks_files && !(is_writing && pool.config.heal != Heal::Off) => {
            because(BackendState::Missing, "it lacks some of its files")
        }
        Standing::Behind if is_writing && !has_room => {
            because(BackendState::Rebuilding, "it has no room for the metadata")
        }
        _ if lacks_files && state.inventory.kept_strays > 0 => because(
            BackendState::Rebuilding,
            "it holds another backend's shards; if its label was copied from another disk, \
             unmount, move the file `label` out of it, and mount again",
        ),
        _ if lacks_files => (BackendState::Rebuilding, None),
        Standing::Behind | Standing::Joining if is_writing => {
            because(BackendState::Rebuilding, "its metadata is being caught up")
        }
        Standing::Behind if !trust.holds_every_commit() => {
            because(BackendState::Missing, "it lacks the latest changes")
        }
        _ if state.inventory.expects_losses => {
            because(BackendState::Rebuilding, "it has lost files, and its shards are being counted")
        }
        _ if state.space.is_read_only => because(BackendState::Online, "its disk is read-only"),
        _ if is_late => because(BackendState::Online, "it is slow to answer, and may be waking"),
        _ => (BackendState::Online, lease_problem),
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

fn counters(pool: &Pool) -> Counters {
    let (store, traffic) = (&pool.store.counters, &pool.members.traffic);
    let load = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
    Counters {
        local_repairs: load(&store.local_repairs),
        global_repairs: load(&store.global_repairs),
        repair_reads: load(&store.repair_reads),
        checksum_errors: load(&store.checksum_errors),
        slow_bypasses: load(&store.slow_bypasses),
        backend_reads: load(&traffic.reads),
        backend_read_bytes: load(&traffic.read_bytes),
        backend_written_bytes: load(&traffic.written_bytes),
    }
}
