//! The backends of one pool: who they are, which can be used, and whether that is a quorum.

mod activity;
mod calls;
mod clock;
mod discover;
mod history;
mod label;
mod member;
mod probe;
mod roster;
mod scan;
mod site;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;

pub use calls::{Caching, Call};
pub use discover::{Discovery, Stranger};
pub use history::{Epoch, History};
pub use label::{Head, Label, Roster};
pub use member::{Member, MemberState, Standing};
pub use probe::Return;
pub use scan::{Page, Scan};
pub use site::Site;

use crate::backend::Claim;
use crate::error::{Error, Result};
use crate::ids::{BackendId, PoolId};
use crate::layout::domains;

const NEARLY_FULL_BYTES: u64 = 1 << 20;

pub struct Members {
    pub pool: PoolId,
    pub traffic: Arc<Traffic>,
    /// Entries of the configuration that are no member's.
    pub strangers: RwLock<Vec<Stranger>>,
    list: RwLock<Arc<[Arc<Member>]>>,
    next_id: AtomicU16,
    tolerate: AtomicUsize,
    /// How a backend that returns is claimed.
    claim: Claim,
    io_timeout: Duration,
    quiet_period: Duration,
    is_forced: AtomicBool,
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

    pub fn is_writable(&self, id: BackendId) -> bool {
        self.get(id).is_some_and(|member| member.is_writable())
    }

    pub fn tolerate(&self) -> usize {
        self.tolerate.load(Ordering::SeqCst)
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

    /// From now on, any one backend counts as a quorum.
    pub fn force(&self) {
        self.is_forced.store(true, Ordering::SeqCst);
    }

    pub fn is_forced(&self) -> bool {
        self.is_forced.load(Ordering::SeqCst)
    }

    /// Whether commits can be made durable now.
    pub fn can_commit(&self) -> bool {
        self.is_quorum(|_, state| state.standing == Standing::Whole)
    }

    pub fn require_quorum(&self) -> Result<()> {
        if self.can_commit() { Ok(()) } else { Err(self.why_no_quorum()) }
    }

    pub fn why_no_quorum(&self) -> Error {
        let is_full =
            |m: &Member| m.is_attached() && m.state().space.free_bytes < NEARLY_FULL_BYTES;
        if !self.can_recover() {
            Error::ReadOnly("too few backends are left; bring some back, or mount with --degraded")
        } else if self.those(is_full).is_empty() {
            Error::ReadOnly("too few backends can be written; `udlrcfs status` says which")
        } else {
            Error::NoSpace
        }
    }

    /// A line for each member that is offline, with the reason.
    pub fn offline_lines(&self) -> String {
        let line = |member: &Arc<Member>| {
            let Standing::Offline(reason) = member.state().standing.clone() else { return None };
            Some(format!("\n  {} is offline: {reason}", member.location()))
        };
        self.all().iter().filter_map(line).collect()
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
        self.is_quorum(|_, state| state.vouches())
    }

    /// Whether commits could still be made durable without one member, at another tolerance.
    pub fn can_commit_without(&self, leaving: BackendId, tolerate: usize) -> bool {
        self.is_quorum_among(|id| id != leaving, tolerate, |_, it| it.standing == Standing::Whole)
    }

    pub fn is_quorum(&self, counts: impl Fn(BackendId, &MemberState) -> bool) -> bool {
        self.is_quorum_among(|_| true, self.tolerate(), counts)
    }

    fn is_quorum_among(
        &self,
        belongs: impl Fn(BackendId) -> bool,
        tolerate: usize,
        counts: impl Fn(BackendId, &MemberState) -> bool,
    ) -> bool {
        let all = self.those(|member| belongs(member.id) && !member.state().is_newcomer);
        let (mut count, mut offline) = (0, 0);
        for member in all.iter() {
            let state = member.state();
            count += usize::from(counts(member.id, &state));
            offline += usize::from(matches!(state.standing, Standing::Offline(_)));
        }
        // An offline half could be writing elsewhere. A deleted half cannot.
        let is_enough = 2 * count > all.len() || (2 * count == all.len() && offline == 0);
        (is_enough && all.len() - count <= tolerate) || (self.is_forced() && count > 0)
    }

    /// Gives up the locks, and with them the right to write.
    pub fn release(&self) {
        self.is_released.store(true, Ordering::SeqCst);
        let all = self.all();
        all.iter().for_each(|member| member.fall_behind());
        let calls: Vec<_> = all.iter().map(|member| self.unlock(member)).collect();
        calls.into_iter().for_each(|call| drop(call.wait()));
    }

    pub fn is_released(&self) -> bool {
        self.is_released.load(Ordering::SeqCst)
    }
}
