//! The counters over the last minutes, so that a page has them as soon as it is opened.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use itertools::Itertools;
use serde::Serialize;

use crate::control::counters::Counters;
use crate::ids::BackendId;
use crate::members::MemberCounters;
use crate::pool::Pool;

pub const SAMPLE_PAUSE: Duration = Duration::from_secs(2);
const MEMORY: Duration = Duration::from_secs(300);
const LATENCY_MEMORY: Duration = Duration::from_secs(60);

/// Oldest first.
#[derive(Default)]
pub struct History(VecDeque<Sample>);

struct Sample {
    taken: Instant,
    counters: Counters,
    members: BTreeMap<BackendId, MemberCounters>,
}

/// In bytes for each second, since the sample before.
#[derive(Serialize)]
pub struct Throughput {
    seconds_ago: f32,
    file_read: u64,
    file_written: u64,
    backend_read: u64,
    backend_written: u64,
}

/// Means over the last minute. `None` without such a request.
#[derive(Serialize)]
pub struct Latency {
    id: String,
    read_seconds: Option<f64>,
    write_seconds: Option<f64>,
}

impl History {
    pub fn sample(&mut self, pool: &Pool) {
        let members = pool.members.all().iter().map(|it| (it.id, it.state().counters)).collect();
        self.0.retain(|it| it.taken.elapsed() <= MEMORY);
        self.0.push_back(Sample { taken: Instant::now(), counters: Counters::of(pool), members });
    }

    pub fn throughput(&self) -> Vec<Throughput> {
        let between = |(before, after): (&Sample, &Sample)| {
            let seconds = (after.taken - before.taken).as_secs_f64();
            let rate = |count: fn(&Counters) -> u64| {
                ((count(&after.counters) - count(&before.counters)) as f64 / seconds) as u64
            };
            Throughput {
                seconds_ago: after.taken.elapsed().as_secs_f32(),
                file_read: rate(|it| it.file_read_bytes),
                file_written: rate(|it| it.file_written_bytes),
                backend_read: rate(|it| it.backend_read_bytes),
                backend_written: rate(|it| it.backend_written_bytes),
            }
        };
        self.0.iter().tuple_windows().map(between).collect()
    }

    pub fn latencies(&self, pool: &Pool) -> Vec<Latency> {
        let first = self.0.iter().find(|it| it.taken.elapsed() <= LATENCY_MEMORY);
        let mean = |seconds: f64, count: u64| (count > 0).then(|| seconds / count as f64);
        let latency = |(&id, now): (&BackendId, &MemberCounters)| {
            let then = first.and_then(|it| it.members.get(&id)).copied().unwrap_or_default();
            Latency {
                id: pool.members.id_text(id),
                read_seconds: mean(
                    now.read_seconds - then.read_seconds,
                    now.timed_reads.saturating_sub(then.timed_reads),
                ),
                write_seconds: mean(
                    now.write_seconds - then.write_seconds,
                    now.timed_writes.saturating_sub(then.timed_writes),
                ),
            }
        };
        self.0.back().into_iter().flat_map(|it| &it.members).map(latency).collect()
    }
}
