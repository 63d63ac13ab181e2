//! Sequences of faults that random lives reach too rarely, at every step where they could strike.

use std::sync::Arc;

use super::model::Model;
use super::world::{configuration, open};
use crate::backend::simulated::Simulated;
use crate::pool::Access;

#[test]
fn a_disk_that_outlives_the_others_during_a_mount_may_rot_afterwards() {
    for count in [2, 3, 6] {
        for steps in 0..16 {
            let config = configuration(count);
            let disks: Vec<_> = (0..count as u64).map(|id| Simulated::new(id, 3 << 20)).collect();
            let pool = open(&config, &disks, Access::ReadWrite).unwrap();
            let (mut model, mut random) = (Model::of(&pool).unwrap(), fastrand::Rng::with_seed(1));
            (0..20).for_each(|_| model.operate(&pool, &mut random).unwrap());
            pool.sync().unwrap();
            drop(pool);

            disks[1..].iter().for_each(|it| it.disk.lock().power = Some(steps));
            drop(open(&config, &disks, Access::ReadWrite));
            for it in &disks {
                let mut disk = it.disk.lock();
                disk.power = None;
                disk.lose_power();
            }
            for (name, bytes) in &mut disks[0].disk.lock().objects {
                if name.contains("/meta/") {
                    Arc::make_mut(bytes).fill(0);
                }
            }

            let pool = open(&config, &disks, Access::ReadWrite)
                .unwrap_or_else(|error| panic!("{count} disks, {steps} steps: {error}"));
            assert!(pool.members.can_commit() && Model::of(&pool).unwrap() == model);
        }
    }
}
