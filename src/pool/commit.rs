//! Makes changes durable. Every commit is the whole pool as it was at one instant, the *cut*.
//!
//! A round takes the pending records and packs the buffer at the cut, seals without any lock on
//! the tree, and commits the cut's records followed by those of the seals. Later writes go on
//! meanwhile. Their records come after the seals' in the journal although they were applied before
//! them, which is sound because `Move` commutes with them.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::pack::{self, Batch, Goal, Packing};
use super::{Pool, State};
use crate::error::Result;
use crate::meta::{Journal, Piece, Record, Snapshot};

/// Leaves time for the commit itself within the five seconds that are promised.
const COMMIT_DELAY: Duration = Duration::from_secs(3);
/// One stripe is encoded while the other is written. More would only cost memory.
const PARALLEL_SEALS: usize = 2;

/// What the state was at the cut.
struct Cut {
    records: Vec<Record>,
    record_bytes: u64,
    emitted: u64,
    dirty_since: Option<Instant>,
    journalled_address: u64,
    next_address: u64,
}

impl State {
    fn cut(&mut self) -> Cut {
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
    fn undo(&mut self, mut cut: Cut) {
        cut.records.append(&mut self.pending);
        self.pending = cut.records;
        self.pending_bytes += cut.record_bytes;
        self.dirty_since = cut.dirty_since.or(self.dirty_since);
    }
}

impl Pool {
    /// Returns once all that was done before the call survives power loss.
    pub fn sync(&self) -> Result<()> {
        let target = self.state().emitted;
        if self.state().durable >= target {
            return Ok(());
        }
        self.await_quorum()?;
        let mut journal = self.journal.lock();
        // Whoever held the lock may have committed for this caller too.
        if self.state().durable < target {
            self.round(&mut journal, Goal::Commit, false)?;
        }
        let is_overlong = journal.length() > 2 * self.journal_limit();
        drop(journal);
        if is_overlong {
            // The caller's changes are durable whatever comes of this.
            let _ = self.trim_journal();
        }
        Ok(())
    }

    pub fn flush(&self, goal: Goal) -> Result<()> {
        let mut journal = self.journal.lock();
        if goal != Goal::Relieve {
            return self.round(&mut journal, goal, false).map(drop);
        }
        let packing = self.pack(&mut self.state(), goal, true);
        self.seal_all(packing.stripes, State::emit).1
    }

    /// Whether changes have waited long enough, or a commit would free something.
    pub fn is_commit_due(&self) -> bool {
        let state = self.state();
        match state.dirty_since {
            Some(since) => since.elapsed() >= COMMIT_DELAY,
            None => state.has_unsaved_changes() || state.has_leftovers(),
        }
    }

    /// One commit. With `wants_snapshot`, also the tree as of that commit, and the count of records
    /// in it. Such a round goes ahead without a quorum: the snapshot then stands in for the commit.
    pub(super) fn round(
        &self,
        journal: &mut Journal,
        goal: Goal,
        wants_snapshot: bool,
    ) -> Result<Option<(Snapshot, u64)>> {
        let can_commit = self.members.can_commit();
        let mut state = self.state();
        if can_commit {
            state.drop_leftovers()?;
        } else if !wants_snapshot {
            let is_clean = !state.has_unsaved_changes();
            return if is_clean { Ok(None) } else { Err(self.members.why_no_quorum()) };
        }
        let Packing { stripes, mut kept } = match can_commit {
            true => self.pack(&mut state, goal, wants_snapshot),
            false => Packing { stripes: Vec::new(), kept: state.tree.buffered_pieces(0) },
        };
        let mut snapshot = wants_snapshot.then(|| Snapshot::of(&state.tree));
        let is_dirty = state.has_unsaved_changes();
        self.store.checkpoint_bytes.store(state.tree.checkpoint_bytes(), Ordering::Relaxed);
        let mut cut = state.cut();
        drop(state);

        let first_sealed = cut.records.len();
        let (unsealed, sealing) = self.seal_all(stripes, |state, record| {
            state.tree.apply(&record)?;
            cut.records.push(record);
            Ok(())
        });
        kept.extend(unsealed);
        let fresh: Vec<_> =
            kept.iter().filter(|p| pack::is_from(cut.journalled_address, p)).cloned().collect();
        if let Err(error) = sealing {
            // The journal can stand in for a short stripe, but must not fill the backends.
            if pack::total_bytes(&fresh) as u64 > self.store.capacity().journal_limit_bytes / 2 {
                let mut state = self.state();
                // The seals that did succeed have yet to be committed.
                state.emitted += 1;
                state.undo(cut);
                return Err(error);
            }
            tracing::warn!(%error, "cannot seal; the journal keeps the bytes");
        }

        if let Some(snapshot) = &mut snapshot {
            snapshot.tail = cut.records[first_sealed..].to_vec();
            snapshot.tail.extend(kept.into_iter().flat_map(Piece::into_records));
        }
        cut.records.extend(fresh.into_iter().flat_map(Piece::into_records));
        self.state().journalled_address = cut.next_address;
        if can_commit && (is_dirty || !cut.records.is_empty()) {
            let outcome = self.commit(journal, cut.records);
            let mut state = self.state();
            match outcome {
                Ok(()) => state.durable = state.durable.max(cut.emitted),
                Err(_) => state.emitted += 1,
            }
            outcome?;
        } else if !cut.records.is_empty() {
            journal.skip_commit();
        }
        Ok(snapshot.map(|snapshot| (snapshot, cut.emitted)))
    }

    fn commit(&self, journal: &mut Journal, records: Vec<Record>) -> Result<()> {
        // Admission must see the journal's room go, but not at the cost of every small fsync.
        let step_bytes = (self.store.capacity().journal_limit_bytes / 8).max(1);
        let steps = journal.length() / step_bytes;
        let outcome = journal.commit(&self.members, records);
        if journal.length() / step_bytes != steps {
            self.store.refresh_capacity();
        }
        outcome
    }

    /// Seals batches and hands their records to `apply`. Returns the pieces that are still
    /// buffered, and why.
    fn seal_all(
        &self,
        batches: Vec<Batch>,
        mut apply: impl FnMut(&mut State, Record) -> Result<()>,
    ) -> (Vec<Piece>, Result<()>) {
        let (mut unsealed, mut outcome) = (Vec::new(), Ok(()));
        if batches.is_empty() {
            return (unsealed, outcome);
        }
        let _placing = self.placing.read();
        let helpers = if self.members.may_block() { PARALLEL_SEALS.min(batches.len()) } else { 0 };
        let seal = |batch: Batch| (self.seal(&batch), batch);
        crate::workers::for_each(batches, helpers, seal, |(sealed, batch)| {
            self.store.refresh_capacity();
            let state = &mut *self.state();
            match sealed.and_then(|records| records.into_iter().try_for_each(|r| apply(state, r))) {
                Ok(()) => state.tree.release_chunks(batch.iter().map(|(piece, _)| piece)),
                Err(error) => {
                    unsealed.extend(batch.into_iter().map(|(piece, _)| piece));
                    outcome = Err(error);
                }
            }
            self.buffer_shrank.notify_all();
        });
        (unsealed, outcome)
    }
}
