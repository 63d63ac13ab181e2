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

/// The start of a range of a file.
struct Source {
    extents: Vec<Extent>,
    length: u64,
    /// Only stripes are shared, so these are copied.
    buffered_bytes: u64,
}

impl State {
    fn source(&self, (ino, offset): (Ino, u64), length: u64) -> Result<Source> {
        let end = self.file_size(ino)?.min(offset.saturating_add(length));
        let mut all = self.tree.extents(ino, offset..end);
        let extents: Vec<_> = all.by_ref().take(MOST_EXTENTS).collect();
        let length = all.next().map_or(end, |next| next.offset).saturating_sub(offset);
        let buffered = extents.iter().filter(|it| matches!(it.place, Place::Buffer(_)));
        Ok(Source { buffered_bytes: buffered.map(|it| it.length).sum(), extents, length })
    }
}

impl Pool {
    /// Returns how many bytes it has copied. That may be fewer, but is 0 only at the source's end.
    pub fn copy_range(&self, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
        check_live(to.0)?;
        let source = self.state.lock().source(from, length)?;
        if source.length == 0 {
            return Ok(0);
        }
        self.require_feature(Feature::CLONES)?;
        if source.buffered_bytes >= SMALL_FILE_BYTES {
            self.flush(Goal::Seal)?;
        }
        let buffered_bytes = self.state.lock().source(from, length)?.buffered_bytes as usize;
        let mut state = self.admit(if buffered_bytes > 0 {
            Need::Data(buffered_bytes)
        } else {
            Need::Metadata
        })?;
        let Source { extents, length, .. } = state.source(from, length)?;
        let ((ino, start), size) = (to, state.file_size(to.0)?);
        if start.saturating_add(length) > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        } else if length == 0 {
            return Ok(0);
        }
        let mut copies = Vec::new();
        for extent in extents {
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
