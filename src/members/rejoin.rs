//! Looks for members that are gone, and attaches those that have returned or can be recreated.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::backoff::LONGEST_PAUSE;
use super::calls::Blame;
use super::label::{Head, Label, LabelError};
use super::site::{self, Sighting};
use super::{Event, Member, Members, Outage};
use crate::backend::{self, Backend, Claim, Space, Survey};
use crate::ids::{BackendId, PoolId};
use crate::planted::Fault;

/// What came of looking for a member that is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    /// Nothing can be done for it now.
    No,
    /// It can be attached once it has been quiet for long enough.
    Soon,
    Attached,
}

/// Whether a member whose label is gone may be made anew.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recreation {
    Allowed,
    Barred,
}

pub(super) fn offline(reason: impl Into<String>) -> Event {
    Event::Failed(Outage::Other(reason.into()))
}

pub(super) fn foreign(label: &Label, pool: PoolId) -> &'static str {
    match label.pool == pool {
        true if label.backend == BackendId::SPARE => {
            "it holds a spare's label; delete the file `label` to rebuild onto it"
        }
        true => "it is a copy of another backend, or one that was removed",
        false => "it holds another pool's label",
    }
}

/// What it means that a member's place could not be looked at.
pub(super) fn unexamined(error: &io::Error) -> Event {
    match error {
        _ if backend::is_denied(error) => Event::Failed(Outage::Denied),
        _ if backend::is_unreachable(error) => {
            Event::Failed(Outage::Unreachable(error.to_string()))
        }
        _ => offline(error.to_string()),
    }
}

/// What it means that a member's place has no label.
pub(super) fn unlabelled(anchor: &str, survey: &Survey) -> Event {
    if survey.anchor == anchor {
        return Event::Deleted;
    }
    // Recreating it would fill the filesystem below the disk's mount point.
    offline(format!("its disk was mounted at {anchor}, and is not now"))
}

impl Members {
    /// Tries to attach a member that is gone, and failing that finds out whether it can be read.
    /// `vet` may refuse its label. No checkpoint may run meanwhile.
    pub fn look_for(
        &self,
        member: &Arc<Member>,
        recreation: Recreation,
        vet: impl Fn(&Label) -> Result<(), Outage>,
    ) -> Return {
        let Some(site) = member.site.as_ref().filter(|site| !site.is_stuck()) else {
            member.apply(Event::ShardsUnseen);
            return Return::No;
        };
        if !self.take_probe_turn(member) {
            return Return::No;
        }
        // A write from before the loss must not land after the member is back.
        if site.is_writing() {
            member.state_mut().probed_at = None;
            return Return::Soon;
        }
        // Holding on would keep its disk from being unmounted.
        let _ = self.unlock(member).wait();
        let sighting = self.sight(member);
        let is_worth_asking = sighting.is_some() || !member.state().trust().is_out_of_reach();
        let fingerprint = || self.call(member, Blame::Object, |it| it.fingerprint()).wait().ok();
        let Some(fingerprint) = is_worth_asking.then(fingerprint).flatten() else {
            member.state_mut().unchanged = None;
            member.apply(Event::ShardsUnseen);
            return Return::No;
        };
        let (is_quiet, is_due) = (self.is_quiet(member, fingerprint), self.is_due(member));
        let is_wanted = |it: &Sighting| it.label.is_ok() || recreation == Recreation::Allowed;
        let outcome = match sighting.filter(|it| is_wanted(it) && is_due) {
            None => Return::No,
            Some(sighting) if is_quiet => self.try_to_attach(member, sighting, vet),
            Some(_) => {
                member.state_mut().probed_at = None;
                Return::Soon
            }
        };
        if is_quiet && outcome == Return::No && (member.can_read() || is_due) {
            self.look_for_shards(member);
        }
        outcome
    }

    /// Checksums, not labels or locks, say whether shards are right. So any that are there count.
    pub(super) fn look_for_shards(&self, member: &Arc<Member>) {
        let folder = self.pool.to_string();
        match self.call(member, Blame::Object, move |it| it.list(&folder)).wait() {
            Ok(names) if !names.is_empty() && !Fault::ReadOnlyMeansLost.is_planted() => {
                member.apply(Event::ShardsSeen);
            }
            Err(error) if backend::is_local_limit(&error) => {}
            _ => member.apply(Event::ShardsUnseen),
        }
    }

    fn try_to_attach(
        &self,
        member: &Arc<Member>,
        sighting: Sighting,
        vet: impl Fn(&Label) -> Result<(), Outage>,
    ) -> Return {
        let label = sighting.label.as_ref().ok().cloned();
        match self.claim(member, sighting).map(|it| (label.as_ref().map_or(Ok(()), vet), it)) {
            Ok((Ok(()), (anchor, space))) => {
                tracing::info!(backend = ?member.location(), recreated = label.is_none(), "attached");
                let has_lost_files = label.is_none() || member.is_missing();
                member.state_mut().inventory.expects_losses |= has_lost_files;
                member.attach(label, anchor, space);
                return Return::Attached;
            }
            Ok((Err(refusal), _)) => member.apply(Event::Failed(refusal)),
            Err(error) if backend::is_local_limit(&error) => {}
            Err(error) => member.apply(offline(error.to_string())),
        }
        member.state_mut().backoff.note_failure(Instant::now(), LONGEST_PAUSE);
        Return::No
    }

    /// Looks at the place of a member that is gone, and updates its standing. Returns what it saw
    /// if the member could be attached or recreated there.
    pub(super) fn sight(&self, member: &Arc<Member>) -> Option<Sighting> {
        let refuse = |event| {
            let is_moved = self.is_at_a_spare(member.id);
            member.apply(if is_moved { Event::Failed(Outage::Moved) } else { event });
            None
        };
        let sighting = match self.call(member, Blame::Object, site::look(&self.key)).wait() {
            Ok(sighting) => sighting,
            Err(error) if backend::is_local_limit(&error) => return None,
            Err(error) => return refuse(unexamined(&error)),
        };
        let anchor = member.state().enrolment.anchor.clone();
        let fault = match &sighting.label {
            Ok(label) if (label.pool, label.backend) == (self.pool, member.id) => None,
            Ok(label) => Some(Event::Failed(self.outage_for(label))),
            Err(LabelError::Newer(what)) => Some(offline(format!("its label uses {what}"))),
            Err(LabelError::Damaged) => Some(unlabelled(&anchor, &sighting.survey)),
        };
        match (fault, &sighting.survey.write_error) {
            (Some(failed @ Event::Failed(_)), _) => return refuse(failed),
            (_, Some(error)) if !self.is_only_read() => {
                return refuse(Event::Failed(Outage::Unwritable(error.clone())));
            }
            (deleted, _) => deleted.into_iter().for_each(|event| member.apply(event)),
        }
        Some(sighting)
    }

    /// The checkpoint that the label of a member that is gone names, if that can be read.
    pub fn head_in_reach(&self, member: &Arc<Member>) -> Option<Head> {
        let is_in_reach = !member.state().trust().is_out_of_reach();
        let look = || self.call(member, Blame::Object, site::look(&self.key)).wait().ok();
        let label = is_in_reach.then(look)??.label.ok();
        label.filter(|it| (it.pool, it.backend) == (self.pool, member.id))?.head
    }

    /// Why a place with this label is not that of the member which is looked for.
    pub(super) fn outage_for(&self, label: &Label) -> Outage {
        let is_gone = |member: Arc<Member>| !member.state().trust().is_in_place();
        match label.pool == self.pool && self.get(label.backend).is_some_and(is_gone) {
            true => Outage::Moved,
            false => Outage::Foreign(foreign(label, self.pool).into()),
        }
    }

    /// What is known of its shards does not outlast a change by others.
    fn is_quiet(&self, member: &Member, fingerprint: u64) -> bool {
        if member.state().unchanged.is_some_and(|(before, _)| before != fingerprint) {
            member.apply(Event::ShardsUnseen);
        }
        let mut state = member.state_mut();
        let unchanged = state.unchanged.filter(|&(before, _)| before == fingerprint);
        let (_, since) =
            *state.unchanged.insert(unchanged.unwrap_or((fingerprint, Instant::now())));
        since.elapsed() >= self.quiet_period
    }

    /// Locks a place that is still as it was sighted, and returns its anchor and its space.
    fn claim(&self, member: &Arc<Member>, sighting: Sighting) -> io::Result<(String, Space)> {
        let label = sighting.label.ok();
        let claim = if label.is_some() { *self.claim.lock() } else { Claim::Create };
        let look = site::look(&self.key);
        let lock_and_look = move |backend: &dyn Backend| {
            backend.claim(claim).map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => {
                    io::Error::other(format!("{} has locked it", backend::holder(&error)))
                }
                _ => error,
            })?;
            Ok((look(backend)?, backend.check()?))
        };
        let (locked, space) = self.call(member, Blame::Object, lock_and_look).wait()?;
        if locked.label.ok() != label || locked.survey.anchor != sighting.survey.anchor {
            return Err(io::Error::other("it changed while it was being attached"));
        }
        Ok((locked.survey.anchor, space))
    }
}
