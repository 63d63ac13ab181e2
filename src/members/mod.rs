//! The backends of one pool: who they are, which can be used, and whether that is a quorum.

mod activity;
mod backoff;
mod calls;
mod claims;
mod discover;
mod history;
mod label;
mod member;
mod outsiders;
mod probe;
mod quorum;
mod rejoin;
mod roster;
mod scan;
mod site;
mod traffic;
mod trust;
mod votes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

pub use backoff::Backoff;
pub use calls::{Caching, Call, Naming};
pub use discover::Discovery;
pub use history::{Epoch, History};
pub use label::{CheckpointId, Feature, Head, Label, LabelError, Roster};
pub use member::{Member, MemberState};
pub use outsiders::Outsider;
pub use rejoin::{Recreation, Return};
pub use scan::{Page, Scan};
pub use site::{Pending, Site};
pub use traffic::{MemberCounters, Traffic};
pub use trust::{Event, Outage, Standing, TreeCopy, Trust};

use self::quorum::Rule;
use crate::backend::{Claim, Owner};
use crate::crypto::MasterKey;
use crate::error::{Error, Result};
use crate::ids::{BackendId, PoolId};
use crate::layout::domains;

pub const MOVED: &str = "disks have changed places; unmount the pool, and mount it again";
pub const AHEAD: &str = "some backends hold changes that this mount has not seen; unmount the \
    pool, and mount it again. One that comes from a copy of the pool can be emptied instead";

pub struct Members {
    pub pool: PoolId,
    /// If the pool is encrypted.
    pub key: Option<Arc<MasterKey>>,
    pub traffic: Arc<Traffic>,
    /// Entries of the configuration that are no member's.
    outsiders: RwLock<Vec<Outsider>>,
    list: RwLock<Arc<[Arc<Member>]>>,
    next_id: AtomicU16,
    /// Those that this process has asked for, or has seen in a label.
    features: AtomicU64,
    rule: Mutex<Rule>,
    /// How a backend that returns is claimed.
    claim: Mutex<Claim>,
    pub owner: Option<Owner>,
    io_timeout: Duration,
    quiet_period: Duration,
    is_released: AtomicBool,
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

    /// Those that are attached and staying.
    pub fn homes(&self) -> Vec<BackendId> {
        self.those(|it| it.is_attached() && it.is_staying()).iter().map(|it| it.id).collect()
    }

    pub fn can_read(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.can_read())
    }

    pub fn can_write(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.can_write())
    }

    /// Each label that is written from now on gets the flag.
    pub fn use_feature(&self, feature: Feature) {
        self.features.fetch_or(feature.0, Ordering::SeqCst);
    }

    pub fn uses(&self, feature: Feature) -> bool {
        self.features() & feature.0 != 0
    }

    fn features(&self) -> u64 {
        let flags_of = |it: &Arc<Member>| it.state().label.as_ref().map_or(0, |it| it.features);
        let seen = self.all().iter().fold(0, |all, member| all | flags_of(member));
        self.features.fetch_or(seen, Ordering::SeqCst) | seen
    }

    fn is_only_read(&self) -> bool {
        *self.claim.lock() == Claim::Read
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

    pub fn has_buckets(&self) -> bool {
        self.all().iter().any(|member| member.is_remote())
    }

    /// Whether any is a bucket, or on a network filesystem.
    pub fn has_network(&self) -> bool {
        self.all().iter().any(|member| member.lease().is_some())
    }

    pub fn may_block(&self) -> bool {
        self.all().iter().flat_map(|member| &member.site).any(|site| site.backend.may_block())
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

    /// A line for each member that is not in step, with its own answer.
    pub fn write_failures(&self) -> String {
        let line = |member: &Arc<Member>| {
            Some(format!("\n  {}: {}", member.location(), member.why_unwritten()?))
        };
        self.those(|member| !member.is_in_step()).iter().filter_map(line).collect()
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

    /// Refuses to give up on members that a new mount might use.
    pub fn check_none_overlooked(&self) -> Result<()> {
        for (outage, refusal) in [(Outage::Moved, MOVED), (Outage::Ahead, AHEAD)] {
            let standing = Standing::Offline(outage);
            if self.all().iter().any(|member| member.is_in(&standing)) {
                return Err(Error::Failed(format!("{refusal}{}", self.offline_lines())));
            }
        }
        Ok(())
    }

    /// Adds what may be the real cause of a failure.
    pub fn with_offline(&self, error: Error) -> Error {
        match error {
            Error::Failed(message) => Error::Failed(message + &self.offline_lines()),
            other => other,
        }
    }

    /// Whether a member that has failed may be tried again. A pool without a quorum waits less.
    pub fn is_due(&self, member: &Member) -> bool {
        let longest = if self.can_commit() { Duration::MAX } else { backoff::LONGEST_PAUSE };
        member.state().backoff.is_over(Instant::now(), self.quiet_period, longest)
    }

    /// Has every member looked at and tried again at once.
    pub fn reset_backoff(&self) {
        for member in self.all().iter() {
            let mut state = member.state_mut();
            (state.backoff, state.probed_at, state.has_denied_read) = Default::default();
        }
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
