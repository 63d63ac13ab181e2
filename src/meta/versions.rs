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

pub trait Versioned: Row {
    fn version(&self) -> Version;

    /// The room that it takes in a checkpoint.
    fn record_bytes(&self) -> u64;
}

/// A row that only snapshots have: its last one, its first, and its key.
#[derive(Clone)]
struct Ended<K>(SnapshotId, SnapshotId, Option<K>);

impl<K: Copy + Ord> Row for Ended<K> {
    type Key = (SnapshotId, SnapshotId, Option<K>);

    fn key(&self) -> Self::Key {
        (self.0, self.1, self.2)
    }
}

#[derive(Clone)]
pub struct Versions<T: Versioned> {
    rows: Table<T>,
    ended: Table<Ended<T::Key>>,
    len: usize,
    live_count: usize,
    record_bytes: u64,
}

impl<T: Versioned> Default for Versions<T> {
    fn default() -> Self {
        let (rows, ended, len, live_count, record_bytes) = Default::default();
        Self { rows, ended, len, live_count, record_bytes }
    }
}

impl<T: Versioned> Versions<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.rows.iter()
    }

    pub fn from(&self, key: T::Key) -> Rows<'_, T> {
        self.rows.from(key)
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.rows.get(key)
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
        match Self::ended(&row) {
            Some(ended) => self.ended.insert(ended),
            None => self.live_count += 1,
        }
        self.len += 1;
        self.record_bytes += row.record_bytes();
        self.rows.insert(row);
    }

    pub fn remove(&mut self, key: T::Key, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        let row = self.rows.remove(key, is_meant)?;
        match Self::ended(&row) {
            Some(ended) => drop(self.ended.remove(ended.key(), |_| true)),
            None => self.live_count -= 1,
        }
        self.len -= 1;
        self.record_bytes -= row.record_bytes();
        Some(row)
    }

    /// `change` must leave the key as it is, and the version too unless that is live.
    pub fn edit<R>(&mut self, key: T::Key, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        let row = self.rows.get_mut(key)?;
        self.record_bytes -= row.record_bytes();
        let outcome = change(row);
        self.record_bytes += row.record_bytes();
        Some(outcome)
    }

    /// The rows that are in no snapshot outside `span`, and not live. It visits no others.
    pub fn confined_to(&self, span: Range<SnapshotId>) -> impl Iterator<Item = &T> {
        let mut ended = self.ended.from((span.start, span.start, None));
        std::iter::from_fn(move || {
            loop {
                let &Ended(last, first, key) = ended.next().filter(|it| it.0 < span.end)?;
                if first >= span.start {
                    let version = |row: &&T| (row.version().first(), row.version().last);
                    return self.rows.from(key?).find(|row| version(row) == (first, last));
                }
                ended = self.ended.from((last, span.start, None));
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

    fn ended(row: &T) -> Option<Ended<T::Key>> {
        let version = row.version();
        (!version.is_live()).then(|| Ended(version.last, version.first(), Some(row.key())))
    }
}
