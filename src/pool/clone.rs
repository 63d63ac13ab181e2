//! `copy_file_range`: the copy points at the same bytes.

use bytes::Bytes;

use super::admit::{Need, check_live};
use super::siblings::SMALL_FILE_BYTES;
use super::{Goal, Pool, State};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::members::Feature;
use crate::meta::{Extent, MAX_FILE_BYTES, Place, Record, Timestamp};

/// In one call. It bounds how long the tree is held, and how much it grows unadmitted.
const MOST_EXTENTS: usize = 256;

/// A range of one file, and where it goes in another.
#[derive(Clone, Copy)]
pub struct CopyRange {
    pub from: (Ino, u64),
    pub to: (Ino, u64),
    pub length: u64,
    /// After a copy the kernel drops each page that it has touched, even with changes that were made
    /// meanwhile through a mapping. So a copy touches no page of this size that has other bytes.
    pub page_bytes: u64,
}

impl State {
    /// How much one call copies. `Unsupported` leaves the call to the kernel's reads and writes.
    fn first_part(&self, copy: CopyRange) -> Result<u64> {
        let CopyRange { from, to: (ino, start), page_bytes, .. } = copy;
        let whole = copy.length.min(self.file_size(from.0)?.saturating_sub(from.1));
        let size = self.file_size(ino)?;
        if whole == 0 {
            return Ok(0);
        } else if start.saturating_add(whole) > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        } else if self.waiting_pages.has(from.0) {
            return Err(Error::Unsupported);
        }
        let bounded = |(ino, offset): (Ino, u64)| {
            let beyond = self.tree.extents(ino, offset..offset + whole).nth(MOST_EXTENTS);
            beyond.map_or(whole, |extent| extent.offset - offset)
        };
        let mut end = start + bounded(from).min(bounded(copy.to));
        // The next call, too, must start at a page.
        if end < size.max(start + whole) {
            end -= end % page_bytes;
        }
        let shares_first_page = start % page_bytes > 0 && start - start % page_bytes < size;
        if shares_first_page || end <= start { Err(Error::Unsupported) } else { Ok(end - start) }
    }

    /// Only stripes are shared, so these would be copied.
    fn buffered_bytes(&self, copy: CopyRange) -> Result<u64> {
        let ((ino, offset), length) = (copy.from, self.first_part(copy)?);
        let extents = self.tree.extents(ino, offset..offset + length);
        Ok(extents.filter(|it| matches!(it.place, Place::Buffer(_))).map(|it| it.length).sum())
    }
}

impl Pool {
    /// Returns how many bytes it has copied. That may be fewer, but is 0 only at the source's end.
    pub fn copy_range(&self, copy: CopyRange) -> Result<u64> {
        let CopyRange { from, to: (ino, start), .. } = copy;
        check_live(ino)?;
        let length @ 1.. = self.state.lock().first_part(copy)? else { return Ok(0) };
        self.require_feature(Feature::CLONES)?;
        let buffered_bytes = || self.state.lock().buffered_bytes(copy);
        if buffered_bytes()? >= SMALL_FILE_BYTES {
            self.flush(Goal::Seal)?;
        }
        let as_write = self.state.lock().need_for(ino, start, length as usize, Need::Data);
        let mut state = self.admit(match (as_write, buffered_bytes()? as usize) {
            (Need::Preallocated(_), bytes) => Need::Preallocated(bytes),
            (_, 0) => Need::Metadata,
            (_, bytes) => Need::Data(bytes),
        })?;
        let (length @ 1.., size) = (state.first_part(copy)?, state.file_size(ino)?) else {
            return Ok(0);
        };
        let mut copies = Vec::new();
        for extent in Vec::from_iter(state.tree.extents(from.0, from.1..from.1 + length)) {
            let offset = start + (extent.offset - from.1);
            let Place::Buffer(address) = extent.place else {
                copies.push(Extent { offset, ..extent });
                continue;
            };
            // A slice would keep all of its chunk in memory, uncounted.
            let mut bytes = Vec::with_capacity(extent.length as usize);
            state.each_buffered(address, extent.length, |part| bytes.extend_from_slice(&part))?;
            copies.push(state.tree.buffer_write(ino, offset, Bytes::from(bytes)));
        }
        if start < size {
            state.emit(Record::Punch { ino, offset: start, length })?;
        }
        copies.into_iter().try_for_each(|extent| state.emit(Record::Map { ino, extent }))?;
        if state.file_size(ino)? < start + length {
            state.emit(Record::Resize { ino, size: start + length })?;
        }
        state.foreground_count += 1;
        state.touch(ino, Timestamp::now()).map(|()| length)
    }
}
