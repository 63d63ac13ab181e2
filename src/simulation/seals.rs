//! Seals beside commits, probes and outages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};

use super::scene::{Scene, create};
use crate::backend::simulated::{Disk, Simulated};
use crate::config::Heal;
use crate::pool::Goal;

/// Once it is armed, holds a disk's next write from one step to the next.
struct Pause(Arc<AtomicBool>, Receiver<()>);

impl Pause {
    fn of(disk: &mut Simulated) -> Self {
        let (is_armed, (step, steps)) = (Arc::new(AtomicBool::new(false)), bounded(0));
        let pause = Self(Arc::clone(&is_armed), steps);
        disk.interference = Some(Arc::new(move || {
            if is_armed.swap(false, Ordering::SeqCst) {
                (0..2).for_each(|_| step.send(()).unwrap());
            }
        }));
        pause
    }

    fn arm(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    fn step(&self) {
        self.1.recv().unwrap();
    }
}

#[test]
fn a_commit_waits_for_a_seal_from_before_its_cut_and_covers_it_however_it_ends() {
    for fails in [false, true] {
        let mut scene = Scene::sized(&[64 << 20; 6]);
        let pause = Pause::of(&mut scene.disks[0]);
        let pool = scene.mount();
        let (file, length) = (create(&pool, b"file").unwrap(), pool.store.capacity().stripe_bytes);
        pool.write(file, 0, vec![1; length].into()).unwrap();
        pause.arm();
        let was_synced = std::thread::scope(|scope| {
            scope.spawn(|| pool.flush(Goal::Relieve));
            pause.step();
            let sync = scope.spawn(|| pool.sync().is_ok());
            std::thread::sleep(Duration::from_millis(100));
            let has_waited = !sync.is_finished();
            if fails {
                scene.disks[0].disk.lock().shortage = 0..1;
            }
            pause.step();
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

#[test]
fn small_files_are_sealed_once_they_fill_a_stripe_and_the_tails_of_large_ones_wait() {
    for (length, expected) in [(100 << 10, 1), (600 << 10, 0)] {
        let scene = Scene::sized(&[64 << 20; 6]);
        let pool = scene.mount();
        let count = pool.store.capacity().stripe_bytes / length + 1;
        let files = Vec::from_iter((0..count as u8).map(|index| {
            let file = create(&pool, &[b'a' + index]).unwrap();
            pool.write(file, 0, vec![index; length].into()).unwrap();
            (file, index)
        }));
        pool.flush(Goal::Relieve).unwrap();
        assert_eq!(pool.stripe_count(), expected);
        pool.sync().unwrap();
        drop(pool);
        scene.each_disk(Disk::lose_power);
        let pool = scene.mount();
        for (file, index) in files {
            assert!(pool.read(file, 0, length + 1).unwrap() == vec![index; length]);
        }
    }
}

#[test]
fn while_a_program_waits_in_fsync_a_copy_gets_one_stripe_and_small_writes_go_on() {
    let mut scene = Scene::sized(&[64 << 20; 6]);
    let pause = Pause::of(&mut scene.disks[0]);
    let pool = scene.mount();
    let (file, length) = (create(&pool, b"file").unwrap(), pool.store.capacity().stripe_bytes);
    pause.arm();
    let admitted = std::thread::scope(|scope| {
        scope.spawn(|| pool.sync().unwrap());
        pause.step();
        let before = pool.admits_at_once(1 << 20);
        pool.write(file, 0, vec![1; length].into()).unwrap();
        let admitted = [before, pool.admits_at_once(1 << 20), pool.admits_at_once(4096)];
        pause.step();
        admitted
    });
    assert_eq!(admitted, [true, false, true]);
    assert!(pool.admits_at_once(1 << 20));
}

#[test]
fn a_probe_does_not_forget_the_room_of_a_write_that_is_still_waiting() {
    let mut scene = Scene::sized(&[64 << 20; 6]);
    let pause = Pause::of(&mut scene.disks[0]);
    let pool = scene.mount();
    let (file, capacity) = (create(&pool, b"file").unwrap(), pool.store.capacity());
    pool.write(file, 0, vec![1; capacity.stripe_bytes].into()).unwrap();
    pause.arm();
    let (believed, real) = std::thread::scope(|scope| {
        scope.spawn(|| pool.flush(Goal::Relieve));
        pause.step();
        pool.members.probe();
        let believed = pool.members.all()[0].state().space.free_bytes;
        let real = scene.disks[0].disk.lock().free_bytes();
        pause.step();
        (believed, real)
    });
    assert!(real - believed > capacity.shard_bytes as u64 * 9 / 10);
}

#[test]
fn bytes_that_have_waited_for_all_backends_to_return_get_stripes_of_the_usual_size() {
    let scene = Scene::sized(&[64 << 20; 4]);
    let pool = scene.mount();
    let (file, length) = (create(&pool, b"file").unwrap(), 2 * pool.store.capacity().stripe_bytes);
    pool.write(file, 0, vec![1; length].into()).unwrap();
    for is_mounted in [false, true] {
        scene.each_disk(|disk| disk.is_mounted = is_mounted);
        pool.tend_backends(Heal::Auto);
    }
    pool.sync().unwrap();
    assert_eq!(pool.stripe_count(), 2);
}
