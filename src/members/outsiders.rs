//! Entries of the configuration that hold no member: spares, and places that are new or misplaced.
//!
//! A spare has no vote and no tree, so its loss costs the pool nothing. It holds only a label, which
//! shows that its disk is mounted: without one, it is never written unless a command names it.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::discover::enrol;
use super::rejoin::foreign;
use super::site::{self, Sighting};
use super::{Head, Label, Member, Members, Site};
use crate::backend::{Backend, Claim, LABEL};
use crate::error::{Error, Result};
use crate::ids::{BackendId, PoolId};

const UNLABELLED: &str =
    "it has no label; mount its disk, or if it is new, run `udlrcfs backend add`";
const REUSE: &str =
    "unless it is a member's disk in the wrong place, empty it and run `udlrcfs backend add`";
/// Requests to buckets cost money.
const REMOTE_PROBE_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Outsider {
    pub site: Arc<Site>,
    /// Why it is offline. `None` if it is merely unassigned, or a spare that is ready.
    pub problem: Option<String>,
    /// It holds nothing and can be written, so that it could be added.
    pub is_usable: bool,
    /// A spare may have taken the place of the member that was here. No label records that.
    pub may_be_replaced: bool,
    /// If it has one of this pool.
    label: Option<Label>,
    seen_at: Instant,
}

impl Outsider {
    pub(super) fn of(site: Arc<Site>, sighting: &io::Result<Sighting>, pool: PoolId) -> Self {
        let found = sighting.as_ref().ok();
        let label = found.and_then(|it| it.label.as_ref().ok());
        // A spare that was interrupted as it joined has the id that it was to get.
        let stands_by = label.is_some_and(|it| {
            it.pool == pool
                && it.head.is_none()
                && (site.is_spare() || it.backend == BackendId::SPARE)
        });
        let write_error = found.and_then(|it| it.survey.write_error.as_ref());
        let problem = match (sighting, label) {
            (Err(error), _) => Some(error.to_string()),
            _ if stands_by => write_error.map(|error| format!("it cannot be written: {error}")),
            (_, Some(label)) if site.is_spare() && label.pool == pool => {
                Some(format!("{}; {REUSE}", foreign(label, pool)))
            }
            (_, Some(label)) => Some(foreign(label, pool).into()),
            (_, None) => site.is_spare().then(|| UNLABELLED.into()),
        };
        Self {
            site,
            problem,
            is_usable: write_error.is_none()
                && found.is_some_and(|it| it.survey.is_vacant || stands_by),
            may_be_replaced: false,
            label: label.filter(|it| it.pool == pool).cloned(),
            seen_at: Instant::now(),
        }
    }

    /// For an entry that is found to hold no member, perhaps while a spare is in use.
    pub(super) fn beside_spare(self, is_in_use: bool) -> Self {
        Self { may_be_replaced: is_in_use && !self.site.is_spare(), ..self }
    }

    pub fn is_ready_spare(&self) -> bool {
        self.site.is_spare() && self.problem.is_none()
    }

    /// A stand-in through which its metadata can be read, if it has any of this pool.
    pub fn as_member(&self) -> Option<(Arc<Member>, &Head)> {
        let label = self.label.as_ref()?;
        let enrolment = enrol(label.backend, &self.site, String::new());
        Some((Arc::new(Member::new(enrolment, Some(Arc::clone(&self.site)))), label.head.as_ref()?))
    }

    /// Locks it for a moment, so it must not be joining meanwhile.
    pub fn free_bytes(&self) -> io::Result<u64> {
        let measure = |backend: &dyn Backend| {
            let space = backend.claim(Claim::Read).and_then(|()| backend.check());
            backend.release();
            Ok(space?.free_bytes)
        };
        self.site.start(measure).wait()
    }
}

impl Members {
    pub fn outsiders(&self) -> Vec<Outsider> {
        self.outsiders.read().clone()
    }

    pub fn forget_outsider(&self, identity: &str) {
        self.outsiders.write().retain(|it| it.site.identity != identity);
    }

    /// Those that are not in use.
    pub fn spares(&self) -> Vec<Outsider> {
        self.outsiders.read().iter().filter(|it| it.site.is_spare()).cloned().collect()
    }

    pub fn probe_spares(&self) {
        let is_due = |it: &Outsider| {
            !it.site.backend.is_remote() || it.seen_at.elapsed() >= REMOTE_PROBE_PAUSE
        };
        let due = self.spares().into_iter().filter(is_due);
        let looks = Vec::from_iter(due.map(|it| (it.site.start(site::look(&self.key)), it.site)));
        for (look, site) in looks {
            let seen = Outsider::of(site, &look.wait_until(Site::is_late), self.pool);
            let mut outsiders = self.outsiders.write();
            if let Some(known) = outsiders.iter_mut().find(|it| Arc::ptr_eq(&it.site, &seen.site)) {
                *known = seen;
            }
        }
    }

    pub fn list_outsider(&self, site: &Arc<Site>) {
        let seen =
            Outsider::of(Arc::clone(site), &site.start(site::look(&self.key)).wait(), self.pool);
        self.forget_outsider(&site.identity);
        self.outsiders.write().push(seen);
    }

    /// Lists the entry of a member that has left, until that is deleted.
    pub fn list_if_former(&self, member: &Member) {
        let has_left = self.get(member.id).is_none();
        let Some(site) = member.site.clone().filter(|it| has_left && !it.is_spare()) else {
            return;
        };
        let removed = Err(io::Error::other("it is no longer a member"));
        let uses_spare = !self.those(Member::is_spare).is_empty();
        self.outsiders
            .write()
            .push(Outsider::of(site, &removed, self.pool).beside_spare(uses_spare));
    }

    /// The members, but for the spares that only stand in for one of the others.
    pub fn regular_count(&self) -> usize {
        let replaced = self.outsiders.read().iter().filter(|it| it.may_be_replaced).count();
        let all = self.all();
        (all.iter().filter(|it| !it.is_spare()).count() + replaced).min(all.len())
    }

    /// Whether a member's disk has turned up where a spare should be.
    pub(super) fn is_at_a_spare(&self, id: BackendId) -> bool {
        let is_its = |label: &Label| label.backend == id && label.head.is_some();
        self.spares().iter().any(|it| it.label.as_ref().is_some_and(is_its))
    }

    /// Labels a place as a spare, and lists it. With `Claim::Create` it need not exist yet.
    pub fn stand_by(&self, site: &Arc<Site>, claim: Claim) -> Result<()> {
        self.check_vacant(site)?;
        site.backend.set_owner(self.owner);
        Member::create(BackendId::SPARE, site, claim, &self.key, |found| self.is_free(found))?;
        let key = self.key.as_deref();
        let label = Label::blank(self.pool, BackendId::SPARE).renewed(key).encode(key);
        let write = move |backend: &dyn Backend| {
            let outcome = backend.put(LABEL, &[IoSlice::new(&label)]);
            backend.release();
            outcome
        };
        let failed = |error| Error::Failed(format!("cannot label {}: {error}", site.location));
        site.start(write).wait().map_err(failed).map(|()| self.list_outsider(site))
    }

    /// Deletes the label of a spare that is being given up, if it is there.
    pub fn unlabel_spare(&self, site: &Arc<Site>) {
        let pool = self.pool;
        let is_own = move |it: Label| (it.pool, it.backend) == (pool, BackendId::SPARE);
        if !site
            .start(site::look(&self.key))
            .wait()
            .is_ok_and(|found| found.label.is_ok_and(is_own))
        {
            return;
        }
        let delete = |backend: &dyn Backend| {
            let outcome = backend.claim(Claim::Existing).and_then(|()| backend.remove(LABEL));
            backend.release();
            outcome
        };
        if let Err(error) = site.start(delete).wait() {
            tracing::warn!(backend = ?site.location, %error, "cannot empty the removed spare");
        }
    }
}
