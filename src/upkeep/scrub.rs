//! Scrubbing: a pass over all stripes and all copies of the metadata. The tree keeps its place.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::burst::Burst;
use super::threads::Throttle;
use super::{Progress, STRIPES_PER_STEP, Tally, Tasks, Upkeep, Watcher, heal, report};
use crate::config::Heal;
use crate::error::{Error, Result};
use crate::ids::StripeId;
use crate::layout::Stripe;
use crate::meta::{ScrubMark, Timestamp};
use crate::pool::Pool;
use crate::store::{Mending, Verdict};

/// A crash repeats no more of a pass than this.
const MARK_PAUSE: Duration = Duration::from_secs(30);
const MAX_SUSPECTS: usize = 10_000;
/// A hot stripe has several shards on one disk, which evens out over a few.
const PARALLEL_STRIPES: usize = 8;

/// What a pass has done in this process.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrubbed {
    pub was_resumed: bool,
    pub stripes: u64,
    pub bytes: u64,
    pub mended_stripes: u64,
    pub unmended_stripes: u64,
    /// Backends whose label, checkpoint or journal was damaged.
    pub damaged_metadata_copies: u64,
}

pub struct Scrubber {
    mark: ScrubMark,
    marked: Instant,
    pass: Option<Pass>,
    scrubbed: Scrubbed,
}

/// The extent of the pass that is under way.
struct Pass {
    /// Writers may add later stripes faster than it goes.
    last: StripeId,
    total_bytes: u64,
    /// With those that an earlier mount has checked.
    done_bytes: u64,
    /// The stripes of that mount which `done_bytes` still lacks.
    uncounted: Range<StripeId>,
}

impl Pass {
    fn starting_at(pool: &Pool, first: StripeId) -> Self {
        let (total_bytes, last) =
            (pool.shard_bytes().values().sum(), pool.state().tree.stripes.last_id());
        Self { last, total_bytes, done_bytes: 0, uncounted: StripeId::FIRST..first }
    }

    /// False once all are counted.
    fn count_some(&mut self, pool: &Pool) -> bool {
        if self.uncounted.is_empty() {
            return false;
        }
        let Range { start, end } = self.uncounted;
        let mut earlier = pool.stripes_from(start).map(|(it, _)| it).take_while(|it| it.id < end);
        let some = earlier.by_ref().take(STRIPES_PER_STEP);
        self.done_bytes += some.map(|it| stored_bytes(&it)).sum::<u64>();
        self.uncounted.start = earlier.next().map_or(end, |it| it.id);
        !self.uncounted.is_empty()
    }

    fn note_checked(&mut self, bytes: u64, tally: &Mutex<Tally>) {
        self.done_bytes += bytes;
        let mut tally = tally.lock();
        tally.scrubbing.note(bytes);
        tally.scrub_left_bytes = Some(self.total_bytes.saturating_sub(self.done_bytes));
    }

    fn progress(&self) -> Progress {
        let (done, total) = (self.done_bytes.min(self.total_bytes), self.total_bytes);
        Progress { task: "scrub".into(), done, total, is_bytes: true }
    }
}

impl Tally {
    fn end_scrubbing(&mut self) {
        (self.scrubbing, self.scrub_left_bytes) = Default::default();
    }
}

fn stored_bytes(stripe: &Stripe) -> u64 {
    (stripe.shards().count() * stripe.geometry.shard_bytes) as u64
}

/// A pool that cannot save can still be checked, and its report says what is in the way.
fn unless_unsaved(outcome: Result<()>) -> Result<()> {
    match outcome {
        Err(Error::NoSpace | Error::ReadOnly(_)) => Ok(()),
        outcome => outcome,
    }
}

impl Scrubber {
    pub fn restored(pool: &Pool) -> Self {
        let mark = pool.state().tree.scrub.clone();
        let scrubbed = Scrubbed { was_resumed: mark.next.is_some(), ..Scrubbed::default() };
        Self { mark, marked: Instant::now(), pass: None, scrubbed }
    }

    /// Starts a pass, unless one is under way.
    fn start(&mut self) {
        self.scrubbed = Scrubbed { was_resumed: self.mark.next.is_some(), ..Scrubbed::default() };
        self.mark.next.get_or_insert(StripeId(0));
    }

    /// A few stripes of a scheduled pass.
    pub fn step(
        &mut self,
        pool: &Pool,
        heal: Heal,
        burst: Burst<'_>,
        tally: &Mutex<Tally>,
    ) -> bool {
        let Some(every) = pool.config.scrub_every else { return false };
        // A time in the future was taken from a wrong clock, or the clock is wrong now.
        let is_due = |then| Timestamp::now().seconds_since(then).abs() >= every.as_secs_f64();
        if self.mark.next.is_none() && !self.mark.finished.is_none_or(is_due) {
            return false;
        }
        let mending = if heal == Heal::Off { Mending::Barred } else { Mending::Allowed };
        let outcome = self.advance(pool, mending, burst, tally, |_| true);
        outcome.inspect_err(|error| tracing::warn!(%error, "cannot scrub")).is_ok()
    }

    /// Checks the next stripes or, after the last, the metadata. Starts a pass if none is under way.
    /// Meanwhile `goes_on` hears how far it has come.
    fn advance(
        &mut self,
        pool: &Pool,
        mending: Mending,
        burst: Burst<'_>,
        tally: &Mutex<Tally>,
        mut goes_on: impl FnMut(Progress) -> bool,
    ) -> Result<()> {
        let mending = if pool.members.can_commit() { mending } else { Mending::Barred };
        if self.mark.next.is_none() {
            self.scrubbed = Scrubbed::default();
        }
        let from = *self.mark.next.get_or_insert(StripeId(0));
        let pass = self.pass.get_or_insert_with(|| Pass::starting_at(pool, from));
        if pass.count_some(pool) {
            return Ok(());
        }
        pass.note_checked(0, tally);
        let last = pass.last;
        let first_from = |id| pool.state().tree.stripes.from(id).next().map(|entry| entry.id());
        let ids = std::iter::successors(first_from(from), |id| first_from(id.following()?));
        let verify = |id| {
            let verify = |(stripe, _pin): (Arc<Stripe>, _)| {
                Ok((pool.store.verify(&stripe, mending)?, stripe))
            };
            pool.live_stripe(id).map(verify).transpose()
        };
        let is_well = |outcome: &Result<Option<(_, Arc<Stripe>)>>| match outcome {
            Ok(Some((verdict, stripe))) => {
                pass.note_checked(stored_bytes(stripe), tally);
                goes_on(pass.progress()) && *verdict == Verdict::Sound
            }
            other => matches!(other, Ok(None)),
        };
        let ids = ids.take_while(|&id| id <= last);
        let mut verdicts = burst.run(PARALLEL_STRIPES, ids, verify, is_well);
        if verdicts.is_empty() {
            self.scrubbed.damaged_metadata_copies = pool.count_damaged_metadata()?;
            if mending == Mending::Allowed && self.scrubbed.damaged_metadata_copies > 0 {
                unless_unsaved(pool.rewrite_metadata())?;
            }
            self.mark.suspects.retain(|&id| pool.live_stripe(id).is_some());
            (self.mark.next, self.mark.finished) = (None, Some(Timestamp::now()));
            self.pass = None;
            tally.lock().end_scrubbing();
            tracing::info!(scrubbed = ?self.scrubbed, "scrub finished");
            return self.save(pool);
        }
        verdicts.sort_by_key(|(id, _)| *id);
        for (id, verdict) in verdicts {
            if let Some((verdict, stripe)) = verdict? {
                self.follow_up(pool, (&stripe, verdict), mending, tally)?;
            }
            self.mark.next = Some(StripeId(id.0 + 1));
        }
        if self.marked.elapsed() >= MARK_PAUSE { self.save(pool) } else { Ok(()) }
    }

    /// Mends a stripe that has been verified, and counts it.
    fn follow_up(
        &mut self,
        pool: &Pool,
        (stripe, first): (&Stripe, Verdict),
        mending: Mending,
        tally: &Mutex<Tally>,
    ) -> Result<()> {
        let (id, mut last) = (stripe.id, first);
        if first == Verdict::Flawed
            && mending == Mending::Allowed
            && pool.store.needs_healing(stripe)
        {
            // Whatever comes of it, reading the stripe again is what counts.
            let _ = heal::heal_stripe(pool, id, tally);
            let verify = |(now, _pin): (Arc<Stripe>, _)| pool.store.verify(&now, mending);
            last = pool.live_stripe(id).map_or(Ok(Verdict::Sound), verify)?;
        }
        let is_sound = matches!(last, Verdict::Sound | Verdict::Corrected);
        self.scrubbed.stripes += 1;
        self.scrubbed.bytes += stored_bytes(stripe);
        self.scrubbed.mended_stripes += u64::from(is_sound && first != Verdict::Sound);
        self.scrubbed.unmended_stripes += u64::from(!is_sound);
        self.mark.suspects.retain(|&suspect| suspect != id);
        if !pool.store.unreadable(id).is_empty() && self.mark.suspects.len() < MAX_SUSPECTS {
            self.mark.suspects.push(id);
        }
        Ok(())
    }

    pub fn save(&mut self, pool: &Pool) -> Result<()> {
        self.marked = Instant::now();
        pool.save_scrub_mark(&self.mark)
    }
}

impl Upkeep {
    /// Checks one stripe that was past mending before this mount. False if none is left.
    pub(super) fn confirm_suspect(&self) -> bool {
        let Some(id) = self.suspects.lock().last().copied() else { return false };
        let (pool, _work) = (&*self.pool, self.claim_tasks());
        let _ =
            pool.live_stripe(id).map(|(stripe, _pin)| pool.store.verify(&stripe, Mending::Barred));
        self.suspects.lock().pop_if(|last| *last == id);
        true
    }

    /// Finishes the pass that is under way, or makes a new one, and mends whatever `heal` says.
    pub fn scrub(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        let pool = &*self.pool;
        unless_unsaved(self.settle(Heal::Auto, watcher))?;
        let outcome = self.finish_pass(watcher);
        // If the schedule goes on with it, its next step says so.
        self.tally.lock().end_scrubbing();
        let scrubbed = outcome?;
        unless_unsaved(self.settle(Heal::Auto, watcher))?;
        pool.rescue_tree().map(|()| scrubbed)
    }

    fn finish_pass(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        let (pool, mut throttle) = (&*self.pool, Throttle::new(self));
        self.claim_tasks().scrubber.start();
        loop {
            let mut tasks = self.work()?;
            let Tasks { scrubber, idleness, .. } = &mut *tasks;
            // A scheduled pass may have taken the last step.
            if scrubber.mark.next.is_none() {
                return Ok(scrubber.scrubbed.clone());
            }
            let burst = idleness.burst(pool, &self.rivals);
            let mut reported = Ok(());
            scrubber.advance(pool, Mending::Allowed, burst, &self.tally, |progress| {
                if reported.is_ok() {
                    reported = report(watcher, progress);
                }
                reported.is_ok()
            })?;
            drop(tasks);
            if let Err(stopped) = reported {
                self.work()?.scrubber.save(pool)?;
                return Err(stopped);
            }
            throttle.pause();
        }
    }
}
