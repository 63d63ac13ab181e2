//! `fallocate`: promises room for the first write into a hole, and makes holes.
//!
//! Nothing is written in place, so no particular place is set aside. The tree lists the promised
//! holes, and everything else that takes room leaves enough for them.

use std::ops::Range;

use super::admit::{Need, check_live};
use super::{Pool, State};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::members::Feature;
use crate::meta::{MAX_FILE_BYTES, Record, Timestamp};

/// Scattered writes cost extents, which take room on every backend. In a small pool that can be a
/// large share of a file. A large one has the margin of many files to draw on.
const SMALL_BYTES_PER_MARGIN: u64 = 8;
const MOST_SMALL_MARGIN_BYTES: u64 = 256 << 20;
const BYTES_PER_MARGIN: u64 = 64;

#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    /// Makes the range a hole.
    pub zeroes: bool,
    /// Promises room for the holes in it.
    pub preallocates: bool,
    pub keeps_size: bool,
}

#[cfg(test)]
impl Allocate {
    pub const PLAIN: Self = Self { zeroes: false, preallocates: true, keeps_size: false };
    pub const PUNCH: Self = Self { zeroes: true, preallocates: false, keeps_size: true };
}

/// The room to keep for so many preallocated bytes.
pub(super) fn with_margin(bytes: u64) -> u64 {
    let large_margin = MOST_SMALL_MARGIN_BYTES + bytes / BYTES_PER_MARGIN;
    bytes.saturating_add(large_margin.min(bytes / SMALL_BYTES_PER_MARGIN))
}

impl State {
    /// How much more room must be kept once the holes in a range are preallocated.
    fn room_to_preallocate(&self, ino: Ino, range: Range<u64>, how: Allocate) -> u64 {
        let (all, kept) =
            (&self.tree.preallocations, if how.zeroes { 0..0 } else { range.clone() });
        let data_bytes: u64 = self.tree.extents(ino, kept).map(|extent| extent.length).sum();
        let new_bytes = range.end - range.start - data_bytes - all.bytes_within(ino, range);
        with_margin(all.total_bytes().saturating_add(new_bytes)) - with_margin(all.total_bytes())
    }
}

impl Pool {
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, how: Allocate) -> Result<()> {
        let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(Error::FileTooLarge)?;
        check_live(ino)?;
        let room_bytes = match how.preallocates {
            true => self.state.lock().room_to_preallocate(ino, offset..end, how),
            false => 0,
        };
        let mut state = match room_bytes {
            // A hole may split an extent in two.
            0 if how.zeroes => self.admit(Need::Edit)?,
            0 => self.admit_edit(|_| vec![ino])?,
            _ => {
                self.check_could_fit(room_bytes)?;
                self.require_feature(Feature::PREALLOCATION)?;
                self.admit(Need::Data(room_bytes as usize))?
            }
        };
        let size = state.file_size(ino)?;
        if how.zeroes {
            state.emit(Record::Punch { ino, offset, length })?;
        }
        if end > size && !how.keeps_size {
            state.emit(Record::Resize { ino, size: end })?;
        }
        if how.preallocates && (room_bytes > 0 || how.zeroes) {
            state.emit(Record::Preallocate { ino, offset, length })?;
        }
        self.publish_preallocations(&state);
        state.touch(ino, Timestamp::now())
    }

    /// Refuses what no compaction would make room for, before admission tries that.
    fn check_could_fit(&self, bytes: u64) -> Result<()> {
        let lacks_room = || bytes > self.usage().free_bytes;
        if lacks_room() {
            self.await_quorum()?;
            self.release_space(Need::Data(0))?;
            while lacks_room() && self.collect_garbage() {}
        }
        if lacks_room() { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Tells the store how much room to keep. That must follow at once when it has grown.
    pub(super) fn publish_preallocations(&self, state: &State) {
        self.store.keep_room(with_margin(state.tree.preallocations.total_bytes()));
    }
}
