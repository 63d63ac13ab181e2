//! The gate before every change: is there a quorum, room on the backends, and room in memory?

use std::time::Duration;

use parking_lot::MutexGuard;

use super::state::{MOST_UNSAVED_INODES, MOST_UNSAVED_SNAPSHOTS};
use super::usage::most_dead_bytes;
use super::{Goal, Pool, Reclaim, State};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::store::{Capacity, Reserve};

/// A write that is shorter is more likely a program's that is about to sync than a copy's.
const BULK_WRITE_BYTES: usize = 32 << 10;
const LONGEST_WAIT_FOR_SYNC: Duration = Duration::from_secs(1);

/// What a change asks of the backends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// It leaves the tree no larger. A full pool must still allow it.
    Nothing,
    /// It adds a few rows, and may well free more than that.
    Edit,
    Metadata,
    Data(usize),
    /// Bytes that cannot be refused, and must otherwise wait in memory.
    WriteBack(usize),
    /// Bytes that have been promised room.
    Preallocated(usize),
}

impl Need {
    fn data_bytes(self) -> Option<usize> {
        match self {
            Self::Nothing | Self::Edit | Self::Metadata => None,
            Self::Data(bytes) | Self::WriteBack(bytes) | Self::Preallocated(bytes) => Some(bytes),
        }
    }

    /// The room for cold data that it may draw on, if that limits it. Ordinary writes stop short of
    /// four stripes of headroom, into which the others reach by rank.
    fn room_bytes(self, capacity: &Capacity) -> Option<u64> {
        let leaving = |stripes: u64, bytes: u64| {
            let kept_bytes = bytes.saturating_add(stripes * capacity.stripe_bytes as u64);
            Some(capacity.storable_bytes.saturating_sub(kept_bytes))
        };
        match self {
            Self::Data(_) => Some(capacity.available_bytes),
            Self::Metadata if capacity.preallocated_bytes > 0 => {
                leaving(3, capacity.preallocated_bytes)
            }
            Self::WriteBack(_) => leaving(2, capacity.preallocated_bytes),
            Self::Preallocated(_) => leaving(1, 0),
            Self::Nothing | Self::Edit | Self::Metadata => None,
        }
    }
}

impl State {
    /// What a write needs. `unpromised` says it for the bytes that are not preallocated.
    pub(super) fn need_for(
        &self,
        ino: Ino,
        offset: u64,
        length: usize,
        unpromised: fn(usize) -> Need,
    ) -> Need {
        let promised = self.tree.preallocations.bytes_within(ino, offset..offset + length as u64);
        match length - promised as usize {
            0 => Need::Preallocated(length),
            rest => unpromised(rest),
        }
    }
}

/// What must be done before a change can be accepted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    /// They were written first, and have the first claim on any room.
    WaitingPages,
    NoRoom,
    ManyRecords,
    /// The journal is growing into the room for the checkpoint that must replace it.
    JournalTooLong,
    FullBuffer,
    /// An `fsync` covers all that was written before it, so it is quick only if that is little.
    SyncWaiting,
    /// Overwrites leave dead bytes faster than compaction in the background clears them.
    ManyDeadBytes,
}

pub(super) fn check_live(ino: Ino) -> Result<()> {
    ino.is_live().then_some(()).ok_or(Error::InSnapshot)
}

impl Pool {
    /// Waits until a change can be accepted, and returns the state to make it in. What is accepted
    /// is kept until it is durable, so this is where a full pool says so.
    pub(super) fn admit(&self, need: Need) -> Result<MutexGuard<'_, State>> {
        match self.await_quorum() {
            // A deletion may be what brings the quorum back.
            Err(Error::NoSpace) if need == Need::Nothing => {}
            outcome => outcome?,
        }
        let (mut waived, mut was_futile) = (Vec::new(), false);
        loop {
            let state = self.check_writable()?;
            let Some(obstacle) = self.obstacles(&state, need).find(|it| !waived.contains(it))
            else {
                return Ok(state);
            };
            drop(state);
            match obstacle {
                Obstacle::WaitingPages => {
                    self.store_waiting_pages()?;
                    waived.push(obstacle);
                }
                Obstacle::NoRoom => {
                    // The first try may only have waited for another thread to free something.
                    let is_futile = !self.make_room(need)?;
                    if std::mem::replace(&mut was_futile, is_futile) && is_futile {
                        self.explain_no_space();
                        return Err(Error::NoSpace);
                    }
                }
                Obstacle::FullBuffer => self.relieve()?,
                Obstacle::SyncWaiting => {
                    let waits = |state: &mut State| self.would_delay_sync(state, need);
                    let mut state = self.state.lock();
                    self.sync_advanced.wait_while_for(&mut state, waits, LONGEST_WAIT_FOR_SYNC);
                    waived.push(obstacle);
                }
                Obstacle::ManyRecords => match self.sync() {
                    // A deletion may be the very thing that lets the commit succeed.
                    Err(_) if need == Need::Nothing => waived.push(obstacle),
                    outcome => outcome?,
                },
                Obstacle::JournalTooLong => {
                    self.trim_journal_for_room();
                    waived.push(obstacle);
                }
                Obstacle::ManyDeadBytes => {
                    self.ask_upkeep(|it| it.reclaim());
                    waived.push(obstacle);
                }
            }
        }
    }

    /// For a change to these inodes that leaves the live tree no larger. What a snapshot has of them
    /// is then kept beside the new.
    pub(super) fn admit_edit(
        &self,
        inos: impl FnOnce(&State) -> Vec<Ino>,
    ) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        let inos = inos(&state);
        inos.iter().copied().try_for_each(check_live)?;
        let grows = inos.iter().any(|&ino| state.tree.is_in_snapshot(ino));
        drop(state);
        self.admit(if grows { Need::Edit } else { Need::Nothing })
    }

    pub(super) fn check_not_closed(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.is_closed { Err(Error::ReadOnly("it is being unmounted")) } else { Ok(state) }
    }

    pub(super) fn check_writable(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.check_not_closed()?;
        if self.access().is_read_only() {
            return Err(Error::ReadOnly("it is open only for reading"));
        }
        Ok(state)
    }

    fn obstacles(&self, state: &State, need: Need) -> impl Iterator<Item = Obstacle> + use<> {
        let (capacity, stripes) = (self.store.capacity(), &state.tree.stripes);
        let buffered_bytes = state.tree.buffer.footprint_bytes();
        let reserve = Reserve::bytes(state.tree.checkpoint_bytes(), capacity.journal_limit_bytes);
        let spare_bytes = capacity.metadata_bytes.saturating_sub(state.pending_bytes);
        let has_many_dead_bytes = stripes.dead_bytes() > most_dead_bytes(stripes, &capacity);
        let is_data = need.data_bytes().is_some();
        // Twice, because hot data and narrow stripes take more room than was estimated.
        let data_bytes = need.data_bytes().map(|it| it.saturating_add(2 * buffered_bytes) as u64);
        // The capacity does not know of pending records yet. Each backend will hold them once, and
        // reserve three times as much.
        let k = capacity.stripe_bytes.div_ceil(capacity.shard_bytes.max(1)) as u64;
        let taken_bytes = data_bytes.unwrap_or(1 + 4 * k * state.pending_bytes);
        let lacks_data_room = need.room_bytes(&capacity).is_some_and(|it| taken_bytes > it);
        // Bytes that were accepted, and are too many for the journal, must still find room in stripes.
        let needed_bytes = match buffered_bytes as u64 {
            bytes if bytes > capacity.journal_limit_bytes / 2 => reserve.whole() + 2 * bytes,
            _ => reserve.core(),
        };
        let lacks_metadata_room = need != Need::Nothing && spare_bytes < needed_bytes;
        let has_many_records = state.pending_bytes >= capacity.journal_limit_bytes
            || state.unsaved_creations.len() >= MOST_UNSAVED_INODES
            || state.unsaved_snapshots.len() >= MOST_UNSAVED_SNAPSHOTS;
        let yields_to_pages = matches!(need, Need::Metadata | Need::Data(_));
        [
            (Obstacle::WaitingPages, yields_to_pages && state.waiting_pages.bytes() > 0),
            (Obstacle::NoRoom, lacks_metadata_room || lacks_data_room),
            (Obstacle::ManyRecords, has_many_records),
            (Obstacle::JournalTooLong, spare_bytes < reserve.last()),
            (Obstacle::FullBuffer, is_data && buffered_bytes >= self.buffer_limit(state)),
            (Obstacle::SyncWaiting, self.would_delay_sync(state, need)),
            (Obstacle::ManyDeadBytes, is_data && has_many_dead_bytes),
        ]
        .into_iter()
        .filter_map(|(obstacle, is_there)| is_there.then_some(obstacle))
    }

    /// While programs wait in `fsync`, a copy gets one stripe for each commit.
    fn would_delay_sync(&self, state: &State, need: Need) -> bool {
        let Some(bytes) = need.data_bytes() else { return false };
        let stripes = if bytes < BULK_WRITE_BYTES { 2 } else { 1 };
        let share_bytes = (stripes * self.store.capacity().stripe_bytes) as u64;
        state.sync_count > 0 && state.tree.buffer.next_address() - state.cut_address >= share_bytes
    }

    /// Whether even a change to a file that a snapshot has would be refused, as things stand.
    pub fn lacks_metadata_room(&self) -> bool {
        let is_writing = !self.access().is_read_only() && self.members.can_commit();
        is_writing && !self.has_room_for(Need::Edit)
    }

    pub(super) fn has_room_for(&self, need: Need) -> bool {
        !self.obstacles(&self.state.lock(), need).any(|it| it == Obstacle::NoRoom)
    }

    /// Whether any change of up to this size would be accepted with no I/O.
    #[cfg(test)]
    pub fn admits_at_once(&self, bytes: usize) -> bool {
        self.members.can_commit()
            && self.obstacles(&self.state.lock(), Need::Data(bytes)).next().is_none()
    }

    /// Fails without a quorum, but first gives backends that were only disturbed time to return.
    pub fn await_quorum(&self) -> Result<()> {
        if self.access().is_read_only() {
            return Err(Error::ReadOnly("it is open only for reading"));
        }
        while !self.members.can_commit() {
            let patience = 2 * self.config.quiet_period;
            let is_recent = self.members.last_loss().is_some_and(|at| at.elapsed() < patience);
            // A large tree takes a while to reach those that are joining.
            let is_forming = self.members.can_seal() && self.membership.is_locked();
            if !is_recent && !is_forming {
                return Err(self.members.why_no_quorum());
            }
            std::thread::sleep(patience / 100);
        }
        Ok(())
    }

    /// Bytes that were accepted come first, if work that takes room for these `bytes` would leave too little.
    pub fn seal_before_taking(&self, bytes: usize) {
        let buffered_bytes = self.state.lock().tree.buffer.footprint_bytes();
        if buffered_bytes > 0 && self.members.can_commit() {
            self.store.refresh_capacity();
            if self.store.capacity().available_bytes < 2 * (buffered_bytes + bytes) as u64 {
                // The next commit reports a failure.
                let _ = self.flush(Goal::Seal);
            }
        }
    }

    /// Waits for a seal that is under way to free memory, or runs some.
    fn relieve(&self) -> Result<()> {
        let mut state = self.state.lock();
        if state.seals.running_count() == 0 {
            drop(state);
            return self.flush(Goal::Relieve);
        }
        if state.tree.buffer.footprint_bytes() >= self.buffer_limit(&state) {
            self.seal_ended.wait(&mut state);
        }
        Ok(())
    }

    /// False if it has found nothing to free.
    fn make_room(&self, need: Need) -> Result<bool> {
        let has_freed = self.release_space(need)?;
        let has_room = self.has_room_for(need);
        Ok(has_freed || has_room || self.ask_upkeep(|it| it.find_orphans() || it.reclaim()))
    }

    /// Brings the capacity up to date with all that has been deleted. False if nothing was waiting.
    pub(super) fn release_space(&self, need: Need) -> Result<bool> {
        while self.expire_some() {}
        let had_buffered = self.state.lock().tree.buffer.footprint_bytes();
        self.flush(Goal::Seal)?;
        let has_sealed = self.state.lock().tree.buffer.footprint_bytes() < had_buffered;
        let has_collected = self.collect_garbage_after_readers();
        self.trim_journal_for_room();
        self.members.probe();
        self.store.refresh_capacity();
        // Where no room is left, sealing has made none. Others may fill the buffer again without end.
        let has_any_room = need.room_bytes(&self.store.capacity()) != Some(0);
        Ok((has_sealed && has_any_room) || has_collected)
    }

    /// Also waits for a checkpoint that is under way, since that holds room until it ends.
    fn trim_journal_for_room(&self) {
        let worthwhile_bytes = self.store.capacity().journal_limit_bytes / 2;
        if let Err(error) = self.trim_journal_beyond(worthwhile_bytes) {
            tracing::warn!(%error, "cannot write a checkpoint");
        }
    }

    pub(super) fn ask_upkeep(&self, work: impl FnOnce(&dyn Reclaim) -> bool) -> bool {
        self.reclaimer.get().and_then(|weak| weak.upgrade()).is_some_and(|it| work(&*it))
    }
}
