//! `replace_after`: rebuilds a backend that stays offline onto a spare, or onto the other members.
//!
//! It takes the steps of `backend replace`, but nobody watches. So it needs a real quorum, never makes the
//! layout narrower or less tolerant, and stops once the old backend is back or a command wants to run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Progress, Upkeep, Watcher, report};
use crate::backend::Claim;
use crate::error::{Error, Result};
use crate::ids::BackendId;
use crate::members::{Member, Outsider, Site};

/// A try can look at every stripe, so one that has failed is not repeated at once.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const GLANCE: Duration = Duration::from_millis(100);
const NO_SPARE: &str = "no spare is ready, and the layout needs every backend";

#[derive(Default)]
pub struct Replacements {
    current: Option<(BackendId, Progress)>,
    /// When each last failed, and why.
    setbacks: BTreeMap<BackendId, (Instant, String)>,
    /// Why spares could not join, by their identity. Each try uses up an id, so only `wait` makes another.
    refusals: BTreeMap<String, String>,
}

/// What `replace_after` is doing about a member that is offline.
pub enum Replacement {
    DueIn(Duration),
    UnderWay,
    HeldUp(String),
}

impl Upkeep {
    pub fn replacement_of(&self, member: &Member) -> Option<Replacement> {
        let after = self.pool.config.replace_after.filter(|_| self.is_mounted())?;
        let left = after.saturating_sub(member.failure_time()?);
        let (obstacle, replacements) = (self.obstacle_to_replacing(), self.replacements.lock());
        if replacements.current.as_ref().is_some_and(|(id, _)| *id == member.id) {
            return Some(Replacement::UnderWay);
        }
        let setback = replacements.setbacks.get(&member.id).map(|(_, why)| why.clone());
        Some(
            obstacle
                .map(String::from)
                .or(setback)
                .map_or(Replacement::DueIn(left), Replacement::HeldUp),
        )
    }

    /// Waits for a replacement that is under way, and tries those that are due even if they have failed.
    pub(super) fn await_replacements(&self, watcher: Watcher<'_>) -> Result<()> {
        while !self.administration.is_locked() {
            if let Some(_alone) = self.migration.try_lock_for(GLANCE) {
                self.replacements.lock().refusals.clear();
                return self.replace_each(Duration::ZERO, watcher);
            }
            let progress = self.replacements.lock().current.clone().map(|(_, it)| it);
            report(watcher, progress.unwrap_or_default())?;
        }
        Ok(())
    }

    /// Fails only if the watcher stops it. Other failures show in `replacement_of`.
    pub fn replace_overdue(&self, watcher: Watcher<'_>) -> Result<()> {
        let turn = self.pool.config.replace_after.zip(self.migration.try_lock());
        turn.map_or(Ok(()), |(after, _alone)| self.replace_each(after.min(LONGEST_PAUSE), watcher))
    }

    fn replace_each(&self, pause: Duration, watcher: Watcher<'_>) -> Result<()> {
        let overdue = self.overdue();
        self.replacements.lock().setbacks.retain(|id, _| overdue.iter().any(|it| it.id == *id));
        for member in overdue {
            let setback = self.replacements.lock().setbacks.get(&member.id).map(|(at, _)| *at);
            if setback.is_some_and(|at| at.elapsed() < pause)
                || self.obstacle_to_replacing().is_some()
            {
                continue;
            }
            let (mut reported, mut gave_way) = (Ok(()), false);
            let mut goes_on = |progress: Progress| {
                self.replacements.lock().current = Some((member.id, progress.clone()));
                if reported.is_ok() {
                    reported = report(watcher, progress);
                }
                gave_way |= self.must_give_way(&member);
                reported.is_ok() && !gave_way
            };
            let outcome = report(&mut goes_on, Progress::default())
                .and_then(|()| self.replace(&member, setback.is_none(), &mut goes_on));
            self.replacements.lock().current = None;
            reported?;
            if let Some(error) = outcome.err().filter(|_| !gave_way) {
                self.note_setback(&member, &error);
            }
        }
        Ok(())
    }

    fn note_setback(&self, member: &Member, error: &Error) {
        let why = error.to_string();
        let setback = (Instant::now(), why.clone());
        let before = self.replacements.lock().setbacks.insert(member.id, setback);
        if before.is_none_or(|(_, known)| known != why) {
            tracing::warn!(backend = ?member.location(), reason = why, "cannot replace it yet");
        }
    }

    /// One whose replacement has begun holds less, and so comes first.
    fn overdue(&self) -> Vec<Arc<Member>> {
        let Some(after) = self.pool.config.replace_after else { return Vec::new() };
        let mut overdue = self.pool.members.those(|it| it.failure_time() >= Some(after));
        let held = self.pool.shard_bytes();
        overdue.sort_by_key(|member| held.get(&member.id).copied());
        overdue
    }

    /// It does no I/O.
    fn obstacle_to_replacing(&self) -> Option<&'static str> {
        let (pool, members) = (&*self.pool, &*self.pool.members);
        if pool.access().is_read_only() {
            Some("the pool is mounted read-only")
        } else if !members.can_commit() || members.is_quorum_waived() {
            Some("the pool has no quorum")
        } else if members.check_none_overlooked().is_err() {
            Some("the pool must be mounted again first")
        } else if !pool.can_spare_one() && !members.spares().iter().any(Outsider::is_ready_spare) {
            Some(NO_SPARE)
        } else {
            None
        }
    }

    fn must_give_way(&self, old: &Member) -> bool {
        let is_excused = old.state().trust().is_offline() && old.failure_time().is_none();
        let is_hindered = self.obstacle_to_replacing().is_some_and(|it| it != NO_SPARE);
        old.is_in_step() || is_excused || is_hindered || self.administration.is_locked()
    }

    fn replace(&self, old: &Arc<Member>, is_first_try: bool, watcher: Watcher<'_>) -> Result<()> {
        let pool = &*self.pool;
        // This gives it a last chance, too.
        self.take_stock(watcher)?;
        if old.failure_time().is_none() {
            return Ok(());
        }
        self.take_spares(old);
        if !pool.can_spare_one() {
            let refusal = self.replacements.lock().refusals.values().next().cloned();
            return Err(Error::Failed(refusal.unwrap_or(NO_SPARE.into())));
        }
        match self.heir().filter(|it| it.is_attached()) {
            // However small it is, each shard that it takes makes a stripe safer.
            Some(_) => pool.check_quorum_without(old)?,
            None => self.check_leaving(old)?,
        }
        let (backend, (_, width)) = (old.location(), pool.shape_and_width_to_keep());
        if is_first_try {
            tracing::warn!(?backend, "it has been offline for too long; rebuilding its shards");
        }
        self.leave(old, width, watcher).map_err(|error| match error {
            Error::NoSpace if pool.members.those(Member::is_attached).len() < width => Error::Failed(
                "too few of the others are online for its stripes; bring one back, or add a spare".into(),
            ),
            Error::NoSpace => {
                Error::Failed("the others lack the room; delete files, or add a spare".into())
            }
            Error::Io(error) => Error::Failed(format!("a backend failed meanwhile: {error}")),
            other => other,
        })?;
        tracing::warn!(?backend, "replaced; it is no longer a member");
        if let Err(error) = self.retire(old, self.heir().as_deref()) {
            tracing::warn!(?backend, %error, "cannot delete its entry");
        }
        Ok(())
    }

    /// Each needs a spare, since a stripe that is encoded again needs them all. Small ones may not be enough.
    fn next_in_need(&self, overdue: &[Arc<Member>]) -> Option<BackendId> {
        let (pool, held) = (&*self.pool, self.pool.shard_bytes());
        let mut rooms = pool.store.room_bytes();
        rooms.retain(|(id, _)| pool.members.get(*id).is_some_and(|it| it.is_spare()));
        let needed_bytes: u64 = overdue.iter().filter_map(|it| held.get(&it.id)).sum();
        let lacks_room =
            rooms.iter().fold(needed_bytes, |rest, (_, it)| rest.saturating_sub(*it)) > 0;
        overdue.get(rooms.len()).or(overdue.last().filter(|_| lacks_room)).map(|it| it.id)
    }

    fn take_spares(&self, old: &Member) {
        let pool = &*self.pool;
        let overdue = Vec::from_iter(self.overdue().into_iter().filter(|it| !it.is_spare()));
        let is_untried =
            |site: &Site| !self.replacements.lock().refusals.contains_key(&site.identity);
        let ready = pool.members.spares().into_iter().filter(Outsider::is_ready_spare);
        let ready = ready.filter(|it| is_untried(&it.site) && !self.is_withdrawn(&it.site));
        let mut ready = Vec::from_iter(ready.map(|it| (it.free_bytes().unwrap_or(0), it.site)));
        while let Some(id) =
            self.next_in_need(&overdue).or((!pool.can_spare_one()).then_some(old.id))
        {
            let (held, domain) = (pool.shard_bytes().get(&id).copied(), pool.members.domain(id));
            ready.sort_by_key(|(free, site)| (Some(*free) > held, site.domain == domain, *free));
            let Some((_, site)) = ready.pop() else { break };
            let joined = pool.enlist(Arc::clone(&site), Claim::Existing);
            match joined.and_then(|member| self.confirm_join(member)) {
                Ok(_) => tracing::warn!(spare = ?site.location, "it has joined the pool"),
                Err(error) => {
                    tracing::warn!(spare = ?site.location, %error, "it cannot join the pool");
                    self.replacements
                        .lock()
                        .refusals
                        .insert(site.identity.clone(), error.to_string());
                }
            }
        }
    }
}
