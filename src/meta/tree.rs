//! The state of a pool, and the one function that changes it, live and in replay.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::stripes::Stripes;
use super::{
    Body, Entries, Extent, Inode, MAX_FILE_BYTES, Name, Piece, Place, Record, ScrubMark, Timestamp,
    Use, estimate,
};
use crate::error::{Error, Result};
use crate::ids::{Ino, StripeId};

/// Far above any real inode number or buffer address, and safe to count on from.
const MAX_COUNTER: u64 = 1 << 62;

/// What is stored of a file's heat.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct StoredHeat {
    pub uses: f32,
    pub time: Timestamp,
    pub level: u8,
}

#[derive(Default)]
pub struct Tree {
    /// Shared with a checkpoint that is being written, and copied on change.
    pub(super) inodes: BTreeMap<Ino, Arc<Inode>>,
    pub(super) next_ino: u64,
    /// Inodes without a name, which live until the kernel has forgotten them.
    orphans: BTreeSet<Ino>,
    pub stripes: Stripes,
    pub buffer: Buffer,
    /// Only for files that are used enough to matter.
    pub heat: BTreeMap<Ino, StoredHeat>,
    pub scrub: ScrubMark,
    /// The room that the inodes and their names take in a checkpoint.
    record_bytes: u64,
}

impl Tree {
    pub fn get(&self, ino: Ino) -> Result<&Inode> {
        self.inodes.get(&ino).map(|inode| &**inode).ok_or(Error::NotFound)
    }

    pub fn entries(&self, directory: Ino) -> Result<&Entries> {
        self.get(directory)?.entries().ok_or(Error::NotDirectory)
    }

    #[cfg(test)]
    pub fn inos(&self) -> Vec<Ino> {
        self.inodes.keys().copied().collect()
    }

    pub fn inode_count(&self) -> usize {
        self.inodes.len()
    }

    /// About how long its checkpoint would be, without the buffered bytes.
    pub fn checkpoint_bytes(&self) -> u64 {
        let heat_bytes = estimate::HEAT_BYTES * self.heat.len() as u64;
        estimate::framed(self.record_bytes + self.stripes.record_bytes + heat_bytes)
    }

    pub fn next_ino(&self) -> Ino {
        Ino(self.next_ino)
    }

    pub fn orphans(&self) -> &BTreeSet<Ino> {
        &self.orphans
    }

    /// A directory, its parent, and so on to the root.
    pub fn ancestry(&self, directory: Ino) -> impl Iterator<Item = (Ino, &Inode)> {
        let with_inode = |ino: Ino| Some((ino, self.get(ino).ok()?));
        let chain = std::iter::successors(with_inode(directory), move |(_, inode)| {
            with_inode(inode.parents.first()?)
        });
        // No operation makes a cycle, but a record from a disk could.
        chain.take(self.inodes.len())
    }

    /// For each inode, one of its paths from the root. It searches each directory on the way once.
    pub fn paths_of(&self, inos: &[Ino]) -> Vec<Option<Vec<u8>>> {
        let below_root = |ino| self.ancestry(ino).take_while(|(ino, _)| *ino != Ino::ROOT);
        let parent_of: HashMap<Ino, Ino> = (inos.iter().flat_map(|&ino| below_root(ino)))
            .filter_map(|(ino, inode)| Some((ino, inode.parents.first()?)))
            .collect();
        let mut names = HashMap::new();
        for directory in BTreeSet::from_iter(parent_of.values()) {
            let entries = self.entries(*directory).into_iter().flat_map(Entries::iter);
            let wanted = entries.filter(|(_, ino)| parent_of.get(ino) == Some(directory));
            names.extend(wanted.map(|(name, ino)| (ino, name)));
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

    /// The extents that point into a stripe, in the order of files and offsets.
    pub fn uses_of(&self, id: StripeId) -> Vec<Use> {
        let mut uses = Vec::new();
        for (ino, span) in self.stripes.get(id).into_iter().flat_map(|entry| &entry.users) {
            for extent in self.get(*ino).into_iter().flat_map(|f| f.extents().within(span.clone()))
            {
                if let Place::Stripe(own, offset) = extent.place
                    && own == id
                {
                    uses.push(Use { ino: *ino, extent, stripe_offset: offset as usize });
                }
            }
        }
        uses.sort_by_key(|used| (used.ino, used.extent.offset));
        uses.dedup_by_key(|used| (used.ino, used.extent.offset));
        uses
    }

    /// The buffered bytes from `address` on that files still point at. Drops chunks that have none.
    pub fn buffered_pieces(&mut self, address: u64) -> Vec<Piece> {
        let (mut pieces, mut dead) = (Vec::new(), Vec::new());
        for (address, chunk) in self.buffer.chunks_from(address) {
            let count = pieces.len();
            pieces.extend(self.still_at(chunk.ino, chunk.extent()).map(|part| {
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
                && self.still_at(chunk.ino, chunk.extent()).next().is_none()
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

    /// The parts of `extent` that the file still has in that place.
    fn still_at(&self, ino: Ino, extent: Extent) -> impl Iterator<Item = Extent> {
        let parts = self.get(ino).into_iter().flat_map(move |f| f.extents().within(extent.range()));
        parts.filter(move |part| extent.agrees_with(*part))
    }

    /// A record that does not fit the tree is an error, and changes nothing.
    pub fn apply(&mut self, record: &Record) -> Result<()> {
        self.try_apply(record).ok_or_else(|| {
            let shown: String = format!("{record:?}").chars().take(200).collect();
            Error::Failed(format!("a metadata record does not fit the tree: {shown}"))
        })
    }

    fn try_apply(&mut self, record: &Record) -> Option<()> {
        match *record {
            Record::NextIno(ino) => self.reserve_inos_below(ino.0)?,
            Record::Create { ino, ref kind, attributes } => {
                require(!self.inodes.contains_key(&ino))?;
                self.reserve_inos_below(ino.0.checked_add(1)?)?;
                let inode = Inode::new(kind.clone(), attributes);
                self.record_bytes += estimate::inode(&inode);
                self.inodes.insert(ino, Arc::new(inode));
                self.orphans.extend((ino != Ino::ROOT).then_some(ino));
            }
            Record::Evict(ino) => {
                require(self.entries(ino).ok().is_none_or(Entries::is_empty))?;
                require(self.orphans.remove(&ino))?;
                self.heat.remove(&ino);
                let inode = self.inodes.remove(&ino)?;
                self.record_bytes -= estimate::inode(&inode);
                inode.extents().within(0..u64::MAX).for_each(|part| self.stripes.release(part));
            }
            Record::Link { directory, ref name, ino } => self.link(directory, name, ino)?,
            Record::Unlink { directory, ref name } => self.unlink(directory, name)?,
            Record::SetAttributes { ino, attributes } => self.get_mut(ino)?.attributes = attributes,
            Record::Touch { ino, time, modified } => {
                let attributes = &mut self.get_mut(ino)?.attributes;
                attributes.changed = time;
                attributes.modified = if modified { time } else { attributes.modified };
            }
            Record::SetXattr { ino, ref name, ref value } => {
                let inode = Arc::make_mut(self.inodes.get_mut(&ino)?);
                self.record_bytes -= estimate::inode(inode);
                inode.set_xattr(name, value.as_ref());
                self.record_bytes += estimate::inode(inode);
            }
            Record::Resize { ino, size } => {
                require(size <= MAX_FILE_BYTES)?;
                *self.replace(ino, size..u64::MAX, None)? = size;
            }
            Record::Map { ino, extent } => self.map(ino, extent)?,
            Record::Punch { ino, offset, length } => {
                self.replace(ino, offset..offset.checked_add(length)?, None)?;
            }
            Record::Move { ino, from, to } => {
                require(self.is_sound(Extent { place: to, ..from }))?;
                for part in self.still_at(ino, from).collect::<Vec<_>>() {
                    self.map(
                        ino,
                        Extent { place: to.advanced(part.offset - from.offset), ..part },
                    )?;
                }
            }
            Record::Data { ino, offset, address, ref bytes } => {
                let (length, place) = (bytes.len() as u64, Place::Buffer(address));
                require(self.is_sound(Extent { offset, length, place }))?;
                self.buffer.insert(ino, offset, address, bytes.clone());
            }
            Record::Stripe(ref stripe) => require(self.stripes.insert(stripe))?,
            Record::DropStripe(id) => require(self.stripes.remove(id))?,
            Record::Heat { ino, uses, time } => {
                require(uses.is_finite() && uses >= 0.0)?;
                self.edit_heat(ino, |heat| (heat.uses, heat.time) = (uses, time))?;
            }
            Record::Scrub(ref mark) => self.scrub = mark.clone(),
            Record::Promote { ino, level } => self.edit_heat(ino, |heat| heat.level = level)?,
        }
        Some(())
    }

    fn get_mut(&mut self, ino: Ino) -> Option<&mut Inode> {
        self.inodes.get_mut(&ino).map(Arc::make_mut)
    }

    fn reserve_inos_below(&mut self, next: u64) -> Option<()> {
        require(next < MAX_COUNTER).map(|()| self.next_ino = self.next_ino.max(next))
    }

    fn edit_heat(&mut self, ino: Ino, edit: impl FnOnce(&mut StoredHeat)) -> Option<()> {
        require(self.inodes.contains_key(&ino))?;
        let heat = self.heat.entry(ino).or_default();
        edit(heat);
        if heat.uses == 0.0 && heat.level == 0 {
            self.heat.remove(&ino);
        }
        Some(())
    }

    fn link(&mut self, directory: Ino, name: &Name, ino: Ino) -> Option<()> {
        let is_directory = self.get(ino).ok()?.is_directory();
        // Anything else would let `extract` write outside its destination.
        require(!matches!(&**name, b"" | b"." | b"..") && !name.contains(&b'/'))?;
        require(!is_directory || (self.orphans.contains(&ino) && ino != directory))?;
        let Body::Directory { entries, subdirectories } = &mut self.get_mut(directory)?.body else {
            return None;
        };
        require(entries.insert(name, ino))?;
        *subdirectories += u32::from(is_directory);
        self.record_bytes += estimate::name(name);
        self.orphans.remove(&ino);
        self.get_mut(ino).map(|inode| inode.parents.add(directory))
    }

    fn unlink(&mut self, directory: Ino, name: &Name) -> Option<()> {
        let ino = self.entries(directory).ok()?.get(name)?;
        let inode = self.get_mut(ino)?;
        inode.parents.remove(directory);
        let is_directory = inode.is_directory();
        if inode.parents.name_count() == 0 {
            self.orphans.insert(ino);
        }
        if let Body::Directory { entries, subdirectories } = &mut self.get_mut(directory)?.body {
            entries.remove(name);
            *subdirectories -= u32::from(is_directory);
        }
        self.record_bytes -= estimate::name(name);
        Some(())
    }

    fn is_sound(&self, extent: Extent) -> bool {
        let fits_place = match extent.place {
            Place::Buffer(address) => address.saturating_add(extent.length) < MAX_COUNTER,
            Place::Stripe(id, offset) => self.stripes.holds(id, offset, extent.length),
        };
        fits_place
            && extent.length > 0
            && extent.offset.saturating_add(extent.length) <= MAX_FILE_BYTES
    }

    fn map(&mut self, ino: Ino, extent: Extent) -> Option<()> {
        require(self.is_sound(extent))?;
        let size = self.replace(ino, extent.range(), Some(extent))?;
        *size = extent.range().end.max(*size);
        self.stripes.acquire(ino, extent);
        if let Place::Buffer(address) = extent.place {
            self.buffer.reserve_up_to(address + extent.length);
        }
        Some(())
    }

    /// Makes a hole in a file, and fills it with `extent`. Returns the size for further change.
    fn replace(&mut self, ino: Ino, hole: Range<u64>, extent: Option<Extent>) -> Option<&mut u64> {
        let inode = Arc::make_mut(self.inodes.get_mut(&ino)?);
        let Body::File { size, extents } = &mut inode.body else { return None };
        self.record_bytes -= estimate::EXTENT_BYTES * extents.count();
        extents.punch(hole, |part| self.stripes.release(part));
        extent.into_iter().for_each(|extent| extents.fill(extent));
        self.record_bytes += estimate::EXTENT_BYTES * extents.count();
        Some(size)
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}
