//! Compares what backends hold with the history that this process believes.

use std::sync::Arc;

use super::Pool;
use crate::error::{Error, Result};
use crate::members::{Event, Head, History, Label, Member, Outage};
use crate::meta;

impl Pool {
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
        !self.access().is_read_only() && self.doubt.lock().is_none()
    }

    pub(super) fn check_history(&self) -> Result<()> {
        self.doubt().map_or(Ok(()), |doubt| Err(Error::Failed(doubt)))
    }

    /// Finds out what an attached member holds. What this epoch has put there is known already, even
    /// if it has been deleted since.
    pub(super) fn check_tree(&self, member: &Arc<Member>) {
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
    pub(super) fn vet(&self, member: &Arc<Member>, label: &Label) -> Result<(), Outage> {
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
    pub(super) fn check_none_is_ahead(&self) -> Result<()> {
        for member in self.members.those(|member| !member.is_attached()) {
            let Some(head) = self.members.head_in_reach(&member) else { continue };
            let theirs = meta::history_on(&self.members, &member, &head)?;
            if !self.has_seen(&head, theirs.as_ref().unwrap_or(&head.history)) {
                member.apply(Event::Failed(Outage::Ahead));
            }
        }
        self.members.check_none_overlooked()
    }
}
