//! Brings backends back into the pool, and lets it go on without those that stay away.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Access, Pool};
use crate::config::Heal;
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::members::{Event, Head, History, Label, Member, Outage, Recreation, Return};
use crate::meta;

impl Pool {
    /// Notices backends that have gone, attaches those that are back or can be recreated, and
    /// catches them up. True while one of them only needs more time.
    pub fn tend_backends(&self, heal: Heal) -> bool {
        let (_membership, members) = (self.membership.lock(), &*self.members);
        if members.is_released() {
            return false;
        }
        members.probe_routinely();
        if self.is_out_of_room() && self.free_room_early() {
            members.reset_backoff();
        }
        let may_recreate = heal != Heal::Off && members.can_commit();
        let mut is_waiting =
            self.look_for_gone(if may_recreate { Recreation::Allowed } else { Recreation::Barred });
        if may_recreate {
            self.demote_damaged();
        }
        let behind = members.those(|member| member.is_behind() && members.is_due(member));
        if !behind.is_empty() && self.may_write() && members.can_recover() {
            // Bytes that were accepted in its absence may not fit on one that is back.
            self.seal_before_taking(0);
            if let Err(error) = self.catch_up() {
                tracing::warn!(%error, "cannot catch up the backends");
            }
            // A quorum that has just formed may now recreate the rest.
            is_waiting |= behind.iter().any(|member| member.can_write());
        }
        let can_try = || !members.those(|it| it.is_attached() && members.is_due(it)).is_empty();
        if !is_waiting && self.may_force() && !members.can_recover() && can_try() {
            is_waiting = self.begin_forced_epoch().is_ok();
        }
        self.store.refresh_capacity();
        is_waiting
    }

    /// Tries every backend now, and waits for those on their way back while `goes_on`.
    pub fn await_backends(&self, heal: Heal, mut goes_on: impl FnMut() -> bool) {
        self.members.reset_backoff();
        while self.tend_backends(heal) && goes_on() {
            std::thread::sleep(self.config.quiet_period / 20);
        }
    }

    /// A member whose metadata cannot be read back needs catching up, once the quorum can spare it.
    fn demote_damaged(&self) {
        let is_damaged = |it: &Member| it.is_in_step() && !it.state().trust().holds_every_commit();
        for member in self.members.those(is_damaged) {
            if self.members.is_quorum(|id, it| id != member.id && it.trust().is_in_step()) {
                member.apply(Event::MissedCommit);
            }
        }
    }

    /// True if one only needs more time.
    fn look_for_gone(&self, recreation: Recreation) -> bool {
        let mut is_waiting = false;
        for member in self.members.those(|member| !member.is_attached()) {
            let could_read = member.can_read();
            match self.members.look_for(&member, recreation, |label| self.vet(&member, label)) {
                Return::No => {}
                Return::Soon => is_waiting = true,
                Return::Attached => {
                    self.check_tree(&member);
                    self.review_history();
                }
            }
            if member.can_read() && !could_read {
                self.store.forget_all_unreadable();
            }
        }
        is_waiting
    }

    /// Until an epoch has begun, each backend that turns up has a say.
    pub(super) fn review_history(&self) {
        let journal = self.journal.lock();
        let check = journal
            .own_epoch()
            .is_none()
            .then(|| meta::check_owned(&self.members, journal.history()));
        *self.doubt.lock() = check.and_then(Result::err).map(|error| error.to_string());
    }

    /// Why the tree may be that of a copy of the pool.
    pub fn doubt(&self) -> Option<String> {
        self.doubt.lock().clone()
    }

    /// Whether it would write, given a quorum and room.
    pub(super) fn may_write(&self) -> bool {
        !self.access.is_read_only() && self.doubt.lock().is_none()
    }

    pub(super) fn check_history(&self) -> Result<()> {
        self.doubt().map_or(Ok(()), |doubt| Err(Error::Failed(doubt)))
    }

    /// Finds out what an attached member holds. What this epoch has put there is known already, even
    /// if it has been deleted since.
    fn check_tree(&self, member: &Arc<Member>) {
        let journal = self.journal.lock();
        let (own_epoch, last_commit) = (journal.own_epoch(), journal.history().last_commit);
        drop(journal);
        let epoch = member.state().head().and_then(|head| head.history.epoch());
        if own_epoch.is_none() || epoch != own_epoch {
            meta::check_tree(&self.members, member, last_commit);
        }
    }

    /// For a pool that has not begun an epoch, so that reports still know who has the whole tree.
    pub(super) fn check_trees(&self) {
        self.members.those(Member::is_behind).iter().for_each(|member| self.check_tree(member));
    }

    /// Refuses a returning backend that knows something which this process does not.
    fn vet(&self, member: &Arc<Member>, label: &Label) -> Result<(), Outage> {
        let Some(head) = &label.head else { return Ok(()) };
        let (ours, own_epoch) = {
            let journal = self.journal.lock();
            (journal.history().clone(), journal.own_epoch())
        };
        if own_epoch.is_some() && head.history.epoch() == own_epoch {
            return Ok(());
        }
        let theirs = meta::history_on(&self.members, member, head)
            .map_err(|error| Outage::Other(error.to_string()))?;
        let theirs = match theirs {
            Some(theirs) => theirs,
            // An epoch that began on a majority has every commit that can matter of earlier ones.
            None if own_epoch.is_some_and(|it| it.had_majority)
                && !head.history.epoch().is_some_and(|it| it.is_forced) =>
            {
                head.history.clone()
            }
            None => {
                let reason = "its journal cannot be read to the end; unmount and mount again";
                return Err(Outage::Other(reason.into()));
            }
        };
        let is_later = theirs.epoch_number() > ours.epoch_number();
        if is_later || !self.has_seen(head, &theirs) { Err(Outage::Ahead) } else { Ok(()) }
    }

    /// Whether this process knows all that matters of a backend with this label and this history.
    fn has_seen(&self, head: &Head, theirs: &History) -> bool {
        let ours = self.journal.lock().history().clone();
        // A change of members is no commit, but it changes what a quorum is. An epoch that began on a
        // majority has settled those before it.
        let settled = ours.epochs.iter().rfind(|it| it.had_majority).map_or(0, |it| it.number);
        let has_other_members =
            theirs.epoch_number() >= settled && self.members.has_missed_change(&head.roster);
        !has_other_members && ours.covers(theirs, |epoch| self.members.has_majority_for(epoch))
    }

    /// A backend that is read-only, or that another process has locked, has not been vetted.
    fn check_none_is_ahead(&self) -> Result<()> {
        for member in self.members.those(|member| !member.is_attached()) {
            let Some(head) = self.members.head_in_reach(&member) else { continue };
            let theirs = meta::history_on(&self.members, &member, &head)?;
            if !self.has_seen(&head, theirs.as_ref().unwrap_or(&head.history)) {
                member.apply(Event::Failed(Outage::Ahead));
            }
        }
        self.members.check_none_overlooked()
    }

    /// Goes on without the backends that are gone, if the rest are no quorum, until they are one again.
    pub fn force(&self) -> Result<()> {
        let _membership = self.membership.lock();
        self.check_history()?;
        if self.access.is_read_only()
            || (self.members.can_recover() && !self.would_force_make_room())
        {
            return Ok(());
        }
        if self.members.those(Member::is_attached).is_empty() {
            // The tree in memory may be the last.
            self.look_for_gone(Recreation::Allowed);
        }
        self.begin_forced_epoch()
    }

    /// Whether some backends are gone, and the rest are no quorum only because some of them are full.
    /// With none gone, deleting makes room, and a waiver would give up safety for nothing.
    pub fn would_force_make_room(&self) -> bool {
        self.is_out_of_room()
            && !self.members.those(|member| !member.is_attached()).is_empty()
            && !self.members.can_commit()
            && !self.has_quorum_with_room()
            && !self.with_room_for_tree().is_empty()
    }

    pub fn with_room_for_tree(&self) -> Vec<BackendId> {
        let roomy = self.members.those(|it| it.is_attached() && self.store.has_room_for_tree(it));
        roomy.iter().map(|member| member.id).collect()
    }

    pub fn has_quorum_with_room(&self) -> bool {
        let roomy = self.with_room_for_tree();
        self.members.is_quorum(|id, _| roomy.contains(&id))
    }

    fn begin_forced_epoch(&self) -> Result<()> {
        self.check_history()?;
        self.members.check_access()?;
        self.check_none_is_ahead()?;
        self.journal.lock().end_epoch();
        let outcome = self.members.waive_quorum(|| self.checkpoint());
        if outcome.is_ok() {
            self.was_forced.store(true, Ordering::SeqCst);
            return Ok(());
        }
        self.check_trees();
        outcome.map_err(|error| match error {
            Error::NoSpace => Error::Failed(
                "the backends that are left have no room for the metadata; free space on their disks"
                    .into(),
            ),
            other => other,
        })
    }

    /// `--degraded` holds for one outage.
    pub fn may_force(&self) -> bool {
        let is_over = self.was_forced.load(Ordering::SeqCst) && !self.members.is_quorum_waived();
        self.access == Access::Forced && !is_over
    }

    /// Orphans are deleted only if no backend can hold a commit that names them.
    pub fn may_sweep(&self) -> bool {
        let has_heard_all = || self.members.all().iter().all(|member| member.is_in_step());
        self.members.can_commit() && (!self.was_forced.load(Ordering::SeqCst) || has_heard_all())
    }
}
