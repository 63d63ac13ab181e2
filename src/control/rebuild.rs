//! How far healing and the moves off a backend have to go.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::members::Member;
use crate::upkeep::Upkeep;

/// In bytes of shards.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Rebuild {
    pub left_bytes: u64,
    /// Over the last minute. `None` if nothing has been done in it.
    pub bytes_per_second: Option<u64>,
    /// `None` also while an inventory may yet find more.
    pub seconds_left: Option<u64>,
}

impl Rebuild {
    /// `None` if nothing is left. It does no I/O.
    pub fn of(upkeep: &Upkeep, is_verified: bool) -> Option<Self> {
        let (members, held) = (upkeep.pool.members.all(), upkeep.pool.shard_bytes());
        let assessor = upkeep.assessment();
        let left_on = |member: &Member| match member.is_attached() {
            _ if member.state().trust().is_leaving() => held.get(&member.id).copied().unwrap_or(0),
            true => assessor.flawed_bytes.get(&member.id),
            false => 0,
        };
        let left_bytes = members.iter().map(|member| left_on(member)).sum();
        let bytes_per_second = upkeep.tally().rebuilding.bytes_per_second(Instant::now());
        let seconds_left =
            bytes_per_second.filter(|_| is_verified).map(|rate| u64::div_ceil(left_bytes, rate));
        (left_bytes > 0).then_some(Self { left_bytes, bytes_per_second, seconds_left })
    }
}
