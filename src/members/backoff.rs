//! Spaces out attempts on a backend that keeps failing.

use std::time::{Duration, Instant};

pub const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// Where each attempt costs every backend a checkpoint.
pub const LONGEST_COSTLY_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Backoff {
    failures: u32,
    /// The last failure, and the longest pause after it.
    last: Option<(Instant, Duration)>,
}

impl Backoff {
    /// Only time without a failure ends a series: a backend may catch up and fail again at once.
    pub fn note_failure(&mut self, now: Instant, longest: Duration) {
        let is_series = self.last.is_some_and(|(at, longest)| now - at < 2 * longest);
        self.failures = if is_series { self.failures.saturating_add(1) } else { 1 };
        self.last = Some((now, longest));
    }

    /// Pauses begin at `first`, and double up to `longest` at most.
    pub fn is_over(&self, now: Instant, first: Duration, longest: Duration) -> bool {
        self.last.is_none_or(|(at, own_longest)| {
            let pause = first.saturating_mul(2u32.saturating_pow(self.failures - 1));
            now - at >= pause.min(own_longest).min(longest)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backend_that_fails_at_once_costs_few_checkpoints_in_a_day() {
        let (mut backoff, start, first) = (Backoff::default(), Instant::now(), LONGEST_PAUSE / 30);
        let mut attempts = 0;
        for now in (0..86_400).map(|second| start + Duration::from_secs(second)) {
            if backoff.is_over(now, first, Duration::MAX) {
                backoff.note_failure(now, LONGEST_COSTLY_PAUSE);
                attempts += 1;
            }
        }
        assert!((144..160).contains(&attempts), "{attempts}");
        let next_week = start + Duration::from_secs(7 * 86_400);
        backoff.note_failure(next_week, LONGEST_COSTLY_PAUSE);
        assert!(backoff.is_over(next_week + first, first, Duration::MAX));
    }
}
