//! Members that join and leave. The next checkpoint makes either durable.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::calls::Blame;
use super::discover::enrol;
use super::site::{self, Sighting};
use super::{Event, Label, Member, Members, Outage, Page, Roster, Scan, Site};
use crate::backend::{self, Backend, Claim, LABEL};
use crate::crypto::MasterKey;
use crate::error::{Error, Holder, Result, ensure_config};
use crate::ids::BackendId;

impl Members {
    /// Refuses a place that holds anything. It writes nothing.
    pub fn check_vacant(&self, site: &Arc<Site>) -> Result<()> {
        let outcome = self.examine_place(site);
        let mut outsiders = self.outsiders.write();
        let same = outsiders.iter_mut().filter(|it| it.site.location == site.location);
        same.for_each(|it| it.is_usable = outcome.is_ok());
        outcome
    }

    fn examine_place(&self, site: &Arc<Site>) -> Result<()> {
        let location = &site.location;
        let found = site.start(site::look(&self.key)).wait();
        let found =
            found.map_err(|error| Error::Config(format!("cannot use {location}: {error}")))?;
        ensure_config!(
            self.is_free(&found),
            "{location} is not empty; give an empty or absent directory"
        );
        ensure_config!(
            found.survey.write_error.is_none(),
            "cannot write to {location}; change its owner or permissions"
        );
        Ok(())
    }

    /// Vacant, or holding only a spare's label, or what a crash has left of an attempt to join.
    pub(super) fn is_free(&self, found: &Sighting) -> bool {
        let is_leftover = |it: &Label| {
            it.pool == self.pool && it.head.is_none() && self.get(it.backend).is_none()
        };
        found.survey.is_vacant || found.label.as_ref().is_ok_and(is_leftover)
    }

    /// Adds a member at a vacant place. It counts toward no quorum until it is whole.
    /// With `Claim::Existing`, the place must have a label already.
    pub fn enlist(&self, site: Arc<Site>, claim: Claim) -> Result<Arc<Member>> {
        self.check_vacant(&site)?;
        let id =
            self.next_id.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |id| id.checked_add(1));
        let id = id.map_err(|_| Error::Failed("the pool has used up its backend ids".into()))?;
        site.backend.set_owner(self.owner);
        let is_free = |found: &Sighting| {
            self.is_free(found) && (claim == Claim::Create || found.label.is_ok())
        };
        let member = Member::create(BackendId(id), &site, claim, &self.key, is_free)?;
        member.apply(Event::Enlisted);
        self.outsiders.write().retain(|outsider| outsider.site.location != site.location);
        let mut list = self.list.write();
        *list = list.iter().cloned().chain([Arc::clone(&member)]).collect();
        Ok(member)
    }

    /// Takes the empty disk that is now at an offline member's place for that member's own.
    pub fn reseat(&self, member: &Arc<Member>) -> Result<()> {
        let Some(site) = &member.site else { return Err(Error::Invalid) };
        self.check_vacant(site)?;
        let sighting = self.call(member, Blame::Object, site::look(&self.key)).wait()?;
        member.state_mut().enrolment = enrol(member.id, site, sighting.survey.anchor);
        member.apply(Event::Deleted);
        Ok(())
    }

    pub fn dismiss(&self, member: &Member) {
        let mut list = self.list.write();
        *list = list.iter().filter(|other| other.id != member.id).cloned().collect();
    }

    /// Deletes what the pool has left on a dismissed member, if it can be reached, and unlocks it.
    pub fn erase(&self, member: &Arc<Member>) {
        if member.is_attached()
            && let Err(error) = self.empty(member)
        {
            tracing::warn!(backend = ?member.location(), %error, "cannot empty the removed backend");
        }
        let _ = self.unlock(member).wait();
    }

    /// Leaves the backends of a pool that could not be created vacant, as far as they allow.
    pub fn undo_creation(&self) {
        self.all().iter().for_each(|member| drop(self.empty(member)));
        self.release();
    }

    /// Refuses to drop the entry at which a member that is gone has turned up.
    pub fn check_droppable(&self, site: &Arc<Site>) -> Result<()> {
        let label =
            site.start(site::look(&self.key)).wait().ok().and_then(|found| found.label.ok());
        match label.map(|label| self.outage_for(&label)) {
            Some(Outage::Moved) => Err(Error::Failed(super::MOVED.into())),
            _ => Ok(()),
        }
    }

    fn empty(&self, member: &Arc<Member>) -> io::Result<()> {
        let remove =
            |name: String| self.call(member, Blame::Object, move |it| it.remove(&name)).wait();
        let list = |name: String| self.call(member, Blame::Object, move |it| it.list(&name)).wait();
        for kind in list(self.pool.to_string())? {
            for folder in list(self.pool.qualify(&kind)).unwrap_or_default() {
                let folder = format!("{kind}/{folder}");
                self.empty_folder(member, &folder)
                    .and_then(|()| remove(self.pool.qualify(&folder)))?;
            }
            remove(self.pool.qualify(&kind))?;
        }
        remove(self.pool.to_string()).and_then(|()| remove(LABEL.into()))
    }

    fn empty_folder(&self, member: &Arc<Member>, folder: &str) -> io::Result<()> {
        let scan = Scan::of_objects(folder.into());
        // In a directory, a log is no folder.
        while let Ok(Page { names, is_last }) = self.page(member, &scan, Blame::Object).wait() {
            let names =
                Vec::from_iter(names.iter().map(|it| self.pool.qualify(&format!("{folder}/{it}"))));
            self.call(member, Blame::Object, move |it| it.remove_all(&names)).wait()?;
            if is_last {
                break;
            }
        }
        Ok(())
    }

    /// Whether a label's roster shows that a member has joined or left unknown to this process.
    pub fn has_missed_change(&self, theirs: &Roster) -> bool {
        let next_id = BackendId(self.next_id.load(Ordering::SeqCst));
        let has_left = |id| id < theirs.next_id && theirs.members.iter().all(|it| it.id != id);
        theirs.members.iter().any(|it| it.id >= next_id)
            || self.all().iter().any(|it| has_left(it.id) && !it.state().trust().is_newcomer())
    }

    pub fn set_tolerate(&self, tolerate: usize) {
        self.rule.lock().tolerate = tolerate;
    }
}

impl Member {
    /// Creates and locks a backend at a vacant place.
    pub(super) fn create(
        id: BackendId,
        site: &Arc<Site>,
        claim: Claim,
        key: &Option<Arc<MasterKey>>,
        is_free: impl Fn(&Sighting) -> bool,
    ) -> Result<Arc<Self>> {
        let look = site::look(key);
        let create = move |backend: &dyn Backend| {
            backend.claim(claim)?;
            Ok((look(backend)?, backend.check()?))
        };
        let outcome = site.start(create).wait();
        if !outcome.as_ref().is_ok_and(|(found, _)| is_free(found)) {
            site.release();
        }
        let (survey, space) = match outcome {
            Ok((found, space)) if is_free(&found) => (found.survey, space),
            Err(error) if error.kind() != ErrorKind::WouldBlock => {
                return Err(Error::Failed(format!("cannot create {}: {error}", site.location)));
            }
            outcome => {
                let holder =
                    outcome.map_or_else(|it| backend::holder(&it), |_| Holder::named("a new pool"));
                return Err(Error::Busy { backend: site.location.clone(), holder });
            }
        };
        let member = Self::new(enrol(id, site, String::new()), Some(Arc::clone(site)));
        member.attach(None, survey.anchor, space);
        Ok(Arc::new(member))
    }
}
