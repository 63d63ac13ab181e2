//! The disk of a cache, which suffers whatever the tolerance.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::faults;
use super::machine::Handle;
use crate::backend::LABEL;
use crate::backend::simulated::Objects;
use crate::upkeep::Upkeep;

pub const PATH: &str = "/simulated/cache";
pub const DISK_BYTES: u64 = 2 << 20;
/// Less than a life's files take, and than the least that can be configured.
pub const SIZE_BYTES: u64 = 490 << 10;
/// With that half-life, the time that a life takes changes no rank.
pub const SETTINGS: &str =
    "[heat]\nhalf_life = '3650d'\n[cache]\npath = '/simulated/cache'\nsize = '16 MiB'";

pub struct Ssd {
    disk: Handle,
    past: Objects,
    random: Rng,
}

impl Ssd {
    pub fn new(disk: Handle, seed: u64) -> Self {
        Self { disk, past: Objects::new(), random: Rng::with_seed(!seed) }
    }

    pub fn step(&mut self, upkeep: &Upkeep) {
        let mut disk = self.disk.lock();
        match self.random.u8(0..40) {
            0..2 => faults::strike(&mut disk, &self.past, &mut self.random),
            2 => faults::scratch(&mut disk, "", &mut self.random),
            3 => disk.is_read_only = true,
            4 => disk.lose_power(),
            5 => self.past = disk.objects.clone(),
            6..16 => {
                faults::relent(&mut disk);
                disk.is_read_only = false;
            }
            _ => {}
        }
        drop(disk);
        let _ = (0..self.random.usize(0..600)).all(|_| upkeep.fill_some());
    }

    /// Once its faults have ended, it must come back within its size, with nothing but copies of shards
    /// that are in use.
    pub fn check_recovery(&mut self, upkeep: &Upkeep) -> Result<(), String> {
        let mut disk = self.disk.lock();
        faults::relent(&mut disk);
        // Only a listing finds the deleted copies that a crash has brought back.
        (disk.is_read_only, disk.is_disturbed) = (false, true);
        // Without its label and its copies, it could not be told from somebody's files.
        if !disk.objects.keys().any(|name| name.contains("shards")) {
            disk.replace(Objects::new());
        }
        disk.bad_pages.retain(|(name, _)| name != LABEL);
        drop(disk);
        (0..4).for_each(|_| while upkeep.fill_some() {});
        let (pool, disk) = (&*upkeep.pool, self.disk.lock());
        let (cache, stripes) =
            (pool.store.cache.as_ref().unwrap(), pool.state().tree.stripes.descriptions());
        let used = stripes.iter().flat_map(|stripe| pool.weigh(stripe.id)).map(|(shard, _)| shard);
        let known = BTreeSet::from_iter(
            used.filter(|&it| cache.holds(it)).map(|it| pool.store.object_name(it)),
        );
        let condition = cache.condition();
        if !condition.is_listed || condition.used_bytes > SIZE_BYTES {
            return Err(format!(
                "the cache has {} bytes: {:?}",
                condition.used_bytes, condition.problem
            ));
        } else if !disk.objects.keys().filter(|name| *name != LABEL).eq(&known) {
            return Err("the cache has orphans, or lacks copies".into());
        }
        Ok(())
    }
}
