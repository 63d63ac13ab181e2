//! How far a rebuild or a scrub has to go.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::members::Member;
use crate::upkeep::{Meter, Tally, Upkeep};

/// In bytes of shards.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Remaining {
    pub left_bytes: u64,
    /// Over the last minute. `None` if nothing has been done in it.
    pub bytes_per_second: Option<u64>,
    /// `None` also while an inventory may yet find more.
    pub seconds_left: Option<u64>,
}

impl Remaining {
    /// Of healing, and of the moves off a backend. `None` if nothing is left. It does no I/O.
    pub fn of_rebuild(upkeep: &Upkeep, is_verified: bool) -> Option<Self> {
        let (members, held) = (upkeep.pool.members.all(), upkeep.pool.shard_bytes());
        let assessor = upkeep.assessment();
        let left_on = |member: &Member| match member.is_attached() {
            _ if member.state().trust().is_leaving() => held.get(&member.id).copied().unwrap_or(0),
            true => assessor.flawed_bytes.get(&member.id),
            false => 0,
        };
        let left_bytes = members.iter().map(|member| left_on(member)).sum();
        let known = Self::at(left_bytes, &upkeep.tally().rebuilding);
        let seconds_left = known.seconds_left.filter(|_| is_verified);
        (left_bytes > 0).then_some(Self { seconds_left, ..known })
    }

    pub fn of_scrub(tally: &Tally) -> Option<Self> {
        Some(Self::at(tally.scrub_left_bytes?, &tally.scrubbing))
    }

    fn at(left_bytes: u64, meter: &Meter) -> Self {
        let bytes_per_second = meter.bytes_per_second(Instant::now());
        let seconds_left = bytes_per_second.map(|rate| left_bytes.div_ceil(rate));
        Self { left_bytes, bytes_per_second, seconds_left }
    }
}
