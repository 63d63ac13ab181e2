//! Takes, lists and deletes snapshots.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::admit::Need;
use super::state::MOST_UNSAVED_SNAPSHOTS;
use super::{Goal, Pool, State};
use crate::config::{MAX_SNAPSHOTS, check_snapshot_name};
use crate::error::{Error, Result, ensure_config};
use crate::ids::{Ino, SnapshotId};
use crate::members::Feature;
use crate::meta::{Image, Record, Snapshot, Timestamp};

/// The last second that has a year of four digits.
const LATEST_SECONDS: i64 = 253_402_300_799;

/// Its field names are those of the JSON that scripts rely on.
#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotReport {
    pub name: String,
    /// In seconds since 1970.
    pub created: i64,
    /// What deleting it alone would free.
    pub unique_bytes: u64,
    pub is_scheduled: bool,
}

/// Like `2026-12-25T09:00:00Z`.
pub fn utc_text(seconds: i64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, LATEST_SECONDS) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

impl State {
    /// The time, without the colons that Windows refuses, and numbered if that is taken.
    fn default_snapshot_name(&self, now: Timestamp) -> String {
        let time = utc_text(now.seconds).replace(':', "-");
        let numbered = (2..).map(|number| format!("{time}-{number}"));
        let mut names = std::iter::once(time.clone()).chain(numbered);
        names.find(|name| self.tree.snapshots.named(name.as_bytes()).is_none()).unwrap_or_default()
    }

    fn check_new_snapshot(&self, name: Option<&str>) -> Result<()> {
        let snapshots = &self.tree.snapshots;
        if let Some(name) = name {
            check_snapshot_name(name)?;
            ensure_config!(
                snapshots.named(name.as_bytes()).is_none(),
                "a snapshot named {name:?} exists already; choose another name, or delete it first"
            );
        }
        if snapshots.len() >= MAX_SNAPSHOTS {
            return Err(Error::Failed(format!(
                "the pool has {MAX_SNAPSHOTS} snapshots, which is the limit; delete some first"
            )));
        }
        Ok(())
    }

    /// Whether there is an id that no crash can give out again. Admission has tried to save the last.
    fn check_snapshot_id(&self) -> Result<()> {
        if self.tree.snapshots.era().now == SnapshotId::MAX {
            return Err(Error::Failed(format!(
                "the pool has used up its {} numbers for snapshots; copy its files to a new pool",
                SnapshotId::MAX.0 - 1
            )));
        } else if self.unsaved_snapshots.len() >= MOST_UNSAVED_SNAPSHOTS {
            let problem = "the last snapshots could not be saved; `udlrcfs status` says why";
            return Err(Error::Failed(problem.into()));
        }
        Ok(())
    }

    /// The next one, as an administrator's.
    fn draft_snapshot(&self, name: Option<&str>, created: Timestamp) -> Result<Snapshot> {
        self.check_new_snapshot(name).and(self.check_snapshot_id())?;
        let name = name.map_or_else(|| self.default_snapshot_name(created), Into::into);
        Ok(Snapshot { id: self.tree.snapshots.era().now, name, created, is_scheduled: false })
    }

    fn add_snapshot(&mut self, snapshot: Snapshot) -> Result<Arc<Snapshot>> {
        let snapshot = Arc::new(snapshot);
        self.emit(Record::Snapshot(Arc::clone(&snapshot)))?;
        self.unsaved_snapshots.push_back(self.emitted);
        Ok(snapshot)
    }

    /// Whether the root has a real entry where the snapshots would be.
    pub fn are_snapshots_hidden(&self) -> bool {
        let real = self.tree.find(Ino::ROOT, &self.snapshot_directory);
        real.is_ok_and(|entry| entry.is_some())
    }
}

impl Pool {
    /// Takes a snapshot, and makes it durable.
    pub fn create_snapshot(&self, name: Option<&str>) -> Result<Arc<Snapshot>> {
        let snapshot = self.take_snapshot(name)?;
        self.save_snapshots("the snapshot was taken").map(|()| snapshot)
    }

    /// The next commit makes it durable.
    pub fn take_snapshot(&self, name: Option<&str>) -> Result<Arc<Snapshot>> {
        self.state.lock().check_new_snapshot(name)?;
        self.collect_pages()?;
        self.require_feature(Feature::SNAPSHOTS)?;
        let mut state = self.admit(Need::Metadata)?;
        let draft = state.draft_snapshot(name, Timestamp::now())?;
        state.add_snapshot(draft)
    }

    /// Takes one for the schedule, and deletes those that it replaces. A full pool must allow that, or
    /// they would never go.
    pub fn rotate_snapshots(
        &self,
        now: Timestamp,
        replaced: &[SnapshotId],
    ) -> Result<Arc<Snapshot>> {
        let collected = self.collect_pages();
        self.require_feature(Feature::SNAPSHOTS)?;
        let mut state =
            self.admit(if replaced.is_empty() { Need::Metadata } else { Need::Nothing })?;
        state.check_snapshot_id()?;
        // While mapped pages wait for room, no snapshot follows. The latest stays, and the others may make it.
        let spared = state
            .tree
            .snapshots
            .iter()
            .rfind(|it| it.is_scheduled && collected.is_err())
            .map(|it| it.id);
        for &id in replaced {
            if state.tree.snapshots.get(id).is_some() && Some(id) != spared {
                state.emit(Record::DropSnapshot(id))?;
            }
        }
        collected?;
        let draft = state.draft_snapshot(None, now)?;
        state.add_snapshot(Snapshot { is_scheduled: true, ..draft })
    }

    /// Deletes all of them or none, and makes that durable.
    pub fn delete_snapshots(&self, names: &[String]) -> Result<()> {
        self.drop_snapshots(names).and_then(|()| self.save_snapshots("the snapshots are gone"))
    }

    /// The next commit makes it durable. Upkeep frees what they held.
    pub fn drop_snapshots(&self, names: &[String]) -> Result<()> {
        let mut state = self.admit(Need::Nothing)?;
        let id_of = |name: &String| {
            state.tree.snapshots.named(name.as_bytes()).ok_or_else(|| {
                Error::Failed(format!(
                    "no snapshot is named {name:?}, so none was deleted; `udlrcfs snapshot list` \
                     shows the names"
                ))
            })
        };
        let ids: std::collections::BTreeSet<_> = names.iter().map(id_of).collect::<Result<_>>()?;
        ids.into_iter().try_for_each(|id| state.emit(Record::DropSnapshot(id)))
    }

    /// Unlike `sync`, it has no writer make way unless the first try fails.
    fn save_snapshots(&self, outcome: &str) -> Result<()> {
        self.flush(Goal::Commit).or_else(|_| self.sync()).map_err(|error| {
            Error::Failed(format!("{outcome}, but a crash would undo that for now: {error}"))
        })
    }

    /// Frees some of what deleted snapshots held. False if nothing was waiting.
    pub fn expire_some(&self) -> bool {
        let mut state = self.state.lock();
        let has_worked = state.tree.expire_some();
        // The caller is about to ask again.
        parking_lot::MutexGuard::unlock_fair(state);
        has_worked
    }

    /// Oldest first.
    pub fn list_snapshots(&self) -> Vec<SnapshotReport> {
        // Otherwise files that have just been deleted would still count as live.
        if self.state.lock().has_leftovers() {
            let _ = self.flush(Goal::Commit);
        }
        while self.expire_some() {}
        let image = Image::of(&self.state.lock().tree);
        let report = |it: &Arc<Snapshot>| SnapshotReport {
            name: it.name.clone(),
            created: it.created.seconds,
            unique_bytes: image.unique_bytes(it.id),
            is_scheduled: it.is_scheduled,
        };
        image.snapshots.iter().map(report).collect()
    }
}
