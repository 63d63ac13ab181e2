//! Marks the labels before anything is written that an earlier release would misread.

use super::Pool;
use super::admit::Need;
use crate::error::Result;
use crate::members::{Event, Feature, Member};

fn lacks(feature: Feature) -> impl Fn(&Member) -> bool {
    move |member| member.can_write() && !member.has_feature(feature)
}

impl Pool {
    pub fn has_feature(&self, feature: Feature) -> bool {
        self.members.uses(feature) && self.members.those(lacks(feature)).is_empty()
    }

    /// Afterwards every backend that takes a commit has the flag: those that are behind get it with
    /// their promise.
    pub(super) fn require_feature(&self, feature: Feature) -> Result<()> {
        let members = &*self.members;
        self.await_quorum()?;
        if self.has_feature(feature) {
            return Ok(());
        }
        // A label that found no room would leave its backend behind.
        drop(self.admit(Need::Edit)?);
        let _membership = self.membership.lock();
        // It may have been closed, or made read-only, meanwhile.
        drop(self.check_writable()?);
        members.use_feature(feature);
        members.relabel(&members.those(lacks(feature)), |_| {});
        members.those(lacks(feature)).iter().for_each(|member| member.apply(Event::MissedCommit));
        members.require_quorum()
    }
}
