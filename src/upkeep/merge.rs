//! Chooses short stripes to merge. A slow writer leaves one at each commit.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::ids::StripeId;
use crate::layout::Geometry;
use crate::store::Capacity;

/// Stripes are merged with those of their own order of size, and smaller ones. So a byte is not
/// copied again each time that a few more join it.
const SIZE_RATIO: usize = 4;
const TIERS: usize = 4;
const FEWEST_VICTIMS: usize = 4;
const MOST_VICTIMS: usize = 256;
/// Several, so that stripes of more than half the size can be merged too.
const MOST_NEW_STRIPES: usize = 3;
/// A full batch waits for this fraction of the quiet time.
const PAUSES_PER_QUIET_TIME: u32 = 10;
/// Beyond so many it waits no longer.
const MOST_WAITING: usize = 1024;

#[derive(Default)]
pub struct ShortStripes {
    /// The length of each one's contents, longest tier first. A file's stripes are in order within a tier.
    tiers: [BTreeMap<StripeId, usize>; TIERS],
    /// The newest, and when it came.
    latest: Option<(StripeId, Instant)>,
}

impl ShortStripes {
    pub fn insert(
        &mut self,
        id: StripeId,
        content_bytes: usize,
        geometry: Geometry,
        capacity: &Capacity,
    ) {
        let limit_bytes = capacity.stripe_bytes / 4 * 3;
        // One with full shards is only narrow, and is left to `restripe`.
        if content_bytes <= limit_bytes && geometry.shard_bytes <= capacity.shard_bytes / 4 * 3 {
            let tier = (capacity.stripe_bytes / content_bytes.max(1)).ilog(SIZE_RATIO);
            self.tiers[(tier as usize).min(TIERS - 1)].insert(id, content_bytes);
            if self.latest.is_none_or(|(latest, _)| latest < id) {
                self.latest = Some((id, Instant::now()));
            }
        }
    }

    pub fn remove(&mut self, id: StripeId) {
        self.tiers.iter_mut().for_each(|tier| _ = tier.remove(&id));
    }

    /// Stripes whose bytes fit in fewer. While more keep coming, it waits for a full batch. Those that
    /// come in quick succession are from a program that syncs, and needs the disks for that.
    pub fn choose(&self, capacity: &Capacity, quiet_time: Duration) -> Vec<StripeId> {
        let has_paused = |time| self.latest.is_none_or(|(_, at)| at.elapsed() >= time);
        let count: usize = self.tiers.iter().map(BTreeMap::len).sum();
        if count <= MOST_WAITING && !has_paused(quiet_time / PAUSES_PER_QUIET_TIME) {
            return Vec::new();
        }
        let is_quiet = has_paused(quiet_time);
        let stripe_bytes = capacity.stripe_bytes.max(1);
        // The copies are made before the old stripes are freed.
        let most_bytes =
            (MOST_NEW_STRIPES * stripe_bytes).min(capacity.available_bytes as usize / 2);
        let from_tier = |tier: usize| {
            let (mut victims, mut bytes) = (Vec::new(), 0);
            let mut candidates = self.tiers[tier..].iter().flatten().peekable();
            while victims.len() < MOST_VICTIMS
                && let Some((&id, length)) = candidates.next_if(|it| bytes + it.1 <= most_bytes)
            {
                bytes += length;
                victims.push(id);
            }
            let is_due = is_quiet || candidates.peek().is_some();
            (is_due && victims.len() > bytes.div_ceil(stripe_bytes)).then_some(victims)
        };
        (0..TIERS)
            .filter(|&tier| self.tiers[tier].len() >= FEWEST_VICTIMS)
            .find_map(from_tier)
            .unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_syncs_holds_merging_up_but_not_for_ever() {
        let mut capacity = Capacity::default();
        (capacity.stripe_bytes, capacity.available_bytes) = (16 << 20, 1 << 30);
        let victim_count = |count: u64, pause_ms| {
            let mut short = ShortStripes::default();
            short.tiers[1].extend((0..count).map(|id| (StripeId(id), 2 << 20)));
            let at = Instant::now() - Duration::from_millis(pause_ms);
            short.latest = Some((StripeId(count), at));
            short.choose(&capacity, Duration::from_secs(100)).len()
        };
        assert_eq!([victim_count(1024, 0), victim_count(1025, 0)], [0, 24]);
        assert_eq!([victim_count(20, 10_000), victim_count(30, 10_000)], [0, 24]);
    }
}
