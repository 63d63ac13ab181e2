//! Turns a reader of the backends into their writer, and back, without letting go of them.

use std::sync::Arc;

use super::calls::Blame;
use super::{Event, Head, Member, Members, TreeCopy, site};
use crate::backend::{self, Backend, Claim};
use crate::error::{Error, Result};

impl Members {
    /// A reader has the locks, but no leases, so another machine may have written the pool since its
    /// tree was read.
    /// `is_known` says whether that tree has all that a member holds.
    pub fn claim_for_writing(&self, is_known: impl Fn(&Arc<Member>) -> bool) -> Result<()> {
        let all = self.all();
        let give_up = |backend: &dyn Backend| {
            backend.lease().iter().for_each(|lease| lease.give_up());
            Ok(())
        };
        for member in all.iter() {
            let Some(problem) = self.take_over(member, &is_known) else { continue };
            all.iter().for_each(|member| drop(self.call(member, Blame::Object, give_up).wait()));
            return Err(Error::Failed(format!(
                "backend {} {problem}; unmount the pool, and mount it again",
                member.location()
            )));
        }
        *self.claim.lock() = Claim::Existing;
        Ok(())
    }

    /// Says what is in the way, if anything.
    fn take_over(
        &self,
        member: &Arc<Member>,
        is_known: impl Fn(&Arc<Member>) -> bool,
    ) -> Option<String> {
        let written = || "has been written since the pool was mounted".to_owned();
        if !member.is_attached() {
            // A probe lets go of a member whose label has changed.
            let known =
                self.all().iter().filter_map(|it| it.state().head().map(Head::age_order)).max();
            let is_newer = self.head_in_reach(member).map(|it| it.age_order()) > known;
            return is_newer.then(written);
        }
        let (lease, look) = (member.lease()?, site::look(&self.key));
        let take_and_look = move |backend: &dyn Backend| lease.take().and_then(|()| look(backend));
        match self.call(member, Blame::Object, take_and_look).wait() {
            // A writer that had only stalled commits without a new label.
            Ok(found) => {
                let has_same_label = found.label.ok() == member.state().label;
                if !has_same_label {
                    return Some(written());
                }
                (!is_known(member)).then(|| format!("{}, or its journal cannot be read", written()))
            }
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                Some(format!("is in use by {}", backend::holder(&error)))
            }
            Err(error) => Some(format!("cannot be claimed: {error}")),
        }
    }

    /// Leaves each member as a reader finds it: locked, and not written. No commit may run meanwhile.
    pub fn claim_for_reading(&self) {
        *self.claim.lock() = Claim::Read;
        // The others may be written elsewhere from now on.
        self.rule.lock().waiver = None;
        for member in self.those(Member::can_write) {
            let is_current = member.state().trust().holds_every_commit();
            member.apply(Event::MissedCommit);
            if is_current {
                member.apply(Event::TreeChecked(TreeCopy::Current));
            }
        }
    }
}
