//! Notices attached members that have gone, and measures the room on the others.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::calls::Blame;
use super::label::{Label, MAX_LABEL_BYTES};
use super::{Event, Member, Members, Outage, Site};
use crate::backend::{self, Backend, LABEL};

fn is_labelled(member: &Member) -> bool {
    member.is_attached() && member.state().label.is_some()
}

impl Members {
    /// Checks that attached members are still in place, and refreshes their free space.
    pub fn probe(&self) {
        self.probe_those(&self.those(Member::is_attached));
    }

    /// Like `probe`, but asks nothing of remote members, which know their space already.
    pub fn probe_local(&self) {
        self.probe_those(&self.those(|member| member.is_attached() && !member.is_remote()));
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
        let mut due = self.those(|member| member.is_attached() && self.take_probe_turn(member));
        self.probe_those(&due);
        due.retain(|member| is_labelled(member));
        self.verify_labels(&due);
    }

    fn probe_those(&self, attached: &[Arc<Member>]) {
        let check = |backend: &dyn Backend| {
            let space = backend.check()?;
            backend.read(LABEL, 0, 1)?;
            Ok(space)
        };
        // One that has been recreated may lack the room even for a label.
        let (labelled, blank): (Vec<_>, Vec<_>) =
            attached.iter().cloned().partition(|it| is_labelled(it));
        let answers = self.ask_unless_late(&labelled, check);
        for (member, answer) in
            answers.into_iter().chain(self.ask_unless_late(&blank, |it| it.check()))
        {
            match answer {
                Ok(space) if space.is_read_only && !self.is_only_read() => {
                    member.apply(Event::Failed(Outage::Unwritable("its disk is read-only".into())));
                }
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
                member.apply(Event::Deleted);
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
}
