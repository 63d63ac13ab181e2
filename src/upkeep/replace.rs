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
use crate::layout::{Layout, Shape};
use crate::members::{Member, Outsider};

/// A try can look at every stripe, so one that has failed is not repeated at once.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
const GLANCE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Replacements {
    current: Option<(BackendId, Progress)>,
    /// When each last failed, and why.
    setbacks: BTreeMap<BackendId, (Instant, String)>,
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
                gave_way |= member.is_in_step()
                    || self.administration.is_locked()
                    || !self.has_real_quorum();
                reported.is_ok() && !gave_way
            };
            let outcome = report(&mut goes_on, Progress::default())
                .and_then(|()| self.replace(&member, &mut goes_on));
            self.replacements.lock().current = None;
            reported?;
            if let Some(error) = outcome.err().filter(|_| !gave_way) {
                self.note_setback(&member, &error);
            }
        }
        Ok(())
    }

    fn note_setback(&self, member: &Member, error: &Error) {
        let why = match error {
            Error::NoSpace => {
                "the other backends lack the room; delete files, or add a backend".into()
            }
            other => other.to_string(),
        };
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

    fn has_real_quorum(&self) -> bool {
        self.pool.members.can_commit() && !self.pool.members.is_quorum_waived()
    }

    /// It does no I/O.
    fn obstacle_to_replacing(&self) -> Option<&'static str> {
        if self.pool.access().is_read_only() {
            Some("the pool is mounted read-only")
        } else if !self.has_real_quorum() {
            Some("the pool has no quorum")
        } else if !self.can_spare_one()
            && !self.pool.members.spares().iter().any(Outsider::is_ready_spare)
        {
            Some("no spare is ready, and the layout needs every backend")
        } else {
            None
        }
    }

    /// The width and the tolerance to keep: those of the layout without spares, and of most stripes.
    fn shape_to_keep(&self) -> (usize, usize) {
        let pool = &*self.pool;
        let regular = pool.members.those(|member| !member.is_spare()).len();
        let layout = Layout::new(regular, &pool.config.layout_settings);
        let meant = layout.map_or(pool.config.layout.shape, |it| it.shape);
        // An entry may still say `spare` of one that has stayed for good.
        let state = pool.state();
        let commonest = state.tree.stripes.census().shapes.iter().max_by_key(|(_, count)| *count);
        let usual: Shape = commonest.map_or(meant, |(shape, _)| *shape);
        (meant.width().max(usual.width()), meant.tolerance())
    }

    /// Whether the pool is wider than its stripes.
    fn can_spare_one(&self) -> bool {
        let (pool, (width, tolerance)) = (&*self.pool, self.shape_to_keep());
        let without = Layout::new(pool.members.all().len() - 1, &pool.config.layout_settings);
        without.is_ok_and(|it| it.shape.width() >= width && it.tolerate >= tolerance)
    }

    fn replace(&self, old: &Arc<Member>, watcher: Watcher<'_>) -> Result<()> {
        // This gives it a last chance, too.
        self.take_stock(watcher)?;
        if old.failure_time().is_none() {
            return Ok(());
        }
        let taken = self.take_spares(watcher);
        if !self.can_spare_one() {
            return taken;
        }
        let heir = self.spare_in_use_for(old).filter(|it| it.is_attached());
        match heir {
            // However small it is, each shard that it takes makes a stripe safer.
            Some(_) => self.pool.check_quorum_without(old)?,
            None => self.check_leaving(old)?,
        }
        let (backend, spare) = (old.location(), heir.map(|it| it.location()));
        tracing::warn!(?backend, ?spare, "it has been offline for too long; rebuilding its shards");
        self.leave(old, self.shape_to_keep().0, watcher)?;
        tracing::warn!(?backend, "replaced; it is no longer a member");
        if let Err(error) = self.retire(old, self.spare_in_use_for(old).as_deref()) {
            tracing::warn!(?backend, %error, "delete its entry, and `spare` in that of its successor");
        }
        Ok(())
    }

    /// One for each member that is overdue, since a stripe that is encoded again needs them all.
    fn take_spares(&self, watcher: Watcher<'_>) -> Result<()> {
        let (pool, mut outcome) = (&*self.pool, Ok(()));
        let overdue = Vec::from_iter(self.overdue().into_iter().filter(|it| !it.is_spare()));
        let in_use = || pool.members.those(|it| it.is_spare() && it.failure_time().is_none()).len();
        pool.members.probe_spares();
        let ready = pool.members.spares().into_iter().filter(Outsider::is_ready_spare);
        let mut ready = Vec::from_iter(ready.map(|it| (it.free_bytes().unwrap_or(0), it.site)));
        while let Some(old) =
            overdue.get(in_use()).or(overdue.first().filter(|_| !self.can_spare_one()))
        {
            let held = pool.shard_bytes().get(&old.id).copied().unwrap_or(0);
            let domain = pool.members.domain(old.id);
            ready.sort_by_key(|(free, site)| (*free > held, site.domain == domain, *free));
            let Some((_, site)) = ready.pop() else { break };
            let joined = pool.enlist(site, Claim::Existing);
            outcome = joined.and_then(|member| self.confirm_join(member, watcher)).map(drop);
        }
        outcome
    }
}
