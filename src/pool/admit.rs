//! The gate before every change: is there a quorum, room on the backends, and room in memory?

use std::time::Instant;

use parking_lot::MutexGuard;

use super::pack::BUFFER_LIMIT_BYTES;
use super::{Access, Goal, Pool, State};
use crate::error::{Error, Result};

/// What a change asks of the backends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It frees space, or takes none. A full pool must still allow it.
    Nothing,
    Metadata,
    Data(usize),
}

impl Pool {
    /// Waits until a change can be accepted, and returns the state to make it in. What is accepted
    /// is kept until it is durable, so this is where a full pool says so.
    pub(super) fn admit(&self, need: Need) -> Result<MutexGuard<'_, State>> {
        self.await_quorum()?;
        let (mut has_compacted, mut is_commit_stuck) = (false, false);
        loop {
            let state = self.state();
            let capacity = self.store.capacity();
            let buffered_bytes = state.tree.buffer.footprint_bytes();
            let fits = match need {
                Need::Nothing => true,
                Need::Metadata => capacity.has_metadata_room,
                // Twice, because hot data and narrow stripes take more room than was estimated.
                Need::Data(bytes) => {
                    capacity.has_metadata_room
                        && (2 * buffered_bytes + bytes) as u64 <= capacity.available_bytes
                }
            };
            let is_data = matches!(need, Need::Data(_));
            if state.is_closed {
                return Err(Error::ReadOnly("it is being unmounted"));
            } else if !fits {
                drop(state);
                self.make_room()?;
            } else if state.pending_bytes >= capacity.journal_limit_bytes && !is_commit_stuck {
                drop(state);
                // A deletion may be the very thing that lets the commit succeed.
                match self.sync() {
                    Err(_) if need == Need::Nothing => is_commit_stuck = true,
                    outcome => outcome?,
                }
            } else if is_data && buffered_bytes >= BUFFER_LIMIT_BYTES {
                drop(state);
                self.relieve()?;
            } else if is_data && !has_compacted && self.is_choked(&state) {
                drop(state);
                has_compacted = true;
                self.reclaim();
            } else {
                return Ok(state);
            }
        }
    }

    /// Fails without a quorum, but first gives backends that were only disturbed time to return.
    pub(super) fn await_quorum(&self) -> Result<()> {
        if self.access == Access::ReadOnly {
            return Err(Error::ReadOnly("it was opened read-only"));
        }
        while !self.members.can_commit() {
            let patience = 2 * self.config.quiet_period;
            if self.members.last_loss().is_none_or(|at| at + patience <= Instant::now()) {
                return Err(self.members.why_no_quorum());
            }
            std::thread::sleep(patience / 100);
        }
        Ok(())
    }

    /// Waits for the round in progress to free memory, or runs one.
    fn relieve(&self) -> Result<()> {
        if self.journal.try_lock().is_some() {
            return self.flush(Goal::Relieve);
        }
        let mut state = self.state();
        if state.tree.buffer.footprint_bytes() >= BUFFER_LIMIT_BYTES {
            self.buffer_shrank.wait_for(&mut state, std::time::Duration::from_millis(10));
        }
        Ok(())
    }

    /// Frees something, or fails with `NoSpace`.
    fn make_room(&self) -> Result<()> {
        let before = self.store.capacity().available_bytes;
        let had_buffered = self.state().tree.buffer.footprint_bytes();
        self.flush(Goal::Seal)?;
        let has_sealed = self.state().tree.buffer.footprint_bytes() < had_buffered;
        let has_collected = self.collect_garbage();
        self.members.probe();
        self.store.refresh_capacity();
        let has_gained = self.store.capacity().available_bytes > before;
        if has_sealed || has_collected || has_gained || self.reclaim() {
            return Ok(());
        }
        Err(Error::NoSpace)
    }

    /// Whether overwrites leave dead bytes faster than compaction in the background clears them.
    fn is_choked(&self, state: &State) -> bool {
        let stripes = &state.tree.stripes;
        let slack_bytes = 2 * self.store.capacity().stripe_bytes as u64;
        stripes.dead_bytes() > stripes.live_bytes() / 8 + slack_bytes
    }

    fn reclaim(&self) -> bool {
        self.reclaimer.get().and_then(|weak| weak.upgrade()).is_some_and(|it| it.reclaim())
    }
}
