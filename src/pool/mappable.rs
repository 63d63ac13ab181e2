//! The files that are open for both reading and writing.
//!
//! The kernel does not say when a program maps such a file, or stores into the mapping. But it
//! releases the handle only after the last `munmap` and the last write-back. Until then any page of
//! the file may be newer than what the pool has.

use std::collections::HashMap;

use itertools::Itertools;

use super::{Pool, State};
use crate::ids::Ino;
use crate::layout::BLOCK_BYTES;

/// A request's place in the order in which the kernel has sent them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(pub u64);

impl Sequence {
    pub const NEVER: Self = Self(u64::MAX);
}

#[derive(Default)]
pub(super) struct Mappable(HashMap<Ino, File>);

#[derive(Default)]
struct File {
    handles: u64,
    written_back_at: Option<Sequence>,
    /// Write-back that was sent before this was of changes from before the time was last set.
    keeps_time_until: Sequence,
}

impl Mappable {
    pub fn moves_time(&self, ino: Ino, write_back: Sequence) -> bool {
        self.0.get(&ino).is_none_or(|file| write_back >= file.keeps_time_until)
    }
}

impl State {
    /// Whether the file may have data where the tree has a hole.
    pub(super) fn may_have_unseen_data(&self, ino: Ino) -> bool {
        self.mappable.0.contains_key(&ino) || self.waiting_pages.has(ino)
    }
}

impl Pool {
    /// Returns whether that has changed what `stat` says.
    pub fn open_mappable(&self, ino: Ino) -> bool {
        let mut state = self.state.lock();
        let file = state.mappable.0.entry(ino).or_default();
        file.handles += 1;
        file.handles == 1 && state.stat(ino).is_ok_and(|stat| stat.is_provisional)
    }

    pub fn release_mappable(&self, ino: Ino) {
        let files = &mut self.state.lock().mappable.0;
        if let Some(file @ File { handles: 2.., .. }) = files.remove(&ino) {
            files.insert(ino, File { handles: file.handles - 1, ..file });
        }
    }

    /// Those without a name are in no snapshot, and outlive no crash.
    pub fn mappable_files(&self) -> Vec<Ino> {
        let state = self.state.lock();
        state
            .mappable
            .0
            .keys()
            .copied()
            .filter(|&ino| !state.tree.orphans().contains(ino))
            .collect()
    }

    pub fn note_write_back(&self, ino: Ino, at: Sequence) {
        let note = |file: &mut File| file.written_back_at = file.written_back_at.max(Some(at));
        self.state.lock().mappable.0.entry(ino).and_modify(note);
    }

    /// False if the kernel can have no changed page of the file.
    pub fn keep_time_until(&self, ino: Ino, at: Sequence) -> bool {
        self.state.lock().mappable.0.get_mut(&ino).map(|file| file.keeps_time_until = at).is_some()
    }

    /// When the kernel last sent pages of a file that is still open for mapping.
    pub fn last_write_back(&self, ino: Ino) -> Option<Sequence> {
        self.state.lock().mappable.0.get(&ino)?.written_back_at
    }

    /// Whether a file has these bytes already, in any one of the blocks that they fall in.
    pub fn has_any_block(&self, ino: Ino, offset: u64, bytes: &[u8]) -> bool {
        self.read(ino, offset, bytes.len()).is_ok_and(|stored| {
            let first_end = BLOCK_BYTES - (offset % BLOCK_BYTES as u64) as usize;
            let ends = (first_end..stored.len()).step_by(BLOCK_BYTES).chain([stored.len()]);
            let mut blocks = std::iter::once(0).chain(ends).tuple_windows();
            blocks.any(|(start, end)| stored[start..end] == bytes[start..end])
        })
    }
}
