//! Checkpoints: they begin an epoch, trim the journal, and catch up backends that have returned.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{Goal, Pool};
use crate::config::Heal;
use crate::error::Result;
use crate::members::{Label, Member, Return};
use crate::meta;
use crate::store::Reserve;

const FINAL_COLLECTION_TIME: Duration = Duration::from_secs(1);
/// A backend that another program keeps changing must not hold up an unmount for ever.
const FINAL_QUIET_PERIODS: u32 = 3;

impl Pool {
    /// A checkpoint costs its length, so a large tree earns a long journal.
    pub(super) fn journal_limit(&self) -> u64 {
        let checkpoint_bytes = self.store.checkpoint_bytes.load(Ordering::Relaxed);
        self.store.capacity().journal_limit_bytes.max(checkpoint_bytes / 2)
    }

    /// Writes a checkpoint if the journal has reached its limit.
    pub fn trim_journal(&self) -> Result<()> {
        self.trim_journal_beyond(self.journal_limit())
    }

    pub fn trim_journal_beyond(&self, limit_bytes: u64) -> Result<()> {
        let _membership = self.membership.lock();
        let is_due = self.journal.lock().length() > limit_bytes;
        if is_due && self.members.can_commit() { self.checkpoint() } else { Ok(()) }
    }

    /// Notices backends that have gone, attaches those that are back or can be recreated, and
    /// catches them up. True while one of them only needs more time.
    pub fn tend_backends(&self, heal: Heal) -> bool {
        let _membership = self.membership.lock();
        if self.members.is_released() {
            return false;
        }
        self.members.probe_routinely();
        let mut is_waiting = false;
        for member in self.members.those(|member| !member.is_attached()) {
            let may_recreate = heal != Heal::Off && self.members.can_commit();
            match self.members.look_for(&member, may_recreate, |label| self.vet(&member, label)) {
                Return::No => {}
                Return::Soon => is_waiting = true,
                Return::Attached => {
                    let holds_tree = meta::holds_checkpoint(&self.members, &member);
                    member.state().holds_tree = holds_tree.unwrap_or(false);
                    self.store.damage.lock().forget_all_unreadable();
                }
            }
        }
        let behind = self.members.those(|member| member.is_behind() && member.state().is_due());
        if !behind.is_empty() && !self.access.is_read_only() && self.members.can_recover() {
            if let Err(error) = self.checkpoint() {
                tracing::warn!(%error, "cannot catch up the backends");
            }
            for member in behind.iter().filter(|member| member.is_behind()) {
                member.state().back_off(self.config.quiet_period);
            }
            // A quorum that has just formed may now recreate the rest.
            is_waiting |= behind.iter().any(|member| member.is_writable());
        }
        self.store.refresh_capacity();
        is_waiting
    }

    /// Refuses a returning backend that knows something which this process does not.
    fn vet(&self, member: &Arc<Member>, label: &Label) -> Result<(), String> {
        let Some(head) = &label.head else { return Ok(()) };
        let (ours, own_epoch) = {
            let journal = self.journal.lock();
            (journal.history().clone(), journal.own_epoch())
        };
        if own_epoch.is_some() && head.history.epoch() == own_epoch {
            return Ok(());
        }
        let theirs = meta::history_on(&self.members, member, head).map_err(|e| e.to_string())?;
        let theirs = match theirs {
            Some(theirs) => theirs,
            // An epoch that began on a majority has every commit that can matter of earlier ones.
            None if own_epoch.is_some_and(|it| it.had_majority)
                && !head.history.epoch().is_some_and(|it| it.is_forced) =>
            {
                head.history.clone()
            }
            None => {
                return Err("its journal cannot be read to the end; unmount and mount again".into());
            }
        };
        if theirs.epoch_number() <= ours.epoch_number() && ours.covers(&theirs) {
            return Ok(());
        }
        Err("it holds changes that this mount has not seen; unmount and mount again".into())
    }

    /// The caller holds `membership`.
    pub(super) fn checkpoint(&self) -> Result<()> {
        let members = &*self.members;
        let number = self.journal.lock().epoch_to_promise(members)?;
        let cramped = self.store.short_of(Reserve::last, 0);
        let cramped = members.those(|member| cramped.contains(&member.id));
        let generation = self.journal.lock().next_generation();
        meta::shed_leftovers(members, &cramped, (number, generation));
        // Without a quorum all are asked at once, or each could wait for its own turn for ever.
        let is_needed = !members.can_commit();
        let behind = members.those(|it| it.is_behind() && (is_needed || it.state().is_due()));
        let promised = members.relabel(&behind, |label| {
            label.promised_epoch = label.promised_epoch.max(number);
        });
        let has_promised = |id| promised.iter().any(|member| member.id == id);
        if !members
            .is_quorum(|id, it| it.vouches() && (it.standing.is_writable() || has_promised(id)))
        {
            return Err(members.why_no_quorum());
        }
        self.store.begin_epoch(number);
        if members.can_commit() {
            self.save_heat()?;
        }

        let mut journal = self.journal.lock();
        let Some((snapshot, emitted)) = self.round(&mut journal, Goal::Commit, true)? else {
            return Ok(());
        };
        let checkpoint = journal.rotate(members, number, &promised)?;
        drop(journal);
        let outcome = checkpoint.write(members, &snapshot);
        if outcome.is_err() && generation == 0 && !members.can_commit() {
            self.journal.lock().abandon_epoch();
        }
        self.measure_space();
        outcome?;
        let mut state = self.state();
        state.durable = state.durable.max(emitted);
        Ok(())
    }

    /// Reads every copy of the metadata, and returns how many are damaged. With `may_write`, a new
    /// checkpoint then replaces them all.
    pub fn scrub_metadata(&self, may_write: bool) -> Result<u64> {
        let _membership = self.membership.lock();
        let last_commit = self.journal.lock().history().last_commit;
        let mut damaged = 0;
        for member in self.members.those(Member::is_attached) {
            if !(self.members.is_label_intact(&member)?
                && meta::is_intact_on(&self.members, &member, last_commit)?)
            {
                tracing::warn!(backend = ?member.location(), "its copy of the metadata is damaged");
                damaged += 1;
            }
        }
        if damaged > 0 && may_write {
            self.checkpoint()?;
        }
        Ok(damaged)
    }

    /// Runs `look` while labels and checkpoints stand still.
    pub fn without_checkpoints<T>(&self, look: impl FnOnce() -> T) -> T {
        let _membership = self.membership.lock();
        look()
    }

    /// Goes on without a quorum, in an epoch that says so.
    pub fn force(&self) -> Result<()> {
        let _membership = self.membership.lock();
        if self.access.is_read_only() || self.members.can_recover() {
            return Ok(());
        }
        self.journal.lock().end_epoch();
        self.members.force();
        self.checkpoint()
    }

    /// Orphans are deleted only in an epoch that is sure to know every commit.
    pub fn may_sweep(&self) -> bool {
        !self.members.is_forced() && self.members.can_commit()
    }

    /// Makes everything durable and releases the backends. No change is accepted afterwards.
    /// `note` may add records that are not worth failing for.
    pub fn close(&self, note: impl FnOnce() -> Result<()>) -> Result<()> {
        let promised = {
            let mut state = self.state();
            state.is_closed = true;
            state.held.clear();
            state.emitted
        };
        // Heat, notes and tidying come later, so that failing to save them is not reported as a loss.
        let is_owing = || self.state().durable < promised;
        let saved_heat =
            if self.members.can_commit() { self.save_heat().and(note()) } else { Ok(()) };
        let mut outcome = self.flush(Goal::Seal);
        self.await_lost_quorum();
        // Backends that were lost a moment ago may be on their way back.
        while is_owing() && outcome.is_err() && self.tend_backends(self.config.heal) {
            std::thread::sleep(self.config.quiet_period / 10);
            outcome = self.flush(Goal::Seal);
        }
        // The next inventory finds what is left.
        let deadline = Instant::now() + FINAL_COLLECTION_TIME;
        while self.collect_garbage() && Instant::now() < deadline {}
        // Without it, rot at the end of the journal would pass for a torn tail.
        if let Err(error) = self.trim_journal_beyond(0).and(saved_heat) {
            tracing::warn!(%error, "no final checkpoint; the next mount replays the journal");
        }
        self.without_checkpoints(|| self.members.release());
        if is_owing() { outcome } else { Ok(()) }
    }

    /// Backends that have lost their metadata can get it back only while the tree is in memory.
    fn await_lost_quorum(&self) {
        self.members.probe_local();
        if self.access.is_read_only() || self.members.can_commit() {
            return;
        }
        self.members.all().iter().for_each(|member| member.state().forgive());
        let deadline = Instant::now() + FINAL_QUIET_PERIODS * self.config.quiet_period;
        while self.tend_backends(self.config.heal)
            && !self.members.can_commit()
            && Instant::now() < deadline
        {
            std::thread::sleep(self.config.quiet_period / 10);
        }
        if !self.members.can_commit() {
            tracing::warn!("closing without a quorum, and so without a final checkpoint");
        }
    }
}
