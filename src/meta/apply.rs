//! The one function that changes the tree, live and in replay.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::coverage::Users;
use super::entries::Entry;
use super::extents::Mapping;
use super::record::{Ended, Part};
use super::tree::StoredHeat;
use super::versions::{Version, Versioned};
use super::{Body, Era, Extent, Inode, MAX_FILE_BYTES, Place, Record, Snapshot, Timestamp, Tree};
use crate::crypto::{KeyRing, MAX_SLOTS};
use crate::error::Result;
use crate::ids::{Ino, SnapshotId};

/// Far above any real buffer address, and safe to count on from.
const MAX_ADDRESS: u64 = 1 << 62;
/// It bounds how long the tree is held.
const ROWS_PER_EXPIRY: usize = 1024;

impl Tree {
    /// A record that does not fit the tree is an error, and changes nothing.
    pub fn apply(&mut self, record: &Record) -> Result<()> {
        self.try_apply(record).ok_or_else(|| record.misfit())?;
        if record.changes_files() {
            self.snapshots.era.changed = self.snapshots.era.now;
        }
        Ok(())
    }

    /// Whether changing an inode would leave a copy of it to a snapshot.
    pub fn is_in_snapshot(&self, ino: Ino) -> bool {
        self.snapshots
            .newest()
            .is_some_and(|newest| self.get(ino.within(newest)).is_ok_and(|it| it.version.is_live()))
    }

    /// Frees some rows of deleted snapshots. False if none were waiting.
    pub fn expire_some(&mut self) -> bool {
        let Some(span) = self.snapshots.deleted.front().cloned() else { return false };
        let mappings = self.extents.expire(span.clone(), ROWS_PER_EXPIRY);
        mappings.iter().for_each(|it| self.stripes.recount(it.extent(), Users::ENDED, Users::NONE));
        let mut left = ROWS_PER_EXPIRY - mappings.len();
        left -= self.entries.expire(span.clone(), left);
        left -= self.inodes.expire(span, left);
        if left > 0 {
            self.snapshots.deleted.pop_front();
        }
        true
    }

    pub fn has_expired_rows(&self) -> bool {
        !self.snapshots.deleted.is_empty()
    }

    fn try_apply(&mut self, record: &Record) -> Option<()> {
        match *record {
            Record::NextIno(ino) => self.reserve_inos_below(ino.0)?,
            Record::Create { ino, ref kind, attributes } => {
                require(ino >= Ino::ROOT && self.get(ino).is_err())?;
                self.reserve_inos_below(ino.0.checked_add(1)?)?;
                self.inodes.insert(Inode::new(self.new_version(ino), kind, attributes));
                self.orphans.extend((ino != Ino::ROOT).then_some(ino));
            }
            Record::Evict(ino) => {
                require(self.orphans.contains(ino) && !self.has_entries(ino))?;
                self.replace(ino, 0..u64::MAX, None, |_| 0);
                self.inodes.remove((ino, SnapshotId::LIVE), |_| true);
                self.orphans.remove(ino);
                self.heat.remove(&ino);
            }
            Record::Link { directory, ref name, ino } => {
                require(
                    self.is_directory(directory) && self.entries.find(directory, name).is_none(),
                )?;
                let entry = self.give_name(directory, name, ino)?;
                self.entries.insert(entry);
            }
            Record::Unlink { directory, ref name } => self.unlink(directory, name)?,
            Record::SetAttributes { ino, attributes } => {
                self.edit(ino, |inode| inode.attributes = attributes)?;
            }
            Record::Touch { ino, time, modified } => {
                self.edit(ino, |Inode { attributes, .. }| {
                    attributes.changed = time;
                    attributes.modified = if modified { time } else { attributes.modified };
                })?
            }
            Record::SetXattr { ino, ref name, ref value } => {
                self.edit(ino, |inode| inode.set_xattr(name, value.as_ref()))?;
            }
            Record::Resize { ino, size } => {
                require(size <= MAX_FILE_BYTES)?;
                // A file that grows keeps what is preallocated beyond its end.
                let grows = size > self.live(ino)?.size();
                self.replace(ino, size..if grows { size } else { u64::MAX }, None, |_| size)?;
            }
            Record::Map { ino, extent } => {
                require(self.is_sound(extent))?;
                self.replace(ino, extent.range(), Some(extent), |it| it.max(extent.range().end))?;
            }
            Record::Punch { ino, offset, length } => {
                self.replace(ino, offset..offset.checked_add(length)?, None, |size| size)?;
            }
            Record::Move { ino, from, to } => self.repoint(ino, from, to)?,
            Record::Data { ino, offset, address, ref bytes } => {
                let (length, place) = (bytes.len() as u64, Place::Buffer(address));
                require(self.is_sound(Extent { offset, length, place }))?;
                self.buffer.insert(ino, offset, address, bytes.clone());
            }
            Record::Stripe(ref stripe) | Record::TransformedStripe(ref stripe) => {
                require(stripe.transform.is_identity() == matches!(record, Record::Stripe(_)))?;
                require(stripe.transform.key_salt().is_none() == self.keys.is_empty())?;
                self.stripes.insert(stripe)?;
            }
            Record::DropStripe(id) => self.stripes.remove(id)?,
            Record::Heat { ino, uses, time } => {
                require(uses.is_finite() && uses >= 0.0)?;
                self.edit_heat(ino, |heat| (heat.uses, heat.time) = (uses, time))?;
            }
            Record::Scrub(ref mark) => self.scrub = mark.clone(),
            Record::Promote { ino, level } => self.edit_heat(ino, |heat| heat.level = level)?,
            Record::Snapshot(ref snapshot) => self.add_snapshot(snapshot)?,
            Record::DropSnapshot(id) => {
                require(self.snapshots.remove(id))?;
                self.touch_snapshot_directory(Timestamp::now());
            }
            Record::Era(era @ Era { now, .. }) => {
                require(self.snapshots.is_empty() || now >= self.snapshots.era.now)?;
                require((SnapshotId::FIRST..=SnapshotId::MAX).contains(&now))?;
                self.snapshots.era = era;
            }
            Record::Ended(ref ended) => self.restore(ended)?,
            Record::Keys(ref ring) => {
                require((1..=MAX_SLOTS).contains(&ring.slots.len()))?;
                self.keys = KeyRing::clone(ring);
            }
            Record::Preallocate { ino, offset, length } => {
                let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES)?;
                self.preallocate(ino, offset..end)?;
            }
        }
        Some(())
    }

    fn new_version(&self, ino: Ino) -> Version {
        Version::live(ino, self.snapshots.era.now)
    }

    fn live(&self, ino: Ino) -> Option<&Inode> {
        self.inodes.get((ino, SnapshotId::LIVE))
    }

    /// Changes a live inode, and leaves it as it was to the snapshots that have it.
    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Inode)) -> Option<()> {
        let (newest, version) = (self.snapshots.newest(), self.new_version(ino));
        let ended = self.inodes.edit((ino, SnapshotId::LIVE), |inode| {
            let last = newest.filter(|&last| inode.version.is_in(last) && inode.is_reachable());
            let ended = last.map(|last| inode.ended_at(last));
            inode.version = if ended.is_some() { version } else { inode.version };
            change(inode);
            ended
        })?;
        ended.into_iter().for_each(|inode| self.inodes.insert(inode));
        Some(())
    }

    fn reserve_inos_below(&mut self, next: u64) -> Option<()> {
        require(Ino(next).is_live()).map(|()| self.next_ino = self.next_ino.max(next))
    }

    fn edit_heat(&mut self, ino: Ino, edit: impl FnOnce(&mut StoredHeat)) -> Option<()> {
        self.live(ino)?;
        let heat = self.heat.entry(ino).or_default();
        edit(heat);
        if heat.uses == 0.0 && heat.level == 0 {
            self.heat.remove(&ino);
        }
        Some(())
    }

    pub(super) fn is_directory(&self, ino: Ino) -> bool {
        self.live(ino).is_some_and(Inode::is_directory)
    }

    /// All of a `Link` but checking its directory, and listing its entry, which is returned.
    pub(super) fn give_name(&mut self, directory: Ino, name: &[u8], ino: Ino) -> Option<Entry> {
        require(is_name(name) && ino != Ino::ROOT)?;
        let is_directory = self.live(ino)?.is_directory();
        require(!is_directory || (self.orphans.contains(ino) && ino != directory))?;
        if is_directory {
            self.count_subdirectories(directory, 1);
        }
        if self.orphans.remove(ino) {
            self.renew(ino);
        }
        self.edit(ino, |inode| inode.add_parent(directory))?;
        Some(Entry::new(self.new_version(directory), name, ino))
    }

    /// Keeps a file that is about to get a name out of the snapshots that were taken without it.
    fn renew(&mut self, ino: Ino) {
        let is_older = |last| self.live(ino).is_some_and(|inode| inode.version.is_in(last));
        if self.snapshots.newest().is_some_and(is_older) {
            for extent in self.extents(ino, 0..u64::MAX).collect::<Vec<_>>() {
                self.replace(ino, extent.range(), Some(extent), |size| size);
            }
            let version = self.new_version(ino);
            self.edit(ino, |inode| inode.version = version);
        }
    }

    fn unlink(&mut self, directory: Ino, name: &[u8]) -> Option<()> {
        let entry = self.entries.remove_live(directory, name)?;
        let (ino, version) = (entry.ino(), entry.version());
        if let Some(last) = self.snapshots.newest().filter(|&last| version.is_in(last)) {
            self.entries.insert(Entry::new(version.ended_at(last), name, ino));
        }
        self.edit(ino, |inode| inode.remove_parent(directory))?;
        let (is_directory, has_name) =
            self.live(ino).map(|it| (it.is_directory(), it.is_reachable()))?;
        if is_directory {
            self.count_subdirectories(directory, -1);
        }
        self.orphans.extend((!has_name).then_some(ino));
        Some(())
    }

    fn count_subdirectories(&mut self, directory: Ino, change: i32) {
        self.edit(directory, |inode| {
            if let Body::Directory { subdirectories } = &mut inode.body {
                *subdirectories = subdirectories.wrapping_add_signed(change);
            }
        });
    }

    fn is_sound(&self, extent: Extent) -> bool {
        let fits_place = match extent.place {
            Place::Buffer(address) => address.saturating_add(extent.length) < MAX_ADDRESS,
            Place::Stripe(id, offset) => self.stripes.holds(id, offset, extent.length),
        };
        fits_place
            && extent.length > 0
            && extent.offset.saturating_add(extent.length) <= MAX_FILE_BYTES
    }

    /// Makes a hole in a file, fills it with `extent`, and changes the size.
    fn replace(
        &mut self,
        ino: Ino,
        hole: Range<u64>,
        extent: Option<Extent>,
        resize: impl FnOnce(u64) -> u64,
    ) -> Option<()> {
        let inode = self.live(ino)?;
        let Body::File(mut sizes) = inode.body else { return None };
        let keeper = keeper(inode, self);
        self.preallocations.release(ino, hole.clone());
        for mut part in self.extents.punch(ino, hole) {
            sizes.mapped_bytes -= part.extent().length;
            let Some(last) = keeper.filter(|&last| part.version.is_in(last)) else {
                self.stripes.recount(part.extent(), Users::LIVE, Users::NONE);
                continue;
            };
            part.version = part.version.ended_at(last);
            self.extents.fill(part);
            self.stripes.recount(part.extent(), Users::LIVE, Users::ENDED);
        }
        if let Some(extent) = extent {
            sizes.mapped_bytes += extent.length;
            self.map(Mapping::new(self.new_version(ino), extent));
        }
        sizes.size = resize(sizes.size);
        self.edit(ino, |inode| inode.body = Body::File(sizes))
    }

    fn preallocate(&mut self, ino: Ino, range: Range<u64>) -> Option<()> {
        require(matches!(self.live(ino)?.body, Body::File(_)))?;
        let mut start = range.start;
        for data in self.extents.in_layer(ino, range.clone()).map(|it| it.extent().range()) {
            self.preallocations.add(ino, start..data.start);
            start = data.end;
        }
        self.preallocations.add(ino, start..range.end);
        Some(())
    }

    fn map(&mut self, mapping: Mapping) {
        let extent = mapping.extent();
        self.extents.fill(mapping);
        self.stripes.recount(extent, Users::NONE, one_user(mapping.version));
        if let Place::Buffer(address) = extent.place {
            self.buffer.reserve_up_to(address + extent.length);
        }
    }

    /// Snapshots follow, since the bytes are the same.
    fn repoint(&mut self, layer: Ino, from: Extent, to: Place) -> Option<()> {
        require(self.is_sound(Extent { place: to, ..from }))?;
        for old in self.extents.still_at(layer, from).collect::<SmallVec<[_; 2]>>() {
            let (version, part) = (old.version, old.extent());
            self.extents.punch(old.layer(), part.range());
            self.stripes.recount(part, one_user(version), Users::NONE);
            let place = to.advanced(part.offset - from.offset);
            self.map(Mapping::new(version, Extent { place, ..part }));
        }
        Some(())
    }

    fn add_snapshot(&mut self, snapshot: &Arc<Snapshot>) -> Option<()> {
        require(is_name(snapshot.name.as_bytes()) && self.snapshots.insert(snapshot))?;
        self.touch_snapshot_directory(snapshot.created);
        Some(())
    }

    fn touch_snapshot_directory(&mut self, time: Timestamp) {
        let Inode { attributes, body, .. } = &mut self.snapshot_directory;
        (attributes.accessed, attributes.modified, attributes.changed) = (time, time, time);
        *body = Body::Directory { subdirectories: self.snapshots.len() as u32 };
    }

    fn restore(&mut self, &Ended { ino, first, last, ref part }: &Ended) -> Option<()> {
        require(SnapshotId::FIRST <= first && first <= last && last < self.snapshots.era.now)?;
        require(ino.is_live())?;
        let version = Version::live(ino, first).ended_at(last);
        match *part {
            Part::Inode { ref kind, attributes, body, parent, name_count } => {
                let mut inode = Inode::new(version, kind, attributes);
                require(std::mem::discriminant(&body) == std::mem::discriminant(&inode.body))?;
                inode.body = body;
                inode.set_names(parent, name_count);
                require(inode.size() <= MAX_FILE_BYTES && self.inodes.get((ino, last)).is_none())?;
                self.inodes.insert(inode);
            }
            Part::Xattr { ref name, ref value } => {
                self.inodes.edit((ino, last), |inode| inode.set_xattr(name, Some(value)))?;
            }
            Part::Entry { ref name, ino } => {
                require(is_name(name) && ino.is_live())?;
                self.entries.insert(Entry::new(version, name, ino));
            }
            Part::Extent(extent) => {
                require(self.is_sound(extent))?;
                require(self.extents.in_layer(ino.within(last), extent.range()).next().is_none())?;
                self.map(Mapping::new(version, extent));
            }
        }
        Some(())
    }
}

/// The newest snapshot that may have a file's extents. Those since it lost its last name do not, so
/// that a deleted file which is still open takes no room in them.
fn keeper(inode: &Inode, tree: &Tree) -> Option<SnapshotId> {
    let end = if inode.is_reachable() { SnapshotId::LIVE } else { inode.version.first() };
    tree.snapshots.newest_before(end)
}

fn one_user(version: Version) -> Users {
    if version.is_live() { Users::LIVE } else { Users::ENDED }
}

/// Anything else would let `extract` write outside its destination.
fn is_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/')
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}
