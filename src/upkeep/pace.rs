//! Which timers upkeep obeys, and the share of the time for work that only makes the pool faster.

use std::time::{Duration, Instant};

use super::threads::REST_PER_WORK;
use crate::pool::Pool;

/// Writers and readers must have paused for this many quiet periods.
const QUIET_PERIODS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Background,
    /// A command waits for all but the work that only makes the pool faster.
    Settling,
    /// A command has been waiting since then for all work to end.
    Awaited(Instant),
}

impl Pace {
    fn is_awaited(self) -> bool {
        matches!(self, Self::Awaited(_))
    }

    /// How long ago the last short stripe must have come.
    pub(super) fn rest_for_stripes(self, pool: &Pool) -> Duration {
        if self.is_awaited() { Duration::ZERO } else { self.rest_for_files(pool) }
    }

    /// How long a file must have been left alone. One in use would keep a command waiting for ever.
    pub(super) fn rest_for_files(self, pool: &Pool) -> Duration {
        match self {
            Self::Background | Self::Settling => QUIET_PERIODS * pool.config.quiet_period,
            Self::Awaited(since) => since.elapsed(),
        }
    }
}

/// A pause in some kind of work.
#[derive(Default)]
pub struct Rest {
    ends: Option<Instant>,
}

impl Rest {
    pub fn take(&mut self, length: Duration) {
        self.ends = Some(Instant::now() + length);
    }

    pub fn is_on(&self, pool: &Pool) -> bool {
        // Time would make a simulation unrepeatable.
        self.ends.is_some_and(|end| Instant::now() < end) && pool.members.may_block()
    }
}

#[derive(Default)]
pub struct TimeShare(Rest);

impl TimeShare {
    /// Runs `work` unless it is time to rest, and returns whether that did anything.
    pub fn spend(&mut self, pool: &Pool, pace: Pace, work: impl FnOnce() -> bool) -> bool {
        if !pace.is_awaited() && self.0.is_on(pool) {
            return false;
        }
        let (started, has_worked) = (Instant::now(), work());
        self.0.take(started.elapsed() * REST_PER_WORK);
        has_worked
    }
}
