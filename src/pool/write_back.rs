//! Takes what programs have stored through mappings.
//!
//! The kernel calls a page clean whatever the answer, and tells no program. So none is refused: what
//! admission turns away waits in memory, and goes into the tree before any other new bytes or names.

use bytes::Bytes;

use super::admit::{Need, check_live};
use super::mappable::Sequence;
use super::waiting_pages::Position;
use super::{Pool, State};
use crate::error::Result;
use crate::ids::Ino;

/// The kernel's cache of a mount.
pub trait PageCache: Send + Sync {
    /// Returns once the pool has every page that was changed before the call.
    fn write_back(&self) -> Result<()>;
}

impl State {
    fn next_waiting_run(&self, from: Position, last: Position) -> Option<(Position, Bytes)> {
        self.waiting_pages.run_from(from).filter(|(at, _)| *at <= last)
    }
}

impl Pool {
    /// Returns whether the bytes wait. It is for the caller to bound the `backlog`.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: Bytes, sent: Sequence) -> Result<bool> {
        check_live(ino)?;
        let need = self.state.lock().need_for(ino, offset, bytes.len(), Need::WriteBack);
        let may_fit = self.waiting_page_bytes() == 0 || matches!(need, Need::Preallocated(_));
        match may_fit.then(|| self.admit(need)) {
            Some(Ok(mut state)) => {
                let moves_time = state.mappable.moves_time(ino, sent);
                return self
                    .add_bytes(&mut state, (ino, offset), bytes, moves_time)
                    .map(|()| false);
            }
            Some(Err(error)) => tracing::warn!(%error, "mapped pages must wait in memory"),
            None => {}
        }
        let mut state = self.check_not_closed()?;
        // They lie within the file, so only reads and `stat` need to know of them.
        let length = state.file_size(ino)?.saturating_sub(offset).min(bytes.len() as u64);
        let moves_time = state.mappable.moves_time(ino, sent);
        state.waiting_pages.add(ino, offset, &bytes[..length as usize], moves_time);
        Ok(true)
    }

    pub fn waiting_page_bytes(&self) -> usize {
        self.state.lock().waiting_pages.bytes()
    }

    /// How much waits, where 1 is what the buffer would hold. In a closed pool it can grow no further,
    /// and counts as nothing.
    pub fn backlog(&self) -> f64 {
        let bytes = self.check_not_closed().map_or(0, |state| state.waiting_pages.bytes());
        bytes as f64 / self.least_buffer_limit() as f64
    }

    /// Whether a file is among the causes of a backlog that is too large.
    pub fn is_backed_up(&self, ino: Ino) -> bool {
        let has_pages = self.state.lock().waiting_pages.has(ino);
        has_pages && self.backlog() > 1.0
    }

    /// Puts the pages that wait now into the tree, as far as they are admitted.
    pub fn store_waiting_pages(&self) -> Result<()> {
        let Some(last) = self.state.lock().waiting_pages.last() else { return Ok(()) };
        let mut next = (Ino(0), 0);
        loop {
            let state = self.state.lock();
            let Some(((ino, offset), run)) = state.next_waiting_run(next, last) else {
                return Ok(());
            };
            let need = state.need_for(ino, offset, run.len(), Need::WriteBack);
            drop(state);
            let mut state = self.admit(need)?;
            // Other threads may have replaced or stored some meanwhile.
            if let Some(((ino, offset), run)) = state.next_waiting_run(next, last) {
                next = (ino, offset + run.len() as u64);
                let moves_time = state.waiting_pages.is_modified(ino);
                self.add_bytes(&mut state, (ino, offset), run, moves_time)?;
            }
        }
    }

    /// Like `store_waiting_pages`, but does no I/O unless that may help. `tried` is the caller's
    /// memory of the last call.
    pub fn retry_waiting_pages(&self, tried: &mut u64) {
        if self.waiting_page_bytes() == 0 {
            return;
        }
        let durable = self.state.lock().durable;
        let has_changed = std::mem::replace(tried, durable) != durable;
        if self.members.can_commit() && (has_changed || self.has_room_for(Need::WriteBack(1))) {
            let _ = self.store_waiting_pages();
        }
    }

    /// Brings all that programs have stored through mappings into the tree.
    pub fn collect_pages(&self) -> Result<()> {
        let cache = self.page_cache.get().and_then(|weak| weak.upgrade());
        let written = cache.map_or(Ok(()), |it| it.write_back());
        self.store_waiting_pages().and(written)
    }

    /// For `fsync`: it saves what it can, and succeeds only if no page is left waiting.
    pub fn sync_received(&self) -> Result<()> {
        let stored = self.store_waiting_pages();
        self.sync().and(stored)
    }

    /// For `sync`: the same, with the pages that the kernel still has.
    pub fn sync_all(&self) -> Result<()> {
        let collected = self.collect_pages();
        self.sync().and(collected)
    }
}
