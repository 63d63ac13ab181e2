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

#[derive(Default)]
pub struct TimeShare {
    rests_until: Option<Instant>,
}

impl TimeShare {
    /// Runs `work` unless it is time to rest, and returns whether that did anything.
    pub fn spend(&mut self, pool: &Pool, pace: Pace, work: impl FnOnce() -> bool) -> bool {
        let started = Instant::now();
        // Time would make a simulation unrepeatable.
        let is_paced = !pace.is_awaited() && pool.members.may_block();
        if is_paced && self.rests_until.is_some_and(|end| started < end) {
            return false;
        }
        let has_worked = work();
        self.rests_until = Some(Instant::now() + started.elapsed() * REST_PER_WORK);
        has_worked
    }
}
