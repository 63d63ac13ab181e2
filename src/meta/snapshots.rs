//! Which snapshots there are. What they hold is in the [versions](super::versions) of rows.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Timestamp;
use crate::ids::SnapshotId;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    pub name: String,
    pub created: Timestamp,
    /// The schedule has taken it, and so may delete it.
    pub is_scheduled: bool,
}

/// The time between two snapshots has the id of the later one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era {
    /// The id of the next snapshot.
    pub now: SnapshotId,
    /// The era in which a user last changed anything.
    pub changed: SnapshotId,
}

impl Era {
    pub const FIRST: Self = Self { now: SnapshotId::FIRST, changed: SnapshotId::FIRST };
}

#[derive(Clone)]
pub struct Snapshots {
    by_id: BTreeMap<SnapshotId, Arc<Snapshot>>,
    by_name: BTreeMap<Arc<[u8]>, SnapshotId>,
    pub(super) era: Era,
    /// Runs of deleted snapshots, whose rows have yet to be freed.
    pub(super) deleted: VecDeque<Range<SnapshotId>>,
    pub(super) record_bytes: u64,
}

impl Default for Snapshots {
    fn default() -> Self {
        let (by_id, by_name, deleted, record_bytes) = Default::default();
        Self { by_id, by_name, era: Era::FIRST, deleted, record_bytes }
    }
}

impl Snapshots {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub fn era(&self) -> Era {
        self.era
    }

    /// It changes whenever one is taken or deleted.
    pub fn stamp(&self) -> (SnapshotId, usize) {
        (self.era.now, self.len())
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Arc<Snapshot>> {
        self.by_id.get(&id)
    }

    pub fn named(&self, name: &[u8]) -> Option<SnapshotId> {
        self.by_name.get(name).copied()
    }

    /// In the order in which they were taken, whatever the clock said.
    pub fn from(&self, id: SnapshotId) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> {
        self.by_id.range(id..).map(|(_, snapshot)| snapshot)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Arc<Snapshot>> {
        self.by_id.values()
    }

    pub fn newest_before(&self, id: SnapshotId) -> Option<SnapshotId> {
        self.by_id.range(..id).next_back().map(|(&id, _)| id)
    }

    pub fn newest(&self) -> Option<SnapshotId> {
        self.newest_before(SnapshotId::LIVE)
    }

    /// The ids around one that are no other snapshot's.
    pub(super) fn span_of(&self, id: SnapshotId) -> Range<SnapshotId> {
        let start = self.newest_before(id).map_or(SnapshotId::FIRST, SnapshotId::following);
        start..self.from(id.following()).next().map_or(self.era.now, |next| next.id)
    }

    /// False if it is out of order, or its name is taken.
    pub(super) fn insert(&mut self, snapshot: &Arc<Snapshot>) -> bool {
        let (id, name) = (snapshot.id, snapshot.name.as_bytes());
        if !(self.era.now..SnapshotId::MAX).contains(&id) || self.named(name).is_some() {
            return false;
        }
        self.era.now = id.following();
        self.by_name.insert(name.into(), id);
        self.by_id.insert(id, Arc::clone(snapshot));
        self.record_bytes += super::estimate::snapshot(name);
        true
    }

    pub(super) fn remove(&mut self, id: SnapshotId) -> bool {
        let Some(snapshot) = self.by_id.remove(&id) else { return false };
        self.by_name.remove(snapshot.name.as_bytes());
        self.record_bytes -= super::estimate::snapshot(snapshot.name.as_bytes());
        self.deleted.push_back(self.span_of(id));
        true
    }
}
