//! The state of a pool, and what can be asked of it. An inode number may be one of a snapshot.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use itertools::Either;

use super::buffer::Buffer;
use super::entries::Entries;
use super::extents::{Extents, Mapping};
use super::preallocations::Preallocations;
use super::stripes::{Stripes, stored};
use super::versions::{Version, Versions};
use super::{
    Attributes, Era, Extent, Inode, Kind, Piece, Place, ScrubMark, Snapshot, Snapshots, Timestamp,
    estimate,
};
use crate::crypto::KeyRing;
use crate::error::{Error, Result};
use crate::id_set::IdSet;
use crate::ids::{Ino, SnapshotId, StripeId};
use crate::members::Feature;

/// What is stored of a file's heat.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StoredHeat {
    pub uses: f32,
    pub time: Timestamp,
    pub level: u8,
}

/// An extent that points into a stripe.
#[derive(Clone, Copy, Debug)]
pub struct Use {
    /// Unless it is live, within the last snapshot that had the extent. That may have been deleted.
    pub ino: Ino,
    pub extent: Extent,
    pub stripe_offset: usize,
}

impl Use {
    pub fn stripe_range(&self) -> Range<usize> {
        self.stripe_offset..self.stripe_offset + self.extent.length as usize
    }

    /// The part within a range of the stripe, which must overlap it.
    pub fn clipped(self, range: &Range<usize>) -> Self {
        let own = self.stripe_range();
        let (start, end) = (range.start.max(own.start), range.end.min(own.end));
        let in_file = |at: usize| self.extent.offset + (at - own.start) as u64;
        let extent = self.extent.clipped(&(in_file(start)..in_file(end)));
        Self { extent, stripe_offset: start, ..self }
    }
}

pub struct Tree {
    pub(super) inodes: Versions<Inode>,
    pub(super) entries: Entries,
    pub(super) extents: Extents,
    pub(super) next_ino: u64,
    /// Inodes without a name, which live until the kernel has forgotten them.
    pub(super) orphans: IdSet<Ino>,
    pub snapshots: Snapshots,
    /// It has an entry for each, and is not stored.
    pub(super) snapshot_directory: Inode,
    pub stripes: Stripes,
    pub buffer: Buffer,
    pub preallocations: Preallocations,
    /// Only for files that are used enough to matter.
    pub heat: BTreeMap<Ino, StoredHeat>,
    pub scrub: ScrubMark,
    /// These say which keys are valid. Labels have copies, which may be old.
    pub keys: KeyRing,
}

impl Default for Tree {
    fn default() -> Self {
        let attributes = Attributes { permissions: 0o555, ..Attributes::default() };
        let version = Version::live(Ino::SNAPSHOTS, SnapshotId::FIRST);
        let mut snapshot_directory = Inode::new(version, &Kind::Directory, attributes);
        snapshot_directory.add_parent(Ino::ROOT);
        let (inodes, entries, extents, next_ino, orphans) = Default::default();
        let (snapshots, stripes, buffer, preallocations, heat, scrub, keys) = Default::default();
        Self {
            inodes,
            entries,
            extents,
            next_ino,
            orphans,
            snapshots,
            snapshot_directory,
            stripes,
            buffer,
            preallocations,
            heat,
            scrub,
            keys,
        }
    }
}

impl Tree {
    pub fn get(&self, ino: Ino) -> Result<&Inode> {
        let snapshot = ino.snapshot();
        if ino == Ino::SNAPSHOTS && !self.snapshots.is_empty() {
            return Ok(&self.snapshot_directory);
        } else if !ino.is_live() && self.snapshots.get(snapshot).is_none() {
            return Err(Error::Stale);
        }
        let ended = (!ino.is_live()).then(|| self.inodes.from((ino.live(), snapshot)).next());
        (ended.flatten().filter(|it| it.version.ino() == ino.live()))
            .or_else(|| self.inodes.get((ino.live(), SnapshotId::LIVE)))
            .filter(|it| it.version.is_in(snapshot) && (ino.is_live() || it.is_reachable()))
            .ok_or(Error::NotFound)
    }

    pub fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>> {
        self.check_directory(directory)?;
        Ok(match directory {
            Ino::SNAPSHOTS => self.snapshots.named(name).map(|id| Ino::ROOT.within(id)),
            _ => self.entries.find(directory, name).map(|it| it.ino().within(directory.snapshot())),
        })
    }

    /// The entries at this position or later, each with its own.
    pub fn entries(
        &self,
        directory: Ino,
        position: u64,
    ) -> Result<impl Iterator<Item = (u64, &[u8], Ino)>> {
        self.check_directory(directory)?;
        Ok(if directory == Ino::SNAPSHOTS {
            let all = self.snapshots.from(SnapshotId(position.try_into().unwrap_or(u32::MAX)));
            Either::Left(
                all.map(|it| (it.id.0.into(), it.name.as_bytes(), Ino::ROOT.within(it.id))),
            )
        } else {
            let (all, snapshot) = (self.entries.listing(directory, position), directory.snapshot());
            Either::Right(all.map(move |it| (it.position, it.name(), it.ino().within(snapshot))))
        })
    }

    /// False for anything but a directory.
    pub fn has_entries(&self, ino: Ino) -> bool {
        self.entries(ino, 0).is_ok_and(|mut entries| entries.next().is_some())
    }

    fn check_directory(&self, ino: Ino) -> Result<()> {
        self.get(ino)?.is_directory().then_some(()).ok_or(Error::NotDirectory)
    }

    /// The parts of a file's extents that lie within `range`, in order. Anything else has none.
    pub fn extents(&self, file: Ino, range: Range<u64>) -> impl Iterator<Item = Extent> {
        let exists = file.is_live() || self.snapshots.get(file.snapshot()).is_some();
        self.extents.within(file, if exists { range } else { 0..0 }).map(Mapping::extent)
    }

    #[cfg(test)]
    pub fn inos(&self) -> Vec<Ino> {
        self.inodes.live().iter().map(|it| it.version.ino()).collect()
    }

    /// Without those of snapshots.
    pub fn inode_count(&self) -> usize {
        self.inodes.live_count()
    }

    /// About how long its checkpoint would be, without the buffered bytes.
    pub fn checkpoint_bytes(&self) -> u64 {
        estimate::framed(
            self.inodes.record_bytes()
                + self.entries.record_bytes()
                + self.extents.rows().record_bytes()
                + self.stripes.record_bytes
                + self.snapshots.record_bytes
                + estimate::PREALLOCATION_BYTES * self.preallocations.run_count()
                + estimate::HEAT_BYTES * self.heat.len() as u64
                + estimate::SLOT_BYTES * self.keys.slots.len() as u64,
        )
    }

    /// Those that its records have needed.
    pub fn features(&self) -> impl Iterator<Item = Feature> {
        let needs = [
            (self.snapshots.era() != Era::FIRST, Feature::SNAPSHOTS),
            (self.stripes.has_had_clones, Feature::CLONES),
            (self.stripes.has_had_compression, Feature::COMPRESSION),
            (self.preallocations.run_count() > 0, Feature::PREALLOCATION),
        ];
        needs.into_iter().filter_map(|(is_needed, feature)| is_needed.then_some(feature))
    }

    pub fn next_ino(&self) -> Ino {
        Ino(self.next_ino)
    }

    pub fn orphans(&self) -> &IdSet<Ino> {
        &self.orphans
    }

    /// One of the directories that hold an inode's names.
    pub fn parent_of(&self, ino: Ino) -> Option<Ino> {
        let parent = self.get(ino).ok()?.parent();
        match ino {
            Ino::ROOT | Ino::SNAPSHOTS => parent,
            _ if ino.live() == Ino::ROOT => Some(Ino::SNAPSHOTS),
            _ => Some(parent?.within(ino.snapshot())),
        }
    }

    /// A directory, its parent, and so on to the root.
    pub fn ancestry(&self, directory: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
        let chain = std::iter::successors(Some(directory), |&ino| self.parent_of(ino));
        // No operation makes a cycle, but a record from a disk could.
        chain.map_while(|ino| Some((ino, self.get(ino).ok()?))).take(self.inodes.len() + 2)
    }

    /// For each inode, one of its paths from the root. It searches each directory on the way once.
    pub fn paths_of(&self, inos: &[Ino], snapshot_directory: &[u8]) -> Vec<Option<Vec<u8>>> {
        let below_root = |ino| self.ancestry(ino).take_while(|(ino, _)| *ino != Ino::ROOT);
        let parent_of: HashMap<Ino, Ino> = (inos.iter().flat_map(|&ino| below_root(ino)))
            .filter_map(|(ino, _)| Some((ino, self.parent_of(ino)?)))
            .collect();
        let mut names = HashMap::from([(Ino::SNAPSHOTS, snapshot_directory)]);
        for directory in BTreeSet::from_iter(parent_of.values()) {
            let entries = self.entries(*directory, 0).into_iter().flatten();
            let wanted = entries.filter(|(.., ino)| parent_of.get(ino) == Some(directory));
            names.extend(wanted.map(|(_, name, ino)| (ino, name)));
        }
        let path_of = |&ino: &Ino| {
            let mut path = Vec::new();
            for (ino, _) in below_root(ino) {
                path.splice(..0, b"/".iter().chain(*names.get(&ino)?).copied());
            }
            if ino == Ino::ROOT { Some(b"/".into()) } else { (!path.is_empty()).then_some(path) }
        };
        inos.iter().map(path_of).collect()
    }

    /// The extents that point into a stripe: the live ones first, in the order of files and offsets.
    pub fn uses_of(&self, id: StripeId) -> Vec<Use> {
        let used = |mapping: Mapping| match mapping.extent() {
            extent @ Extent { place: Place::Stripe(_, offset), .. } => {
                Some(Use { ino: mapping.layer(), extent, stripe_offset: offset as usize })
            }
            _ => None,
        };
        self.extents.users_of(id).filter_map(used).collect()
    }

    /// The files that have bytes in some ranges of a stripe: the live ones, and for each extent the
    /// one in the newest snapshot that has it.
    pub fn files_in(&self, id: StripeId, ranges: &[Range<usize>]) -> BTreeSet<Ino> {
        let users = self.extents.users_of(id).filter(|it| parts_in(*it, ranges).next().is_some());
        let files = users.flat_map(|Mapping { version, .. }| {
            let newest = self.snapshots.newest_before(version.last.following());
            let views = newest.into_iter().chain([SnapshotId::LIVE]);
            views.filter(move |it| version.is_in(*it)).map(move |it| version.ino().within(it))
        });
        files.filter(|&ino| self.get(ino).is_ok()).collect()
    }

    /// Where one file has those bytes, as `(offset, length)`.
    pub fn parts_of(&self, file: Ino, id: StripeId, ranges: &[Range<usize>]) -> Vec<(u64, u64)> {
        self.extents.users_in(file, id).flat_map(|mapping| parts_in(mapping, ranges)).collect()
    }

    /// The oldest snapshot in which a file has any of its present bytes in these ranges.
    pub fn oldest_with(&self, file: Ino, ranges: &[(u64, u64)]) -> Option<&Snapshot> {
        let parts = ranges
            .iter()
            .flat_map(|&(offset, length)| self.extents.within(file, offset..offset + length));
        self.snapshots.from(parts.map(|part| part.version.first()).min()?).next().map(|it| &**it)
    }

    /// The buffered bytes from `address` on that files still point at. Drops chunks that have none.
    pub fn buffered_pieces(&mut self, address: u64) -> Vec<Piece> {
        let (mut pieces, mut dead) = (Vec::new(), Vec::new());
        for (address, chunk) in self.buffer.chunks_from(address) {
            let count = pieces.len();
            let parts = self.extents.still_at(chunk.ino, chunk.extent()).map(Mapping::extent);
            pieces.extend(parts.map(|part| {
                let bytes = chunk.bytes.slice((part.offset - chunk.offset) as usize..);
                let bytes = bytes.slice(..part.length as usize);
                Piece { ino: chunk.ino, offset: part.offset, place: part.place, bytes }
            }));
            dead.extend((pieces.len() == count).then_some(address));
        }
        dead.into_iter().for_each(|address| self.buffer.remove(address));
        pieces
    }

    /// Drops the chunks that these pieces came from, unless a file still points into them.
    pub fn release_chunks<'a>(&mut self, pieces: impl Iterator<Item = &'a Piece>) {
        for piece in pieces {
            if let Place::Buffer(address) = piece.place
                && let Some((address, chunk)) = self.buffer.chunk_at(address)
                && self.extents.still_at(chunk.ino, chunk.extent()).next().is_none()
            {
                self.buffer.remove(address);
            }
        }
    }

    /// Gives the buffer the bytes of a write, whose `Map` record must follow. They get their `Data`
    /// record only if they are committed before they are sealed.
    pub fn buffer_write(&mut self, ino: Ino, offset: u64, bytes: bytes::Bytes) -> Extent {
        let (address, length) = (self.buffer.next_address(), bytes.len() as u64);
        self.buffer.insert(ino, offset, address, bytes);
        Extent { offset, length, place: Place::Buffer(address) }
    }
}

/// Where an extent has bytes of some ranges of its stripe, as `(offset, length)` in the file.
fn parts_in(mapping: Mapping, ranges: &[Range<usize>]) -> impl Iterator<Item = (u64, u64)> {
    let (extent, own) = (mapping.extent(), stored(mapping.extent()).map_or(0..0, |(_, own)| own));
    let (start, end) = (own.start as usize, own.end as usize);
    let shared = ranges.iter().map(move |range| range.start.max(start)..range.end.min(end));
    shared
        .filter(|both| !both.is_empty())
        .map(move |both| (extent.offset + (both.start - start) as u64, both.len() as u64))
}
