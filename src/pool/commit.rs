//! Makes changes durable. Every commit is the whole pool as it was at one instant, the *cut*.
//!
//! A commit takes the pending records and packs the buffer at the cut, seals without any lock on
//! the tree, and journals the cut's records followed by those of the seals. Later writes go on
//! meanwhile. Their records come after the seals' in the journal although they were applied before
//! them, which is sound because `Move` commutes with them.
//!
//! Seals that began before the cut hold bytes that the commit must cover, so it *adopts* them: it waits
//! for them, and takes their records as its own. Those that begin later belong to the next commit.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;

use super::pack::{self, Goal, Packing};
use super::seal_queue::Adopted;
use super::{Pool, State};
use crate::config::Heal;
use crate::error::{Error, Result};
use crate::meta::{Image, Journal, Piece, Record};

/// Leaves time for the commit itself within the five seconds that are promised.
const COMMIT_DELAY: Duration = Duration::from_secs(3);
/// Two of these are less than the 100 ms within which a closed file's commit starts.
const WRITERS_PAUSE: Duration = Duration::from_millis(30);
const EVICTIONS_PER_HOLD: usize = 64;

/// What the state was at the cut.
struct Cut {
    records: Vec<Record>,
    record_bytes: u64,
    emitted: u64,
    dirty_since: Option<Instant>,
    journalled_address: u64,
    next_address: u64,
}

/// A cut whose bytes are in stripes, or else `kept`.
struct Sealed {
    cut: Cut,
    seals: Vec<Record>,
    kept: Vec<Piece>,
    /// Why more is kept than was meant to be.
    failure: Option<Error>,
    /// Changes before it were not durable.
    is_dirty: bool,
}

impl Sealed {
    /// The kept bytes that the journal does not have yet.
    fn fresh(&self) -> impl Iterator<Item = &Piece> {
        self.kept.iter().filter(|piece| pack::is_from(self.cut.journalled_address, piece))
    }

    fn into_records(mut self) -> Vec<Record> {
        let data = Vec::from_iter(self.fresh().cloned().flat_map(Piece::into_records));
        self.cut.records.extend(self.seals.into_iter().chain(data));
        self.cut.records
    }
}

impl State {
    fn cut(&mut self) -> Cut {
        self.cut_address = self.tree.buffer.next_address();
        Cut {
            records: std::mem::take(&mut self.pending),
            record_bytes: std::mem::take(&mut self.pending_bytes),
            emitted: self.emitted,
            dirty_since: self.dirty_since.take(),
            journalled_address: self.journalled_address,
            next_address: self.tree.buffer.next_address(),
        }
    }

    /// Puts the records of a cut back in front of those that came after it.
    fn undo(&mut self, Sealed { mut cut, seals, .. }: Sealed) {
        self.mark_unsaved();
        cut.records.extend(seals);
        cut.records.append(&mut self.pending);
        self.pending = cut.records;
        self.pending_bytes += cut.record_bytes;
        self.dirty_since = cut.dirty_since.or(self.dirty_since);
    }
}

impl Pool {
    /// Returns once all that was done before the call survives power loss.
    pub fn sync(&self) -> Result<()> {
        let target = self.state.lock().emitted;
        match self.sync_up_to(target) {
            // A quorum that was lost only now may be on its way back.
            Err(Error::ReadOnly(_)) => self.sync_up_to(target),
            // Deletions may have made room.
            Err(Error::NoSpace) => {
                self.tend_backends(Heal::Off);
                self.sync_up_to(target)
            }
            outcome => outcome,
        }
    }

    fn sync_up_to(&self, target: u64) -> Result<()> {
        if self.state.lock().durable >= target {
            return Ok(());
        }
        self.await_quorum()?;
        self.state.lock().sync_count += 1;
        let mut journal = self.journal.lock();
        // Whoever held the lock may have committed for this caller too.
        let is_owing = self.state.lock().durable < target;
        let outcome = if is_owing { self.commit(&mut journal, Goal::Commit) } else { Ok(()) };
        self.state.lock().sync_count -= 1;
        self.sync_advanced.notify_all();
        outcome?;
        let is_overlong = self.is_past_limit(&journal, 2);
        drop(journal);
        if is_overlong {
            // The caller's changes are durable whatever comes of this.
            let _ = self.trim_journal();
        }
        Ok(())
    }

    pub fn flush(&self, goal: Goal) -> Result<()> {
        if goal == Goal::Relieve {
            return self.queue_full_stripes().map_or(Ok(()), |end| self.seal_before(end));
        }
        self.commit(&mut self.journal.lock(), goal)
    }

    /// Commits if changes have waited long enough, or that would free something.
    pub fn commit_if_due(&self) -> Result<()> {
        if !self.is_commit_due() {
            return Ok(());
        }
        let mut journal = self.journal.lock();
        // What looked due may have been the commit that was under way.
        let is_due = self.is_commit_due() && self.members.can_commit();
        if is_due { self.commit(&mut journal, Goal::Commit) } else { Ok(()) }
    }

    /// Commits as soon as programs pause in making changes, or that is due anyway.
    pub fn commit_at_pause(&self) -> Result<()> {
        let mut seen = None;
        while !self.is_commit_due() {
            let accepted = Some(self.state.lock().accepted);
            if std::mem::replace(&mut seen, accepted) == accepted {
                break;
            }
            std::thread::sleep(WRITERS_PAUSE);
        }
        let is_owing = self.state.lock().has_unsaved_changes() && self.members.can_commit();
        if is_owing { self.flush(Goal::Commit) } else { Ok(()) }
    }

    pub fn is_commit_due(&self) -> bool {
        let state = self.state.lock();
        match state.dirty_since {
            Some(since) => since.elapsed() >= COMMIT_DELAY,
            None => state.has_unsaved_changes() || state.has_leftovers(),
        }
    }

    /// Deleted files are freed first, a few at a time, so that no request waits for all of them.
    fn lock_for_cut(&self) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        if self.members.can_commit() {
            for some in Vec::from_iter(state.evictable()).chunks(EVICTIONS_PER_HOLD) {
                state.evict(some)?;
                MutexGuard::bump(&mut state);
            }
        }
        Ok(state)
    }

    fn commit(&self, journal: &mut Journal, goal: Goal) -> Result<()> {
        let mut state = self.lock_for_cut()?;
        if !self.members.can_commit() {
            let is_clean = !state.has_unsaved_changes();
            return if is_clean { Ok(()) } else { Err(self.members.why_no_quorum()) };
        }
        state.drop_leftovers()?;
        let packing = self.pack_for_journal(&mut state, goal);
        self.write_to_journal(journal, self.seal_cut(state, packing))
    }

    /// The tree as of a cut, and the count of records in it. With a quorum the cut is committed too.
    /// Without one, its checkpoint must stand in for the commit.
    pub(super) fn cut_image(&self, journal: &mut Journal) -> Result<(Image, u64)> {
        let mut state = self.lock_for_cut()?;
        let can_commit = self.members.can_commit();
        // The start of an epoch must change nothing by itself.
        let packing = if can_commit || state.has_unsaved_changes() || !state.seals.is_empty() {
            state.drop_leftovers()?;
            // What is kept takes room on every backend, which may be why there is no quorum.
            self.pack(&mut state, if can_commit { Goal::Commit } else { Goal::Seal })
        } else {
            Packing { stripes: Vec::new(), kept: state.tree.buffered_pieces(0) }
        };
        let mut image = Image::of(&state.tree);
        let sealed = self.seal_cut(state, packing);
        let (emitted, kept) = (sealed.cut.emitted, sealed.kept.iter().cloned());
        image.tail =
            sealed.seals.iter().cloned().chain(kept.flat_map(Piece::into_records)).collect();
        if can_commit {
            self.write_to_journal(journal, sealed)?;
        } else {
            self.state.lock().journalled_address = sealed.cut.next_address;
            if !sealed.into_records().is_empty() {
                journal.skip_commit();
            }
        }
        Ok((image, emitted))
    }

    fn seal_cut(&self, mut state: MutexGuard<'_, State>, packing: Packing) -> Sealed {
        self.store.checkpoint_bytes.store(state.tree.checkpoint_bytes(), Ordering::Relaxed);
        self.publish_preallocations(&state);
        let (is_dirty, cut) = (state.has_unsaved_changes(), state.cut());
        self.sync_advanced.notify_all();
        let Packing { stripes, mut kept } = packing;
        let Adopted { records, unsealed, failure } = self.seal_up_to_cut(state, stripes);
        kept.extend(unsealed);
        Sealed { cut, seals: records, kept, failure, is_dirty }
    }

    fn write_to_journal(&self, journal: &mut Journal, mut sealed: Sealed) -> Result<()> {
        if let Some(error) = sealed.failure.take() {
            // The journal can stand in for a short stripe, but must not fill the backends.
            let fresh_bytes = pack::total_bytes(sealed.fresh()) as u64;
            if fresh_bytes > self.store.capacity().journal_limit_bytes / 2 {
                let mut state = self.state.lock();
                state.lacked_room = matches!(error, Error::NoSpace);
                state.undo(sealed);
                return Err(error);
            }
            tracing::warn!(%error, "cannot seal; the journal keeps the bytes");
        }
        self.state.lock().journalled_address = sealed.cut.next_address;
        let (emitted, is_dirty) = (sealed.cut.emitted, sealed.is_dirty);
        let records = sealed.into_records();
        if !is_dirty && records.is_empty() {
            return Ok(());
        }
        let outcome = self.append(journal, records);
        match outcome {
            Ok(()) => self.state.lock().note_durable(emitted),
            Err(_) => self.state.lock().mark_unsaved(),
        }
        outcome
    }

    fn append(&self, journal: &mut Journal, records: Vec<Record>) -> Result<()> {
        // Admission must see the journal's room go, but not at the cost of every small fsync.
        let step_bytes = (self.store.capacity().journal_limit_bytes / 8).max(1);
        let steps = journal.length() / step_bytes;
        let outcome = journal.commit(&self.members, records);
        if journal.length() / step_bytes != steps {
            self.store.refresh_capacity();
        }
        outcome
    }
}
