//! The contents of files: read, write, allocate and seek.

use std::sync::Arc;

use bytes::Bytes;

use super::Pool;
use super::admit::Need;
use super::stream::Run;
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::layout::BLOCK_BYTES;
use crate::meta::{MAX_FILE_BYTES, Place, Record, Timestamp};
use crate::store::Wanted;

#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    /// Makes the range a hole.
    pub zeroes: bool,
    pub keeps_size: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

impl Pool {
    /// Short only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, length: usize) -> Result<Bytes> {
        self.read_using(&[], ino, offset, length)
    }

    /// Like `read`, and takes what it can from `runs` that were read ahead.
    pub fn read_using(
        &self,
        runs: &[Arc<Run>],
        ino: Ino,
        offset: u64,
        length: usize,
    ) -> Result<Bytes> {
        let mut state = self.state.lock();
        state.foreground_count += 1;
        let end = state.file_size(ino)?.min(offset.saturating_add(length as u64));
        let (mut parts, mut stored) = (Vec::new(), Vec::new());
        let unfounded = || Error::Failed(format!("an extent of inode {} points nowhere", ino.0));
        for extent in state.tree.get(ino)?.extents().within(offset..end) {
            let start = (extent.offset - offset) as usize;
            let mut into = start..start + extent.length as usize;
            match extent.place {
                Place::Stripe(id, offset) => {
                    let stripe =
                        Arc::clone(&state.tree.stripes.get(id).ok_or_else(unfounded)?.stripe);
                    let range = offset as usize..offset as usize + into.len();
                    stored.push(Wanted { stripe, range, destination: start });
                }
                Place::Buffer(address) => {
                    while !into.is_empty() {
                        let address = address + (into.start - start) as u64;
                        let mut bytes =
                            state.tree.buffer.bytes_at(address).ok_or_else(unfounded)?;
                        bytes.truncate(into.len());
                        into.start += bytes.len();
                        parts.push((into.start - bytes.len(), bytes));
                    }
                }
            }
        }
        let (caching, _pin) = (state.caching_for(ino), state.pin());
        drop(state);

        let mut take = |start, bytes| parts.push((start, bytes));
        stored.retain(|wanted| !runs.iter().any(|run| run.serve(&self.store, wanted, &mut take)));
        self.store.read_with(caching, &stored, take)?;
        let length = end.saturating_sub(offset) as usize;
        if let Some((_, whole)) = parts.pop_if(|(_, bytes)| bytes.len() == length) {
            return Ok(whole);
        }
        parts.sort_unstable_by_key(|(start, _)| *start);
        let mut out = Vec::with_capacity(length);
        for (start, bytes) in parts {
            out.resize(start, 0);
            out.extend_from_slice(&bytes);
        }
        out.resize(length, 0);
        Ok(out.into())
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: Bytes) -> Result<()> {
        if offset.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        } else if bytes.is_empty() {
            return Ok(());
        }
        let mut state = self.admit(Need::Data(bytes.len()))?;
        state.file_size(ino)?;
        state.foreground_count += 1;
        let extent = state.tree.buffer_write(ino, offset, bytes);
        state.emit(Record::Map { ino, extent })?;
        state.touch(ino, Timestamp::now())?;
        // Looking for a full stripe costs a pass over the buffer, so it is asked for only so often.
        let step_bytes = self.store.capacity().stripe_bytes as u64 / 2;
        if state.tree.buffer.next_address() % step_bytes < extent.length {
            self.stripe_ready.ring();
        }
        Ok(())
    }

    /// Nothing is ever written in place, so no space can be set aside. An allocation only checks
    /// that there is room now.
    pub fn allocate(&self, ino: Ino, offset: u64, length: u64, how: Allocate) -> Result<()> {
        let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_BYTES);
        let end = end.ok_or(Error::FileTooLarge)?;
        let mapped_bytes: u64 = {
            let state = self.state.lock();
            state.tree.get(ino)?.extents().within(offset..end).map(|extent| extent.length).sum()
        };
        let lacks_room = || length - mapped_bytes > self.store.capacity().available_bytes;
        if !how.zeroes && lacks_room() {
            self.await_quorum()?;
            self.release_space()?;
            while lacks_room() && self.collect_garbage() {}
            if lacks_room() {
                return Err(Error::NoSpace);
            }
        }
        // A hole may split an extent in two.
        let mut state = self.admit(if how.zeroes { Need::Metadata } else { Need::Nothing })?;
        let size = state.file_size(ino)?;
        if how.zeroes {
            state.emit(Record::Punch { ino, offset, length })?;
        }
        if end > size && !how.keeps_size {
            state.emit(Record::Resize { ino, size: end })?;
        }
        state.touch(ino, Timestamp::now())
    }

    /// A block that holds any data counts as data throughout, as on ext4. Programs rely on that.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        const BLOCK: u64 = BLOCK_BYTES as u64;
        let state = self.state.lock();
        let size = state.file_size(ino)?;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        let block_start = |offset: u64| offset - offset % BLOCK;
        let extents = state.tree.get(ino)?.extents().within(block_start(offset)..size);
        let mut data = extents.map(|extent| {
            block_start(extent.offset).max(offset)..extent.range().end.next_multiple_of(BLOCK)
        });
        match target {
            Seek::Data => data.next().map(|blocks| blocks.start).ok_or(Error::PastEnd),
            Seek::Hole => {
                let mut end = offset;
                while let Some(blocks) = data.next().filter(|blocks| blocks.start <= end) {
                    end = blocks.end;
                }
                Ok(end.min(size))
            }
        }
    }
}
