//! How much each file is used. Heat is a count of uses that halves every `half_life`.
//!
//! Opening a file for reading is one use, and that covers one pass over it. Each further pass is
//! one more. So is each slot of time in which it is read at random.
//!
//! That cannot tell the busy parts of a disk image from the rest. So for the cache, shards count the
//! random reads that fall into them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use lru::LruCache;

use super::{Pool, State};
use crate::clock::since_boot;
use crate::error::Result;
use crate::ids::Ino;
use crate::layout::ShardId;
use crate::meta::{Place, Record, Timestamp, Tree};
use crate::ranking::Ranking;
use crate::worklist::take_some;

/// The heat at which a file earns warm, and hot. A daily backup at the default half-life stays at 2.
const PROMOTE_AT: [f64; 2] = [5.0, 16.0];
/// A file keeps its level down to this share of the heat that earned it.
const KEEP_SHARE: f64 = 1.0 / 3.0;
/// The heat that gives no claim to a place in the cache. A daily backup stays below it.
pub(super) const FREE_USES: f64 = 2.5;
const USES_PER_RANDOM_READ: f64 = 0.25;
/// A terabyte of full shards.
const MOST_RANDOMLY_READ_SHARDS: usize = 1 << 18;
/// Less than this is forgotten.
const NEGLIGIBLE_USES: f64 = 0.25;
const RANDOM_SLOTS_PER_HALF_LIFE: f64 = 64.0;
/// The hottest files are saved: as many as contend for a level, and this many more. A backup uses
/// every file once, which is not worth a record for each.
const SAVED_BEYOND_CONTENDERS: usize = 4096;
/// It bounds how long a lock is held.
const FILES_PER_LOOK: usize = 1024;

#[derive(Clone, Copy)]
struct Heat {
    uses: f32,
    time: Timestamp,
}

/// Greater for a hotter file. All heat fades alike, so time changes no rank.
pub(super) type Rank = i64;

/// Takes the time as an argument, and so never looks at a clock.
pub(super) struct HeatMap {
    half_life_seconds: f64,
    files: BTreeMap<Ino, Heat>,
    /// The files that have, or have earned, a level. Promotion looks at no others.
    contenders: Ranking<Ino, Rank>,
    /// The files that have passed a threshold since promotion last looked.
    risen: BTreeSet<Ino>,
    /// The hottest of the files used since heat was last saved.
    unsaved: Ranking<Ino, Rank>,
    /// Files that have been forgotten, but still have heat in the tree.
    cooled: BTreeSet<Ino>,
    randomly_read: LruCache<ShardId, Heat>,
}

/// The time of day when the pool was opened, and what has passed since. Setting the machine's clock
/// neither heats nor cools a file.
pub(super) struct Clock {
    booted: SystemTime,
}

impl Clock {
    pub fn start() -> Self {
        let now = Timestamp::wall_clock();
        Self { booted: now.checked_sub(since_boot()).unwrap_or(now) }
    }

    pub fn now(&self) -> Timestamp {
        (self.booted + since_boot()).into()
    }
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
    pub fn restored(half_life: Duration, tree: &Tree, now: Timestamp) -> Self {
        let (files, contenders, risen, unsaved, cooled) = Default::default();
        let half_life_seconds = half_life.as_secs_f64();
        let mut map = Self {
            half_life_seconds,
            files,
            contenders,
            risen,
            unsaved,
            cooled,
            randomly_read: LruCache::unbounded(),
        };
        for (&ino, stored) in &tree.heat {
            // What was saved under a clock that was ahead would not fade until then.
            let is_ahead = stored.time.seconds_since(now) > 0.0;
            let heat = Heat { uses: stored.uses, time: if is_ahead { now } else { stored.time } };
            map.files.insert(ino, heat);
            if is_ahead {
                map.unsaved.set(ino, map.rank(heat));
            }
            if stored.level > 0 || f64::from(heat.uses) >= PROMOTE_AT[0] {
                map.contenders.set(ino, map.rank(heat));
            }
        }
        map
    }

    fn rank(&self, heat: Heat) -> Rank {
        self.rank_of(heat.uses.into(), heat.time)
    }

    pub fn rank_of(&self, uses: f64, time: Timestamp) -> Rank {
        let half_lives = time.seconds_since(Timestamp::default()) / self.half_life_seconds;
        ((uses.log2() + half_lives) * 1e6) as Rank
    }

    pub fn random_uses(&self, shard: ShardId, now: Timestamp) -> f64 {
        self.randomly_read.peek(&shard).map_or(0.0, |it| decayed(*it, now, self.half_life_seconds))
    }

    fn note_random_read(&mut self, shard: ShardId, now: Timestamp) {
        let uses = self.random_uses(shard, now) + USES_PER_RANDOM_READ;
        self.randomly_read.put(shard, Heat { uses: uses as f32, time: now });
        if self.randomly_read.len() > MOST_RANDOMLY_READ_SHARDS {
            self.randomly_read.pop_lru();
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
        let heat = Heat { uses: uses as f32, time: now };
        self.files.insert(ino, heat);
        if uses >= PROMOTE_AT[0] || self.contenders.contains(ino) {
            self.contenders.set(ino, self.rank(heat));
        }
        if PROMOTE_AT.iter().any(|threshold| (uses - 1.0..=uses).contains(threshold)) {
            self.risen.insert(ino);
        }
        self.unsaved.set(ino, self.rank(heat));
        while self.unsaved.len() > self.contenders.len() + SAVED_BEYOND_CONTENDERS {
            self.unsaved.pop_least();
        }
    }

    /// True if the read is a random one.
    pub fn note_read(
        &mut self,
        (ino, file_bytes): (Ino, u64),
        reading: &mut Reading,
        range: std::ops::Range<u64>,
        now: Timestamp,
    ) -> bool {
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
        is_random
    }

    /// Forgets those that have cooled among some files from `first` on, and returns where to go on.
    fn prune(&mut self, tree: &Tree, first: Ino, now: Timestamp) -> Option<Ino> {
        let mut files = self.files.range(first..).map(|(&ino, _)| ino);
        let (some, next) = (Vec::from_iter(files.by_ref().take(FILES_PER_LOOK)), files.next());
        for ino in some {
            if self.uses(ino, now) < NEGLIGIBLE_USES {
                self.files.remove(&ino);
                self.unsaved.remove(ino);
                self.cooled.extend(tree.heat.get(&ino).filter(|it| it.uses > 0.0).map(|_| ino));
            }
        }
        next
    }
}

fn decayed(heat: Heat, now: Timestamp, half_life_seconds: f64) -> f64 {
    // A clock that was set back must not heat anything.
    f64::from(heat.uses) * (-now.seconds_since(heat.time).max(0.0) / half_life_seconds).exp2()
}

impl State {
    fn shard_at(&self, ino: Ino, offset: u64) -> Option<ShardId> {
        let Place::Stripe(id, start) = self.tree.extents(ino, offset..offset + 1).next()?.place
        else {
            return None;
        };
        let (entry, start) = (self.tree.stripes.get(id)?, start as usize);
        let stored = entry.transform().stored_range(start..start + 1);
        Some(ShardId::of_data(id, stored.start / entry.geometry().shard_bytes))
    }
}

impl Pool {
    pub fn heat_time(&self) -> Timestamp {
        self.heat_clock.now()
    }

    pub fn note_open(&self, ino: Ino) {
        if ino.is_live() {
            self.add_heat(ino, |heat, now| heat.note_open(ino, now));
        }
    }

    pub fn note_read(&self, ino: Ino, reading: &mut Reading, offset: u64, length: u32) {
        let size = self.state.lock().file_size(ino).unwrap_or(0);
        let range = offset..size.min(offset.saturating_add(length.into()));
        if range.is_empty() || !ino.is_live() {
            return;
        }
        let is_random =
            self.add_heat(ino, |heat, now| heat.note_read((ino, size), reading, range, now));
        if is_random && self.store.cache.is_some() {
            let shard = self.state.lock().shard_at(ino, offset);
            shard.inspect(|&shard| self.heat.lock().note_random_read(shard, self.heat_time()));
        }
    }

    /// The page cache may hide all reads of a file. So the cache weighs it whenever its heat has doubled.
    fn add_heat<T>(&self, ino: Ino, add: impl FnOnce(&mut HeatMap, Timestamp) -> T) -> T {
        let (mut heat, now) = (self.heat.lock(), self.heat_time());
        if self.store.cache.is_none() {
            return add(&mut heat, now);
        }
        let doublings = |heat: &HeatMap| (heat.uses(ino, now) / FREE_USES).log2().ceil().max(0.0);
        let (before, outcome) = (doublings(&heat), add(&mut heat, now));
        let has_doubled = doublings(&heat) > before;
        drop(heat);
        if has_doubled {
            self.state.lock().note_reclassed(ino);
        }
        outcome
    }

    /// A file's heat, and the level that it deserves if it is at `level`, budget aside.
    pub fn heat_of(&self, ino: Ino, level: usize, now: Timestamp) -> (f64, usize) {
        let heat = self.heat.lock();
        (heat.uses(ino, now), heat.earned_level(ino, level, now))
    }

    /// Like `heat_of`, but a file that is gone, or has no level and deserves none, stops contending.
    pub fn heat_of_contender(&self, ino: Ino, now: Timestamp) -> Option<(f64, usize)> {
        let (state, mut heat) = (self.state.lock(), self.heat.lock());
        let level = state.level_of(ino);
        let earned = heat.earned_level(ino, level, now);
        if state.tree.get(ino).is_err() || (level, earned) == (0, 0) {
            heat.contenders.remove(ino);
            return None;
        }
        Some((heat.uses(ino, now), earned))
    }

    /// Files that have, or have earned, a level, from this one on.
    pub fn contenders_from(&self, first: Ino, most: usize) -> Vec<Ino> {
        self.heat.lock().contenders.keys_from(first).take(most).collect()
    }

    /// Files that have passed a threshold since they were last taken.
    pub fn take_risen(&self, most: usize) -> Vec<Ino> {
        take_some(&mut self.heat.lock().risen, most)
    }

    pub fn forget_risen(&self) {
        self.heat.lock().risen.clear();
    }

    /// The hottest of the files that contend for a level, hottest first.
    pub fn hottest(&self, count: usize) -> Vec<(Ino, f64)> {
        let (state, now, mut heat) = (self.state.lock(), self.heat_time(), self.heat.lock());
        let (mut files, mut deleted) = (Vec::new(), Vec::new());
        for (_, ino) in heat.contenders.iter().rev() {
            match state.tree.get(ino) {
                Ok(_) if files.len() == count => break,
                Ok(_) => files.push((ino, heat.uses(ino, now))),
                Err(_) => deleted.push(ino),
            }
        }
        deleted.into_iter().for_each(|ino| heat.contenders.remove(ino));
        files
    }

    /// Forgets some files that have cooled, so that one backup does not hold memory for ever.
    /// Returns where to go on.
    pub fn prune_heat(&self, first: Ino, now: Timestamp) -> Option<Ino> {
        let state = self.state.lock();
        self.heat.lock().prune(&state.tree, first, now)
    }

    /// Records heat in the tree. Only a checkpoint or an unmount does, so reading writes nothing.
    pub(super) fn save_heat(&self) -> Result<()> {
        let mut heat = self.heat.lock();
        let unsaved = std::mem::take(&mut heat.unsaved);
        let most = heat.contenders.len() + SAVED_BEYOND_CONTENDERS;
        let cooled = take_some(&mut heat.cooled, most);
        let files: Vec<Ino> = unsaved.keys_from(Ino(0)).chain(cooled).collect();
        drop(heat);
        files
            .chunks(FILES_PER_LOOK)
            .try_for_each(|some| self.record_heat(&mut self.state.lock(), some))
    }

    fn record_heat(&self, state: &mut State, files: &[Ino]) -> Result<()> {
        let (heat, now) = (self.heat.lock(), self.heat_time());
        for &ino in files {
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
        HeatMap::restored(
            Duration::from_secs_f64(half_life_seconds),
            &Tree::default(),
            Timestamp::default(),
        )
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
        assert_eq!(Vec::from_iter(heat.contenders.keys_from(Ino(0))), [FILE]);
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
        assert_eq!(heat.contenders.len(), 0);
        heat.prune(&Tree::default(), Ino(0), at(400.0 * DAY));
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
