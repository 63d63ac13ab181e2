//! How much each file is used. Heat is a count of uses that halves every `half_life`.
//!
//! Opening a file for reading is one use, and that covers one pass over it. Each further pass is
//! one more. So is each slot of time in which it is read at random.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Pool;
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::{Record, Timestamp, Tree};

/// The heat at which a file earns warm, and hot. A daily backup at the default half-life stays at 2.
const PROMOTE_AT: [f64; 2] = [5.0, 16.0];
/// A file keeps its level down to this share of the heat that earned it.
const KEEP_SHARE: f64 = 1.0 / 3.0;
/// Less than this is forgotten.
const NEGLIGIBLE_USES: f64 = 0.25;
const RANDOM_SLOTS_PER_HALF_LIFE: f64 = 64.0;

#[derive(Clone, Copy)]
struct Heat {
    uses: f32,
    time: Timestamp,
}

/// Takes the time as an argument, and so never looks at a clock.
pub struct HeatMap {
    half_life_seconds: f64,
    files: BTreeMap<Ino, Heat>,
    /// The files that have, or have earned, a level. Promotion looks at no others.
    pub contenders: BTreeSet<Ino>,
    /// The files used since heat was last saved.
    unsaved: BTreeSet<Ino>,
}

/// What one open file has read so far.
#[derive(Default)]
pub struct Reading {
    /// Of any one request. A few such may overtake a short one.
    longest_bytes: u64,
    /// Beyond the passes that have been counted.
    bytes: u64,
    /// Where the latest sequential runs ended, newest first. A parallel copy has several.
    run_ends: [u64; 8],
    last_random_use: Timestamp,
}

impl HeatMap {
    pub fn restored(half_life: Duration, tree: &Tree) -> Self {
        let stored =
            tree.heat.iter().map(|(&ino, it)| (ino, Heat { uses: it.uses, time: it.time }));
        let contends = |uses: f32, level| level > 0 || f64::from(uses) >= PROMOTE_AT[0];
        let contenders = tree.heat.iter().filter(|(_, it)| contends(it.uses, it.level));
        Self {
            half_life_seconds: half_life.as_secs_f64(),
            files: stored.collect(),
            contenders: contenders.map(|(&ino, _)| ino).collect(),
            unsaved: BTreeSet::new(),
        }
    }

    pub fn uses(&self, ino: Ino, now: Timestamp) -> f64 {
        self.files.get(&ino).map_or(0.0, |heat| decayed(*heat, now, self.half_life_seconds))
    }

    /// The level that a file at `level` deserves, budget aside.
    pub fn earned_level(&self, ino: Ino, level: usize, now: Timestamp) -> usize {
        let uses = self.uses(ino, now);
        let threshold =
            |step: usize| PROMOTE_AT[step] * if step < level { KEEP_SHARE } else { 1.0 };
        (0..PROMOTE_AT.len()).filter(|&step| uses >= threshold(step)).count()
    }

    pub fn note_open(&mut self, ino: Ino, now: Timestamp) {
        let uses = self.uses(ino, now) + 1.0;
        self.files.insert(ino, Heat { uses: uses as f32, time: now });
        self.unsaved.insert(ino);
        if uses >= PROMOTE_AT[0] {
            self.contenders.insert(ino);
        }
    }

    pub fn note_read(
        &mut self,
        (ino, file_bytes): (Ino, u64),
        reading: &mut Reading,
        range: std::ops::Range<u64>,
        now: Timestamp,
    ) {
        let length = range.end - range.start;
        reading.bytes += length;
        // Half a pass of slack, since read-ahead may fetch some pages twice.
        let is_further_pass = reading.bytes > file_bytes + file_bytes / 2;
        if is_further_pass {
            reading.bytes -= file_bytes;
        }
        // Read-ahead arrives out of order, and skipping holes goes forward. Neither is random.
        reading.longest_bytes = reading.longest_bytes.max(length);
        let reach = (16 * length).max(4 * reading.longest_bytes);
        let run = reading.run_ends.iter().position(|end| end.abs_diff(range.start) <= reach);
        let is_random = run.is_none() && range.start < reading.run_ends[0];
        let replaced = run.unwrap_or(reading.run_ends.len() - 1);
        reading.run_ends[..=replaced].rotate_right(1);
        reading.run_ends[0] = range.end;
        let slot_seconds = self.half_life_seconds / RANDOM_SLOTS_PER_HALF_LIFE;
        let is_new_slot =
            is_random && now.seconds_since(reading.last_random_use).abs() >= slot_seconds;
        if is_new_slot {
            reading.last_random_use = now;
        }
        if is_further_pass || is_new_slot {
            self.note_open(ino, now);
        }
    }

    /// The files with the most heat, hottest first.
    pub fn hottest(&self, now: Timestamp) -> Vec<(Ino, f64)> {
        let mut files: Vec<_> =
            self.contenders.iter().map(|&ino| (ino, self.uses(ino, now))).collect();
        files.sort_by(|one, other| other.1.total_cmp(&one.1));
        files
    }

    /// Forgets files that have cooled, so that one backup does not hold memory for ever.
    pub fn prune(&mut self, now: Timestamp) {
        let half_life_seconds = self.half_life_seconds;
        self.files.retain(|_, heat| decayed(*heat, now, half_life_seconds) >= NEGLIGIBLE_USES);
        self.unsaved.retain(|ino| self.files.contains_key(ino));
    }
}

fn decayed(heat: Heat, now: Timestamp, half_life_seconds: f64) -> f64 {
    // A clock that was set back must not heat anything.
    f64::from(heat.uses) * (-now.seconds_since(heat.time).max(0.0) / half_life_seconds).exp2()
}

impl Pool {
    pub fn note_open(&self, ino: Ino) {
        self.heat.lock().note_open(ino, Timestamp::now());
    }

    pub fn note_read(&self, ino: Ino, reading: &mut Reading, offset: u64, length: u32) {
        let size = self.state().file_size(ino).unwrap_or(0);
        let range = offset..size.min(offset.saturating_add(length.into()));
        if !range.is_empty() {
            self.heat.lock().note_read((ino, size), reading, range, Timestamp::now());
        }
    }

    /// Records heat in the tree. Only a checkpoint or an unmount does, so reading writes nothing.
    pub(super) fn save_heat(&self) -> Result<()> {
        let now = Timestamp::now();
        let mut state = self.state();
        let mut heat = self.heat.lock();
        let is_stale =
            |ino: &&Ino| !heat.files.contains_key(ino) && state.tree.heat[ino].uses > 0.0;
        let stale: Vec<Ino> = state.tree.heat.keys().filter(is_stale).copied().collect();
        for ino in std::mem::take(&mut heat.unsaved).into_iter().chain(stale) {
            if state.tree.get(ino).is_ok() {
                state.emit(Record::Heat { ino, uses: heat.uses(ino, now) as f32, time: now })?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(2);
    const DAY: f64 = 24.0 * 3600.0;
    const GIB: u64 = 1 << 30;

    fn at(seconds: f64) -> Timestamp {
        (std::time::UNIX_EPOCH + Duration::from_secs_f64(1e9 + seconds)).into()
    }

    fn map(half_life_seconds: f64) -> HeatMap {
        HeatMap::restored(Duration::from_secs_f64(half_life_seconds), &Tree::default())
    }

    /// The heat after one open and these reads, evenly spread over some time.
    fn after_reading(file_bytes: u64, request_bytes: u64, offsets: Vec<u64>, seconds: f64) -> f64 {
        let (mut heat, mut reading) = (map(DAY), Reading::default());
        heat.note_open(FILE, at(0.0));
        for (index, &offset) in offsets.iter().enumerate() {
            let now = at(seconds * index as f64 / offsets.len() as f64);
            heat.note_read((FILE, file_bytes), &mut reading, offset..offset + request_bytes, now);
        }
        heat.uses(FILE, at(seconds))
    }

    #[test]
    fn a_short_request_that_read_ahead_overtakes_is_not_random() {
        let (mut heat, mut reading) = (map(DAY), Reading::default());
        for kib in [0..1024, 1040..2048, 1024..1040] {
            heat.note_read((FILE, 2 << 20), &mut reading, kib.start << 10..kib.end << 10, at(0.0));
        }
        assert_eq!(heat.uses(FILE, at(0.0)), 0.0);
    }

    #[test]
    fn a_busy_file_is_hot_within_5_seconds_and_cold_25_after_it_stops() {
        let mut heat = map(2.0);
        (2..32).for_each(|ino| heat.note_open(Ino(ino), at(0.0)));
        let (mut level, mut changes) = (0, Vec::new());
        for tick in 0..20 * 35 {
            let seconds = f64::from(tick) / 20.0;
            if seconds < 10.0 {
                heat.note_open(FILE, at(seconds));
            }
            let earned = heat.earned_level(FILE, level, at(seconds));
            changes.extend(
                (std::mem::replace(&mut level, earned) != earned)
                    .then_some((earned, seconds.ceil())),
            );
        }
        assert_eq!(changes, [(1, 1.0), (2, 1.0), (1, 17.0), (0, 21.0)]);
        assert_eq!(Vec::from_iter(heat.contenders), [FILE]);
    }

    #[test]
    fn a_file_at_a_threshold_does_not_flap() {
        let (mut heat, mut level, mut changes) = (map(DAY), 0, 0);
        // Nine uses each morning: the heat swings between 9 and 18, across the threshold of hot.
        for hour in 0..24 * 60 {
            let now = at(f64::from(hour) * 3600.0);
            (0..9).filter(|_| hour % 24 == 0).for_each(|_| heat.note_open(FILE, now));
            let earned = heat.earned_level(FILE, level, now);
            changes += u32::from(std::mem::replace(&mut level, earned) != earned);
        }
        assert_eq!((level, changes), (2, 2));
    }

    #[test]
    fn nightly_backups_promote_nothing() {
        let mut heat = map(DAY);
        (0..365).for_each(|night| heat.note_open(FILE, at(f64::from(night) * DAY)));
        assert!(heat.contenders.is_empty());
        heat.prune(at(400.0 * DAY));
        assert!(heat.files.is_empty());
    }

    #[test]
    fn a_pass_is_one_use_however_long_and_in_whatever_style() {
        let (step, count) = (1 << 20, 100 * 1024);
        let in_order = (0..count).map(|index| index * step);
        let reordered_by_read_ahead = (0..count).map(|index| (index ^ 3) * step);
        let skipping_holes = (0..count / 100).map(|index| index * 100 * step);
        let in_four_streams = (0..count).map(|index| (index % 4 * count / 4 + index / 4) * step);
        for offsets in [
            in_order.collect(),
            reordered_by_read_ahead.collect(),
            skipping_holes.collect(),
            in_four_streams.collect(),
        ] {
            assert!(after_reading(100 * GIB, step, offsets, DAY) <= 1.0);
        }
    }

    #[test]
    fn an_image_that_is_read_at_random_all_day_gets_hot_but_not_in_a_burst() {
        let mut random = fastrand::Rng::with_seed(12);
        let offsets: Vec<_> = (0..20_000).map(|_| random.u64(0..100 * GIB / 4096) * 4096).collect();
        assert!(after_reading(100 * GIB, 4096, offsets.clone(), DAY / 3.0) >= PROMOTE_AT[1]);
        assert!(after_reading(100 * GIB, 4096, offsets, 600.0) < PROMOTE_AT[0]);
    }

    #[test]
    fn a_clock_that_is_set_back_heats_nothing() {
        let mut heat = map(2.0);
        heat.note_open(FILE, at(1000.0));
        assert_eq!(heat.uses(FILE, at(0.0)), 1.0);
    }
}
