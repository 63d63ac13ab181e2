//! Notices members that have gone, and brings back those that have returned or can be recreated.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::calls::Blame;
use super::label::{Label, LabelError, MAX_LABEL_BYTES};
use super::site::{self, Sighting};
use super::{Member, Members, Site, Standing};
use crate::backend::{self, Backend, Claim, LABEL, Survey};

/// What came of looking for a member that is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    /// Nothing can be done for it now.
    No,
    /// It can be attached once it has been quiet for long enough.
    Soon,
    Attached,
}

pub(super) fn standing_without_label(anchor: &str, survey: &Survey) -> Standing {
    if survey.anchor == anchor {
        return Standing::Missing;
    }
    // Recreating it would fill the filesystem below the disk's mount point.
    Standing::Offline(format!("its disk was mounted at {anchor}, and is not now"))
}

fn is_labelled(member: &Member) -> bool {
    member.is_attached() && member.state().label.is_some()
}

impl Members {
    /// Checks that attached members are still in place, and refreshes their free space.
    pub fn probe(&self) {
        self.probe_those(&self.those(is_labelled));
    }

    /// Like `probe`, but asks nothing of remote members, which know their space already.
    pub fn probe_local(&self) {
        self.probe_those(&self.those(|member| is_labelled(member) && !member.is_remote()));
    }

    /// Whether the monitor should look at a member now. Requests to remote ones cost money.
    pub fn take_probe_turn(&self, member: &Member) -> bool {
        let mut state = member.state();
        let is_due = !member.is_remote()
            || state.probed_at.is_none_or(|at| at.elapsed() >= self.io_timeout / 2);
        if is_due {
            state.probed_at = Some(Instant::now());
        }
        is_due
    }

    /// Probes, and also lets go of members whose label was overwritten in place, as by restoring a
    /// backup. No checkpoint may run meanwhile.
    pub fn probe_routinely(&self) {
        let due = self.those(|member| is_labelled(member) && self.take_probe_turn(member));
        self.probe_those(&due);
        self.verify_labels(
            &due.into_iter().filter(|member| member.is_attached()).collect::<Vec<_>>(),
        );
    }

    fn probe_those(&self, labelled: &[Arc<Member>]) {
        let check = |backend: &dyn Backend| {
            let space = backend.check()?;
            backend.read(LABEL, 0, 1)?;
            Ok(space)
        };
        for (member, answer) in self.ask_unless_late(labelled, check) {
            match answer {
                Ok(space) => member.state().space = space,
                // Tells a deleted directory from a disk that was unmounted.
                Err(_) if member.is_missing() => drop(self.sight(member)),
                Err(_) => {}
            }
        }
    }

    fn verify_labels(&self, labelled: &[Arc<Member>]) {
        let read = |backend: &dyn Backend| backend.read(LABEL, 0, MAX_LABEL_BYTES);
        for (member, answer) in self.ask_unless_late(labelled, read) {
            if answer.is_ok_and(|bytes| Label::decode(&bytes).ok() != member.state().label) {
                member.lose(Standing::Missing);
            }
        }
    }

    /// A disk that is waking must not hold up reports, nor the care of the others. One that has timed
    /// out meanwhile fails at once, and so is charged here.
    fn ask_unless_late<'a, T: Send + 'static>(
        &self,
        members: &'a [Arc<Member>],
        question: impl Fn(&dyn Backend) -> io::Result<T> + Copy + Send + 'static,
    ) -> Vec<(&'a Arc<Member>, io::Result<T>)> {
        let is_waited_for = |site: &Arc<Site>| site.is_late() && !site.is_stuck();
        let asked = members.iter().filter(|it| !it.site.as_ref().is_some_and(is_waited_for));
        let calls: Vec<_> = asked.map(|it| (it, self.call(it, Blame::Backend, question))).collect();
        calls.into_iter().filter_map(|(it, call)| Some((it, call.wait_unless_late()?))).collect()
    }

    /// Whether both copies within a member's label are as they were written.
    pub fn is_label_intact(&self, member: &Arc<Member>) -> io::Result<bool> {
        let read = self.call(member, Blame::Object, |backend| {
            backend.evict(LABEL);
            backend.read(LABEL, 0, MAX_LABEL_BYTES)
        });
        Ok(backend::answer(read.wait())? == member.state().label.as_ref().map(Label::encode))
    }

    /// Tries to attach a member that is gone. `vet` may refuse its label, with a reason.
    /// No checkpoint may run meanwhile.
    pub fn look_for(
        &self,
        member: &Arc<Member>,
        may_recreate: bool,
        vet: impl Fn(&Label) -> Result<(), String>,
    ) -> Return {
        let Some(site) = member.site.as_ref().filter(|site| !site.is_stuck()) else {
            return Return::No;
        };
        // A write from before the loss must not land after the member is back.
        if !site.is_idle() {
            return Return::Soon;
        }
        if !self.take_probe_turn(member) {
            return Return::No;
        }
        // Holding on would keep its disk from being unmounted.
        let _ = self.unlock(member).wait();
        let fingerprint = || self.call(member, Blame::Object, |it| it.fingerprint()).wait().ok();
        let Some((sighting, fingerprint)) =
            self.sight(member).and_then(|it| Some((it, fingerprint()?)))
        else {
            member.state().unchanged = None;
            return Return::No;
        };
        let is_quiet = self.is_quiet(member, fingerprint);
        if !member.state().is_due() || (sighting.label.is_err() && !may_recreate) {
            return Return::No;
        }
        if !is_quiet {
            member.state().probed_at = None;
            return Return::Soon;
        }
        match self.claim(member, sighting, vet) {
            Ok(()) => Return::Attached,
            Err(error) => {
                if !backend::is_local_limit(&error) {
                    member.lose(Standing::Offline(error.to_string()));
                }
                member.state().back_off(self.quiet_period);
                Return::No
            }
        }
    }

    /// Looks at the place of a member that is gone, and updates its standing. Returns what it saw
    /// if the member could be attached or recreated there.
    fn sight(&self, member: &Arc<Member>) -> Option<Sighting> {
        let offline = |reason: String| {
            member.lose(Standing::Offline(reason));
            None
        };
        let sighting = match self.call(member, Blame::Object, site::look).wait() {
            Ok(sighting) => sighting,
            Err(error) if backend::is_local_limit(&error) => return None,
            Err(error) => return offline(error.to_string()),
        };
        match &sighting.label {
            Ok(label) if label.pool != self.pool => offline("it holds another pool's label".into()),
            Ok(label) if label.backend != member.id => {
                offline("it holds another backend of this pool; mount again to follow it".into())
            }
            Ok(_) => Some(sighting),
            Err(LabelError::Newer(what)) => offline(format!("its label uses {what}")),
            Err(LabelError::Damaged) => {
                let anchor = member.state().enrolment.anchor.clone();
                match standing_without_label(&anchor, &sighting.survey) {
                    Standing::Offline(reason) => offline(reason),
                    _ if !sighting.survey.is_writable => offline("it cannot be written".into()),
                    missing => {
                        member.lose(missing);
                        Some(sighting)
                    }
                }
            }
        }
    }

    fn is_quiet(&self, member: &Member, fingerprint: u64) -> bool {
        let mut state = member.state();
        let unchanged = state.unchanged.filter(|&(before, _)| before == fingerprint);
        let (_, since) =
            *state.unchanged.insert(unchanged.unwrap_or((fingerprint, Instant::now())));
        since.elapsed() >= self.quiet_period
    }

    fn claim(
        &self,
        member: &Arc<Member>,
        sighting: Sighting,
        vet: impl Fn(&Label) -> Result<(), String>,
    ) -> io::Result<()> {
        let label = sighting.label.ok();
        let claim = if label.is_some() { self.claim } else { Claim::Create };
        let lock_and_look = move |backend: &dyn Backend| {
            backend.claim(claim).map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => io::Error::other("another process has locked it"),
                _ => error,
            })?;
            Ok((site::look(backend)?, backend.check()?))
        };
        let (locked, space) = self.call(member, Blame::Object, lock_and_look).wait()?;
        if locked.label.ok() != label || locked.survey.anchor != sighting.survey.anchor {
            return Err(io::Error::other("it changed while it was being attached"));
        }
        label.as_ref().map_or(Ok(()), vet).map_err(io::Error::other)?;
        tracing::info!(backend = ?member.location(), recreated = label.is_none(), "attached");
        let has_lost_files = label.is_none() || member.is_missing();
        member.state().inventory.expects_losses |= has_lost_files;
        member.attach(label, locked.survey.anchor, space);
        Ok(())
    }
}
