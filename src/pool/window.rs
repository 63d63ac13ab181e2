//! How many stripes are sealed at once: enough to keep every backend busy, and few enough to end soon.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Pool, State};

/// One stripe is encoded while the other is written.
const FEWEST_SEALS: usize = 2;
const MOST_SEALS: usize = 32;
/// Requests share a link, and each must end within `io_timeout` even if that slows down.
const MOST_NETWORK_SEALS: usize = 6;
/// What the writers fill while the others are sealed.
const SPARE_STRIPES: usize = 2;
/// Small files and tails need room to be sorted in, however slow the backends are.
const SHORTEST_BUFFER_BYTES: usize = 96 << 20;

pub(super) struct Window(usize);

impl Default for Window {
    fn default() -> Self {
        Self(FEWEST_SEALS)
    }
}

impl Window {
    /// A full stripe has taken this `share` of the time that it may, among `count` at its start.
    fn adapt(&mut self, count: usize, share: f64, most: usize) {
        let affordable = (count as f64 / share) as usize;
        let wanted = if share < 1.0 { affordable.max(self.0) } else { affordable.min(self.0 - 1) };
        self.0 = wanted.clamp(FEWEST_SEALS, most.max(FEWEST_SEALS));
    }

    pub fn size(&self) -> usize {
        self.0
    }
}

impl Pool {
    /// `time` is `None` for a seal that has failed.
    pub(super) fn adapt_window(&self, state: &mut State, count: usize, time: Option<Duration>) {
        // Time would make a simulation unrepeatable.
        if !self.members.may_block() {
            return;
        }
        let stripes = self.config.write_buffer_bytes / self.store.capacity().stripe_bytes.max(1);
        let most = if self.members.has_network() { MOST_NETWORK_SEALS } else { MOST_SEALS };
        let share =
            time.map_or(f64::INFINITY, |time| time.div_duration_f64(self.config.backlog_time()));
        state.window.adapt(count, share, stripes.saturating_sub(SPARE_STRIPES).min(most));
    }

    pub(super) fn least_buffer_limit(&self) -> usize {
        SHORTEST_BUFFER_BYTES.min(self.config.write_buffer_bytes)
    }

    /// Writers wait once the buffer holds this much. They leave the disks, and the memory, to readers.
    pub(super) fn buffer_limit(&self, state: &State) -> usize {
        let bytes = (state.window.size() + SPARE_STRIPES) * self.store.capacity().stripe_bytes;
        let read_bytes = self.read_ahead_bytes.load(Ordering::Relaxed) as usize;
        let left_bytes = self.config.write_buffer_bytes.saturating_sub(read_bytes);
        bytes.min(left_bytes).max(self.least_buffer_limit())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_settles_at_what_the_backends_take_in_the_time_and_follows_them() {
        let mut window = Window::default();
        for (stripes_in_time, expected) in
            [(100.0, 16..=16), (5.5, 5..=6), (0.3, 2..=2), (9.5, 9..=10)]
        {
            for _ in 0..20 {
                window.adapt(window.size(), window.size() as f64 / stripes_in_time, 16);
            }
            assert!(expected.contains(&window.size()), "{stripes_in_time}: {}", window.size());
        }
    }
}
