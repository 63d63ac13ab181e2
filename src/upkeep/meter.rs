//! The rate of some work over the last minute.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const MEMORY: Duration = Duration::from_secs(60);
const RESOLUTION: Duration = Duration::from_secs(1);

/// The bytes that were done from each of these times until the next.
#[derive(Clone, Debug, Default)]
pub struct Meter(VecDeque<(Instant, u64)>);

impl Meter {
    /// Work notes 0 bytes as it begins, so that its time counts.
    pub fn note(&mut self, bytes: u64) {
        self.note_at(Instant::now(), bytes);
    }

    fn note_at(&mut self, now: Instant, bytes: u64) {
        self.0.retain(|(at, _)| now - *at < MEMORY);
        match self.0.back_mut() {
            Some((at, sum)) if now - *at < RESOLUTION => *sum += bytes,
            _ => self.0.push_back((now, bytes)),
        }
    }

    /// `None` until there is a second's work to go by.
    pub fn bytes_per_second(&self, now: Instant) -> Option<u64> {
        let recent = self.0.iter().filter(|(at, _)| now - *at < MEMORY);
        let time = Some(now - recent.clone().next()?.0).filter(|time| *time >= RESOLUTION)?;
        let rate = recent.map(|(_, bytes)| *bytes).sum::<u64>() as f64 / time.as_secs_f64();
        Some(rate as u64).filter(|rate| *rate > 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_follows_a_change_of_speed_and_forgets_work_that_has_stopped() {
        let (mut meter, start) = (Meter::default(), Instant::now());
        let at = |tenths: u64| start + Duration::from_millis(100 * tenths);
        meter.note_at(at(0), 0);
        meter.note_at(at(1), 100);
        assert_eq!(meter.bytes_per_second(at(1)), None);
        (2..=100).for_each(|tenth| meter.note_at(at(tenth), 100));
        assert_eq!(meter.bytes_per_second(at(100)), Some(1000));
        (101..=900).for_each(|tenth| meter.note_at(at(tenth), 10));
        assert_eq!(meter.bytes_per_second(at(900)), Some(100));
        assert_eq!(meter.bytes_per_second(at(1500)), None);
    }
}
