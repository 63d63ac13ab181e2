//! Notices attached members that have gone, and measures the room on the others.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::calls::Blame;
use super::label::Label;
use super::{Event, Member, Members, Outage, Site};
use crate::backend::{self, Backend, LABEL, MAX_LABEL_BYTES, Space};

/// Reading this much of a label shows that it is there.
const FIRST_BYTE: usize = 1;

impl Members {
    /// Checks that attached members are still in place, and refreshes their free space.
    pub fn probe(&self) {
        self.probe_those(&self.those(Member::is_attached), FIRST_BYTE);
    }

    /// Like `probe`, but asks nothing of a bucket whose lease is current. Its space is counted here.
    pub fn probe_local(&self) {
        let local = self.those(|member| member.is_attached() && !member.is_remote());
        self.probe_those(&local, FIRST_BYTE);
        self.count_buckets();
    }

    pub fn count_buckets(&self) {
        let buckets = self.those(|member| member.is_attached() && member.is_remote());
        self.note_spaces(self.ask_unless_late(&buckets, |it| it.check()));
    }

    /// Whether the monitor should look at a member now. Requests to buckets cost money.
    pub fn take_probe_turn(&self, member: &Member) -> bool {
        let pause = match member.lease().filter(|_| member.is_remote()) {
            None => return true,
            Some(lease) if member.is_attached() && lease.problem().is_none() => {
                lease.renewal_period()
            }
            Some(_) => self.io_timeout / 2,
        };
        let mut state = member.state_mut();
        let is_due = state.probed_at.is_none_or(|at| at.elapsed() >= pause);
        if is_due {
            state.probed_at = Some(Instant::now());
        }
        is_due
    }

    /// Probes, and also lets go of members whose label was overwritten in place, as by restoring a
    /// backup. No checkpoint may run meanwhile.
    pub fn probe_routinely(&self) {
        let due = self.those(|member| member.is_attached() && self.take_probe_turn(member));
        for (member, bytes) in self.probe_those(&due, MAX_LABEL_BYTES) {
            if member.is_attached()
                && Label::decode(&bytes, self.key.as_deref()).ok() != member.state().label
            {
                member.apply(Event::Deleted);
            }
        }
    }

    /// Returns the start of each label.
    fn probe_those(
        &self,
        attached: &[Arc<Member>],
        label_bytes: usize,
    ) -> Vec<(Arc<Member>, Vec<u8>)> {
        let check = move |it: &dyn Backend| Ok((it.check()?, it.read(LABEL, 0, label_bytes)?));
        // One that has been recreated may lack the room even for a label.
        let (labelled, blank): (Vec<_>, Vec<_>) =
            attached.iter().cloned().partition(|it| it.state().label.is_some());
        let (mut spaces, mut labels) = (self.ask_unless_late(&blank, |it| it.check()), Vec::new());
        for (member, answer) in self.ask_unless_late(&labelled, check) {
            let keep_label = |(space, label)| {
                labels.push((Arc::clone(member), label));
                space
            };
            spaces.push((member, answer.map(keep_label)));
        }
        self.note_spaces(spaces);
        labels
    }

    fn note_spaces(&self, answers: Vec<(&Arc<Member>, io::Result<Space>)>) {
        for (member, answer) in answers {
            match answer {
                Ok(space) if space.is_read_only && !self.is_only_read() => {
                    member.apply(Event::Failed(Outage::Unwritable("its disk is read-only".into())));
                }
                Ok(space) => {
                    // A write that waits for its turn has not taken its room yet.
                    let sharers = self.sharers(member, space.device);
                    let sites = sharers.iter().flat_map(|it| &it.site);
                    let arriving_bytes = sites.map(|site| site.arriving_bytes()).sum();
                    member.state_mut().space = Space {
                        free_bytes: space.free_bytes.saturating_sub(arriving_bytes),
                        ..space
                    };
                }
                // Tells a deleted directory from a disk that was unmounted.
                Err(_) if member.is_missing() => drop(self.sight(member)),
                Err(_) => {}
            }
        }
    }

    /// Lets the next writes find out whether quotas still hold that were met at least `age` ago.
    /// True if there was one.
    pub fn forget_quotas(&self, age: Duration) -> bool {
        let limited = self.those(|it| it.site.iter().any(|site| site.backend.forget_quota(age)));
        if !limited.is_empty() {
            self.count_buckets();
        }
        !limited.is_empty()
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
        let found = backend::answer(read.wait())?;
        Ok(found == member.state().label.as_ref().map(|it| it.encode(self.key.as_deref())))
    }
}
