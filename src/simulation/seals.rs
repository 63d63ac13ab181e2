//! Commits beside seals that other threads have begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::bounded;

use super::scene::{Scene, create};
use crate::backend::simulated::Disk;
use crate::pool::Goal;

#[test]
fn a_commit_waits_for_a_seal_from_before_its_cut_and_covers_it_however_it_ends() {
    for fails in [false, true] {
        let mut scene = Scene::sized(&[64 << 20; 6]);
        let (is_armed, (step, steps)) = (Arc::new(AtomicBool::new(false)), bounded(0));
        let armed = Arc::clone(&is_armed);
        scene.disks[0].interference = Some(Arc::new(move || {
            if armed.swap(false, Ordering::SeqCst) {
                (0..2).for_each(|_| step.send(()).unwrap());
            }
        }));
        let pool = scene.mount();
        let (file, length) = (create(&pool, b"file").unwrap(), pool.store.capacity().stripe_bytes);
        pool.write(file, 0, vec![1; length].into()).unwrap();
        is_armed.store(true, Ordering::SeqCst);
        let was_synced = std::thread::scope(|scope| {
            scope.spawn(|| pool.flush(Goal::Relieve));
            steps.recv().unwrap();
            let sync = scope.spawn(|| pool.sync().is_ok());
            std::thread::sleep(Duration::from_millis(100));
            let has_waited = !sync.is_finished();
            if fails {
                scene.disks[0].disk.lock().shortage = 0..1;
            }
            steps.recv().unwrap();
            assert!(has_waited);
            sync.join().unwrap()
        });
        assert!(was_synced || fails);
        pool.sync().unwrap();
        assert_eq!(pool.stripe_count(), 1);
        drop(pool);
        scene.each_disk(Disk::lose_power);
        assert!(scene.mount().read(file, 0, length + 1).unwrap() == vec![1; length]);
    }
}
