//! Makes everything durable and releases the backends.

use std::time::{Duration, Instant};

use super::{Goal, Pool};
use crate::error::{Error, Result};

const FINAL_COLLECTION_TIME: Duration = Duration::from_secs(1);

impl Pool {
    /// Saves everything, and fails only if closing would lose more than the work of upkeep.
    pub fn prepare_to_close(&self) -> Result<()> {
        let accepted = self.state.lock().accepted;
        match self.sync() {
            Err(error) if self.state.lock().durable < accepted => Err(error),
            _ => self.rescue_tree().and(self.check_no_page_waits()),
        }
    }

    /// Storing them may take upkeep's help, so that is for the caller to try first.
    fn check_no_page_waits(&self) -> Result<()> {
        match self.waiting_page_bytes() {
            0 => Ok(()),
            _ if self.members.can_commit() => Err(Error::NoSpace),
            _ => Err(self.members.why_no_quorum()),
        }
    }

    /// Before closing: gives the pages that wait the time that unsaved changes get.
    pub fn store_last_pages(&self) {
        if self.store_waiting_pages().is_err() {
            self.await_backends(self.config.heal, || self.store_waiting_pages().is_err());
            let _ = self.store_waiting_pages();
        }
    }

    /// No change is accepted afterwards. `note` may add records that are not worth failing for.
    pub fn close(&self, note: impl FnOnce() -> Result<()>) -> Result<()> {
        {
            let mut state = self.state.lock();
            state.is_closed = true;
            state.held.clear();
        }
        let outcome = self.save_finally(note).and(self.check_no_page_waits());
        let _no_checkpoint = self.membership.lock();
        self.members.release();
        outcome
    }

    /// Leaves the backends as they should be if nothing more is written.
    pub(super) fn save_finally(&self, note: impl FnOnce() -> Result<()>) -> Result<()> {
        let promised = self.state.lock().accepted;
        let is_owing = || self.state.lock().durable < promised;
        let saved_heat =
            if self.members.can_commit() { self.save_heat().and(note()) } else { Ok(()) };
        let mut outcome = self.flush(Goal::Seal);
        self.members.probe_local();
        // Backends that have lost their metadata can get it back only while the tree is in memory.
        let lacks_quorum = || !self.access().is_read_only() && !self.members.can_commit();
        if is_owing() || lacks_quorum() {
            let deadline = self.settling_deadline();
            self.await_backends(self.config.heal, || {
                (is_owing() && self.flush(Goal::Seal).is_err())
                    || (lacks_quorum() && Instant::now() < deadline)
            });
            outcome = self.flush(Goal::Seal);
        }
        if lacks_quorum() {
            tracing::warn!("closing without a quorum, and so without a final checkpoint");
        }
        self.collect_last_garbage();
        // Without it, rot at the end of the journal would pass for a torn tail.
        if let Err(error) = self.trim_journal_beyond(0).and(saved_heat) {
            tracing::warn!(%error, "no final checkpoint; the next mount replays the journal");
        }
        while self.read_back_some() {}
        let rescued = self.rescue_tree();
        if is_owing() { outcome.and(rescued) } else { rescued }
    }

    /// The next inventory finds what is left.
    fn collect_last_garbage(&self) {
        let deadline = Instant::now() + FINAL_COLLECTION_TIME;
        while self.collect_garbage() && Instant::now() < deadline {}
    }
}
