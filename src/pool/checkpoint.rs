//! Checkpoints: they begin an epoch, trim the journal, and catch up backends that have returned.
//!
//! Each step needs what the one before has established: a [`Promise`], an image at a cut, a stored
//! checkpoint, a published one. The caller holds `membership` throughout.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::Pool;
use crate::error::{Error, Result};
use crate::members::{CheckpointId, Event, Member};
use crate::meta::{self, Journal, Promise};
use crate::store::Reserve;

/// A mount after a crash makes a request for each object of a journal in a bucket.
const MOST_JOURNAL_OBJECTS: u64 = 512;
/// As with its bytes, a large tree earns more: one for this much of a checkpoint.
const CHECKPOINT_BYTES_PER_OBJECT: u64 = 64 << 10;

impl Pool {
    /// A checkpoint costs its length, so a large tree earns a long journal.
    fn journal_limit(&self) -> u64 {
        let checkpoint_bytes = self.store.checkpoint_bytes.load(Ordering::Relaxed);
        self.store.capacity().journal_limit_bytes.max(checkpoint_bytes / 2)
    }

    /// Whether the journal is past this many times its limit, in bytes or in objects.
    pub(super) fn is_past_limit(&self, journal: &Journal, times: u64) -> bool {
        let earned =
            self.store.checkpoint_bytes.load(Ordering::Relaxed) / CHECKPOINT_BYTES_PER_OBJECT;
        journal.length() > times * self.journal_limit()
            || journal.remote_objects() > times * earned.max(MOST_JOURNAL_OBJECTS)
    }

    /// Writes a checkpoint if the journal has reached its limit.
    pub fn trim_journal(&self) -> Result<()> {
        self.trim_journal_if(|journal| self.is_past_limit(journal, 1))
    }

    pub fn trim_journal_beyond(&self, limit_bytes: u64) -> Result<()> {
        self.trim_journal_if(|journal| journal.length() > limit_bytes)
    }

    pub(super) fn trim_journal_if(&self, is_due: impl FnOnce(&Journal) -> bool) -> Result<()> {
        let _membership = self.membership.lock();
        let is_due = is_due(&self.journal.lock());
        if is_due && self.members.can_commit() { self.checkpoint() } else { Ok(()) }
    }

    pub(super) fn checkpoint(&self) -> Result<()> {
        self.with_promise(|promise| self.write_checkpoint(promise, None))
    }

    /// Like `checkpoint`, but the others write nothing unless a member that is behind can follow.
    pub(super) fn catch_up(&self) -> Result<()> {
        self.with_promise(|promise| match promise.joiners.is_empty() {
            true => Ok(()),
            false => self.write_checkpoint(promise, None),
        })
    }

    /// Asks the members that are behind to promise the epoch. Those that `then` does not get in step
    /// are behind again afterwards.
    pub(super) fn with_promise(&self, then: impl FnOnce(&Promise) -> Result<()>) -> Result<()> {
        self.check_history()?;
        let members = &*self.members;
        let epoch = self.journal.lock().epoch_to_promise(members)?;
        self.delete_leftovers(epoch);
        // Without a quorum all are asked at once, or each could wait for its own turn for ever.
        let is_needed = !members.can_commit();
        let asked = members.those(|it| it.is_behind() && (is_needed || members.is_due(it)));
        let has_room = |member: &&Arc<Member>| is_needed || self.store.has_room_for_tree(member);
        let promised =
            members.relabel(&Vec::from_iter(asked.iter().filter(has_room).cloned()), |it| {
                it.promised_epoch = it.promised_epoch.max(epoch);
            });
        let promise = self.journal.lock().accept_promises(members, epoch, promised);
        let outcome = promise.and_then(|promise| then(&promise));
        // One that was in step is joining too if a commit has been skipped.
        let unfinished = members.those(|member| !member.is_in_step() && member.is_attached());
        let was_asked = |member: &Member| asked.iter().any(|it| it.id == member.id);
        for member in unfinished.iter().filter(|member| member.can_write() || was_asked(member)) {
            member.apply(Event::CatchUpEnded);
        }
        self.tighten_waiver();
        outcome
    }

    fn delete_leftovers(&self, epoch: u32) {
        let overfull = self.store.short_of(Reserve::last, 0);
        let overfull = self.members.those(|member| overfull.contains(&member.id));
        if !overfull.is_empty() {
            let generation = self.journal.lock().next_generation();
            meta::delete_leftovers(&self.members, &overfull, (epoch, generation));
            self.measure_space();
        }
    }

    pub(super) fn write_checkpoint(
        &self,
        promise: &Promise,
        earlier: Option<CheckpointId>,
    ) -> Result<()> {
        let members = &*self.members;
        self.store.begin_epoch(promise.epoch);
        self.store.refresh_capacity();
        if members.can_commit() {
            self.save_heat()?;
        }
        let mut journal = self.journal.lock();
        let begins_epoch = journal.own_epoch().is_none();
        let (image, emitted) = self.cut_image(&mut journal)?;
        let checkpoint = journal.rotate(members, promise)?;
        drop(journal);

        let found = earlier.and_then(|earlier| checkpoint.find_stored(earlier));
        let stored = found.map_or_else(|| checkpoint.store(members, &image), Ok);
        let published = stored.and_then(|it| it.publish(members, &image));
        let outcome = published.map(|it| it.delete_older(members));
        if outcome.is_ok() {
            let mut state = self.state.lock();
            state.note_durable(emitted);
            state.whole_copies = None;
        } else if begins_epoch && !members.can_commit() {
            self.journal.lock().abandon_epoch();
        }
        self.measure_space();
        outcome
    }

    /// Reads every copy of the metadata, and returns how many are damaged.
    pub fn count_damaged_metadata(&self) -> Result<u64> {
        let _membership = self.membership.lock();
        let last_commit = self.journal.lock().history().last_commit;
        let (mut damaged, mut whole) = (0, Vec::new());
        for member in self.members.those(Member::is_attached) {
            // Commits that land in the zeros of a journal as it is read can look like a gap.
            let read = || meta::last_commit_on(&self.members, &member);
            let own_commit = read()?.map_or_else(read, |commit| Ok(Some(commit)))?;
            whole.extend((own_commit >= Some(last_commit)).then_some(member.id));
            // Being behind is no damage.
            let is_current = member.is_in_step() || member.state().trust().holds_every_commit();
            let is_intact = own_commit.is_some_and(|own| own >= last_commit || !is_current);
            if !(self.members.is_label_intact(&member)? && is_intact) {
                tracing::warn!(backend = ?member.location(), "its copy of the metadata is damaged");
                member.apply(Event::TreeDamaged);
                damaged += 1;
            }
        }
        if damaged > 0 {
            self.state.lock().whole_copies = Some(whole);
        }
        Ok(damaged)
    }

    /// Writes a checkpoint if the tree in memory may be the last whole one.
    pub fn rescue_tree(&self) -> Result<()> {
        let whole = self.state.lock().whole_copies.clone();
        let is_safe = whole.is_none_or(|ids| ids.iter().any(|id| self.members.is_attached(*id)));
        if is_safe || !self.may_write() {
            return Ok(());
        }
        self.rewrite_metadata().map_err(|error| {
            Error::Failed(format!(
                "every copy of the metadata is damaged or out of date, so the pool may not mount again \
                 as it is, and no new one can be written: {error}"
            ))
        })
    }

    /// Replaces every copy of the metadata.
    pub fn rewrite_metadata(&self) -> Result<()> {
        let _membership = self.membership.lock();
        self.checkpoint()
    }

    /// Where deletions send no events, this is what notices a lost checkpoint.
    pub fn confirm_checkpoint(&self, member: &Arc<Member>) {
        let _membership = self.membership.lock();
        if member.is_attached()
            && meta::holds_checkpoint(&self.members, member).is_ok_and(|holds| !holds)
        {
            member.apply(Event::MissedCommit);
        }
    }
}
