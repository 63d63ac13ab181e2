//! Rows that belong to a run of snapshots, and perhaps to the live tree.
//!
//! A snapshot copies nothing. Each inode, name and extent knows the first snapshot that has it. When
//! the live tree changes one that a snapshot has, the old row stays, and learns its last snapshot.

use std::ops::Range;

use super::table::{Row, Rows, Table};
use crate::ids::{Ino, SnapshotId};

/// Whose a row is, and in which snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, packed(4))]
pub struct Version {
    /// The inode, within the first.
    origin: Ino,
    pub last: SnapshotId,
}

impl Version {
    pub fn live(ino: Ino, first: SnapshotId) -> Self {
        Self { origin: ino.within(first), last: SnapshotId::LIVE }
    }

    pub fn ino(self) -> Ino {
        self.origin.live()
    }

    /// It need not have been taken yet, or exist any more. Nor need the last.
    pub fn first(self) -> SnapshotId {
        self.origin.snapshot()
    }

    pub fn is_live(self) -> bool {
        self.last == SnapshotId::LIVE
    }

    pub fn is_in(self, snapshot: SnapshotId) -> bool {
        (self.first()..=self.last).contains(&snapshot)
    }

    pub fn ended_at(self, last: SnapshotId) -> Self {
        Self { last, ..self }
    }
}

/// No key is less than the default.
pub trait Versioned: Row<Key: Default> {
    fn version(&self) -> Version;

    fn is_live(key: Self::Key) -> bool;

    /// The room that it takes in a checkpoint.
    fn record_bytes(&self) -> u64;
}

/// Leads to a row that only snapshots have: its last one, its first, and its key.
#[derive(Clone)]
struct Run<K>(SnapshotId, SnapshotId, K);

impl<K: Copy + Ord> Row for Run<K> {
    type Key = (SnapshotId, SnapshotId, K);

    fn key(&self) -> Self::Key {
        (self.0, self.1, self.2)
    }
}

#[derive(Clone)]
pub struct Versions<T: Versioned> {
    live: Table<T>,
    /// They are apart, or a few of them would split every leaf of the live ones.
    ended: Table<T>,
    runs: Table<Run<T::Key>>,
    len: usize,
    live_count: usize,
    record_bytes: u64,
}

impl<T: Versioned> Default for Versions<T> {
    fn default() -> Self {
        let (live, ended, runs, len, live_count, record_bytes) = Default::default();
        Self { live, ended, runs, len, live_count, record_bytes }
    }
}

impl<T: Versioned> Versions<T> {
    pub fn live(&self) -> &Table<T> {
        &self.live
    }

    pub fn ended(&self) -> &Table<T> {
        &self.ended
    }

    /// The rows with this key or a greater one that are live, if the key is, or else have ended.
    pub fn from(&self, key: T::Key) -> Rows<'_, T> {
        self.table_of(key).from(key)
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.table_of(key).get(key)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn live_count(&self) -> usize {
        self.live_count
    }

    pub fn record_bytes(&self) -> u64 {
        self.record_bytes
    }

    pub fn insert(&mut self, row: T) {
        match Self::run(&row) {
            Some(run) => self.runs.insert(run),
            None => self.live_count += 1,
        }
        self.len += 1;
        self.record_bytes += row.record_bytes();
        self.table_mut(row.key()).insert(row);
    }

    pub fn remove(&mut self, key: T::Key, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let row = self.table_mut(key).remove(key, is_meant)?;
        match Self::run(&row) {
            Some(run) => drop(self.runs.remove(run.key(), |_| true)),
            None => self.live_count -= 1,
        }
        self.len -= 1;
        self.record_bytes -= row.record_bytes();
        Some(row)
    }

    /// `change` must leave the key as it is, and the version too unless that is live.
    pub fn edit<R>(&mut self, key: T::Key, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        let row = self.table_mut(key).get_mut(key)?;
        let (before, outcome, after) = (row.record_bytes(), change(row), row.record_bytes());
        self.record_bytes = self.record_bytes - before + after;
        Some(outcome)
    }

    /// The rows that are in no snapshot outside `span`, and not live. It visits no others.
    pub fn confined_to(&self, span: Range<SnapshotId>) -> impl Iterator<Item = &T> {
        let mut runs = self.runs.from((span.start, span.start, T::Key::default()));
        std::iter::from_fn(move || {
            loop {
                let &Run(last, first, key) = runs.next().filter(|it| it.0 < span.end)?;
                if first >= span.start {
                    let version = |row: &&T| (row.version().first(), row.version().last);
                    return self.ended.from(key).find(|row| version(row) == (first, last));
                }
                runs = self.runs.from((last, span.start, T::Key::default()));
            }
        })
    }

    /// Takes out up to so many of those, and returns their number.
    pub fn expire(&mut self, span: Range<SnapshotId>, most: usize) -> usize {
        let some =
            Vec::from_iter(self.confined_to(span).take(most).map(|it| (it.key(), it.version())));
        some.iter()
            .for_each(|&(key, version)| drop(self.remove(key, |it| it.version() == version)));
        some.len()
    }

    fn table_of(&self, key: T::Key) -> &Table<T> {
        if T::is_live(key) { &self.live } else { &self.ended }
    }

    fn table_mut(&mut self, key: T::Key) -> &mut Table<T> {
        if T::is_live(key) { &mut self.live } else { &mut self.ended }
    }

    fn run(row: &T) -> Option<Run<T::Key>> {
        let version = row.version();
        (!version.is_live()).then(|| Run(version.last, version.first(), row.key()))
    }
}
