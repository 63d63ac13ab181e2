//! Seals the stripes in the queue, a few at a time, whether or not a commit is under way.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::pack::{self, Goal, StripePieces};
use super::seal_queue::{Adopted, Ticket};
use super::{Pool, State};
use crate::error::Result;
use crate::meta::Record;
use crate::store::Origin;

impl State {
    /// A commit journals and reports what it has adopted. Any other seal is a change like a user's.
    fn finish_seal(
        &mut self,
        (ticket, batch): (Ticket, StripePieces),
        sealed: Result<Vec<Record>>,
    ) -> Result<()> {
        let outcome = match self.seals.finish(ticket, &batch) {
            None => sealed.and_then(|records| records.into_iter().try_for_each(|it| self.emit(it))),
            Some(adopted) => {
                let apply = |it| self.tree.apply(&it).map(|()| adopted.records.push(it));
                if let Err(error) = sealed.and_then(|it| it.into_iter().try_for_each(apply)) {
                    adopted.unsealed.extend(batch.iter().map(|(piece, _)| piece.clone()));
                    adopted.failure = Some(error);
                }
                Ok(())
            }
        };
        self.tree.release_chunks(batch.iter().map(|(piece, _)| piece));
        outcome
    }
}

impl Pool {
    /// Queues what is worth sealing without a commit. `None` if nothing waits then.
    pub fn queue_full_stripes(&self) -> Option<Ticket> {
        let mut state = self.state.lock();
        let may_seal = !state.is_closed && !self.access().is_read_only();
        let stripes = may_seal.then(|| self.pack(&mut state, Goal::Relieve).stripes)?;
        let end = state.seals.add(stripes);
        (state.seals.waiting_before(end) > 0).then_some(end)
    }

    /// Waits until a seal could start at once. Bytes that are packed sooner may be dead by then.
    pub fn await_turn_to_seal(&self) {
        let is_busy = |state: &mut State| state.seals.len() >= state.window.size();
        self.seal_ended.wait_while(&mut self.state.lock(), is_busy);
    }

    pub(super) fn await_seals(&self) {
        self.seal_ended.wait_while(&mut self.state.lock(), |it| !it.seals.is_empty());
    }

    /// Seals the stripes that wait before `end`, as far as other threads do not.
    pub fn seal_before(&self, end: Ticket) -> Result<()> {
        let state = self.state.lock();
        let (count, most) = (state.seals.waiting_before(end), state.window.size());
        drop(state);
        let threads = if self.members.may_block() { most.min(count) } else { 0 };
        let mut outcome = Ok(());
        let note = |sealed: Result<()>| sealed.unwrap_or_else(|error| outcome = Err(error));
        crate::workers::for_each(0..count, threads, |_| self.seal_next(end), note);
        outcome
    }

    /// Seals `stripes` and all that were queued before, for a commit whose cut is this `state`.
    pub(super) fn seal_up_to_cut(
        &self,
        mut state: MutexGuard<'_, State>,
        stripes: Vec<StripePieces>,
    ) -> Adopted {
        let end = state.seals.add(stripes);
        state.seals.adopt();
        if state.seals.waiting_before(end) > 0 {
            // Their failures are among what is adopted.
            let _ = MutexGuard::unlocked(&mut state, || self.seal_before(end));
        }
        loop {
            match state.seals.take_adopted() {
                Some(adopted) => return adopted,
                None => self.seal_ended.wait(&mut state),
            }
        }
    }

    fn seal_next(&self, end: Ticket) -> Result<()> {
        let mut state = self.state.lock();
        self.seal_ended.wait_while(&mut state, |state| {
            state.seals.waiting_before(end) > 0
                && state.seals.running_count() >= state.window.size()
        });
        let Some((ticket, mut batch)) = state.seals.start_before(end) else { return Ok(()) };
        let origin = Origin::Buffer { waiting_bytes: state.tree.buffer.footprint_bytes() };
        let (count, started) = (state.seals.running_count(), Instant::now());
        let prepared = MutexGuard::unlocked(&mut state, || self.prepare(&mut batch));
        state.tree.buffer.share(batch.iter().map(|(piece, _)| piece));
        drop(state);

        let _placing = self.begin_placing();
        let stripe =
            prepared.and_then(|it| Ok((Arc::new(self.store.seal(&it, origin)?), it.stored)));
        let written = stripe.as_ref().ok().cloned();
        let sealed = stripe.map(|(stripe, _)| {
            let moves = pack::moves(&batch, stripe.id).into_iter();
            let moves = moves.map(|(ino, from, to)| Record::Move { ino, from, to });
            std::iter::once(Record::of_stripe(stripe)).chain(moves).collect()
        });
        let is_full = pack::total_bytes(batch.iter().map(|(piece, _)| piece))
            >= self.store.capacity().stripe_bytes;
        self.store.refresh_capacity();

        let mut state = self.state.lock();
        if is_full {
            self.adapt_window(&mut state, count, sealed.is_ok().then(|| started.elapsed()));
        }
        let outcome = state.finish_seal((ticket, batch), sealed);
        written.inspect(|(stripe, stored)| self.store.note_written(stripe, stored));
        self.seal_ended.notify_all();
        outcome
    }
}
