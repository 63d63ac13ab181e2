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
        let run = reading.run_ends.iter().position(|end| end.abs_diff(range.start) <= 16 * length);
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
