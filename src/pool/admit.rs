//! The gate before every change: is there a quorum, room on the backends, and room in memory?

use std::time::Instant;

use parking_lot::MutexGuard;

use super::pack::BUFFER_LIMIT_BYTES;
use super::{Goal, Pool, State};
use crate::error::{Error, Result};

/// What a change asks of the backends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It frees space, or takes none. A full pool must still allow it.
    Nothing,
    Metadata,
    Data(usize),
}

/// What must be done before a change can be accepted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    NoRoom,
    ManyRecords,
    FullBuffer,
    /// Overwrites leave dead bytes faster than compaction in the background clears them.
    ManyDeadBytes,
}

impl Pool {
    /// Waits until a change can be accepted, and returns the state to make it in. What is accepted
    /// is kept until it is durable, so this is where a full pool says so.
    pub(super) fn admit(&self, need: Need) -> Result<MutexGuard<'_, State>> {
        self.await_quorum()?;
        let mut waived = None;
        loop {
            let state = self.state();
            if state.is_closed {
                return Err(Error::ReadOnly("it is being unmounted"));
            }
            let Some(obstacle) = self.obstacle(&state, need).filter(|it| Some(*it) != waived)
            else {
                return Ok(state);
            };
            drop(state);
            match obstacle {
                Obstacle::NoRoom => self.make_room()?,
                Obstacle::FullBuffer => self.relieve()?,
                Obstacle::ManyRecords => match self.sync() {
                    // A deletion may be the very thing that lets the commit succeed.
                    Err(_) if need == Need::Nothing => waived = Some(obstacle),
                    outcome => outcome?,
                },
                Obstacle::ManyDeadBytes => {
                    self.reclaim();
                    waived = Some(obstacle);
                }
            }
        }
    }

    fn obstacle(&self, state: &State, need: Need) -> Option<Obstacle> {
        let (capacity, stripes) = (self.store.capacity(), &state.tree.stripes);
        let buffered_bytes = state.tree.buffer.footprint_bytes();
        let tolerated_dead_bytes = stripes.live_bytes() / 10 + capacity.stripe_bytes as u64;
        match need {
            Need::Metadata | Need::Data(_) if !capacity.has_metadata_room => Some(Obstacle::NoRoom),
            // Twice, because hot data and narrow stripes take more room than was estimated.
            Need::Data(bytes) if (2 * buffered_bytes + bytes) as u64 > capacity.available_bytes => {
                Some(Obstacle::NoRoom)
            }
            _ if state.pending_bytes >= capacity.journal_limit_bytes => Some(Obstacle::ManyRecords),
            Need::Data(_) if buffered_bytes >= BUFFER_LIMIT_BYTES => Some(Obstacle::FullBuffer),
            Need::Data(_) if stripes.dead_bytes() > tolerated_dead_bytes => {
                Some(Obstacle::ManyDeadBytes)
            }
            _ => None,
        }
    }

    /// Whether any change of up to this size would be accepted with no I/O.
    #[cfg(test)]
    pub fn admits_at_once(&self, bytes: usize) -> bool {
        self.obstacle(&self.state(), Need::Data(bytes)).is_none()
    }

    /// Fails without a quorum, but first gives backends that were only disturbed time to return.
    pub fn await_quorum(&self) -> Result<()> {
        if self.access.is_read_only() {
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

    fn reclaim(&self) -> bool {
        self.reclaimer.get().and_then(|weak| weak.upgrade()).is_some_and(|it| it.reclaim())
    }
}
