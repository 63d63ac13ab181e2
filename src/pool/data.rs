//! The contents of files: read, write, allocate and seek.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::admit::{Need, check_live};
use super::stream::Run;
use super::{Pool, State};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::layout::BLOCK_BYTES;
use crate::meta::{Extent, MAX_FILE_BYTES, Place, Record, Timestamp};
use crate::store::Wanted;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn unfounded() -> Error {
    Error::Failed("an extent points nowhere".into())
}

impl State {
    /// With its offset in the stripe as its destination. `None` if it is still in the buffer.
    pub(super) fn wanted(&self, extent: &Extent) -> Option<Wanted> {
        let Place::Stripe(id, start) = extent.place else { return None };
        let (stripe, start) = (self.tree.stripes.get(id)?.stripe(), start as usize);
        Some(Wanted { stripe, range: start..start + extent.length as usize, destination: start })
    }

    /// Passes on a run of buffered bytes, in order.
    pub(super) fn each_buffered(
        &self,
        address: u64,
        length: u64,
        mut take: impl FnMut(Bytes),
    ) -> Result<()> {
        let mut rest = address..address + length;
        while !rest.is_empty() {
            let mut bytes = self.tree.buffer.bytes_at(rest.start).ok_or_else(unfounded)?;
            bytes.truncate((rest.end - rest.start) as usize);
            rest.start += bytes.len() as u64;
            take(bytes);
        }
        Ok(())
    }
}

impl Pool {
    pub fn check_open(&self, ino: Ino, may_write: bool) -> Result<()> {
        match check_live(ino) {
            Err(_) if !may_write => self.state.lock().tree.get(ino).map(drop),
            outcome => outcome,
        }
    }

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
        for extent in state.tree.extents(ino, offset..end) {
            let mut start = (extent.offset - offset) as usize;
            match extent.place {
                Place::Stripe(..) => {
                    let wanted = state.wanted(&extent).ok_or_else(unfounded)?;
                    stored.push(Wanted { destination: start, ..wanted });
                }
                Place::Buffer(address) => state.each_buffered(address, extent.length, |bytes| {
                    start += bytes.len();
                    parts.push((start - bytes.len(), bytes));
                })?,
            }
        }
        let waiting = Vec::from_iter(state.waiting_pages.within(ino, offset..end));
        let (caching, _pin) = (state.caching_for(ino), state.pin());
        drop(state);

        let mut take = |start, bytes| parts.push((start, bytes));
        stored.retain(|wanted| !runs.iter().any(|run| run.serve(&self.store, wanted, &mut take)));
        self.store.read_for_user(caching, &stored, take)?;
        let length = end.saturating_sub(offset) as usize;
        self.file_traffic.read_bytes.fetch_add(length as u64, Ordering::Relaxed);
        if let Some((_, whole)) = parts.pop_if(|(_, it)| it.len() == length && waiting.is_empty()) {
            return Ok(whole);
        }
        parts.sort_unstable_by_key(|(start, _)| *start);
        let mut out = Vec::with_capacity(length);
        for (start, bytes) in parts {
            out.resize(start, 0);
            out.extend_from_slice(&bytes);
        }
        out.resize(length, 0);
        for (start, bytes) in waiting {
            out[(start - offset) as usize..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(out.into())
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: Bytes) -> Result<()> {
        if offset.saturating_add(bytes.len() as u64) > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        } else if bytes.is_empty() {
            return Ok(());
        }
        check_live(ino)?;
        let need = self.state.lock().need_for(ino, offset, bytes.len(), Need::Data);
        self.add_bytes(&mut *self.admit(need)?, (ino, offset), bytes, true)
    }

    /// For bytes that have been admitted.
    pub(super) fn add_bytes(
        &self,
        state: &mut State,
        (ino, offset): (Ino, u64),
        bytes: Bytes,
        moves_time: bool,
    ) -> Result<()> {
        state.file_size(ino)?;
        state.foreground_count += 1;
        let extent = state.tree.buffer_write(ino, offset, bytes);
        state.emit(Record::Map { ino, extent })?;
        state.emit(Record::Touch { ino, time: Timestamp::now(), modified: moves_time })?;
        self.publish_preallocations(state);
        self.file_traffic.written_bytes.fetch_add(extent.length, Ordering::Relaxed);
        // Looking for a full stripe costs a pass over the buffer, so it is asked for only so often.
        let step_bytes = self.store.capacity().stripe_bytes as u64 / 2;
        if state.tree.buffer.next_address() % step_bytes < extent.length {
            self.stripe_ready.ring();
        }
        Ok(())
    }

    /// A block that holds any data counts as data throughout, as on ext4. Programs rely on that.
    pub fn seek(&self, ino: Ino, offset: u64, target: Seek) -> Result<u64> {
        const BLOCK: u64 = BLOCK_BYTES as u64;
        let state = self.state.lock();
        let size = state.file_size(ino)?;
        if offset >= size {
            return Err(Error::PastEnd);
        } else if state.may_have_unseen_data(ino) {
            return Ok(if target == Seek::Data { offset } else { size });
        }
        let block_start = |offset: u64| offset - offset % BLOCK;
        let extents = state.tree.extents(ino, block_start(offset)..size);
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
