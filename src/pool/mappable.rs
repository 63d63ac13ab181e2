//! The files that are open for both reading and writing.
//!
//! The kernel does not say when a program maps such a file, or stores into the mapping. But it
//! releases the handle only after the last `munmap` and the last write-back. Until then any page of
//! the file may be newer than what the pool has.

use std::collections::HashMap;

use super::{Pool, State};
use crate::ids::Ino;

/// A request's place in the order in which the kernel has sent them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sequence(pub u64);

#[derive(Default)]
pub(super) struct Mappable(HashMap<Ino, File>);

#[derive(Default)]
struct File {
    handles: u64,
    written_back_at: Sequence,
    time_set_at: Sequence,
}

impl Mappable {
    /// A page that was on its way when a program set the time must not move that.
    pub fn moves_time(&self, ino: Ino, write_back: Sequence) -> bool {
        self.0.get(&ino).is_none_or(|file| write_back >= file.time_set_at)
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
        let note = |file: &mut File| file.written_back_at = file.written_back_at.max(at);
        self.state.lock().mappable.0.entry(ino).and_modify(note);
    }

    /// Before a program sets the modification time. False if the kernel can have no changed page.
    pub fn note_setting_time(&self, ino: Ino, at: Sequence) -> bool {
        self.state.lock().mappable.0.get_mut(&ino).map(|file| file.time_set_at = at).is_some()
    }

    /// How many of a write's bytes may be in pages that were written back after it was `sent`.
    pub fn length_mixed_with_pages(
        &self,
        ino: Ino,
        offset: u64,
        length: usize,
        sent: Sequence,
    ) -> usize {
        let state = self.state.lock();
        let is_mixed = state.mappable.0.get(&ino).is_some_and(|file| file.written_back_at > sent);
        let size = state.file_size(ino).ok().filter(|_| is_mixed).unwrap_or(0);
        size.saturating_sub(offset).min(length as u64) as usize
    }
}
