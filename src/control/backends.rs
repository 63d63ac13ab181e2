//! The backends in `status`. The field names are those of the JSON that scripts rely on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::health::Assessment;
use crate::backend::{Space, StoreTraits};
use crate::config::Heal;
use crate::members::{Member, MemberCounters, Standing};
use crate::pool::Pool;
use crate::store::Flaw;
use crate::upkeep::{Replacement, Upkeep};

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
    #[serde(default)]
    pub total_bytes: u64,
    pub absent_shards: u64,
    pub rotten_shards: u64,
    #[serde(default)]
    pub counters: MemberCounters,
    /// How long its lease lasts, if other machines can reach it.
    pub lease_seconds: Option<u64>,
    /// Of a bucket.
    pub store: Option<StoreTraits>,
}

/// All entries in the order of the configuration, and whether every member is online.
pub(super) fn backends(upkeep: &Upkeep, assessment: &Assessment) -> (Vec<BackendReport>, bool) {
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
        total_bytes: 0,
        counters: MemberCounters::default(),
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
        let space = if member.is_attached() { member.state().space } else { Space::default() };
        let counters = member.state().counters;
        BackendReport {
            id: Some(pool.members.id_text(member.id)),
            is_readable: member.can_read(),
            path: member.location(),
            domain: pool.members.domain(member.id),
            state,
            reason: reason.map(|reason| reason + &prospect),
            shard_bytes: shard_bytes.get(&member.id).copied().unwrap_or(0),
            free_bytes: space.free_bytes,
            total_bytes: space.total_bytes,
            counters,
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
