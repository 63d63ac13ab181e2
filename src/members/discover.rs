//! Matches the entries of a configuration to the members of a pool, or founds a new pool on them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16};

use parking_lot::{Mutex, RwLock};

use super::label::{Enrolment, Label, LabelError, Roster};
use super::quorum::Rule;
use super::rejoin::{foreign, offline, unexamined, unlabelled};
use super::site::{self, Sighting};
use super::{Event, Member, Members, Outage, Outsider, Site, TreeCopy};
use crate::backend::{self, Backend, Claim, Owner, Space};
use crate::config::Config;
use crate::crypto::MasterKey;
use crate::error::{Error, Result, ensure_config};
use crate::ids::{self, BackendId, PoolId};

/// What is at each entry of a configuration, with all that could be locked, locked.
pub struct Discovery {
    entries: Vec<Entry>,
    key: Option<Arc<MasterKey>>,
}

struct Entry {
    site: Arc<Site>,
    sighting: io::Result<Sighting>,
    claim: io::Result<Space>,
}

/// Of two entries that could hold a member: the newer checkpoint, then the expected place.
type Merit = ((u32, u32), bool);

impl Entry {
    fn label(&self) -> Option<&Label> {
        self.sighting.as_ref().ok()?.label.as_ref().ok()
    }

    fn is_vacant(&self) -> bool {
        self.sighting.as_ref().is_ok_and(|sighting| sighting.survey.is_vacant)
    }

    fn is_busy(&self) -> bool {
        self.claim.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    fn is_at(&self, enrolment: &Enrolment) -> bool {
        self.site.location == enrolment.location || self.site.listed == enrolment.listed
    }

    /// Why this is no place for a member of `pool` that no other entry holds.
    fn problem(&self, pool: PoolId) -> Option<String> {
        match (&self.sighting, self.label()) {
            (Err(error), _) => Some(error.to_string()),
            (_, label) => label.map(|label| foreign(label, pool).into()),
        }
    }
}

impl Discovery {
    /// Claims nothing that has the label of another pool than `expected`.
    pub fn look(sites: Vec<Arc<Site>>, claim: Claim, expected: Option<PoolId>) -> Result<Self> {
        let look = site::look(&None);
        let claim_and_look = move |backend: &dyn Backend| {
            let first = look(backend)?;
            if first
                .label
                .as_ref()
                .is_ok_and(|label| expected.is_some_and(|pool| pool != label.pool))
            {
                return Ok((first, Err(ErrorKind::NotFound.into())));
            }
            // Only what is read under the lock is sure to stay so.
            let claimed = backend.claim(claim).and_then(|()| backend.check());
            Ok((look(backend)?, claimed))
        };
        let calls: Vec<_> = sites.iter().map(|site| site.start(claim_and_look.clone())).collect();
        let mut entries = Vec::new();
        for (site, call) in sites.into_iter().zip(calls) {
            let (sighting, claim) = match call.wait() {
                Ok((_, Err(error))) | Err(error) if backend::is_local_limit(&error) => {
                    return Err(error.into());
                }
                Ok((Sighting { label: Err(LabelError::Newer(what)), .. }, _)) => {
                    return Err(Error::Failed(format!(
                        "backend {} uses {what}, which this release does not know; upgrade udlrcfs",
                        site.location
                    )));
                }
                Ok((sighting, claim)) => (Ok(sighting), claim),
                Err(error) => (Err(error), Err(ErrorKind::NotFound.into())),
            };
            entries.push(Entry { site, sighting, claim });
        }
        Ok(Self { entries, key: None })
    }

    /// Reads the labels again with the pool's key, if it has one.
    pub fn unlocked(mut self, key: Option<Arc<MasterKey>>) -> Self {
        for found in self.entries.iter_mut().flat_map(|entry| &mut entry.sighting) {
            found.label = Label::decode(&found.label_bytes, key.as_deref());
        }
        Self { key, ..self }
    }

    pub fn labels_of(&self, pool: PoolId) -> impl Iterator<Item = &Label> + Clone {
        self.entries.iter().filter_map(Entry::label).filter(move |label| label.pool == pool)
    }

    /// Fails if another process has the pool.
    pub fn check_free(&self, pool: PoolId) -> Result<()> {
        // Anyone may have locked a directory that is not the pool's yet.
        let is_own = |entry: &Entry| entry.label().is_some_and(|label| label.pool == pool);
        if let Some(busy) = self.entries.iter().find(|e| e.is_busy() && is_own(e))
            && let Err(refusal) = &busy.claim
        {
            let holder = backend::holder(refusal);
            return Err(Error::Busy { backend: busy.site.location.clone(), holder });
        }
        Ok(())
    }

    /// The pool that most labels name, or `preferred` if any does.
    pub fn pool(&self, preferred: Option<PoolId>) -> Option<PoolId> {
        let pools: Vec<_> = self.entries.iter().filter_map(|e| Some(e.label()?.pool)).collect();
        let votes = |pool: &PoolId| pools.iter().filter(|other| *other == pool).count();
        pools.iter().copied().max_by_key(|pool| (Some(*pool) == preferred, votes(pool), *pool))
    }

    /// Refuses to conclude that a pool is not there while an entry could not be examined.
    pub fn check_examined(&self) -> Result<()> {
        let failed = self.entries.iter().filter_map(|it| Some((it, it.sighting.as_ref().err()?)));
        let line = |(entry, error): (&Entry, _)| format!("\n  {}: {error}", entry.site.location);
        let lines: String = failed.clone().map(line).collect();
        let Some(remedy) = failed.map(|(_, error)| remedy(error)).max() else { return Ok(()) };
        Err(Error::Failed(format!(
            "these backends could not be examined, and may hold a pool:{lines}\nTo use them, {remedy}"
        )))
    }

    /// Refuses unless a new pool could be made here without touching anything that exists.
    pub fn check_vacant(&self) -> Result<()> {
        for entry in &self.entries {
            let location = &entry.site.location;
            let sighting = entry.sighting.as_ref().map_err(|error| {
                Error::Config(format!("cannot use backend {location}: {error}; {}", remedy(error)))
            })?;
            ensure_config!(
                entry.label().is_none(),
                "backend {location} already belongs to a pool; mount that pool, or list empty \
                 directories for a new one"
            );
            ensure_config!(
                entry.is_vacant(),
                "backend {location} is not empty and has no udlrcfs label, and a new pool needs \
                 empty directories; list a new subdirectory such as {location}/pool"
            );
            ensure_config!(
                sighting.survey.write_error.is_none(),
                "cannot write to backend {location}; change its owner or permissions, or list \
                 another directory"
            );
        }
        Ok(())
    }

    /// Creates and locks the backends of a new pool. They hold nothing until its first checkpoint.
    pub fn found_pool(self, config: &Config) -> Result<Members> {
        self.check_vacant()?;
        let (pool, mut members) = (PoolId(ids::nonce()?), Vec::new());
        let key = config.encryption.is_some().then(|| Arc::new(MasterKey::fresh(pool)));
        let (spares, regular): (Vec<_>, Vec<_>) =
            self.entries.into_iter().partition(|entry| entry.site.is_spare());
        for (id, Entry { site, .. }) in (0..).map(BackendId).zip(regular) {
            let member =
                Member::create(id, &site, Claim::Create, &key, |found| found.survey.is_vacant)?;
            // There is no older tree that it could lack.
            member.apply(Event::TreeChecked(TreeCopy::Current));
            members.push(member);
        }
        let next_id = BackendId(members.len() as u16);
        let spares = spares.into_iter().map(|it| Outsider::of(it.site, &it.sighting, pool));
        Ok(Members { key, ..assemble(pool, members, next_id, spares.collect(), config) })
    }

    /// Finds each member of `pool` by its label, and failing that by its path.
    pub fn into_members(
        self,
        pool: PoolId,
        roster: Roster,
        config: &Config,
        claim: Claim,
    ) -> Result<Members> {
        self.check_free(pool)?;
        let Roster { members: enrolments, next_id } = roster;
        let owner = self.owner(pool);
        self.entries.iter().for_each(|entry| entry.site.backend.set_owner(owner));
        let mut entries: Vec<Option<Entry>> = self.entries.into_iter().map(Some).collect();
        let mut take_best = |score: &dyn Fn(&Entry) -> Option<Merit>| {
            let scored = entries.iter_mut().filter_map(|slot| Some((score(slot.as_ref()?)?, slot)));
            scored.max_by_key(|(score, _)| *score)?.1.take()
        };
        let by_label: Vec<_> = (enrolments.iter())
            .map(|enrolment| {
                take_best(&|entry| {
                    let label =
                        entry.label().filter(|l| (l.pool, l.backend) == (pool, enrolment.id))?;
                    let age = label.head.as_ref().map_or((0, 0), |head| head.age_order());
                    Some((age, entry.is_at(enrolment)))
                })
            })
            .collect();
        let mut members = Vec::new();
        for (enrolment, labelled) in enrolments.into_iter().zip(by_label) {
            let is_exact = |entry: &Entry| entry.site.location == enrolment.location;
            let member = match labelled {
                Some(entry) => labelled_member(enrolment, entry),
                None => match take_best(&|e| e.is_at(&enrolment).then(|| ((0, 0), is_exact(e)))) {
                    Some(entry) => unlabelled_member(enrolment, entry, pool),
                    None => {
                        let member = Member::new(enrolment, None);
                        member.apply(offline("no entry of the configuration holds it"));
                        member
                    }
                },
            };
            members.push(Arc::new(member));
        }
        let uses_spare = members.iter().any(|it| it.is_spare());
        let outsiders = entries.into_iter().flatten().map(|entry| {
            entry.site.release();
            Outsider::of(entry.site, &entry.sighting, pool).beside_spare(uses_spare)
        });
        let members = Members {
            claim: Mutex::new(claim),
            owner,
            key: self.key,
            ..assemble(pool, members, next_id, outsiders.collect(), config)
        };
        for gone in members.those(|it| !it.is_attached() && !it.state().trust().is_out_of_reach()) {
            members.look_for_shards(&gone);
        }
        Ok(members)
    }

    /// Whom most of the pool's labels belong to.
    fn owner(&self, pool: PoolId) -> Option<Owner> {
        let own =
            self.entries.iter().filter(|it| it.label().is_some_and(|label| label.pool == pool));
        let owners: Vec<_> = own.filter_map(|it| it.sighting.as_ref().ok()?.survey.owner).collect();
        owners.iter().copied().max_by_key(|one| owners.iter().filter(|other| *other == one).count())
    }

    pub fn newest_roster(&self, pool: PoolId) -> Result<Roster> {
        let newest = self
            .labels_of(pool)
            .filter_map(|label| label.head.as_ref())
            .max_by_key(|h| h.age_order());
        if newest.is_none() {
            self.check_examined()?;
            // A slot has given the key, so the pool was whole once.
            if self.key.is_some() {
                return Err(Error::Failed(
                    "the key is right, but no label that can be reached is authentic, and nothing was \
                     changed. They have been tampered with; bring back other backends, or restore a backup"
                        .into(),
                ));
            }
        }
        newest.map(|head| head.roster.clone()).ok_or_else(|| {
            Error::Failed(
                "no backend that can be reached holds the pool's tree; bring the others back, or, \
                 if creating the pool was interrupted, empty the backends and run `udlrcfs init`"
                    .into(),
            )
        })
    }
}

/// For a place that could not be looked at.
pub(super) fn remedy(error: &io::Error) -> &'static str {
    match error.kind() {
        ErrorKind::TimedOut => "check that the backend works, or raise `io_timeout`",
        _ if backend::is_denied(error) => {
            "run this as the pool's owner, or open the backend to this user with `chown -R` or `chmod -R u+rwX`"
        }
        _ => "check that the backend works, or correct its entry",
    }
}

pub(super) fn enrol(id: BackendId, site: &Site, anchor: String) -> Enrolment {
    Enrolment { id, listed: site.listed.clone(), location: site.location.clone(), anchor }
}

fn labelled_member(enrolment: Enrolment, entry: Entry) -> Member {
    let enrolment = enrol(enrolment.id, &entry.site, enrolment.anchor);
    let member = Member::new(enrolment, Some(entry.site));
    match (entry.sighting, entry.claim) {
        (Ok(found), Ok(space)) => member.attach(found.label.ok(), found.survey.anchor, space),
        (Err(error), _) | (_, Err(error)) => member.apply(unexamined(&error)),
    }
    member
}

fn unlabelled_member(enrolment: Enrolment, entry: Entry, pool: PoolId) -> Member {
    entry.site.release();
    let event = match (&entry.sighting, entry.problem(pool)) {
        (Err(error), _) => unexamined(error),
        (Ok(_), Some(problem)) => Event::Failed(Outage::Foreign(problem)),
        (Ok(found), None) => unlabelled(&enrolment.anchor, &found.survey),
    };
    let member = Member::new(enrol(enrolment.id, &entry.site, enrolment.anchor), Some(entry.site));
    member.apply(event);
    member
}

fn assemble(
    pool: PoolId,
    members: Vec<Arc<Member>>,
    next_id: BackendId,
    outsiders: Vec<Outsider>,
    config: &Config,
) -> Members {
    Members {
        pool,
        key: None,
        claim: Mutex::new(Claim::Existing),
        owner: None,
        traffic: Arc::default(),
        outsiders: RwLock::new(outsiders),
        list: RwLock::new(members.into()),
        next_id: AtomicU16::new(next_id.0),
        rule: Mutex::new(Rule { tolerate: config.layout.tolerate, waiver: None }),
        io_timeout: config.io_timeout,
        quiet_period: config.quiet_period,
        features: Default::default(),
        is_released: AtomicBool::new(false),
    }
}
