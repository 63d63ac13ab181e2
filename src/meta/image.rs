//! The tree at one instant, as the records that build it from nothing.

use std::collections::BTreeMap;

use itertools::Itertools;

use super::coverage::{Coverage, Users};
use super::entries::Entries;
use super::extents::Extents;
use super::preallocations::Run;
use super::record::{Ended, Part};
use super::table::Table;
use super::tree::StoredHeat;
use super::versions::{Version, Versioned, Versions};
use super::{Era, Inode, Kind, Record, ScrubMark, Snapshots, Tree, stripes};
use crate::crypto::KeyRing;
use crate::ids::{BackendId, Ino, SnapshotId, StripeId};

/// Shares its rows with the tree, so taking one copies a pointer for every few thousand.
pub struct Image {
    next_ino: Ino,
    stripes: Table<stripes::Entry>,
    inodes: Versions<Inode>,
    entries: Entries,
    extents: Extents,
    preallocations: Table<Run>,
    pub snapshots: Snapshots,
    heat: Vec<(Ino, StoredHeat)>,
    scrub: ScrubMark,
    pub(super) keys: KeyRing,
    /// The records that give a home to the bytes that were buffered at that instant.
    pub tail: Vec<Record>,
}

impl Image {
    pub fn of(tree: &Tree) -> Self {
        Self {
            next_ino: tree.next_ino(),
            stripes: tree.stripes.entries.clone(),
            inodes: tree.inodes.clone(),
            entries: tree.entries.clone(),
            extents: tree.extents.clone(),
            preallocations: tree.preallocations.runs().clone(),
            snapshots: tree.snapshots.clone(),
            heat: tree.heat.iter().map(|(&ino, &heat)| (ino, heat)).collect(),
            scrub: tree.scrub.clone(),
            keys: tree.keys.clone(),
            tail: Vec::new(),
        }
    }

    pub fn has_shards_on(&self, backend: BackendId) -> bool {
        let is_sealed_on =
            |it: &Record| it.stripe().is_some_and(|it| it.backends.contains(&backend));
        self.stripes.iter().any(|entry| entry.description.backends.contains(&backend))
            || self.tail.iter().any(is_sealed_on)
    }

    /// What deleting one snapshot would free.
    pub fn unique_bytes(&self, id: SnapshotId) -> u64 {
        let (mut bytes, mut without) = (0, BTreeMap::<_, Coverage>::new());
        for mapping in self.extents.rows().confined_to(self.snapshots.span_of(id)) {
            let Some((id, range)) = stripes::stored(mapping.extent()) else {
                bytes += mapping.extent().length;
                continue;
            };
            let Some(entry) = self.stripes.get(id) else { continue };
            let coverage = without.entry(id).or_insert_with(|| entry.coverage.clone());
            let gain = coverage.recount(range, Users::ENDED, Users::NONE, entry.transform());
            bytes += gain.stored_bytes.unsigned_abs();
        }
        bytes
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        let heat = self.heat.iter().flat_map(|&(ino, StoredHeat { uses, time, level })| {
            [Record::Heat { ino, uses, time }, Record::Promote { ino, level }]
        });
        let preallocations = self.preallocations.iter().map(|&Run { ino, start, end }| {
            Record::Preallocate { ino, offset: start, length: end - start }
        });
        std::iter::once(Record::NextIno(self.next_ino))
            .chain((!self.keys.is_empty()).then(|| Record::Keys(self.keys.clone().into())))
            .chain(self.with_stripes(self.live_records()))
            .chain(preallocations)
            .chain(heat)
            .chain([Record::Scrub(self.scrub.clone())])
            .chain(self.snapshot_records())
            .chain(self.tail.iter().cloned())
    }

    /// Adds all stripes in order, each as late as can be. Stripes are long to read and extents slow to
    /// apply, so a mount is quickest if they take turns.
    fn with_stripes(&self, records: impl Iterator<Item = Record>) -> impl Iterator<Item = Record> {
        let (mut stripes, mut records) = (self.stripes.iter().peekable(), records.peekable());
        std::iter::from_fn(move || {
            let needed = match records.peek() {
                Some(Record::Map { extent, .. }) => stripes::stored(*extent).map(|(id, _)| id),
                Some(_) => None,
                None => Some(StripeId(u64::MAX)),
            };
            let due = stripes.next_if(|entry| Some(entry.id()) <= needed);
            due.map(|entry| Record::of_stripe(entry.stripe())).or_else(|| records.next())
        })
    }

    /// Each after the era of its row, where that differs from the one before.
    fn live_records(&self) -> impl Iterator<Item = Record> {
        let inodes = self.inodes.live().iter();
        let mut era = SnapshotId::FIRST;
        inodes.flat_map(|inode| self.contents(inode)).chain(self.links()).flat_map(
            move |(version, record)| {
                let now = self.era_of(version);
                let is_new = std::mem::replace(&mut era, now) != now;
                is_new.then_some(Record::Era(Era { now, changed: now })).into_iter().chain([record])
            },
        )
    }

    /// All that are in the same snapshots get the same, so that the era seldom changes.
    fn era_of(&self, version: Version) -> SnapshotId {
        self.snapshots
            .newest_before(version.first())
            .map_or(SnapshotId::FIRST, SnapshotId::following)
    }

    fn contents(&self, inode: &Inode) -> impl Iterator<Item = (Version, Record)> {
        let (version, ino, kind) = (inode.version, inode.version.ino(), inode.kind());
        let has_holes = kind == Kind::File && inode.mapped_bytes() < inode.size();
        let xattrs = inode.xattrs().iter().map(move |(name, value)| Record::SetXattr {
            ino,
            name: name.clone(),
            value: Some(value.clone()),
        });
        let extents = self.extents.in_layer(ino, 0..u64::MAX);
        std::iter::once(Record::Create { ino, kind, attributes: inode.attributes })
            .chain(xattrs)
            .chain(has_holes.then(|| Record::Resize { ino, size: inode.size() }))
            .map(move |record| (version, record))
            .chain(extents.map(move |it| (it.version, Record::Map { ino, extent: it.extent() })))
    }

    fn links(&self) -> impl Iterator<Item = (Version, Record)> {
        let live = self.entries.live().iter().peekable();
        let directories = live.batching(|live| {
            let directory = live.peek()?.directory();
            let own = live.peeking_take_while(|entry| entry.directory() == directory);
            // Loading then meets the inodes in the order in which they lie in memory.
            Some(own.sorted_by_key(|entry| entry.ino()))
        });
        directories.flatten().map(|it| {
            let (directory, name) = (it.directory(), it.name().into());
            (it.version(), Record::Link { directory, name, ino: it.ino() })
        })
    }

    /// None if no snapshot has ever been taken.
    fn snapshot_records(&self) -> impl Iterator<Item = Record> {
        let era = self.snapshots.era();
        let is_used = era != Era::FIRST;
        // Only from here on would a change leave anything to them.
        let snapshots = self.snapshots.iter().cloned().map(Record::Snapshot);
        let records =
            std::iter::once(Record::Era(Era::FIRST)).chain(snapshots).chain([Record::Era(era)]);
        is_used.then(|| records.chain(self.ended_records())).into_iter().flatten()
    }

    fn ended_records(&self) -> impl Iterator<Item = Record> {
        let is_kept = |version: Version| {
            self.snapshots.from(version.first()).next().is_some_and(|it| it.id <= version.last)
        };
        let inodes =
            self.inodes.ended().iter().filter(move |it| is_kept(it.version)).flat_map(|it| {
                let (kind, parent, name_count) = (it.kind(), it.parent(), it.name_count());
                let inode = Part::Inode {
                    kind,
                    attributes: it.attributes,
                    body: it.body,
                    parent,
                    name_count,
                };
                let xattrs =
                    it.xattrs().iter().cloned().map(|(name, value)| Part::Xattr { name, value });
                std::iter::once(inode).chain(xattrs).map(|part| (it.version, part))
            });
        let entries = (self.entries.ended().iter().filter(move |it| is_kept(it.version())))
            .map(|it| (it.version(), Part::Entry { name: it.name().into(), ino: it.ino() }));
        let extents = (self.extents.rows().ended().iter().filter(move |it| is_kept(it.version)))
            .map(|it| (it.version, Part::Extent(it.extent())));
        inodes.chain(entries).chain(extents).map(|(version, part)| {
            let (ino, first, last) = (version.ino(), version.first(), version.last);
            Record::Ended(Box::new(Ended { ino, first, last, part }))
        })
    }
}
