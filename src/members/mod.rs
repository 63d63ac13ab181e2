//! The backends of one pool: who they are, which can be used, and whether that is a quorum.

mod activity;
mod backoff;
mod calls;
mod clock;
mod discover;
mod history;
mod label;
mod member;
mod probe;
mod quorum;
mod roster;
mod scan;
mod site;
mod trust;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub use calls::{Caching, Call};
pub use discover::{Discovery, Outsider};
pub use history::{Epoch, History};
pub use label::{Head, Label, Roster};
pub use member::{Member, MemberState};
pub use probe::{Recreation, Return};
pub use scan::{Page, Scan};
pub use site::Site;
pub use trust::{Event, Outage, Standing, TreeCopy, Trust};

use self::quorum::{Rule, Votes};
use crate::backend::{Claim, Owner};
use crate::error::{Error, Result};
use crate::ids::{BackendId, PoolId};
use crate::layout::domains;
use crate::planted::Fault;

const MOVED: &str = "disks have changed places; unmount the pool and mount it again first";
const NEARLY_FULL_BYTES: u64 = 1 << 20;

pub struct Members {
    pub pool: PoolId,
    pub traffic: Arc<Traffic>,
    /// Entries of the configuration that are no member's.
    pub outsiders: RwLock<Vec<Outsider>>,
    list: RwLock<Arc<[Arc<Member>]>>,
    next_id: AtomicU16,
    rule: Mutex<Rule>,
    /// How a backend that returns is claimed.
    claim: Claim,
    owner: Option<Owner>,
    io_timeout: Duration,
    quiet_period: Duration,
    is_released: AtomicBool,
}

/// Bytes of shards, journals and checkpoints. Probes do not count.
#[derive(Default)]
pub struct Traffic {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    /// Of shards only.
    pub reads: AtomicU64,
}

impl Members {
    pub fn all(&self) -> Arc<[Arc<Member>]> {
        Arc::clone(&self.list.read())
    }

    pub fn those(&self, wanted: impl Fn(&Member) -> bool) -> Vec<Arc<Member>> {
        self.all().iter().filter(|member| wanted(member)).cloned().collect()
    }

    pub fn get(&self, id: BackendId) -> Option<Arc<Member>> {
        self.list.read().iter().find(|member| member.id == id).cloned()
    }

    pub fn is_attached(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.is_attached())
    }

    pub fn can_read(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.can_read())
    }

    pub fn can_write(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.can_write())
    }

    pub fn tolerate(&self) -> usize {
        self.rule.lock().tolerate
    }

    pub fn id_text(&self, id: BackendId) -> String {
        id.text(self.pool)
    }

    /// `None` for a backend that fails alone.
    pub fn domain(&self, id: BackendId) -> Option<String> {
        self.get(id)?.site.as_ref()?.domain.clone()
    }

    /// How many of these backends each domain has, most first.
    pub fn domain_counts(&self, backends: &[BackendId]) -> Vec<usize> {
        domains::counts(backends.iter().map(|&id| self.domain(id)))
    }

    pub fn roster(&self) -> Roster {
        Roster {
            members: self.all().iter().map(|member| member.state().enrolment.clone()).collect(),
            next_id: BackendId(self.next_id.load(Ordering::SeqCst)),
        }
    }

    /// When a member was last lost.
    pub fn last_loss(&self) -> Option<Instant> {
        self.all().iter().filter_map(|member| member.state().lost_at).max()
    }

    pub fn may_block(&self) -> bool {
        self.all().iter().flat_map(|member| &member.site).any(|site| site.backend.may_block())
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

    /// Whether commits can be made durable now.
    pub fn can_commit(&self) -> bool {
        self.is_quorum(|_, state| state.trust().is_in_step())
    }

    /// Whether a quorum has promised this process's epoch, so that it may write shards.
    pub fn can_seal(&self) -> bool {
        self.is_quorum(|_, state| state.trust().can_write())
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

    /// A line for each member that is offline, with the reason.
    pub fn offline_lines(&self) -> String {
        let line = |member: &Arc<Member>| {
            let Standing::Offline(reason) = member.state().trust().standing().clone() else {
                return None;
            };
            Some(format!("\n  {} is offline: {reason}", member.location()))
        };
        self.all().iter().filter_map(line).collect()
    }

    /// Refuses to take members for absent that this user merely may not read.
    pub fn check_access(&self) -> Result<()> {
        if self.those(|member| member.is_in(&Standing::Offline(Outage::Denied))).is_empty() {
            return Ok(());
        }
        let remedy = discover::remedy(&std::io::Error::from_raw_os_error(libc::EACCES));
        let lines = self.offline_lines();
        Err(Error::Failed(format!(
            "the pool needs backends that cannot be read:{lines}\nTo use them, {remedy}"
        )))
    }

    /// Refuses to give up on members that have only changed places.
    pub fn check_unmoved(&self) -> Result<()> {
        if self.those(|member| member.is_in(&Standing::Offline(Outage::Moved))).is_empty() {
            return Ok(());
        }
        Err(Error::Failed(format!("{MOVED}{}", self.offline_lines())))
    }

    /// Adds what may be the real cause of a failure.
    pub fn with_offline(&self, error: Error) -> Error {
        match error {
            Error::Failed(message) => Error::Failed(message + &self.offline_lines()),
            other => other,
        }
    }

    /// Whether the attached backends are sure to include one with the newest tree.
    pub fn can_recover(&self) -> bool {
        self.is_quorum(|_, state| state.trust().hides_no_commit())
    }

    /// Whether there would be a quorum without any waiver, once deleted members are recreated.
    pub fn could_regain_quorum(&self) -> bool {
        let votes = self.votes(|_| true, |_, it| !it.trust().is_offline());
        Rule { waiver: None, ..*self.rule.lock() }.is_met(votes)
    }

    /// Whether commits could still be made durable without one member, at another tolerance.
    pub fn can_commit_without(&self, leaving: BackendId, tolerate: usize) -> bool {
        let votes = self.votes(|id| id != leaving, |_, it| it.trust().is_in_step());
        Rule { tolerate, ..*self.rule.lock() }.is_met(votes)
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

    /// Whether a member that has failed may be tried again. A pool without a quorum waits less.
    pub fn is_due(&self, member: &Member) -> bool {
        let longest = if self.can_commit() { Duration::MAX } else { backoff::LONGEST_PAUSE };
        member.state().backoff.is_over(Instant::now(), self.quiet_period, longest)
    }

    /// Has every member looked at and tried again at once.
    pub fn reset_backoff(&self) {
        for member in self.all().iter() {
            let mut state = member.state();
            (state.backoff, state.probed_at, state.has_denied_read) = Default::default();
        }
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

    /// Gives up the locks, and with them the right to write.
    pub fn release(&self) {
        self.is_released.store(true, Ordering::SeqCst);
        let all = self.all();
        all.iter().for_each(|member| member.apply(Event::MissedCommit));
        let calls: Vec<_> = all.iter().map(|member| self.unlock(member)).collect();
        calls.into_iter().for_each(|call| drop(call.wait()));
    }

    pub fn is_released(&self) -> bool {
        self.is_released.load(Ordering::SeqCst)
    }
}
