//! Holds rewriting that only makes the pool faster to a share of the time.

use std::time::{Duration, Instant};

use super::threads::REST_PER_WORK;
use crate::pool::Pool;

/// Writers and readers must have paused for this many quiet periods.
const QUIET_PERIODS: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Background,
    /// A command is waiting for the work to end.
    Awaited,
}

impl Pace {
    pub(super) fn quiet_time(self, pool: &Pool) -> Duration {
        match self {
            Self::Background => QUIET_PERIODS * pool.config.quiet_period,
            Self::Awaited => Duration::ZERO,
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
        let is_paced = pace == Pace::Background && pool.members.may_block();
        if is_paced && self.rests_until.is_some_and(|end| started < end) {
            return false;
        }
        let has_worked = work();
        self.rests_until = Some(Instant::now() + started.elapsed() * REST_PER_WORK);
        has_worked
    }
}
