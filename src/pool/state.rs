//! The tree, and the changes to it that are not durable yet.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use super::garbage::{Garbage, Pin};
use super::mappable::Mappable;
use super::seal_queue::SealQueue;
use super::siblings::Siblings;
use super::waiting_pages::WaitingPages;
use super::window::Window;
use crate::error::Result;
use crate::ids::{BackendId, Ino, StripeId};
use crate::layout::Shard;
use crate::meta::{Extent, Name, Place, Record, Timestamp, Tree};

/// Bounds the encoding of a record without names or values, and its share of a frame.
const RECORD_BYTES: u64 = 64;
/// A crash forgets the latest inodes, but an NFS client may still hold their numbers. So each mount
/// skips this many, and no more than that are ever unsaved.
pub(super) const MOST_UNSAVED_INODES: usize = 1 << 17;
/// The same for the ids of snapshots, which are part of their inode numbers.
pub(super) const MOST_UNSAVED_SNAPSHOTS: usize = 4;

#[derive(Default)]
pub struct State {
    pub tree: Tree,
    /// The name in the root under which snapshots are found.
    pub(super) snapshot_directory: Name,
    /// Applied to the tree, and in no commit yet.
    pub(super) pending: Vec<Record>,
    pub(super) pending_bytes: u64,
    /// Counts the records emitted, and how many of them are durable.
    pub(super) emitted: u64,
    pub(super) durable: u64,
    /// The count at the last that a user has asked for. Upkeep can make the others again.
    pub(super) accepted: u64,
    /// The count at each inode's creation, until that is durable.
    pub(super) unsaved_creations: VecDeque<u64>,
    pub(super) unsaved_snapshots: VecDeque<u64>,
    /// The last commit failed for lack of room.
    pub(super) lacked_room: bool,
    /// When the log last said why there is none.
    pub(super) explained_at: Option<Instant>,
    pub(super) seals: SealQueue,
    pub(super) window: Window,
    /// How many callers wait for a commit.
    pub(super) sync_count: usize,
    /// Where the buffer's addresses had come to at the last cut.
    pub(super) cut_address: u64,
    /// Until this many are durable, a crash would bring back stripes without their parity.
    pub(super) overdrawn_until: u64,
    /// Stripes that live bytes have left, and the count at which that is durable.
    pub(super) moved_from: HashMap<StripeId, u64>,
    /// Who has a whole copy of the metadata, if a scrub has found damage since the last checkpoint.
    pub(super) whole_copies: Option<Vec<BackendId>>,
    /// The members whose checkpoint is of an earlier mount, and how far each has been read back.
    pub(super) unread_copies: BTreeMap<BackendId, u64>,
    /// When the oldest pending record was emitted.
    pub(super) dirty_since: Option<Instant>,
    /// Buffered bytes below this address are in the journal, or no longer matter.
    pub(super) journalled_address: u64,
    pub(super) garbage: Garbage,
    /// How often each inode has been handed to the kernel and not forgotten.
    pub(super) held: HashMap<Ino, u64>,
    pub(super) mappable: Mappable,
    pub(super) waiting_pages: WaitingPages,
    /// Inodes at or below which classes may have changed, each with the offset in the file or
    /// directory at which its review goes on.
    pub(super) reclassed: BTreeMap<Ino, u64>,
    /// Ranges of files that have been read in order, and lay in short extents, and when last.
    pub(super) read_in_pieces: BTreeMap<Ino, (Range<u64>, Instant)>,
    pub(super) siblings: Siblings,
    /// Counts reads and writes, so that upkeep can make way for them.
    pub foreground_count: u64,
    pub(super) is_closed: bool,
}

impl State {
    /// Applies a record and queues it for the next commit.
    pub(super) fn emit(&mut self, record: Record) -> Result<()> {
        self.tree.apply(&record)?;
        self.waiting_pages.follow(&record);
        self.emitted += 1;
        if !record.is_upkeep() {
            self.accepted = self.emitted;
        }
        if let Record::Move { from: Extent { place: Place::Stripe(id, _), .. }, .. } = record {
            self.moved_from.insert(id, self.emitted);
        }
        self.dirty_since.get_or_insert_with(Instant::now);
        if !self.absorb(&record) {
            self.pending_bytes += RECORD_BYTES + record.variable_bytes() as u64;
            self.pending.push(record);
        }
        Ok(())
    }

    /// Folds a run of sequential writes into one `Map` and one `Touch`.
    fn absorb(&mut self, record: &Record) -> bool {
        use Record::{Map, Touch};
        match (&mut self.pending[..], record) {
            ([.., Map { ino, extent }, Touch { .. }], Map { ino: same, extent: next })
                if ino == same && extent.runs_into(*next) =>
            {
                extent.length += next.length;
            }
            (
                [.., Touch { ino, time, modified }],
                Touch { ino: same, time: later, modified: true },
            ) if ino == same => {
                (*time, *modified) = (*later, true);
            }
            _ => return false,
        }
        true
    }

    pub(super) fn touch(&mut self, ino: Ino, time: Timestamp) -> Result<()> {
        self.emit(Record::Touch { ino, time, modified: true })
    }

    pub(super) fn touch_status(&mut self, ino: Ino, time: Timestamp) -> Result<()> {
        self.emit(Record::Touch { ino, time, modified: false })
    }

    /// Has shards deleted once all that was emitted so far is durable and no reader can want them.
    pub(super) fn discard(&mut self, shards: Vec<Shard>) {
        self.garbage.add(self.emitted, shards);
    }

    pub fn pin(&self) -> Pin {
        self.garbage.pin()
    }

    pub(super) fn note_durable(&mut self, emitted: u64) {
        (self.durable, self.lacked_room) = (self.durable.max(emitted), false);
        self.moved_from.retain(|_, count| *count > emitted);
        for unsaved in [&mut self.unsaved_creations, &mut self.unsaved_snapshots] {
            unsaved.drain(..unsaved.partition_point(|count| *count <= emitted));
        }
    }

    /// For changes to the tree that no emitted record accounts for, such as seals.
    pub(super) fn mark_unsaved(&mut self) {
        self.emitted += 1;
    }

    pub fn has_unsaved_changes(&self) -> bool {
        self.durable < self.emitted
    }

    pub(super) fn evictable(&self) -> impl Iterator<Item = Ino> {
        self.tree.orphans().iter().filter(|ino| !self.held.contains_key(ino))
    }

    /// Frees those of them that are still evictable.
    pub(super) fn evict(&mut self, inos: &[Ino]) -> Result<()> {
        for &ino in inos {
            if self.tree.orphans().contains(ino) && !self.held.contains_key(&ino) {
                self.emit(Record::Evict(ino))?;
            }
        }
        Ok(())
    }

    /// Whether a commit would free inodes or stripes.
    pub(super) fn has_leftovers(&self) -> bool {
        self.evictable().next().is_some() || !self.tree.stripes.empty().is_empty()
    }

    /// Frees the inodes and then the stripes that nothing refers to.
    pub(super) fn drop_leftovers(&mut self) -> Result<()> {
        self.evict(&Vec::from_iter(self.evictable()))?;
        let mut dropped = Vec::new();
        for id in self.tree.stripes.empty().clone().iter() {
            dropped.extend(self.tree.stripes.get(id).map(|entry| entry.stripe()));
            self.emit(Record::DropStripe(id))?;
        }
        self.garbage.add_stripes(self.emitted, dropped);
        Ok(())
    }
}
