//! Reads of copies, and when it is better to do without them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cache, Phase, shard};
use crate::backend::{self, Attempt, progress};
use crate::layout::ShardId;
use crate::members::{Caching, Pending};
use crate::store::blocks::Blocks;

/// For a read of up to a mebibyte: five times what a hard disk takes.
const SLOW_TIME: Duration = Duration::from_millis(100);
const SLOW_REST: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// The backends can serve the read too.
    Optional,
    LastResort,
}

#[derive(Default)]
pub(super) struct Speed {
    mean_time: Duration,
    rests_until: Option<Instant>,
}

impl Speed {
    /// It takes several slow reads, and not one stall.
    fn note(&mut self, time: Duration, length: usize, now: Instant) {
        let each = time / length.div_ceil(1 << 20).max(1) as u32;
        self.mean_time = (self.mean_time * 7 + each.min(3 * SLOW_TIME)) / 8;
        if self.mean_time > SLOW_TIME {
            *self = Self { mean_time: Duration::ZERO, rests_until: Some(now + SLOW_REST) };
        }
    }
}

impl Cache {
    pub(super) fn is_slow(&self) -> bool {
        self.speed.lock().rests_until.is_some_and(|end| Instant::now() < end)
            || self.impatient_site.is_stuck()
            || self.impatient_site.is_late()
    }

    pub(in crate::store) fn is_worth_asking(&self, shard: ShardId, need: Need) -> bool {
        let state = self.state.lock();
        let may_hold = state.phase != Phase::Listed || state.copies.contains_key(&shard);
        let is_spoiled = state.spoiled.contains(&shard);
        drop(state);
        may_hold && (need == Need::LastResort || !(is_spoiled || self.is_slow()))
    }

    pub(in crate::store) fn read_now(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Attempt {
        self.site.backend.read_now(&self.pool.qualify(name), offset, buffer)
    }

    /// Like `Members::read`.
    pub(in crate::store) fn read(
        &self,
        (name, need): (&str, Need),
        (offset, length): (u64, usize),
        caching: Caching,
        verify: impl Fn(Vec<u8>, usize) -> Blocks + Send + 'static,
    ) -> Pending<Blocks> {
        let site = if need == Need::Optional { &self.impatient_site } else { &self.site };
        let (name, speed) = (self.pool.qualify(name), Arc::clone(&self.speed));
        site.start(move |backend| {
            let (answer, time) = progress::timed(|| caching.read(backend, &name, offset, length));
            // Time would make a simulation unrepeatable.
            if backend.may_block() {
                speed.lock().note(time, length, Instant::now());
            }
            answer.map(|(bytes, start)| verify(bytes, start))
        })
    }

    /// Has a copy given up if the answer shows that it is no good.
    pub(in crate::store) fn judge(
        &self,
        shard: ShardId,
        answer: io::Result<Blocks>,
    ) -> Option<Blocks> {
        let is_blameless = |error: &io::Error| {
            backend::is_local_limit(error)
                || error.kind() == ErrorKind::TimedOut
                || !self.state.lock().copies.contains_key(&shard)
        };
        match &answer {
            Ok(blocks) if blocks.is_whole() => {}
            Err(error) if is_blameless(error) => {}
            // That is no fault of its disk.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                _ = self.state.lock().spoiled.insert(shard)
            }
            _ => self.spoil(shard),
        }
        answer.ok()
    }

    pub(in crate::store) fn spoil(&self, shard: ShardId) {
        let mut state = self.state.lock();
        if state.spoiled.insert(shard) {
            state.spoiled_count += 1;
            tracing::warn!(cache = ?self.config.directory.location, shard = shard::name(shard), "rotten");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_run_of_slow_reads_earns_a_rest() {
        let rests_after = |reads: &[(u64, usize)]| {
            let mut speed = Speed::default();
            for &(ms, mib) in reads {
                speed.note(Duration::from_millis(ms), mib << 20, Instant::now());
            }
            speed.rests_until.is_some()
        };
        assert!(!rests_after(&[(60_000, 1), (1, 1), (1, 1), (60_000, 1)]));
        assert!(!rests_after(&[(200, 4); 100]));
        assert!(rests_after(&[(200, 1); 10]));
    }
}
