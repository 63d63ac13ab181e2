//! Simulated disks that a test mounts and interrupts step by step.

use super::model::Model;
use super::world::{configuration, open};
use crate::backend::simulated::{Disk, Simulated};
use crate::config::{Config, Heal};
use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Kind;
use crate::pool::{Access, CopyRange, NewNode, Pool};

/// More steps of writing than a mount takes on any one disk.
pub const MOUNT_STEPS: u32 = 16;

/// An empty file in the root, which nothing holds.
pub fn create(pool: &Pool, name: &[u8]) -> Result<Ino> {
    let node = NewNode { kind: Kind::File, permissions: 0o644, umask: 0, uid: 0, gid: 0 };
    let ino = pool.create_node(Ino::ROOT, Some(name), node)?.ino;
    pool.forget(ino, 1);
    Ok(ino)
}

/// At any offsets, as no kernel has pages of it.
pub fn copy(pool: &Pool, from: (Ino, u64), to: (Ino, u64), length: u64) -> Result<u64> {
    pool.copy_range(CopyRange { from, to, length, page_bytes: 1 })
}

/// Makes some changes and syncs them.
pub fn work_on(pool: &Pool, seed: u64) -> Model {
    let (mut model, mut random) = (Model::of(pool).unwrap(), fastrand::Rng::with_seed(seed));
    (0..20).for_each(|_| model.operate(pool, &mut random).unwrap());
    pool.sync().unwrap();
    model
}

pub struct Scene {
    pub config: Config,
    pub disks: Vec<Simulated>,
}

impl Scene {
    pub fn new(disks: usize) -> Self {
        Self::sized(&vec![3 << 20; disks])
    }

    pub fn sized(bytes: &[u64]) -> Self {
        let disks = (0..).zip(bytes).map(|(id, &bytes)| Simulated::new(id, bytes));
        Self { config: configuration(bytes.len(), ""), disks: disks.collect() }
    }

    pub fn with(self, settings: &str) -> Self {
        Self { config: configuration(self.disks.len(), settings), ..self }
    }

    /// Other disks, with what these hold now.
    pub fn copy(&self) -> Self {
        let disks = self.disks.iter().map(|it| Simulated::holding(it.disk.lock().clone()));
        Self { config: self.config.clone(), disks: disks.collect() }
    }

    pub fn try_mount(&self) -> Result<Pool> {
        open(&self.config, &self.disks, Access::ReadWrite)
    }

    pub fn mount(&self) -> Pool {
        self.try_mount().unwrap()
    }

    pub fn each_disk(&self, change: impl Fn(&mut Disk)) {
        self.disks.iter().for_each(|it| change(&mut it.disk.lock()));
    }

    /// Runs `work`, in which all disks but the first stop after some steps.
    pub fn interrupt(&self, steps: u32, work: impl FnOnce()) {
        self.disks[1..].iter().for_each(|it| it.disk.lock().power = Some(steps));
        work();
        self.each_disk(|disk| disk.power = None);
    }

    pub fn interrupt_a_mount(&self, steps: u32) {
        self.interrupt(steps, || drop(self.try_mount()));
    }

    /// `writer` loses all its disks, and before it finds them again, another mount takes some steps.
    pub fn lose_reach(&self, writer: &Pool, steps: u32) {
        self.each_disk(|disk| disk.is_mounted = false);
        writer.tend_backends(Heal::Auto);
        self.each_disk(|disk| disk.is_mounted = true);
        self.interrupt_a_mount(steps);
    }
}
