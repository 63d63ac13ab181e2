//! Applies the rule of the quorum to the members as they are now.

use std::sync::Arc;

use super::quorum::{Rule, Votes};
use super::{Epoch, Member, MemberState, Members};
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::planted::Fault;

const NEARLY_FULL_BYTES: u64 = 1 << 20;

impl Members {
    /// Whether commits can be made durable now.
    pub fn can_commit(&self) -> bool {
        self.is_quorum(|_, state| state.trust().is_in_step())
    }

    /// Whether a quorum has promised this process's epoch, so that it may write shards.
    pub fn can_seal(&self) -> bool {
        self.is_quorum(|_, state| state.trust().can_write())
    }

    /// Whether the attached backends are sure to include one with the newest tree.
    pub fn can_recover(&self) -> bool {
        self.is_quorum(|_, state| state.trust().hides_no_commit())
    }

    /// The members that are gone, or have been recreated and hold no tree yet.
    pub fn count_without_tree(&self) -> usize {
        self.those(|member| !member.state().trust().hides_no_commit()).len()
    }

    /// Whether there would be a quorum without any waiver, once deleted members are recreated.
    /// The `full` do not count.
    pub fn could_regain_quorum(&self, full: &[BackendId]) -> bool {
        let votes = self.votes(|_| true, |id, it| !it.trust().is_offline() && !full.contains(&id));
        Rule { waiver: None, ..*self.rule.lock() }.is_met(votes)
    }

    /// Whether commits could still be made durable without one member, at another tolerance.
    pub fn can_commit_without(&self, leaving: BackendId, tolerate: usize) -> bool {
        let votes = self.votes(|id| id != leaving, |_, it| it.trust().is_in_step());
        Rule { tolerate, ..*self.rule.lock() }.is_met(votes)
    }

    pub fn require_quorum(&self) -> Result<()> {
        if self.can_commit() { Ok(()) } else { Err(self.why_no_quorum()) }
    }

    pub fn why_no_quorum(&self) -> Error {
        let is_full =
            |m: &Member| m.is_attached() && m.state().space.free_bytes < NEARLY_FULL_BYTES;
        if !self.can_recover() {
            Error::ReadOnly("too few backends are left; bring some back, or run `udlrcfs repair`")
        } else if self.those(is_full).is_empty() {
            Error::ReadOnly("too few backends can be written; `udlrcfs status` says which")
        } else {
            Error::NoSpace
        }
    }

    pub fn is_quorum(&self, counts: impl Fn(BackendId, &MemberState) -> bool) -> bool {
        let votes = self.votes(|_| true, counts);
        self.rule.lock().is_met(votes)
    }

    fn votes(
        &self,
        belongs: impl Fn(BackendId) -> bool,
        counts: impl Fn(BackendId, &MemberState) -> bool,
    ) -> Votes {
        self.all().iter().filter(|it| belongs(it.id)).fold(Votes::default(), |votes, member| {
            let state = member.state();
            votes.with(state.trust(), counts(member.id, &state))
        })
    }

    /// Lets `catch_up` go ahead on any one member. Those that it gets in step then stand in for a
    /// quorum, until there is a real one.
    pub fn waive_quorum(&self, catch_up: impl FnOnce() -> Result<()>) -> Result<()> {
        let before = self.rule.lock().waiver.replace(1);
        catch_up().inspect_err(|_| self.rule.lock().waiver = before)
    }

    /// Follows each rise in the number of members in step.
    pub fn tighten_waiver(&self) {
        if !Fault::WaiveForGood.is_planted() {
            let in_step = self.votes(|_| true, |_, it| it.trust().is_in_step());
            let mut rule = self.rule.lock();
            *rule = rule.tightened(in_step);
        }
    }

    pub fn is_quorum_waived(&self) -> bool {
        self.rule.lock().waiver.is_some()
    }

    /// How many members' labels have this epoch in their history, and how many have a history without.
    pub fn followers_of(&self, epoch: Epoch) -> (usize, usize) {
        let follows = |it: &Arc<Member>| Some(it.state().head()?.history.epochs.contains(&epoch));
        let answers: Vec<bool> = self.all().iter().filter_map(follows).collect();
        let followers = answers.iter().filter(|follows| **follows).count();
        (followers, answers.len() - followers)
    }

    /// Whether the labels bear out that an epoch began on most of these backends, not on a copy.
    pub fn has_majority_for(&self, epoch: Epoch) -> bool {
        2 * self.followers_of(epoch).0 > self.all().len() || Fault::BelieveAnyEpoch.is_planted()
    }
}
