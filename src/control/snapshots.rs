//! The answers to `snapshot`. Their field names are those of the JSON that scripts rely on.

use serde::{Deserialize, Serialize};

use super::Warning;
use crate::error::Result;
use crate::pool::{Pool, SnapshotReport};
use crate::upkeep::Upkeep;

#[derive(Serialize, Deserialize)]
pub struct CreatedSnapshot {
    pub name: String,
    pub created: i64,
    pub warning: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotList {
    pub snapshots: Vec<SnapshotReport>,
    /// What deleting all of them would free.
    pub snapshot_bytes: u64,
    pub warning: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct DeletedSnapshots {
    pub deleted: Vec<String>,
}

impl CreatedSnapshot {
    pub(super) fn new(upkeep: &Upkeep, name: Option<&str>) -> Result<Self> {
        let snapshot = upkeep.pool.create_snapshot(name)?;
        let warning = Warning::of_hidden_snapshots(&upkeep.pool).map(|it| it.text);
        Ok(Self { name: snapshot.name.clone(), created: snapshot.created.seconds, warning })
    }
}

impl SnapshotList {
    pub(super) fn of(pool: &Pool) -> Self {
        let snapshots = pool.list_snapshots();
        let snapshot_bytes = pool.state().tree.stripes.snapshot_bytes();
        let warning = Warning::of_hidden_snapshots(pool).map(|it| it.text);
        Self { snapshots, snapshot_bytes, warning }
    }
}

impl DeletedSnapshots {
    pub(super) fn new(upkeep: &Upkeep, mut names: Vec<String>) -> Result<Self> {
        upkeep.pool.delete_snapshots(&names)?;
        if !upkeep.is_mounted() {
            // There is no background to leave it to.
            upkeep.pool.free_deleted()?;
        }
        names.sort_unstable();
        names.dedup();
        Ok(Self { deleted: names })
    }
}
