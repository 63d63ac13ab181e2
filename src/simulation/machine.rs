//! Simulated disks at paths, with a real configuration file, so that commands can change both.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{ssd, transforms};
use crate::backend::simulated::{Disk, Simulated};
use crate::config::{CacheConfig, Config};
use crate::error::Result;
use crate::members::Site;
use crate::pool::{Access, Connect, Creation, Pool};
use crate::upkeep::Upkeep;

pub type Handle = Arc<Mutex<Disk>>;

#[derive(Clone)]
pub struct Machine {
    folder: Arc<TempDir>,
    disks: Arc<Mutex<BTreeMap<String, Simulated>>>,
}

impl Machine {
    pub fn new(sizes: &[u64], random: &mut Rng) -> Self {
        Self::with_spares(sizes, 0, "", random)
    }

    /// The last disks are the spares.
    pub fn with_spares(sizes: &[u64], spares: usize, settings: &str, random: &mut Rng) -> Self {
        // Editing the configuration syncs it.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let machine = Self { folder: Arc::new(folder), disks: Arc::default() };
        let entry = |(index, &bytes): (usize, _)| {
            let is_spare = index + spares >= sizes.len();
            format!("{{ path = '{}', spare = {is_spare} }}", machine.plug_in(bytes, random))
        };
        let entries = Vec::from_iter(sizes.iter().enumerate().map(entry)).join(", ");
        let text = format!("backends = [{entries}]\nscrub_every = '30d'\n{settings}");
        fs::write(machine.folder.path().join("dirs.toml"), text).unwrap();
        machine
    }

    pub fn with_cache(sizes: &[u64], settings: &str, random: &mut Rng) -> Self {
        let machine =
            Self::with_spares(sizes, 0, &format!("{settings}\n{}", ssd::SETTINGS), random);
        machine
            .disks
            .lock()
            .insert(ssd::PATH.into(), Simulated::new(random.u64(..), ssd::DISK_BYTES));
        machine
    }

    pub fn config(&self) -> Config {
        let file = self.folder.path().join("dirs.toml");
        let config = Config::parse(&file, &fs::read_to_string(&file).unwrap()).unwrap();
        let replace_after = config.replace_after.and(Some(Duration::ZERO));
        let cache = config.cache.map(|it| CacheConfig { size_bytes: ssd::SIZE_BYTES, ..it });
        transforms::with_key(
            Config { quiet_period: Duration::ZERO, replace_after, cache, ..config },
            transforms::KEY,
        )
    }

    /// An empty disk at a new path.
    pub fn plug_in(&self, bytes: u64, random: &mut Rng) -> String {
        let mut disks = self.disks.lock();
        let path = format!("/simulated/{}", disks.len());
        disks.insert(path.clone(), Simulated::new(random.u64(..), bytes));
        path
    }

    pub fn disk(&self, path: &str) -> Handle {
        Arc::clone(&self.disks.lock()[path].disk)
    }

    /// The paths in the configuration.
    pub fn listed(&self) -> Vec<String> {
        self.config().backends.into_iter().map(|entry| entry.location).collect()
    }

    pub fn each_disk(&self, mut change: impl FnMut(&mut Disk)) {
        self.disks.lock().values().for_each(|it| change(&mut it.disk.lock()));
    }

    pub fn swap_paths(&self, one: &str, other: &str) {
        let mut disks = self.disks.lock();
        let (first, second) = (disks[one].again(), disks[other].again());
        disks.extend([(one.into(), second), (other.into(), first)]);
    }

    /// Like `swap_paths`, as a process sees it that has both open.
    pub fn swap_contents(&self, one: &str, other: &str) {
        let (one, other) = (self.disk(one), self.disk(other));
        let (one, other) = (&mut *one.lock(), &mut *other.lock());
        std::mem::swap(one, other);
        [one, other].into_iter().for_each(Disk::remount);
    }

    /// Other disks with what these hold now, under the same configuration. A cache is left behind.
    pub fn copy(&self) -> Self {
        let copy = |(path, it): (&String, &Simulated)| {
            let mut disk = it.disk.lock().clone();
            disk.objects.retain(|_, _| path != ssd::PATH);
            (path.clone(), Simulated::holding(disk))
        };
        let disks = Arc::new(Mutex::new(self.disks.lock().iter().map(copy).collect()));
        Self { folder: Arc::clone(&self.folder), disks }
    }

    /// Opens the pool as a command does.
    pub fn open(&self, access: Access) -> Result<Arc<Upkeep>> {
        let disks = Arc::clone(&self.disks);
        let connect: Connect = Arc::new(move |entry, config| {
            Ok(Site::new(entry, config, Box::new(disks.lock()[&entry.location].again())))
        });
        Ok(Upkeep::new(Pool::open_on(connect, self.config(), None, access, Creation::IfUnused)?.0))
    }

    pub fn mount(&self, access: Access) -> Result<Arc<Upkeep>> {
        self.open(access).inspect(|upkeep| _ = upkeep.mount_point.set("/simulated-mount".into()))
    }
}
