//! The calls that are running on one backend, and for how long they have made no progress.
//!
//! Progress is a step of the oldest call, or its end. So time in a disk's queue counts against no call, and
//! answers from the page cache cannot hide a call that hangs.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::clock::Moment;

/// The shortest standby timer that disks have.
const STANDBY_AFTER: Duration = Duration::from_secs(5);

/// Takes the time as an argument, and so never looks at a clock.
#[derive(Default)]
pub struct Activity {
    running: BTreeSet<u64>,
    started_count: u64,
    progressed: Moment,
    /// When a call last ended that no cache could have answered.
    reached_medium: Option<Moment>,
    /// It had been idle when it last made progress.
    was_idle: bool,
    /// A call that timed out is still running.
    pub is_stuck: bool,
}

impl Activity {
    pub fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    /// Returns the call's number.
    pub fn start(&mut self, now: Moment) -> u64 {
        if self.running.is_empty() {
            self.note_progress(now);
        }
        self.started_count += 1;
        self.running.insert(self.started_count);
        self.started_count
    }

    pub fn advance(&mut self, call: u64, now: Moment) {
        if self.running.first() == Some(&call) {
            self.note_progress(now);
        }
    }

    pub fn end(&mut self, call: u64, now: Moment) {
        self.advance(call, now);
        self.running.remove(&call);
        self.is_stuck &= self.is_running();
    }

    pub fn note_medium_reached(&mut self, now: Moment) {
        self.reached_medium = Some(now);
    }

    fn note_progress(&mut self, now: Moment) {
        self.progressed = now;
        self.was_idle = self.reached_medium.is_none_or(|at| now.real_since(at) >= STANDBY_AFTER);
    }

    /// For how long it has made no progress.
    pub fn silence(&self, now: Moment) -> Duration {
        if self.is_running() { now.watched_since(self.progressed) } else { Duration::ZERO }
    }

    /// Whether its silence may be that of a disk which is spinning up.
    pub fn may_be_waking(&self, now: Moment) -> bool {
        self.was_idle || now.paused_since(self.progressed) >= STANDBY_AFTER
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::GLANCE;

    const SECOND: Duration = Duration::from_secs(1);

    fn paused(now: Moment, time: Duration) -> Moment {
        now.followed_at(now.real_since(Moment::default()) + time)
    }

    fn waited(now: Moment, seconds: u32) -> Moment {
        let glances = seconds as u128 * SECOND.as_millis() / GLANCE.as_millis();
        (0..glances).fold(now, |now, _| paused(now, GLANCE))
    }

    #[test]
    fn a_queue_that_moves_is_progress_and_later_answers_are_not() {
        let (mut activity, mut now) = (Activity::default(), Moment::default());
        let queue: Vec<_> = (0..10).map(|_| activity.start(now)).collect();
        for &call in &queue[..9] {
            now = waited(now, 2);
            assert_eq!(activity.silence(now), 2 * SECOND);
            activity.end(call, now);
        }
        for _ in 0..20 {
            now = waited(now, 1);
            let cached = activity.start(now);
            activity.advance(cached, now);
            activity.end(cached, now);
        }
        assert_eq!(activity.silence(now), 20 * SECOND);
    }

    #[test]
    fn only_io_that_reached_the_medium_shows_that_a_disk_is_awake() {
        let (mut activity, mut now) = (Activity::default(), Moment::default());
        activity.note_medium_reached(now);
        for second in 1..10 {
            now = waited(now, 1);
            let probe = activity.start(now);
            assert_eq!(activity.may_be_waking(now), second >= 5);
            activity.end(probe, now);
        }
        // Of two calls that have waited for it to wake, the younger may end first.
        let (_, younger) = (activity.start(now), activity.start(now));
        now = waited(now, 30);
        activity.note_medium_reached(now);
        activity.end(younger, now);
        assert!(activity.may_be_waking(now));
    }

    #[test]
    fn a_pause_is_no_silence_and_the_disk_may_have_slept_through_it() {
        let (mut activity, now) = (Activity::default(), Moment::default());
        activity.note_medium_reached(now);
        activity.start(now);
        let now = paused(now, 3600 * SECOND);
        assert!(activity.silence(now) <= 2 * GLANCE && activity.may_be_waking(now));
    }
}
