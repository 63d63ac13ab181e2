//! Time that setting the clock of the machine does not change.

use std::time::Duration;

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};

pub const GLANCE: Duration = Duration::from_millis(20);

/// Unlike `Instant`, it includes the time for which the machine was suspended.
pub fn since_boot() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

/// The processor time of this thread. Neither a lock nor a busy machine adds to it.
pub fn thread_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// On a clock that stands still while this process does, so that a pause is blamed on no backend.
///
/// Nothing tells a process that it was stopped. So whoever waits looks at the clock every `GLANCE`,
/// and of a longer gap between two looks only a little is counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    /// The time that this process has seen pass.
    watched: Duration,
    /// Since boot.
    real: Duration,
}

impl Moment {
    pub fn now() -> Self {
        static LATEST: Mutex<Moment> =
            Mutex::new(Moment { watched: Duration::ZERO, real: Duration::ZERO });
        let mut latest = LATEST.lock();
        *latest = latest.followed_at(since_boot());
        *latest
    }

    pub fn followed_at(self, real: Duration) -> Self {
        Self { watched: self.watched + real.saturating_sub(self.real).min(2 * GLANCE), real }
    }

    pub fn watched_since(self, earlier: Self) -> Duration {
        self.watched.saturating_sub(earlier.watched)
    }

    pub fn real_since(self, earlier: Self) -> Duration {
        self.real.saturating_sub(earlier.real)
    }

    pub fn paused_since(self, earlier: Self) -> Duration {
        self.real_since(earlier).saturating_sub(self.watched_since(earlier))
    }
}
